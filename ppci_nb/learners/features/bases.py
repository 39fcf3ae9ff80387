"""Basis functions of the covariates and the dose, with exact derivatives in the dose."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from math import comb

import numpy as np

from ppci_nb.arrays import Floats
from ppci_nb.data.layout import Layout
from ppci_nb.data.points import Points

DOSE = -1
"""The index of the dose among the inputs, where the covariates count from zero."""


def inputs(layout: Layout) -> tuple[int, ...]:
    """What a basis may depend on. A discrete treatment is left to the learner."""
    return (*([DOSE] if layout.continuous else []), *range(len(layout.features)))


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
