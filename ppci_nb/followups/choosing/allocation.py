"""From conditional sds to probabilities under a budget, and a draw with exactly those."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import brentq

from ppci_nb.arrays import Floats, Integers, Mask

_ROUNDING = 1e-6


@dataclass(frozen=True, eq=False)
class Allocation:
    """Arrays have an entry for each unit.

    At the rate λ, a unit's probability over all waves is λ × `shape`, but at least `earlier` and at
    most one. This wave gives it the q for which earlier + (1 − earlier) q is that probability.
    Units that are drawn already get a q too: the one that they would have had.
    """

    shape: Floats
    earlier: Floats
    cost: Floats
    """Of what is left to label in it; zero if nothing is."""

    def total(self, rate: float) -> Floats:
        return np.clip(rate * self.shape, self.earlier, 1.0)

    def in_wave(self, rate: float) -> Floats:
        return (self.total(rate) - self.earlier) / (1 - self.earlier).clip(min=1e-300)

    def rate_where(self, rising: Callable[[float], float]) -> float:
        """The least rate at which an increasing function is zero; the highest if there is none."""
        highest = 1 / self.shape.min()
        if rising(highest) <= 0:
            return float(highest)
        return float(brentq(rising, 0.0, highest, xtol=1e-300, rtol=1e-13, maxiter=500))

    def rate_for(self, count: int) -> float:
        """At which `count` units are drawn."""
        if count >= len((open_units := self._open).cost):
            return float(2 / self.shape.min())
        return open_units.rate_where(lambda rate: open_units.in_wave(rate).sum() - count)

    def count_at(self, rate: float) -> int:
        return int(np.ceil(self._open.in_wave(rate).sum() - _ROUNDING))

    def count_within(self, budget: float) -> int:
        """The most units that cost no more than `budget`, however the draw falls."""
        costs, limit = self._open.cost, budget * (1 + 1e-12)
        low, high = (min(int(limit / costs[end]), len(costs)) for end in (-1, 0))
        while low < high:
            middle = (low + high + 1) // 2
            fits = self._dearest_draw(self.rate_for(middle)) <= limit
            low, high = (middle, high) if fits else (low, middle - 1)
        return low

    def draw(self, rate: float, rng: np.random.Generator) -> Mask:
        """Spread evenly over the costs, and among equal costs over the probabilities."""
        probability, units = self.in_wave(rate), rng.permutation(np.flatnonzero(self.cost > 0))
        units = units[np.lexsort((probability[units], self.cost[units]))]
        is_drawn = np.zeros(len(probability), dtype=bool)
        is_drawn[units[pivotal_sample(probability[units], rng)]] = True
        return is_drawn

    @cached_property
    def _open(self) -> Allocation:
        """The units that are left, cheapest first."""
        units = np.flatnonzero(self.cost > 0)
        units = units[np.argsort(self.cost[units], kind="stable")]
        return Allocation(self.shape[units], self.earlier[units], self.cost[units])

    def _dearest_draw(self, rate: float) -> float:
        """Above any cost, `draw` takes the sum of the probabilities there, rounded down or up."""
        above = np.cumsum(self._open.in_wave(rate)[::-1])[::-1]
        most = np.where(above > 0, np.ceil(above - _ROUNDING).clip(min=1), 0)
        return float(np.diff(self._open.cost, prepend=0.0) @ most)


def mixed_shape(sd: Floats, cost: Floats, uniform_share: float) -> Floats:
    """sd / √cost, with a share of the budget spread evenly to keep probabilities off zero."""
    best = sd / np.sqrt(cost)
    if not best.any():
        return np.ones(len(best))
    return (1 - uniform_share) * best / np.average(best, weights=cost) + uniform_share


def pivotal_sample(probability: Floats, rng: np.random.Generator) -> Integers:
    """The ordered pivotal method: the places drawn, each with its own probability.

    Along the order, the number drawn is always within one of the sum of the probabilities. One
    place is undecided at a time. It meets the next, and they share out their probabilities so that
    one is settled.
    """
    drawn, holder, held = [], -1, 0.0
    for place, (share, coin) in enumerate(
        zip(probability.tolist(), rng.random(len(probability)).tolist(), strict=True)
    ):
        both = held + share
        if both < 1:
            holder, held = (place if coin * both < share else holder), both
        elif coin * (2 - both) < 1 - share:
            drawn.append(holder)
            holder, held = place, both - 1
        else:
            drawn.append(place)
            held = both - 1
    # Chances that add up to a whole number leave only rounding error here.
    if held > 1 - _ROUNDING or (held > _ROUNDING and rng.random() < held):
        drawn.append(holder)
    return np.array(drawn, dtype=np.int64)
