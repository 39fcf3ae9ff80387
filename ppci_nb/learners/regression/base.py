"""What a regression learner is."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from ppci_nb.arrays import Floats
from ppci_nb.data.points import Points
from ppci_nb.learners.features.bases import Basis
from ppci_nb.learners.features.inputs import Through
from ppci_nb.learners.features.training import Fitted, Training


class Linearisation(Protocol):
    """How a fit answers to its training outcomes."""

    @property
    def has_guess(self) -> bool:
        """Whether a part of the fit goes beyond what those outcomes show."""
        ...

    def guessed(self, gradients: Floats) -> Floats:
        """How far that part moves quantities with these gradients."""
        ...

    def sums(self, points: Points, weights: Floats, is_slope: bool = False) -> Floats:
        """The gradient in the fit's coefficients of each row of `weights` times the predictions.

        With `is_slope`, times their slopes in the dose.
        """
        ...

    def propagate(self, gradients: Floats) -> tuple[Floats, Floats]:
        """Errors in quantities with these gradients (a row each) in the coefficients.

        Returns the weight of each training row's noise in each quantity (rows × quantities), and
        the variance of the part of each one's error that comes from shrinkage.
        """
        ...


class Regression(Fitted):
    """An estimate of E[Y | X], in the outcome's units."""

    linearisation: Linearisation | None = None
    discoveries: tuple[Through, ...] = ()
    """Curves in the covariates that were found to predict the treatment, for the weights."""
    terms: tuple[tuple[str, tuple[int, ...], Basis], ...] = ()
    """The kind, the inputs and the features of every term that a search added."""
    memorised: float = 0.0
    """The share of the training rows' noise that it has fitted, if that is known."""

    def held_back(self, points: Points) -> Floats:
        """How much larger the predictions would be, but for bounds on how far it extrapolates."""
        return np.zeros(len(points))


class RegressionLearner(ABC):
    smooth: bool = False
    """Whether its fits have exact slopes in the dose."""
    thread_safe: bool = True
    has_posterior: bool = False
    may_memorise: bool = True
    """Whether its residuals on the training rows can be far smaller than on new rows."""

    @abstractmethod
    def fit(self, training: Training, seed: int) -> Regression:
        """Only the labeled rows of `training` have outcomes."""

    def pooled(self, fits: Sequence[Regression]) -> Regression:
        """The outcome fit for weights that serve several outcomes, given each one's fit."""
        return fits[0]

    def for_fractions(self) -> RegressionLearner:
        """The learner to use when the outcomes are another model's fitted means."""
        return self


def outcome_scale(y: Floats, weight: Floats) -> tuple[float, float]:
    """The weighted mean and standard deviation, the latter one for a constant outcome."""
    center = float(np.average(y, weights=weight))
    spread = float(np.sqrt(np.average((y - center) ** 2, weights=weight)))
    return center, spread if spread > 1e-14 * abs(center) else 1.0


def information_weights(weight: Floats) -> Floats:
    """Sampling weights scaled to sum to the effective sample size, for use in a likelihood."""
    return weight * (weight.sum() / (weight @ weight))
