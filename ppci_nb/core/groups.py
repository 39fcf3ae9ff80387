"""Several estimates at once: simultaneous intervals, and a test that they are equal."""

from __future__ import annotations

from collections.abc import Collection, Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc, ndtr

from ppci_nb.arrays import Floats
from ppci_nb.core.estimates import Estimates
from ppci_nb.core.influence import Influence
from ppci_nb.core.tails import critical_value

EVERYONE = "(all)"
_DRAWS = 20_000
_MAX_SIMULATED = 600
_NEGLIGIBLE = 1e-9


@dataclass(frozen=True)
class Equality:
    """A Wald test."""

    hypothesis: str
    """Completes "A test that ...", as in "the groups share one value"."""
    statistic: float
    restrictions: int
    p_value: float | None
    """None with too few clusters for this many restrictions, or with no statistic for ratios
    whose parts may be zero and for quantiles at ties.
    """


@dataclass(frozen=True, eq=False)
class Groups:
    frame: pd.DataFrame
    """estimate, se, low, high, p_value; then simultaneous_low, simultaneous_high, p_adjusted."""
    equality: Equality | None
    """None with a single group and a single comparison."""


def simultaneous(estimates: Estimates, level: float, seed: int) -> dict[str, Floats]:
    """The columns of a table whose simultaneous intervals cover all its rows at `level`."""
    count, df = len(estimates.values), estimates.df
    pointwise, p_values = estimates.intervals(level), estimates.p_values
    together, adjusted = pointwise, p_values
    if count > _MAX_SIMULATED:  # Šidák's level is valid whatever the correlations.
        stretch = critical_value(level ** (1 / count), df) / critical_value(level, df)
        together, adjusted = estimates.intervals(level, stretch), 1 - (1 - p_values) ** count
    elif count > 1:
        # Each interval keeps its own shape and degrees of freedom; only its level is raised.
        smallest = _smallest_p_values(np.nan_to_num(estimates.covariance), seed)
        each = np.clip(1 - np.quantile(smallest, 1 - level), level, level ** (1 / count))
        together = estimates.intervals(level, critical_value(each, df) / critical_value(level, df))
        share_below = np.searchsorted(smallest, p_values) / _DRAWS
        sidak = 1 - (1 - p_values) ** count
        # The draws cannot resolve the far tail, where the union bound takes over.
        adjusted = np.where(
            share_below < 20 / _DRAWS,
            np.minimum(p_values * count, 1.0),
            np.clip(share_below, p_values, np.maximum(sidak, p_values)),
        )
    return {
        "estimate": estimates.values,
        "se": estimates.se,
        "low": pointwise[:, 0],
        "high": pointwise[:, 1],
        "p_value": p_values,
        "simultaneous_low": together[:, 0],
        "simultaneous_high": together[:, 1],
        "p_adjusted": adjusted,
    }


def leading_rows(estimates: Estimates) -> list[int]:
    """The first response's effects, by group and then by comparison."""
    first = estimates.labels[0]
    return [
        row
        for row, label in enumerate(estimates.labels)
        if label.is_leading and (label.outcome, label.label) == (first.outcome, first.label)
    ]


def compare_groups(
    table: Estimates, level: float, seed: int, by: Hashable | None = None
) -> Groups | None:
    """The leading rows by group, by comparison or by both; None if there is only one."""
    rows = leading_rows(table)
    # An overall effect speaks for its event study, whose times may differ between the groups.
    estimates = table.take([row for row in rows if table.labels[row].at is None] or rows)
    if len(estimates.labels) == 1:
        return None
    comparisons = sum(label.group is None for label in estimates.labels)
    shown = estimates.take(range(1 if comparisons == 1 else 0, len(estimates.labels)))
    index = _index([(label.group, label.term_at) for label in shown.labels], comparisons, by)
    frame = pd.DataFrame(simultaneous(shown, level, seed), index=index)
    return Groups(frame, _equality(estimates, comparisons, level))


def everyone_among(groups: Collection[Hashable]) -> str:
    """A name for all the rows that no group has."""
    name = EVERYONE
    while name in groups:
        name = f"({name})"
    return name


def _index(
    labels: list[tuple[Hashable | None, str]], comparisons: int, by: Hashable | None
) -> pd.Index:
    groups, names = [group for group, _ in labels], [name for _, name in labels]
    if len(labels) == comparisons > 1:
        return pd.Index(names, name="comparison")
    name = "group" if by is None else by
    if comparisons == 1:
        return pd.Index(groups, name=name, tupleize_cols=False)
    scopes = [everyone_among(groups), *groups[comparisons::comparisons]]
    # Levels stay in this order, so that `.loc` finds the index sorted.
    return pd.MultiIndex(
        [pd.Index(scopes, tupleize_cols=False), names[:comparisons]],
        np.divmod(np.arange(len(labels)), comparisons),
        names=[name, "comparison"],
    )


def _correlation_axes(
    covariance: Floats, negligible: float = _NEGLIGIBLE
) -> tuple[Floats, Floats, Floats]:
    """The scale of each entry, and their correlation's positive eigenvalues with their vectors."""
    scale = np.sqrt(np.diag(covariance).clip(min=0))
    scale = np.where(scale > negligible * scale.max(), scale, np.inf)
    spread, axes = np.linalg.eigh(covariance / np.outer(scale, scale))
    kept = spread > _NEGLIGIBLE
    return scale, spread[kept], axes[:, kept]


def _smallest_p_values(covariance: Floats, seed: int) -> Floats:
    """Sorted draws of the smallest p-value among normal errors with this covariance."""
    _, spread, axes = _correlation_axes(covariance, 0.0)  # The rows may be in any units.
    # The symmetric root does not jump when eigenvalues are tied, as they are for disjoint groups.
    root = axes * np.sqrt(spread) @ axes.T
    errors = root @ np.random.default_rng(seed).standard_normal((len(root), _DRAWS))
    return np.sort(2 * ndtr(-np.abs(errors).max(axis=0)))


def _equality(estimates: Estimates, comparisons: int, level: float) -> Equality | None:
    groups = len(estimates.labels) // comparisons - 1
    if groups > 1:
        against_first = np.column_stack([np.zeros(groups - 1), -np.ones(groups - 1)])
        restrict = np.kron(np.hstack([against_first, np.eye(groups - 1)]), np.eye(comparisons))
        hypothesis = "the groups share one value" + " of each estimate" * (comparisons > 1)
    elif comparisons > 1:
        restrict = np.eye(len(estimates.labels))[:comparisons]
        hypothesis = "all the treatment's levels have the same mean outcome"
    else:
        return None
    gaps, covariance = estimates.values - estimates.null, estimates.covariance
    if estimates.fieller or estimates.at_atoms(level):
        return Equality(hypothesis, np.nan, len(restrict), None)
    if not np.isnan(estimates.floor).any():  # Ratios are compared on the log scale.
        sizes = estimates.values - estimates.floor
        units = estimates.null - estimates.floor
        gaps = np.log(sizes / np.where(units > 0, units, 1.0))
        covariance = covariance / np.outer(sizes, sizes)
    df = _joint_df(estimates, comparisons)
    return wald_test(hypothesis, restrict @ gaps, restrict @ covariance @ restrict.T, df)


def zero_test(hypothesis: str, gaps: Influence) -> Equality:
    """That all these estimates are zero, at their median degrees of freedom."""
    return wald_test(hypothesis, gaps.values, gaps.covariance, float(np.median(gaps.df)))


def wald_test(hypothesis: str, gaps: Floats, covariance: Floats, df: float) -> Equality:
    """That the `gaps` are all zero."""
    scale, spread, axes = _correlation_axes(covariance)
    statistic, rank = float(np.sum((gaps / scale @ axes) ** 2 / spread)), len(spread)
    if rank == 0 or df < rank:
        return Equality(hypothesis, statistic, rank, None)
    if np.isinf(df):
        return Equality(hypothesis, statistic, rank, float(chdtrc(rank, statistic)))
    left = df - rank + 1  # Hotelling's T², since the covariance is itself noisy
    return Equality(
        hypothesis, statistic, rank, float(fdtrc(rank, left, statistic * left / (df * rank)))
    )


def _joint_df(estimates: Estimates, comparisons: int) -> float:
    """That of the overall estimates, or Welch's if the groups have clusters of their own."""
    df = estimates.df.reshape(-1, comparisons).min(axis=1)
    variance = (estimates.se**2).reshape(-1, comparisons).mean(axis=1)[1:]
    if len(variance) < 2 or np.isinf(df[1:]).all() or not variance.all():
        return float(df[0])
    leverage = 1 - 1 / variance / np.sum(1 / variance)
    welch = len(variance) * (len(variance) - 1) / np.sum(2 * leverage**2 / df[1:])
    return float(min(df[0], welch))
