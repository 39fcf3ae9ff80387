"""Coefficients for each level of large categories, partialled out as in a linear mixed model.

With S the sparse design of those terms, W the rows' precisions and Λ their ridge penalties,
M = SᵀWS + Λ. Given the dense coefficients β, the levels' are M⁻¹ SᵀW (y − Xβ), so β is fitted
under the inner product aᵀWb − (SᵀWa)ᵀ M⁻¹ (SᵀWb). Nothing here is quadratic in the levels.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from ppci_nb.arrays import Floats, Integers
from ppci_nb.data.points import Points
from ppci_nb.learners.features.levels import Levels
from ppci_nb.learners.regression.adaptive.terms import Term

_MAX_ITERATIONS = 300


def level_design(terms: Sequence[Term], points: Points, values: Sequence[Floats]) -> Any:
    """(levels of all the terms, rows), sparse. Each term has its `values` at each row's level."""
    blocks = []
    for term, own in zip(terms, values, strict=True):
        assert term.levels is not None
        shape = (len(term.levels) + 1, len(points))
        block = sparse.csc_array((own, term.levels(points), np.arange(len(points) + 1)), shape)
        blocks.append(block.tocsr()[:-1])
    return sparse.vstack(blocks, format="csr") if blocks else None


class LevelSystem:
    """M, and solutions of M x = b. It has a run of coefficients for each of `terms`."""

    def __init__(self, terms: Sequence[Term], gram: Any, penalties: Floats) -> None:
        self.freedom = np.empty(0)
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
        for own in map(np.column_stack, places.values()):
            rows, columns = np.broadcast_arrays(own[:, :, None], own[:, None, :])
            blocks = self._matrix[rows.ravel(), columns.ravel()].reshape(rows.shape)
            entries.append((np.linalg.inv(blocks).ravel(), rows.ravel(), columns.ravel()))
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        self._within = sparse.csr_array((values, (rows, columns)), self._matrix.shape)
        self.freedom = 1 - penalties * self._within.diagonal()

    def solve(self, sums: Floats, tolerance: float = 1e-4) -> Floats:
        """Of each column. Crossed categories take a few steps of conjugate gradients."""
        if not len(sums):
            return sums
        guess = self._within @ sums
        if self._is_exact:
            return guess
        solution, gap, direction, size = 0 * sums, sums.copy(), guess, _inner(sums, guess)
        enough = tolerance**2 * size
        for _ in range(_MAX_ITERATIONS):
            pushed = self._matrix @ direction
            step = size / np.maximum(_inner(direction, pushed), 1e-300)
            solution += step * direction
            gap -= step * pushed
            guess = self._within @ gap
            last, size = size, _inner(gap, guess)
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
