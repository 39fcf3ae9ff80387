"""A sum of penalised terms, each shared between the arms as far as the data say."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import expit, logit

from ppci_nb.data.layout import Layout
from ppci_nb.data.records import Floats, Points
from ppci_nb.features.bases import Basis, Stack
from ppci_nb.features.training import Training
from ppci_nb.regression.base import Regression, information_weights, outcome_scale
from ppci_nb.regression.evidence import FREE, Moments, Posterior, maximise_evidence
from ppci_nb.regression.noise import noise_precisions

_MOST_LOGIT = 12.0


@dataclass(eq=False)
class Effect:
    """A term of the model. Its features share a prior variance under each modifier."""

    basis: Basis
    values: Floats
    """The features at the training rows."""
    inputs: tuple[int, ...]
    kind: str
    variances: Floats | None = None
    coefficients: Floats | None = None
    """From the last fit, as are the variances; a row for each modifier."""


def modifiers(layout: Layout, d: Floats) -> Floats:
    """What each effect is multiplied by: one, and then each arm's indicator or the dose."""
    if layout.continuous:
        return np.column_stack([np.ones(len(d)), d])
    if layout.arms == 1:
        return np.ones((len(d), 1))
    return np.column_stack([np.ones(len(d)), d[:, None] == np.arange(layout.arms)])


@dataclass(frozen=True)
class Link:
    """Between the outcome and the linear predictor: a logit on `bounds`, or a change of units."""

    origin: float
    unit: float
    is_logit: bool

    @classmethod
    def of(cls, training: Training) -> Link:
        if training.bounds is not None:
            return cls(training.bounds[0], training.bounds[1] - training.bounds[0], True)
        return cls(*outcome_scale(training.labeled.y, training.labeled.weight), False)

    def mean(self, eta: Floats) -> Floats:
        return expit(np.clip(eta, -_MOST_LOGIT, _MOST_LOGIT)) if self.is_logit else eta

    def rate(self, eta: Floats) -> Floats:
        return (mean := self.mean(eta)) * (1 - mean) if self.is_logit else np.ones(len(eta))

    def bend(self, eta: Floats) -> Floats:
        return self.rate(eta) * (1 - 2 * self.mean(eta)) if self.is_logit else np.zeros(len(eta))


class Smoother:
    """The state of a fit while effects are added to it and dropped from it."""

    def __init__(self, training: Training) -> None:
        sample = training.labeled
        self.layout, self.points, self.link = training.layout, sample.points, Link.of(training)
        self.y = (sample.y - self.link.origin) / self.link.unit
        self.weight = self.sampling_weight = information_weights(sample.weight)
        self.cluster = sample.cluster
        self.modifiers = modifiers(self.layout, sample.points.d)
        start = (self.weight @ self.y + 0.5) / (self.weight.sum() + 1)
        self.intercepts = np.zeros((self.modifiers.shape[1], 1))
        self.intercepts[0] = logit(start) if self.link.is_logit else 0.0
        self.noise = 1.0 if self.link.is_logit else 0.5
        self.learn_noise = not self.link.is_logit or len(np.unique(self.y)) > 2
        self.effects: list[Effect] = []

    def refit(self, effects: Sequence[Effect]) -> None:
        self.effects = list(effects)
        count = self.modifiers.shape[1]
        widths = [effect.values.shape[1] for effect in effects]
        self.features = np.hstack([np.ones((len(self.y), 1)), *(e.values for e in effects)])
        self.owner = np.repeat(np.arange(-1, len(effects)), [1, *widths])
        groups = 1 + self.owner * count + np.arange(count)[:, None]
        groups[:, 0] = FREE
        variances = np.concatenate([[1.0], *(self._start(effect) for effect in effects)])
        self.groups = groups.ravel()
        self.design = expand(self.features, self.modifiers)
        last = (
            np.zeros((count, width)) if effect.coefficients is None else effect.coefficients
            for effect, width in zip(effects, widths, strict=True)
        )
        coefficients = np.hstack([self.intercepts, *last]).ravel()
        self.eta = self.design @ coefficients
        for _ in range(8 if self.link.is_logit else 1):
            before = self.eta
            self.posterior = self._step(coefficients, variances, 4 if self.link.is_logit else 12)
            coefficients, variances = self.posterior.coefficients, self.posterior.variances
            if np.average((self.eta - before) ** 2, weights=self.precision) < 1e-3:
                break
        self.freedom = self.posterior.freedom[1:].reshape(-1, count)
        self.intercepts = self.coefficients[:, :1]
        for number, own in enumerate(variances[1:].reshape(-1, count)):
            effects[number].variances = own
            effects[number].coefficients = self.coefficients[:, self.owner == number]

    def reweigh(self) -> bool:
        """Weight the rows by their precision, if that clearly varies. True if weights changed."""
        if self.link.is_logit:
            return False
        clues = np.column_stack([self.effects[0].values, self.modifiers[:, 1:], self.eta])
        before, plain = self.weight, self.sampling_weight
        precisions = noise_precisions(self.y - self.eta, clues, plain)
        self.weight = plain if precisions is None else plain * precisions
        return self.weight is not before

    def _start(self, effect: Effect) -> Floats:
        fresh = 0.3 * self.noise / max(effect.values.var(axis=0).sum(), 1e-3)
        if effect.variances is None:
            return np.full(self.modifiers.shape[1], fresh)
        # A variance near zero cannot climb back in a few steps if new effects make it useful.
        return np.maximum(effect.variances, fresh / len(self.y))

    def _step(self, start: Floats, variances: Floats, steps: int) -> Posterior:
        """One Newton step from `start`, with `steps` updates of the variances; moves `eta`."""
        rate = self.link.rate(self.eta)
        self.precision = self.weight * rate
        root = np.sqrt(self.precision)
        response = root * (self.eta + (self.y - self.link.mean(self.eta)) / rate)
        x = self.design * root[:, None]
        moments = Moments(
            x.T @ x, x.T @ response, float(response @ response), self.sampling_weight.sum()
        )
        found = maximise_evidence(
            moments, self.groups, variances, self.noise, self.learn_noise, steps
        )
        self.noise = found.noise

        def height(coefficients: Floats) -> float:
            likelihood = self.log_likelihood(self.design @ coefficients).sum()
            return float(likelihood - found.precisions @ coefficients**2 / 2)

        # Where the chances are near 0 or 1, a whole step can overshoot and never come back.
        step, least = found.coefficients - start, height(start) - 1e-6
        for _ in range(20 * self.link.is_logit):
            if height(start + step) >= least:
                break
            step /= 2
        self.eta = self.design @ (start + step)
        return replace(found, coefficients=start + step)

    def log_likelihood(self, eta: Floats) -> Floats:
        """Each row's, up to a constant, if its linear predictor were `eta`."""
        fit = self.y * eta - (np.logaddexp(0, eta) if self.link.is_logit else eta**2 / 2)
        return self.weight * fit / self.noise

    @property
    def score(self) -> Floats:
        """Each row's weighted residual."""
        return self.weight * (self.y - self.link.mean(self.eta))

    @property
    def coefficients(self) -> Floats:
        """A row for each modifier and a column for each feature."""
        return self.posterior.coefficients.reshape(self.modifiers.shape[1], -1)

    def loosen(self, factor: float) -> None:
        """Refit with the prior variances multiplied by `factor`.

        Those of single arms stay as they are, since a small arm's curves would swing freely.
        """
        factors = np.full(len(self.posterior.variances), factor)
        if self.layout.arms > 1:
            factors[1:].reshape(self.freedom.shape)[:, 1:] = 1.0
        loose = self._step(self.posterior.coefficients, self.posterior.variances * factors, 1)
        # The bias from shrinkage is precision × coefficient, and the coefficients are no larger.
        self.posterior = replace(loose, precisions=loose.precisions / factors[self.groups])

    def frozen(self) -> SmoothFit:
        basis = Stack(tuple(effect.basis for effect in self.effects))
        fit = SmoothFit(self.layout, basis, self.coefficients, self.link)
        fit.linearisation = _Tangent(fit, self.posterior, self.points, self.weight)
        return fit


def expand(features: Floats, by: Floats) -> Floats:
    """Every feature times every modifier, with the modifiers varying slowest."""
    return (by[:, :, None] * features[:, None, :]).reshape(len(by), -1)


@dataclass(eq=False)
class SmoothFit(Regression):
    layout: Layout
    basis: Basis
    coefficients: Floats
    link: Link
    _last: tuple[Floats, Floats] | None = field(default=None, init=False, repr=False)

    def __call__(self, points: Points) -> Floats:
        return self.link.origin + self.link.unit * self.link.mean(self.eta(points))

    def slope(self, points: Points) -> Floats:
        return self.link.unit * self.link.rate(self.eta(points)) * self.eta_slope(points)

    def features(self, points: Points) -> Floats:
        return np.column_stack([np.ones(len(points)), self.basis(points)])

    def feature_slopes(self, points: Points) -> Floats:
        return np.column_stack([np.zeros(len(points)), self.basis.slope(points)])

    def eta(self, points: Points) -> Floats:
        return np.sum(self._by_modifier(points) * modifiers(self.layout, points.d), axis=1)

    def eta_slope(self, points: Points) -> Floats:
        moving = self.feature_slopes(points) @ self.coefficients.T
        return moving[:, 0] + points.d * moving[:, 1] + self._by_modifier(points)[:, 1]

    def _by_modifier(self, points: Points) -> Floats:
        # The arms of a contrast share their covariates, and so their features.
        last = self._last
        if last is not None and last[0] is points.z and not self.layout.continuous:
            return last[1]
        values = self.basis(points) @ self.coefficients[:, 1:].T + self.coefficients[:, 0]
        self._last = (points.z, values)
        return values


@dataclass(frozen=True, eq=False)
class _Tangent:
    fit: SmoothFit
    posterior: Posterior
    training_points: Points
    training_weight: Floats

    def __call__(self, points: Points) -> Floats:
        fit = self.fit
        scale = fit.link.unit * fit.link.rate(fit.eta(points))
        return expand(fit.features(points), modifiers(fit.layout, points.d) * scale[:, None])

    def slope(self, points: Points) -> Floats:
        fit = self.fit
        eta, by = fit.eta(points), modifiers(fit.layout, points.d)
        rate = fit.link.unit * fit.link.rate(eta)[:, None]
        bend = fit.link.unit * (fit.link.bend(eta) * fit.eta_slope(points))[:, None]
        outer = expand(fit.features(points), by * bend + rate * np.array([0.0, 1.0]))
        return outer + expand(fit.feature_slopes(points), by * rate)

    def propagate(self, gradients: Floats) -> tuple[Floats, Floats]:
        fit, points = self.fit, self.training_points
        moved = self.posterior.covariance @ gradients.T
        design = expand(fit.features(points), modifiers(fit.layout, points.d))
        per_row = self.training_weight / (self.posterior.noise * fit.link.unit)
        shrinkage = self.posterior.precisions @ moved**2
        return per_row[:, None] * (design @ moved), shrinkage
