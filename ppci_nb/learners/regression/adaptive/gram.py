"""The terms' features and their cross-products, of which only the new ones are computed."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ppci_nb.arrays import Floats, Integers
from ppci_nb.data.points import Points
from ppci_nb.learners.features.bases import Basis
from ppci_nb.learners.regression.adaptive.absorption import level_design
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
