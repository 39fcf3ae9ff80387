"""The terms' features and their cross-products, of which only the new ones are computed."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from ppci_nb.arrays import Floats, Integers
from ppci_nb.data.points import Points
from ppci_nb.learners.features.bases import Basis
from ppci_nb.learners.features.inputs import Levels
from ppci_nb.learners.regression.adaptive.terms import SHARED, Term


class Gram:
    """X is the dense design, S that of the terms with levels, and W the rows' precisions.

    X and S are held as (features, rows).
    """

    def __init__(self, points: Points, modifiers: Floats) -> None:
        self.points, self.modifiers = points, modifiers
        self.precision = np.zeros(len(points))
        self.places: dict[Term, Integers] = {}
        """The rows of X that belong to each dense term."""
        self._factors: dict[Basis, Floats] = {}

    def features(self, term: Term, modified: bool = True, rows: slice = slice(None)) -> Floats:
        """For a term with levels, what each level's coefficient multiplies."""
        for factor in term.factors:
            if factor not in self._factors:
                self._factors[factor] = np.ascontiguousarray(factor(self.points).T)
        parts = [self._factors[factor][:, rows] for factor in term.factors]
        if not parts or (modified and term.modifier != SHARED):
            parts.append(self.modifiers[term.modifier if modified else SHARED][None, rows])
        values, *others = sorted(parts, key=len)
        for other in others:
            values = values * other
        return values

    def arrange(self, dense: Sequence[Term], by_level: Sequence[Term]) -> None:
        """Make X and S. `owner` then has the number of each coefficient's term, X's first."""
        blocks = [self.features(term) for term in dense]
        sizes = [*map(len, blocks), *(len(term.levels or ()) for term in by_level)]
        self.x, self.owner = np.vstack(blocks), np.repeat(np.arange(len(sizes)), sizes)
        self.s = level_design(by_level, self.points, [self.features(t)[0] for t in by_level])
        self.by_level = by_level
        self._known = np.array([term in self.places for term in dense])[self.owner[: len(self.x)]]
        self._earlier = [self.places[term] for term in dense if term in self.places]
        self.places = {term: np.flatnonzero(self.owner == k) for k, term in enumerate(dense)}
        self._is_stale = True

    def update(self, precision: Floats, tolerance: float) -> None:
        """Bring XᵀWX, SᵀWS and SᵀWX up to date, for precisions within `tolerance` of these."""
        if drift(self.precision, precision) > tolerance:
            self.precision, scaled = precision, self.x * np.sqrt(precision)
            self.xx: Floats = scaled @ scaled.T
        elif self._is_stale:
            known, earlier = self._known, np.concatenate(self._earlier)
            xx = np.empty((len(known), len(known)))
            xx[np.ix_(known, known)] = self.xx[np.ix_(earlier, earlier)]
            xx[~known] = (self.x[~known] * self.precision) @ self.x.T
            xx[:, ~known] = xx[~known].T
            self.xx = xx
        else:
            return
        self._is_stale = False
        self._weighted: Any = (self.s * self.precision).tocsr() if self.by_level else None
        self.ss = self._weighted @ self.s.T if self.by_level else None
        self.sx = self.level_sums(self.x)

    def level_sums(self, features: Floats) -> Floats:
        """SᵀW times the features: (levels, features)."""
        return self._weighted @ features.T if self.by_level else np.empty((0, len(features)))

    def combine(self, coefficients: Floats) -> Floats:
        """Xβ + Su at every row, for each row of `coefficients` if it has several."""
        dense, effects = np.split(coefficients, [len(self.x)], axis=-1)
        return dense @ self.x + (effects @ self.s if self.by_level else 0.0)


def drift(before: Floats, after: Floats) -> float:
    return float(np.abs(after - before).sum() / after.sum())


# Coefficients for each level of large categories, partialled out as in a linear mixed model.
#
# With S the sparse design of those terms, W the rows' precisions and Λ their ridge penalties,
# M = SᵀWS + Λ. Given the dense coefficients β, the levels' are M⁻¹ SᵀW (y − Xβ), so β is fitted
# under the inner product aᵀWb − (SᵀWa)ᵀ M⁻¹ (SᵀWb). Nothing here is quadratic in the levels.

_MAX_ITERATIONS = 300


def level_design(terms: Sequence[Term], points: Points, values: Sequence[Floats]) -> Any:
    """(levels of all the terms, rows), sparse. Each term has its `values` at each row's level."""
    blocks = []
    for term, at_rows in zip(terms, values, strict=True):
        assert term.levels is not None
        shape = (len(term.levels) + 1, len(points))
        block = sparse.csc_array((at_rows, term.levels(points), np.arange(len(points) + 1)), shape)
        blocks.append(block.tocsr()[:-1])
    return sparse.vstack(blocks, format="csr") if blocks else None


class LevelSystem:
    """M, and solutions of M x = b. It has a run of coefficients for each of `terms`."""

    def __init__(self, terms: Sequence[Term], gram: Any, penalties: Floats) -> None:
        self.df = np.empty(0)
        """How far each coefficient follows its rows, leaving other categories aside."""
        if not terms:
            return
        self._matrix = (gram + sparse.diags_array(penalties)).tocsr()
        # Within a category, M links only the coefficients of one level: (levels, terms) places.
        places: dict[Levels | None, list[Integers]] = {}
        start = 0
        for term in terms:
            places.setdefault(term.levels, []).append(start + np.arange(len(term.levels or ())))
            start += len(term.levels or ())
        self._is_exact, entries = len(places) == 1, []
        for by_level in map(np.column_stack, places.values()):
            rows, columns = np.broadcast_arrays(by_level[:, :, None], by_level[:, None, :])
            blocks = self._matrix[rows.ravel(), columns.ravel()].reshape(rows.shape)
            entries.append((np.linalg.inv(blocks).ravel(), rows.ravel(), columns.ravel()))
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        self._within = sparse.csr_array((values, (rows, columns)), self._matrix.shape)
        self.df = 1 - penalties * self._within.diagonal()

    def solve(self, sums: Floats, tolerance: float = 1e-4) -> Floats:
        """Of each column. Crossed categories take a few steps of conjugate gradients."""
        if not len(sums):
            return sums
        guess = self._within @ sums
        if self._is_exact:
            return guess
        solution, residual, direction, size = 0 * sums, sums.copy(), guess, _inner(sums, guess)
        enough = tolerance**2 * size
        for _ in range(_MAX_ITERATIONS):
            pushed = self._matrix @ direction
            step = size / np.maximum(_inner(direction, pushed), 1e-300)
            solution += step * direction
            residual -= step * pushed
            guess = self._within @ residual
            last, size = size, _inner(residual, guess)
            if np.all(size <= enough):
                break
            direction = guess + direction * (size / np.maximum(last, 1e-300))
        return solution

    def quadratic_form(self, sums: Floats, solved: Floats) -> Floats:
        """bᵀM⁻¹b, in a form that an inexact solution can only make smaller, and hardly at all."""
        plain = sums.T @ solved
        if not len(sums) or self._is_exact:
            return plain
        return plain + plain.T - solved.T @ (self._matrix @ solved)


def _inner(left: Floats, right: Floats) -> Floats:
    return np.einsum("ij,ij->j", left, right)
