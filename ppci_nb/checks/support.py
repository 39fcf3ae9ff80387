"""Whether the target has labeled rows like it, judged without any learner.

A shrunken representer has harmless weights even with no overlap at all, so the weights cannot be
trusted to tell. Here each arm's labeled rows are laid beside the points at which the estimand
evaluates the regression: along every column, and along the scores that best separate the two.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ppci_nb.arrays import Floats, Integers
from ppci_nb.checks.common import filled, some_of
from ppci_nb.core.heldout import HeldOut
from ppci_nb.core.sums import Units, effective_size
from ppci_nb.data.layout import Feature
from ppci_nb.data.points import Points
from ppci_nb.data.records import Study
from ppci_nb.learners.features.training import Sample
from ppci_nb.learners.riesz.problem import arm_of

FIRST_LOOK, CLOSER_LOOK = 2000, 50_000
_MAX_TARGET_POINTS = 1000
_MAX_LINEAR, _MAX_QUADRATIC = 60, 12
_RIDGE = 0.01
_BEYOND_CHANCE = 2.5
_NEIGHBOURS, _HEAVIER, _WIDER = 15, 12, 16
_WIDEST_CHANCE_GAP = 0.4
_EDGE_ROWS, _EDGE_SHARE = 10, 0.02
_NEARLY_AS_WELL = 0.01
_FEW_VALUES = 10


@dataclass(frozen=True, eq=False)
class Cloud:
    """An arm's labeled rows and weighted target points, in `columns`. Gaps are NaN."""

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
    """The target's share in gaps between labeled rows that are too wide to be chance."""
    columns: tuple[int, ...]
    """The columns that matter most to it."""


def columns(study: Study) -> list[Feature]:
    """The covariates, then any dose. Predictions count only without a treatment to respond to."""
    found, dose = list(study.layout.features), study.layout.treatment
    if dose is None:
        names = study.roles.predictions
        return found + [Feature(f"{name} (standardised)", name, "number", 0, 1) for name in names]
    if study.layout.continuous:
        found.append(Feature(str(dose.name), dose.name, "number", dose.center, dose.scale))
    return found


def clouds(held: HeldOut, most_labeled: int) -> dict[int, Cloud]:
    """For each arm that the estimand uses."""
    layout, sample = held.design.study.layout, held.labeled.sample

    def values(of: Sample, points: Points, rows: Integers) -> Floats:
        if layout.treatment is None:
            return np.hstack([points.z[rows], of.predictions[rows]])
        dose = [points.d[rows]] if layout.continuous else []
        return np.column_stack([points.z[rows], *dose])

    pieces: dict[int, list[tuple[Floats, Floats]]] = {}
    for stratum, kappa in held.strata:
        terms = stratum.sample.contrast.terms
        # The terms of a policy's integral share the points out among them.
        most = _MAX_TARGET_POINTS * min(2, len(terms)) * layout.arms // len(terms)
        for term in terms if kappa > 0 else ():
            used = np.flatnonzero((term.coefficient != 0) & (stratum.share > 0))
            rows = used[some_of(len(used), max(round(kappa * min(most, _MAX_TARGET_POINTS)), 1))]
            mass = kappa * stratum.share[rows] * np.abs(term.coefficient[rows])
            mass *= len(used) / max(len(rows), 1)
            points = values(stratum.sample, term.points, rows)
            arms = arm_of(layout, term.points.take(rows))
            for arm in np.flatnonzero(np.bincount(arms)).tolist():
                pieces.setdefault(arm, []).append((points[arms == arm], mass[arms == arm]))

    found, arms = {}, arm_of(layout, sample.points)
    for arm, own in sorted(pieces.items()):
        inside = np.flatnonzero((arms == arm) & (sample.weight > 0))
        rows = inside[some_of(len(inside), most_labeled)]
        target, mass = map(np.concatenate, zip(*own, strict=True))
        labeled = values(sample, sample.points, rows)
        if len(rows) > 1 and len(target) > 1 and mass.sum() > 0:
            cluster = None if sample.cluster is None else sample.cluster[rows]
            found[arm] = Cloud(labeled, target, mass / mass.sum(), len(inside), cluster)
    return found


def axes(cloud: Cloud) -> list[Axis]:
    """The linear score, the quadratic score, then every column."""
    width = cloud.labeled.shape[1]
    if width == 0:
        return []
    scores, leading = _separating_scores(cloud)
    labeled = np.vstack([scores[0], cloud.labeled.T])
    target = np.vstack([scores[1], cloud.target.T])
    target_size = effective_size(cloud.weight)
    about, found = [leading, (), *((column,) for column in range(width))], []
    for own, theirs, main in zip(labeled, target, about, strict=True):
        draws = _independent_values(own, cloud.cluster)
        # Between n rows of the target's own law, the widest gap holds about log(n) / n of it.
        chance = np.log(len(draws) * (width + 2)) * (1 / len(draws) + 0.25 / target_size)
        widest = min(_BEYOND_CHANCE * chance, _WIDEST_CHANCE_GAP)
        found.append(
            Axis(np.sort(own), theirs, _in_wide_gaps(draws, theirs, cloud.weight, widest), main)
        )
    return found


def _independent_values(values: Floats, cluster: Units | None) -> Floats:
    """Ascending. A cluster's own trait, such as its size, is one draw however many rows have it."""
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
    rows = some_of(len(points), FIRST_LOOK)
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


def _in_wide_gaps(ordered: Floats, target: Floats, weight: Floats, widest: float) -> float:
    if np.isnan(ordered[-1]):
        ordered = ordered[~np.isnan(ordered)]
    if not len(ordered):
        return float(weight @ ~np.isnan(target))
    # The tolerance lets a value that went through single precision still tie.
    gap = np.searchsorted(ordered, target - 1e-6)
    tied = np.abs(ordered.take(gap, mode="clip") - target) <= 1e-6
    masses = np.bincount(gap, weight * ~(tied | np.isnan(target)), len(ordered) + 1)
    wide = np.flatnonzero(masses > widest).tolist()
    if not wide:
        return 0.0
    # Where labeled rows are sparse but still plenty, the gaps nearby hold much of the target too.
    # And a single dose that a policy gives to many may fall into a gap of no unusual width.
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
        own, theirs = labeled[fit], target[fit]
        weight = cloud.weight[fit] / (cloud.weight[fit].sum() or 1.0)
        centre = own.mean(axis=0)
        step = weight @ theirs - centre
        kept = np.argsort(-np.abs(step))[: min(_MAX_LINEAR, max(len(own) // 4, 1))]
        own, theirs = own[:, kept] - centre[kept], theirs[:, kept] - centre[kept]
        spreads = own.T @ own / len(own), (theirs.T * weight) @ theirs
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
