"""A curve from its debiased values at a few knots, joined by a natural cubic spline."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from numbers import Integral

import numpy as np
from scipy.interpolate import CubicSpline

from ppci_nb import wording
from ppci_nb.arrays import Floats
from ppci_nb.core.estimates import Label
from ppci_nb.core.groups import Equality, zero_test
from ppci_nb.core.influence import Influence
from ppci_nb.errors import InputError, Message

POINTS = 25
_MIN_KNOTS, _MAX_KNOTS = 4, 10
_MAX_ROUGHNESS_P = 0.01
_MIN_UNITS = 8
_MAX_GAP = 0.1


Projection = Callable[[Floats], Influence]
"""From knots to the values at them, of one curve or of several in turn."""


@dataclass(frozen=True, eq=False)
class Curves:
    influence: Influence
    """Of each curve's points in turn."""
    combinations: Floats
    """(P, curves × knots): from the values at the knots to those points."""
    equality: Equality
    """That the first is flat."""
    warnings: list[Message]

    @classmethod
    def of(
        cls,
        at_knots: Influence,
        project: Projection,
        knots: Floats,
        at: Floats,
        labels: Sequence[Label],
    ) -> Curves:
        """There is a label for each curve. `project` fits finer knots, which only test these."""
        points = [replace(label, at=float(point)) for label in labels for point in at]
        combinations = np.asarray(np.kron(np.eye(len(labels)), spline(knots, at)), float)
        influence = at_knots.linear(combinations, points)
        steps = np.diff(np.eye(len(knots), len(at_knots.values)), axis=0)
        flat = zero_test("the curve is flat", at_knots.linear(steps))
        names = [f"at {wording.number(label.at or 0.0)}{label.in_group}" for label in points]
        warnings = scarce(influence.df, names)
        if _is_rougher(project, knots):
            text = (
                f"The data show more bends than a spline with {len(knots)} knots can follow, so "
                f"the band can miss the true curve. Try knots={2 * len(knots) - 1}."
            )
            warnings.append(Message(text, "too-few-knots", option="knots"))
        return cls(influence, combinations, flat, warnings)


def spline(knots: Floats, x: Floats) -> Floats:
    """(len(x), knots): each function is one at its own knot, and zero at the others."""
    return np.asarray(CubicSpline(knots, np.eye(len(knots)), bc_type="natural")(x))


def check_knots(knots: object) -> None:
    if knots is not None and not (isinstance(knots, Integral) and 2 <= int(knots) <= 30):
        raise InputError(
            f"knots= must be a whole number from 2 to 30, not {knots!r}.",
            code="bad-option",
            option="knots",
        )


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


def scarce(df: Floats, names: list[str]) -> list[Message]:
    worst = int(np.argmin(df))
    if (units := df[worst] + 1) >= _MIN_UNITS:
        return []
    text = (
        f"Small sample: the estimate {names[worst]} rests in effect on {units:.0f} labeled rows or "
        "clusters, so its interval is rough and may be too narrow."
    )
    return [Message(text, "small-sample")]


def _is_rougher(project: Projection, knots: Floats) -> bool:
    """Whether any curve is, by Bonferroni's rule."""
    finer = np.sort([*knots, *(knots[1:] + knots[:-1]) / 2])
    try:
        fit = project(finer)
    except np.linalg.LinAlgError:  # There are no values between the knots.
        return False
    departures = np.eye(len(finer))[1::2] - spline(knots, finer[1::2]) @ np.eye(len(finer))[::2]
    curves = np.eye(len(fit.values) // len(finer))
    tests = [zero_test("", fit.linear(np.asarray(np.kron(c, departures), float))) for c in curves]
    return any(t.p_value is not None and t.p_value < _MAX_ROUGHNESS_P / len(tests) for t in tests)


def inverse(gram: Floats) -> Floats:
    """Of a Gram matrix that is well away from singular."""
    scale = np.sqrt(np.diag(gram))
    if not scale.all() or np.linalg.eigvalsh(gram / np.outer(scale, scale))[0] < 1e-9:
        raise np.linalg.LinAlgError
    return np.asarray(np.linalg.inv(gram), float)
