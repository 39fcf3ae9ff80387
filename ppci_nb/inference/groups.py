"""Several estimates at once: simultaneous intervals, and a test that they are equal."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc, ndtr

from ppci_nb.arrays import Floats
from ppci_nb.inference.findings import Estimates
from ppci_nb.inference.tails import critical_value

EVERYONE = "(all)"
_DRAWS = 20_000
_NEGLIGIBLE = 1e-9


@dataclass(frozen=True)
class Equality:
    """A Wald test."""

    hypothesis: str
    """Completes "A test that ...", as in "the groups share one value"."""
    statistic: float
    restrictions: int
    p_value: float | None
    """None if there are too few clusters for this many restrictions."""


@dataclass(frozen=True, eq=False)
class Groups:
    frame: pd.DataFrame
    """estimate, se, low, high, p_value; then simultaneous_low, simultaneous_high, p_adjusted."""
    equality: Equality | None
    """None with a single group and a single comparison."""


def compare_groups(
    estimates: Estimates, level: float, seed: int, by: Hashable | None = None
) -> Groups | None:
    """The estimates by group, by comparison or by both; None if there is only the headline.

    The simultaneous intervals cover all the rows of the frame together at `level`.
    """
    if len(estimates.labels) == 1:
        return None
    comparisons = sum(group is None for group, _ in estimates.labels)
    rows = slice(1 if comparisons == 1 else 0, None)
    values, freedom = estimates.values[rows], estimates.freedom[rows]
    pointwise, p_values = estimates.intervals(level)[rows], estimates.p_values[rows]

    # Each interval keeps its own shape and degrees of freedom; only its level is raised.
    smallest = _smallest_p_values(estimates.covariance[rows, rows], seed)
    each = np.clip(1 - np.quantile(smallest, 1 - level), level, level ** (1 / len(values)))
    stretch = critical_value(each, freedom) / critical_value(level, freedom)
    together = values[:, None] + stretch[:, None] * (pointwise - values[:, None])
    share_below = np.searchsorted(smallest, p_values) / _DRAWS
    sidak = 1 - (1 - p_values) ** len(values)
    columns = {
        "estimate": values,
        "se": estimates.se[rows],
        "low": pointwise[:, 0],
        "high": pointwise[:, 1],
        "p_value": p_values,
        "simultaneous_low": together[:, 0],
        "simultaneous_high": together[:, 1],
        # The draws cannot resolve the far tail, where the union bound takes over.
        "p_adjusted": np.where(
            share_below < 20 / _DRAWS,
            p_values * len(values),
            np.clip(share_below, p_values, np.maximum(sidak, p_values)),
        ),
    }
    index = _index(estimates.labels[rows], comparisons, by)
    return Groups(pd.DataFrame(columns, index=index), _equality(estimates, comparisons))


def _index(
    labels: list[tuple[Hashable | None, str]], comparisons: int, by: Hashable | None
) -> pd.Index:
    groups, names = [group for group, _ in labels], [name for _, name in labels]
    if len(labels) == comparisons > 1:
        return pd.Index(names, name="comparison")
    name = "group" if by is None else by
    if comparisons == 1:
        return pd.Index(groups, name=name, tupleize_cols=False)
    everyone = EVERYONE
    while everyone in groups:
        everyone = f"({everyone})"
    scopes = [everyone, *groups[comparisons::comparisons]]
    # Levels stay in this order, so that `.loc` finds the index sorted.
    return pd.MultiIndex(
        [pd.Index(scopes, tupleize_cols=False), names[:comparisons]],
        np.divmod(np.arange(len(labels)), comparisons),
        names=[name, "comparison"],
    )


def _correlation_axes(covariance: Floats) -> tuple[Floats, Floats, Floats]:
    """The scale of each entry, and their correlation's positive eigenvalues with their vectors."""
    scale = np.sqrt(np.diag(covariance).clip(min=0))
    scale = np.where(scale > _NEGLIGIBLE * scale.max(), scale, np.inf)
    spread, axes = np.linalg.eigh(covariance / np.outer(scale, scale))
    kept = spread > _NEGLIGIBLE
    return scale, spread[kept], axes[:, kept]


def _smallest_p_values(covariance: Floats, seed: int) -> Floats:
    """Sorted draws of the smallest p-value among normal errors with this covariance."""
    _, spread, axes = _correlation_axes(covariance)
    # The symmetric root does not jump when eigenvalues are tied, as they are for disjoint groups.
    root = axes * np.sqrt(spread) @ axes.T
    errors = root @ np.random.default_rng(seed).standard_normal((len(root), _DRAWS))
    return np.sort(2 * ndtr(-np.abs(errors).max(axis=0)))


def _equality(estimates: Estimates, comparisons: int) -> Equality | None:
    groups = len(estimates.labels) // comparisons - 1
    if groups > 1:
        against_first = np.column_stack([np.zeros(groups - 1), -np.ones(groups - 1)])
        restrict = np.kron(np.hstack([against_first, np.eye(groups - 1)]), np.eye(comparisons))
        hypothesis = "the groups share one value" + " of each comparison" * (comparisons > 1)
    elif comparisons > 1:
        restrict = np.eye(len(estimates.labels))[:comparisons]
        hypothesis = "all the treatment's levels have the same mean outcome"
    else:
        return None
    scale, spread, axes = _correlation_axes(restrict @ estimates.covariance @ restrict.T)
    statistic = float(np.sum((restrict @ estimates.values / scale @ axes) ** 2 / spread))
    rank, freedom = len(spread), _joint_freedom(estimates, comparisons)
    if rank == 0 or freedom < rank:
        return Equality(hypothesis, statistic, rank, None)
    if np.isinf(freedom):
        return Equality(hypothesis, statistic, rank, float(chdtrc(rank, statistic)))
    left = freedom - rank + 1  # Hotelling's T², since the covariance is itself noisy
    return Equality(
        hypothesis, statistic, rank, float(fdtrc(rank, left, statistic * left / (freedom * rank)))
    )


def _joint_freedom(estimates: Estimates, comparisons: int) -> float:
    """That of the overall estimates, or Welch's if the groups have clusters of their own."""
    freedom = estimates.freedom.reshape(-1, comparisons).min(axis=1)
    variance = (estimates.se**2).reshape(-1, comparisons).mean(axis=1)[1:]
    if len(variance) < 2 or np.isinf(freedom[1:]).all() or not variance.all():
        return float(freedom[0])
    leverage = 1 - 1 / variance / np.sum(1 / variance)
    welch = len(variance) * (len(variance) - 1) / np.sum(2 * leverage**2 / freedom[1:])
    return float(min(freedom[0], welch))
