"""A design with known truth, and the oracle that knows its regression and its representer."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

Generator = np.random.Generator
Population = Callable[[Generator, int], pd.DataFrame]
OfCovariates = Callable[[pd.DataFrame], Any]
Estimand = Literal["ate", "ame", "mean"]


@dataclass(frozen=True)
class Shift:
    """The unlabeled rows' own population, and its density over that of the labeled rows."""

    population: Population
    ratio: OfCovariates


@dataclass(frozen=True)
class Sample:
    """The outcome is `y` and the treatment `d`. Every other column is a covariate."""

    data: pd.DataFrame
    unlabeled: pd.DataFrame | None
    estimand: Estimand
    target: str
    oracle: float
    oracle_se: float

    @property
    def arguments(self) -> dict[str, Any]:
        """The keywords for `ppci.estimate`."""
        import ppci_nb as ppci

        kind = {"ate": ppci.ATE, "ame": ppci.AME}.get(self.estimand)
        estimand = kind("d") if kind else ppci.Mean()
        return {"outcome": "y", "estimand": estimand, "target": self.target}


def standard_noise(rng: Generator, d: np.ndarray, z: pd.DataFrame) -> np.ndarray:
    return rng.standard_normal(len(z))


def coin_flips(rng: Generator, mean: np.ndarray) -> np.ndarray:
    return (rng.random(len(mean)) < mean).astype(float)


@dataclass(frozen=True)
class Design:
    about: str
    estimand: Estimand
    population: Population
    regression: Callable[[np.ndarray, pd.DataFrame], Any]
    assignment: OfCovariates | None = None
    """The propensity score, or the mean of a normal dose."""
    dose_sd: OfCovariates | None = None
    """The dose's standard deviation, where it is not 1."""
    noise: Callable[[Generator, np.ndarray, pd.DataFrame], Any] | None = standard_noise
    """None for a binary outcome."""
    shift: Shift | None = None
    """With a shift, the target is the unlabeled population."""
    labeling: OfCovariates | None = None
    """The chance of having an outcome, in one table of n + m rows."""
    n: int = 1000
    m: int = 5000

    @cached_property
    def truth(self) -> float:
        """By simulation, to 1/50 of the oracle's standard error."""
        rng = np.random.default_rng(0)
        population = self.shift.population if self.shift else self.population
        tolerance = self.draw(0).oracle_se / 50
        means: list[float] = []
        while len(means) < 20 or np.std(means) / np.sqrt(len(means)) > tolerance:
            means.append(self._effect(*self._rows(rng, population, 20_000)).mean())
        return float(np.mean(means))

    def draw(self, seed: int) -> Sample:
        rng = np.random.default_rng([2026, seed])
        d, z = self._rows(rng, self.population, self.n + self.m if self.labeling else self.n)
        mean = np.asarray(self.regression(d, z))
        y = mean + np.asarray(self.noise(rng, d, z)) if self.noise else coin_flips(rng, mean)
        correction = self._representer(d, z) * (y - mean)
        data = z.assign(y=y) if self.estimand == "mean" else z.assign(d=d, y=y)

        if self.labeling:
            chance = np.asarray(self.labeling(z))
            seen = coin_flips(rng, chance)
            data["y"] = data["y"].where(seen == 1)
            return self._sample(data, None, [self._effect(d, z) + seen / chance * correction])

        population = self.shift.population if self.shift else self.population
        other_d, other_z = self._rows(rng, population, self.m)
        kappa = 0 if self.shift else self.n / (self.n + self.m)
        scores = [
            correction + kappa * self._effect(d, z),
            (1 - kappa) * self._effect(other_d, other_z),
        ]
        unlabeled = other_z.assign(d=other_d) if self.estimand == "ame" else other_z
        return self._sample(data, unlabeled, scores)

    def _sample(
        self, data: pd.DataFrame, unlabeled: pd.DataFrame | None, scores: list[np.ndarray]
    ) -> Sample:
        oracle = float(sum(score.mean() for score in scores))
        se = float(np.sqrt(sum(score.var(ddof=1) / len(score) for score in scores)))
        target = "unlabeled" if self.shift else "pooled"
        return Sample(data, unlabeled, self.estimand, target, oracle, se)

    def _rows(
        self, rng: Generator, population: Population, size: int
    ) -> tuple[np.ndarray, pd.DataFrame]:
        z = population(rng, size)
        if self.assignment is None:
            return np.zeros(size), z
        centre = np.asarray(self.assignment(z))
        if self.estimand == "ame":
            return centre + self._spread(z) * rng.standard_normal(size), z
        return coin_flips(rng, centre), z

    def _spread(self, z: pd.DataFrame) -> np.ndarray:
        return np.asarray(self.dose_sd(z) if self.dose_sd else 1.0)

    def _effect(self, d: np.ndarray, z: pd.DataFrame) -> np.ndarray:
        if self.estimand == "mean":
            return np.asarray(self.regression(d, z))
        if self.estimand == "ame":
            step = 1e-4
            rise = self.regression(d + step, z) - self.regression(d - step, z)
            return np.asarray(rise) / (2 * step)
        return np.asarray(self.regression(np.ones_like(d), z) - self.regression(0 * d, z))

    def _representer(self, d: np.ndarray, z: pd.DataFrame) -> np.ndarray:
        ratio = np.asarray(self.shift.ratio(z) if self.shift else 1.0)
        if self.assignment is None:
            return ratio
        centre = np.asarray(self.assignment(z))
        variance = self._spread(z) ** 2 if self.estimand == "ame" else centre * (1 - centre)
        return ratio * (d - centre) / variance
