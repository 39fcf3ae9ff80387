"""Overlap: are there labeled rows like every part of the target?

A shrunken representer has harmless weights even with no overlap at all, so the weights cannot be
trusted to tell. Here each arm's labeled rows are laid beside the points at which the estimand
evaluates the regression: along every column, and along the scores that best separate the two.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ppci_nb import wording
from ppci_nb.arrays import Floats, Integers
from ppci_nb.checks import ranges
from ppci_nb.checks.common import arm_names, filled, histogram, panel_title, rows_in, subsample
from ppci_nb.core.design import Design
from ppci_nb.core.findings import Findings
from ppci_nb.core.heldout import HeldOut
from ppci_nb.core.sums import Units, effective_size
from ppci_nb.data.layout import Feature
from ppci_nb.data.points import Points
from ppci_nb.data.records import Study
from ppci_nb.display.topic import Record, Records, Section, Table, Topic, verdict
from ppci_nb.errors import Message
from ppci_nb.learners.features.training import Sample
from ppci_nb.learners.riesz.problem import arm_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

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
FIRST_LOOK, CLOSER_LOOK = 2000, 50_000
_MAX_TARGET_POINTS = 1000
_MAX_LINEAR, _MAX_QUADRATIC = 60, 12
_RIDGE = 0.01
_BEYOND_NOISE = 2.5
_NEIGHBOURS, _HEAVIER, _WIDER = 15, 12, 16
_MOST_IN_A_STRETCH = 0.4
_EDGE_ROWS, _EDGE_SHARE = 10, 0.02
_NEARLY_AS_WELL = 0.01
_FEW_VALUES = 10
_OUTSIDE_AND_EDGE = (
    "Outside: in gaps between labeled rows, along any covariate or score, that are too wide to be "
    "chance. At the edge: beyond the last few labeled rows on the score that best separates them "
    "from the target. Neither depends on the fitted models."
)
_STRAINED = 0.7


def distil(findings: Findings) -> Record:
    held, layout = findings.replicates[0].held, findings.design.study.layout
    arms = _arms(held, FIRST_LOOK)
    # A stretch that is empty in a subsample need not be so in all the rows.
    if any(arm["rows"] > FIRST_LOOK and severity(arm) > 0.5 for arm in arms):
        arms = _arms(held, CLOSER_LOOK)
    record: Record = {"arms": arms, "reach": np.mean([r.reach for r in findings.replicates])}
    if layout.continuous and layout.treatment is not None:
        share, covariate = free_dose(held)
        by = "the covariates" if covariate is None else covariate
        record["dose"] = {"name": str(layout.treatment.name), "free": share, "by": by}
    trouble = _trouble(record)
    if _dose_is_determined(record):
        risk = "The estimate may be far off, however narrow its interval."
    else:
        risk = "The estimate rests partly on extrapolation, which the interval may not allow for."
    warning = Message(f"Poor overlap: {trouble} {risk} {remedy(record)}", "poor-overlap")
    return record | {"trouble": trouble, "warnings": [warning] if trouble else []}


def _arms(held: HeldOut, most_labeled: int) -> list[Record]:
    """The worst first."""
    names = arm_names(held.design)
    clouds = _clouds(held, most_labeled)
    arms = (_arm(names[arm], cloud, held.design) for arm, cloud in clouds.items())
    return sorted(filter(None, arms), key=severity, reverse=True)


def _arm(name: str, cloud: Cloud, design: Design) -> Record:
    axes, columns = _axes(cloud), _columns(design.study)
    if not axes:
        return {}
    edges = [at_edge(axis, cloud) for axis in axes[:2]]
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
    worst = column.columns if column.outside > 0 else (*axes[0].columns, *column.columns)
    return {
        "name": name,
        "rows": cloud.size,
        "outside": outside,
        "edge": edge,
        "edge_rows": edge_rows,
        "labeled_at_edge": edge_rows / (cloud.size + 1),
        "along": [columns[place].label for place in shown.columns],
        "is_column": shown is column,
        "ranges": _ranges(name, cloud, design, worst[0]),
        "bins": bins if unit is None else unit.center + unit.scale * bins,
        "labeled": histogram(labeled, bins),
        "target": histogram(shown.target[seen], bins, cloud.weight[seen]),
    }


def _ranges(name: str, cloud: Cloud, design: Design, place: int) -> str:
    """Of the two samples, if they part along this column; or else of the arm and the target."""
    study = design.study
    feature = _columns(study)[place]
    if design.unlabeled is not None and place < len(study.layout.features):
        labeled, others = (one.points.z[:, place] for one in (design.labeled, design.unlabeled))
        if ranges.reaches_beyond(labeled, others):
            samples = {"the labeled rows": labeled, "the unlabeled rows": others}
            return ranges.compared(feature, samples, not study.single_table)
    rows = {f"the {rows_in(name)}": cloud.labeled[:, place], "the target": cloud.target[:, place]}
    return ranges.compared(feature, rows, False)


def _bins(*ordered: Floats) -> Floats:
    """They span each of the sorted samples but for its last half percent."""
    ends = [
        values[[len(values) // 200, -1 - len(values) // 200]] for values in ordered if len(values)
    ]
    return np.linspace(np.min(ends or 0.0) - 1e-3, np.max(ends or 0.0) + 1e-3, _BINS + 1)


def _severities(arm: Record) -> tuple[float, float]:
    """Of the shares outside and at the edge; over one is poor. Noise gives a small arm more."""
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
            return f"{describe_outside(arm)} {arm['ranges']}".rstrip()
        return (
            f"{wording.percent(arm['edge'])} of the target lies beyond all but "
            f"{arm['edge_rows']:,} of the {arm['rows']:,} {rows_in(arm['name'])}, judging by "
            f"{_along(arm)}. {arm['ranges']}"
        ).rstrip()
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


@dataclass(frozen=True, eq=False)
class Cloud:
    """An arm's labeled rows and weighted target points, in `columns`. Missing is NaN."""

    labeled: Floats
    target: Floats
    weight: Floats
    size: int
    """How many labeled rows the arm has in all."""
    cluster: Units | None = None


@dataclass(frozen=True, eq=False)
class Axis:
    """The labeled rows and the target along one column or score."""

    labeled: Floats
    target: Floats
    outside: float
    """The target's share in stretches with no labeled row that sampling noise cannot explain."""
    columns: tuple[int, ...]
    """The columns that matter most to it."""


def _columns(study: Study) -> list[Feature]:
    """The covariates, then any dose. Predictions count only without a treatment to respond to."""
    found, dose = list(study.layout.features), study.layout.treatment
    if dose is None:
        names = study.surrogate_names
        return found + [Feature(f"{name} (standardised)", name, "number", 0, 1) for name in names]
    if study.layout.continuous:
        found.append(Feature(str(dose.name), dose.name, "number", dose.center, dose.scale))
    return found


def _is_compared(study: Study) -> Floats:
    """Labeled clusters miss most of a category's many levels, which chance may already explain."""
    by_chance = {
        getattr(note, "column", None)
        for note in study.notes
        if getattr(note, "code", "") == "unseen-level"
    }
    many = {covariate.name for covariate in study.layout.covariates if covariate.is_coded}
    spared = set() if study.labeled.cluster is None else by_chance & many
    return np.array([feature.column not in spared for feature in study.layout.features], float)


def _clouds(held: HeldOut, most_labeled: int) -> dict[int, Cloud]:
    """For each arm that the estimand uses."""
    layout, sample = held.design.study.layout, held.labeled.sample
    is_compared = _is_compared(held.design.study)

    def values(of: Sample, points: Points, rows: Integers) -> Floats:
        if layout.treatment is None:
            return np.hstack([points.z[rows] * is_compared, of.predictions[rows]])
        dose = [points.d[rows]] if layout.continuous else []
        return np.column_stack([points.z[rows], *dose])

    pieces: dict[int, list[tuple[Floats, Floats]]] = {}
    for stratum, kappa in held.strata:
        terms = stratum.sample.contrast.terms
        # The terms of a policy's integral share the points out among them.
        most = _MAX_TARGET_POINTS * min(2, len(terms)) * layout.arms // len(terms)
        for term in terms if kappa > 0 else ():
            used = np.flatnonzero((term.coefficient != 0) & (stratum.share > 0))
            rows = used[subsample(len(used), max(round(kappa * min(most, _MAX_TARGET_POINTS)), 1))]
            mass = kappa * stratum.share[rows] * np.abs(term.coefficient[rows])
            mass *= len(used) / max(len(rows), 1)
            points = values(stratum.sample, term.points, rows)
            arms = arm_of(layout, term.points.take(rows))
            for arm in np.flatnonzero(np.bincount(arms)).tolist():
                pieces.setdefault(arm, []).append((points[arms == arm], mass[arms == arm]))

    found, arms = {}, arm_of(layout, sample.points)
    for arm, of_arm in sorted(pieces.items()):
        inside = np.flatnonzero((arms == arm) & (sample.weight > 0))
        rows = inside[subsample(len(inside), most_labeled)]
        target, mass = map(np.concatenate, zip(*of_arm, strict=True))
        labeled = values(sample, sample.points, rows)
        if len(rows) > 1 and len(target) > 1 and mass.sum() > 0:
            cluster = None if sample.cluster is None else sample.cluster[rows]
            found[arm] = Cloud(labeled, target, mass / mass.sum(), len(inside), cluster)
    return found


def _axes(cloud: Cloud) -> list[Axis]:
    """The linear score, the quadratic score, then every column."""
    width = cloud.labeled.shape[1]
    if width == 0:
        return []
    scores, leading = _separating_scores(cloud)
    labeled = np.vstack([scores[0], cloud.labeled.T])
    target = np.vstack([scores[1], cloud.target.T])
    target_size = effective_size(cloud.weight)
    about, found = [leading, (), *((column,) for column in range(width))], []
    for of_labeled, of_target, main in zip(labeled, target, about, strict=True):
        draws = _independent_values(of_labeled, cloud.cluster)
        # Between n rows drawn from the target, the widest stretch holds about log(n) / n of it.
        usual = np.log(len(draws) * (width + 2)) * (1 / len(draws) + 0.25 / target_size)
        widest = min(_BEYOND_NOISE * usual, _MOST_IN_A_STRETCH)
        found.append(
            Axis(
                np.sort(of_labeled),
                of_target,
                _in_empty_stretches(draws, of_target, cloud.weight, widest),
                main,
            )
        )
    return found


def _independent_values(values: Floats, cluster: Units | None) -> Floats:
    """Ascending. A cluster's trait, such as its size, is one draw however many rows have it."""
    if cluster is not None:
        clusters, distinct = len(np.unique(cluster)), len(np.unique(values))
        # A score has two values in each cluster, one by each half's rule.
        if max(clusters / 2, _FEW_VALUES) < distinct <= 2 * clusters:
            values = values[np.unique(cluster, return_index=True)[1]]
    return np.sort(values)


def at_edge(axis: Axis, cloud: Cloud) -> tuple[float, int]:
    """The target's share beyond the last few labeled rows on a score, and their number."""
    rows = len(axis.labeled)
    last = max(min(_EDGE_ROWS, int(_EDGE_SHARE * rows)), 1)
    share = cloud.weight[axis.target > axis.labeled[-last] + 1e-9].sum()
    return float(share), round(last * cloud.size / rows)


def free_dose(held: HeldOut) -> tuple[float, str | None]:
    """The share of a dose's variance that the covariates leave open, and the one to blame."""
    points, features = held.labeled.sample.points, held.design.study.layout.features
    rows = subsample(len(points), FIRST_LOOK)
    dose, z = points.d[rows] - points.d[rows].mean(), filled(held, points.z[rows])
    total, (size, width) = dose @ dose, z.shape
    if width == 0 or total == 0:
        return 1.0, None
    # Neighbours along a column differ only by noise, whatever the shape of the dependence.
    along = (np.diff(dose[np.argsort(z.T)]) ** 2).sum(axis=1) / (2 * total)
    found: tuple[float, str | None] = float(along.min()), features[along.argmin()].label
    if width < size / 2:
        linear = _unexplained(dose, z)
        if linear < found[0] / 2 or (linear < found[0] > 0.2):
            found = linear, _category_to_blame(dose, z, features, linear)
    return min(found[0], 1.0), found[1]


def _unexplained(dose: Floats, z: Floats) -> float:
    z, (size, width) = z - z.mean(axis=0), z.shape
    residual = dose - z @ np.linalg.solve(z.T @ z + 1e-6 * np.eye(width), z.T @ dose)
    return float(residual @ residual / (dose @ dose) * size / (size - width))


def _category_to_blame(
    dose: Floats, z: Floats, features: Sequence[Feature], left_by_all: float
) -> str | None:
    """One that alone does nearly as well as all, as the state does for a price set by state."""
    blocks: dict[Hashable, list[int]] = {}
    for place, feature in enumerate(features):
        blocks.setdefault(feature.column, []).append(place)
    for name, places in blocks.items():
        if len(places) > 1 and _unexplained(dose, z[:, places]) < left_by_all + _NEARLY_AS_WELL:
            return str(name)
    return None


def _in_empty_stretches(ordered: Floats, target: Floats, weight: Floats, widest: float) -> float:
    if np.isnan(ordered[-1]):
        ordered = ordered[~np.isnan(ordered)]
    if not len(ordered):
        return float(weight @ ~np.isnan(target))
    # The tolerance lets a value that went through single precision still tie.
    stretch = np.searchsorted(ordered, target - 1e-6)
    tied = np.abs(ordered.take(stretch, mode="clip") - target) <= 1e-6
    masses = np.bincount(stretch, weight * ~(tied | np.isnan(target)), len(ordered) + 1)
    wide = np.flatnonzero(masses > widest).tolist()
    if not wide:
        return 0.0
    # Where labeled rows are sparse but still plenty, stretches nearby hold much of the target too.
    # And a single dose that a policy gives to many may fall into a stretch of no unusual width.
    widths = np.diff(ordered, prepend=-np.inf, append=np.inf)
    return float(
        sum(
            masses[place]
            for place in wide
            if masses[place] > _HEAVIER * _usual_near(masses, place)
            and widths[place] / _WIDER > _usual_near(widths, place)
        )
    )


def _usual_near(values: NDArray[Any], place: int) -> float:
    """The median on the side where it is larger."""
    sides = values[1:place][-_NEIGHBOURS:], values[place + 1 : -1][:_NEIGHBOURS]
    return max((float(np.median(side)) for side in sides if len(side) > 2), default=0.0)


def _separating_scores(cloud: Cloud) -> tuple[tuple[Floats, Floats], tuple[int, ...]]:
    """Discriminant scores, high for the target. Each half is scored by the other half's rule."""
    labeled, target = (
        np.where(np.isnan(z), 0.0, z.clip(-6, 6)) for z in (cloud.labeled, cloud.target)
    )
    scores = np.empty((2, len(labeled))), np.empty((2, len(target)))
    importance = np.zeros(labeled.shape[1])
    for fit, other in (
        (slice(0, None, 2), slice(1, None, 2)),
        (slice(1, None, 2), slice(0, None, 2)),
    ):
        of_labeled, of_target = labeled[fit], target[fit]
        weight = cloud.weight[fit] / (cloud.weight[fit].sum() or 1.0)
        centre = of_labeled.mean(axis=0)
        step = weight @ of_target - centre
        kept = np.argsort(-np.abs(step))[: min(_MAX_LINEAR, max(len(of_labeled) // 4, 1))]
        of_labeled, of_target = (
            of_labeled[:, kept] - centre[kept],
            of_target[:, kept] - centre[kept],
        )
        spreads = of_labeled.T @ of_labeled / len(of_labeled), (of_target.T * weight) @ of_target
        pooled = (spreads[0] + spreads[1]) / 2 + _RIDGE * np.eye(len(kept))
        direction = np.linalg.solve(pooled, step[kept])
        direction /= np.sqrt(direction @ pooled @ direction) or 1.0
        importance[kept] += direction * step[kept]
        few = slice(_MAX_QUADRATIC)
        inverse = np.linalg.inv(pooled[few, few])
        form = inverse @ (spreads[1] - spreads[0])[few, few] @ inverse
        form /= np.sqrt(np.sum((form @ pooled[few, few]) ** 2)) or 1.0
        for rows, out in zip((labeled, target), scores, strict=True):
            centred = rows[other][:, kept] - centre[kept]
            out[0, other] = centred @ direction
            out[1, other] = np.einsum("ij,ij->i", centred[:, few] @ form, centred[:, few])
    order = np.argsort(-importance)[:3]
    leading = order[importance[order] >= 0.3 * importance.max()]
    return scores, tuple(leading.tolist())


def section(records: Records) -> Section:
    record = records["overlap"]
    arms, dose = record["arms"], record.get("dose")
    strained = bool(arms) and severity(arms[0]) > _STRAINED
    if record["trouble"]:
        finding = wording.sentence(record["trouble"])
    elif not arms:
        finding = "There are no covariates on which the rows could differ."
    elif arms[0]["outside"] > 0:
        finding = f"About {describe_outside(arms[0])}"
    else:
        finding = f"Labeled rows{' of each arm' if len(arms) > 1 else ''} span the target"
        finding += ", though they are sparse at its edge." if strained else "."
    rows = [
        [
            wording.shortened(arm["name"]) or "All",
            f"{arm['rows']:,}",
            *(wording.percent(arm[name]) for name in ("outside", "edge", "labeled_at_edge")),
        ]
        for arm in sorted(arms, key=lambda arm: arm["name"])
    ]
    header = ["Arm", "Labeled rows", "Target outside", "Target at the edge", "Labeled at the edge"]
    explanation = [_OUTSIDE_AND_EDGE] if arms else []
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
