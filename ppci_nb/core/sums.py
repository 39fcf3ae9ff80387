"""Sums over rows that can be taken in chunks and merged, and the covariance that they give.

A covariance is held as a *root*: any matrix R, of the shape (rows, K), with RᵀR equal to it. The
root of a linear map is R Jᵀ, so a difference of nearly equal means keeps its precision.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.linalg import block_diag

from ppci_nb.arrays import Floats
from ppci_nb.data.hashing import mix
from ppci_nb.data.records import Rows
from ppci_nb.learners.features.training import Sample

Units = NDArray[np.uint64]
"""For each row, a key that it shares with the rows that it is not independent of."""


def compact_root(rows: Floats) -> Floats:
    """A root of the same covariance, with no more rows than columns."""
    return np.asarray(np.linalg.qr(rows, mode="r")) if len(rows) > rows.shape[1] else rows


def variances(root: Floats) -> Floats:
    return np.einsum("ij,ij->j", root, root)


def by_cluster(rows: Floats, cluster: Units) -> pd.DataFrame:
    return pd.DataFrame(rows).groupby(cluster).sum()


@dataclass(frozen=True, eq=False)
class Contributions:
    """Rows' contributions to K estimates, kept only as far as their covariance needs."""

    independent: Floats
    """The root for the rows that have neither a cluster nor a key."""
    by_cluster: pd.DataFrame | None = None
    """The sum in each."""
    by_key: pd.DataFrame | None = None
    """The same for rows that other estimates may have too, and must be matched with."""

    @classmethod
    def of(cls, rows: Floats, cluster: Units | None, keys: Units | None = None) -> Contributions:
        if cluster is not None:
            return cls(rows[:0], by_cluster(rows, cluster))
        if keys is not None:
            return cls(rows[:0], None, by_cluster(rows, keys))
        return cls(compact_root(rows))

    @classmethod
    def side_by_side(cls, every: Sequence[Contributions]) -> Contributions:
        """Of `final` contributions to different estimates."""
        nothing = pd.Index([], dtype=np.uint64)
        keyed = [
            pd.DataFrame(one.independent[:0], nothing) if one.by_key is None else one.by_key
            for one in every
        ]
        joined = pd.concat(keyed, axis=1, ignore_index=True).fillna(0.0)
        return cls(block_diag(*(one.independent for one in every)), None, joined)

    def __add__(self, other: Contributions) -> Contributions:
        return Contributions(
            compact_root(np.vstack([self.independent, other.independent])),
            _added(self.by_cluster, other.by_cluster),
            _added(self.by_key, other.by_key),
        )

    def __matmul__(self, change: Floats) -> Contributions:
        tables = (None if t is None else t @ change for t in (self.by_cluster, self.by_key))
        return Contributions(self.independent @ change, *tables)

    def final(self) -> Contributions:
        """For when all rows are in. The G clusters, being centred, get the factor G / (G − 1)."""
        if self.by_cluster is None:
            return self
        count = len(self.by_cluster)
        scaled = np.sqrt(count / max(count - 1, 1)) * self.by_cluster
        return Contributions(self.independent, None, _added(scaled, self.by_key))

    def apart(self, number: int) -> Contributions:
        """`final`, under other keys: it then covaries only with others of the same `number`."""
        final = self.final()
        if final.by_key is None:
            return final
        keys = mix(final.by_key.index.to_numpy(), number)
        return Contributions(final.independent, None, final.by_key.set_axis(keys))

    def root(self) -> Floats:
        final = self.final()
        if final.by_key is None:
            return final.independent
        return compact_root(np.vstack([final.independent, final.by_key.to_numpy()]))

    @property
    def covariance(self) -> Floats:
        root = self.root()
        return root.T @ root


def _added(first: pd.DataFrame | None, second: pd.DataFrame | None) -> pd.DataFrame | None:
    if first is None or second is None:
        return second if first is None else first
    return first.add(second, fill_value=0.0)


@dataclass(frozen=True, eq=False)
class Sums:
    """Of u = weight × (values, 1), over unlabeled rows."""

    total: Floats
    rows: Contributions

    @classmethod
    def of(cls, rows: Rows | Sample, values: Floats, keys: Units | None) -> Sums:
        u = rows.weight[:, None] * np.column_stack([values, np.ones(len(values))])
        if rows.cluster is not None or keys is not None or not rows.group.any():
            return cls(u.sum(axis=0), Contributions.of(u, rows.cluster, keys))
        # A row is zero outside its own group's columns, so roots are far cheaper by group.
        roots = []
        for group in np.unique(rows.group):
            inside = u[rows.group == group]
            columns = inside.any(axis=0)
            root = compact_root(inside[:, columns])
            roots.append(np.zeros((len(root), u.shape[1])))
            roots[-1][:, columns] = root
        return cls(u.sum(axis=0), Contributions.of(np.vstack(roots), None))

    def __add__(self, other: Sums) -> Sums:
        return Sums(self.total + other.total, self.rows + other.rows)

    @property
    def mean(self) -> Floats:
        return self.total[:-1] / self.total[-1]

    @property
    def clusters(self) -> float:
        """Their effective number, by their weights."""
        table = self.rows.by_cluster
        return np.inf if table is None else effective_size(table.to_numpy()[:, -1])

    def contributions(self, center: Floats, gradients: Floats) -> Contributions:
        """Each row's share × (values − center) @ gradients, where shares sum to one."""
        return self.rows @ (np.vstack([gradients, -center @ gradients]) / self.total[-1])


def effective_size(weights: Floats) -> float:
    """Kish's: the number of equally weighted rows that would be as precise."""
    scaled = weights / (np.abs(weights).max(initial=0.0) or 1.0)
    return float(scaled.sum() ** 2 / (scaled @ scaled or 1.0))
