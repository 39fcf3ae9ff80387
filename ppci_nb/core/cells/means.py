"""Debiased means in each cell, on models that all the cells share.

With s a row's share of its cell, w a labeled row's weight, both summing to one in the cell,

    θ̂ = Σ s μ + Σ w (Y − μ).

So each cell corrects the models' bias with its own labels, however many of its rows have one. This
is also the TMLE with a constant step in each cell.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from ppci_nb.arrays import Floats, Integers
from ppci_nb.core.cells.noise import Noise
from ppci_nb.core.cells.rows import CellRows, cell_sums
from ppci_nb.core.influence import Influence
from ppci_nb.core.small_groups import SmallGroups
from ppci_nb.core.sums import Contributions, compact_root
from ppci_nb.io.limits import check_size

# Residuals are stretched at most so far. What their variance still lacks is added apart from them.
_MAX_STRETCH = 1.5
_PRIOR_SD_OF_SLOPE = 0.25


@dataclass(frozen=True, eq=False)
class CellMeans:
    """K quantities in G cells. Unless it says otherwise, an array is (G, K)."""

    rows: CellRows
    cell: Integers
    """(N,)."""
    values: Floats
    """NaN in a cell that has no label."""
    plug_in_values: Floats
    share: Floats
    """(N,): s."""
    weight: Floats
    """(n, K): w, with the quantity's sign."""
    residual: Floats
    """(n, K): the contributions through the labels."""
    plug_in: Floats
    """(N, K): those through μ."""
    lacking: Floats
    """(G, K, K): a root of the covariance that the contributions do not show."""
    pooled: Floats
    """(G, K, K): a root of the residuals' covariance, as the cells together tell it."""
    df: Floats

    @classmethod
    def of(cls, rows: CellRows, cell: Integers, of_these_rows: bool = False) -> CellMeans:
        """`of_these_rows` leaves out the error of sampling the rows."""
        count, size = int(cell.max()) + 1, rows.labeled
        own, cluster = cell[:size], rows.units[:size] if rows.has_clusters else None
        share = rows.mass / cell_sums(cell, rows.mass * rows.among, count).clip(min=1e-300)[cell]
        plug_in_values = cell_sums(cell, share[:, None] * rows.fitted, count)
        totals = cell_sums(own, rows.weight, count)
        weight = rows.weight / totals.clip(min=1e-300)[own]
        bias = cell_sums(own, weight * rows.residual, count)
        noises = [
            Noise.of(cell, share * rows.among, *columns, cluster)
            for columns in zip(rows.fitted.T, weight.T, rows.residual.T, strict=True)
        ]
        shown, pooled, variance, df = (
            np.column_stack([getattr(noise, name) for noise in noises])
            for name in ("shown", "pooled", "variance", "df")
        )
        stretch = np.sqrt(variance / shown.clip(min=1e-300)).clip(max=_MAX_STRETCH)
        residual = weight * rows.signs * (rows.residual - bias[own])
        correlation = _correlation_root(residual)
        residual, lacking = residual * stretch[own], (variance - stretch**2 * shown).clip(min=0)
        plug_in, of_lone_rows = _through_the_fit(rows, cell, share, plug_in_values)
        if of_these_rows:
            unseen = (1 - share[:size, None] / weight.clip(min=1e-300)).clip(0, 1)
            left = cell_sums(own, weight**2 * unseen, count) / cell_sums(
                own, weight**2, count
            ).clip(min=1e-300)
            residual, lacking, pooled = residual * np.sqrt(unseen), lacking * left, pooled * left
            plug_in, of_lone_rows = 0 * plug_in, 0 * of_lone_rows
        is_known = (totals > 0) & (cell_sums(cell, share, count) > 0)[:, None]
        return cls(
            rows,
            cell,
            np.where(is_known, plug_in_values + rows.signs * bias, np.nan),
            plug_in_values,
            share,
            weight * rows.signs,
            residual,
            plug_in,
            correlation * np.sqrt(lacking + of_lone_rows)[:, None, :],
            correlation * np.sqrt(pooled)[:, None, :],
            df,
        )

    def influence(self) -> Influence:
        """Of the G K means, by cell, with zero for those that are unknown."""
        rows, size, width = self.rows, self.rows.labeled, self.values.size
        keys, unit = np.unique(rows.units[size:], return_inverse=True)
        check_size(4 * size + len(keys), width, "So many systems and groups", "Use fewer.")
        residual, plug_in, weight = (
            self._spread(part, np.arange(size), size).toarray()
            for part in (self.residual, self.plug_in[:size], self.weight)
        )
        others = self._spread(self.plug_in[size:], unit, len(keys), size).toarray()
        found = Influence.of_rows(
            np.nan_to_num(self.values).ravel(),
            residual,
            plug_in,
            weight,
            None,
            rows.units[:size],
            Contributions.of(others, None, keys),
            finite_sample=Contributions(sparse.block_diag(self.lacking).toarray()),
        )
        cluster = rows.units[:size] if rows.has_clusters else None
        (labeled,) = found.labeled
        return replace(found, labeled=[replace(labeled, cluster=cluster, df=self.df.ravel())])

    def small_groups(self, names: Sequence[Hashable], predicts: bool) -> SmallGroups:
        """`predicts` says whether the plug-in values are free of the cells' own labels."""
        keys, unit = np.unique(self.rows.units, return_inverse=True)
        contributions = self.plug_in.copy()
        contributions[: self.rows.labeled] += self.residual
        return SmallGroups(
            names,
            np.bincount(self.cell[: self.rows.labeled], minlength=len(names)),
            np.bincount(self.cell),
            self.values,
            self._spread(contributions, unit, len(keys)),
            sparse.block_diag(self.lacking, "csr"),
            self.df,
            self.plug_in_values if predicts else None,
            sparse.block_diag(self.pooled, "csr"),
            self._spread(self.plug_in, unit, len(keys)),
        )

    def _spread(self, values: Floats, row: Integers, rows: int, first: int = 0) -> sparse.csr_array:
        """From (rows, K) to (rows, G K), where those of one `row` are summed."""
        quantities = values.shape[1]
        columns = self.cell[first : first + len(values), None] * quantities + np.arange(quantities)
        places = np.repeat(row, quantities), columns.ravel()
        return sparse.csr_array((values.ravel(), places), (rows, self.values.size))


def calibrated(rows: CellRows, cell: Integers) -> CellRows:
    """Plain means with μ times its slope within the cells, which is all that it is used for."""
    own, count = cell[: rows.labeled], int(cell.max()) + 1
    weight = rows.weight / cell_sums(own, rows.weight, count).clip(min=1e-300)[own]
    x, y = (
        v - cell_sums(own, weight * v, count)[own] for v in (rows.fitted[: rows.labeled], rows.y)
    )
    prior = np.mean((y - x) ** 2, axis=0) / _PRIOR_SD_OF_SLOPE**2 + 1e-300
    slope = (np.sum(x * y, axis=0) + prior) / (np.sum(x**2, axis=0) + prior)
    return rows.having(rows.fitted * slope.clip(min=0), rows.y)


def _through_the_fit(
    rows: CellRows, cell: Integers, share: Floats, means: Floats
) -> tuple[Floats, Floats]:
    """The rows' contributions; and for a cell of one unit, which shows none, a usual variance."""
    deviations = rows.fitted - rows.among[:, None] * means[cell]
    sums = pd.Series(share).groupby([cell, rows.units]).sum() if rows.has_clusters else None
    if sums is None:
        squares = np.bincount(cell, share**2)
    else:
        squares = np.bincount(sums.index.get_level_values(0), sums**2)
    left = 1 - squares / np.bincount(cell, share).clip(min=1e-300) ** 2
    is_lone = left < 0.3
    factor = np.where(is_lone, 0.0, 1 / np.sqrt(left.clip(min=0.3)))
    return (share * factor[cell])[:, None] * deviations, np.outer(is_lone, rows.fitted.var(axis=0))


def _correlation_root(residual: Floats) -> Floats:
    """(K, K)."""
    root = np.zeros((residual.shape[1],) * 2)
    found = compact_root(residual)
    root[: len(found)] = found
    sizes = np.linalg.norm(root, axis=0)
    return np.where(sizes > 0, root / sizes.clip(min=1e-300), np.eye(len(root)))
