"""Smooth bases that are fitted to the spread of the covariates, never to an outcome."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.interpolate import CubicSpline, PPoly

from ppci_nb.arrays import Floats, Integers
from ppci_nb.data.points import Points
from ppci_nb.learners.features.bases import Affine, Basis, Columns, Radial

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


def surface(columns: tuple[int, ...], points: Points, rng: np.random.Generator) -> Affine:
    """The leading uncorrelated combinations of some Gaussian bumps in a few columns, centred."""
    points = points.thinned(_ENOUGH_ROWS // 2)
    size, width = min(20 * len(columns), len(points) // 4 + 2), 0.9 * len(columns) ** 0.5
    bumps = nystroem(Tamed.fit(Columns(columns), points), points, size, width, rng)
    values = bumps(points)
    centred = values - values.mean(axis=0)
    variances, directions = np.linalg.eigh(centred.T @ centred / len(values))
    mixing = directions[:, ::-1][:, : size * 2 // 3] / np.sqrt(max(variances.sum(), 1e-12))
    combined = Affine(bumps.inner, 0.0, bumps.scale @ mixing)
    return Affine(combined, values.mean(axis=0) @ mixing, np.ones(mixing.shape[1]))
