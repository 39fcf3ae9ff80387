"""P estimates in each of G groups, too many or too small for a table with a full covariance.

They ride along on an `Influence`, and follow it through any map.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ppci_nb.arrays import Floats, Integers

_STEP = 1e-4


@dataclass(frozen=True, eq=False)
class SmallGroups:
    """A root has G P columns, by group."""

    names: Sequence[Hashable]
    labeled: Integers
    sizes: Integers
    """Each group's rows."""
    values: Floats
    """(G, P); NaN where the labels give none."""
    contributions: sparse.csr_array
    """A root with a row for each unit, in the same order for every outcome."""
    unseen: sparse.csr_array
    """A root of the rest of the covariance."""
    df: Floats
    """(G, P)."""
    predicted: Floats | None
    """(G, P): by the models alone, with no trace of the group's own labels."""
    pooled: sparse.csr_array
    """A root of the labels' part of the covariance, with the noise that all the groups show."""
    averaging: sparse.csr_array
    """The part of `contributions` that comes from averaging the models over the rows."""

    @property
    def root(self) -> sparse.csr_array:
        return sparse.vstack([self.contributions, self.unseen], "csr")

    @property
    def se(self) -> Floats:
        return np.where(np.isnan(self.values), np.nan, np.sqrt(self.variances(self.root)))

    def variances(self, root: sparse.csr_array) -> Floats:
        return np.asarray(root.power(2).sum(axis=0)).reshape(self.values.shape)

    def transformed(self, function: Callable[[Floats], Floats]) -> SmallGroups:
        """By the delta method, for a function from (..., K) to (..., P)."""
        is_unknown = np.isnan(self.values)
        stand_in = 0.0 if self.predicted is None else self.predicted
        known = np.nan_to_num(np.where(is_unknown, stand_in, self.values))
        steps = np.maximum(_STEP * np.nan_to_num(self.se), 1e-8 * np.abs(known)).clip(min=1e-12)
        moves = steps[:, :, None] * np.eye(known.shape[1])
        with np.errstate(all="ignore"):
            values = function(known)
            ends = [function(known[:, None] + side * moves) for side in (1, -1)]
            slopes = (ends[0] - ends[1]) / (2 * steps[:, :, None])  # (G, K, P)
            predicted = None if self.predicted is None else function(self.predicted)
        is_used = slopes != 0
        is_lost = np.any(is_used & is_unknown[:, :, None] | ~np.isfinite(slopes), axis=1)
        is_lost |= ~np.isfinite(values) | is_unknown.all(axis=1, keepdims=True)
        change = _block_diagonal(np.where(is_lost[:, None], 0.0, slopes))
        return replace(
            self,
            values=np.where(is_lost, np.nan, values),
            df=np.where(is_used, self.df[:, :, None], np.inf).min(axis=1),
            predicted=predicted,
            # A group with no estimate still has a mean prediction, with its error.
            averaging=self.averaging @ _block_diagonal(np.where(np.isfinite(slopes), slopes, 0.0)),
            **{
                name: getattr(self, name) @ change for name in ("contributions", "unseen", "pooled")
            },
        )

    @classmethod
    def stack(cls, every: Sequence[SmallGroups]) -> SmallGroups:
        """Of the same groups."""
        if len(every) == 1:
            return every[0]
        starts = np.cumsum([0, *(one.values.size for one in every)])
        places = [np.arange(one.values.size).reshape(one.values.shape) for one in every]
        order = np.hstack([at + start for at, start in zip(places, starts, strict=False)]).ravel()
        predicted = [one.predicted for one in every if one.predicted is not None]
        return replace(
            every[0],
            values=np.hstack([one.values for one in every]),
            contributions=sparse.hstack([one.contributions for one in every], "csr")[:, order],
            unseen=sparse.block_diag([one.unseen for one in every], "csr")[:, order],
            averaging=sparse.hstack([one.averaging for one in every], "csr")[:, order],
            df=np.hstack([one.df for one in every]),
            predicted=np.hstack(predicted) if len(predicted) == len(every) else None,
            pooled=sparse.block_diag([one.pooled for one in every], "csr")[:, order],
        )


def _block_diagonal(slopes: Floats) -> sparse.csr_array:
    """From (G, K, P) to (G K, G P)."""
    matrix = sparse.block_diag(slopes, "csr")
    matrix.eliminate_zeros()
    return matrix
