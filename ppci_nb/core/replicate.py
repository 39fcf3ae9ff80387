"""One design's primary effect under one draw of the folds, row by row and by other estimators."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ppci_nb.arrays import Floats, Integers
from ppci_nb.core import targeting
from ppci_nb.core.debiasing import Debiased
from ppci_nb.core.estimates import Estimates
from ppci_nb.core.heldout import HeldOut, Stratum
from ppci_nb.core.scores import Update


@dataclass(frozen=True, eq=False)
class Replicate:
    """Arrays have an entry for each labeled row, and are computed when first read."""

    debiased: Debiased
    estimates: Estimates

    @property
    def held(self) -> HeldOut:
        return self.debiased.fit.held

    @property
    def fold(self) -> Integers:
        return self.held.labeled.fold

    @cached_property
    def gradient(self) -> Floats:
        """(C,): each component's weight in the effect, over the effect's denominator."""
        primary = self.held.design.combinations[0]
        return primary @ self.debiased.jacobian[: len(primary), : len(primary)]

    @cached_property
    def residual_weight(self) -> Floats:
        """The weighting estimate is the weighted mean of this times y."""
        return self.held.residual_weight * self._own_gradient

    @cached_property
    def fitted(self) -> Floats:
        """The held-out prediction of y, after any targeting."""
        updates = self.debiased.fit.updates
        return self.held.labeled.gather(lambda scores, fold: scores.fitted(updates[fold]))

    @cached_property
    def effect(self) -> Floats:
        """m(X, γ), with the surrogate's term if there are predictions."""
        updates = self.debiased.fit.updates
        effects = self.held.labeled.gather(lambda scores, fold: scores.effects(updates[fold]))
        return effects @ self.gradient

    @cached_property
    def influence(self) -> Floats:
        """Centred contributions, whose squares (summed within clusters first) give the variance."""
        primary, fit = self.held.design.combinations[0], self.debiased
        return (
            fit.residual_part[:, : len(primary)] + fit.plug_in_part[:, : len(primary)]
        ) @ primary

    @cached_property
    def alternatives(self) -> dict[str, float]:
        """Point estimates from the same fits: 'ee', 'tmle', 'plug-in' and 'weighting'.

        They use the sample of the unlabeled rows, and are moved by what the chosen method gains
        from all of those rows.
        """
        held, gradient, labeled = self.held, self.gradient, self.held.labeled
        targeted = targeting.updates(held, "tmle")[0]
        found = {
            "ee": held.target_mean(lambda scores: scores.effects(Update())) @ gradient
            + labeled.share @ self._correction,
            "tmle": held.target_mean(lambda scores: scores.effects(targeted)) @ gradient,
            "plug-in": held.target_mean(lambda scores: scores.plug_in(Update())) @ gradient,
        }
        estimate = self.estimates.values[0]
        gained = estimate - found.get(held.design.method, estimate)
        weighting = float(labeled.share @ (self.residual_weight * labeled.sample.y))
        return {name: float(value + gained) for name, value in found.items()} | {
            "weighting": weighting
        }

    @cached_property
    def by_fold(self) -> Floats:
        """The estimating equation on each fold alone."""
        by_fold = _fold_means(self.held.labeled, self._correction)
        for stratum, kappa in self.held.strata:
            effects = stratum.gather(lambda scores, fold: scores.effects(Update()))
            by_fold += kappa * _fold_means(stratum, effects @ self.gradient)
        return by_fold

    @cached_property
    def reach(self) -> float:
        """L(α) over the mean of α², near one for a true representer and large without overlap."""
        labeled = self.held.labeled
        functional = (
            self.held.target_mean(lambda scores: scores.of_representer()) @ self.gradient**2
        )
        square = labeled.share @ (self.residual_weight * labeled.riesz * self._own_gradient)
        return float(functional / (square or 1.0))

    @cached_property
    def calibration(self) -> float | None:
        """L/D, for tmle-target-law."""
        is_as_printed = self.held.design.method == "tmle-target-law"
        return targeting.calibration_ratio(self.held) if is_as_printed else None

    @cached_property
    def _own_gradient(self) -> Floats:
        return self.gradient[self.held.design.question.component(self.held.labeled.sample.points)]

    @cached_property
    def _correction(self) -> Floats:
        fitted = self.held.labeled.gather(lambda scores, fold: scores.fitted(Update()))
        return self.residual_weight * (self.held.labeled.sample.y - fitted)


def _fold_means(stratum: Stratum, values: Floats) -> Floats:
    sizes = np.bincount(stratum.fold, stratum.share, stratum.folds)
    sums = np.bincount(stratum.fold, stratum.share * values, stratum.folds)
    return np.divide(sums, sizes, out=np.full(stratum.folds, sums.sum()), where=sizes > 0)
