"""Intervals for quantiles, by inverting intervals for the distribution function F.

No density is estimated. With s the standard error of F̂ at the quantile and z a critical value, the
interval is from F̂⁻¹(τ − z s) to F̂⁻¹(τ + z s) (Woodruff, 1952).

F̂ comes from the debiased share of outcomes up to one threshold t₀:

    F̂(t) = F̂(t₀) + Σ w (1{Y ≤ t} − 1{Y ≤ t₀}),

over the labeled rows, whose weights w are those of their residuals. The regressions stay as they
were fitted at t₀, so it is efficient and doubly robust near t₀ alone.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ppci_nb.arrays import Floats, Mask
from ppci_nb.core.sums import Units, by_cluster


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

    def moved(self, change: Floats) -> Floats:
        """The quantile if F̂ were higher by `change` throughout."""
        shares, values = np.sort(self.distribution.shares), self.distribution.values
        places = np.searchsorted(shares, self.level - change - 1e-12) - 1
        return values[np.clip(places, 0, len(values) - 1)]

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
        treated = np.abs(np.subtract(self.treated.interval(critical), self.treated.value))
        control = np.abs(np.subtract(self.control.interval(critical), self.control.value))[::-1]
        margins = treated + control
        if not self.has_atom(critical):
            with np.errstate(invalid="ignore"):
                variance = treated**2 + control**2 - 2 * self.correlation * treated * control
            margins = np.where(np.isinf(margins), np.inf, np.sqrt(variance.clip(min=0)))
        return float(self.value - margins[0]), float(self.value + margins[1])


@dataclass(frozen=True, eq=False)
class Share:
    """Of one arm in one scope. Arrays have an entry for each row that F̂ is made from."""

    y: Floats
    is_below: Floats
    """1{Y ≤ t₀}."""
    weight: Floats
    """Zero outside the arm and the scope."""
    value: float
    variance: float
    contributions: Floats
    cluster: Units | None

    @cached_property
    def distribution(self) -> Distribution:
        inside = self.weight != 0
        values, place, counts = np.unique(self.y[inside], return_inverse=True, return_counts=True)
        steps = np.append(0.0, np.bincount(place, self._share[inside]).cumsum())
        return Distribution(values, steps + self.value - self._share @ self.is_below, counts > 1)

    def quantile(self, level: float, limits: tuple[float, float]) -> OneQuantile:
        distribution = self.distribution
        place = distribution.quantile_place(level)
        below, at = (self.variance_at(distribution.at(step)) ** 0.5 for step in (place - 1, place))
        return OneQuantile(distribution, level, (below, at), limits)

    def threshold(self, level: float) -> float:
        """The t₀ whose share is nearest to `level`, among those with outcomes on both sides."""
        distribution = self.distribution
        inner = np.abs(distribution.shares[1:-1] - level)
        return float(distribution.values[inner.argmin() if len(inner) else 0])

    def moved(self, threshold: float) -> float:
        """F̂(t) − F̂(t₀)."""
        return float(self._share @ ((self.y <= threshold) - self.is_below))

    def variance_at(self, threshold: float) -> float:
        change = self._share * ((self.y <= threshold) - self.is_below - self.moved(threshold))
        rows = np.column_stack([change, self.contributions])
        if self.cluster is not None:
            rows = by_cluster(rows, self.cluster).to_numpy()
        added = rows[:, 0] @ (rows[:, 0] + 2 * rows[:, 1])
        # Beyond the last value no row varies, but the true share there is not known to be one.
        return float(max(self.variance + added, self.variance / 2))

    @cached_property
    def _share(self) -> Floats:
        return self.weight / self.weight.sum()
