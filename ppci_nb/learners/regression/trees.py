"""Boosted trees and random forests, with settings that adapt to the data.

scikit-learn takes a second to import, and most fits need no trees, so it is imported on use.
"""

from collections.abc import Callable
from dataclasses import dataclass
from inspect import signature
from typing import Any

import numpy as np

from ppci_nb.arrays import Floats, Mask
from ppci_nb.data.layout import Layout
from ppci_nb.data.points import Points
from ppci_nb.learners.features.training import Training
from ppci_nb.learners.regression.base import Regression, RegressionLearner, outcome_scale
from ppci_nb.parallel import openmp_within_budget
from ppci_nb.wording import Description

_MAX_TREES, _PATIENCE = 1000, 10


class Boosting(RegressionLearner):
    """Gradient boosting, with as many trees as held-out rows call for."""

    def fit(self, training: Training, seed: int) -> Regression:
        sample = training.labeled
        return boost(training, sample.y, tree_inputs(training.layout, sample.points.d), seed)


class Forest(RegressionLearner):
    def fit(self, training: Training, seed: int) -> Regression:
        from sklearn.ensemble import RandomForestRegressor

        sample = training.labeled
        matrix = tree_inputs(training.layout, sample.points.d)
        center, spread = outcome_scale(sample.y, sample.weight)
        leaf = max(2, min(round(len(sample) ** 0.25), len(sample) // 20))
        model = RandomForestRegressor(
            100, min_samples_leaf=leaf, max_features=0.7, random_state=seed
        )
        model.fit(matrix(sample.points), rounded((sample.y - center) / spread), _weights(training))
        fit = Trees(model, matrix, center, spread)
        leaves = f"leaves of {leaf} or more rows"
        fit.description = Description(f"random forest, {leaves}", f"a random forest with {leaves}")
        return fit


@dataclass(eq=False)
class Trees(Regression):
    model: Any
    matrix: Callable[[Points], Floats]
    center: float
    spread: float
    gain: float = 0.0
    """For boosting, the t-statistic of its improvement on a constant, on held-out rows."""

    def __call__(self, points: Points) -> Floats:
        if len(points) == 0:
            return np.empty(0)
        return self.center + self.spread * self.model.predict(self.matrix(points))


def tree_inputs(layout: Layout, seen: Floats) -> Callable[[Points], Floats]:
    """The covariates and then the treatment, with arms in the order `seen` and not by name."""
    arms = seen[np.sort(np.unique(seen, return_index=True)[1])][1:] if layout.arms > 1 else None
    return lambda points: rounded(
        np.column_stack([points.z, points.d if arms is None else points.d[:, None] == arms])
    )


def rounded(values: Floats) -> Floats:
    """Without the last digits, in which a change of units shows and on which ties are broken."""
    return values.astype(np.float32).astype(float)


def boost(training: Training, y: Floats, matrix: Callable[[Points], Floats], seed: int) -> Trees:
    """Boost on `y`, stopping where a held-out inner fold says to; then refit on all the rows."""
    from sklearn.ensemble import HistGradientBoostingRegressor

    x, weight = matrix(training.labeled.points), _weights(training)
    center, spread = outcome_scale(y, training.labeled.weight)
    target = rounded((y - center) / spread)
    model = HistGradientBoostingRegressor(
        learning_rate=0.1,
        max_iter=100,
        max_leaf_nodes=8 if len(y) < 5000 else 24,
        min_samples_leaf=max(2, min(10, len(y) // 20)),
        l2_regularization=1.0,
        early_stopping=False,
        random_state=seed,
    )
    gain = 0.0
    with openmp_within_budget():
        if folds := list(training.tuning_folds()):
            sizes = [len(inner_fold.labeled) for inner_fold in training.inner_folds]
            held = np.isin(np.repeat(np.arange(len(sizes)), sizes), folds[0][1])
            best, predicted = _stopped_early(model, x, target, weight, held)
            saved = target[held] ** 2 - (target[held] - predicted) ** 2
            saved *= training.labeled.weight[held]
            gain = float(saved.sum() / (np.linalg.norm(saved) or 1.0))
            model.set_params(early_stopping=False, max_iter=max(1, round(1.2 * best)))
        fit = Trees(model.fit(x, target, weight), matrix, center, spread, gain)
    fit.description = Description(
        "gradient boosting, stopped early", "gradient boosting with early stopping"
    )
    return fit


def _stopped_early(
    model: Any, x: Floats, y: Floats, weight: Floats | None, held: Mask
) -> tuple[int, Floats]:
    """The best number of trees for the `held` rows, and their predictions where it stopped."""
    seen_weight, held_weight = (None, None) if weight is None else (weight[~held], weight[held])
    seen = x[~held], y[~held], seen_weight
    if _takes_held_rows(model):
        model.set_params(early_stopping=True, max_iter=_MAX_TREES, n_iter_no_change=_PATIENCE)
        model.fit(*seen, X_val=x[held], y_val=y[held], sample_weight_val=held_weight)
        return int(np.argmax(model.validation_score_)), model.predict(x[held])
    for trees in (_MAX_TREES // 16, _MAX_TREES // 4, _MAX_TREES):
        model.set_params(max_iter=trees).fit(*seen)
        constant = np.average(y[~held], weights=seen_weight)
        errors = [np.average((y[held] - constant) ** 2, weights=held_weight)]
        for predicted in model.staged_predict(x[held]):
            errors.append(np.average((y[held] - predicted) ** 2, weights=held_weight))
            if len(errors) > _PATIENCE and min(errors[-_PATIENCE:]) >= errors[-_PATIENCE - 1]:
                return int(np.argmin(errors)), predicted
    return int(np.argmin(errors)), predicted


def _takes_held_rows(model: Any) -> bool:
    """From scikit-learn 1.7. Colab has an earlier one."""
    return "X_val" in signature(model.fit).parameters


def _weights(training: Training) -> Floats | None:
    weight = training.labeled.weight
    return weight / weight.mean() if np.ptp(weight) > 1e-9 * weight.max() else None
