"""Rows' contributions to a regression's error, corrected for leverage, and degrees of freedom.

A *unit* is a cluster, or else a row. With H_g its part of the Hessian, a row's score u contributes
(H − H_g)⁻¹ u, which is how far leaving the unit out would move β: the estimator HC3, or CR3.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ppci_nb.arrays import Floats
from ppci_nb.core.sums import Units, effective_size

# Beyond this, a unit alone determines a coefficient, and its residual there is mere rounding.
_MAX_LEVERAGE = 1 - 1e-6


@dataclass(frozen=True, eq=False)
class Sandwich:
    plain: Floats
    """(n, p): H⁻¹ u, for HC0; with clusters, times the root of the usual factor of CR1."""
    corrected: Floats
    rows: Floats
    """(p,): how many equally informative rows each coefficient rests on."""
    units: Floats
    """(p,): the same for units. One fewer is Satterthwaite's degrees of freedom."""

    @classmethod
    def of(
        cls, scores: Floats, curved: Floats, weight: Floats, cluster: Units | None, basis: Floats
    ) -> Sandwich:
        """`scores` is (n, p) and `curved` (C, n, p), in a basis: the coefficients are basis @ β."""
        flat = curved.reshape(-1, curved.shape[-1])
        whiten = np.linalg.inv(np.linalg.cholesky(flat.T @ flat)).T
        # In these coordinates the Hessian is the identity.
        curved, plain, back = curved @ whiten, weight[:, None] * scores @ whiten, (basis @ whiten).T
        # Each row's part of each variance, if the model's own variances were right.
        parts = weight[:, None] * np.sum((curved @ back) ** 2, axis=0)
        if cluster is None:
            corrected = plain * _inflation(np.sum(curved**2, axis=(0, 2)))[:, None]
            return cls(plain @ back, corrected @ back, _effective(parts), _effective(parts))
        corrected, members = plain.copy(), pd.Series(cluster).groupby(cluster).indices.values()
        for rows in members:
            own = curved[:, rows].reshape(-1, curved.shape[-1])
            _, singular, axes = np.linalg.svd(own, full_matrices=False)
            corrected[rows] += (plain[rows] @ axes.T * (_inflation(singular**2) - 1)) @ axes
        (size, terms), count = plain.shape, len(members)
        plain = plain * np.sqrt(count / max(count - 1, 1) * (size - 1) / (size - terms))
        by_unit = np.array([parts[rows].sum(axis=0) for rows in members])
        return cls(plain @ back, corrected @ back, _effective(parts), _effective(by_unit))


def _inflation(leverage: Floats) -> Floats:
    return 1 / np.where(leverage < _MAX_LEVERAGE, 1 - leverage, 1.0)


def _effective(parts: Floats) -> Floats:
    return np.array([effective_size(own) for own in parts.T])
