"""The default dictionary: the covariates, and whatever the regression found to matter."""

from dataclasses import dataclass, replace

import numpy as np

from ppci_nb.data.records import Floats, Points
from ppci_nb.features.bases import (
    DOSE,
    Affine,
    Basis,
    Columns,
    Monomials,
    Product,
    Stack,
    numeric_inputs,
)
from ppci_nb.features.smooth import Capped, Spline, Tamed
from ppci_nb.features.training import Training
from ppci_nb.regression.adaptive import Adaptive
from ppci_nb.regression.base import Regression
from ppci_nb.riesz.dictionaries import Dictionary


@dataclass(frozen=True)
class Guided(Dictionary):
    name = "adaptive"

    def fit(self, training: Training, guide: Regression | None, seed: int) -> Basis:
        points, layout = training.labeled.points, training.layout
        covariates = Capped(Tamed.fit(Columns(tuple(range(len(layout.features)))), points), 4.0)
        squares = Monomials(covariates, [(j, j) for j in numeric_inputs(layout) if j != DOSE])
        parts: list[Basis] = [covariates, Affine.standardising(squares, points, 0.4)]
        if layout.continuous:
            surprise = _surprise(training, seed)
            parts = [
                Affine(surprise, 0.0, np.array([5.0])),
                Affine(Spline.fit(surprise, points, 7), 0.0, np.array([0.5])),
                Product(surprise, Stack(tuple(parts))),
                Affine(covariates, 0.0, np.array([0.5])),
            ]
        return Stack(tuple(parts))


@dataclass(frozen=True, eq=False)
class _Residual(Basis):
    expected: Regression

    def __call__(self, points: Points) -> Floats:
        return (points.d - self.expected(Points(np.zeros(len(points)), points.z)))[:, None]

    def slope(self, points: Points) -> Floats:
        return np.ones((len(points), 1))


def _surprise(training: Training, seed: int) -> Basis:
    """The dose less its expectation given the covariates, standardised."""
    blocks = tuple(
        block.map(lambda sample: replace(sample, y=sample.points.d)) for block in training.blocks
    )
    doses = Training(blocks, replace(training.layout, treatment=None))
    return Affine.standardising(_Residual(Adaptive().fit(doses, seed)), training.labeled.points)
