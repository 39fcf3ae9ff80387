"""One fold's fits, evaluated on rows that they did not see.

A row's score is m(X, γ) + α(X) (Y − γ(X)), where only labeled rows have the second term. With
predictions Ŷ, μ(X, Ŷ) = E[Y | X, Ŷ] and π the probability of a label, it is

    m(X, γ) + α(X) (μ − γ(X))   +   α(X) (κ / π) (Y − μ)
    `effects`, in every row         `residual_weight` × (Y − `fitted`), in labeled rows
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ppci_nb.arrays import Floats, Integers
from ppci_nb.core.links import Link
from ppci_nb.core.nuisances import Nuisances
from ppci_nb.core.question import Question
from ppci_nb.learners.contrast import mean_contrast
from ppci_nb.learners.features.training import Sample


@dataclass(frozen=True)
class Fluctuation:
    link: Link
    steps: Floats
    """ε, of the shape (..., G, C)."""


@dataclass(frozen=True)
class Update:
    """How TMLE moves γ and, with predictions, μ. The estimating equation moves neither."""

    regression: Fluctuation | None = None
    surrogate: Fluctuation | None = None


class Scores:
    """Each fit is evaluated at most once, and only when needed.

    Whatever depends on the regression may have a leading axis of posterior draws.
    """

    def __init__(
        self, question: Question, sample: Sample, nuisances: Nuisances, peers: Iterable[Scores] = ()
    ) -> None:
        """`peers` score other responses in the same rows, and lend the weights that they share."""
        self.question, self.nuisances = question, nuisances
        self.sample = nuisances.filled(sample)
        self.terms = self.sample.contrast.terms
        same = (peer for peer in peers if peer.nuisances.representer is nuisances.representer)
        self._lender = next(same, None)

    @cached_property
    def component(self) -> Integers:
        """(n,): the one whose representer is not zero at each row."""
        return self.question.component(self.sample.points)

    def in_own_component(self, values: Floats) -> Floats:
        """From (..., n) to (..., n, C), with zeros in the other components."""
        return values[..., None] * np.eye(self.question.components)[self.component]

    @cached_property
    def riesz(self) -> Floats:
        """(n,): α at the rows as observed."""
        if self._lender is not None:
            return self._lender.riesz
        return self.nuisances.representer(self.sample.points)

    @cached_property
    def riesz_terms(self) -> list[Floats]:
        """α, or its slope, at each term's altered rows."""
        if self._lender is not None:
            return self._lender.riesz_terms
        return [term.values(self.nuisances.representer) for term in self.terms]

    @cached_property
    def fitted_inverse_labeling(self) -> Floats:
        """(n,): κ / π, from labeled rows to the whole target; one if α includes it."""
        labeling = self.nuisances.labeling
        return np.ones(len(self.sample)) if labeling is None else labeling(self.sample)

    @cached_property
    def inverse_labeling(self) -> Floats:
        """The same, after any poststratification."""
        fitted, poststrata = self.fitted_inverse_labeling, self.nuisances.poststrata
        if poststrata is None:
            return fitted
        return poststrata.inverse_labeling(fitted, self.riesz, self.sample, self.component)

    @cached_property
    def residual_weight(self) -> Floats:
        return self.riesz * self.inverse_labeling

    @cached_property
    def unmoved_regression(self) -> Floats:
        return self._by_cell(self.nuisances.regression(self.sample.points), self.component)

    @cached_property
    def unmoved_surrogate(self) -> Floats:
        assert self.nuisances.surrogate is not None
        values, poststrata = (
            self.nuisances.surrogate(self.sample.extended_points),
            self.nuisances.poststrata,
        )
        if poststrata is None:
            return values
        return poststrata.fitted(values, self.sample, self.component)

    def unmoved_terms(self) -> Iterable[Floats]:
        """γ, or its slope, at each term's altered rows."""
        return self._regression_terms

    @cached_property
    def _regression_terms(self) -> list[Floats]:
        regression = self.nuisances.regression
        return [self._by_cell(term.values(regression), term.component) for term in self.terms]

    def _by_cell(self, regression: Floats, arm: Integers | int) -> Floats:
        """Beside μ, γ stays as it was fitted."""
        poststrata = self.nuisances.poststrata
        if poststrata is None or self.nuisances.surrogate is not None:
            return regression
        return poststrata.fitted(regression, self.sample, arm)

    def regression(self, update: Update) -> Floats:
        """(..., n): γ* at the rows as observed."""
        return self._moved(self.unmoved_regression, update.regression)

    def fitted(self, update: Update) -> Floats:
        """(..., n): what the outcome is compared with: γ*, or μ* with predictions."""
        if self.nuisances.surrogate is None:
            return self.regression(update)
        return self._moved(self.unmoved_surrogate, update.surrogate)

    def plug_in(self, update: Update) -> Floats:
        """(..., n, C): m(X, γ*)."""
        moving = update.regression
        return self._combined(self.unmoved_terms() if moving is None else self._moved_terms(moving))

    def effects(self, update: Update) -> Floats:
        """(..., n, C): the part of the score that every row has, labeled or not."""
        if self.nuisances.surrogate is None:
            return self.plug_in(update)
        gap = self.fitted(update) - self.regression(update)
        return self.plug_in(update) + self.in_own_component(self.riesz * gap)

    def of_representer(self) -> Floats:
        """(n, C): m(X, α)."""
        return self._combined(self.riesz_terms)

    def of_fitted_residual_weight(self) -> Floats:
        """(n, C): m(X, α κ / π). Predictions are known only under a row's own arm."""
        labeling = self.nuisances.labeling
        assert labeling is not None
        if self.nuisances.surrogate is not None:
            return self.in_own_component(self.riesz**2 * self.fitted_inverse_labeling)
        altered = (replace(self.sample, contrast=mean_contrast(term.points)) for term in self.terms)
        return self._combined(map(np.multiply, self.riesz_terms, map(labeling, altered)))

    def _moved(self, values: Floats, moving: Fluctuation | None) -> Floats:
        if moving is None:
            return values
        steps = moving.steps[..., self.sample.group, self.component]
        return moving.link.move(values, steps * self.riesz)

    def _moved_terms(self, moving: Fluctuation) -> Iterator[Floats]:
        terms = zip(self.terms, self.unmoved_terms(), self.riesz_terms, strict=True)
        for term, values, riesz in terms:
            steps = moving.steps[..., self.sample.group, term.component]
            if term.is_slope and not moving.link.is_linear:
                at_rows = self.unmoved_regression, steps * self.riesz
                yield moving.link.move_slope(*at_rows, values, steps * riesz)
            else:
                yield moving.link.move(values, steps * riesz)

    def _combined(self, by_term: Iterable[Floats]) -> Floats:
        sums = None
        for term, values in zip(self.terms, by_term, strict=True):
            if sums is None:
                sums = np.zeros((self.question.components, *values.shape))
            sums[term.component] += term.coefficient * values
        assert sums is not None, "a contrast has at least one term"
        return np.moveaxis(sums, 0, -1)
