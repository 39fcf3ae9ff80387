"""The weights on the labeled rows: how uneven they are, and how heavy their tail is."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ppci_nb import arviz_compat, wording
from ppci_nb.arrays import Floats
from ppci_nb.inference.findings import Findings
from ppci_nb.report.checks.common import (
    aligned_weights,
    arm_names,
    arm_of,
    effective_size,
    histogram,
    panel_title,
    rows_in,
)
from ppci_nb.report.topic import Record, Records, Section, Table, Topic, verdict

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MIN_EFFECTIVE, _UNEVEN = 60, 0.3
_MAX_SHARE, _OUTSIZED = 0.1, 10
_HEAVY_TAIL = 0.7
_BINS = 30
_REMEDY = (
    "Look for extreme covariate values among the influential rows, restrict the data to where the "
    "rows overlap, or try the default riesz= and loss=."
)


def distil(findings: Findings) -> Record:
    held, design = findings.replicates[0].held, findings.design
    aligned = aligned_weights(held)
    size, arm = np.abs(aligned), arm_of(design, held.labeled.sample.points.d)
    arms = [
        _arm(name, own)
        for code, name in enumerate(arm_names(design))
        if len(own := aligned.compress((arm == code) & (aligned != 0)))
    ]
    # The largest weights are all that Pareto k depends on.
    used = size[size > 0]
    rest = len(used) - arviz_compat.pareto_tail_length(len(used))
    return {
        "arms": arms,
        "effective": effective_size(aligned),
        "largest": max((own["largest"] for own in arms), default=0.0),
        "count": len(used),
        "tail": np.partition(used, rest)[rest:] if len(used) else used,
        "reversed": size @ (aligned < 0) / (size.sum() or 1.0),
        "doubts": _doubts(arms),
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


def _doubts(arms: list[Record]) -> list[str]:
    if not arms:
        return [
            "Every weight is zero, so nothing corrects the regression and the interval ignores the "
            "outcome's noise. There may be no overlap; try the default riesz= and loss=."
        ]
    for arm in sorted(arms, key=lambda arm: arm["effective"]):
        few = arm["effective"] < min(_MIN_EFFECTIVE, _UNEVEN * arm["rows"])
        if few or arm["largest"] > max(_MAX_SHARE, _OUTSIZED / arm["rows"]):
            return [f"Weak overlap: {_describe(arm)} The interval may be too narrow. {_REMEDY}"]
    return []


def _describe(arm: Record) -> str:
    return (
        f"once weighted, the {arm['rows']:,} {rows_in(arm['name'])} count as "
        f"{wording.count(arm['effective'], 'effective row')}, and the heaviest has "
        f"{wording.percent(arm['largest'])} of their weight."
    )


def pareto_k(records: Records) -> float | None:
    tail, count = records["weights"]["tail"], records["weights"]["count"]
    if count == 0:
        return None
    return arviz_compat.pareto_k(np.append(np.full(count - len(tail), tail.min() / 2), tail))


def _tail_in_words(records: Records) -> str:
    shape = pareto_k(records)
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
        return Section("Weights", "Every weight is zero.", "warning", _REMEDY)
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
    uneven = any(arm["effective"] < _UNEVEN * arm["rows"] for arm in arms)
    return Section(
        "Weights",
        wording.sentence(_describe(worst)),
        verdict(record, uneven),
        _REMEDY if record["doubts"] or uneven else "",
        explanation,
        [Table(["Arm", "Labeled rows with weight", "Effective rows", "Largest share"], rows)],
        ["weights"],
        lambda: _tail_in_words(records),
    )


def draw(records: Records) -> Figure:
    from ppci_nb.report import figure as style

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
        "pareto_k": pareto_k,
    },
)
