"""Estimates with their covariance, and the interval and the test of each."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from ppci_nb.arrays import Floats
from ppci_nb.core.few_events import SkewedInterval
from ppci_nb.core.ratios import Fieller, from_linear, to_linear
from ppci_nb.core.tails import critical_value, share_below

_MAX_CRITICAL = 40.0


@dataclass(frozen=True)
class Label:
    """What a row of the table is."""

    outcome: Hashable
    label: Hashable | None
    """The outcome's class."""
    group: Hashable | None
    """None for everyone."""
    term: str
    is_leading: bool = True
    """False for the means that follow an effect."""
    design: int = 0
    """The first design of its response."""
    at: float | None = None
    """A quantile's level, a dose, an event time or a point of a curve."""
    subject: str | None = None
    """What the term is of, such as one of several classifiers. It is shown as a class is."""

    @property
    def term_at(self) -> str:
        return self.term if self.at is None else f"{self.term} at {self.at:g}"

    @property
    def in_group(self) -> str:
        """Follows a row's name in a sentence."""
        return "" if self.group is None else f" in {self.group}"

    @property
    def full_term(self) -> str:
        """With the class, if there is one. A class's share goes by the class alone."""
        if self.label is None:
            return self.term if self.subject is None else f"{self.subject}: {self.term}"
        is_share = self.term == "mean" and self.at is None
        return str(self.label) if is_share else f"{self.label}: {self.term}"


class Inverted(Protocol):
    """An estimate whose interval is the set of values that a test does not reject."""

    def interval(self, critical: float) -> tuple[float, float]: ...

    def has_atom(self, critical: float) -> bool:
        """Whether the outcome has a mass at one value there, so that errors are far from normal."""
        ...


@dataclass(frozen=True, eq=False)
class Estimates:
    """Arrays have an entry for each of P rows, of which the first is the primary one."""

    labels: Sequence[Label]
    values: Floats
    covariance: Floats
    df: Floats
    """Degrees of freedom; infinite for means over independent rows."""
    null: Floats
    floor: Floats
    """Where it is not NaN, the interval is symmetric in log(θ − floor)."""
    fieller: Mapping[int, Fieller] = field(default_factory=dict)
    """For the ratios that have a part which may be zero."""
    draws: Floats | None = None
    """(draws, P) from a posterior. Intervals are then equal-tailed."""
    inverted: Mapping[int, Inverted] = field(default_factory=dict)
    skewed: Mapping[int, SkewedInterval] = field(default_factory=dict)
    """For the estimates that rest on few events."""
    limits: Floats | None = None
    """(P, 2): from `bounds=`. Intervals are cut there, but never short of their estimate."""

    @classmethod
    def normal(cls, labels: Sequence[Label], values: Floats, root: Floats, df: Floats) -> Estimates:
        """With symmetric intervals, and tests against zero. The covariance is rootᵀ root."""
        zeros = np.zeros(len(values))
        return cls(labels, values, root.T @ root, df, zeros, zeros * np.nan)

    @classmethod
    def stack(cls, every: Sequence[Estimates], covariance: Floats) -> Estimates:
        starts = np.cumsum([0, *(len(one.values) for one in every[:-1])]).tolist()
        placed = list(zip(starts, every, strict=True))
        draws = [one.draws for one in every if one.draws is not None]
        return cls(
            [label for one in every for label in one.labels],
            covariance=covariance,
            fieller={at + row: ratio for at, one in placed for row, ratio in one.fieller.items()},
            inverted={at + row: test for at, one in placed for row, test in one.inverted.items()},
            skewed={at + row: ends for at, one in placed for row, ends in one.skewed.items()},
            draws=np.hstack(draws) if draws else None,
            limits=np.vstack([one._limits for one in every])
            if any(one.limits is not None for one in every)
            else None,
            **{
                name: np.concatenate([getattr(one, name) for one in every])
                for name in ("values", "df", "null", "floor")
            },
        )

    @property
    def se(self) -> Floats:
        return np.sqrt(np.diag(self.covariance).clip(min=0))

    def as_ratios(self) -> Estimates:
        """With tests against one, and intervals that are symmetric in the logs."""
        zeros = np.zeros(len(self.values))
        return replace(self, null=zeros + 1, floor=zeros, skewed={})

    def take(self, rows: Sequence[int]) -> Estimates:
        rows = list(rows)
        return replace(
            self,
            labels=[self.labels[row] for row in rows],
            covariance=self.covariance[np.ix_(rows, rows)],
            fieller={new: self.fieller[row] for new, row in enumerate(rows) if row in self.fieller},
            inverted={n: self.inverted[row] for n, row in enumerate(rows) if row in self.inverted},
            skewed={new: self.skewed[row] for new, row in enumerate(rows) if row in self.skewed},
            draws=None if self.draws is None else self.draws[:, rows],
            limits=None if self.limits is None else self.limits[rows],
            **{name: getattr(self, name)[rows] for name in ("values", "df", "null", "floor")},
        )

    def intervals(self, level: float, stretch: Floats | float = 1.0) -> Floats:
        """(P, 2). `stretch` multiplies each one's critical value, and keeps its shape."""
        critical = critical_value(level, self.df)
        steps = np.outer([-1.0, 1.0], critical * self.se)
        if self.draws is not None:
            ends = np.quantile(self.draws, [(1 - level) / 2, (1 + level) / 2], 0, method="hazen")
            steps = np.where(self._has_draws, to_linear(self.values, ends, self.floor), steps)
        intervals = from_linear(self.values, steps * stretch, self.floor).T
        for row, ratio in self.fieller.items():
            pieces = ratio.confidence_set(float((critical * stretch)[row]))
            intervals[row] = pieces[0][0], pieces[-1][1]
        for row, test in self._by_inversion.items():
            intervals[row] = test.interval(float((critical * stretch)[row]))
        if self.limits is not None:
            low, high = self.limits.T
            intervals = intervals.T.clip(np.fmin(low, self.values), np.fmax(high, self.values)).T
        return intervals

    def open_ended(self, level: float) -> list[int]:
        ends = self.intervals(level)
        return [row for row in self.inverted if np.isinf(ends[row]).any()]

    def at_atoms(self, level: float) -> list[int]:
        critical = critical_value(level, self.df)
        return [row for row, test in self.inverted.items() if test.has_atom(float(critical[row]))]

    @property
    def p_values(self) -> Floats:
        """Two-sided, against `null`. With draws, twice the mass on its far side."""
        gap = np.abs(to_linear(self.values, self.null, self.floor))
        t = np.divide(gap, self.se, out=np.where(gap > 0, np.inf, 0.0), where=self.se > 0)
        for row, ratio in self.fieller.items():
            t[row] = ratio.statistic(self.null[row])
        for row, test in self._by_inversion.items():
            t[row] = _least_critical(test, self.null[row])
        normal = 2 * share_below(-t, self.df)
        if self.draws is None:
            return normal
        ordered = np.sort(self.draws - self.null, axis=0)
        places = (np.arange(len(ordered)) + 0.5) / len(ordered)
        below = np.array([np.interp(0.0, column, places) for column in ordered.T])
        within = 2 * np.minimum(below, 1 - below)
        spanned = np.where(ordered[0] < ordered[-1], within, 1.0)
        # Past the last draw, only the normal tail can say how small it is.
        drawn = np.where((ordered[0] > 0) | (ordered[-1] < 0), np.minimum(within, normal), spanned)
        return np.where(self._has_draws, drawn, normal)

    @property
    def _limits(self) -> Floats:
        unbounded = np.tile([-np.inf, np.inf], (len(self.values), 1))
        return unbounded if self.limits is None else self.limits

    @property
    def _by_inversion(self) -> dict[int, Inverted | SkewedInterval]:
        return {**self.skewed, **self.inverted}

    @property
    def _has_draws(self) -> NDArray[np.bool_]:
        """A ratio's draws say nothing of its tails once some have crossed zero."""
        assert self.draws is not None
        usable = np.count_nonzero(self.draws <= self.floor, axis=0) == 0
        usable[[*self.fieller, *self.inverted]] = False
        return usable


def _least_critical(estimate: Inverted | SkewedInterval, value: float) -> float:
    """At which the interval reaches `value`, by bisection."""
    excluding, including = 0.0, _MAX_CRITICAL
    for _ in range(30):
        low, high = estimate.interval(middle := (excluding + including) / 2)
        excluding, including = (excluding, middle) if low <= value <= high else (middle, including)
    return excluding
