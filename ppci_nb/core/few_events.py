"""Variances and intervals for an outcome with two values, when one of them is seldom seen.

An estimate is a sum of weights w times outcomes. Its labeled rows are cut into *cells*: by the sign
of w, and by what was predicted. Within a cell the sum is about Q p̂, for a binomial share p̂ of n:

    p̂ = Σ w² y / Σ w²        n = (Σ w²)³ / (Σ |w|³)²        Q² = n Σ w²,

which has the sum's variance and skewness, and is exact for equal weights. As in Korn and Graubard
(1998), n is then scaled by the binomial variance over the one that the residuals show.

A cell's variance is at least that of (n p̂ + 1) / (n + 2), so it is not zero where no label errs.
Each end of the interval adds the cells' distances to their own exact limits in squares, as in Zou
and Donner (2008). Both corrections fade out as the rarer value becomes common.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, fields

import numpy as np
from scipy.special import betaincinv, ndtr

from ppci_nb.arrays import Floats, Integers
from ppci_nb.core.sums import Units, by_cluster

# Of a cell's rarer value: the corrections are whole up to the first count, and gone at the second.
_FEW, _MANY = 25.0, 75.0
# A lower limit is a quantile of Beta(n p̂ + this, n (1 − p̂) + 1 − this). Jeffreys' has a half,
# which covers too little in places, and Clopper and Pearson's has zero.
_PRIOR = 0.45


@dataclass(frozen=True, eq=False)
class Events:
    """The labeled rows of a response that has two values."""

    y: Floats
    """Zero or one."""
    span: float
    """The distance between the two values."""
    cell: Integers
    """Rows that were predicted alike share one."""
    leverage: Floats | float = 0.0
    """Of each row on the fit that its residual is taken from."""
    classes_of: Hashable | None = None
    """The outcome, if the response is one of its classes."""


@dataclass(frozen=True, eq=False)
class Cells:
    """Of P estimates. Each array is (cells, P), and is zero where a cell has no weight."""

    mass: Floats
    """Q, with the sign of its weights."""
    share: Floats
    size: Floats
    shown: Floats
    """The variance that the residuals show."""
    unbiased: Floats
    """The same, corrected for leverage."""
    strength: Floats
    """From zero to one: how far the corrections apply."""

    @classmethod
    def of(cls, events: Events, weights: Floats, errors: Floats, cluster: Units | None) -> Cells:
        """`errors` are the contributions through the residuals, which have these `weights`."""
        sign = np.sign(weights)
        scale = np.abs(weights).max(axis=0, initial=1e-300)
        sizes, squares = np.abs(weights) / scale, (errors / events.span / scale) ** 2
        if cluster is not None:
            together = np.sum(by_cluster(errors, cluster).to_numpy() ** 2, axis=0)
            apart = np.sum(errors**2, axis=0)
            squares *= np.divide(together, apart, out=np.ones(len(apart)), where=apart > 0)
        members = 1.0 * (np.unique(events.cell)[:, None] == events.cell)

        def summed(values: Floats) -> Floats:
            return np.vstack([members @ (values * (sign == side)) for side in (1, -1)])

        second = summed(sizes**2)
        is_used, second = second > 1e-12, second.clip(min=1e-12)
        share = (summed(sizes**2 * events.y[:, None]) / second).clip(0, 1)
        size = (second**3 / summed(sizes**3).clip(min=1e-18) ** 2).clip(min=1.0)
        rarer = size * np.minimum(share, 1 - share)
        shown = summed(squares)
        unbiased = summed(squares / (1 - np.reshape(events.leverage, (-1, 1))))
        # Half an error's worth on both sides steadies the ratio where there are hardly any.
        binomial = second * share * (1 - share) * size / (size - 1).clip(min=1.0)
        gain = (binomial + second / size / 2) / (unbiased + second / size / 2)
        unit = is_used * events.span * scale
        return cls(
            np.repeat([1, -1], len(members))[:, None] * np.sqrt(size * second) * unit,
            share,
            size * gain,
            shown * unit**2,
            unbiased * unit**2,
            is_used * np.clip((_MANY - rarer) / (_MANY - _FEW), 0.0, 1.0),
        )

    @classmethod
    def joined(cls, every: Sequence[Cells]) -> Cells:
        return cls(*(np.vstack([getattr(one, f.name) for one in every]) for f in fields(cls)))

    @property
    def variance(self) -> Floats:
        share = (self.size * self.share + 1) / (self.size + 2)
        return np.maximum(self.unbiased, self.mass**2 * share * (1 - share) / (self.size + 2))

    @property
    def unseen_variance(self) -> Floats:
        """(P,): what to add to the variance that the residuals show."""
        lacking = self.unbiased - self.shown + self.strength * (self.variance - self.unbiased)
        return lacking.sum(axis=0)

    def intervals(self, values: Floats, variances: Floats) -> Iterator[tuple[int, SkewedInterval]]:
        """For the estimates that have few events. `variances` include the `unseen_variance`."""
        rest = (variances - np.sum(self.strength * self.variance, axis=0)).clip(min=0)
        for row in np.flatnonzero(self.strength.any(axis=0)).tolist():
            used = self.strength[:, row] > 0
            mass = (self.mass * np.sqrt(self.strength))[used, row]
            share, size = self.share[used, row], self.size[used, row]
            yield row, SkewedInterval(float(values[row]), float(rest[row]), mass, share, size)


@dataclass(frozen=True, eq=False)
class SkewedInterval:
    """Of one estimate. The arrays have an entry for each cell."""

    estimate: float
    normal_variance: float
    """That of all but the cells."""
    mass: Floats
    share: Floats
    size: Floats
    limits: tuple[float, float] = (-np.inf, np.inf)
    """The values that the parameter can have."""

    def interval(self, critical: float) -> tuple[float, float]:
        """θ̂ ∓ √(z² normal variance + Σ Q² (the distance from p̂ to its limit on that side)²)."""
        ends, tail = [], ndtr(-critical)
        for side in (-1, 1):
            # Seen so, every cell moves the estimate toward this side as its share falls.
            share = np.where(side * self.mass < 0, self.share, 1 - self.share)
            events = self.size * share
            limit = betaincinv(events + _PRIOR, self.size - events + 1 - _PRIOR, tail)
            distances = self.mass * (share - limit).clip(min=0)
            margin = np.sqrt(critical**2 * self.normal_variance + distances @ distances)
            ends.append(float(np.clip(self.estimate + side * margin, *self.limits)))
        return ends[0], ends[1]
