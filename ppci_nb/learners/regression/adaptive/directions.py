"""Dense directions for a smoother: those of its outcome, and those of its treatment.

The outcome's become further inputs, in which the search finds curves, steps and products as in any
other. The weights get the treatment's. Were they to share a direction, they would share its error,
and the product of the two errors is the estimate's bias.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from ppci_nb.arrays import Floats, Mask
from ppci_nb.learners.features.bases import Affine, Basis, Columns, Spline
from ppci_nb.learners.regression.adaptive.families import MAX_PAIRED
from ppci_nb.learners.regression.adaptive.pursuit import Pursuit, Ridge, Space
from ppci_nb.learners.regression.adaptive.smoother import Smoother
from ppci_nb.learners.regression.adaptive.terms import SHARED

_MIN_DIMENSIONS, _MAX_DIRECTIONS = 2, 5
# So many among few inputs are a quadratic, which the family of pairs fits better.
_AS_GOOD_AS_PAIRS = 4
_ROWS_PER_LEVEL = 10
_KNOTS = 9


class Directions:
    def __init__(self, smoother: Smoother) -> None:
        inputs = smoother.inputs
        every = tuple(range(inputs.scores.stop))
        are_few = _ROWS_PER_LEVEL * len(every) <= len(smoother.y)
        self._columns = every if are_few else tuple(j for j in inputs.bounded if j in every)
        self._smoother = smoother
        self.of_outcome: list[Ridge] = []
        self.of_treatment: list[Ridge] = []

    @cached_property
    def _space(self) -> Space:
        names = pd.Series([self._smoother.inputs.names[j] for j in self._columns])
        return Space.of(Columns(self._columns)(self._smoother.points).T, pd.factorize(names)[0])

    def find(self, smoother: Smoother, rival: float = 0.0, known: Sequence[Ridge] = ()) -> bool:
        """Whether the outcome has any, beyond the terms that the smoother has."""
        if len(self._columns) < _MIN_DIMENSIONS or len(self._space) < _MIN_DIMENSIONS:
            return False
        arms, outcome = _of_arms(smoother, self._space), _of_outcome(smoother, self._space)
        is_narrow = self._space.df <= MAX_PAIRED
        most = _AS_GOOD_AS_PAIRS if is_narrow else _MAX_DIRECTIONS
        most = min(most, len(self._space))
        most = min(most, len(known) + 1) if known else most  # More rows seldom show many more.
        outcome.refine(known)
        outcome.extend(arms, rival, most)
        for arm in arms:
            arm.extend([outcome], 0.0, most)
        self.of_treatment = [ridge for arm in arms for ridge in arm.ridges]
        if self.of_treatment:
            outcome.extend(arms, rival, most)
        self.of_outcome = outcome.ridges
        if is_narrow and len(self.of_outcome) == _AS_GOOD_AS_PAIRS and not known:
            self.of_outcome, self.of_treatment = [], []
        return bool(self.of_outcome)

    def refined(self, smoother: Smoother) -> Directions:
        """On another smoother's rows, which are more."""
        larger = Directions(smoother)
        if not self.of_outcome:
            return larger
        back = np.linalg.pinv(larger._space.basis)

        def carried(ridges: Sequence[Ridge]) -> list[Ridge]:
            axes = (back @ self._in_inputs(ridge)[list(larger._columns)] for ridge in ridges)
            return [
                Ridge(axis / np.linalg.norm(axis), ridge.modifier, ridge.knots)
                for axis, ridge in zip(axes, ridges, strict=True)
            ]

        larger.find(smoother, known=carried(self.of_outcome))
        return larger

    @property
    def coefficients(self) -> Floats:
        """(the outcome's directions, the inputs up to the last score)."""
        return np.array([self._in_inputs(ridge) for ridge in self.of_outcome])

    def curves_of_treatment(self) -> list[Basis]:
        curves: list[Basis] = []
        for ridge in self.of_treatment:
            line = Affine(Columns(self._columns), 0.0, self._space.basis @ ridge.axis[:, None])
            curves.append(Spline.fit(line, self._smoother.points, _KNOTS))
        return curves

    def _in_inputs(self, ridge: Ridge) -> Floats:
        coefficients = np.zeros(self._smoother.inputs.scores.stop)
        coefficients[list(self._columns)] = self._space.basis @ ridge.axis
        return coefficients


def _refitted(smoother: Smoother) -> Mask:
    """Marks the dense features that a pursuit refits: not those that it replaces, or very many."""
    marks = np.zeros(len(smoother.gram.x), bool)
    for term, places in smoother.gram.places.items():
        marks[places] = term.kind != "pairs" and not smoother.inputs.has_direction(term.columns)
    return marks


def _of_outcome(smoother: Smoother, space: Space) -> Pursuit:
    gram, marks = smoother.gram, _refitted(smoother)
    is_free = marks.copy()
    for term, places in gram.places.items():
        is_free[places] |= smoother.inputs.has_direction(term.columns)
    fitted = (smoother.coefficients[: len(marks)] * is_free).astype(gram.x.dtype) @ gram.x
    rate = smoother.link.rate(smoother.eta).clip(min=0.02)
    residual = (smoother.y - smoother.link.mean(smoother.eta)) / rate
    return Pursuit(
        space,
        fitted + residual,
        smoother.weight * rate,
        gram.x[marks],
        smoother.noise * smoother.prior_precisions[: len(marks)][marks],
        smoother.modifiers if smoother.layout.arms > 1 else smoother.modifiers[:1],
        (1 - smoother.seen_share) * smoother.noise * len(residual),
    )


def _of_arms(smoother: Smoother, space: Space) -> list[Pursuit]:
    """Each arm's indicator but the first, given the shared terms that predict the outcome."""
    if smoother.layout.arms == 1 or not smoother.layout.covariates:
        return []
    gram, marks = smoother.gram, _refitted(smoother)
    for term, places in gram.places.items():
        marks[places] &= term.modifier == SHARED
    present = np.vstack([smoother.modifiers[:1], gram.x[marks]], dtype=np.float32)
    return [
        Pursuit(space, arm, smoother.sampling_weight, present, np.ones(len(present)), present[:1])
        for arm in smoother.modifiers[2:]
    ]
