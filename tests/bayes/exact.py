"""A linear model whose posterior is drawn in closed form, so that no test here waits for JAX."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

import ppci_nb as ppci
from ppci_nb.analysis import infer
from ppci_nb.learners.regression.draws import RegressionDraws, Run
from ppci_nb.learners.regression.linear import Linear


def columns(rows):
    """A line in the covariates for the level, and another for each column of the treatment."""
    values, treatment = rows.to_numpy(float), np.array([name[0] == "d" for name in rows.columns])
    line = np.column_stack([np.ones(len(rows)), values[:, ~treatment]])
    return np.hstack([line, *(line * arm[:, None] for arm in values.T[treatment])])


class ExactDraws(RegressionDraws):
    description = "exact"

    def __init__(self, spec, training, seed):
        self.layout, self.y, rng = training.layout, training.labeled.y, np.random.default_rng(seed)
        self.x = x = self._columns(training.labeled.points)
        covariance = np.linalg.inv(x.T @ x)
        fit = covariance @ x.T @ self.y
        self.sigma = np.std(self.y - x @ fit)
        noise = rng.standard_normal((spec.chains, spec.draws, len(fit)))
        if spec.stuck:
            noise = 3 * noise[:, :1] + 0.01 * noise
        beta = fit + self.sigma * noise @ np.linalg.cholesky(covariance).T
        never = np.zeros(beta.shape[:2], bool)
        self.run = Run("nuts", beta, {"diverging": never, "reached_max_treedepth": never})
        self.parameters, self.beta = {"beta": beta}, beta.reshape(-1, len(fit)).T

    def _columns(self, points, moved=0.0):
        return columns(self.layout.decode(points.d + moved, points.z))

    def __call__(self, points):
        return self._columns(points) @ self.beta

    def slope(self, points):
        return (self._columns(points, 1.0) - self._columns(points)) @ self.beta

    def observe(self, rows, rng):
        mean = self.x[rows] @ self.beta
        fit = -0.5 * ((self.y[rows, None] - mean) / self.sigma) ** 2 - np.log(self.sigma * 2.5066)
        return fit, rng.normal(mean, self.sigma)


@dataclass(frozen=True)
class Exact(ppci.Bayes):
    stuck: bool = False

    def fit(self, training, seed):
        return Linear().fit(training, seed)

    def sample(self, training, seed):
        return ExactDraws(self, training, seed)


def chance(rows):
    return expit(0.8 * rows["x1"].to_numpy())


def true_alpha(rows):
    propensity = chance(rows)
    return (rows["d"].to_numpy() - propensity) / (propensity * (1 - propensity))


def table(size, seed, dose=False, bend=0.0):
    """The average effect of d is one. With `bend`, no line fits."""
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame(rng.standard_normal((size, 2)), columns=["x1", "x2"])
    rows["d"] = 0.5 * rows.x1 + rng.normal(size=size) if dose else rng.binomial(1, chance(rows))
    curve = bend * (2 * rows.d - 1) * (rows.x1**2 - 1)
    return rows.assign(y=rows.x1 + rows.d * (1 + rows.x2) + curve + rng.normal(size=size))


DEFAULTS = {"outcome": "y", "estimand": ppci.ATE("d"), "riesz": "linear", "loss": "squared"}


def answer(data, unlabeled=None, **options):
    options = DEFAULTS | {"regression": Exact(), "unlabeled": unlabeled} | options
    return infer(data, **options)


def findings(data, unlabeled=None, **options):
    return answer(data, unlabeled, **options).findings[0]


def fit(data, unlabeled=None, **options):
    from ppci_nb.analysis import analyse

    return analyse(data, unlabeled=unlabeled, **DEFAULTS | {"regression": Exact()} | options)
