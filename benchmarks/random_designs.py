"""Random studies of known truth: `draw(seed)`. `benchmarks.random_study` runs them.

Rows are drawn with replacement from a finite population, and each gets a treatment and an outcome
afresh. The truth is therefore a sum over that population, with no simulation error. Everything that
confounds is in the table, and propensities lie within 0.05 and 0.95.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

import ppci_nb as ppci
from benchmarks.random_columns import Generator, pick
from benchmarks.random_population import AREAS, Population, populate
from benchmarks.random_shapes import STRESSES

ESTIMANDS = {"ATE": 11, "ATT": 3, "AME": 3, "Mean": 3}
ONE_TABLE = {"all labeled": 5, "missing at random": 4, "predictions": 5}
TWO_TABLES = {"second table": 3, "shifted table": 3}
MAX_UNLABELED = 15_000


@dataclass(frozen=True)
class Study:
    """Fit it with `ppci.estimate(study.data, study.unlabeled, **study.arguments)`."""

    data: pd.DataFrame
    unlabeled: pd.DataFrame | None
    arguments: dict[str, Any]
    truth: float
    oracle: float
    oracle_se: float
    description: str
    estimand: str
    labeling: str
    labels: int
    sampling: str
    stress: str


@dataclass(frozen=True)
class _Plan:
    estimand: str
    labeling: str
    n: int
    m: int
    """With one table, n and m are what is expected of its rows with and without outcomes."""
    width: int
    stress: str
    cluster_size: int
    """The mean number of rows, or 1 without clusters."""
    weighted: bool

    @property
    def cluster_confounds(self) -> bool:
        return self.stress in STRESSES and STRESSES[self.stress].shape is None


@dataclass(frozen=True)
class _Sample:
    """A table, its `rows` in the population, and what the oracle knows of them."""

    table: pd.DataFrame
    rows: np.ndarray
    cluster: np.ndarray
    d: np.ndarray
    y: np.ndarray
    regression: np.ndarray
    luck: np.ndarray
    weight: np.ndarray


def _between(rng: Generator, low: float, high: float) -> int:
    """Evenly on a log scale."""
    return round(low * (high / low) ** rng.random())


def _plan(rng: Generator, name: str) -> _Plan:
    stress = STRESSES.get(name)
    by_cluster = stress is not None and stress.shape is None
    # A second table would bring clusters, and so levels of a confounder, that have no outcomes.
    labeling = pick(rng, ONE_TABLE if by_cluster else ONE_TABLE | TWO_TABLES)
    # A stress needs a treatment to confound, and a mean of labeled rows needs no model.
    no_mean = stress or labeling == "all labeled"
    estimand = pick(rng, ESTIMANDS | {"Mean": 0} if no_mean else ESTIMANDS)
    n = _between(rng, *(stress.labels if stress else (200, 8000)))
    m = 0 if labeling == "all labeled" else min(_between(rng, n, 10 * n), MAX_UNLABELED)
    width = _between(rng, *(stress.columns if stress else (3, min(60, n / 12))))
    cluster_size = _between(rng, 3, min(30, n / 50)) if rng.random() < 0.15 else 1
    if by_cluster:
        cluster_size = (n + m) * _between(rng, 15, 40) // n
    return _Plan(estimand, labeling, n, m, width, name, cluster_size, rng.random() < 0.15)


def _recruit(rng: Generator, odds: np.ndarray, cluster: np.ndarray) -> np.ndarray:
    """Rows of the population, drawn in proportion to `odds`. A cluster keeps to one area."""
    ladder = odds.cumsum() / odds.sum()
    edges = np.r_[0, ladder.reshape(AREAS, -1)[:, -1]]
    area = rng.choice(AREAS, cluster.max() + 1, p=np.diff(edges))[cluster]
    return np.searchsorted(ladder[:-1], rng.uniform(edges[area], edges[area + 1]))


def _luck(rng: Generator, cluster: np.ndarray, shared: float) -> np.ndarray:
    common = rng.standard_normal(cluster.max() + 1)[cluster]
    return np.sqrt(shared) * common + np.sqrt(1 - shared) * rng.standard_normal(len(cluster))


def _sample(
    rng: Generator, plan: _Plan, population: Population, size: int, density: np.ndarray, tag: str
) -> _Sample:
    """`size` rows that, once weighted, stand for the population times `density`."""
    weight = np.ones(len(density))
    if plan.weighted:
        weight = 100 * np.exp(0.5 * np.tanh(population.selection) + rng.normal(0, 0.3, len(weight)))
    cluster = np.arange(size)
    if plan.cluster_size > 1:
        shares = rng.dirichlet(np.full(size // plan.cluster_size, 5))
        cluster = rng.choice(len(shares), size, p=shares)
    rows = _recruit(rng, density / weight, cluster)

    # Where the cluster is a covariate, shared luck would be a part of the true nuisances.
    shared = 0 if plan.cluster_confounds else 0.25
    d = population.treat(rows, _luck(rng, cluster, shared))
    regression, luck = population.regression(rows, d), _luck(rng, cluster, shared)
    y = population.outcome.draw(rng, regression, population.spread[rows], luck)

    table = population.covariates.take(rows).reset_index(drop=True)
    table = table.astype(dict.fromkeys(table.select_dtypes("category"), str))
    ids = np.char.add(tag, cluster.astype(str))
    optional = {
        "site": (ids, plan.cluster_confounds),
        "cluster": (ids, plan.cluster_size > 1),
        "weight": (weight[rows], plan.weighted),
        "d": (d, plan.estimand != "Mean"),
    }
    added = {name: values for name, (values, wanted) in optional.items() if wanted}
    # The copy joins the columns into blocks, as in a table that was read from a file.
    table = pd.concat([table, pd.DataFrame(added | {"y": y})], axis=1).copy()
    return _Sample(table, rows, cluster, d, y, regression, luck, weight[rows])


def _oracle(
    population: Population, parts: list[tuple[_Sample, float, np.ndarray | float]]
) -> tuple[float, float]:
    """The estimate and its standard error, from each table, its share and its rows' residuals."""
    terms = []
    for sample, share, residual in parts:
        counted = share * (sample.d if population.estimand == "ATT" else np.ones(len(sample.d)))
        score = counted * population.contribution(sample.rows, sample.d)
        score += population.representer(sample.rows, sample.d) * residual
        terms.append((sample.weight / sample.weight.sum(), score, counted, sample.cluster))
    total = sum(weight @ counted for weight, _, counted, _ in terms)
    estimate = sum(weight @ score for weight, score, _, _ in terms) / total
    variance = 0.0
    for weight, score, counted, cluster in terms:
        influence = (score - estimate * counted) / total
        sums = np.bincount(cluster, weight * (influence - weight @ influence))
        variance += len(sums) * sums.var(ddof=1)
    return float(estimate), float(np.sqrt(variance))


def _predict(
    rng: Generator, population: Population, sample: _Sample
) -> tuple[np.ndarray, np.ndarray]:
    """A miscalibrated prediction, and the outcome's mean given it, the treatment and covariates."""
    known = rng.uniform(0.1, 0.9)
    glimpse = known * sample.luck + rng.normal(0, np.sqrt(known * (1 - known)), len(sample.luck))
    spread = population.spread[sample.rows]
    informed = population.outcome.expected(sample.regression, spread, glimpse, 1 - known)
    # Given the treatment and the covariates, either distortion can be undone.
    if population.outcome.noise == "binary":
        return informed ** np.exp(rng.uniform(-0.7, 0.7) + 0.3 * sample.d), informed
    bias = rng.normal(0, 0.5) * sample.d + rng.normal(0, 0.5) * population.selection[sample.rows]
    return rng.normal() + rng.uniform(0.5, 1.5) * informed + bias, informed


Drawn = tuple[pd.DataFrame, pd.DataFrame | None, tuple[float, float]]


def _one_table(rng: Generator, plan: _Plan, population: Population) -> Drawn:
    size = plan.n + plan.m
    sample = _sample(rng, plan, population, size, np.ones(len(population.selection)), "a")
    chance = np.full(size, plan.n / size)
    if plan.labeling == "missing at random":
        lean = population.selection[sample.rows] + rng.uniform(-0.5, 0.5) * sample.d
        chance *= 1 + rng.choice([-0.6, 0.6]) * np.tanh(lean)
    seen = rng.random(size) < chance
    data, informed = sample.table.assign(y=np.where(seen, sample.y, np.nan)), sample.regression
    if plan.labeling == "predictions":
        data["prediction"], informed = _predict(rng, population, sample)
    residual = informed - sample.regression + seen / chance * (sample.y - informed)
    return data, None, _oracle(population, [(sample, 1.0, residual)])


def _two_tables(rng: Generator, plan: _Plan, population: Population) -> Drawn:
    """Under shift it is the labeled rows that stray, so the target is still the population."""
    shifted = plan.labeling == "shifted table"
    density = np.exp(shifted * rng.choice([-0.7, 0.7]) * np.tanh(population.selection))
    labeled = _sample(rng, plan, population, plan.n, density, "a")
    other = _sample(rng, plan, population, plan.m, np.ones_like(density), "b")
    residual = (labeled.y - labeled.regression) * density.mean() / density[labeled.rows]
    kappa = 0.0 if shifted else plan.n / (plan.n + plan.m)
    oracle = _oracle(population, [(labeled, kappa, residual), (other, 1 - kappa, 0.0)])
    unknown = ["y", "d"] if plan.estimand == "ATE" else ["y"]
    return labeled.table, other.table.drop(columns=unknown), oracle


def _arguments(plan: _Plan, data: pd.DataFrame) -> dict[str, Any]:
    roles = {"predictions": "prediction", "cluster": "cluster", "weights": "weight"}
    return {
        "outcome": "y",
        "estimand": ppci.Mean() if plan.estimand == "Mean" else getattr(ppci, plan.estimand)("d"),
        "covariates": [name for name in data if name not in ("y", "d", *roles.values())],
        "target": "unlabeled" if plan.labeling == "shifted table" else "pooled",
    } | {role: name for role, name in roles.items() if name in data}


def draw(seed: int, hard: bool = False) -> Study:
    """The study that `seed` fixes. With `hard`, successive seeds take the stresses in turn."""
    rng = np.random.default_rng([1859, hard, seed])
    plan = _plan(rng, list(STRESSES)[seed % len(STRESSES)] if hard else "none")
    # Large enough that few rows are drawn twice, as far as the number of columns allows.
    size = max(20_000, min(10 * (plan.n + plan.m), 8_000_000 // plan.width))
    population = populate(rng, plan.estimand, size, plan.width, plan.n, STRESSES.get(plan.stress))
    collect = _two_tables if plan.labeling in TWO_TABLES else _one_table
    data, unlabeled, (oracle, oracle_se) = collect(rng, plan, population)

    arguments, labels = _arguments(plan, data), int(data["y"].count())
    sampling = " and ".join(role for role in ("cluster", "weights") if role in arguments) or "plain"
    facts = [
        f"{plan.estimand}, {plan.labeling}",
        f"{labels:,} labels of {plan.n + plan.m:,} rows, {len(arguments['covariates'])} columns",
        f"{population.outcome.noise} outcome",
        *([sampling] if sampling != "plain" else []),
        plan.stress if hard else ", ".join(dict.fromkeys(population.shapes)),
    ]
    return Study(
        data=data,
        unlabeled=unlabeled,
        arguments=arguments,
        truth=population.truth(),
        oracle=oracle,
        oracle_se=oracle_se,
        description="; ".join(facts),
        estimand=plan.estimand,
        labeling=plan.labeling,
        labels=labels,
        sampling=sampling,
        stress=plan.stress,
    )
