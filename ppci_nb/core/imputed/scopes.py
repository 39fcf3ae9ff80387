"""A regression for each response, for everyone and in each group, with their sandwiches.

A *unit* is a cluster, or else a row. With H_g its part of the Hessian, a row's score u contributes
(H − H_g)⁻¹ u, which is how far leaving the unit out would move β: the estimator HC3, or CR3.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from ppci_nb.arrays import Floats, Index, Integers
from ppci_nb.core.imputed import glm
from ppci_nb.core.imputed.glm import Copies, Family
from ppci_nb.core.imputed.imputation import Imputed
from ppci_nb.core.small_samples import leverage_factor
from ppci_nb.core.sums import Units


@dataclass(frozen=True, eq=False)
class Sandwich:
    """Each array has a row for each labeled row, and a column for each coefficient."""

    plain: Floats
    """H⁻¹ u, for HC0; with clusters, times the root of the usual factor of CR1."""
    corrected: Floats
    weights: Floats
    """On the standardised residuals."""

    @classmethod
    def of(
        cls, scores: Floats, curved: Floats, weight: Floats, cluster: Units | None, basis: Floats
    ) -> Sandwich:
        """`scores` is (n, p) and `curved` (C, n, p), in a basis: the coefficients are basis @ β."""
        flat = curved.reshape(-1, curved.shape[-1])
        whiten = np.linalg.inv(np.linalg.cholesky(flat.T @ flat)).T
        # In these coordinates the Hessian is the identity.
        curved, plain, back = curved @ whiten, weight[:, None] * scores @ whiten, (basis @ whiten).T
        weights = np.sqrt(weight)[:, None] * curved[0] @ back
        if cluster is None:
            corrected = plain * leverage_factor(np.sum(curved**2, axis=(0, 2)))[:, None]
            return cls(plain @ back, corrected @ back, weights)
        corrected, members = plain.copy(), pd.Series(cluster).groupby(cluster).indices.values()
        for rows in members:
            inside = curved[:, rows].reshape(-1, curved.shape[-1])
            _, singular, axes = np.linalg.svd(inside, full_matrices=False)
            corrected[rows] += (plain[rows] @ axes.T * (leverage_factor(singular**2) - 1)) @ axes
        (size, terms), count = plain.shape, len(members)
        plain = plain * np.sqrt(count / max(count - 1, 1) * (size - 1) / (size - terms))
        return cls(plain @ back, corrected @ back, weights)


@dataclass(frozen=True, eq=False)
class Scopes:
    """B = J S regressions of p terms: by response, and within that by scope.

    A `beta` is (B, p), in each scope's own orthonormal basis.
    """

    family: Family
    regressors: Callable[[pd.DataFrame], Floats]
    responses: Sequence[Callable[[Imputed], Floats]]
    bases: Sequence[Floats]
    """For each scope."""

    @property
    def block_bases(self) -> list[Floats]:
        return [*self.bases] * len(self.responses)

    def copies(self, imputations: Iterable[Imputed]) -> Copies:
        b, y, probability = [], [], []
        for imputed in imputations:
            b.append(self.regressors(imputed.frame))
            y.append(np.column_stack([response(imputed) for response in self.responses]))
            probability.append(imputed.probability)
        return Copies(np.array(b), np.array(y), np.array(probability))

    def each(self, copies: Copies, group: Integers) -> Iterator[tuple[int, Index, Copies]]:
        """Each regression's number, its rows and its data."""
        blocks = product(range(len(self.responses)), enumerate(self.bases))
        for block, (response, (scope, basis)) in enumerate(blocks):
            inside = slice(None) if scope == 0 else np.flatnonzero(group == scope - 1)
            yield block, inside, copies.within(inside, basis, response)

    def coefficients(self, beta: Floats) -> Floats:
        """(B p,), of the user's terms."""
        return np.concatenate([basis @ b for basis, b in zip(self.block_bases, beta, strict=True)])

    def fit(self, copies: Copies, group: Integers, weight: Floats, start: Floats) -> Floats:
        return np.array(
            [
                glm.fit(self.family, data, weight[inside], start[block])
                for block, inside, data in self.each(copies, group)
            ]
        )

    def scores(self, copies: Copies, group: Integers, beta: Floats) -> Floats:
        """(n, B p)."""
        scores = np.zeros((len(group), *beta.shape))
        for block, inside, data in self.each(copies, group):
            scores[inside, block] = data.scores(self.family, beta[block])
        return scores.reshape(len(group), -1)

    def hessians(self, copies: Copies, group: Integers, beta: Floats, weight: Floats) -> Floats:
        """(B, p, p)."""
        return np.array(
            [
                data.hessian(self.family, beta[block], weight[inside])
                for block, inside, data in self.each(copies, group)
            ]
        )

    def gradients(self, hessians: Floats) -> Floats:
        """(B p, B p): from mean scores to the errors of the coefficients."""
        pairs = zip(self.block_bases, np.linalg.inv(hessians), strict=True)
        return np.asarray(block_diag(*((basis @ inverse).T for basis, inverse in pairs)))

    def sandwich(
        self, copies: Copies, group: Integers, beta: Floats, weight: Floats, cluster: Units | None
    ) -> Sandwich:
        plain, corrected, weights = arrays = np.zeros((3, len(group), *beta.shape))
        for block, inside, data in self.each(copies, group):
            found = Sandwich.of(
                data.scores(self.family, beta[block]),
                data.curved(self.family, beta[block], weight[inside]),
                weight[inside],
                None if cluster is None else cluster[inside],
                self.block_bases[block],
            )
            plain[inside, block], corrected[inside, block] = found.plain, found.corrected
            weights[inside, block] = found.weights
        if cluster is not None:  # Summing by cluster will bring G / (G − 1), which these have.
            arrays[:2] *= np.sqrt(1 - 1 / len(np.unique(cluster)))
        return Sandwich(*arrays.reshape(3, len(group), -1))
