"""The covariates as the default models read them: bounded, and on every scale that may matter."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from ppci_nb.arrays import Floats, Integers
from ppci_nb.data.kinds import MANY_LEVELS
from ppci_nb.data.layout import Feature, Layout
from ppci_nb.data.points import Points
from ppci_nb.learners.features.bases import DOSE, Affine, Basis, Columns

# How far past the training rows a line continues, as a share of their range.
_MARGIN = 0.5
_WINSOR_SD = 4.0
_MAX_ALONG = 6.0
_RARE = 0.15
_QUANTILES = 33
_TILE = 1024
# A column is skewed if it correlates less than this with its normal scores. A uniform one is not.
_MIN_NORMALITY = 0.97
# The variances of a combination of standardised numbers that a ridge penalty would bury, though
# it is more than rounding.
_MINOR = (1e-10, 0.05)
_FEW_LINES, _MAX_DIRECTIONS = 300, 2_500

_Knots = tuple[Floats, Floats]
"""Some values of a feature, and their normal scores."""


@dataclass(frozen=True, eq=False)
class Inputs:
    """Maps points to points with more columns, none of which can stray far from the training rows.

    The columns are: the features, with the skewed numbers winsorised; those numbers' normal
    `scores`, which act as a log or a logit would; the `differences` between numbers that are
    nearly collinear, such as two dates; the skewed numbers with their `tails`; and any dense
    `directions` that a search has found.
    """

    layout: Layout
    origin: Floats
    """For a rare indicator its usual value, so that its products are zero in most rows."""
    limits: Floats
    """(2, features)."""
    knots: dict[int, _Knots]
    """For each skewed feature."""
    contrasts: Floats
    """(differences, features), each scaled to unit variance."""
    contrast_means: Floats
    contrast_limits: Floats
    rotation: Floats | None = None
    """(lines, fewer): an orthonormal basis of the training rows' span."""
    loadings: Floats = field(default_factory=lambda: np.empty((0, 0)))
    """(directions, features and scores), each scaled to unit variance."""
    loading_means: Floats = field(default_factory=lambda: np.empty(0))

    @classmethod
    def fit(cls, layout: Layout, points: Points) -> Inputs:
        z, rows = points.z, len(points)
        numbers = [j for j, feature in enumerate(layout.features) if feature.kind == "number"]
        x = z.T[numbers]
        limits = np.full((2, z.shape[1]), [[-np.inf], [np.inf]])
        limits[:, numbers] = _widened_range(x)
        scores = np.linspace(-1, 1, _QUANTILES) * ndtri(1 - 0.5 / max(rows, 2))
        ranks = np.rint(ndtr(scores) * rows - 0.5).astype(int).clip(0, rows - 1)
        found = (_knots(quantiles, scores) for quantiles in np.sort(x, axis=1)[:, ranks])
        knots = {
            j: of_number
            for j, of_number in zip(numbers, found, strict=True)
            if of_number is not None
        }
        origin = np.array(list(map(_usual, layout.features, z.T)))
        minor = _minor_directions(x)
        contrasts, values = np.zeros((len(minor), z.shape[1])), minor @ x
        contrasts[:, numbers], means = minor, values.mean(axis=1)
        inputs = cls(
            layout, origin, limits, knots, contrasts, means, _widened_range(values) - means
        )
        some = min(rows, _MAX_DIRECTIONS)
        if len(inputs.lines) <= max(1.2 * some, _FEW_LINES):
            return inputs
        span = inputs.dense(inputs(points.thinned(some)))
        return replace(inputs, rotation=np.linalg.qr(span.T)[0])

    def __call__(self, points: Points) -> Points:
        columns = np.empty((len(self.source), len(points)))
        features, skewed = columns[: len(self.origin)], list(self.knots)
        for start in range(0, len(points), _TILE):  # A whole transposition would miss the cache.
            features[:, start : start + _TILE] = (points.z[start : start + _TILE] - self.origin).T
        np.maximum(features, self.limits[0, :, None], out=features)
        np.minimum(features, self.limits[1, :, None], out=features)
        for column, (j, knots) in zip(self.scores, self.knots.items(), strict=True):
            columns[column] = np.interp(features[j], *knots)
        if self.differences:
            columns[self.differences] = self._differences(points).clip(*self.contrast_limits).T
        if skewed:
            columns[list(self.tails)] = features[skewed]
            features[skewed] = features[skewed].clip(-_WINSOR_SD, _WINSOR_SD)
        if self.directions:
            along = self.loadings @ columns[: self.scores.stop] - self.loading_means[:, None]
            columns[self.directions] = along.clip(-_MAX_ALONG, _MAX_ALONG)
        return replace(points, z=columns.T)

    def along(self, loadings: Floats, made: Points) -> Inputs:
        """With these directions in place of any others, centred on points that it has `made`."""
        means = loadings @ made.z[:, : self.scores.stop].mean(axis=0)
        return replace(self, loadings=loadings, loading_means=means)

    def without_directions(self) -> Inputs:
        return replace(self, loadings=np.empty((0, 0))) if self.directions else self

    def has_direction(self, columns: Iterable[int]) -> bool:
        return any(column in self.directions for column in columns)

    def unbounded(self) -> Inputs:
        wider = np.array([[-np.inf], [np.inf]])
        return replace(
            self, limits=self.limits + wider, contrast_limits=self.contrast_limits + wider
        )

    def strays(self, points: Points) -> NDArray[np.bool_]:
        """Marks the points at which a bound bites."""
        values = np.hstack([points.z, self._differences(points)])
        low, high = np.hstack([self.limits, self.contrast_limits])
        return np.asarray(((values < low) | (values > high)).any(axis=1))

    def _differences(self, points: Points) -> Floats:
        return points.z @ self.contrasts.T - self.contrast_means

    @cached_property
    def source(self) -> list[int]:
        """The feature behind each column, or the main one."""
        main = [int(np.abs(contrast).argmax()) for contrast in self.contrasts]
        heaviest = [int(np.abs(row[: len(self.origin)]).argmax()) for row in self.loadings]
        return [*range(len(self.origin)), *self.knots, *main, *self.knots, *heaviest]

    @cached_property
    def names(self) -> list[Hashable]:
        """The covariate behind each column. A direction counts as a covariate by itself."""
        names = [self.layout.features[j].column for j in self.source[: self.directions.start]]
        return [*names, *(("direction", j) for j in self.directions)]

    @cached_property
    def scores(self) -> range:
        return range(len(self.origin), len(self.origin) + len(self.knots))

    @cached_property
    def differences(self) -> range:
        return range(self.scores.stop, self.scores.stop + len(self.contrasts))

    @cached_property
    def tails(self) -> tuple[int, ...]:
        return tuple(range(self.differences.stop, self.directions.start))

    @cached_property
    def directions(self) -> range:
        return range(len(self.source) - len(self.loadings), len(self.source))

    @cached_property
    def lines(self) -> tuple[int, ...]:
        """The features and scores, but for the levels of categories that have codes."""
        levels = {f for c in self.layout.coded for f in c.features[: max(len(c.shown) - 1, 0)]}
        plain = (j for j, feature in enumerate(self.layout.features) if feature not in levels)
        return (*plain, *self.scores)

    @cached_property
    def dense(self) -> Basis:
        """The lines or, if they outnumber the rows, fewer combinations with the same ridge fit."""
        lines = Columns(self.lines)
        return lines if self.rotation is None else Affine(lines, 0.0, self.rotation)

    @cached_property
    def bounded(self) -> tuple[int, ...]:
        """The lines, differences and directions, and the commonest levels of coded categories."""
        levels = (j for category in self.categories for j in category)
        return tuple(sorted({*self.lines, *self.differences, *self.directions, *levels}))

    @cached_property
    def categories(self) -> list[tuple[int, ...]]:
        """For each covariate with several indicators, the commonest of them."""
        features = self.layout.features
        found: dict[Hashable, list[int]] = {}
        for j in sorted(range(len(features)), key=lambda j: -features[j].center):
            if features[j].kind == "indicator":
                found.setdefault(features[j].column, []).append(j)
        return sorted(
            tuple(sorted(category[:MANY_LEVELS]))
            for category in found.values()
            if len(category) > 1
        )

    @cached_property
    def numbers(self) -> tuple[int, ...]:
        """Each number on the scale on which it is most evenly spread; then the derived ones."""
        return (*self._even.values(), *self.differences, *self.directions)

    def even(self, column: int) -> int | None:
        """The one of `numbers` that has the same source; None for an indicator."""
        if column == DOSE or column in self.differences or column in self.directions:
            return column
        return self._even.get(self.source[column])

    @cached_property
    def _even(self) -> dict[int, int]:
        features = enumerate(self.layout.features)
        plain = {j: j for j, feature in features if feature.kind == "number"}
        return plain | dict(zip(self.knots, self.scores, strict=True))


def _widened_range(x: Floats) -> Floats:
    low, high = x.min(axis=1), x.max(axis=1)
    return np.array([low - _MARGIN * (high - low), high + _MARGIN * (high - low)])


def _usual(feature: Feature, values: Floats) -> float:
    if feature.kind == "number":
        return 0.0
    # A centred indicator spans 2, so its usual value is twice the other's share from zero.
    nearest = float(values[np.abs(values).argmin()])
    return nearest if abs(nearest) < 2 * _RARE else 0.0


def _knots(quantiles: Floats, scores: Floats) -> _Knots | None:
    """The distinct quantiles with their mean scores; None if that is nearly a straight line."""
    values, tie = np.unique(quantiles, return_inverse=True)
    if len(values) < 3:
        return None
    density = np.exp(-(scores**2) / 2)
    mass = np.bincount(tie, density)
    means = np.bincount(tie, density * scores) / mass
    centred = values - mass @ values / mass.sum()
    correlation = mass @ (centred * means) / np.sqrt((mass @ centred**2) * (mass @ means**2))
    return (values, means) if correlation < _MIN_NORMALITY else None


def _minor_directions(x: Floats) -> Floats:
    """The principal directions of least variance, as rows, scaled to unit variance."""
    count, rows = x.shape
    if not 2 <= count <= min(rows / 3, _MAX_DIRECTIONS):  # Among more, noise makes some small.
        return np.empty((0, count))
    # A column that one outlier has squashed, in rows that lack the outlier, is no difference.
    spreads = x.std(axis=1, keepdims=True).clip(min=1e-12)
    x = (x - x.mean(axis=1, keepdims=True)) / spreads
    variances, directions = np.linalg.eigh(x @ x.T / rows)
    kept = (variances > _MINOR[0]) & (variances < _MINOR[1])
    return (directions[:, kept] / np.sqrt(variances[kept]) / spreads * (spreads > 1e-9)).T


@dataclass(frozen=True, eq=False)
class Through(Basis):
    """A basis of the columns that `inputs` makes, as a basis of the covariates."""

    inputs: Inputs
    basis: Basis

    def __call__(self, points: Points) -> Floats:
        return self.basis(self.inputs(points))

    def slope(self, points: Points) -> Floats:
        return self.basis.slope(self.inputs(points))


# The levels of a category that some rows have, however many they are.


@dataclass(frozen=True, eq=False)
class Levels:
    column: int
    """Of `Points.codes`."""
    known: pd.Index

    @classmethod
    def all_of(cls, points: Points) -> list[Levels]:
        """One for each coded category that varies among these points."""
        if points.codes is None:
            return []
        found = (cls(j, pd.Index(pd.unique(codes))) for j, codes in enumerate(points.codes.T))
        return [levels for levels in found if len(levels) > 1]

    def __len__(self) -> int:
        return len(self.known)

    def __call__(self, points: Points) -> Integers:
        """Each point's place among the known levels; one past the last if its level is new."""
        assert points.codes is not None
        return self.known.get_indexer(points.codes[:, self.column]) % (len(self) + 1)

    def counts(self, points: Points) -> Integers:
        """How many of the points have each known level."""
        return np.bincount(self(points), minlength=len(self) + 1)[:-1]

    def sums(self, points: Points, values: Floats) -> Floats:
        """Of each row of `values`, by the points' level: (rows of values, levels + 1)."""
        level = self(points)
        return np.array([np.bincount(level, row, len(self) + 1) for row in values], dtype=float)
