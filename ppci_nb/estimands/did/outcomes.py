"""Pseudo-outcomes, Ỹ = μ + (S / π)(Y − μ), on which the comparisons are run as if all were labels.

The weights 1/π are scaled, and the residuals centred, within each cell of a comparison. So a
model's bias drops out however it differs between the groups and the periods.
"""

from __future__ import annotations

import operator
from dataclasses import dataclass

import numpy as np

from ppci_nb.arrays import Floats, Integers, Mask
from ppci_nb.core.heldout import HeldOut
from ppci_nb.core.imputed.auxiliary import target_weights
from ppci_nb.core.imputed.imputation import Imputation
from ppci_nb.core.imputed.passes import over_unlabeled
from ppci_nb.core.unseen_noise import below_the_floor, size_of_an_error
from ppci_nb.data import Rows
from ppci_nb.data.hidden import Observability
from ppci_nb.estimands.did.comparisons import Comparison

_MIN_PAIRS, _MAX_STANDARD_ERRORS = 8, 3.0


@dataclass(frozen=True, eq=False)
class Outcomes:
    """Arrays have an entry for each row of the table."""

    fitted: Floats
    residual: Floats
    inverse_chance: Floats
    """S / π, up to a factor."""
    weight: Floats
    error_size: float = 0.0
    """See `unseen_noise.size_of_an_error`."""

    @classmethod
    def of(cls, truth: Floats, weight: Floats, hidden: Observability, held: HeldOut) -> Outcomes:
        """`truth` is the labeled rows' outcome as a belief, and `held` is for its mean."""
        y = hidden.outcomes[0].expected(truth)
        if not hidden.variables:
            return cls(y, 0 * y, np.ones(len(y)), weight)
        (variable,), labeled, rows = hidden.variables, hidden.is_labeled, held.design.study.labeled
        imputation = Imputation.of(hidden, [held], {variable.column: truth})
        fitted, residual, inverse_chance = np.zeros((3, len(labeled)))

        def mean(own: Rows, fold: Integers) -> Floats:
            return variable.expected(imputation.beliefs(own, fold)[variable.column])

        fitted[labeled] = mean(rows, held.labeled.fold)
        for position, values in over_unlabeled(
            held.design,
            lambda own: [(own.position, mean(own, imputation.unlabeled_folds(own)))],
            operator.add,
            rows.points.z.shape[1],
        ):
            fitted[np.flatnonzero(~labeled)[position]] = values
        residual[labeled] = y - fitted[labeled]
        inverse_chance[labeled] = target_weights(held) / rows.weight.clip(min=1e-300)
        return cls(
            fitted, residual, inverse_chance, weight, size_of_an_error(held, residual[labeled])
        )

    def of_comparison(self, own: Comparison) -> Floats:
        """For each of its rows: the pseudo-outcome, or in a panel its change."""
        values = np.empty(len(own.rows))
        for arm in range(len(own.signs)):
            inside = own.arm == arm
            rows = own.rows[inside]
            if own.later is None:
                values[inside] = self.fitted[rows] + self._level(rows, self.weight[rows])
            else:
                now = own.later[inside]
                values[inside] = self.fitted[now] - self.fitted[rows] + self._change(now, rows)
        return values

    def unseen_variance(self, row_weights: Floats, cell: Integers) -> Floats:
        """What errors too rare to be among the labels may add to (rows, P) weighted sums."""
        totals = np.bincount(cell, self.weight * self.inverse_chance).clip(min=1e-300)
        scaled = self.inverse_chance * (np.bincount(cell, self.weight) / totals)[cell]
        return below_the_floor(row_weights * scaled[:, None], self.residual, self.error_size)

    def _level(self, rows: Integers, weight: Floats) -> Floats:
        return _corrections(self.residual[rows], self.inverse_chance[rows], weight)

    def _change(self, now: Integers, then: Integers) -> Floats:
        """All labels, or only the units labeled in both periods, whose own levels cancel.

        Both are unbiased. They are mixed for the least variance, so that labels in one period only
        count as far as they help.
        """
        weight = self.weight[then]
        apart = self._level(now, weight) - self._level(then, weight)
        has_now, has_then = self.inverse_chance[now] > 0, self.inverse_chance[then] > 0
        both = has_now & has_then
        if both.sum() < _MIN_PAIRS or np.array_equal(has_now, has_then):
            return apart
        inverse_chance = _of_pairs(self.inverse_chance[now], self.inverse_chance[then], weight)
        if inverse_chance is None:
            return apart
        change = self.residual[now] - self.residual[then]
        levels = np.concatenate([self.residual[now][has_now], self.residual[then][has_then]])
        share = _share_of_pairs(levels.var(), change[both].var(ddof=1), has_now, has_then)
        return share * _corrections(change, inverse_chance, weight) + (1 - share) * apart


def _of_pairs(now: Floats, then: Floats, weight: Floats) -> Floats | None:
    """S₁ S₀ over its chance, if periods were labeled independently or else together; or None.

    Whichever holds gives weights that average one. Uneven chances do not pass for dependence so.
    """
    product = now / np.average(now, weights=weight) * then / np.average(then, weights=weight)
    for own in (product, np.sqrt(product)):
        chance_error = _MAX_STANDARD_ERRORS * np.linalg.norm(weight * (own - 1)) / weight.sum()
        if abs(np.average(own, weights=weight) - 1) < max(min(chance_error, 0.5), 0.05):
            return own
    return None


def _corrections(residual: Floats, inverse_chance: Floats, weight: Floats) -> Floats:
    """(S / π) × the residual, centred so that its scatter is that of the cell's weighted mean."""
    count = np.count_nonzero(inverse_chance)
    inverse_chance = inverse_chance / np.average(inverse_chance, weights=weight)
    centre = np.average(inverse_chance * residual, weights=weight)
    for_the_centre = np.sqrt(1 + (1 - count / len(residual)) / max(int(count) - 1, 1))
    return centre + inverse_chance * (residual - centre) * for_the_centre


def _share_of_pairs(of_level: float, of_change: float, has_now: Mask, has_then: Mask) -> float:
    """From the variances of a residual and of its change."""
    now, then, both = (int(own.sum()) for own in (has_now, has_then, has_now & has_then))
    covariance = max(of_level - of_change / 2, 0.0)
    apart = of_level * (1 / now + 1 / then) - 2 * covariance * both / (now * then)
    paired, shared = of_change / both, of_change / 2 * (1 / now + 1 / then)
    of_the_gap = float(apart + paired - 2 * shared)
    return float(np.clip((apart - shared) / of_the_gap, 0, 1)) if of_the_gap > 0 else 0.0
