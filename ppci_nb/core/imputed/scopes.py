"""One regression for everyone and one for each group, with their coefficients side by side."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from ppci_nb.arrays import Floats, Index, Integers
from ppci_nb.core.imputed import glm
from ppci_nb.core.imputed.glm import Copies, Family
from ppci_nb.core.imputed.imputation import Imputed
from ppci_nb.core.imputed.sandwich import Sandwich
from ppci_nb.core.sums import Units
from ppci_nb.data.variables import Variable


@dataclass(frozen=True, eq=False)
class Scopes:
    """S regressions of p terms. A `beta` is (S, p), in each scope's own orthonormal basis."""

    family: Family
    regressors: Any
    outcome: Variable
    bases: Sequence[Floats]

    def copies(self, completions: Iterable[Imputed]) -> Copies:
        b, y, chance = [], [], []
        for own in completions:
            b.append(self.regressors(own.frame))
            y.append(self.outcome.expected(own.outcomes[self.outcome.column]))
            chance.append(own.chance)
        return Copies(np.array(b), np.array(y), np.array(chance))

    def each(self, copies: Copies, group: Integers) -> Iterator[tuple[int, Index, Copies]]:
        for scope, basis in enumerate(self.bases):
            inside = slice(None) if scope == 0 else np.flatnonzero(group == scope - 1)
            yield scope, inside, copies.within(inside, basis)

    def coefficients(self, beta: Floats) -> Floats:
        """(S p,), of the user's terms."""
        return np.concatenate([basis @ own for basis, own in zip(self.bases, beta, strict=True)])

    def fit(
        self, copies: Copies, group: Integers, weight: Floats, start: Floats | None = None
    ) -> Floats:
        return np.array(
            [
                glm.fit(self.family, own, weight[inside], None if start is None else start[scope])
                for scope, inside, own in self.each(copies, group)
            ]
        )

    def scores(self, copies: Copies, group: Integers, beta: Floats) -> Floats:
        """(n, S p)."""
        scores = np.zeros((len(group), *beta.shape))
        for scope, inside, own in self.each(copies, group):
            scores[inside, scope] = own.scores(self.family, beta[scope])
        return scores.reshape(len(group), -1)

    def hessians(self, copies: Copies, group: Integers, beta: Floats, weight: Floats) -> Floats:
        """(S, p, p)."""
        return np.array(
            [
                own.hessian(self.family, beta[scope], weight[inside])
                for scope, inside, own in self.each(copies, group)
            ]
        )

    def gradients(self, hessians: Floats) -> Floats:
        """(S p, S p): from mean scores to the errors of the coefficients."""
        pairs = zip(self.bases, np.linalg.inv(hessians), strict=True)
        return np.asarray(block_diag(*((basis @ inverse).T for basis, inverse in pairs)))

    def sandwich(
        self, copies: Copies, group: Integers, beta: Floats, weight: Floats, cluster: Units | None
    ) -> Sandwich:
        plain, corrected = np.zeros((2, len(group), *beta.shape))
        rows, units = np.zeros((2, *beta.shape))
        for scope, inside, own in self.each(copies, group):
            found = Sandwich.of(
                own.scores(self.family, beta[scope]),
                own.curved(self.family, beta[scope], weight[inside]),
                weight[inside],
                None if cluster is None else cluster[inside],
                self.bases[scope],
            )
            plain[inside, scope], corrected[inside, scope] = found.plain, found.corrected
            rows[scope], units[scope] = found.rows, found.units
        # Summing by cluster will bring the factor G / (G − 1), which these have no need of.
        undone = 1.0 if cluster is None else np.sqrt(1 - 1 / len(np.unique(cluster)))
        plain, corrected = (undone * own.reshape(len(group), -1) for own in (plain, corrected))
        return Sandwich(plain, corrected, rows.ravel(), units.ravel())
