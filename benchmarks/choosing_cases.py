"""Populations to choose labels from, each with a known truth. `y` is the outcome."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import ppci_nb as ppci

Population = Callable[[np.random.Generator, int], pd.DataFrame]


@dataclass(frozen=True)
class Case:
    about: str
    population: Population
    truth: float
    question: Mapping[str, Any]
    waves: Sequence[float] = (200, 300)
    rows: int = 5_000
    hidden: Sequence[str] = ("y",)
    choosing: Mapping[str, Any] = field(default_factory=dict)
    """Keywords of `choose` alone."""
    handpicked: int = 0
    """So many rows with large outcomes have labels from the start."""


def _covariates(rng: np.random.Generator, size: int) -> pd.DataFrame:
    return pd.DataFrame(rng.normal(size=(size, 5)), columns=["x1", "x2", "x3", "x4", "x5"])


def _trial(odds: Callable[[Any], Any], sd: Callable[[Any], Any]) -> Population:
    """The effect is 1 on average. `odds` are the treatment's, as logs."""

    def population(rng: np.random.Generator, size: int) -> pd.DataFrame:
        rows = _covariates(rng, size)
        rows["d"] = (rng.random(size) < expit(odds(rows))).astype(int)
        mean = rows.x1 + 0.5 * np.sin(2 * rows.x2) + rows.d * (1 + 0.3 * rows.x3)
        return rows.assign(y=mean + sd(rows) * rng.normal(size=size))

    return population


def _amounts(noise: Callable[[np.random.Generator, int], Any]) -> Population:
    """The mean is 0, and so is the median."""

    def population(rng: np.random.Generator, size: int) -> pd.DataFrame:
        rows = _covariates(rng, size)
        signal = rng.normal(size=size) + 0.5 * rows.x1
        cost = np.exp(rng.normal(size=size) - 0.5).clip(0.1, 10)
        return rows.assign(y=signal + noise(rng, size), guess=0.7 * signal + 0.3, price=cost)

    return population


def _misleading(rng: np.random.Generator, size: int) -> pd.DataFrame:
    """The surer the model, the likelier it is to be wrong. Half are yes."""
    y, sureness = rng.integers(2, size=size), rng.random(size)
    said = np.where(rng.random(size) < 0.05 + 0.3 * sureness, 1 - y, y)
    return _covariates(rng, size).assign(y=y, guess=0.5 + (said - 0.5) * (0.1 + 0.89 * sureness))


def _rare_errors(rng: np.random.Generator, size: int) -> pd.DataFrame:
    """A good judge, whose errors go one way and lie in a tenth of the rows. 31.5% are yes."""
    rows, said = _covariates(rng, size), rng.random(size) < 0.3
    flag = rng.random(size) < 0.1
    missed = flag & ~said & (rng.random(size) < 0.15 / 0.7)
    return rows.assign(y=(said | missed).astype(int), guess=said.astype(int), flag=flag)


def _schools(rng: np.random.Generator, size: int) -> pd.DataFrame:
    """Of unequal sizes; a fifth of them are treated, with the effect 1."""
    school = np.repeat(np.arange(size), rng.integers(2, 15, size))[:size]
    rows, d = _covariates(rng, size), (rng.random(size) < 0.2).astype(int)[school]
    y = d + rows.x1 + 0.6 * rng.normal(size=size)[school] + rng.normal(size=size)
    return rows.assign(school=school, d=d, y=y)


def _coded_treatment(rng: np.random.Generator, size: int) -> pd.DataFrame:
    rows = _trial(lambda r: -1.2 + 0.5 * r.x1, lambda r: 1.0)(rng, size)
    is_wrong = rng.random(size) < expit(-2.3 + 0.4 * rows.y)
    return rows.assign(guess=np.where(is_wrong, 1 - rows.d, rows.d))


_X = ["x1", "x2", "x3", "x4", "x5"]
_ATE = {"outcome": "y", "estimand": ppci.ATE("d")}
_MEAN = {"outcome": "y", "estimand": ppci.Mean(), "predictions": "guess"}
_NORMAL = _amounts(lambda rng, size: 0.7 * rng.normal(size=size))
_RARE = _trial(lambda r: -2.6 + 0.5 * r.x1, lambda r: np.exp(0.4 * r.x2) * (1 + 0.5 * r.d))

CASES = {
    "rare": Case("ATE, 8% treated, uneven noise", _RARE, 1.0, _ATE, (300, 500), 10_000),
    "even_mean": Case("mean, even noise", _NORMAL, 0.0, _MEAN),
    "even_trial": Case("ATE, half treated, even noise", _trial(lambda r: 0, lambda r: 1), 1, _ATE),
    "misleading": Case("share, the surer the more wrong", _misleading, 0.5, _MEAN),
    "heavy_tails": Case(
        "mean, even noise from t(3)", _amounts(lambda rng, n: rng.standard_t(3, n)), 0.0, _MEAN
    ),
    "quiet_arm": Case(
        "ATE, the rare arm has a quarter of the noise",
        _trial(lambda r: -1.7, lambda r: 1 - 0.75 * r.d),
        1.0,
        _ATE,
    ),
    "rare_errors": Case("share, a judge with few errors", _rare_errors, 0.315, _MEAN),
    "many_waves": Case("as the first, in six waves", _RARE, 1.0, _ATE, (80,) * 6),
    "costs": Case("mean, unequal costs", _NORMAL, 0.0, _MEAN, choosing={"cost": "price"}),
    "clusters": Case("ATE, whole schools", _schools, 1.0, _ATE | {"cluster": "school"}, (400, 400)),
    "handpicked": Case(
        "mean, 100 handpicked labels first", _NORMAL, 0.0, _MEAN, (400,), handpicked=100
    ),
    "median": Case("median", _NORMAL, 0.0, _MEAN | {"estimand": ppci.Quantile()}),
    "coded_treatment": Case(
        "ATE, the treatment is the label",
        _coded_treatment,
        1.0,
        _ATE | {"predictions": {"d": "guess"}, "covariates": _X},
        hidden=("d",),
    ),
}
