"""Regions of the covariates in which an outcome jumps: found by small trees, then recut."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.tree import DecisionTreeRegressor

from ppci_nb.data.records import Floats
from ppci_nb.features.bases import Box
from ppci_nb.regression.smoother import Effect, Smoother
from ppci_nb.regression.trees import rounded, tree_inputs

_LEAST_ROWS = 12


def grow_regions(
    smoother: Smoother, y: Floats, columns: list[int], trees: int, seed: int
) -> Iterator[Box]:
    """The nodes of a few shallow trees, each grown on what those before it left of `y`."""
    points = replace(smoother.points, z=smoother.points.z[:, columns])
    x = tree_inputs(smoother.layout, points.d)(points).astype(np.float32)
    for _ in range(trees):
        tree = DecisionTreeRegressor(max_depth=3, min_samples_leaf=_LEAST_ROWS, random_state=seed)
        tree.fit(x, rounded(y), smoother.weight, check_input=False)
        y = y - 0.8 * tree.predict(x, check_input=False)
        yield from _regions(tree.tree_, columns)


def _regions(tree: Any, columns: list[int]) -> Iterator[Box]:
    """The region of each node, and each split alone. Splits on the treatment are passed over."""
    feature, threshold = tree.feature, tree.threshold
    children = tree.children_left, tree.children_right
    waiting: list[tuple[int, tuple[tuple[int, float, bool], ...]]] = [(0, ())]
    while waiting:
        node, path = waiting.pop()
        if feature[node] < 0:
            continue
        for above, child in zip((False, True), children, strict=True):
            longer = path
            if feature[node] < len(columns):
                condition = (columns[feature[node]], float(threshold[node]), above)
                longer = (*path, condition)
                if above:
                    yield Box((condition,))
                if path:
                    yield Box(tuple(sorted(longer)))
            waiting.append((child[node], longer))


def recut(smoother: Smoother, number: int) -> Effect:
    """A region with each threshold moved to its posterior mean, given the rest of the fit."""
    effect = smoother.effects[number]
    assert isinstance(effect.basis, Box)
    points, conditions = smoother.points, list(effect.basis.conditions)
    height = smoother.modifiers @ smoother.coefficients[:, smoother.owner == number][:, 0]
    without = smoother.eta - height * effect.values[:, 0]
    gain = smoother.log_likelihood(without + height) - smoother.log_likelihood(without)
    for place, (j, _, above) in enumerate(conditions):
        others = Box((*conditions[:place], *conditions[place + 1 :], (j, -np.inf, True)))
        rows = np.flatnonzero(others(points)[:, 0])
        rows = rows[np.argsort(points.z[rows, j])]
        z, below = points.z[rows, j], np.cumsum(gain[rows])[:-1]
        gaps = np.flatnonzero(np.diff(z) > 0)
        gaps = gaps[(len(z) - 1 - gaps if above else gaps + 1) >= _LEAST_ROWS]
        if len(gaps):
            fits = -below[gaps] if above else below[gaps]
            chances = np.exp(fits - fits.max())
            cut = np.average((z[gaps] + z[gaps + 1]) / 2, weights=chances)
            conditions[place] = (j, float(cut), above)
    box = Box(tuple(conditions))
    return replace(effect, basis=box, values=box(points))
