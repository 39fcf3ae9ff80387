"""The finite-sample part of the variance: noise that reaches the estimate through the regression.

The correction cancels the regression's error only as far as the weights balance its features.
What imbalance is left lets each training row's noise into the estimate a second time, and lets
the regression's shrinkage in as bias. Both vanish as the representer converges, but ignoring them
is what makes intervals too narrow when the representer is shrunk.
"""

from collections.abc import Iterator

import numpy as np

from ppci_nb.arrays import Floats, Integers
from ppci_nb.core.heldout import HeldOut
from ppci_nb.core.scores import Scores
from ppci_nb.core.sums import by_cluster
from ppci_nb.data.points import Points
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
    further = np.zeros_like(noise)
    shrinkage, guessed, by_fold = np.zeros((3, len(gradients)))

    def variance(rows: Floats) -> Floats:
        cluster = labeled.sample.cluster
        return np.sum(np.square(rows if cluster is None else by_cluster(rows, cluster).values), 0)

    for fold, nuisances in enumerate(held.nuisances):
        jacobian = (nuisances.surrogate or nuisances.regression).linearisation
        if jacobian is None:
            continue
        imbalance = _imbalance(held, fold, jacobian, gradients, held.design.has_surrogates)
        weights, shrunk = jacobian.propagate(imbalance)
        guessed += jacobian.guessed(imbalance)
        of_regression = nuisances.regression.linearisation
        if (
            nuisances.surrogate is not None
            and of_regression is not None
            and of_regression.has_guess
        ):
            guessed += of_regression.guessed(
                _imbalance(held, fold, of_regression, gradients, False)
            )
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
    # A part of the fit that is a guess may be out by as much as it moves the estimate.
    if not held.design.has_surrogates:
        return np.maximum(added, 0.0) + guessed**2
    # Held-out residuals hold the error of the fitted level and slopes, which `further` counts too.
    coefficients = held.design.study.layout.arms + labeled.sample.predictions.shape[1]
    twice = variance(noise) * coefficients / (coefficients + len(trained)) * (split.folds > 1)
    return np.maximum(added - twice, -_MAX_RELIEF * variance(noise)) + guessed**2


def _imbalance(
    held: HeldOut, fold: int, jacobian: Linearisation, gradients: Floats, of_surrogate: bool
) -> Floats:
    """One fold's part of L(φ) − mean α φ for the features φ of γ or μ; a row for each estimate."""
    parts, design = [], held.design
    for stratum, kappa in held.strata:
        for inner_fold in range(fold, held.split.inner_folds, held.split.folds):
            scores, share = stratum.scores[inner_fold], stratum.share[stratum.rows[inner_fold]]
            rows = np.arange(len(share))
            uses = _uses(scores, kappa, stratum is held.labeled, of_surrogate) if len(rows) else ()
            for weight, component, points, is_slope in uses:
                by_mean = np.zeros((design.groups, design.question.components + 1, len(rows)))
                by_mean[scores.sample.group, component, rows] = share * weight
                parts.append(
                    jacobian.sums(points, gradients @ by_mean.reshape(-1, len(rows)), is_slope)
                )
    return np.sum(parts, axis=0)


def _uses(
    scores: Scores, kappa: float, is_labeled: bool, of_surrogate: bool
) -> Iterator[tuple[Floats, Integers | int, Points, bool]]:
    """Where the scores read the fit: with what weight, in which component, and if as a slope."""
    sample = scores.sample
    if of_surrogate:
        weight = kappa * scores.riesz - (scores.residual_weight if is_labeled else 0.0)
        yield weight, scores.component, sample.extended_points, False
        return
    for term in scores.terms if kappa > 0 else ():
        yield kappa * term.coefficient, term.component, term.points, term.is_slope
    if scores.nuisances.surrogate is not None:
        yield -kappa * scores.riesz, scores.component, sample.points, False
    elif is_labeled:
        yield -scores.residual_weight, scores.component, sample.points, False
