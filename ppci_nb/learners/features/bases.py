"""Basis functions of the covariates and the dose, with exact derivatives in the dose."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from math import comb

import numpy as np
from scipy.interpolate import CubicSpline, PPoly

from ppci_nb.arrays import Floats, Integers
from ppci_nb.data.layout import Layout
from ppci_nb.data.points import Points

DOSE = -1
"""The index of the dose among the inputs, where the covariates count from zero."""


def dose_input(layout: Layout) -> tuple[int, ...]:
    """The dose, if the treatment is one."""
    return (DOSE,) if layout.continuous else ()


def inputs(layout: Layout) -> tuple[int, ...]:
    """What a basis may depend on. A discrete treatment is left to the learner."""
    return (*dose_input(layout), *range(len(layout.features)))


def numeric_inputs(layout: Layout) -> tuple[int, ...]:
    return tuple(j for j in inputs(layout) if j == DOSE or layout.features[j].kind == "number")


class Basis(ABC):
    """Gives a row of features for each point."""

    @abstractmethod
    def __call__(self, points: Points) -> Floats: ...

    def slope(self, points: Points) -> Floats:
        raise TypeError(f"{type(self).__name__} is not smooth")


@dataclass(frozen=True)
class Columns(Basis):
    indices: tuple[int, ...]

    def __call__(self, points: Points) -> Floats:
        if self.indices == tuple(range(points.z.shape[1])):
            return points.z
        values = np.empty((len(self.indices), len(points)))
        for row, j in zip(values, self.indices, strict=True):
            row[:] = points.d if j == DOSE else points.z[:, j]
        return values.T

    def slope(self, points: Points) -> Floats:
        return np.tile(np.equal(self.indices, DOSE).astype(float), (len(points), 1))


@dataclass(frozen=True, eq=False)
class Affine(Basis):
    """(inner − center) times a vector of scales, or times a matrix."""

    inner: Basis
    center: Floats | float
    scale: Floats

    @classmethod
    def standardising(cls, inner: Basis, points: Points, size: Floats | float = 1.0) -> Affine:
        """Centre each feature on `points` and give it the standard deviation `size`."""
        values = inner(points)
        spread = values.std(axis=0)
        varies = spread > 1e-9 * np.abs(values).max(axis=0, initial=0)
        return cls(inner, values.mean(axis=0), size / np.where(varies, spread, np.inf))

    def __call__(self, points: Points) -> Floats:
        return self._scaled(self.inner(points) - self.center)

    def slope(self, points: Points) -> Floats:
        return self._scaled(self.inner.slope(points))

    def _scaled(self, values: Floats) -> Floats:
        return values * self.scale if self.scale.ndim == 1 else values @ self.scale


@dataclass(frozen=True)
class Stack(Basis):
    parts: tuple[Basis, ...]

    def __call__(self, points: Points) -> Floats:
        return np.hstack([np.empty((len(points), 0)), *(part(points) for part in self.parts)])

    def slope(self, points: Points) -> Floats:
        return np.hstack([np.empty((len(points), 0)), *(part.slope(points) for part in self.parts)])


@dataclass(frozen=True)
class Product(Basis):
    """Every feature of `left` times every feature of `right`."""

    left: Basis
    right: Basis

    def __call__(self, points: Points) -> Floats:
        return _row_products(self.left(points), self.right(points))

    def slope(self, points: Points) -> Floats:
        return _row_products(self.left.slope(points), self.right(points)) + _row_products(
            self.left(points), self.right.slope(points)
        )


@dataclass(frozen=True)
class Monomials(Basis):
    """Products of the features of `inner`; (0, 0, 2) is the first squared times the third."""

    inner: Basis
    factors: Sequence[tuple[int, ...]]

    def __call__(self, points: Points) -> Floats:
        return self._products(np.ascontiguousarray(self.inner(points).T), self.factors)

    def slope(self, points: Points) -> Floats:
        values, slopes = self.inner(points).T, self.inner.slope(points).T
        result = np.zeros((len(self.factors), len(points)))
        moving = np.count_nonzero(slopes, axis=1)
        for row, factors in zip(result, self.factors, strict=True):
            for place, j in enumerate(factors):
                if moving[j]:
                    others = [*factors[:place], *factors[place + 1 :]]
                    row += slopes[j] * values[others].prod(axis=0)
        return result.T

    @staticmethod
    def _products(values: Floats, monomials: Sequence[tuple[int, ...]]) -> Floats:
        result = np.ones((len(monomials), values.shape[1]))
        for row, factors in zip(result, monomials, strict=True):
            for j in factors:
                row *= values[j]
        return result.T


@dataclass(frozen=True, eq=False)
class Radial(Basis):
    """Gaussian bumps of one width around `centres`, in the space of the features of `inner`."""

    inner: Basis
    centres: Floats
    width: float

    def __call__(self, points: Points) -> Floats:
        x = self.inner(points) / self.width
        centres = self.centres / self.width
        exponent = x @ centres.T
        exponent -= 0.5 * np.sum(x**2, axis=1)[:, None]
        exponent -= 0.5 * np.sum(centres**2, axis=1)
        return np.exp(exponent, out=exponent)

    def slope(self, points: Points) -> Floats:
        x, moving = self.inner(points), self.inner.slope(points)
        along = moving @ self.centres.T - np.sum(moving * x, axis=1)[:, None]
        return self(points) * along / self.width**2


@dataclass(frozen=True)
class Constant(Basis):
    def __call__(self, points: Points) -> Floats:
        return np.ones((len(points), 1))

    def slope(self, points: Points) -> Floats:
        return np.zeros((len(points), 1))


@dataclass(frozen=True)
class Step(Constant):
    """One on one side of a cut in a covariate, and zero on the other."""

    column: int
    cut: float
    above: bool

    def __call__(self, points: Points) -> Floats:
        return ((points.z[:, self.column] > self.cut) == self.above).astype(float)[:, None]


@dataclass(frozen=True)
class Squares(Basis):
    """Of some standardised covariates, less one."""

    indices: tuple[int, ...]

    def __call__(self, points: Points) -> Floats:
        return Columns(self.indices)(points) ** 2 - 1

    def slope(self, points: Points) -> Floats:
        return np.zeros((len(points), len(self.indices)))


@dataclass(frozen=True)
class Pairs(Basis):
    """The product of each two different covariates among these."""

    indices: tuple[int, ...]

    def __call__(self, points: Points) -> Floats:
        x = Columns(self.indices)(points).T
        products = np.empty((comb(len(x), 2), len(points)))
        for j in range(1, len(x)):
            np.multiply(x[:j], x[j], out=products[comb(j, 2) : comb(j + 1, 2)])
        return products.T

    def slope(self, points: Points) -> Floats:
        return np.zeros((len(points), comb(len(self.indices), 2)))


def _row_products(left: Floats, right: Floats) -> Floats:
    if 1 in (left.shape[1], right.shape[1]):
        return left * right
    width = left.shape[1] * right.shape[1]
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), width)


# Smooth bases that are fitted to the spread of the covariates, never to an outcome.

_LONG_TAIL_SKEWNESS = 1.0
_LONG_TAIL_KURTOSIS = 6.0
_ENOUGH_ROWS = 2_000


@dataclass(frozen=True, eq=False)
class Tamed(Basis):
    """`inner` with each long-tailed feature put on a log-like scale, and standardised.

    Products and kernels of raw incomes or counts are ruled by their few largest values.
    """

    inner: Basis
    long_tailed: Integers
    origin: Floats
    unit: Floats
    center: Floats
    spread: Floats

    @classmethod
    def fit(cls, inner: Basis, points: Points) -> Tamed:
        x = inner(points)
        spread = x.std(axis=0)
        u = (x - x.mean(axis=0)) / np.where(spread > 0, spread, 1.0)
        skewness, kurtosis = np.mean(u * u * u, axis=0), np.mean((u * u) ** 2, axis=0)
        two_valued = np.all((x == x.min(axis=0)) | (x == x.max(axis=0)), axis=0)
        skewed = np.abs(skewness) > _LONG_TAIL_SKEWNESS
        long_tailed = np.flatnonzero((skewed | (kurtosis > _LONG_TAIL_KURTOSIS)) & ~two_valued)
        origin = unit = np.empty(0)
        tamed = x
        if len(long_tailed):
            tails, tamed = x[:, long_tailed], x.copy()
            low, middle, high = np.quantile(tails, [0.05, 0.5, 0.95], axis=0)
            short_end = np.where(skewness[long_tailed] > 0, low, high)
            origin = np.where(skewed[long_tailed], short_end, middle)
            unit = np.median(np.abs(tails - origin), axis=0) + 0.05 * spread[long_tailed]
            tamed[:, long_tailed] = np.arcsinh((tails - origin) / unit)
        scale = np.where(two_valued, np.ptp(x, axis=0) / 2, tamed.std(axis=0))
        scale = np.where(scale > 1e-12, scale, 1.0)
        return cls(inner, long_tailed, origin, unit, tamed.mean(axis=0), scale)

    def __call__(self, points: Points) -> Floats:
        x = self.inner(points)
        if len(self.long_tailed):
            x = x.copy()
            x[:, self.long_tailed] = np.arcsinh((x[:, self.long_tailed] - self.origin) / self.unit)
        return (x - self.center) / self.spread

    def slope(self, points: Points) -> Floats:
        slopes = self.inner.slope(points) / self.spread
        if len(self.long_tailed):
            distance = self.inner(points)[:, self.long_tailed] - self.origin
            slopes[:, self.long_tailed] /= np.hypot(self.unit, distance)
        return slopes


@dataclass(frozen=True, eq=False)
class Capped(Basis):
    """`inner`, nearly unchanged near zero and bent so as to stay within ± `limit`."""

    inner: Basis
    limit: float

    def __call__(self, points: Points) -> Floats:
        x = self.inner(points)
        return x / np.sqrt(np.sqrt(self._excess(x)))

    def slope(self, points: Points) -> Floats:
        return self.inner.slope(points) * self._excess(self.inner(points)) ** -1.25

    def _excess(self, x: Floats) -> Floats:
        return 1 + np.square(np.square(x / self.limit))


@dataclass(frozen=True, eq=False)
class Spline(Basis):
    """The curved part of a natural cubic spline in one feature; it is straight past the data.

    The columns are uncorrelated with each other and with the feature, and shrink as they grow
    wigglier, so a ridge penalty on them is a penalty on roughness. Their variances sum to one.
    """

    raw: Basis
    position: Basis
    """The feature, tamed and mapped so that the knots span 0 to 1."""
    curves: PPoly
    trend: Floats

    @classmethod
    def fit(cls, raw: Basis, points: Points, knots: int) -> Spline:
        points = points.thinned(_ENOUGH_ROWS)
        tamed = Tamed.fit(raw, points)
        low, high = np.quantile(tamed(points), [0.003, 0.997])
        position = Affine(tamed, low, np.array([1 / max(high - low, 0.1)]))
        template = _rough_curves(knots)
        line = np.column_stack([np.ones(len(points)), raw(points)])
        values = template(position(points)[:, 0])
        trend = np.linalg.lstsq(line, values, rcond=None)[0]
        curved = values - line @ trend
        variances, directions = np.linalg.eigh(curved.T @ curved / len(points))
        keep = np.flatnonzero(variances > max(1e-5 * variances[-1], 1e-12))[::-1]
        mixing = directions[:, keep] / np.sqrt(variances[keep].sum())
        curves = PPoly.construct_fast(np.ascontiguousarray(template.c @ mixing), template.x)
        return cls(raw, position, curves, trend @ mixing)

    def __call__(self, points: Points) -> Floats:
        line = self.trend[0] + self.raw(points) * self.trend[1]
        return self.curves(self.position(points)[:, 0]) - line

    def slope(self, points: Points) -> Floats:
        along = self.curves(self.position(points)[:, 0], 1) * self.position.slope(points)
        return along - self.raw.slope(points) * self.trend[1]


@cache
def _rough_curves(knots: int) -> PPoly:
    """Curves on [0, 1] whose sum, with independent coefficients, is a random smooth function."""
    grid = np.linspace(0, 1, knots)
    bends = np.linalg.pinv(np.diff(np.eye(knots), 2, axis=0))
    values = np.column_stack([bends / np.linalg.norm(bends), grid - 0.5])
    spline = CubicSpline(grid, values, bc_type="natural")
    curves = PPoly(spline.c, spline.x)
    for end, start, reach in ((0.0, -1.0, -1.0), (1.0, 1.0, 2.0)):
        slope = spline(end, 1)
        straight = np.stack([0 * slope, 0 * slope, slope, spline(end) + (start - end) * slope])
        curves.extend(straight[:, None, :], np.array([reach]))
    return curves


def nystroem(
    inner: Basis, points: Points, size: int, width: float, rng: np.random.Generator
) -> Affine:
    """Up to `size` features whose inner products approximate a Gaussian kernel on `inner`."""
    landmarks = points.take(rng.choice(len(points), min(size, len(points)), replace=False))
    bumps = Radial(inner, inner(landmarks), width)
    variances, directions = np.linalg.eigh(bumps(landmarks))
    keep = variances > 1e-7 * variances[-1]
    return Affine(bumps, 0.0, directions[:, keep] / np.sqrt(variances[keep]))
