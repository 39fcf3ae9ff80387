"""Dictionaries that approximate a Gaussian kernel, to balance every smooth function at once."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from ppci_nb.arrays import Floats
from ppci_nb.data.points import Points
from ppci_nb.io.limits import check_size
from ppci_nb.learners.arguments import require_number, require_whole
from ppci_nb.learners.features.bases import Affine, Basis, Columns, Stack, Tamed, inputs, nystroem
from ppci_nb.learners.features.training import Training
from ppci_nb.learners.regression.base import Regression
from ppci_nb.learners.riesz.dictionaries import Dictionary


@dataclass(frozen=True)
class _Kernel(Dictionary):
    size: int | None = None
    bandwidth: float | None = None
    reads_arm = False

    def __post_init__(self) -> None:
        require_whole(self, "size", 1, 100_000, optional=True)
        require_number(self, "bandwidth", optional=True)

    def fit(self, training: Training, outcome_fit: Regression | None, seed: int) -> Basis:
        points, every = training.labeled.points, inputs(training.layout)
        if not every:
            return Stack(())
        size = self.size or int(np.clip(2 * np.sqrt(len(points)), 4 * min(len(every), 75), 400))
        what = f"A {self.name} dictionary of {size:,} features"
        check_size(max(len(points), 8 * size), size, what, "Lower its size.")
        bandwidth = self.bandwidth or np.sqrt(2 * len(every))
        inner, rng = Tamed.fit(Columns(every), points), np.random.default_rng(seed)
        features = self._features(inner, points, size, bandwidth, rng)
        # As much variance in all as the linear dictionary has, so that a union treats them alike.
        values = features(points.take(slice(None, None, 1 + len(points) // 2000)))
        scale = np.sqrt(len(every) / max(values.var(axis=0).sum(), 1e-12))
        return Affine(features, values.mean(axis=0), np.array([scale]))

    @abstractmethod
    def _features(
        self, inner: Basis, points: Points, size: int, bandwidth: float, rng: np.random.Generator
    ) -> Basis: ...


class Fourier(_Kernel):
    """`size` random Fourier features of a Gaussian kernel on the standardised columns.

    By default `size` is twice the root of the number of rows, up to 400, and `bandwidth` is the
    typical distance between two rows.
    """

    name = "fourier"
    prose = "random Fourier features"

    def _features(
        self, inner: Basis, points: Points, size: int, bandwidth: float, rng: np.random.Generator
    ) -> Basis:
        columns, pairs = inner(points.take(slice(1))).shape[1], (size + 1) // 2
        # A Latin hypercube spreads few frequencies more evenly than independent draws.
        strata = rng.permuted(np.tile(np.arange(pairs), (columns, 1)), axis=1)
        frequencies = ndtri((strata + rng.uniform(0.01, 0.99, strata.shape)) / pairs) / bandwidth
        phases = np.tile([0.0, np.pi / 2], pairs)[:size]
        return _Waves(inner, np.repeat(frequencies, 2, axis=1)[:, :size], phases)


class Nystroem(_Kernel):
    """A Gaussian kernel on the standardised columns, through `size` landmark rows.

    The defaults are those of `Fourier`.
    """

    name = "nystroem"
    prose = "Nyström features"

    def _features(
        self, inner: Basis, points: Points, size: int, bandwidth: float, rng: np.random.Generator
    ) -> Basis:
        return nystroem(inner, points, size, bandwidth, rng)


@dataclass(frozen=True, eq=False)
class _Waves(Basis):
    inner: Basis
    frequencies: Floats
    phases: Floats

    def __call__(self, points: Points) -> Floats:
        return np.sin(self._angles(points))

    def slope(self, points: Points) -> Floats:
        return np.cos(self._angles(points)) * (self.inner.slope(points) @ self.frequencies)

    def _angles(self, points: Points) -> Floats:
        return self.inner(points) @ self.frequencies + self.phases
