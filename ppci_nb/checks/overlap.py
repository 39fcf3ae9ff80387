"""Overlap: are there labeled rows like every part of the target?"""

from collections.abc import Sequence

import numpy as np

from ppci_nb import wording
from ppci_nb.arrays import Floats
from ppci_nb.checks import support
from ppci_nb.checks.common import arm_names, histogram, rows_in
from ppci_nb.core.findings import Findings
from ppci_nb.core.heldout import HeldOut
from ppci_nb.data.layout import Feature
from ppci_nb.display.topic import Record

_MAX_OUTSIDE, _MAX_OUTSIDE_OF_MANY = 0.1, 0.03
_MAX_AT_EDGE = 0.15
_MIN_FREE_DOSE = 0.03
_MAX_REACH = 3.0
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
    if any(arm["rows"] > support.FIRST_LOOK and severity(arm) > 0.5 for arm in arms):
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
    warning = f"Poor overlap: {trouble} {risk} {remedy(record)}"
    return record | {"trouble": trouble, "warnings": [warning] if trouble else []}


def _arms(held: HeldOut, most_labeled: int) -> list[Record]:
    """The worst first."""
    names, columns = arm_names(held.design), support.columns(held.design.study)
    clouds = support.clouds(held, most_labeled)
    arms = (_arm(names[arm], cloud, columns) for arm, cloud in clouds.items())
    return sorted(filter(None, arms), key=severity, reverse=True)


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


def severity(arm: Record) -> float:
    return max(_severities(arm))


def describe_outside(arm: Record) -> str:
    return (
        f"{wording.percent(arm['outside'])} of the target lies where there are no "
        f"{rows_in(arm['name'])}, judging by {_along(arm)}."
    )


def _dose_is_determined(record: Record) -> bool:
    return "dose" in record and record["dose"]["free"] < _MIN_FREE_DOSE


def remedy(record: Record) -> str:
    """No choice of rows or target helps with a dose that the covariates determine."""
    return _REMEDY_FOR_DOSE if _dose_is_determined(record) else _REMEDY


def _trouble(record: Record) -> str:
    if _dose_is_determined(record):
        dose = record["dose"]
        return (
            f"{wording.percent(1 - dose['free'])} of the variance of {dose['name']} is determined "
            f"by {dose['by']}, so their effects can hardly be told apart."
        )
    if record["arms"] and severity(arm := record["arms"][0]) > 1:
        if _severities(arm)[0] > 1:
            return describe_outside(arm)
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
