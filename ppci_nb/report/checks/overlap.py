"""Overlap: are there labeled rows like every part of the target?"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ppci_nb import wording
from ppci_nb.arrays import Floats
from ppci_nb.data.layout import Feature
from ppci_nb.inference.findings import Findings
from ppci_nb.inference.heldout import HeldOut
from ppci_nb.report.checks import support
from ppci_nb.report.checks.common import arm_names, histogram, panel_title, rows_in
from ppci_nb.report.topic import Record, Records, Section, Table, Topic, verdict

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_OUTSIDE, _MAX_OUTSIDE_OF_MANY = 0.1, 0.03
_MAX_AT_EDGE = 0.15
_MIN_FREE_DOSE = 0.03
_MAX_REACH = 3.0
_NOTEWORTHY = 0.7
_BINS = 28
_REMEDY = (
    "Restrict the data to where the rows overlap, choose a target closer to the labeled rows, "
    "or leave out a covariate that is no confounder, such as one that the treatment affects."
)
_REMEDY_FOR_DOSE = (
    "Leave out what determines the treatment if that is no confounder. If it is one, these data "
    "say next to nothing about the effect."
)


def distil(findings: Findings) -> Record:
    held, layout = findings.replicates[0].held, findings.design.study.layout
    arms = _arms(held, support.FIRST_LOOK)
    # A gap in a subsample need not be one in all the rows.
    if any(arm["rows"] > support.FIRST_LOOK and _severity(arm) > 0.5 for arm in arms):
        arms = _arms(held, support.CLOSER_LOOK)
    record: Record = {"arms": arms, "reach": np.mean([r.reach for r in findings.replicates])}
    if layout.continuous and layout.treatment is not None:
        share, covariate = support.free_dose(held)
        by = "the covariates" if covariate is None else covariate
        record["dose"] = {"name": str(layout.treatment.name), "free": share, "by": by}
    trouble = _trouble(record)
    if _dose_is_determined(record):
        risk = "The estimate may be far off, however narrow its interval."
    else:
        risk = "The estimate rests partly on extrapolation, which the interval may not allow for."
    doubt = f"Poor overlap: {trouble} {risk} {_remedy(record)}"
    return record | {"trouble": trouble, "doubts": [doubt] if trouble else []}


def _arms(held: HeldOut, most_labeled: int) -> list[Record]:
    """The worst first."""
    names, columns = arm_names(held.design), support.columns(held.design.study)
    clouds = support.clouds(held, most_labeled)
    arms = (_arm(names[arm], cloud, columns) for arm, cloud in clouds.items())
    return sorted(filter(None, arms), key=_severity, reverse=True)


def _arm(name: str, cloud: support.Cloud, columns: Sequence[Feature]) -> Record:
    axes = support.axes(cloud)
    if not axes:
        return {}
    edges = [support.at_edge(axis, cloud) for axis in axes[:2]]
    edge, edge_rows = max(edges)
    # A column is easier to read than a score, so it is preferred when it shows nearly as much.
    outside = max(axis.outside for axis in axes)
    column = max(axes[2:], key=lambda axis: axis.outside)
    if len(axes) == 3 or (column.outside > 0 and column.outside >= 0.6 * outside):
        shown = column
    else:
        worse = max(axes[1].outside - axes[0].outside, edges[1][0] - edges[0][0]) > 0.05
        shown = axes[worse]
    labeled, seen = shown.labeled[~np.isnan(shown.labeled)], ~np.isnan(shown.target)
    bins = _bins(labeled, np.sort(shown.target[seen]))
    unit = columns[shown.columns[0]] if shown is column else None
    return {
        "name": name,
        "rows": cloud.size,
        "outside": outside,
        "edge": edge,
        "edge_rows": edge_rows,
        "edge_chance": edge_rows / (cloud.size + 1),
        "along": [columns[place].label for place in shown.columns],
        "is_column": shown is column,
        "bins": bins if unit is None else unit.center + unit.scale * bins,
        "labeled": histogram(labeled, bins),
        "target": histogram(shown.target[seen], bins, cloud.weight[seen]),
    }


def _bins(*ordered: Floats) -> Floats:
    """They span each of the sorted samples but for its last half percent."""
    ends = [
        values[[len(values) // 200, -1 - len(values) // 200]] for values in ordered if len(values)
    ]
    return np.linspace(np.min(ends or 0.0) - 1e-3, np.max(ends or 0.0) + 1e-3, _BINS + 1)


def _severities(arm: Record) -> tuple[float, float]:
    """Of the shares outside and at the edge; over one is poor. Chance gives a small arm more."""
    outside = min(_MAX_OUTSIDE, _MAX_OUTSIDE_OF_MANY + 35 / arm["rows"])
    return arm["outside"] / outside, arm["edge"] / (_MAX_AT_EDGE + 5 / arm["rows"])


def _severity(arm: Record) -> float:
    return max(_severities(arm))


def _outside(arm: Record) -> str:
    return (
        f"{wording.percent(arm['outside'])} of the target lies where there are no "
        f"{rows_in(arm['name'])}, judging by {_along(arm)}."
    )


def _dose_is_determined(record: Record) -> bool:
    return "dose" in record and record["dose"]["free"] < _MIN_FREE_DOSE


def _remedy(record: Record) -> str:
    """No choice of rows or target helps with a dose that the covariates determine."""
    return _REMEDY_FOR_DOSE if _dose_is_determined(record) else _REMEDY


def _trouble(record: Record) -> str:
    if _dose_is_determined(record):
        dose = record["dose"]
        return (
            f"{wording.percent(1 - dose['free'])} of the variance of {dose['name']} is determined "
            f"by {dose['by']}, so their effects can hardly be told apart."
        )
    if record["arms"] and _severity(arm := record["arms"][0]) > 1:
        if _severities(arm)[0] > 1:
            return _outside(arm)
        return (
            f"{wording.percent(arm['edge'])} of the target lies beyond all but "
            f"{arm['edge_rows']:,} of the {arm['rows']:,} {rows_in(arm['name'])}, judging by "
            f"{_along(arm)}."
        )
    if not record["reach"] <= _MAX_REACH:
        return (
            "the weights grow much larger in the target than in any labeled rows (their reach is "
            f"{wording.number(record['reach'])}, and should be near 1)."
        )
    return ""


def _along(arm: Record) -> str:
    names = [wording.shortened(name) for name in arm["along"]]
    if arm["is_column"]:
        return names[0]
    return "the covariates together" + (f", chiefly {wording.listed(names)}" if names else "")


def section(records: Records) -> Section:
    record = records["overlap"]
    arms, dose = record["arms"], record.get("dose")
    strained = bool(arms) and _severity(arms[0]) > _NOTEWORTHY
    if record["trouble"]:
        finding = wording.sentence(record["trouble"])
    elif not arms:
        finding = "There are no covariates on which the rows could differ."
    elif arms[0]["outside"] > 0:
        finding = f"About {_outside(arms[0])}"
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
        _remedy(record) if record["trouble"] or strained else "",
        explanation,
        [Table(header, rows)] if arms else [],
        ["overlap"] if arms else [],
    )


def draw(records: Records) -> Figure:
    from ppci_nb.report import figure as style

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
