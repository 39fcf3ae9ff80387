"""The weights on the labeled rows: how uneven they are, and how heavy their tail is."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import softmax

from ppci_nb import wording
from ppci_nb.arrays import Floats
from ppci_nb.checks.common import aligned_weights, arm_names, histogram, panel_title, rows_in
from ppci_nb.core.findings import Findings
from ppci_nb.core.sums import effective_size
from ppci_nb.display.topic import Record, Records, Section, Table, Topic, verdict
from ppci_nb.errors import Message
from ppci_nb.learners.riesz.problem import arm_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MIN_EFFECTIVE_ROWS, UNEVEN = 60, 0.3
_MAX_SHARE, _OUTSIZED = 0.1, 10
_BINS = 30
REMEDY = (
    "Look for extreme covariate values among the influential rows, restrict the data to where the "
    "rows overlap, or try the default riesz= and loss=."
)
_SHORTEST_TAIL = 5
_PRIOR_SHAPE, _PRIOR_ROWS = 0.5, 10
_HEAVY_TAIL = 0.7


def distil(findings: Findings) -> Record:
    held, design = findings.replicates[0].held, findings.design
    aligned = aligned_weights(held)
    size, arm = np.abs(aligned), arm_of(design.study.layout, held.labeled.sample.points)
    arms = [
        _arm(name, of_arm)
        for code, name in enumerate(arm_names(design))
        if len(of_arm := aligned.compress((arm == code) & (aligned != 0)))
    ]
    # The largest weights are all that Pareto k depends on.
    used = size[size > 0]
    rest = len(used) - tail_length(len(used))
    return {
        "arms": arms,
        "effective": effective_size(aligned),
        "largest": max((arm["largest"] for arm in arms), default=0.0),
        "count": len(used),
        "tail": np.partition(used, rest)[rest:] if len(used) else used,
        "reversed": size @ (aligned < 0) / (size.sum() or 1.0),
        "warnings": _warnings(arms),
    }


def _arm(name: str, weights: Floats) -> Record:
    relative = weights / np.abs(weights).mean()
    top = float(np.abs(relative).max())
    bins = np.linspace(min(relative.min(), 0.0), max(relative.max() * 1.02, 2.0), _BINS + 1)
    return {
        "name": name,
        "rows": len(weights),
        "effective": effective_size(weights),
        "largest": top / len(weights),
        "bins": bins,
        "counts": np.rint(histogram(relative, bins) * len(weights)),
    }


def _warnings(arms: list[Record]) -> list[Message]:
    if not arms:
        return [
            Message(
                "Every weight is zero, so nothing corrects the regression and the interval ignores "
                "the outcome's noise. There may be no overlap; try the default riesz= and loss=.",
                "vanishing-weights",
            )
        ]
    for arm in sorted(arms, key=lambda arm: arm["effective"]):
        few = arm["effective"] < min(_MIN_EFFECTIVE_ROWS, UNEVEN * arm["rows"])
        if few or arm["largest"] > max(_MAX_SHARE, _OUTSIZED / arm["rows"]):
            return [
                Message(
                    f"Weak overlap: {describe(arm)} The interval may be too narrow. {REMEDY}",
                    "uneven-weights",
                )
            ]
    return []


def describe(arm: Record) -> str:
    return (
        f"once weighted, the {arm['rows']:,} {rows_in(arm['name'])} count as "
        f"{wording.count(arm['effective'], 'effective row')}, and the heaviest has "
        f"{wording.percent(arm['largest'])} of their weight."
    )


def _tail_shape(record: Record) -> float | None:
    tail, count = record["tail"], record["count"]
    if count == 0:
        return None
    return pareto_k(np.append(np.full(count - len(tail), tail.min() / 2), tail))


def tail_length(count: int) -> int:
    """How many of the largest of `count` weights decide their Pareto k, the cut-off included."""
    return min(int(np.ceil(min(count / 5, 3 * np.sqrt(count)))) + 1, count)


def pareto_k(weights: ArrayLike) -> float | None:
    """The shape of the upper tail of the positive weights, as in Vehtari et al. (2024).

    Above 0.7 their mean is unreliable. None if there is no tail to fit: too few weights, or ties
    among the largest, as in a trial. ArviZ has this too, but takes seconds to import and needs a
    home folder that it can write to.
    """
    values = np.asarray(weights, dtype=np.float64)
    values = np.sort(values[values > 0])
    tail = values[len(values) - tail_length(len(values)) :]
    distinct = np.count_nonzero(np.diff(tail) > 1e-9 * tail[1:])
    if distinct <= max(_SHORTEST_TAIL, len(tail) // 2):
        return None
    with np.errstate(all="ignore"):
        excess = (tail[tail > tail[0]] - tail[0]) / tail[-1]
        shape = np.average([_shape(excess), _PRIOR_SHAPE], weights=[len(excess), _PRIOR_ROWS])
    return float(shape) if np.isfinite(shape) else None


def _shape(excess: Floats) -> float:
    """Zhang and Stephens (2009), for sorted values: θ = −k/σ is averaged over its likelihood."""
    size = len(excess)
    nodes, quartile = 30 + int(np.sqrt(size)), excess[int(size / 4 + 0.5) - 1]
    theta = 1 / excess[-1] + (1 - np.sqrt(nodes / (np.arange(nodes) + 0.5))) / (3 * quartile)
    k = np.log1p(-np.outer(theta, excess)).mean(axis=1)
    log_likelihood = size * (np.log(-theta / k) - k - 1)
    return float(np.log1p(-(softmax(log_likelihood) @ theta) * excess).mean())


def _tail_in_words(records: Records) -> str:
    shape = _tail_shape(records["weights"])
    if shape is None:
        return "Pareto k does not apply: the largest weights are tied, as in a trial, or too few."
    if shape <= _HEAVY_TAIL:
        return f"Pareto k is {shape:.2f}: the weights' tail is light enough (up to {_HEAVY_TAIL})."
    return (
        f"Pareto k is {shape:.2f}, above {_HEAVY_TAIL}: the largest weights stand well apart from "
        "the rest. That matters if they also hold much of the total."
    )


def section(records: Records) -> Section:
    record = records["weights"]
    arms = record["arms"]
    if not arms:
        return Section("Weights", "Every weight is zero.", "warning", REMEDY)
    worst = min(arms, key=lambda arm: arm["effective"])
    rows = [
        [
            wording.shortened(arm["name"]) or "All",
            f"{arm['rows']:,}",
            f"{arm['effective']:,.0f}",
            wording.percent(arm["largest"]),
        ]
        for arm in arms
    ]
    explanation = [
        "Each labeled row is weighted so that its arm resembles the target. Its effective rows "
        "are the number of equally weighted rows that would be as precise."
    ]
    if record["reversed"] > 0.01:
        explanation.append(
            f"{wording.percent(record['reversed'])} of the weight has the wrong sign, which "
            "extrapolates. loss='ukl' keeps every sign right."
        )
    uneven = any(arm["effective"] < UNEVEN * arm["rows"] for arm in arms)
    return Section(
        "Weights",
        wording.sentence(describe(worst)),
        verdict(record, uneven),
        REMEDY if record["warnings"] or uneven else "",
        [_tail_in_words(records), *explanation],
        [Table(["Arm", "Labeled rows with weight", "Effective rows", "Largest share"], rows)],
        ["weights"],
    )


def draw(records: Records) -> Figure:
    from ppci_nb.display import figure as style

    worst = sorted(records["weights"]["arms"], key=lambda arm: arm["effective"])[:3]
    if not worst:
        return style.message("Every weight is zero.")
    figure, panels = style.canvas(2.1, len(worst))
    for axes, arm in zip(panels, sorted(worst, key=lambda arm: arm["name"]), strict=True):
        axes.stairs(arm["counts"], arm["bins"], fill=True, color=style.BLUE, alpha=0.8)
        # A single heavy row is too low a bar to see, so rare weights are marked.
        rare = (arm["counts"] > 0) & (arm["counts"] < arm["counts"].max() / 40)
        middles = (arm["bins"][1:] + arm["bins"][:-1])[rare] / 2
        axes.vlines(middles, 0, arm["counts"].max() / 16, color=style.ORANGE, linewidth=1.6)
        axes.set(xlabel="weight, as a multiple of the average", title=panel_title(arm["name"]))
    panels[0].set_ylabel("rows")
    return style.finished(figure, f"Histograms of the weights. {section(records).finding}")


def _frame(records: Records) -> pd.DataFrame:
    frame = pd.DataFrame(
        records["weights"]["arms"], columns=["name", "rows", "effective", "largest"]
    )
    frame.columns = pd.Index(["arm", "rows", "effective_sample_size", "largest_share"])
    return frame.set_index("arm")


TOPIC = Topic(
    "weights",
    distil,
    section,
    {"weights": draw},
    {
        "weights": _frame,
        "effective_sample_size": lambda records: records["weights"]["effective"],
        "largest_share": lambda records: records["weights"]["largest"],
        "pareto_k": lambda records: _tail_shape(records["weights"]),
    },
)
