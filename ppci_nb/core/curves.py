"""A curve from its debiased values at a few knots, joined by a natural cubic spline."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import CubicSpline

from ppci_nb import wording
from ppci_nb.arrays import Floats
from ppci_nb.core.estimates import Estimates, Label
from ppci_nb.core.groups import Equality, wald_test

POINTS = 25
_MIN_KNOTS, _MAX_KNOTS = 4, 10
_MAX_ROUGHNESS_P = 0.01
_MIN_UNITS = 8
_MAX_GAP = 0.1


@dataclass(frozen=True, eq=False)
class Projected:
    """The coefficients of p basis functions."""

    values: Floats
    root: Floats
    units: Callable[[Floats], Floats]
    """How many labeled rows or clusters some combinations of them, (P, p), rest on."""

    def estimates(self, labels: list[Label], combinations: Floats) -> Estimates:
        df = np.maximum(self.units(combinations) - 1, 1.0)
        values, root = combinations @ self.values, self.root @ combinations.T
        return Estimates.normal(labels, values, root, df)

    def test(self, hypothesis: str, restrictions: Floats) -> Equality:
        errors, df = self.root @ restrictions.T, np.median(self.units(restrictions)) - 1
        return wald_test(hypothesis, restrictions @ self.values, errors.T @ errors, float(df))


@dataclass(frozen=True, eq=False)
class Curve:
    estimates: Estimates
    equality: Equality
    """That it is flat."""
    warnings: list[str]
    combinations: Floats
    """(points, knots)."""

    @classmethod
    def of(
        cls, project: Callable[[Floats], Projected], knots: Floats, at: Floats, label: Label
    ) -> Curve:
        """`project` fits the spline with any knots. Finer ones test it, and never replace it."""
        fit, labels = project(knots), [replace(label, at=float(point)) for point in at]
        estimates = fit.estimates(labels, combinations := spline(knots, at))
        flat = fit.test("the curve is flat", np.diff(np.eye(len(knots)), axis=0))
        warnings = scarce(estimates, [f"at {wording.number(point)}" for point in at])
        if _is_rougher(project, knots):
            warnings.append(
                f"The data show more bends than a spline with {len(knots)} knots can follow, so "
                f"the band can miss the true curve. Try knots={2 * len(knots) - 1}."
            )
        return cls(estimates, flat, warnings, combinations)


def spline(knots: Floats, x: Floats) -> Floats:
    """(len(x), knots): each function is one at its own knot, and zero at the others."""
    return np.asarray(CubicSpline(knots, np.eye(len(knots)), bc_type="natural")(x))


def knots_for(values: Floats, labels: float, count: int | None) -> Floats:
    """At quantiles. Their number follows the labels', as a choice by fit voids the band."""
    count = count or int(np.clip(round(1.3 * labels**0.2), _MIN_KNOTS, _MAX_KNOTS))
    if len(distinct := np.unique(values)) <= count + 1:
        return distinct
    return np.unique(np.quantile(values, np.linspace(0, 1, count), method="nearest"))


def points_within(values: Floats, low: float, high: float) -> Floats:
    """Evenly spaced, unless the values themselves are few; and none where there are no values."""
    distinct = np.unique(values[(values >= low) & (values <= high)])
    if len(distinct) <= POINTS:
        return distinct
    unit = 10.0 ** (digits := int(np.floor(np.log10(high - low))) - 2)
    points = np.linspace(low + unit, high - unit, POINTS).round(-digits)
    above = np.searchsorted(distinct, points).clip(1, len(distinct) - 1)
    # Across a wide gap in the values, the spline would be all that there is to go on.
    is_near = distinct[above] - distinct[above - 1] <= _MAX_GAP * (high - low)
    return (
        points[is_near]
        if is_near.sum() > 2
        else np.quantile(distinct, np.linspace(0, 1, POINTS), method="nearest")
    )


def scarce(estimates: Estimates, names: list[str]) -> list[str]:
    worst = int(np.argmin(estimates.df))
    if (units := estimates.df[worst] + 1) >= _MIN_UNITS:
        return []
    return [
        f"Small sample: the estimate {names[worst]} rests in effect on {units:.0f} labeled rows or "
        "clusters, so its interval is rough and may be too narrow."
    ]


def _is_rougher(project: Callable[[Floats], Projected], knots: Floats) -> bool:
    finer = np.sort([*knots, *(knots[1:] + knots[:-1]) / 2])
    try:
        fit = project(finer)
    except np.linalg.LinAlgError:  # There are no values between the knots.
        return False
    departures = np.eye(len(finer))[1::2] - spline(knots, finer[1::2]) @ np.eye(len(finer))[::2]
    p_value = fit.test("", departures).p_value
    return p_value is not None and p_value < _MAX_ROUGHNESS_P


def inverse(gram: Floats) -> Floats:
    """Of a Gram matrix that is well away from singular."""
    scale = np.sqrt(np.diag(gram))
    if not scale.all() or np.linalg.eigvalsh(gram / np.outer(scale, scale))[0] < 1e-9:
        raise np.linalg.LinAlgError
    return np.asarray(np.linalg.inv(gram), float)
