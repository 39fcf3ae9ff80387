"""The variance of a row of the table at other numbers of labeled and unlabeled rows.

With n labeled and m unlabeled rows it is A/n + κ² B/n + (1 − κ)² B̃/m, where A is the outcome noise
and B and B̃ are the variances of the rows' effects in each sample.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ppci_nb.arrays import Floats, Integers
from ppci_nb.core.answer import Answer
from ppci_nb.core.design import Design
from ppci_nb.core.ratios import from_linear, to_linear
from ppci_nb.core.tails import critical_value, quantile, share_below
from ppci_nb.errors import InputError
from ppci_nb.estimands.declaration import Feature

MAX_ROWS = 10**12
_MIN_LABELS = 10
_GRID = 200
_NEAR_ZERO = (
    "A part of this ratio is too near zero for its standard error to say much about other sizes. "
    "Plan for the difference, or for each mean."
)
_AT_TIES = (
    "Many outcomes are tied at this quantile, so its interval does not narrow steadily with more "
    "rows. Plan for the share of outcomes up to that value, with Mean or ATE."
)
_WITHOUT_AN_END = (
    "Too few labeled rows lie beyond this quantile to show how wide its interval would be. Plan "
    "for a level nearer the middle."
)


def inputs(answer: Answer, shifted: Sequence[bool]) -> Iterator[PowerInputs | str]:
    """For each row of one outcome's table; or why it has none. `shifted` is by design."""
    estimates, level = answer.estimates, answer.design.level
    reasons = dict.fromkeys(estimates.fieller, _NEAR_ZERO)
    reasons |= dict.fromkeys(estimates.at_atoms(level), _AT_TIES)
    reasons |= dict.fromkeys(estimates.open_ended(level), _WITHOUT_AN_END)
    refusal = answer.unplanned or answer.call.estimand.refuses.get(Feature.PLAN)
    for row, label in enumerate(estimates.labels):
        yield refusal or reasons.get(row) or PowerInputs.of(answer, row, shifted[label.design])


@dataclass(frozen=True)
class PowerInputs:
    """All that planning needs of a fit. Variances are for one row."""

    estimate: float
    level: float
    n_labeled: int
    n_unlabeled: int
    df: float
    noise: float
    labeled_spread: float
    unlabeled_spread: float
    kappa: float
    pooling: bool
    """Whether κ follows the numbers of rows, as it can without changing the target."""
    shifted: bool
    single_table: bool
    tied: bool
    """Whether clusters span both samples, so that neither can grow on its own."""
    is_effect: bool
    labels_worth: float | None
    """The further labels that would match the unlabeled rows; None if they differ in law."""
    null: float = 0.0
    floor: float = np.nan
    """Unless it is NaN, the estimate is a ratio, whose interval is symmetric in log(θ − floor)."""

    @classmethod
    def of(cls, answer: Answer, row: int, shifted: bool) -> PowerInputs:
        """`shifted` says whether the labeled and unlabeled rows were found to differ."""
        parts, estimates, label = answer.parts[row], answer.estimates, answer.estimates.labels[row]
        design = (
            answer.findings[label.design].design if answer.is_direct else answer.sampling_design
        )
        is_effect = label.is_leading and answer.are_effects
        study, kappa, variance = design.study, design.kappa, float(estimates.covariance[row, row])
        n, m = len(study.labeled), 0 if study.unlabeled is None else study.unlabeled.size
        # The parts' covariances and the scatter of repeats are shared out among them.
        total = parts.outcome_noise + parts.labeled_averaging + parts.unlabeled_averaging
        stretch = variance / total if total > 0 else 0.0
        pooling = design.one_sample or m == 0 or (kappa == n / (n + m) and not shifted)
        # With weights, a single table's κ is not its share of labeled rows.
        share = n / (n + m) if pooling else kappa
        labeled = stretch * parts.labeled_averaging * n / share**2 if share > 0 else 0.0
        unlabeled = stretch * parts.unlabeled_averaging * m / (1 - share) ** 2 if share < 1 else 0.0
        if design.one_sample:  # Both sides are parts of one average over the whole table.
            labeled = unlabeled = share * labeled + (1 - share) * unlabeled
        comparable = kappa < 1 and not shifted and variance > 0 and not np.isnan(parts.labels_alone)
        return cls(
            float(estimates.values[row]),
            design.level,
            n,
            m,
            float(estimates.df[row]),
            stretch * parts.outcome_noise * n,
            labeled,
            unlabeled if m else labeled,
            kappa,
            pooling,
            shifted,
            design.one_sample,
            _clusters_span_both(design),
            is_effect,
            n * (parts.labels_alone / variance - 1) if comparable else None,
            float(estimates.null[row]),
            float(estimates.floor[row]),
        )

    @property
    def fewest_labeled(self) -> int:
        """Enough to fit anything at all; with clusters, enough for two of them."""
        two_clusters = int(np.ceil(2 * self.n_labeled / (self.df + 1)))
        return min(max(_MIN_LABELS, two_clusters), self.n_labeled)

    @property
    def fewest_unlabeled(self) -> int:
        return 0 if self.pooling or self.kappa == 1 else 2

    @property
    def can_fix_total(self) -> bool:
        """Whether an unlabeled row could be labeled instead, and the target stay the same."""
        return self.pooling and not self.tied

    def alongside(self, n: ArrayLike) -> Integers:
        """The unlabeled rows that come with n labels unless others are asked for."""
        factor = np.divide(n, self.n_labeled) if self.tied else np.ones(np.shape(n))
        rows = np.rint(factor * self.n_unlabeled).astype(np.int64)
        return np.maximum(rows, self.fewest_unlabeled)

    def se(self, n: ArrayLike, m: ArrayLike) -> Floats:
        n, m = np.asarray(n, dtype=float), np.asarray(m, dtype=float)
        kappa = n / (n + m) if self.pooling else self.kappa
        beyond = (1 - kappa) ** 2 * self.unlabeled_spread / np.maximum(m, 1)
        return np.sqrt((self.noise + kappa**2 * self.labeled_spread) / n + beyond)

    def width(self, n: ArrayLike, m: ArrayLike, level: float) -> Floats:
        margin = critical_value(level, self._df(n)) * self.se(n, m)
        if np.isnan(self.floor):
            return 2 * margin
        return np.subtract(*(from_linear(self.estimate, s * margin, self.floor) for s in (1, -1)))

    def power(self, n: ArrayLike, m: ArrayLike, level: float, effect: float) -> Floats:
        """The probability that the interval excludes `null` when the truth is `effect`."""
        distance = abs(effect - self.null)
        if not np.isnan(self.floor):
            distance = float(np.ptp(to_linear(self.estimate, [effect, self.null], self.floor)))
        df = self._df(n)
        critical, t = critical_value(level, df), distance / self.se(n, m)
        return share_below(t - critical, df) + share_below(-t - critical, df)

    def detectable(self, n: ArrayLike, m: ArrayLike, level: float, power: float) -> Floats:
        """The smallest effect that is found with that probability."""
        df = self._df(n)
        step = (critical_value(level, df) + quantile(power, df)) * self.se(n, m)
        if not np.isnan(self.floor):
            step = step * (self.null - self.floor) / (self.estimate - self.floor)
        return from_linear(self.null, step, self.floor)

    def labels_needed(
        self, suffice: Callable[[int], ArrayLike], most: int | None = None
    ) -> int | None:
        """The fewest labels that suffice, or None if no number does."""
        low, high = self.fewest_labeled - 1, most or MAX_ROWS
        if not suffice(high):
            return None
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if suffice(middle) else (middle, high)
        return high

    def best_split(
        self, budget: float, costs: tuple[float, float], extend: bool, level: float
    ) -> tuple[int, int]:
        """The labeled and unlabeled rows with the narrowest interval that the budget buys."""
        free = (self.n_labeled, self.n_unlabeled) if extend else (0, 0)
        least = max(free[0], self.fewest_labeled), max(free[1], self.fewest_unlabeled)
        needed = float(np.dot(costs, np.subtract(least, free)))
        if needed > budget:
            raise InputError(
                f"budget={budget:g} does not buy the smallest study, of {least[0]:,} labeled and "
                f"{least[1]:,} unlabeled rows, which costs {needed:g}. Raise it.",
                code="bad-option",
                option="budget",
            )
        spare = budget - needed

        def bought(money: ArrayLike, cost: float) -> NDArray[np.int64]:
            # The margin keeps 0.3 / 0.1 from buying two.
            rows = np.floor(np.divide(money, cost) + 1e-6)
            return rows.clip(0, MAX_ROWS).astype(np.int64)

        # Each grid is narrowed to the neighbours of its best point, down to single rows.
        low, high = 0, int(bought(spare, costs[0]))
        while True:
            added = np.unique(np.rint(np.linspace(low, high, _GRID)).astype(np.int64))
            n = least[0] + added
            m = least[1] + bought(spare - costs[0] * added, costs[1])
            if self.kappa == 1 and not self.pooling:
                m = np.full(len(n), least[1])
            best = int(np.argmin(self.width(n, m, level)))
            if len(added) < _GRID:
                return int(n[best]), int(m[best])
            low, high = added[max(best - 1, 0)], added[min(best + 1, _GRID - 1)]

    def _df(self, n: ArrayLike) -> Floats:
        return np.maximum((self.df + 1) * np.divide(n, self.n_labeled) - 1, 1.0)


def _clusters_span_both(design: Design) -> bool:
    labeled, unlabeled = design.labeled, design.unlabeled
    if unlabeled is None or labeled.cluster is None or unlabeled.cluster is None:
        return False
    return bool(np.isin(np.unique(labeled.cluster), unlabeled.cluster).any())
