"""Intervals for quantiles, by inverting intervals for the distribution function F.

No density is estimated. With s the standard error of F̂ at the quantile and z a critical value, the
interval is from F̂⁻¹(τ − z s) to F̂⁻¹(τ + z s) (Woodruff, 1952).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ppci_nb.arrays import Floats, Mask


@dataclass(frozen=True, eq=False)
class Distribution:
    """F̂, which steps at the labeled rows' values."""

    values: Floats
    """Ascending and different."""
    shares: Floats
    """F̂ below all the values, and then at each. It need not start at zero or end at one."""
    is_tied: Mask
    """For each value, whether several rows have it."""

    def place(self, share: float) -> int:
        """Of the least value at which F̂ reaches `share`; −1 or their number if there is none."""
        if not 0 < share <= 1:
            return -1 if share <= 0 else len(self.values)
        # Sorted, since negative weights can make it fall; and with a margin for rounding.
        return int(np.searchsorted(np.sort(self.shares), share - 1e-12)) - 1

    def quantile_place(self, level: float) -> int:
        return int(np.clip(self.place(level), 0, len(self.values) - 1))

    def at(self, place: int) -> float:
        return float(-np.inf if place < 0 else np.append(self.values, np.inf)[place])


@dataclass(frozen=True, eq=False)
class OneQuantile:
    distribution: Distribution
    level: float
    errors: tuple[float, float]
    """Of F̂ just below the estimate, and at it. They differ only where many rows are tied."""
    limits: tuple[float, float] = (-np.inf, np.inf)

    @property
    def value(self) -> float:
        return self.distribution.at(self.distribution.quantile_place(self.level))

    def interval(self, critical: float) -> tuple[float, float]:
        low, high = map(self.distribution.at, self._places(critical))
        return max(min(low, self.value), self.limits[0]), min(max(high, self.value), self.limits[1])

    def has_atom(self, critical: float) -> bool:
        """Whether the interval has a tied value whose share is over a standard error."""
        first, last = self._places(critical)
        jumps = np.diff(self.distribution.shares) * self.distribution.is_tied
        return bool(jumps[max(first, 0) : last + 1].max(initial=0.0) > max(self.errors))

    def se(self, critical: float) -> float:
        """From the interval's width, or from the one side that has an end."""
        margins = np.abs(np.subtract(self.interval(critical), self.value))
        if np.isinf(margins).all():
            margins = np.abs(self.distribution.values[[0, -1]] - self.value)
        return float(margins[np.isfinite(margins)].mean() / critical)

    def _places(self, critical: float) -> tuple[int, int]:
        below, at = critical * np.array(self.errors)
        return self.distribution.place(self.level - below), self.distribution.place(self.level + at)


@dataclass(frozen=True, eq=False)
class Difference:
    """Of two quantiles, with each end from the margins that bear on it (Zou and Donner, 2008).

    That takes the errors to be about normal. At an atom they are not, and the margins are added.
    """

    treated: OneQuantile
    control: OneQuantile
    correlation: float

    @property
    def value(self) -> float:
        return self.treated.value - self.control.value

    def has_atom(self, critical: float) -> bool:
        return self.treated.has_atom(critical) or self.control.has_atom(critical)

    def interval(self, critical: float) -> tuple[float, float]:
        own = np.abs(np.subtract(self.treated.interval(critical), self.treated.value))
        other = np.abs(np.subtract(self.control.interval(critical), self.control.value))[::-1]
        margins = own + other
        if not self.has_atom(critical):
            with np.errstate(invalid="ignore"):
                variance = own**2 + other**2 - 2 * self.correlation * own * other
            margins = np.where(np.isinf(margins), np.inf, np.sqrt(variance.clip(min=0)))
        return float(self.value - margins[0]), float(self.value + margins[1])
