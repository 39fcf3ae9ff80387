"""The variance of each cell's weighted residuals, steadied by those of the other cells.

A handful of labels tell their own variance badly, and one label not at all. With d the cell's own
degrees of freedom, v what its residuals show and v₀ what cells like it show, as in Smyth (2004),

    ṽ = (d v + d₀ v₀) / (d + d₀).

d₀ is large if the cells' variances differ by no more than chance. It fades out by 100 labels.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ppci_nb.arrays import Floats, Integers
from ppci_nb.core.cells.rows import cell_sums
from ppci_nb.core.sums import Units

_ENOUGH, _MIN_POOLED_DF, _MIN_CLUSTER = 100.0, 10.0, 1.5
_BINS, _ROWS_IN_A_BIN = 8, 40
# The squared relative spread of the cells' true variances is never taken for less.
_LEAST_SPREAD = 0.05


@dataclass(frozen=True, eq=False)
class Noise:
    """Of one quantity. Each array has an entry for each cell."""

    shown: Floats
    """The sum of the squared contributions, with no correction."""
    pooled: Floats
    variance: Floats
    df: Floats

    @classmethod
    def of(
        cls,
        cell: Integers,
        share: Floats,
        fitted: Floats,
        weight: Floats,
        residual: Floats,
        cluster: Units | None,
    ) -> Noise:
        """The first three are of all rows, and the others of the labeled ones, which come first.

        `share` and `weight` sum to one in each cell.
        """
        count, own = int(cell.max()) + 1, cell[: len(weight)]

        def squared_sums(values: Floats) -> Floats:
            """In each cell, of its units' sums."""
            if cluster is None:
                return cell_sums(own, values**2, count)
            sums = pd.Series(values).groupby([own, cluster]).sum()
            return cell_sums(sums.index.get_level_values(0), sums.to_numpy() ** 2, count)

        centred = residual - np.bincount(own, weight * residual, count)[own]
        by_row, by_unit = cell_sums(own, weight**2, count), squared_sums(weight)
        d = np.divide(1 - by_unit, by_unit, out=np.zeros(count), where=by_unit > 0).clip(min=0)
        d[d < 0.5] = 0.0
        shown = squared_sums(weight * centred)
        unbiased = shown * (d + 1) / d.clip(min=0.5)
        is_telling = (weight > 0) & (d[own] > 0)
        squares = centred**2 / (1 - by_row[own]).clip(min=0.2)
        if d.sum() < _MIN_POOLED_DF:  # The cells' own differences then count as noise.
            is_telling, squares, d = weight > 0, residual**2, 0 * d
        of_row = _by_fitted(fitted, np.flatnonzero(is_telling), squares[is_telling])
        typical = cell_sums(cell, share * of_row, count)
        usual = typical * by_row
        ratio = np.divide(unbiased, usual, out=np.zeros(count), where=usual > 0)
        factor = d @ ratio / d.sum() if d.any() else 1.0
        # A cell that is one cluster has the others' correlation in clusters, or else a full one.
        size, correlation = by_unit / by_row.clip(min=1e-300), 1.0
        if d.any() and (usual_size := d @ size / d.sum()) > _MIN_CLUSTER:
            correlation = float(np.clip((factor - 1) / (usual_size - 1), 0, 1))
        pooled = usual * np.where(d > 0, factor, 1 + (size - 1).clip(min=0) * correlation)
        standardised = squares[is_telling] / of_row[: len(weight)][is_telling].clip(min=1e-300)
        # The squared relative error of a variance is this over its degrees of freedom.
        unsteadiness = max(np.var(standardised) / max(np.mean(standardised) ** 2, 1e-300), 2.0)
        scatter = d @ (ratio / (factor or 1.0) - 1) ** 2 - unsteadiness * np.count_nonzero(d)
        spread = max(scatter / max(d.sum(), 1.0), _LEAST_SPREAD)
        others = d.sum() - d if d.any() else np.full(count, is_telling.sum() - 1.0)
        d0 = np.minimum(unsteadiness / spread, others) * (1 - d / (_ENOUGH - 1)).clip(min=0)
        total = (d + d0).clip(min=1e-9)
        df = np.maximum(d, 2 * total / unsteadiness).clip(min=1.0)
        return cls(shown, pooled, (d * unbiased + d0 * pooled) / total, df)


def _by_fitted(fitted: Floats, labeled: Integers, squares: Floats) -> Floats:
    """For each row, the mean square of the labeled rows that were predicted alike.

    A share near one has less noise than one near a half. Each bin also gets some average rows.
    """
    if not len(labeled):
        return np.zeros(len(fitted))
    bins = int(np.clip(len(labeled) // _ROWS_IN_A_BIN, 1, _BINS))
    cuts = np.unique(np.quantile(fitted[labeled], np.arange(1, bins) / bins))
    place = np.searchsorted(cuts, fitted)
    sums, counts = (np.bincount(place[labeled], v, len(cuts) + 1) for v in (squares, None))
    return ((sums + _ROWS_IN_A_BIN / 4 * squares.mean()) / (counts + _ROWS_IN_A_BIN / 4))[place]
