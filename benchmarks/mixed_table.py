"""A confounded table of any size with mixed columns, for timings. The ATE of `d` on `y` is 1."""

import warnings
from collections.abc import Sequence
from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit

import ppci_nb as ppci

TRUTH = 1.0
MIN_COLUMNS = 5


def mixed_table(rows: int, columns: int, levels: Sequence[int], seed: int = 0) -> pd.DataFrame:
    """`columns` numbers, amounts, counts and flags, and a category for each entry of `levels`.

    Every column confounds a little, so a fit cannot save time by ignoring some and stay right.
    """
    rng = np.random.default_rng(seed)
    table, signals = {}, []
    factor = rng.standard_normal(rows)
    for j in range(columns):
        signal = values = 0.4 * factor + np.sqrt(0.84) * rng.standard_normal(rows)
        kind = ("number", "amount", "count", "flag", "number")[j % 5]
        if kind == "amount":
            values = np.exp(8 + signal)
        elif kind == "count":
            values = rng.poisson(2 * np.exp(signal / 2))
            signal = np.sqrt(values) - 1.3
        elif kind == "flag":
            values = signal > 0.5
            signal = 2.0 * values - 0.6
        if j % 10 in (4, 6):
            gap = rng.random(rows) < 0.1
            values, signal = np.where(gap, np.nan, values), np.where(gap, 0, signal)
        table[f"{kind}{j}"] = values
        signals.append(signal)
    by_level = np.zeros(rows)
    for j, count in enumerate(levels):
        codes = rng.integers(count, size=rows)
        table[f"category{j}"] = np.char.add("c", codes.astype(str))
        by_level += rng.standard_normal(count)[codes] / np.sqrt(len(levels))

    x = np.array(signals)
    # Signs alternate, or the shared factor would make this sum grow with the columns.
    diffuse = (-1.0) ** np.arange(columns) @ x / np.sqrt(columns)
    curved = np.sin(1.5 * x[0]) + np.maximum(x[1], 0) + x[2] * x[3] + 0.5 * x[0] * x[4]
    confounder = curved + 0.7 * (diffuse + by_level)
    d = rng.binomial(1, 0.05 + 0.9 * expit(0.5 * confounder - 0.5))
    y = confounder + d * (TRUTH + 0.5 * x[0]) + rng.standard_normal(rows)
    return pd.DataFrame(table | {"d": d, "y": y})


@cache
def warm_up() -> None:
    """One small fit in each process, so that imports are not timed."""
    with warnings.catch_warnings(action="ignore"):
        ppci.estimate(mixed_table(200, MIN_COLUMNS, [3]), outcome="y", estimand=ppci.ATE("d"))


def bent_table(rows: int = 4802, columns: int = 55, terms: int = 30, seed: int = 0) -> pd.DataFrame:
    """Mixed columns and three categories, with many real curves, steps and products to find."""
    table, rng = mixed_table(rows, columns, [6, 16, 5], seed), np.random.default_rng([seed, 1])
    ranks = table.iloc[:, :columns].astype(float).rank(pct=True).fillna(0.5).to_numpy().T
    x = (ranks - 0.5) * 12**0.5
    shapes = (
        lambda a, b: a**2,
        lambda a, b: a**3,
        lambda a, b: 1.0 * (a > rng.uniform(-1, 1)),
        lambda a, b: np.abs(a - rng.uniform(-1, 1)),
        lambda a, b: a * b,
        lambda a, b: (a > 0) * b,
    )

    def blend(count: int) -> np.ndarray:
        parts = [shapes[k % 6](*x[rng.choice(20, 2, replace=False)]) for k in range(count)]
        return sum(rng.uniform(0.3, 1) * (p - p.mean()) / (p.std() or 1) for p in parts)

    confounder = blend(terms // 2)
    d = rng.binomial(1, 0.05 + 0.9 * expit(0.3 * confounder - 1))
    y = confounder + blend(terms // 3) + d * (TRUTH + blend(terms // 6)) + rng.normal(size=rows)
    return table.assign(d=d, y=y)
