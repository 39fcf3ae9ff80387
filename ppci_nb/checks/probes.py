"""What can still be predicted of some residuals, by means that share no choice with the models.

The fits are hardly shrunk. They are judged on other rows, where their noise averages out, whereas
shrinkage would hide just the faint and widespread patterns that the models are apt to miss.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import combinations

import numpy as np
import pandas as pd

from ppci_nb.arrays import Integers, Reals

PARTS = ("lines", "levels", "curves", "pairs")
_RIDGE_ROWS = 5.0
_MAX_PRODUCTS = 40
_MAX_PAIRED = 150
_MIN_Z = 4.0
# By how many numbers a grid spans: its cells along each, and among how many numbers it is sought.
_GRIDS = {1: (24, None), 2: (8, 7), 3: (4, 4)}
_REACH = 2.5


@dataclass(frozen=True, eq=False)
class Table:
    """Some rows, with each array as (columns, rows)."""

    values: Reals
    """Standardised and bounded, in single precision."""
    codes: Integers
    numbers: list[int]
    """The columns of `values` that are no indicators."""

    def take(self, rows: Integers) -> Table:
        return Table(self.values.take(rows, axis=1), self.codes.take(rows, axis=1), self.numbers)


_Fit = Callable[[Table], Reals]


class Probe:
    """A sum of fits, each to what those before it left."""

    def __init__(self, table: Table, weight: Reals, residual: Reals) -> None:
        self._table, self._weight = table, weight / weight.mean()
        # The outcome's own units could overflow single precision.
        self._unit = float(np.abs(residual).max()) or 1.0
        self._left = (residual - np.average(residual, weights=weight)) / self._unit
        self._fits: list[tuple[str, _Fit, float]] = []
        x = table.values
        self._centre = (x @ self._weight / len(weight)).astype(x.dtype)[:, None]
        scaled = (x - self._centre) * np.sqrt(self._weight, dtype=x.dtype)
        gram = (scaled @ scaled.T).astype(float) + (_RIDGE_ROWS + len(x) / 4) * np.eye(len(x))
        self._whitening = np.linalg.inv(np.linalg.cholesky(gram / len(weight))).astype(x.dtype)
        white = self._whitening @ (x - self._centre)

        slopes = (white @ self._score() / len(weight)) @ self._whitening
        self._add("lines", lambda rows: slopes @ rows.values)
        for column in range(len(table.codes)):
            known = pd.Index(np.unique(table.codes[column]))
            self._add_cells("levels", partial(_level, column, known), len(known) + 1)
        notable = self._add_products()
        for columns in self._grids(notable + (slopes * len(weight) ** 0.5) ** 2 / self._noise()):
            size = _GRIDS[len(columns)][0]
            self._add_cells("curves", partial(_cell, columns, size), size ** len(columns), _MIN_Z)
        self._add_pairs(white[:_MAX_PAIRED])

    def __call__(self, table: Table) -> Reals:
        """(PARTS, rows)."""
        parts = np.zeros((len(PARTS), table.values.shape[1]))
        for part, fit, mean in self._fits:
            parts[PARTS.index(part)] += fit(table) - mean
        return self._unit * parts

    def _score(self) -> Reals:
        return (self._weight * self._left).astype(np.float32)

    def _noise(self) -> float:
        return float(np.mean(self._score() ** 2)) or 1.0

    def _add(self, part: str, fit: _Fit) -> None:
        fitted = fit(self._table)
        mean = float(np.average(fitted, weights=self._weight))
        self._left = self._left - (fitted - mean)
        self._fits.append((part, fit, mean))

    def _add_cells(
        self, part: str, cell: Callable[[Table], Integers], count: int, least_z: float = -np.inf
    ) -> None:
        """The mean in each cell, if these differ by more than chance explains."""
        own, score = cell(self._table), self._weight * self._left
        sums, squares = np.bincount(own, score, count), np.bincount(own, score**2, count)
        t2 = sums[squares > 0] ** 2 / squares[squares > 0]
        if t2.sum() - len(t2) > least_z * np.sqrt(2 * len(t2) + 1):
            means = sums / (np.bincount(own, self._weight, count) + 0.5)
            self._add(part, lambda rows: means[cell(rows)])

    def _add_products(self) -> Reals:
        """The squares and products that stand out singly. Returns each column's largest t²."""
        x, score = self._table.values - self._centre, self._score()
        spread = x * x * np.abs(score)
        t2 = ((x * score) @ x.T) ** 2 / (spread @ spread.T + 1e-20)
        left, right = np.nonzero(np.triu(t2 > 4 * np.log(len(x) + 1) + 6))
        best = np.argsort(-t2[left, right])[:_MAX_PRODUCTS]
        # Their factors come too, as the lines were fitted without them.
        left, right = left[best], right[best]
        factors = np.union1d(left, right)

        def features(rows: Table) -> Reals:
            first, second = (rows.values[j] - self._centre[j] for j in (left, right))
            return np.vstack([first * second, rows.values[factors]], dtype=float)

        if len(best):
            own = features(self._table)
            own -= np.average(own, axis=1, weights=self._weight)[:, None]
            gram = (own * self._weight) @ own.T + _RIDGE_ROWS * np.eye(len(own))
            slopes = np.linalg.solve(gram, own @ score)
            self._add("curves", lambda rows: slopes @ features(rows))
        return t2.max(axis=0, initial=0.0)

    def _grids(self, importance: Reals) -> Iterator[tuple[int, ...]]:
        ranked = sorted(self._table.numbers, key=lambda j: -importance[j])
        for span, (_, most) in _GRIDS.items():
            yield from combinations(ranked[:most], span)

    def _add_pairs(self, white: Reals) -> None:
        """All squares and products at once. Those of whitened columns are nearly uncorrelated."""
        squares = white * white * np.sqrt(self._weight, dtype=white.dtype)
        sizes = squares @ squares.T + len(self._weight) / 10
        form = np.triu((white * self._score()) @ white.T / sizes)
        whitening = self._whitening[: len(white), : len(white)]
        form, centre = whitening.T @ form @ whitening, self._centre[: len(white)]

        def fit(rows: Table) -> Reals:
            x = rows.values[: len(form)] - centre
            return np.einsum("ij,ij->j", x, form @ x)

        # As far as they are correlated after all, their separate slopes add up to too much.
        fitted = fit(self._table)
        fitted -= np.average(fitted, weights=self._weight)
        form *= min(self._score() @ fitted / (self._weight @ fitted**2 + 1e-300), 1.0)
        self._add("pairs", fit)


def _level(column: int, known: pd.Index, table: Table) -> Integers:
    return known.get_indexer(table.codes[column]) % (len(known) + 1)


def _cell(columns: tuple[int, ...], size: int, table: Table) -> Integers:
    cell = 0
    for j in columns:
        along = table.values[j] * np.float32(size / (2 * _REACH)) + np.float32(size / 2)
        cell = cell * size + np.minimum(np.maximum(along, 0), size - 1).astype(np.int64)
    return np.asarray(cell)
