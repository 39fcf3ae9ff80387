"""Pseudo-outcomes, Ỹ = μ + (S / π)(Y − μ), on which the comparisons are run as if all were labels.

The weights 1/π are scaled, and the residuals centred, within each cell of a comparison. So a
model's bias drops out however it differs between the groups and the periods. TMLE first moves μ
in each cell until that centre is zero.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ppci_nb.arrays import Floats, Integers, Mask
from ppci_nb.core.finite_sample import size_of_an_error
from ppci_nb.core.imputed.auxiliary import Imputations
from ppci_nb.core.links import Link, link_between
from ppci_nb.core.targeting import ScoreRows, solve_steps
from ppci_nb.data.records import Response, Rows
from ppci_nb.data.variables import Variable
from ppci_nb.estimands.did.comparisons import Comparison
from ppci_nb.estimands.did.table import LongTable

_MIN_PAIRS, _MAX_STANDARD_ERRORS = 8, 3.0


@dataclass(frozen=True, eq=False)
class _Correction:
    """One cell's weighted residuals, centred so that their scatter is that of the cell's mean."""

    inside: Mask
    """Among the comparison's rows."""
    rows: Integers
    """Of the table, for each of those."""
    factor: float
    inverse_probability: Floats
    weight: Floats

    def parts(self, residual: Floats) -> tuple[float, Floats]:
        """The centre, and each row's scatter about it."""
        centre = float(self._centring @ residual[self.rows])
        return self.factor * centre, self.factor * self._scattering * (residual[self.rows] - centre)

    def on_residuals(self, weights: Floats) -> Floats:
        """The weights that Σ weights × (centre + scatter) puts on the residuals of `rows`."""
        scattering = weights[self.inside] * self._scattering
        on_centre = weights[self.inside].sum() - scattering.sum()
        return self.factor * (scattering + on_centre * self._centring)

    @cached_property
    def _centring(self) -> Floats:
        return self.weight * self.inverse_probability / (self.weight @ self.inverse_probability)

    @cached_property
    def _scattering(self) -> Floats:
        count = int(np.count_nonzero(self.inverse_probability))
        for_the_centre = np.sqrt(1 + (1 - count / len(self.rows)) / max(count - 1, 1))
        mean = np.average(self.inverse_probability, weights=self.weight)
        return for_the_centre * self.inverse_probability / mean


@dataclass(frozen=True, eq=False)
class PseudoOutcomes:
    """For each of a comparison's rows. In a panel they are changes."""

    values: Floats
    scatter: Floats
    """The part of `values` that is the weighted residuals' scatter about their cell's centre."""
    residual_variance: Floats
    """Of the true outcome about μ, in the row's arm."""
    corrections: Sequence[_Correction]

    def on_residuals(self, weights: Floats) -> Iterator[tuple[Integers, Floats]]:
        """Rows of the table, with the weights that Σ weights × values puts on their residuals."""
        return ((one.rows, one.on_residuals(weights)) for one in self.corrections)


@dataclass(frozen=True, eq=False)
class Outcomes:
    """One response. Arrays have an entry for each row of the table."""

    response: Response
    fitted: Floats
    residual: Floats
    inverse_probability: Floats
    """S / π, up to a factor."""
    weight: Floats
    error_size: float = 0.0
    """See `finite_sample.size_of_an_error`."""

    @classmethod
    def as_given(cls, response: Response, y: Floats, weight: Floats) -> Outcomes:
        return cls(response, y, np.zeros(len(y)), np.ones(len(y)), weight)

    @classmethod
    def every(cls, imputations: Imputations, table: LongTable, cell: Integers) -> list[Outcomes]:
        """For the outcome, or each of its classes. Beside predicted covariates none is imputed."""
        observability, (variable, _) = imputations.observability, imputations.responses[0]
        is_known = np.ones(len(cell), dtype=bool)
        if variable.column in observability.columns:
            is_known = observability.is_labeled
        labels = table.call.frame[variable.column].iloc[np.flatnonzero(is_known)]
        truth, found = variable.read(labels, observability.origin), []
        for _, response in imputations.responses:
            y = np.full(len(cell), np.nan)
            y[is_known] = variable.expected(truth, response)
            found.append(cls.as_given(response, y, table.weight))
        if tuple(observability.columns) != (variable.column,):
            return found
        return [outcomes._imputed(imputations, variable, cell) for outcomes in found]

    def labels_alone(self, imputations: Imputations, cell: Integers, is_adjusted: bool) -> Outcomes:
        """With μ from the covariates if the comparisons adjust for any, and else from the cell."""
        y, fitted = self.fitted + self.residual, np.zeros(len(cell))
        if is_adjusted:
            fitted = self._fitted(imputations, alone=True)
        return replace(self, fitted=fitted, residual=y - fitted)._centred(Link(), cell)

    def naive(self, imputations: Imputations) -> Outcomes | None:
        """With the predictions taken as true, if they are on the outcome's scale."""
        imputation, (variable,) = imputations.imputation(0), imputations.modelled.variables

        def stated(rows: Rows, is_labeled: bool) -> Floats:
            naive = imputation.naive(rows, imputation.folds(rows, is_labeled))
            if naive is None:
                return np.full(len(rows), np.nan)
            return variable.expected(naive.outcomes[variable.column], self.response)

        y = imputations.in_table(stated)
        return None if np.isnan(y).any() else self.as_given(self.response, y, self.weight)

    def of_comparison(self, comparison: Comparison) -> PseudoOutcomes:
        values = self.fitted[comparison.rows]
        if comparison.later is not None:
            values = self.fitted[comparison.later] - values
        scatter, variance, corrections = np.zeros(len(values)), np.zeros(len(values)), []
        for arm in range(len(comparison.signs)):
            inside = comparison.arm == arm
            then = comparison.rows[inside]
            if comparison.later is None:
                corrections.append(self._level(inside, then, 1.0, self.weight[then]))
                variance[inside] = self._variance(then)
            else:
                found, variance[inside] = self._change(inside, comparison.later[inside], then)
                corrections += found
        for correction in corrections:
            centre, about_it = correction.parts(self.residual)
            values[correction.inside] += centre + about_it
            scatter[correction.inside] += about_it
        return PseudoOutcomes(values, scatter, variance, corrections)

    def _fitted(self, imputations: Imputations, alone: bool = False) -> Floats:
        imputation, (variable,) = imputations.imputation(0), imputations.modelled.variables

        def mean(rows: Rows, is_labeled: bool) -> Floats:
            predict = imputation.from_covariates if alone else imputation.predicted
            predicted = predict(rows, imputation.folds(rows, is_labeled))
            return variable.expected(predicted[variable.column], self.response)

        return imputations.in_table(mean)

    def _imputed(self, imputations: Imputations, variable: Variable, cell: Integers) -> Outcomes:
        is_labeled = imputations.observability.is_labeled
        fitted, inverse_probability = self._fitted(imputations), np.zeros(len(cell))
        residual = np.where(is_labeled, self.fitted - fitted, 0.0)
        sampling_weight = imputations.design.study.labeled.weight.clip(min=1e-300)
        inverse_probability[is_labeled] = imputations.weight(0) / sampling_weight
        error_size = size_of_an_error(imputations.helds(0)[0], residual[is_labeled])
        found = Outcomes(
            self.response, fitted, residual, inverse_probability, self.weight, error_size
        )
        if imputations.design.method == "ee":
            return found
        if not variable.levels:
            return found._centred(imputations.link(variable), cell)
        possible = variable.expected(np.eye(len(variable.levels)), self.response)
        return found._centred(link_between(possible.min(), possible.max(), possible), cell)

    def _centred(self, link: Link, cell: Integers) -> Outcomes:
        """With μ moved, on the link's scale, until each cell's weighted residuals sum to zero."""
        y, weight = self.fitted + self.residual, self.weight * self.inverse_probability
        rows = ScoreRows(y, self.fitted, np.ones(len(y)), weight, cell)
        steps = solve_steps(link, (int(cell.max()) + 1,), lambda: [rows], 1.0).steps
        fitted = link.move(self.fitted, steps[cell])
        residual = np.where(self.inverse_probability > 0, y - fitted, 0.0)
        return replace(self, fitted=fitted, residual=residual)

    def _level(self, inside: Mask, rows: Integers, factor: float, weight: Floats) -> _Correction:
        return _Correction(inside, rows, factor, self.inverse_probability[rows], weight)

    def _variance(self, rows: Integers) -> float:
        return float(self.residual[rows][self.inverse_probability[rows] > 0].var())

    def _change(
        self, inside: Mask, now: Integers, then: Integers
    ) -> tuple[list[_Correction], float]:
        """From all labels, and from the units labeled in both periods, whose own levels cancel.

        Both are unbiased. They are mixed for the least variance, so that labels in one period only
        count as far as they help. With them comes the variance of a residual's change.
        """
        weight, change = self.weight[then], self.residual[now] - self.residual[then]
        has_now, has_then = self.inverse_probability[now] > 0, self.inverse_probability[then] > 0
        both, share, of_pairs = has_now & has_then, 0.0, None
        variance = self._variance(now) + self._variance(then)
        if both.sum() >= _MIN_PAIRS:
            variance = float(change[both].var(ddof=1))
            if not np.array_equal(has_now, has_then):
                of_pairs = _of_pairs(
                    self.inverse_probability[now], self.inverse_probability[then], weight
                )
        corrections, periods = [], ((now, 1.0), (then, -1.0))
        if of_pairs is not None:
            levels = np.concatenate([self.residual[now][has_now], self.residual[then][has_then]])
            share = _share_of_pairs(levels.var(), variance, has_now, has_then)
            for rows, sign in periods:
                corrections.append(_Correction(inside, rows, sign * share, of_pairs, weight))
        for rows, sign in periods:
            corrections.append(self._level(inside, rows, sign * (1 - share), weight))
        return corrections, variance


def _of_pairs(now: Floats, then: Floats, weight: Floats) -> Floats | None:
    """S₁ S₀ over its probability, if periods were labeled independently or together; or None.

    Whichever holds gives weights that average one. Uneven probabilities do not pass for
    dependence so.
    """
    product = now / np.average(now, weights=weight) * then / np.average(then, weights=weight)
    for candidate in (product, np.sqrt(product)):
        noise = _MAX_STANDARD_ERRORS * np.linalg.norm(weight * (candidate - 1)) / weight.sum()
        if abs(np.average(candidate, weights=weight) - 1) < max(min(noise, 0.5), 0.05):
            return candidate
    return None


def _share_of_pairs(of_level: float, of_change: float, has_now: Mask, has_then: Mask) -> float:
    """From the variances of a residual and of its change."""
    now, then, both = (int(has.sum()) for has in (has_now, has_then, has_now & has_then))
    covariance = max(of_level - of_change / 2, 0.0)
    apart = of_level * (1 / now + 1 / then) - 2 * covariance * both / (now * then)
    paired, shared = of_change / both, of_change / 2 * (1 / now + 1 / then)
    of_difference = float(apart + paired - 2 * shared)
    return float(np.clip((apart - shared) / of_difference, 0, 1)) if of_difference > 0 else 0.0
