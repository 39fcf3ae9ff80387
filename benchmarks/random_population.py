"""A finite population with random columns, and the laws of its treatment and its outcome."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

from benchmarks.random_columns import Column, Generator, any_column, pick, tamed
from benchmarks.random_outcomes import NOISES, Outcome
from benchmarks.random_shapes import SHAPES, Stress

AREAS = 100
"""The population is this many equal runs of rows that resemble each other. A cluster is in one."""
Rows = np.ndarray | slice
EVERYONE = slice(None)


@dataclass(frozen=True)
class Population:
    estimand: str
    covariates: pd.DataFrame
    shapes: list[str]
    outcome: Outcome
    baseline: np.ndarray
    effect: np.ndarray
    """On the scale of the outcome's index, as the baseline is."""
    assignment: np.ndarray
    """The propensity score, or the mean of a normal dose."""
    dose_sd: np.ndarray
    bend: float
    """How soon the response to a dose levels off."""
    spread: np.ndarray
    """The scale of heteroskedastic noise."""
    selection: np.ndarray
    """A standardised confounder for labeling and sampling to follow."""

    def treat(self, rows: Rows, luck: np.ndarray) -> np.ndarray:
        if self.estimand == "AME":
            return self.assignment[rows] + self.dose_sd[rows] * luck
        return 1.0 * (ndtr(luck) < self.assignment[rows]) * (self.estimand != "Mean")

    def regression(self, rows: Rows, d: np.ndarray | float) -> np.ndarray:
        exposure = np.tanh(self.bend * d) / self.bend if self.estimand == "AME" else d
        return self.outcome.mean(self.baseline[rows] + self.effect[rows] * exposure)

    def contribution(self, rows: Rows, d: np.ndarray) -> np.ndarray:
        """What the estimand averages."""
        if self.estimand == "Mean":
            return self.regression(rows, 0)
        if self.estimand == "AME":
            return (self.regression(rows, d + 1e-4) - self.regression(rows, d - 1e-4)) / 2e-4
        return self.regression(rows, 1) - self.regression(rows, 0)

    def representer(self, rows: Rows, d: np.ndarray) -> np.ndarray:
        """For the ATT, it is still to be divided by the treated share."""
        centre = self.assignment[rows]
        match self.estimand:
            case "ATE":
                return (d - centre) / (centre * (1 - centre))
            case "ATT":
                return (d - centre) / (1 - centre)
            case "AME":
                return (d - centre) / self.dose_sd[rows] ** 2
        return np.ones_like(d)

    def truth(self) -> float:
        if self.estimand == "AME":
            nodes, mass = np.polynomial.hermite_e.hermegauss(16)
            doses = (self.treat(EVERYONE, node) for node in nodes)
            slopes = [self.contribution(EVERYONE, dose).mean() for dose in doses]
            return float(np.average(slopes, weights=mass))
        weights = self.assignment if self.estimand == "ATT" else None
        return float(np.average(self.contribution(EVERYONE, self.assignment), weights=weights))


def _by_area(rng: Generator, size: int) -> np.ndarray:
    return np.repeat(rng.standard_normal(AREAS), size // AREAS)


def _columns(
    rng: Generator, size: int, count: int, labels: int, stress: Stress | None
) -> list[Column]:
    """Each column's trait leans on one of three factors, so correlations come in blocks."""
    factors = [0.4 * _by_area(rng, size) + 0.92 * rng.standard_normal(size) for _ in range(3)]
    leading, numeric = (stress.leading, stress.numeric) if stress else ((), False)
    strongest, columns = rng.uniform(0.2, 0.9), []
    for j in range(count):
        lean = strongest * rng.uniform(-0.5, 1)
        trait = lean * factors[j % 3] + np.sqrt(1 - lean**2) * rng.standard_normal(size)
        is_leading = j < len(leading)
        column = leading[j](rng, trait) if is_leading else any_column(rng, trait, labels, numeric)
        columns.append(replace(column, signal=tamed(column.signal)))
    return columns


def _table(columns: list[Column]) -> pd.DataFrame:
    shown = {f"x{j}": column.values for j, column in enumerate(columns)}
    parents = {f"x{j}_group": c.parent for j, c in enumerate(columns) if c.parent is not None}
    return pd.DataFrame(shown | parents, copy=False)


def populate(
    rng: Generator, estimand: str, size: int, width: int, labels: int, stress: Stress | None
) -> Population:
    size -= size % AREAS
    columns = _columns(rng, size, width, labels, stress)
    shapes = [pick(rng, SHAPES) for _ in range(rng.integers(2, 6))]
    terms = np.array([tamed(shape(rng, columns)) for shape in shapes])
    dominant = np.zeros(size)
    if stress:
        dominant = tamed(stress.shape(rng, columns) if stress.shape else _by_area(rng, size))

    def confounder() -> np.ndarray:
        """Every term counts upward each time, so that their biases cannot cancel."""
        return tamed(tamed(rng.dirichlet(np.full(len(terms), 2)) @ terms) + 2.5 * dominant)

    pull = rng.uniform(0.4, 1.0) * confounder()
    propensity = expit(rng.uniform(-1, 0.5) + pull).clip(0.05, 0.95)
    modifier = tamed(terms[rng.integers(len(terms))] + dominant)
    return Population(
        estimand=estimand,
        covariates=_table(columns),
        shapes=[shape.__name__.replace("_", " ") for shape in shapes],
        outcome=Outcome(pick(rng, NOISES), offset=rng.uniform(-1.5, 0.5)),
        baseline=rng.uniform(0.6, 2.2) * confounder(),
        effect=rng.uniform(0, 1) + rng.choice([0, 0.3, 0.8]) * modifier,
        assignment=pull if estimand == "AME" else propensity,
        dose_sd=np.exp(rng.choice([0, 0.25]) * np.tanh(terms[-1])),
        bend=rng.uniform(0.05, 0.5),
        spread=np.exp(0.8 * np.tanh(confounder())),
        selection=confounder(),
    )
