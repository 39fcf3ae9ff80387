"""Each arm's labeled rows beside the target, as a table and as histograms."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from ppci_nb import wording
from ppci_nb.checks.overlap import describe_outside, distil, remedy, severity
from ppci_nb.display.topic import Records, Section, Table, Topic, verdict
from ppci_nb.report.sections.common import panel_title

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NOTEWORTHY = 0.7


def section(records: Records) -> Section:
    record = records["overlap"]
    arms, dose = record["arms"], record.get("dose")
    strained = bool(arms) and severity(arms[0]) > _NOTEWORTHY
    if record["trouble"]:
        finding = wording.sentence(record["trouble"])
    elif not arms:
        finding = "There are no covariates on which the rows could differ."
    elif arms[0]["outside"] > 0:
        finding = f"About {describe_outside(arms[0])}"
    else:
        finding = f"Labeled rows{' of each arm' * (len(arms) > 1)} span the target"
        finding += ", though they are sparse at its edge." if strained else "."
    rows = [
        [
            wording.shortened(arm["name"]) or "All",
            f"{arm['rows']:,}",
            *(wording.percent(arm[name]) for name in ("outside", "edge", "edge_chance")),
        ]
        for arm in sorted(arms, key=lambda arm: arm["name"])
    ]
    header = ["Arm", "Labeled rows", "Target outside", "Target at the edge", "Labeled at the edge"]
    explanation = [
        "Outside: in gaps between labeled rows, along any covariate or score, that are too wide to "
        "be chance. At the edge: beyond the last few labeled rows on the score that best separates "
        "them from the target. Neither depends on the fitted models."
    ] * bool(arms)
    if dose:
        explanation.append(
            f"The covariates leave {wording.percent(dose['free'])} of the variance of "
            f"{dose['name']} unexplained."
        )
    explanation.append(
        f"The weights' reach is {wording.number(record['reach'])}. It compares their size in the "
        "target with their size in the labeled rows, and is near 1 when they are right."
    )
    return Section(
        "Overlap",
        finding,
        verdict(record, strained),
        remedy(record) if record["trouble"] or strained else "",
        explanation,
        [Table(header, rows)] if arms else [],
        ["overlap"] if arms else [],
    )


def draw(records: Records) -> Figure:
    from ppci_nb.display import figure as style

    arms = sorted(records["overlap"]["arms"][:3], key=lambda arm: arm["name"])
    if not arms:
        return style.message("There are no covariates on which the rows could differ.")
    figure, panels = style.canvas(2.3, len(arms))
    for axes, arm in zip(panels, arms, strict=True):
        axes.stairs(
            arm["labeled"],
            arm["bins"],
            fill=True,
            color=style.BLUE,
            alpha=0.55,
            label="labeled rows",
        )
        axes.stairs(arm["target"], arm["bins"], color=style.ORANGE, linewidth=1.6, label="target")
        name = wording.shortened(arm["along"][0], 30) if arm["is_column"] else "separating score"
        axes.set(xlabel=name, title=panel_title(arm["name"]))
        style.without_y_axis(axes)
    style.legend(figure, panels[0])
    alt = "Histograms of the labeled rows and of the target, where they differ most. "
    return style.finished(figure, alt + section(records).finding)


def _frame(records: Records) -> pd.DataFrame:
    columns = ["name", "rows", "outside", "edge"]
    frame = pd.DataFrame(records["overlap"]["arms"], columns=columns)
    return frame.set_index("name").rename_axis("arm").sort_index()


TOPIC = Topic(
    "overlap",
    distil,
    section,
    {"overlap": draw},
    {
        "overlap": _frame,
        "outside_support": lambda records: max(
            (arm["outside"] for arm in records["overlap"]["arms"]), default=0.0
        ),
        "reach": lambda records: records["overlap"]["reach"],
    },
)
