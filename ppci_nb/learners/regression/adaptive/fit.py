"""A finished fit: its predictions, its slopes, and how it answers to its training outcomes."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ppci_nb.arrays import Floats
from ppci_nb.data.points import Points
from ppci_nb.io.limits import chunk_rows
from ppci_nb.learners.contrast import Contrast
from ppci_nb.learners.features.bases import Basis
from ppci_nb.learners.features.inputs import Inputs
from ppci_nb.learners.features.training import Training
from ppci_nb.learners.regression.adaptive.gram import LevelSystem
from ppci_nb.learners.regression.adaptive.smoother import Smoother
from ppci_nb.learners.regression.adaptive.terms import REMAINDER, Link, Term, modifiers
from ppci_nb.learners.regression.base import Regression
from ppci_nb.learners.regression.evidence import Posterior

# How far past its fits of the training rows a prediction may go, as a share of their range.
_MARGIN = 0.25

Coefficients = Mapping[Term, Floats]
"""For each term, (its features or levels, ...)."""


@dataclass(eq=False)
class SmoothFit(Regression):
    inputs: Inputs
    coefficients: Coefficients
    link: Link
    limits: tuple[float, float]
    """Of η."""
    _last: tuple[Floats, Floats] | None = field(default=None, init=False, repr=False)

    @classmethod
    def of(cls, smoother: Smoother) -> SmoothFit:
        states = smoother.intercepts | smoother.terms
        coefficients = {term: state.coefficients for term, state in states.items()}
        low, high = smoother.eta.min(), smoother.eta.max()
        # A logit is bounded already, and a dose needs its slope everywhere.
        is_free = smoother.layout.continuous or not smoother.is_linear
        margin = np.inf if is_free else _MARGIN * (high - low)
        return cls(smoother.inputs, coefficients, smoother.link, (low - margin, high + margin))

    def __call__(self, points: Points) -> Floats:
        return self.link.origin + self.link.unit * self.link.mean(self.eta(points))

    def slope(self, points: Points) -> Floats:
        return self.link.unit * self.link.rate(self.eta(points)) * self.eta_slope(points)

    def eta(self, points: Points) -> Floats:
        by = modifiers(self.inputs.layout, points.d)
        return np.sum(self._by_modifier(points) * by, axis=0).clip(*self.limits)

    def eta_slope(self, points: Points) -> Floats:
        moving = by_modifier(self.inputs, self.coefficients, points, is_slope=True)
        return moving[0] + points.d * moving[1] + self._by_modifier(points)[1]

    def held_back(self, points: Points) -> Floats:
        change = np.zeros(len(points))
        rows = np.flatnonzero(self.inputs.strays(points) | np.isin(self.eta(points), self.limits))
        if len(rows):
            free = replace(self, inputs=self.inputs.unbounded(), limits=(-np.inf, np.inf))
            change[rows] = free(points.take(rows)) - self(points.take(rows))
        return change

    def _by_modifier(self, points: Points) -> Floats:
        # The arms of a contrast share their covariates, and so their features.
        last = self._last
        if last is not None and last[0] is points.z and not self.inputs.layout.continuous:
            return last[1]
        values = by_modifier(self.inputs, self.coefficients, points)
        self._last = (points.z, values)
        return values


def by_modifier(
    inputs: Inputs, coefficients: Coefficients, points: Points, is_slope: bool = False
) -> Floats:
    """(modifiers, rows, ...): the sum of the terms under each modifier, or of their slopes."""
    shape = next(iter(coefficients.values())).shape[1:]
    sums = np.zeros((len(modifiers(inputs.layout, points.d[:0])), len(points), *shape))
    for rows, term, features in _features(inputs, coefficients, points, is_slope):
        beta = coefficients[term]
        if term.levels is None:
            sums[term.modifier, rows] += features @ beta
        else:
            effects = np.concatenate([beta, np.zeros((1, *shape))])[term.levels(points.take(rows))]
            sums[term.modifier, rows] += (features[:, 0] * effects.T).T
    return sums


def _features(
    inputs: Inputs, terms: Coefficients, points: Points, is_slope: bool
) -> Iterator[tuple[slice, Term, Floats]]:
    """Each term's features without its modifier, a bounded run of rows at a time."""
    size = chunk_rows(sum(len(beta) for term, beta in terms.items() if term.levels is None))
    for rows in (slice(start, start + size) for start in range(0, len(points), size)):
        at, known = inputs(points.take(rows)), dict[Basis, Floats]()
        for term in terms:
            if term.basis not in known:
                known[term.basis] = term.basis.slope(at) if is_slope else term.basis(at)
            yield rows, term, known[term.basis]


@dataclass(frozen=True, eq=False)
class Jacobian:
    """`Linearisation`, with the terms and their penalties taken as given."""

    fit: SmoothFit
    posterior: Posterior
    """Of the dense coefficients."""
    system: LevelSystem
    absorbed: Floats
    """M⁻¹ SᵀWX: (levels, dense coefficients)."""
    prior_precisions: Floats
    trained_on: Sequence[Contrast]
    """Of the inner folds, which the fits of all the folds share."""
    training_weight: Floats

    @classmethod
    def of(
        cls, fit: SmoothFit, smoother: Smoother, training: Training, precisions: Floats
    ) -> Jacobian:
        # A fit to another fit's values has no noise of its own to propagate.
        inner_folds = () if training.unseen_variance else training.inner_folds
        rows = [inner_fold.labeled.contrast for inner_fold in inner_folds]
        solution = smoother.posterior, smoother.system, smoother.absorbed
        return cls(fit, *solution, precisions, rows, smoother.weight)

    def sums(self, points: Points, weights: Floats, is_slope: bool = False) -> Floats:
        fit, link = self.fit, self.fit.link
        eta, by = fit.eta(points), modifiers(fit.inputs.layout, points.d)
        rate = link.unit * link.rate(eta)
        if not is_slope:
            return self._sums(points, weights, by * rate)
        outer = by * (link.unit * link.bend(eta) * fit.eta_slope(points)) + np.outer([0, 1], rate)
        return self._sums(points, weights, outer) + self._sums(points, weights, by * rate, True)

    def _sums(self, points: Points, weights: Floats, by: Floats, is_slope: bool = False) -> Floats:
        terms = self.fit.coefficients
        sums = {term: np.zeros((len(weights), len(beta))) for term, beta in terms.items()}
        modified = by[:, None, :] * weights
        for rows, term, features in _features(self.fit.inputs, terms, points, is_slope):
            row_weights = modified[term.modifier, :, rows]
            if term.levels is None:
                sums[term] += row_weights @ features
            else:
                sums[term] += term.levels.sums(points.take(rows), row_weights * features.T)[:, :-1]
        return np.hstack(list(sums.values()))

    @property
    def has_guess(self) -> bool:
        return any(term.kind == REMAINDER for term in self.fit.coefficients)

    def guessed(self, gradients: Floats) -> Floats:
        added = [beta for term, beta in self.fit.coefficients.items() if term.kind == REMAINDER]
        return gradients[:, len(self.prior_precisions) :] @ np.concatenate([[], *added])

    def propagate(self, gradients: Floats) -> tuple[Floats, Floats]:
        fit, noise = self.fit, self.posterior.noise
        points = Contrast.concatenate(self.trained_on).points
        joint = {term: beta for term, beta in fit.coefficients.items() if term.kind != REMAINDER}
        ends = len(self.posterior.root), len(self.prior_precisions)
        dense, by_level, _ = np.split(gradients.T, ends)
        dense = self.posterior.covariance_times(dense - self.absorbed.T @ by_level)
        moved = np.vstack([dense, noise * self.system.solve(by_level) - self.absorbed @ dense])
        pieces = np.split(moved, np.cumsum([len(beta) for beta in joint.values()])[:-1])
        pulls = by_modifier(fit.inputs, dict(zip(joint, pieces, strict=True)), points)
        per_row = self.training_weight / (noise * fit.link.unit)
        by = modifiers(fit.inputs.layout, points.d) * per_row
        return np.einsum("mi,miq->iq", by, pulls), self.prior_precisions @ moved**2
