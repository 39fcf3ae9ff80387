"""A regression for each response, for everyone and in each group, with their sandwiches.

A *unit* is a cluster, or else a row. With H_g its part of the Hessian, a row's score u contributes
(H − H_g)⁻¹ u, which is how far leaving the unit out would move β: the estimator HC3, or CR3.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from ppci_nb.arrays import Floats, Index, Integers
from ppci_nb.core.imputed import glm
from ppci_nb.core.imputed.fixed_effects import Absorbed, FixedEffect, absorb, level_keys
from ppci_nb.core.imputed.glm import Copies, Diverged, Family
from ppci_nb.core.imputed.imputation import Imputed
from ppci_nb.core.small_samples import leverage_factor
from ppci_nb.core.sums import Units
from ppci_nb.data.records import Response

OfOutcome = Callable[[pd.DataFrame, Floats, Response], Floats]
"""A value for each row, from its other columns and its value of one response."""


@dataclass(frozen=True, eq=False)
class Model:
    """What is regressed on what."""

    family: Family
    regressors: Callable[[pd.DataFrame], Floats]
    names: Sequence[str]
    """Of the regressors."""
    functions: Mapping[str, OfOutcome] | None = None
    """To be regressed in place of the outcome. Each one's name is then its term's."""
    offset: Callable[[pd.DataFrame], Floats] | None = None
    fixed_effects: Sequence[FixedEffect] = ()
    """Every row must have these columns, and those of the regressors."""

    def copies(self, imputations: Iterable[tuple[pd.DataFrame, Floats, Floats]]) -> Copies:
        """From each imputation's rows, responses and probabilities."""
        arrays = []
        for frame, y, probability in imputations:
            offset = np.zeros(len(frame)) if self.offset is None else self.offset(frame)
            arrays.append((self.regressors(frame), y, probability, offset))
        b, y, probability, offset = map(np.array, zip(*arrays, strict=True))
        levels = level_keys(frame, self.fixed_effects) if self.fixed_effects else None
        return Copies(b, y, probability, offset, levels)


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
        cls,
        family: Family,
        data: Copies,
        beta: Floats,
        weight: Floats,
        cluster: Units | None,
        basis: Floats,
    ) -> Sandwich:
        """`data` and `beta` are in a basis: the coefficients are basis @ β."""
        scores, curved = data.scores(family, beta), data.curved(family, beta, weight)
        flat = curved.reshape(-1, curved.shape[-1])
        whiten = np.linalg.inv(np.linalg.cholesky(flat.T @ flat)).T
        # In these coordinates the Hessian is the identity.
        curved, plain, back = curved @ whiten, weight[:, None] * scores @ whiten, (basis @ whiten).T
        weights = np.sqrt(weight)[:, None] * curved[0] @ back
        if data.classes > 1:
            weights = np.sqrt(weight)[:, None] * np.linalg.norm(curved @ back, axis=0)
        if cluster is None:
            leverage = np.sum(curved**2, axis=(0, 2)) / max(data.classes - 1, 1)
            corrected = plain * leverage_factor(leverage)[:, None]
            return cls(plain @ back, corrected @ back, weights)
        corrected, members = plain.copy(), pd.Series(cluster).groupby(cluster).indices.values()
        for rows in members:
            inside = curved[:, rows].reshape(-1, curved.shape[-1])
            _, singular, axes = np.linalg.svd(inside, full_matrices=False)
            corrected[rows] += (plain[rows] @ axes.T * (leverage_factor(singular**2) - 1)) @ axes
        (size, terms), count = plain.shape, len(members)
        # Fixed effects have their own count of the parameters: see `level_factors`.
        factor = (size - 1) / (size - terms) if data.levels is None else 1.0
        plain = plain * np.sqrt(count / max(count - 1, 1) * factor)
        return cls(plain @ back, corrected @ back, weights)


@dataclass(frozen=True, eq=False)
class Scopes:
    """B = J S regressions of p terms: by response, and within that by scope.

    A `beta` is (B, p), in each scope's own orthonormal basis. A multinomial regression has all the
    responses in one, with p terms for each but the first.
    """

    model: Model
    responses: Sequence[Callable[[Imputed], Floats]]
    bases: Sequence[Floats]
    """For each scope."""
    absorbed: Sequence[Absorbed] = ()
    """For each regression, if there are fixed effects."""

    @property
    def family(self) -> Family:
        return self.model.family

    @property
    def classes(self) -> int:
        return len(self.responses) if self.family.name == "multinomial" else 1

    @property
    def block_bases(self) -> list[Floats]:
        if self.classes > 1:
            return [block_diag(*[basis] * (self.classes - 1)) for basis in self.bases]
        return [*self.bases] * len(self.responses)

    def copies(self, imputations: Iterable[Imputed]) -> Copies:
        return self.model.copies(
            (one.frame, np.column_stack([y(one) for y in self.responses]), one.probability)
            for one in imputations
        )

    def each(self, copies: Copies, group: Integers) -> Iterator[tuple[int, Index, Copies]]:
        """Each regression's number, its rows and its data."""
        blocks = product(range(len(self.responses) // self.classes), enumerate(self.bases))
        for block, (response, (scope, basis)) in enumerate(blocks):
            inside = slice(None) if scope == 0 else np.flatnonzero(group == scope - 1)
            data = copies.take(inside)
            if self.absorbed:
                data = self.absorbed[block](data)
            data = replace(data, b=data.b @ basis)
            yield (
                block,
                inside,
                data.of_all_classes() if self.classes > 1 else data.of_response(response),
            )

    def absorbing(
        self,
        copies: Copies,
        group: Integers,
        weight: Floats,
        cluster: Units | None,
        rows: Sequence[str],
    ) -> Scopes:
        """With the fixed effects of these rows. `rows` has each scope's, in words."""
        absorbed, names = [], self.model.names
        plain = replace(self, bases=[np.eye(len(names))] * len(rows), absorbed=())
        for block, inside, data in plain.each(copies, group):
            phrase, clusters = rows[block % len(rows)], None if cluster is None else cluster[inside]
            try:
                absorbed.append(absorb(self.family, data, weight[inside], clusters, names, phrase))
            except Diverged as error:
                raise glm.separation(
                    data.b[0], error.direction, names, "the outcome", phrase
                ) from None
        return replace(self, absorbed=absorbed)

    def with_bases(
        self, copies: Copies, group: Integers, weight: Floats, rows: Sequence[str]
    ) -> Scopes:
        """Those in which the labeled rows' regressors are orthonormal."""
        bases = []
        for scope, phrase in enumerate(rows):
            b = (self.absorbed[scope](copies) if self.absorbed else copies).b[0]
            inside = weight * (scope == 0 or group == scope - 1)
            bases.append(glm.orthonormal_basis(b, inside, self.model.names, phrase))
        return replace(self, bases=bases)

    @property
    def level_factors(self) -> Floats:
        """(B p,): how much larger the errors are than residuals within the levels show."""
        terms = len(self.model.names)
        return np.repeat([one.variance_factor(terms) ** 0.5 for one in self.absorbed], terms)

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
                self.family,
                data,
                beta[block],
                weight[inside],
                None if cluster is None else cluster[inside],
                self.block_bases[block],
            )
            plain[inside, block], corrected[inside, block] = found.plain, found.corrected
            weights[inside, block] = found.weights
        if cluster is not None:  # Summing by cluster will bring G / (G − 1), which these have.
            arrays[:2] *= np.sqrt(1 - 1 / len(np.unique(cluster)))
        return Sandwich(*arrays.reshape(3, len(group), -1))
