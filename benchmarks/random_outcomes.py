"""Kinds of outcome, each driven by a row's `luck`, which is standard normal.

Clusters share some luck, and a model's prediction sees some of it. Neither changes the mean.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, ndtr, ndtri

from benchmarks.random_columns import Generator

NOISES = {"normal": 3, "skewed": 2, "heteroskedastic": 2, "binary": 3, "counts": 2}
SKEW = 0.7
OVERDISPERSION = 0.5


def _lognormal(sigma: float, luck: np.ndarray, unknown: float) -> np.ndarray:
    """The expectation of a log-normal with mean 1, when luck has variance `unknown` left."""
    return np.exp(sigma * luck - sigma**2 * (1 - unknown) / 2)


@dataclass(frozen=True)
class Outcome:
    noise: str
    offset: float

    def mean(self, index: np.ndarray) -> np.ndarray:
        if self.noise == "binary":
            return expit(self.offset + index)
        if self.noise == "counts":
            # Bounded, or the largest few counts would decide every estimate.
            return 25 * expit(self.offset - 1.5 + index / 2)
        return self.offset + index

    def expected(
        self, mean: np.ndarray, spread: np.ndarray, luck: np.ndarray, unknown: float
    ) -> np.ndarray:
        """The outcome's expectation, if luck is normal around `luck` with variance `unknown`."""
        match self.noise:
            case "binary":
                margin = ndtri(mean) + luck
                return ndtr(margin / np.sqrt(unknown)) if unknown else 1.0 * (margin > 0)
            case "counts":
                return mean * _lognormal(OVERDISPERSION, luck, unknown)
            case "skewed":
                return mean + 1.25 * (_lognormal(SKEW, luck, unknown) - 1)
            case "heteroskedastic":
                return mean + spread * luck
        return mean + luck

    def draw(
        self, rng: Generator, mean: np.ndarray, spread: np.ndarray, luck: np.ndarray
    ) -> np.ndarray:
        y = self.expected(mean, spread, luck, unknown=0)
        return 1.0 * rng.poisson(y) if self.noise == "counts" else y
