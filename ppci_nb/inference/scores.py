"""Evaluate one fold's fits on rows that they did not see."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit, logit

from ppci_nb.arrays import Floats, Integers
from ppci_nb.estimands import Question
from ppci_nb.inference.nuisances import Nuisances
from ppci_nb.learners.features.training import Sample

_EDGE = 1e-6


@dataclass(frozen=True)
class Fluctuation:
    """γ* = γ + εα, on the logit scale within `bounds`, with an ε for each group and component."""

    steps: Floats
    bounds: tuple[float, float] | None = None

    def move(self, values: Floats, push: Floats) -> Floats:
        """The values after a push of εα."""
        if self.bounds is None:
            return values + push
        low, high = self.bounds
        return low + (high - low) * expit(logit(self._share(values)) + push)

    def move_slope(
        self, values: Floats, push: Floats, slopes: Floats, push_slopes: Floats
    ) -> Floats:
        if self.bounds is None:
            return slopes + push_slopes
        before = self._share(values)
        after = expit(logit(before) + push)
        inside = (before > _EDGE) & (before < 1 - _EDGE)
        on_logit = inside * slopes / (before * (1 - before)) + np.ptp(self.bounds) * push_slopes
        return after * (1 - after) * on_logit

    def _share(self, values: Floats) -> Floats:
        assert self.bounds is not None
        return np.clip((values - self.bounds[0]) / np.ptp(self.bounds), _EDGE, 1 - _EDGE)


@dataclass(frozen=True)
class Update:
    """How TMLE moves the regression and, with predictions, the surrogate regression."""

    regression: Fluctuation | None = None
    surrogate: Fluctuation | None = None


class Scores:
    """Each fit is evaluated at most once, and only when needed."""

    def __init__(self, question: Question, sample: Sample, nuisances: Nuisances) -> None:
        self.question, self.nuisances = question, nuisances
        self.sample = nuisances.filled(sample)
        self.terms = self.sample.contrast.terms

    @cached_property
    def component(self) -> Integers:
        return self.question.component(self.sample.points)

    @cached_property
    def riesz(self) -> Floats:
        """The representer at the rows as observed."""
        return self.nuisances.representer(self.sample.points)

    @cached_property
    def inverse_labeling(self) -> Floats:
        """The factor from labeled rows to the whole target; one if the representer includes it."""
        labeling = self.nuisances.labeling
        return np.ones(len(self.sample)) if labeling is None else labeling(self.sample)

    @cached_property
    def residual_weight(self) -> Floats:
        """The weight on each labeled row's residual."""
        return self.riesz * self.inverse_labeling

    @cached_property
    def _regression(self) -> Floats:
        return self.nuisances.regression(self.sample.points)

    @cached_property
    def _surrogate(self) -> Floats:
        assert self.nuisances.surrogate is not None
        return self.nuisances.surrogate(self.sample.extended_points)

    @cached_property
    def _regression_terms(self) -> list[Floats]:
        return [term.values(self.nuisances.regression) for term in self.terms]

    @cached_property
    def representer_terms(self) -> list[Floats]:
        return [term.values(self.nuisances.representer) for term in self.terms]

    def regression(self, update: Update) -> Floats:
        """γ* at the rows as observed."""
        return self._moved(self._regression, update.regression)

    def fitted(self, update: Update) -> Floats:
        """What the outcome is compared with: γ*, or μ* with predictions."""
        if self.nuisances.surrogate is None:
            return self.regression(update)
        return self._moved(self._surrogate, update.surrogate)

    def plug_in(self, update: Update) -> Floats:
        """m(x, γ*), a column for each component."""
        values, moving = self._regression_terms, update.regression
        if moving is not None:
            values = [self._moved_term(number, moving) for number in range(len(values))]
        return self._combine(values)

    def effects(self, update: Update) -> Floats:
        """What every row adds, labeled or not: m(x, γ*), and α (μ* − γ*) with predictions."""
        effects = self.plug_in(update)
        if self.nuisances.surrogate is not None:
            gap = self.fitted(update) - self.regression(update)
            effects[np.arange(len(gap)), self.component] += self.riesz * gap
        return effects

    def of_representer(self) -> Floats:
        """m(x, α), a column for each component."""
        return self._combine(self.representer_terms)

    def _moved(self, values: Floats, moving: Fluctuation | None) -> Floats:
        if moving is None:
            return values
        return moving.move(values, moving.steps[self.sample.group, self.component] * self.riesz)

    def _moved_term(self, number: int, moving: Fluctuation) -> Floats:
        term, values = self.terms[number], self._regression_terms[number]
        step = moving.steps[self.sample.group, term.component]
        push = step * self.representer_terms[number]
        if not term.is_slope:
            return moving.move(values, push)
        return moving.move_slope(self._regression, step * self.riesz, values, push)

    def _combine(self, values: list[Floats]) -> Floats:
        totals = np.zeros((len(self.sample), self.question.components))
        for term, value in zip(self.terms, values, strict=True):
            totals[:, term.component] += term.coefficient * value
        return totals
