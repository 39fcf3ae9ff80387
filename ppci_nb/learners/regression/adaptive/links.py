"""Between the linear predictor η and the outcome, which is origin + unit × mean(η).

Both links are canonical: mean, rate and bend are the cumulant's first three derivatives.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from ppci_nb.arrays import Floats
from ppci_nb.learners.features.training import Training
from ppci_nb.learners.regression.base import outcome_scale

_MAX_LOGIT = 12.0


@dataclass(frozen=True)
class Link:
    """A change of units."""

    origin: float
    unit: float
    name = "linear"

    @staticmethod
    def of(training: Training) -> Link:
        if training.bounds is not None:
            return Logit(training.bounds[0], training.bounds[1] - training.bounds[0])
        return Link(*outcome_scale(training.labeled.y, training.labeled.weight))

    def inverse(self, mean: float) -> float:
        return mean

    def cumulant(self, eta: Floats) -> Floats:
        return eta**2 / 2

    def mean(self, eta: Floats) -> Floats:
        return eta

    def rate(self, eta: Floats) -> Floats:
        return np.ones(len(eta))

    def bend(self, eta: Floats) -> Floats:
        return np.zeros(len(eta))


class Logit(Link):
    name = "logistic"

    def inverse(self, mean: float) -> float:
        return float(logit(np.clip(mean, 1e-4, 1 - 1e-4)))

    def cumulant(self, eta: Floats) -> Floats:
        return np.maximum(eta, 0) + np.log1p(np.exp(-np.abs(eta)))

    def mean(self, eta: Floats) -> Floats:
        return expit(np.clip(eta, -_MAX_LOGIT, _MAX_LOGIT))

    def rate(self, eta: Floats) -> Floats:
        return (mean := self.mean(eta)) * (1 - mean)

    def bend(self, eta: Floats) -> Floats:
        return self.rate(eta) * (1 - 2 * self.mean(eta))
