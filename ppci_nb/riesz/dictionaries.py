"""Dictionaries: the features that the weights are to balance."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from itertools import combinations_with_replacement
from math import comb
from typing import ClassVar

import numpy as np

from ppci_nb.data.limits import check_size
from ppci_nb.data.records import Floats
from ppci_nb.features.bases import Affine, Basis, Columns, Monomials, Stack, inputs, numeric_inputs
from ppci_nb.features.smooth import Spline, Tamed
from ppci_nb.features.training import Training
from ppci_nb.regression.base import Regression
from ppci_nb.riesz.problem import Problem


class Dictionary(ABC):
    """Builds a basis from training rows. The intercept and the blocks for arms are added to it."""

    name: ClassVar[str]
    smooth: ClassVar[bool] = True
    shared: ClassVar[bool] = False
    """Whether the basis is the same in every fold, and hashable by value."""

    @abstractmethod
    def fit(self, training: Training, guide: Regression | None, seed: int) -> Basis: ...

    def prior(self, problem: Problem) -> Floats | None:
        """A matrix that recombines the features for one arm, to change what the penalty means."""
        return None


@dataclass(frozen=True)
class Linear(Dictionary):
    """The covariates as they are, and the dose."""

    name = "linear"
    shared = True

    def fit(self, training: Training, guide: Regression | None, seed: int) -> Basis:
        return Columns(inputs(training.layout))


@dataclass(frozen=True)
class Polynomial(Dictionary):
    """All products up to `degree`. Higher degrees are scaled down, and so penalised more."""

    degree: int = 2
    name = "polynomial"

    def fit(self, training: Training, guide: Regression | None, seed: int) -> Basis:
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
class Splines(Dictionary):
    """A natural cubic spline in each numeric column, penalised for roughness."""

    knots: int = 7
    name = "spline"

    def fit(self, training: Training, guide: Regression | None, seed: int) -> Basis:
        points, layout = training.labeled.points, training.layout
        curves = [Spline.fit(Columns((j,)), points, self.knots) for j in numeric_inputs(layout)]
        return Stack((Columns(inputs(layout)), Affine(Stack(tuple(curves)), 0.0, np.array([0.5]))))
