"""Nearest-neighbour catchments, whose weights are those of matching."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.neighbors import NearestNeighbors

from ppci_nb.arrays import Floats
from ppci_nb.data.layout import Layout
from ppci_nb.data.points import Points
from ppci_nb.learners.arguments import require_whole
from ppci_nb.learners.features.bases import Basis, Columns, Stack, inputs
from ppci_nb.learners.features.training import Fitted, Training
from ppci_nb.learners.regression.base import Regression
from ppci_nb.learners.riesz.dictionaries import Aim, Dictionary
from ppci_nb.learners.riesz.dual import arm_phrase, no_rows
from ppci_nb.learners.riesz.losses import Squared, described
from ppci_nb.learners.riesz.problem import arm_of, labeled_mass, signed_coefficient


@dataclass(frozen=True)
class Matching(Dictionary):
    """Each row of the target is shared among its `neighbours` nearest labeled rows in each arm.

    Distance is Euclidean in the standardised columns, and by default the number of neighbours is
    the cube root of the arm's rows. Alone, under the squared loss and with no penalty, this gives
    matching weights exactly, ±(1 + times used as a match / matches per row), and a new row gets the
    mean weight of its neighbours. Otherwise, and with a continuous treatment, the features are the
    catchments of up to 400 rows.
    """

    neighbours: int | None = None
    name = "matching"
    smooth = False
    reads_arm = False

    def __post_init__(self) -> None:
        require_whole(self, "neighbours", 1, 1_000_000, optional=True)

    def fit(self, training: Training, outcome_fit: Regression | None, seed: int) -> Basis:
        points, columns = training.labeled.points, Columns(inputs(training.layout))
        if not columns.indices:
            return Stack(())
        size = min(len(points), round(4 * np.sqrt(len(points))), 400)
        chosen = np.random.default_rng(seed).choice(len(points), size, replace=False)
        landmarks = np.unique(columns(points.take(chosen)), axis=0)
        count = min(self.neighbours or round(np.sqrt(len(landmarks))), len(landmarks))
        return _Landmarks(columns, NearestNeighbors(n_neighbors=count).fit(landmarks))

    def learn(
        self, training: Training, outcome_fit: Regression | None, seed: int, aim: Aim
    ) -> Fitted:
        sample, layout = training.labeled, training.layout
        columns, squared = Columns(inputs(layout)), aim.loss is None or aim.loss.quadratic
        unpenalised = aim.penalty == 0 or (aim.penalty is None and aim.q == 2)
        # A small change of dose has the same neighbours, so matching would miss its weights.
        if not (squared and unpenalised and columns.indices) or layout.continuous:
            return super().learn(training, outcome_fit, seed, aim)
        mass, arms = labeled_mass(sample) / training.labeled_weight, arm_of(layout, sample.points)
        fit = _Matched(layout, columns, {})
        for arm in range(layout.arms):
            inside = (arms == arm) & (mass > 0)
            cells = _Cells(columns(sample.points)[inside], mass[inside], self.neighbours)
            for term in training.terms:
                coefficient = signed_coefficient(term)
                rows = (arm_of(layout, term.points) == arm) & (coefficient != 0)
                if rows.any() and not inside.any():
                    raise no_rows(arm_phrase(layout, arm))
                cells.receive(columns(term.points.take(rows)), coefficient[rows])
            if inside.any():
                fit.cells[arm] = cells
        fit.description = described("nearest-neighbour matching", Squared())
        return fit


class _Cells:
    """One arm's distinct labeled rows. A row matches itself, so the Gram matrix is diagonal."""

    def __init__(self, x: Floats, mass: Floats, neighbours: int | None) -> None:
        self.x, cell = np.unique(x, axis=0, return_inverse=True)
        self.mass, self.weights = np.bincount(cell.ravel(), mass), np.zeros(len(self.x))
        count = min(neighbours or round(len(self.x) ** (1 / 3)), len(self.x))
        self.search = NearestNeighbors(n_neighbors=count).fit(self.x) if count else None

    def receive(self, x: Floats, amounts: Floats) -> None:
        """Add these rows of the target to the weights of their matches."""
        if len(x):
            near, shares = self._matches(x)
            received = np.bincount(near.ravel(), (shares * amounts[:, None]).ravel(), len(self.x))
            self.weights += received / self.mass

    def __call__(self, x: Floats) -> Floats:
        near, shares = self._matches(x)
        return np.sum(shares * self.weights[near], axis=1)

    def _matches(self, x: Floats) -> tuple[Any, Floats]:
        assert self.search is not None
        near = self.search.kneighbors(x, return_distance=False)
        shares = self.mass[near]
        shares[np.all(self.x[near[:, 0]] == x, axis=1), 1:] = 0.0
        return near, shares / shares.sum(axis=1, keepdims=True)


@dataclass(eq=False)
class _Matched(Fitted):
    layout: Layout
    columns: Basis
    cells: dict[int, _Cells]

    def __call__(self, points: Points) -> Floats:
        weights, arms, x = np.zeros(len(points)), arm_of(self.layout, points), self.columns(points)
        for arm, cells in self.cells.items():
            if (inside := arms == arm).any():
                weights[inside] = cells(x[inside])
        return weights if points.factor is None else weights * points.factor


@dataclass(frozen=True, eq=False)
class _Landmarks(Basis):
    columns: Basis
    search: Any

    def __call__(self, points: Points) -> Floats:
        x = self.columns(points)
        if len(x) == 0:
            return sparse.csr_array((0, self.search.n_samples_fit_))
        size = np.sqrt(x.shape[1] / self.search.n_neighbors)
        return size * sparse.csr_array(self.search.kneighbors_graph(x))
