"""Learners whose answers are known in closed form, and a way to see inside an analysis."""

from dataclasses import dataclass

import numpy as np

from ppci_nb.analysis import infer
from ppci_nb.learners.regression import Regression, RegressionLearner
from ppci_nb.learners.riesz import RieszLearner


def findings(data, unlabeled=None, **options):
    return infer(data, unlabeled=unlabeled, **{"outcome": "y", **options}).findings[0]


def headline(found):
    return float(found.estimates.values[0]), float(found.estimates.se[0])


@dataclass(eq=False)
class _Formula(Regression):
    formula: object
    layout: object

    def __call__(self, points):
        rows = self.layout.decode(points.d, points.z)
        return np.zeros(len(points)) + np.asarray(self.formula(rows), dtype=float)


@dataclass(frozen=True)
class KnownRegression(RegressionLearner):
    """A function of a frame in the user's units, whatever the training rows."""

    formula: object

    def fit(self, training, seed):
        return _Formula(self.formula, training.layout)


@dataclass(frozen=True)
class KnownRepresenter(RieszLearner):
    formula: object
    smooth = False

    def fit(self, training, outcome_fit, seed):
        return _Formula(self.formula, training.layout)


@dataclass(eq=False)
class _Lines(Regression):
    """A line in the covariates for each arm; or one for the level and one for the dose."""

    layout: object
    coefficients: object = 1.0

    def features(self, points, slope=False):
        if self.layout.continuous:
            left = np.column_stack([np.ones(len(points)), points.d])
            left = np.broadcast_to([0.0, 1.0], left.shape) if slope else left
        else:
            left = np.eye(self.layout.arms)[points.d.astype(int)]
        right = np.column_stack([np.ones(len(points)), points.z])
        return np.einsum("ij,ik->ijk", left, right).reshape(len(points), -1)

    def __call__(self, points):
        return self.features(points) @ self.coefficients

    def slope(self, points):
        return self.features(points, slope=True) @ self.coefficients


class LeastSquaresRepresenter(RieszLearner):
    """Unpenalised Riesz regression under the squared loss."""

    smooth = True

    def fit(self, training, outcome_fit, seed):
        lines, labeled = _Lines(training.layout), training.labeled
        features = lines.features(labeled.points)
        gram = (features.T * labeled.weight) @ features / labeled.weight.sum()
        target = sum(t.coefficient @ lines.features(t.points, t.is_slope) for t in training.terms)
        return _Lines(training.layout, np.linalg.solve(gram, target))
