"""Each arm's weights, as a table and as histograms."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from ppci_nb import wording
from ppci_nb.checks.weights import REMEDY, UNEVEN, describe, distil, pareto_k
from ppci_nb.display.topic import Records, Section, Table, Topic, verdict
from ppci_nb.report.sections.common import panel_title

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_HEAVY_TAIL = 0.7


def _tail_in_words(records: Records) -> str:
    shape = pareto_k(records["weights"])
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
        "pareto_k": lambda records: pareto_k(records["weights"]),
    },
)
