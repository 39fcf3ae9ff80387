"""The leaves of a forest, as a sparse dictionary."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.tree import DecisionTreeRegressor, ExtraTreeRegressor

from ppci_nb.arrays import Floats, Integers
from ppci_nb.data.points import Points
from ppci_nb.learners.arguments import require_whole
from ppci_nb.learners.features.bases import Basis, Columns, Stack, inputs
from ppci_nb.learners.features.training import Training
from ppci_nb.learners.regression.base import Regression
from ppci_nb.learners.riesz.dictionaries import Dictionary, Polynomial
from ppci_nb.learners.riesz.dual import Learned, fit_dual_linear
from ppci_nb.learners.riesz.losses import Squared
from ppci_nb.learners.riesz.problem import arm_of, labeled_mass, signed_coefficient

_MAX_ROWS = 10_000


@dataclass(frozen=True)
class Forest(Dictionary):
    """Indicators of the leaves of `trees` trees, which split where the weights vary.

    Each has at most `leaves` leaves, by default the cube root of the number of rows. With a
    regression at hand, every third tree splits where that varies instead.
    """

    trees: int = 36
    leaves: int | None = None
    name = "forest"
    prose = "forest features"
    reads_outcomes = True
    smooth = False
    reads_arm = False

    def __post_init__(self) -> None:
        require_whole(self, "trees", 1, 10_000)
        require_whole(self, "leaves", 2, 100_000, optional=True)

    def fit(self, training: Training, outcome_fit: Regression | None, seed: int) -> Basis:
        columns, rng = Columns(inputs(training.layout)), np.random.default_rng(seed)
        if not columns.indices:
            return Stack(())
        folds = [rest for rest, _ in training.tuning_folds()][: self.trees]
        tasks = [_weights_task(training.only(rest), columns, rng) for rest in folds]
        tasks = tasks or [_weights_task(training, columns, rng)]
        if not all(len(x) for x, _, _ in tasks):  # Hardly any rows bear on the estimand.
            return Stack(())
        outcome_trees = 0 if outcome_fit is None else self.trees // 3
        blind_to = [tree % len(tasks) for tree in range(self.trees - outcome_trees)] + [
            -1
        ] * outcome_trees
        if outcome_fit is not None:
            tasks.append(_outcome_task(training, columns, outcome_fit))
        leaves = self.leaves or max(round(len(training.labeled) ** (1 / 3)), 2)
        # Random cuts make the trees differ, which a lone tree has no need of.
        kind = ExtraTreeRegressor if self.trees > 1 else DecisionTreeRegressor
        trees = [
            kind(
                max_leaf_nodes=leaves,
                min_weight_fraction_leaf=0.25 / leaves,
                random_state=int(rng.integers(2**31)),
            ).fit(*tasks[task], check_input=False)
            for task in blind_to
        ]
        size = np.sqrt(len(columns.indices) / self.trees)
        return _Leaves(columns, [tree.tree_ for tree in trees], np.array(blind_to), size)


@dataclass(frozen=True, eq=False)
class _Leaves(Learned):
    columns: Basis
    trees: list[Any]
    tree_blind_to: Integers
    size: float

    @property
    def blind_to(self) -> Integers:
        return np.repeat(self.tree_blind_to, [tree.n_leaves for tree in self.trees])

    def __call__(self, points: Points) -> Floats:
        x, width = _single(self.columns(points)), 0
        leaf = np.empty((len(self.trees), len(x)), np.int32)
        for row, tree in zip(leaf, self.trees, strict=True):
            row[:] = (width - 1 + np.cumsum(tree.children_left < 0))[tree.apply(x)]
            width += tree.n_leaves
        starts = np.arange(len(x) + 1) * len(self.trees)
        values = np.full(leaf.size, self.size)
        return sparse.csr_array((values, leaf.T.ravel(), starts), shape=(len(x), width))


_Task = tuple[Any, Floats, Floats]
"""A tree's inputs, outputs and row weights."""


def _weights_task(training: Training, columns: Basis, rng: np.random.Generator) -> _Task:
    """Tell each arm's labeled rows from its target. Weights of unknown sign follow a pilot fit."""
    sample, layout = training.labeled, training.layout
    if not training.signed:
        basis = Polynomial(2 if len(inputs(layout)) <= 20 else 1).fit(training, None, 0)
        pilot = fit_dual_linear(training, basis, Squared(), reads_arm=False)
        return _single(columns(sample.points)), pilot(sample.points)[:, None], sample.weight
    places = [(sample.points, labeled_mass(sample))]
    places += [(term.points, np.abs(signed_coefficient(term))) for term in training.terms]
    keep = min(2 * len(sample), _MAX_ROWS) / max(sum(np.count_nonzero(w) for _, w in places[1:]), 1)
    shares = [_MAX_ROWS / len(sample), *[keep] * (len(places) - 1)]
    x, arm, weight, is_target = [], [], [], []
    for number, ((points, mass), share) in enumerate(zip(places, shares, strict=True)):
        rows = np.flatnonzero((mass > 0) & (rng.random(len(mass)) < share))
        x.append(columns(points.take(rows)))
        arm.append(arm_of(layout, points)[rows])
        weight.append(mass[rows])
        is_target.append(np.full(len(rows), number > 0))
    arms, target, weights = map(np.concatenate, (arm, is_target, weight))
    side = 2 * arms + target
    weights = weights / np.bincount(side, weights)[side]
    return _single(np.vstack(x)), np.eye(layout.arms)[arms] * (2.0 * target - 1)[:, None], weights


def _outcome_task(training: Training, columns: Basis, outcome_fit: Regression) -> _Task:
    sample, arms = training.labeled, training.layout.arms
    sample = sample.take(slice(None, None, 1 + len(sample) // _MAX_ROWS))
    points = sample.points
    each = [points.at(np.full(len(points), float(arm))) for arm in range(arms)]
    fitted = np.column_stack([outcome_fit(at) for at in (each if arms > 1 else [points])])
    fitted -= fitted.mean(axis=0)
    # Rounded, so that the outcome's units do not break ties between splits.
    outputs = _single(fitted / (fitted.std() or 1.0)).astype(float)
    return _single(columns(points)), outputs, sample.weight


def _single(values: Floats) -> Any:
    return np.ascontiguousarray(values, dtype=np.float32)
