"""Where the uncertainty comes from, and what the unlabeled rows did about it."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from ppci_nb import wording
from ppci_nb.inference.findings import Answer
from ppci_nb.report.topic import Record, Records, Section, Table, Topic

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NEGLIGIBLE = 0.03
_SHORT_OF_UNLABELED = 0.25
_PARTS = {
    "outcome_noise": "Noise in the outcomes",
    "labeled_averaging": "Averaging over labeled rows",
    "unlabeled_averaging": "Averaging over unlabeled rows",
}


def _distil_parts(answer: Answer) -> Record:
    return {name: getattr(answer.parts[0], name) for name in _PARTS}


def _distil_gain(answer: Answer) -> Record | None:
    design = answer.sampling_design
    if design.study.unlabeled is None or 0 in answer.estimates.fieller:
        return None
    if math.isnan(answer.parts[0].labels_alone):
        return None
    return {
        "labels_alone": answer.parts[0].labels_alone,
        # Not the reported variance, which has the scatter of repeats that labels alone would too.
        "variance": answer.parts[0].within_repeats,
        "predictions": design.has_surrogates,
    }


def gain(records: Records) -> float | None:
    """The variance with labels alone over the actual one; None where they do not compare."""
    if "gain" not in records or records["samples"]["differ"] or records["overview"]["kappa"] == 1:
        return None
    record = records["gain"]
    return record["labels_alone"] / record["variance"] if record["variance"] > 0 else None


def _bought(records: Records) -> str:
    overview, ratio = records["overview"], gain(records)
    rows = wording.count(overview["n_unlabeled"], "unlabeled row")
    if overview["kappa"] == 1:
        return f"Nothing: the target is the labeled rows alone, so the {rows} play no part."
    if records["samples"]["differ"]:
        return (
            f"They set the population. The {rows} differ from the labeled ones, so labels alone "
            "would estimate something else, and there is no gain in precision to quote."
        )
    if ratio is None or ratio <= 0:
        return "Nothing: the labeled rows leave no uncertainty to remove."
    narrower = 1 - 1 / math.sqrt(ratio)
    alone = wording.number(overview["se"] * math.sqrt(ratio), overview["se"])
    if narrower >= _NEGLIGIBLE:
        source = f"{rows} and their predictions" if records["gain"]["predictions"] else rows
        worth = float(f"{overview['n_labeled'] * (ratio - 1):.2g}")
        return (
            f"The {source} made the interval {narrower:.0%} narrower than labels alone would "
            f"(standard error {alone}). They were worth about {wording.count(worth, 'more label')}."
        )
    if narrower <= -_NEGLIGIBLE:
        advice = " The samples look alike, so target='pooled' would be more precise."
        pooled = records["provenance"]["options"]["target"] == "pooled"
        return (
            f"Nothing: the interval is {-narrower:.0%} wider than labels alone would give "
            f"(standard error {alone}).{'' if pooled else advice}"
        )
    why = (
        "The predictions say too little about the outcome to help."
        if records["gain"]["predictions"]
        else "The uncertainty is nearly all noise in the outcomes, which only more labels reduce."
        if _shares(records)[0] > 0.9
        else "There are too few of them."
    )
    return (
        f"Next to nothing: labels alone would give much the same standard error ({alone}) as with "
        f"the {rows}. {why}"
    )


def _gain_section(records: Records) -> Section | None:
    """The comparison with and without predictions says the same for every row."""
    if "rivals" in records:
        return None
    return Section("What the unlabeled rows bought", _bought(records))


def _shares(records: Records) -> list[float]:
    parts = [max(records["variance"][name], 0.0) for name in _PARTS]
    return [part / (sum(parts) or 1.0) for part in parts]


def _in_words(shares: list[float]) -> str:
    return (
        f"Noise in the outcomes makes up {wording.percent(shares[0])} of the variance, and "
        f"averaging over the target's rows {wording.percent(shares[1] + shares[2])}."
    )


def _section(records: Records) -> Section | None:
    shares, se = _shares(records), records["overview"]["se"]
    if not any(shares):  # As for a quantile among tied values.
        return None
    rows = [
        [
            title,
            wording.number(math.sqrt(max(records["variance"][name], 0.0)), se),
            wording.percent(share),
        ]
        for (name, title), share in zip(_PARTS.items(), shares, strict=True)
    ]
    short = shares[2] > _SHORT_OF_UNLABELED
    finding = _in_words(shares) + " Much of that is for want of unlabeled rows." * short
    explanation = (
        "Unlabeled rows shrink only the averaging. The noise takes more labels, better covariates "
        "or a model's predictions of the outcome. result.plan() gives the width at other sizes."
    )
    return Section(
        "Variance",
        finding,
        "note" if short else "ok",
        "More unlabeled rows would narrow the interval noticeably." if short else "",
        [explanation],
        tables=[Table(["Part", "Standard error from it alone", "Share of variance"], rows)],
        plots=["variance"],
    )


def _draw(records: Records) -> Figure:
    from ppci_nb.report import figure as style

    shares, ratio = _shares(records), gain(records)
    bars = {"This analysis": shares}
    if ratio is not None and records["gain"]["predictions"]:
        bars["Labels alone"] = [0.0, 0.0, 0.0]
    elif ratio is not None:
        bars["Labels alone"] = [min(shares[0], ratio), max(ratio - shares[0], 0.0), 0.0]
    lengths = np.array(list(bars.values()))
    figure, (axes,) = style.canvas(0.95 + 0.3 * len(bars))
    colours = (style.BLUE, style.ORANGE, style.INK)
    for part, (title, colour) in enumerate(zip(_PARTS.values(), colours, strict=True)):
        left = lengths[:, :part].sum(axis=1)
        axes.barh(range(len(bars)), lengths[:, part], 0.62, left, color=colour, label=title.lower())
    if ratio is not None and records["gain"]["predictions"]:
        axes.barh(1, ratio, 0.62, color=style.GREY)  # Its parts are not those of this analysis.
    style.name_rows(axes, list(bars))
    axes.set_xlabel("variance, as a multiple of this analysis's")
    style.legend(figure, axes)
    return style.finished(figure, f"The variance in its three parts. {_in_words(shares)}")


GAIN = Topic(
    "gain",
    _distil_gain,
    _gain_section,
)
PARTS = Topic(
    "variance",
    _distil_parts,
    _section,
    {"variance": _draw},
    {"variance_parts": lambda records: dict(records["variance"]), "gain": gain},
)
