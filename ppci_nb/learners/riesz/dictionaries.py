"""Dictionaries: the features that the weights are to balance."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from itertools import combinations_with_replacement
from math import comb

import numpy as np

from ppci_nb.arrays import Floats
from ppci_nb.io.limits import check_size
from ppci_nb.learners.arguments import require_whole
from ppci_nb.learners.features.bases import (
    Affine,
    Basis,
    Columns,
    Monomials,
    Stack,
    Tamed,
    inputs,
    numeric_inputs,
)
from ppci_nb.learners.features.bases import Spline as Curve
from ppci_nb.learners.features.training import Fitted, Training
from ppci_nb.learners.regression.base import Regression
from ppci_nb.learners.riesz.dual import default_loss, fit_dual_linear
from ppci_nb.learners.riesz.losses import Loss, described
from ppci_nb.learners.riesz.problem import Problem
from ppci_nb.wording import Description


@dataclass(frozen=True)
class Aim:
    """What is minimised. None leaves the loss to the dictionary and the penalty to the data."""

    loss: Loss | None = None
    penalty: float | None = None
    q: float = 2.0


class Dictionary(ABC):
    """Builds a basis from training rows. The intercept and the blocks for arms are added to it."""

    name: str
    prose = ""
    """What a paper calls its features."""
    smooth: bool = True
    """Whether the basis has exact slopes in the dose."""
    shared: bool = False
    """Whether the basis is the same in every fold, and hashable by value."""
    reads_arm: bool = True
    """Whether the features may differ between the arms of a discrete treatment."""
    reads_outcomes: bool = False
    thread_safe: bool = True

    @abstractmethod
    def fit(self, training: Training, outcome_fit: Regression | None, seed: int) -> Basis: ...

    def prior(self, problem: Problem) -> Floats | None:
        """A matrix that recombines the features for one arm, to change what the penalty means."""
        return None

    @property
    def description(self) -> Description:
        return Description(f"{self.name} dictionary", self.prose)

    def learn(
        self, training: Training, outcome_fit: Regression | None, seed: int, aim: Aim
    ) -> Fitted:
        """The representer: by default, linear in the basis in the dual coordinate."""
        loss, basis = aim.loss or default_loss(training), self.fit(training, outcome_fit, seed)
        fit = fit_dual_linear(
            training, basis, loss, aim.penalty, self.shared, self.prior, aim.q, self.reads_arm
        )
        kind = "" if aim.q == 2 else ", lasso" if aim.q == 1 else f", q = {aim.q:g}"
        fit.description = described(self.description, loss, kind)
        return fit


@dataclass(frozen=True)
class Linear(Dictionary):
    """The covariates as they are, and the dose."""

    name = "linear"
    prose = "linear features"
    shared = True
    reads_arm = False

    def fit(self, training: Training, outcome_fit: Regression | None, seed: int) -> Basis:
        return Columns(inputs(training.layout))


@dataclass(frozen=True)
class Polynomial(Dictionary):
    """All products up to `degree`. Higher degrees are scaled down, and so penalised more."""

    degree: int = 2
    name = "polynomial"
    prose = "polynomial features"
    reads_arm = False

    def __post_init__(self) -> None:
        require_whole(self, "degree", 1, 100)

    def fit(self, training: Training, outcome_fit: Regression | None, seed: int) -> Basis:
        every, points = inputs(training.layout), training.labeled.points
        width = comb(len(every) + self.degree, self.degree)
        what = f"A polynomial of degree {self.degree} in {len(every)} columns"
        check_size(max(len(points), 8 * width), width, what, "Lower the degree, or use splines.")
        numeric = set(numeric_inputs(training.layout))
        factors = [
            monomial
            for degree in range(1, self.degree + 1)
            for monomial in combinations_with_replacement(range(len(every)), degree)
            if all(every[j] in numeric or monomial.count(j) == 1 for j in monomial)
        ]
        sizes = np.array([0.4 ** (len(monomial) - 1) for monomial in factors])
        return Affine.standardising(
            Monomials(Tamed.fit(Columns(every), points), factors), points, sizes
        )


@dataclass(frozen=True)
class Spline(Dictionary):
    """A natural cubic spline in each numeric column, penalised for roughness."""

    knots: int = 7
    name = "spline"
    prose = "spline features"
    reads_arm = False

    def __post_init__(self) -> None:
        require_whole(self, "knots", 3, 1_000)

    def fit(self, training: Training, outcome_fit: Regression | None, seed: int) -> Basis:
        points, layout = training.labeled.points, training.layout
        width = len(inputs(layout)) + self.knots * len(numeric_inputs(layout))
        what = f"A spline with {self.knots} knots in each column"
        check_size(max(len(points), 8 * width), width, what, "Use fewer knots or covariates.")
        curves = [Curve.fit(Columns((j,)), points, self.knots) for j in numeric_inputs(layout)]
        return Stack((Columns(inputs(layout)), Affine(Stack(tuple(curves)), 0.0, np.array([0.5]))))
