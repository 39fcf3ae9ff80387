"""Kinds of column that analysts have, each with the number through which it acts on a row."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

Generator = np.random.Generator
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
