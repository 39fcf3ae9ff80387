"""Random studies: each draw has its own estimand, labeling, columns and shapes of confounding.

Rows are drawn with replacement from a finite population, and each gets a treatment and an outcome
afresh. The truth is therefore a sum over that population, with no simulation error. Everything that
confounds is in the table, and propensities lie within 0.05 and 0.95.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr, ndtri

import ppci_nb as ppci
from benchmarks.designs import Generator, Study

# Kinds of column that analysts have, each with the number through which it acts on a row.

Option = TypeVar("Option")


@dataclass(frozen=True)
class Column:
    """`signal` depends on nothing but what the table shows, so no confounder is hidden."""

    values: np.ndarray | pd.Categorical
    signal: np.ndarray
    parent: pd.Categorical | None = None
    """The coarser category that this one is nested in, which the table also shows."""


Kind = Callable[[Generator, np.ndarray], Column]
"""Makes a column from a standard normal trait, which correlates it with the others."""


def pick(rng: Generator, odds: Mapping[Option, int]) -> Option:
    chances = np.array(list(odds.values()))
    return list(odds)[rng.choice(len(odds), p=chances / chances.sum())]


def tamed(x: np.ndarray) -> np.ndarray:
    """Standardised, with the tails bent in so that a few rows do not make the whole study."""
    return 5 * np.tanh((x - x.mean()) / (5 * x.std() or 1.0))


def measurement(rng: Generator, trait: np.ndarray) -> Column:
    return Column(rng.uniform(-50, 200) + 10 ** rng.uniform(-1, 2) * trait, trait)


def score(rng: Generator, trait: np.ndarray) -> Column:
    """From 0 to 100, and often crowded against one end."""
    points = np.round(100 * expit(rng.uniform(-1, 2) + rng.uniform(0.7, 2) * trait))
    return Column(points, points)


def income(rng: Generator, trait: np.ndarray) -> Column:
    amount = np.round(np.exp(10.5 + rng.uniform(0.5, 1.1) * trait), -1) + 10
    return Column(amount, np.log(amount) if rng.random() < 0.6 else np.sqrt(amount))


def spending(rng: Generator, trait: np.ndarray) -> Column:
    """Zero for 30% to 85% of the rows. Spending at all has an effect of its own."""
    excess = np.maximum(trait - rng.uniform(-0.5, 1), 0)
    amount = np.round(80 * np.expm1(1.5 * excess), 2)
    return Column(amount, rng.uniform(0, 3) * (amount > 0) + np.log1p(amount / 80))


def likert(rng: Generator, trait: np.ndarray) -> Column:
    """The answers are in order, but not evenly spaced in what they mean."""
    points = rng.choice([4, 5, 7])
    answer = np.digitize(trait, np.linspace(-1.3, 1.3, points - 1) + rng.uniform(-0.5, 0.5))
    return Column(answer + 1, rng.exponential(size=points).cumsum()[answer])


def flag(rng: Generator, trait: np.ndarray) -> Column:
    raised = trait > rng.uniform(-0.5, 2)
    return Column(raised, 1.0 * raised)


def _named(codes: np.ndarray, levels: int, prefix: str) -> pd.Categorical:
    return pd.Categorical.from_codes(codes, [f"{prefix}{level}" for level in range(levels)])


def _codes(rng: Generator, trait: np.ndarray, shares: np.ndarray) -> np.ndarray:
    position = ndtr(0.6 * trait + 0.8 * rng.standard_normal(len(trait)))
    return np.searchsorted(shares.cumsum()[:-1] / shares.sum(), position)


def category(rng: Generator, trait: np.ndarray, fewest: int, most: int) -> Column:
    levels = int(rng.integers(fewest, most + 1))
    codes = _codes(rng, trait, rng.lognormal(0, rng.uniform(0.2, 1), levels))
    return Column(_named(codes, levels, "c"), rng.standard_normal(levels)[codes])


def rare_levels(rng: Generator, trait: np.ndarray) -> Column:
    """Two common levels, and several of 0.2% to 2% each that differ from them a lot."""
    rare = rng.uniform(0.002, 0.02, rng.integers(4, 16))
    codes = _codes(rng, trait, np.r_[np.array([0.7, 0.3]) * (1 - rare.sum()), rare])
    effects = np.r_[0, 0.5, rng.normal(1, 3, len(rare))]
    return Column(_named(codes, len(effects), "r"), effects[codes])


def nested(rng: Generator, trait: np.ndarray) -> Column:
    """Districts within regions, with an effect at each tier."""
    regions, within = rng.integers(3, 9), rng.integers(2, 7)
    districts = regions * within
    district = _codes(rng, trait, rng.uniform(0.3, 1, districts))
    region = district // within
    signal = rng.normal(0, 1, regions)[region] + rng.normal(0, 0.6, districts)[district]
    return Column(_named(district, districts, "district"), signal, _named(region, regions, "zone"))


def timestamp(rng: Generator, trait: np.ndarray) -> Column:
    """One to three years by the minute, with effects of the weekday, the hour and the season."""
    minute = rng.integers(rng.integers(1, 4) * 365 * 1440, size=len(trait))
    day = minute // 1440
    cycles = [
        rng.standard_normal(7)[day % 7],
        np.cos(2 * np.pi * (minute // 60 / 24 + rng.random())),
        np.cos(2 * np.pi * (day / 365.25 + rng.random())),
    ]
    signal = np.sqrt(rng.dirichlet(np.ones(3))) @ np.array([tamed(cycle) for cycle in cycles])
    return Column(np.datetime64("2021-01-01", "s") + minute.astype("timedelta64[m]"), signal)


def with_gaps(rng: Generator, column: Column) -> Column:
    """High values go missing more often, and a gap acts as a value of its own."""
    signal = tamed(column.signal)
    gap = rng.random(len(signal)) < rng.uniform(0.05, 0.5) * expit(signal)
    values = np.where(gap, np.nan, column.values)
    return replace(column, values=values, signal=np.where(gap, rng.normal(), signal))


NUMBERS: dict[Kind, int] = {measurement: 7, score: 3, income: 2, spending: 2, likert: 3, flag: 4}
"""Each kind, and how common it is."""


def any_column(rng: Generator, trait: np.ndarray, labels: int, numeric: bool = False) -> Column:
    kinds = dict(NUMBERS)
    if not numeric:
        few = partial(category, fewest=3, most=8)
        many = partial(category, fewest=9, most=min(max(labels // 40, 12), 120))
        kinds |= {few: 3, many: 1, rare_levels: 1, nested: 1, timestamp: 1}
    kind = pick(rng, kinds)
    column = kind(rng, trait)
    return with_gaps(rng, column) if kind in NUMBERS and rng.random() < 0.12 else column


# Ways in which columns combine into a confounder.

Columns = Sequence[Column]
Shape = Callable[[Generator, Columns], np.ndarray]


def _some(rng: Generator, columns: Columns, count: int) -> np.ndarray:
    """The signals of up to `count` different columns, one in each row."""
    return np.array([columns[j].signal for j in rng.permutation(len(columns))[:count]])


def linear(rng: Generator, columns: Columns) -> np.ndarray:
    x = _some(rng, columns, rng.integers(1, 9))
    return rng.standard_normal(len(x)) @ x


def quadratic(rng: Generator, columns: Columns) -> np.ndarray:
    x = _some(rng, columns, 3)
    return (rng.standard_normal((len(x), len(x))) @ x * x).sum(axis=0)


def extreme(rng: Generator, columns: Columns) -> np.ndarray:
    """The largest or the smallest of a few columns, as when the weakest link decides."""
    x = _some(rng, columns, rng.integers(2, 5))
    return x.max(axis=0) if rng.random() < 0.5 else x.min(axis=0)


def ratio(rng: Generator, columns: Columns) -> np.ndarray:
    top, bottom = np.logaddexp(0, _some(rng, columns, 2))
    return top / (rng.uniform(0.2, 0.6) + bottom)


def xor(rng: Generator, columns: Columns) -> np.ndarray:
    first, second = _some(rng, columns, 2) > 0
    return 1.0 * (first ^ second)


def _squared_distance(rng: Generator, columns: Columns) -> np.ndarray:
    x = _some(rng, columns, rng.integers(2, 4))
    return ((x - rng.normal(0, 0.5, (len(x), 1))) ** 2).sum(axis=0)


def ball(rng: Generator, columns: Columns) -> np.ndarray:
    distance = _squared_distance(rng, columns)
    return 1.0 * (distance <= np.quantile(distance, rng.uniform(0.2, 0.6)))


def bump(rng: Generator, columns: Columns) -> np.ndarray:
    return np.exp(-_squared_distance(rng, columns) / rng.uniform(1, 4))


def saturation(rng: Generator, columns: Columns) -> np.ndarray:
    x = _some(rng, columns, rng.integers(3, 8))
    index = rng.standard_normal(len(x)) @ x
    return np.tanh(rng.uniform(1, 3) * (index / index.std() - rng.uniform(-0.7, 0.7)))


def tree(rng: Generator, columns: Columns) -> np.ndarray:
    def grow(depth: int) -> np.ndarray | float:
        if depth == 0:
            return rng.standard_normal()
        (x,) = _some(rng, columns, 1)
        return np.where(x > rng.uniform(-0.8, 0.8), grow(depth - 1), grow(depth - 1))

    return np.asarray(grow(rng.integers(2, 4)))


def network(rng: Generator, columns: Columns) -> np.ndarray:
    x = _some(rng, columns, rng.integers(3, 7))
    for units in (8, 4):
        weights = rng.normal(0, np.sqrt(2 / len(x)), (units, len(x)))
        x = np.maximum(weights @ x + rng.normal(0, 0.3, (units, 1)), 0)
    return rng.standard_normal(len(x)) @ x


def staircase(rng: Generator, columns: Columns) -> np.ndarray:
    (x,) = _some(rng, columns, 1)
    edges = np.sort(rng.uniform(-1.5, 1.5, rng.integers(3, 8)))
    return rng.normal(0.5, 1, len(edges) + 1).cumsum()[np.digitize(x, edges)]


def slopes_by_level(rng: Generator, columns: Columns) -> np.ndarray:
    """A slope for each level of a category or, if there is none, for each band of a number."""
    x, other = _some(rng, columns, 2)
    groups = [c.values.codes for c in columns if isinstance(c.values, pd.Categorical)]
    level = groups[rng.integers(len(groups))] if groups else np.digitize(other, [-0.5, 0.5])
    return rng.normal(0.3, 1, int(level.max()) + 1)[level] * x


SHAPES: dict[Shape, int] = {linear: 4, quadratic: 2} | dict.fromkeys(
    [extreme, ratio, xor, ball, bump, saturation, tree, network, staircase, slopes_by_level], 1
)
"""Each shape, and how common it is."""


def _first(rng: Generator, columns: Columns) -> np.ndarray:
    return columns[0].signal


def _crossed(rng: Generator, columns: Columns) -> np.ndarray:
    first, second = columns[0].signal, columns[1].signal
    return first + second + rng.uniform(0, 0.5) * first * second


def _all_a_little(rng: Generator, columns: Columns) -> np.ndarray:
    return sum(rng.standard_normal() * column.signal for column in columns)


def _small_interactions(rng: Generator, columns: Columns) -> np.ndarray:
    pairs = range(rng.integers(30, 81))
    return sum(rng.standard_normal() * _some(rng, columns, 2).prod(axis=0) for _ in pairs)


def _directions(rng: Generator, columns: Columns, count: int) -> np.ndarray:
    """Standardised combinations of all the columns, one in each row."""
    along = rng.standard_normal((count, len(columns))) @ [column.signal for column in columns]
    return (along - along.mean(axis=1, keepdims=True)) / along.std(axis=1, keepdims=True)


def _valley(rng: Generator, columns: Columns) -> np.ndarray:
    """It has next to no trend, so a linear fit does not point along it."""
    return np.abs(_directions(rng, columns, 1)[0] - rng.uniform(-0.3, 0.3)) ** rng.uniform(0.7, 2)


def _waves(rng: Generator, columns: Columns) -> np.ndarray:
    along = _directions(rng, columns, 2)
    return np.sin(rng.uniform(1, 2, (2, 1)) * along + rng.uniform(0, 2 * np.pi, (2, 1))).sum(axis=0)


def _saddle(rng: Generator, columns: Columns) -> np.ndarray:
    first, second = _directions(rng, columns, 2)
    return first * np.tanh(2 * second)


def _patchwork(rng: Generator, columns: Columns) -> np.ndarray:
    """A level for each cell of a grid on two columns."""
    first, second = (np.digitize(c.signal, np.sort(rng.uniform(-1, 1, 3))) for c in columns[:2])
    return rng.standard_normal((4, 4))[first, second]


@dataclass(frozen=True)
class Stress:
    shape: Shape | None
    """The dominant confounder. None stands for the row's cluster."""
    leading: tuple[Kind, ...] = ()
    """The kinds of the first columns."""
    labels: tuple[int, int] = (2000, 8000)
    columns: tuple[int, int] = (4, 12)
    numeric: bool = False
    """Whether the other columns are all numbers."""


STRESSES = {
    "hundreds of levels": Stress(_first, (partial(category, fewest=150, most=500),), (4000, 8000)),
    "crossed categories": Stress(_crossed, (partial(category, fewest=40, most=150),) * 2),
    "weak columns": Stress(_all_a_little, columns=(120, 350), numeric=True),
    "small interactions": Stress(_small_interactions, columns=(12, 30), numeric=True),
    "calendar": Stress(_first, (timestamp,), (1000, 8000)),
    "confounding cluster": Stress(None),
    "rare levels": Stress(_first, (rare_levels,), (500, 4000)),
    "a valley along a direction": Stress(_valley, columns=(20, 120), numeric=True),
    "waves along two directions": Stress(_waves, columns=(10, 60), numeric=True),
    "a saddle in two directions": Stress(_saddle, columns=(10, 60), numeric=True),
    "patchwork": Stress(_patchwork, numeric=True),
}


# Kinds of outcome, each driven by a row's luck, which is standard normal. Clusters share some luck,
# and a model's prediction sees some of it. Neither changes the mean.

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


# The population, and the laws of its treatment and its outcome.

AREAS = 100
"""The population is this many equal runs of rows that resemble each other. A cluster is in one."""
Rows = np.ndarray | slice
EVERYONE = slice(None)


@dataclass(frozen=True)
class Population:
    estimand: str
    covariates: pd.DataFrame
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
        outcome=Outcome(pick(rng, NOISES), offset=rng.uniform(-1.5, 0.5)),
        baseline=rng.uniform(0.6, 2.2) * confounder(),
        effect=rng.uniform(0, 1) + rng.choice([0, 0.3, 0.8]) * modifier,
        assignment=pull if estimand == "AME" else propensity,
        dose_sd=np.exp(rng.choice([0, 0.25]) * np.tanh(terms[-1])),
        bend=rng.uniform(0.05, 0.5),
        spread=np.exp(0.8 * np.tanh(confounder())),
        selection=confounder(),
    )


# Sampling and labeling.

ESTIMANDS = {"ATE": 11, "ATT": 3, "AME": 3, "Mean": 3}
ONE_TABLE = {"all labeled": 5, "missing at random": 4, "predictions": 5}
TWO_TABLES = {"second table": 3, "shifted table": 3}
MAX_UNLABELED = 15_000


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


def draw(rng: Generator, is_hard: bool = False) -> Study:
    """In a hard study, one of the stresses dominates."""
    plan = _plan(rng, str(rng.choice(list(STRESSES))) if is_hard else "none")
    # Large enough that few rows are drawn twice, as far as the number of columns allows.
    size = max(20_000, min(10 * (plan.n + plan.m), 8_000_000 // plan.width))
    population = populate(rng, plan.estimand, size, plan.width, plan.n, STRESSES.get(plan.stress))
    collect = _two_tables if plan.labeling in TWO_TABLES else _one_table
    data, unlabeled, oracle = collect(rng, plan, population)
    call = {"data": data, "unlabeled": unlabeled} | _arguments(plan, data)
    traits = {"estimand": plan.estimand, "labeling": plan.labeling}
    return Study(call, population.truth(), oracle=oracle, unit=oracle[1], traits=traits)
