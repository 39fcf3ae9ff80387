"""Ways in which columns combine into a confounder, and the stresses that `--hard` adds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.random_columns import Column, Generator, Kind, category, rare_levels, timestamp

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
