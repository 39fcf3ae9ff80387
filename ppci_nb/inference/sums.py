"""Sums over unlabeled rows, which can be taken in chunks and merged."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ppci_nb.arrays import Floats
from ppci_nb.learners.features.training import Sample


@dataclass(frozen=True, eq=False)
class Sums:
    """Of u = weight × (values − origin, 1). The origin, near the mean, keeps their precision."""

    origin: Floats
    total: Floats
    squares: Floats
    """The sum of u uᵀ over rows that are in no cluster."""
    clusters: pd.DataFrame | None
    """The sum of u in each cluster."""

    @classmethod
    def of(cls, sample: Sample, values: Floats, origin: Floats) -> Sums:
        u = sample.weight[:, None] * np.column_stack([values - origin, np.ones(len(values))])
        if sample.cluster is None:
            return cls(origin, u.sum(axis=0), u.T @ u, None)
        return cls(
            origin, u.sum(axis=0), np.zeros((u.shape[1],) * 2), by_cluster(u, sample.cluster)
        )

    def __add__(self, other: Sums) -> Sums:
        clusters = (
            None if self.clusters is None else self.clusters.add(other.clusters, fill_value=0.0)
        )
        return Sums(self.origin, self.total + other.total, self.squares + other.squares, clusters)

    @property
    def mean(self) -> Floats:
        return self.origin + self.total[:-1] / self.total[-1]

    def contributions(self, center: Floats, scale: float) -> Contributions:
        """Each row's scale × share × (values − center)."""
        change = scale / self.total[-1] * np.vstack([np.eye(len(center)), self.origin - center])
        clusters = None if self.clusters is None else self.clusters @ change
        return Contributions(change.T @ self.squares @ change, clusters)


@dataclass(frozen=True, eq=False)
class Contributions:
    """Centred contributions to some estimates, kept only as far as their covariance needs."""

    squares: Floats
    clusters: pd.DataFrame | None = None

    @classmethod
    def of(cls, rows: Floats, cluster: NDArray[np.uint64] | None) -> Contributions:
        if cluster is None:
            return cls(rows.T @ rows)
        return cls(np.zeros((rows.shape[1],) * 2), by_cluster(rows, cluster))

    def __add__(self, other: Contributions) -> Contributions:
        tables = [table for table in (self.clusters, other.clusters) if table is not None]
        clusters = (
            tables[0].add(tables[1], fill_value=0.0)
            if len(tables) == 2
            else next(iter(tables), None)
        )
        return Contributions(self.squares + other.squares, clusters)

    @property
    def covariance(self) -> Floats:
        if self.clusters is None:
            return self.squares
        sums = self.clusters.to_numpy()
        return self.squares + sums.T @ sums * len(sums) / max(len(sums) - 1, 1)


def by_cluster(rows: Floats, cluster: NDArray[np.uint64]) -> pd.DataFrame:
    return pd.DataFrame(rows).groupby(cluster).sum()
