"""The finite-sample part of the variance: noise that reaches the estimate through the regression.

The correction cancels the regression's error only as far as the weights balance its features.
What imbalance is left lets each training row's noise into the estimate a second time, and lets
the regression's shrinkage in as bias. Both vanish as the representer converges, but ignoring them
is what makes intervals too narrow when the representer is shrunk.
"""

import numpy as np

from ppci_nb.arrays import Floats, Integers
from ppci_nb.data.points import Points
from ppci_nb.inference.heldout import HeldOut, Stratum
from ppci_nb.inference.sums import by_cluster
from ppci_nb.learners.regression.base import Linearisation

_MAX_RELIEF = 0.15


def finite_sample_variance(
    held: HeldOut, residual: Floats, noise: Floats, gradients: Floats
) -> Floats:
    """What to add to each estimate's variance; never less than zero, unless with predictions.

    `noise`, (n, estimates), has each labeled row's contribution through its own residual, and
    `gradients` is (estimates, raw means).
    """
    labeled, split = held.labeled, held.split
    further, shrinkage, by_fold = np.zeros_like(noise), *np.zeros((2, len(gradients)))

    def variance(rows: Floats) -> Floats:
        cluster = labeled.sample.cluster
        return np.sum(np.square(rows if cluster is None else by_cluster(rows, cluster).values), 0)

    for fold, nuisances in enumerate(held.nuisances):
        jacobian = (nuisances.surrogate or nuisances.regression).linearisation
        if jacobian is None:
            continue
        imbalances = [
            _imbalance(held, stratum, inner_fold, kappa, jacobian, gradients)
            for stratum, kappa in held.strata
            for inner_fold in range(fold, split.inner_folds, split.folds)
            if len(stratum.rows[inner_fold])
        ]
        weights, shrunk = jacobian.propagate(np.sum(imbalances, axis=0))
        trained = np.concatenate(
            [labeled.rows[inner_fold] for inner_fold in split.training_inner_folds(fold)]
        )
        own = np.zeros_like(noise)
        own[trained] = weights * residual[trained, None]
        further, by_fold, shrinkage = further + own, by_fold + variance(own), shrinkage + shrunk
    if not held.has_finite_sample_term:
        return np.zeros(len(gradients))
    # Shrinkage pulls every fold the same way, so it adds up before it is squared, as far as the
    # imbalance is the same in every fold and not chance.
    uses = split.folds - 1
    chance = (uses * by_fold - variance(further)) / (uses - 1) if uses > 1 else 0.0
    lasting = np.clip(1 - chance / np.maximum(by_fold, 1e-300), 0.0, 1.0)
    bias = split.folds * lasting * shrinkage
    # Chance imbalance lowers the variance as often as it raises it, so a floor of zero errs wide.
    # That margin is for shapes that the search missed, which predictions mostly supply.
    added = variance(noise + further) - variance(noise) + bias
    if not held.design.has_surrogates:
        return np.maximum(added, 0.0)
    # Held-out residuals hold the error of the fitted level and slopes, which `further` counts too.
    coefficients = held.design.study.layout.arms + labeled.sample.predictions.shape[1]
    twice = variance(noise) * coefficients / (coefficients + len(trained)) * (split.folds > 1)
    return np.maximum(added - twice, -_MAX_RELIEF * variance(noise))


def _imbalance(
    held: HeldOut,
    stratum: Stratum,
    inner_fold: int,
    kappa: float,
    jacobian: Linearisation,
    gradients: Floats,
) -> Floats:
    """One inner fold's part of L(φ) − mean α φ, with a row for each estimate."""
    scores, share = stratum.scores[inner_fold], stratum.share[stratum.rows[inner_fold]]
    sample, rows = scores.sample, np.arange(len(share))

    def total(
        weight: Floats, component: Integers | int, points: Points, is_slope: bool = False
    ) -> Floats:
        by_mean = np.zeros((held.design.groups, held.design.question.components + 1, len(rows)))
        by_mean[sample.group, component, rows] = share * weight
        return jacobian.sums(points, gradients @ by_mean.reshape(-1, len(rows)), is_slope)

    if held.design.has_surrogates:  # The estimate depends on μ as the target's mean of α μ.
        weight = kappa * scores.riesz - (scores.residual_weight if stratum is held.labeled else 0.0)
        return total(weight, scores.component, sample.extended_points)
    parts = [
        total(kappa * term.coefficient, term.component, term.points, term.is_slope)
        for term in scores.terms
        if kappa > 0
    ]
    if stratum is held.labeled:
        parts.append(total(-scores.residual_weight, scores.component, sample.points))
    return np.sum(parts, axis=0)
