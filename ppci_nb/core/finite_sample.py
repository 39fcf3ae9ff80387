"""The finite-sample part of the variance: noise that reaches the estimate through the regression.

The correction cancels the regression's error only as far as the weights balance its features.
What imbalance is left lets each training row's noise into the estimate a second time, and lets
the regression's shrinkage in as bias. Both vanish as the representer converges, but ignoring them
is what makes intervals too narrow when the representer is shrunk. With c a row's residual
part and c′ what it adds through the regression, the term is

    Var(c + c′) − Var(c) + (shrinkage bias)² + the variance of errors that no residual shows.
"""

from collections.abc import Iterator

import numpy as np

from ppci_nb.arrays import Floats, Integers
from ppci_nb.core.heldout import HeldOut
from ppci_nb.core.scores import Scores
from ppci_nb.core.small_samples import leverage_factor, unseen_variance
from ppci_nb.core.sums import by_cluster
from ppci_nb.data.points import Points
from ppci_nb.learners.regression.base import Linearisation

_MAX_RELIEF = 0.15
_MAX_CLASSES = 12
_NEXT_TO_NOTHING = 0.02
_TRACE = 1e-6


def finite_sample_variance(
    held: HeldOut, residual: Floats, noise: Floats, gradients: Floats
) -> Floats:
    """What to add to each estimate's variance; never less than zero, unless with predictions.

    `noise`, (n, estimates), has each labeled row's contribution through its own residual, and
    `gradients` is (estimates, raw means).
    """
    labeled, split = held.labeled, held.split
    if held.is_saturated or held.design.has_known_weights:
        return np.zeros(len(gradients))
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
        of_noise = np.zeros_like(noise)
        of_noise[trained] = weights * residual[trained, None]
        further, by_fold, shrinkage = (
            further + of_noise,
            by_fold + variance(of_noise),
            shrinkage + shrunk,
        )
    if not held.has_finite_sample_term:
        return np.zeros(len(gradients))
    # Shrinkage pulls every fold the same way, so it adds up before it is squared, as far as the
    # imbalance is the same in every fold and not sampling noise.
    uses = split.folds - 1
    by_sampling = (uses * by_fold - variance(further)) / (uses - 1) if uses > 1 else 0.0
    lasting = np.clip(1 - by_sampling / np.maximum(by_fold, 1e-300), 0.0, 1.0)
    bias = split.folds * lasting * shrinkage
    # Random imbalance lowers the variance as often as it raises it, so a floor of zero errs wide.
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


def unseen_noise(held: HeldOut, residual: Floats, weights: Floats) -> Floats:
    """What to add to each variance. `weights`, (rows, estimates), multiply the residuals."""
    unseen = unseen_variance(weights, residual, size_of_an_error(held, residual))
    fit = held.nuisances[0].surrogate or held.nuisances[0].regression
    if held.split.folds > 1 or fit.linearisation is None:
        return unseen
    # With one fold, the residuals are those of rows that the regression has fitted.
    seen = residual**2 @ weights**2
    return np.maximum(unseen, seen * (leverage_factor(np.array(fit.memorised)) - 1))


def trace_of_noise(held: HeldOut, residual: Floats, weights: Floats) -> Floats:
    """Like `weights`: tiny errors for each mean with no residuals, as in an arm with no events.

    A variance is widened by scaling its errors, which needs some to scale.
    """
    trace = _TRACE * size_of_an_error(held, residual)
    is_nil = residual**2 @ weights**2 < trace**2 * np.sum(weights**2, axis=0)
    if not is_nil.any():
        return np.zeros_like(weights)
    signs = np.random.default_rng(0).choice([-trace, trace], len(residual))
    return signs[:, None] * weights * is_nil


def size_of_an_error(held: HeldOut, residual: Floats) -> float:
    """How far off a prediction is when it is not exact; zero if errors come in all sizes."""
    y, design = held.labeled.sample.y, held.design
    if design.predicts_itself:
        return 0.0
    if design.has_two_values and design.bounds is not None:
        return design.bounds[1] - design.bounds[0]
    if not design.has_surrogates:
        is_binary = design.bounds is not None and np.isin(y, design.bounds).all()
        return float(np.ptp(y)) if is_binary else 0.0
    values = np.unique(y)
    if len(values) <= _MAX_CLASSES:
        return float(np.median(np.diff(values)))
    return float(y.std()) if np.median(np.abs(residual)) < _NEXT_TO_NOTHING * y.std() else 0.0
