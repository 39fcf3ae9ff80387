"""Least squares with slopes that vary with the treatment, from inner folds' cross-products."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ppci_nb.arrays import Floats
from ppci_nb.data.layout import Layout
from ppci_nb.data.points import Points
from ppci_nb.io.limits import check_size
from ppci_nb.learners.features.training import InnerFold, Training
from ppci_nb.learners.regression.base import Regression, RegressionLearner
from ppci_nb.learners.regression.evidence import FREE, Moments, maximise_evidence
from ppci_nb.wording import Description

_ROWS_PER_COEFFICIENT = 4


class Linear(RegressionLearner):
    """A line for each arm, or one with dose × covariate terms; ridge where rows are few."""

    smooth, may_memorise = True, False

    def fit(self, training: Training, seed: int) -> Regression:
        layout = training.layout
        width = (len(layout.features) + 1) * (1 + layout.continuous)
        check_size(width, 8 * width, "The linear regression", "Choose fewer covariates.")
        summaries = [
            inner_fold.remember(Linear, partial(_summarise, inner_fold, layout))
            for inner_fold in training.inner_folds
        ]
        free = [0, len(layout.features) + 1] if layout.continuous else [0]
        arms = [_solve([summary[arm] for summary in summaries], free) for arm in range(layout.arms)]
        coefficients = np.array([coefficients for coefficients, _ in arms])
        fit = _Lines(coefficients.reshape(-1, len(layout.features) + 1), layout.continuous)
        fit.description = Description("linear", "linear regression")
        if any(ridge for _, ridge in arms):
            fit.description = Description("linear, ridge", "ridge regression")
        rows = sum(len(inner_fold.labeled) for inner_fold in training.inner_folds)
        fit.memorised = min(coefficients.size / rows, 1.0)
        return fit


@dataclass(eq=False)
class _Lines(Regression):
    coefficients: Floats
    """An intercept and slopes for each arm; or for the level and for the slope in the dose."""
    continuous: bool

    def __call__(self, points: Points) -> Floats:
        lines = points.z @ self.coefficients[:, 1:].T + self.coefficients[:, 0]
        if self.continuous:
            return lines[:, 0] + points.d * lines[:, 1]
        return lines[np.arange(len(points)), points.d.astype(int)]

    def slope(self, points: Points) -> Floats:
        return points.z @ self.coefficients[1, 1:] + self.coefficients[1, 0]


@dataclass(frozen=True)
class _Summary:
    products: Floats
    """Of the features and, last, the outcome less `origin`, which keeps their precision."""
    origin: float
    squared_weight: float


def _summarise(inner_fold: InnerFold, layout: Layout) -> list[_Summary]:
    sample = inner_fold.labeled
    d, z = sample.points.d, sample.points.z
    origin = float(sample.y.mean()) if len(sample) else 0.0
    columns = [np.ones(len(d)), z, *([d, d[:, None] * z] if layout.continuous else [])]
    table = np.column_stack([*columns, sample.y - origin])
    table *= np.sqrt(sample.weight)[:, None]
    arms = [d == arm for arm in range(layout.arms)] if layout.arms > 1 else [slice(None)]
    return [
        _Summary((part := table[arm]).T @ part, origin, float(np.sum(sample.weight[arm] ** 2)))
        for arm in arms
    ]


def _solve(summaries: list[_Summary], free: list[int]) -> tuple[Floats, bool]:
    total = sum(s.products[0, 0] for s in summaries)
    center = sum(s.products[0, -1] + s.origin * s.products[0, 0] for s in summaries) / total
    products = np.zeros_like(summaries[0].products)
    for summary in summaries:
        moved = summary.products.copy()
        moved[-1] += (summary.origin - center) * moved[0]
        moved[:, -1] += (summary.origin - center) * moved[:, 0]
        products += moved
    products *= total / sum(s.squared_weight for s in summaries)
    xx, xy, size = products[:-1, :-1], products[:-1, -1], products[0, 0]
    ridge = size < _ROWS_PER_COEFFICIENT * len(xy)
    if ridge:
        spread = np.sqrt(max(products[-1, -1], 0) / size) or 1.0
        groups = np.ones(len(xy), dtype=np.int64)
        groups[free] = FREE
        moments = Moments(xx, xy / spread, size, size)
        posterior = maximise_evidence(moments, groups, np.full(2, 0.5 / len(xy)), 0.5)
        coefficients = spread * posterior.coefficients
    else:
        coefficients = np.linalg.lstsq(xx, xy, rcond=1e-12)[0]
    coefficients[0] += center
    return coefficients, bool(ridge)
