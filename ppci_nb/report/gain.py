"""What the unlabeled rows bought, and what would help where that is little."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from ppci_nb import wording
from ppci_nb.core.answer import Answer
from ppci_nb.core.ratios import from_linear, to_linear
from ppci_nb.display.intervals import Interval, Intervals
from ppci_nb.display.topic import Record, Records, Section, Topic
from ppci_nb.report.overview import headline, notation

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TITLE = "What the unlabeled rows bought"
# Shares by which the interval narrows.
_NEGLIGIBLE, _SMALL = 0.03, 0.10
_FEW_UNLABELED = 0.25


def _distil(answer: Answer) -> Record | None:
    design, parts = answer.sampling_design, answer.parts[0]
    study = design.study
    alone = answer.influence.labels_alone
    if study.unlabeled is None or 0 in answer.estimates.fieller or alone is None:
        return None
    skewed = answer.estimates.skewed.get(0)
    if skewed is not None and math.isinf(skewed.limits[1]):
        skewed = None
    chances = study.labeled.labeling
    return {
        "labels_alone": parts.labels_alone,
        # Not the reported variance, which has the scatter of repeats that labels alone would too.
        "variance": parts.within_repeats,
        "predictions": design.has_predictions,
        "estimate_alone": alone.values[0],
        "chances_known": study.roles.labeling is not None,
        "chances_are_equal": chances is None or bool(np.ptp(chances) < 1e-9),
        "limits": skewed and list(skewed.limits),
        "cut_at": None if answer.estimates.limits is None else answer.estimates.limits[0],
        "rows_are_independent": design.labeled.cluster is None,
    }


def gain(records: Records) -> float | None:
    """The variance with labels alone over the actual one; None where they do not compare."""
    if "gain" not in records or records["overview"]["kappa"] == 1:
        return None
    record = records["gain"]
    if records["samples"]["differ"] and not record.get("chances_known"):
        return None
    return record["labels_alone"] / record["variance"] if record["variance"] > 0 else None


def _ratio(records: Records) -> float | None:
    """`gain`, unless the interval is not in proportion to the standard error."""
    if not (ratio := gain(records)) or 0 in records["table"].get("at_atoms", ()):
        return None
    if "rivals" in records and (se := records["overview"]["se"]) > 0:  # To agree with that table.
        ratio = (records["rivals"]["labels_alone_se"][0] / se) ** 2
    return ratio if 0 < ratio < math.inf else None


def counts_in_labels(records: Records) -> bool:
    """Whether the variance of labels alone falls as one over their number.

    With fixed effects it falls faster, since the first label of each level tells nothing.
    """
    return not records.get("procedure", {}).get("settings", {}).get("fixed_effects")


def _unlabeled_share(overview: Record) -> float:
    return overview["n_unlabeled"] / (overview["n_labeled"] + overview["n_unlabeled"])


def intervals(records: Records) -> Intervals | None:
    """Ours, between that of the labels alone and the width to expect with every label."""
    overview, record, ratio = records["overview"], records["gain"], _ratio(records)
    if ratio is None:
        return None
    ours, floor = overview["estimate"], records["table"]["floor"][0]
    steps = to_linear(ours, overview["ci"], floor)
    cut_at = record.get("cut_at")
    if cut_at is not None and np.isin(overview["ci"], cut_at).any():
        steps = np.abs(steps).max() * np.array([-1, 1])

    def around(centre: float, variance_ratio: float) -> tuple[float, float]:
        # On the log scale a step is in proportion to the distance from the floor.
        size = 1.0 if math.isnan(floor) else (centre - floor) / (ours - floor)
        low, high = from_linear(centre, steps * size * math.sqrt(variance_ratio), floor)
        if (limits := record.get("limits")) is not None:  # A share's interval leans inward.
            inward = max(limits[0] - low, 0) - max(high - limits[1], 0)
            low, high = np.clip([low + inward, high + inward], *limits)
        if cut_at is not None:
            low, high = np.clip([low, high], *cut_at)
        return float(low), float(high)

    # Older files do not have this estimate, and then only its width is drawn.
    alone = record.get("estimate_alone", math.nan)
    if not math.isfinite(alone) or alone <= floor:
        alone = None
    helped = "With the predictions" if record["predictions"] else "With the unlabeled rows"
    rows = [
        Interval("Labels alone", *around(ours if alone is None else alone, ratio), alone),
        Interval(helped, overview["ci"][0], overview["ci"][1], ours, is_ours=True),
    ]
    share = _unlabeled_share(overview)
    scales = record.get("rows_are_independent") and counts_in_labels(records)
    # Labels that went where they count most say nothing of the width with every label.
    scales = scales and record.get("chances_are_equal", not record.get("chances_known"))
    if scales and math.isclose(overview["kappa"], 1 - share):
        rows.append(Interval("If all were labeled", *around(ours, min(ratio * (1 - share), 1))))
    if not all(math.isfinite(row.high - row.low) and row.low < row.high for row in rows):
        return None
    top = headline(overview)
    axis = f"{top['estimand']}, with its {wording.level(overview['level'])} interval"
    return Intervals(rows, axis, overview["null"], overview["se"], notation(overview))


def _section(records: Records) -> Section | None:
    overview, ratio = records["overview"], _ratio(records)
    rows = wording.count(overview["n_unlabeled"], "unlabeled row")
    if ratio is not None:
        finding, advice = _bought(records, ratio)
        return Section(TITLE, finding, advice=advice, intervals=intervals(records))
    if "rivals" in records:  # That section says as much, for every row.
        return None
    if overview["kappa"] == 1:
        finding = f"Nothing: the target is the labeled rows alone, so the {rows} play no part."
    elif records["samples"]["differ"]:
        finding = (
            f"They set the population. The {rows} differ from the labeled ones, so labels alone "
            "would estimate something else, and there is no gain in precision to quote."
        )
    else:
        finding = "Nothing: the labeled rows leave no uncertainty to remove."
    return Section(TITLE, finding)


def _bought(records: Records, ratio: float) -> tuple[str, str]:
    """The finding, and what would help."""
    overview, narrower = records["overview"], 1 - 1 / math.sqrt(ratio)
    rows = wording.count(overview["n_unlabeled"], "unlabeled row")
    source = f"{rows} and their predictions" if records["gain"]["predictions"] else rows
    alone = notation(overview).size(overview["se"] * math.sqrt(ratio), overview["se"])
    if narrower >= _NEGLIGIBLE:
        labels = overview["n_labeled"]
        worth = float(f"{labels * ratio:.2g}")
        # Beyond that, the ratio says how unevenly the labels were drawn, and is no count of them.
        is_a_count = bool(labels * ratio <= labels + overview["n_unlabeled"])
        is_a_count &= counts_in_labels(records)
        return (
            f"Your {wording.count(labels, 'label')} are worth about {worth:,.0f}. " * is_a_count
            + f"The {source} made the interval {narrower:.0%} narrower than labels alone would.",
            _what_would_help(records) if narrower < _SMALL else "",
        )
    if narrower <= -_NEGLIGIBLE:
        is_pooled = math.isclose(overview["kappa"], 1 - _unlabeled_share(overview))
        return (
            f"Nothing: the interval is {-narrower:.0%} wider than labels alone would give "
            f"(standard error {alone}).",
            _what_would_help(records)
            if is_pooled
            else "The samples look alike. If both are of the population that you mean, "
            "target='pooled' would be more precise.",
        )
    return (
        f"Next to nothing: labels alone would give much the same standard error ({alone}) as with "
        f"the {source}.",
        _what_would_help(records),
    )


def _what_would_help(records: Records) -> str:
    overview, share = records["overview"], _unlabeled_share(records["overview"])
    more_labels = "plan() says how many you need, and ppci.choose which rows to label."
    if share < _FEW_UNLABELED:
        return (
            f"More rows. Only {wording.percent(share)} of these lack a label, so even perfect "
            "predictions would add little."
        )
    if records["gain"]["predictions"]:
        return (
            "Better predictions: these add little to what the other columns say. Or more labels: "
            f"{more_labels}"
        )
    parts = records["variance"]
    noise = max(parts["outcome_noise"], 0.0) / sum(max(part, 0.0) for part in parts.values())
    narrower = 1 - math.sqrt(1 - noise * share / 2)
    return (
        f"A prediction of {overview['outcome']} for every row, such as a model's guess or an "
        "earlier measurement, given as predictions=. One that explains half of the noise would "
        f"narrow the interval by about {narrower:.0%}. Or more labels: {more_labels}"
    )


def _draw(records: Records) -> Figure:
    from ppci_nb.display import figure as style

    found = intervals(records)
    return found.figure() if found else style.message("Labels alone give nothing to compare with.")


TOPIC = Topic("gain", _distil, _section, {"gain": _draw})
