"""Sums over rows that can be taken in chunks and merged, and the covariance that they give.

A covariance is held as a *root*: any matrix R, of the shape (rows, K), with RᵀR equal to it. The
root of a linear map is R Jᵀ, so a difference of nearly equal means keeps its precision.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ppci_nb.arrays import Floats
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
    """The root for the rows that are in no unit."""
    by_unit: pd.DataFrame | None = None
    """The sum in each unit."""

    @classmethod
    def of(cls, rows: Floats, units: Units | None) -> Contributions:
        if units is None:
            return cls(compact_root(rows))
        return cls(rows[:0], by_cluster(rows, units))

    def __add__(self, other: Contributions) -> Contributions:
        by_unit = other.by_unit if self.by_unit is None else self.by_unit
        if self.by_unit is not None and other.by_unit is not None:
            by_unit = self.by_unit.add(other.by_unit, fill_value=0.0)
        return Contributions(
            compact_root(np.vstack([self.independent, other.independent])), by_unit
        )

    def __matmul__(self, change: Floats) -> Contributions:
        by_unit = None if self.by_unit is None else self.by_unit @ change
        return Contributions(self.independent @ change, by_unit)

    def root(self, units_are_clusters: bool = True) -> Floats:
        """Of centred contributions. Clusters may be few, and get the factor G / (G − 1)."""
        if self.by_unit is None:
            return self.independent
        count = len(self.by_unit)
        factor = count / max(count - 1, 1) if units_are_clusters else 1.0
        return compact_root(
            np.vstack([self.independent, np.sqrt(factor) * self.by_unit.to_numpy()])
        )

    @property
    def covariance(self) -> Floats:
        root = self.root()
        return root.T @ root


@dataclass(frozen=True, eq=False)
class Sums:
    """Of u = weight × (values, 1), over unlabeled rows."""

    total: Floats
    rows: Contributions

    @classmethod
    def of(cls, sample: Sample, values: Floats, units: Units | None) -> Sums:
        u = sample.weight[:, None] * np.column_stack([values, np.ones(len(values))])
        if units is not None or not sample.group.any():
            return cls(u.sum(axis=0), Contributions.of(u, units))
        # A row is zero outside its own group's columns, so roots are far cheaper by group.
        roots = []
        for group in np.unique(sample.group):
            own = u[sample.group == group]
            columns = own.any(axis=0)
            root = compact_root(own[:, columns])
            roots.append(np.zeros((len(root), u.shape[1])))
            roots[-1][:, columns] = root
        return cls(u.sum(axis=0), Contributions.of(np.vstack(roots), None))

    def __add__(self, other: Sums) -> Sums:
        return Sums(self.total + other.total, self.rows + other.rows)

    @property
    def mean(self) -> Floats:
        return self.total[:-1] / self.total[-1]

    def contributions(self, center: Floats, gradients: Floats) -> Contributions:
        """Each row's share × (values − center) @ gradients, where shares sum to one."""
        return self.rows @ (np.vstack([gradients, -center @ gradients]) / self.total[-1])


def effective_size(weights: Floats) -> float:
    """Kish's: the number of equally weighted rows that would be as precise."""
    scaled = weights / (np.abs(weights).max(initial=0.0) or 1.0)
    return float(scaled.sum() ** 2 / (scaled @ scaled or 1.0))
