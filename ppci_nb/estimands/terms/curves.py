"""Bases for a curve in one variable, as R's `poly` and `bs` make them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ppci_nb import wording
from ppci_nb.arrays import Floats
from ppci_nb.errors import InputError
from ppci_nb.io.origin import show


@dataclass(frozen=True)
class Polynomial:
    """Orthonormal over the fitted rows, by the three-term recurrence, unless it is raw."""

    size: int
    is_raw: bool = False
    centres: tuple[float, ...] = ()
    norms: tuple[float, ...] = ()

    def fit(self, x: Floats, label: str) -> Polynomial:
        _require_values(x, self.size, label)
        centres, norms = [], [float(np.sqrt(len(x)))]
        before, last = np.zeros_like(x), np.full_like(x, 1 / norms[0])
        for _ in range(self.size):
            centres.append(float(x @ last**2))
            following = (x - centres[-1]) * last - norms[-1] * before
            norms.append(float(np.linalg.norm(following)))
            before, last = last, following / norms[-1]
        return replace(self, centres=tuple(centres), norms=tuple(norms))

    def __call__(self, x: Floats) -> Floats:
        if self.is_raw:
            return np.vander(x, self.size + 1, increasing=True)[:, 1:]
        powers = [np.zeros_like(x), np.full_like(x, 1 / self.norms[0])]
        for centre, norm, next_norm in zip(self.centres, self.norms, self.norms[1:], strict=False):
            powers.append(((x - centre) * powers[-1] - norm * powers[-2]) / next_norm)
        return np.column_stack(powers[2:])


@dataclass(frozen=True)
class Spline:
    """B-splines without the first. Beyond the fitted range the end pieces go on."""

    size: int
    degree: int
    inner: tuple[float, ...] | None = None
    """The knots, which are quantiles unless they are given."""
    ends: tuple[float, float] = (0.0, 1.0)

    def fit(self, x: Floats, label: str) -> Spline:
        _require_values(x, self.size, label)
        low, high, inner = float(x.min()), float(x.max()), self.inner
        if inner is None:
            inner = tuple(np.quantile(x, np.linspace(0, 1, self.size - self.degree + 2)[1:-1]))
        if (np.diff([low, *inner, high]) <= 0).any():
            raise InputError(
                f"The knots of {show(label)} must differ, and lie between {show(low)} and "
                f"{show(high)}, the range of the labeled rows; they are "
                f"{', '.join(map(show, inner))}. Lower df, or give others as knots=[...].",
                code="bad-formula",
                option="terms",
            )
        return replace(self, inner=inner, ends=(low, high))

    def __call__(self, x: Floats) -> Floats:
        from scipy.interpolate import BSpline

        (low, high), repeats = self.ends, self.degree + 1
        knots = [*[low] * repeats, *(self.inner or ()), *[high] * repeats]
        return BSpline(knots, np.eye(self.size + 1)[:, 1:], self.degree)(x)


def _require_values(x: Floats, size: int, label: str) -> None:
    if (found := len(np.unique(x))) <= size:
        raise InputError(
            f"The term {show(label)} needs {size + 1} distinct values, and the labeled rows have "
            f"{wording.count(found, 'value')}. Lower its degree or df.",
            code="too-few-values",
            option="terms",
        )
