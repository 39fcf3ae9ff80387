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

# A large X is held in single precision, which halves the time and the memory of its products. The
# jitter covers their rounding, and the noise must be far above that.
_MANY_CELLS, _LEAST_NOISE, _JITTER = 400_000, 1e-3, 2e-6
_MAX_RISE = 10.0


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
        self._dtype: Any = np.float64

    def features(self, term: Term, modified: bool = True, rows: slice = slice(None)) -> Floats:
        """For a term with levels, what each level's coefficient multiplies."""
        for factor in term.factors:
            if factor not in self._factors:
                self._factors[factor] = np.ascontiguousarray(factor(self.points).T, self._dtype)
        parts = [self._factors[factor][:, rows] for factor in term.factors]
        if not parts or (modified and term.modifier != SHARED):
            modifier = self.modifiers[term.modifier if modified else SHARED]
            parts.append(modifier[None, rows].astype(self._dtype, copy=False))
        values, *others = sorted(parts, key=len)
        for other in others:
            values = values * other
        return values

    def arrange(self, dense: Sequence[Term], by_level: Sequence[Term], noise: float = 1.0) -> None:
        """Make X and S. `owner` then has the number of each coefficient's term, X's first."""
        blocks = [self.features(term) for term in dense]
        is_large = sum(block.size for block in blocks) > _MANY_CELLS
        if self._dtype is np.float64 and is_large and noise > _LEAST_NOISE:
            self._dtype = np.float32
            self._factors = {key: x.astype(np.float32) for key, x in self._factors.items()}
            blocks = [self.features(term) for term in dense]
        elif self.has_too_little(noise):
            self._dtype, self._factors, self.precision = np.float64, {}, 0 * self.precision
            blocks = [self.features(term) for term in dense]
        sizes = [*map(len, blocks), *(len(term.levels or ()) for term in by_level)]
        self.x, self.owner = np.vstack(blocks), np.repeat(np.arange(len(sizes)), sizes)
        self.s = level_design(
            by_level, self.points, [self.features(t)[0].astype(float) for t in by_level]
        )
        self.by_level = by_level
        self._known = np.array([term in self.places for term in dense])[self.owner[: len(self.x)]]
        self._earlier = [self.places[term] for term in dense if term in self.places]
        self.places = {term: np.flatnonzero(self.owner == k) for k, term in enumerate(dense)}
        self._is_stale = True

    def update(self, precision: Floats, tolerance: float) -> None:
        """Bring XᵀWX, SᵀWS and SᵀWX up to date, for precisions within `tolerance` of these."""
        # A row that was taken for certain, and is not, would get any step at all.
        has_woken = np.any(precision > _MAX_RISE * self.precision + 0.05 * precision.mean())
        if has_woken or drift(self.precision, precision) > tolerance:
            self.precision = precision
            self.xx: Floats = self._squared(self.x * self._cast(np.sqrt(precision)))
        elif self._is_stale:
            known, earlier = self._known, np.concatenate(self._earlier)
            new, root = self.x[~known], self._cast(np.sqrt(self.precision))
            xx = np.empty((len(known), len(known)))
            xx[np.ix_(known, known)] = self.xx[np.ix_(earlier, earlier)]
            if len(new) > len(earlier):  # Its own products are symmetric, and so half the work.
                new *= root
                xx[np.ix_(~known, known)] = new @ (self.x[known] * root).T
                xx[np.ix_(~known, ~known)] = self._squared(new)
            else:
                xx[~known] = (new * root**2) @ self.x.T
                xx[~known, ~known] *= 1 + _JITTER * self.is_rounded
            xx[:, ~known] = xx[~known].T
            self.xx = xx
        else:
            return
        self._is_stale = False
        self._weighted: Any = (self.s * self.precision).tocsr() if self.by_level else None
        self.ss = self._weighted @ self.s.T if self.by_level else None
        self.sx = self.level_sums(self.x)

    @property
    def is_rounded(self) -> bool:
        return self._dtype is np.float32

    def has_too_little(self, noise: float) -> bool:
        """Whether rounding would show beside this noise."""
        return self.is_rounded and noise < _LEAST_NOISE / 10

    def _cast(self, values: Floats) -> Floats:
        return values.astype(self._dtype, copy=False)

    def _squared(self, scaled: Floats) -> Floats:
        products = (scaled @ scaled.T).astype(float, copy=False)
        products.flat[:: len(products) + 1] *= 1 + _JITTER * self.is_rounded
        return products

    def sums(self, values: Floats) -> Floats:
        """X times values, which are (rows,) or (rows, columns)."""
        return (self.x @ self._cast(values)).astype(float, copy=False)

    def level_sums(self, features: Floats) -> Floats:
        """SᵀW times the features: (levels, features)."""
        if not self.by_level:
            return np.empty((0, len(features)))
        weighted = self._weighted.astype(features.dtype, copy=False)
        return (weighted @ features.T).astype(float, copy=False)

    def combine(self, coefficients: Floats) -> Floats:
        """Xβ + Su at every row, for each row of `coefficients` if it has several."""
        dense, effects = np.split(coefficients, [len(self.x)], axis=-1)
        fitted = (self._cast(dense) @ self.x).astype(float, copy=False)
        return fitted + (effects @ self.s if self.by_level else 0.0)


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
