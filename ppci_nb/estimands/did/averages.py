"""From the comparisons' effects to the overall one and those by event time, row by row.

An average is θ = Σ_c w_c θ_c, with w_c in proportion to the comparison's treated rows. Those
shares are estimated too, so a treated row of c contributes its part of w_c (θ_c − θ) as well.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ppci_nb.arrays import Floats, Integers
from ppci_nb.core.answer import Confounding
from ppci_nb.core.influence import Comparator, Influence
from ppci_nb.core.small_samples import unseen_variance
from ppci_nb.core.sums import Contributions, by_cluster
from ppci_nb.data.hashing import mix
from ppci_nb.estimands.did.comparisons import Plan
from ppci_nb.estimands.did.effects import Effect
from ppci_nb.estimands.did.outcomes import Outcomes
from ppci_nb.estimands.did.table import LongTable

_EXPOSED = "who is treated"


@dataclass(frozen=True, eq=False)
class Averages:
    """Of one response under one plan. Arrays are (rows of the table, P), or else (P,)."""

    table: LongTable
    plan: Plan
    outcomes: Outcomes
    effects: Sequence[Effect]

    @cached_property
    def values(self) -> Floats:
        return self.plan.shares @ [effect.value for effect in self.effects]

    def influence(self, has_every_label: bool) -> Influence:
        table, errors = self.table, self._errors
        noise = errors if has_every_label else self._summed(e.noise for e in self.effects)
        weights = self.on_residuals.copy()
        for effect in self.effects:
            if effect.stand_ins is not None:  # Its variance, and so its df, is the controls'.
                weights[table.adoption.cohort == effect.comparison.cohort] = 0.0
        unseen = unseen_variance(
            self.on_residuals, self.outcomes.residual, self.outcomes.error_size
        )
        return Influence.of_rows(
            self.values,
            self._unscaled * noise,
            self._unscaled * (errors - noise),
            weights,
            table.units if table.has_clusters else None,
            table.units,
            finite_sample=self._stand_ins + Contributions(np.diag(np.sqrt(unseen))),
        )

    def as_comparator(self) -> Comparator:
        rows = Contributions.of(self._errors, None, self.table.units)
        return Comparator(self.values, (rows + self._stand_ins).root())

    @cached_property
    def on_fitted(self) -> Floats:
        """The weights of the plug-in estimates on μ."""
        found = np.zeros((len(self.table.weight), len(self.values)))
        for effect, shares in self._pairs:
            comparison, weights = effect.comparison, np.outer(effect.weights, shares)
            if comparison.later is None:
                found[comparison.rows] += weights
            else:
                found[comparison.later] += weights
                found[comparison.rows] -= weights
        return found

    @cached_property
    def on_residuals(self) -> Floats:
        found = np.zeros((len(self.table.weight), len(self.values)))
        for effect, shares in self._pairs:
            for rows, weights in effect.outcomes.on_residuals(effect.weights):
                _add(found, rows, weights, shares)
        return found

    def confounding(self) -> Confounding:
        """By Cauchy and Schwarz, Σ w_c σ_c ν_c is at most √(Σ w_c σ_c² × Σ w_c ν_c²)."""
        mass, squares, riesz_squares = [], [], []
        for effect in self.effects:
            weight, outcomes = self.table.weight[effect.comparison.rows], effect.outcomes
            mass.append(share := weight / weight.sum())
            # The weighted residuals scatter more than the residuals that they stand for.
            of_outcome = effect.residual**2 - outcomes.scatter**2 + outcomes.residual_variance
            if share @ of_outcome <= 0:  # As few labels can make it, through the cross term.
                of_outcome = (effect.residual - outcomes.scatter) ** 2 + outcomes.residual_variance
            squares.append(share * of_outcome)
            riesz_squares.append(effect.weights**2 / share)
        sums = [*map(self._summed, (mass, squares, riesz_squares)), self._errors]
        by_unit = [by_cluster(rows, self.table.units).to_numpy() for rows in sums]
        return Confounding.of(by_unit[0], by_unit[1], by_unit[2], by_unit[3], _EXPOSED)

    @property
    def _pairs(self) -> Iterable[tuple[Effect, Floats]]:
        return zip(self.effects, self.plan.shares.T, strict=True)

    def _summed(self, by_effect: Iterable[Floats]) -> Floats:
        found = np.zeros((len(self.table.weight), len(self.values)))
        for (effect, shares), values in zip(self._pairs, by_effect, strict=True):
            _add(found, effect.comparison.rows, values, shares)
        return found

    @cached_property
    def _errors(self) -> Floats:
        errors = self._summed(effect.errors for effect in self.effects)
        for effect, shares in self._pairs:
            weight = self.table.weight[treated := effect.comparison.treated]
            _add(errors, treated, weight / weight.sum(), shares * (effect.value - self.values))
        return errors

    @property
    def _unscaled(self) -> float:
        """Each arm's errors have their own G / (G − 1), so that of all the clusters is undone."""
        clusters = self.table.cluster.max() + 1
        return float(np.sqrt(1 - 1 / clusters)) if self.table.has_clusters else 1.0

    @property
    def _stand_ins(self) -> Contributions:
        """Each lone cohort borrows the controls' errors afresh."""
        found = Contributions(np.zeros((0, len(self.values))))
        for effect, shares in self._pairs:
            if effect.stand_ins is not None:
                keys = mix(self.table.units[effect.comparison.rows], effect.comparison.cohort)
                found += Contributions.of(np.outer(effect.stand_ins, shares), None, keys)
        return found


def _add(sums: Floats, rows: Integers, values: Floats, shares: Floats) -> None:
    used = np.flatnonzero(shares)
    sums[np.ix_(rows, used)] += np.outer(values, shares[used])
