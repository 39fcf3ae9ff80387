"""The interval of a curved function of the estimates, carried through that function.

To first order f(θ̂) errs by s standard errors, and the likeliest such error of the estimates is
s Σ ∇f / se. The function at s = ∓z gives the exact interval for a monotone function of one linear
combination, such as exp(β). From there each end climbs to f's extreme among the errors that are as
likely, which gives the likelihood-ratio interval: for a ratio, Fieller's.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit, logit

from ppci_nb.arrays import Floats, Mask
from ppci_nb.core.ratios import from_linear

# In standard errors: where the function is read, to see how far it stays monotone.
_DISTANCES = np.concatenate([np.linspace(0, 8, 161), np.geomspace(8.5, 1000, 40)])
# In nine trials of ten, the path must account for the function to within this share of the
# interval's width.
_MAX_BENDING, _MAX_ASTRAY = 0.15, 0.1
_CLIMBS, _STEP = 20, 1e-4


@dataclass(frozen=True, eq=False)
class Carried:
    """A function along the path of the P estimates' likeliest errors."""

    at_each: Callable[[Floats], Floats]
    """From (points, P) to (points,), with NaN where the function is undefined."""
    values: Floats
    direction: Floats
    """Σ ∇f / se."""
    root: Floats
    """(K, P): of the covariance of the estimates that an end may climb in."""
    rounding: float
    """A change in the function that means nothing."""
    floor: Floats | float = np.nan
    """Where it is not NaN, an estimate errs in log(θ − floor), as a ratio does."""
    is_share: Mask | bool = False
    """Those err in their log odds, since their noise shrinks toward zero and one."""

    def along(self, distances: Floats) -> Floats:
        return self._after(np.outer(distances, self.direction))

    def is_straight(self, critical: float, se: float) -> bool:
        distances = critical * np.linspace(-1, 1, 5)
        found = self.along(distances)
        return bool(np.all(np.abs(found - found[2] - se * distances) <= self.rounding))

    def interval(self, critical: float) -> tuple[float, float]:
        """An end is infinite if the function turns back, or is undefined, on the way to it."""
        low, high = (
            self._end(side, critical) if critical <= reach else side * np.inf
            for side, reach in zip((-1, 1), self._reach, strict=True)
        )
        return low, high

    def has_atom(self, critical: float) -> bool:
        return False

    def accounts_for(self, errors: Floats, distances: Floats, critical: float) -> bool:
        """Whether the function is near its path after these (trials, P) errors of the estimates.

        `distances` are the trials' errors to first order, in standard errors.
        """
        grid, leeway = np.linspace(-6, 6, 241), 2 * critical * _MAX_BENDING
        path, found = self.along(grid), self._after(errors)
        low, high = (np.interp(distances + shift, grid, path) for shift in (-leeway, leeway))
        is_near = (low - self.rounding <= found) & (found <= high + self.rounding)
        return bool(np.mean(~is_near) <= _MAX_ASTRAY)

    def _end(self, side: int, critical: float) -> float:
        start = float(self.along(np.array([side * critical]))[0])
        if len(self.root) < 2:
            return start
        aim = self._ascent(side * critical * self.direction, side)
        for _ in range(_CLIMBS):
            ascent = self._ascent(critical * aim @ self.root, side)
            if not ascent.any():  # The function is flat here.
                break
            if (alignment := ascent @ aim) > 1 - 1e-10:
                break
            aim = _unit(aim + ascent)  # A whole step may swing to and fro.
        else:
            if not alignment > 0.999:  # As beside a denominator's zero.
                return side * np.inf
        end = float(self._after(critical * aim[None] @ self.root)[0])
        return side * max(side * start, side * end)

    def _ascent(self, errors: Floats, side: int) -> Floats:
        """(K,): the direction in which the function moves fastest toward that side."""
        above, below = (self._after(errors + sign * _STEP * self.root) for sign in (1, -1))
        with np.errstate(invalid="ignore"):
            return _unit(side * (above - below))

    @cached_property
    def _reach(self) -> Floats:
        """How far down, and how far up, the function is monotone."""
        with np.errstate(invalid="ignore"):
            steps = [side * np.diff(self.along(side * _DISTANCES)) for side in (-1, 1)]
        return _DISTANCES[np.cumprod(np.array(steps) >= -self.rounding, axis=1).sum(axis=1)]

    def _after(self, errors: Floats) -> Floats:
        values = self.values
        with np.errstate(all="ignore"):
            points = from_linear(values, errors, self.floor)
            if np.any(is_share := self.is_share & (values > 0) & (values < 1)):
                shares = values[is_share]
                moves = errors[:, is_share] / (shares * (1 - shares))
                points[:, is_share] = expit(logit(shares) + moves)
        return self.at_each(points)


def _unit(vector: Floats) -> Floats:
    with np.errstate(all="ignore"):
        return vector / (np.linalg.norm(vector) or 1.0)
