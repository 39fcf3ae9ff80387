"""From the debiased share of outcomes up to one threshold t₀ to a whole distribution function.

    F̂(t) = F̂(t₀) + Σ w (1{Y ≤ t} − 1{Y ≤ t₀}),

over the labeled rows, whose weights w are those of their residuals. The regressions stay as they
were fitted at t₀, so it is efficient and doubly robust near t₀ alone.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ppci_nb.arrays import Floats
from ppci_nb.core.sums import Units, by_cluster
from ppci_nb.estimands.quantile.inversion import Distribution, OneQuantile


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
        below, at = (self.variance_at(distribution.at(own)) ** 0.5 for own in (place - 1, place))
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
