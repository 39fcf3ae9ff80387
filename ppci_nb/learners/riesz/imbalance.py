"""Weights of known sign whose freedom to vary is set by how much imbalance is more than chance.

Near constant weights, the Riesz objective is that of a linear model whose score is the features'
imbalance. By chance alone, that has their covariance times a known factor. So each family of
features can learn its own penalty by marginal likelihood, as the regression's do.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import expit

from ppci_nb.arrays import Floats, Integers
from ppci_nb.learners.features.bases import Basis, Stack
from ppci_nb.learners.features.clustering import design_effects
from ppci_nb.learners.features.fitted import Fitted
from ppci_nb.learners.features.training import Training
from ppci_nb.learners.regression.evidence import FREE, Moments, maximise_evidence
from ppci_nb.learners.riesz import verdicts
from ppci_nb.learners.riesz.demand import Demand
from ppci_nb.learners.riesz.dual import DualLinear, fit_dual_linear, settle, solve_arm
from ppci_nb.learners.riesz.losses import Loss
from ppci_nb.learners.riesz.problem import Problem, arm_problems
from ppci_nb.learners.riesz.raking import rake
from ppci_nb.learners.riesz.tuning import Choice

# The largest prior variance of a feature's effect, in squared mean weights; and that of a free one.
_CEILING, _FREE_VARIANCE = 0.5, 10.0
# A feature counts as varying in an arm by at least this share of its variance in all the rows.
_MIN_SPREAD = 0.25
_LOG_ODDS_OF_NONE = 2.0
_ENOUGH_ROWS = 1_500


def fit_by_evidence(
    training: Training,
    dictionary: Callable[[], tuple[Basis, Integers]],
    loss: Loss,
    restraint: float,
) -> Fitted:
    """`dictionary` gives the features and each one's family. Penalties are times `restraint`."""
    demand = Demand.of(training)
    if demand.chance.max() < 1e-20:  # The labeled rows are the target.
        return fit_dual_linear(training, Stack(()), loss, 0.0, reads_arm=False)
    basis, families = dictionary()
    problems = arm_problems(training, basis, loss, reads_arm=False)
    loss, used = settle(problems)
    covariance, sample = _pooled_covariance(problems, basis), training.labeled
    clustering = np.ones(len(families))
    if sample.cluster is not None:
        clustering = design_effects(sample, basis(sample.points))

    coefficients, weights = np.zeros((len(problems), len(families) + 1)), np.zeros(len(sample))
    warnings = []
    for arm in np.flatnonzero(used).tolist():
        problem = replace(problems[arm], loss=loss)
        scales = _scales(problem, demand.chance[arm], families, covariance, clustering, restraint)
        where = verdicts.arm_phrase(training.layout, arm)
        solution, own = solve_arm(problem.scaled(scales), Choice(1.0), 2.0, where)
        coefficients[arm, scales > 0] = solution * scales[scales > 0]
        duals = np.concatenate([part.features @ coefficients[arm] for part in problem.parts])
        weights[demand.supplied[arm] > 0] = loss.link(duals)
        warnings += own
    base = DualLinear(training.layout, basis, loss, coefficients, used, (1.0,) * int(used.sum()))
    fit = rake(base, weights, demand, restraint)
    fit.warnings = tuple(warnings)
    return fit


def _pooled_covariance(problems: Sequence[Problem], basis: Basis) -> Floats:
    """Of the features, in the labeled rows of all arms and in some unlabeled rows.

    One arm's own would not do: where that is nearly singular, any imbalance looks beyond chance.
    """
    training = problems[0].training
    rows = len(training.labeled)
    gram = np.sum([problem.objective().gram for problem in problems], axis=0)
    gram *= rows / gram[0, 0]
    others = [
        inner_fold.unlabeled
        for inner_fold in training.inner_folds
        if inner_fold.unlabeled is not None
    ]
    for sample in others:
        x = basis(sample.points.thinned(max(_ENOUGH_ROWS, 2 * len(gram)) // len(others)))
        x = np.column_stack([np.ones(len(x)), x])
        gram += x.T @ x
    means = gram[0, 1:] / gram[0, 0]
    covariance = gram[1:, 1:] / gram[0, 0] - np.outer(means, means)
    # These rows may lack a rare level that others have, so each feature is given one row's worth.
    return covariance + np.diag(0.01 * np.diag(covariance).clip(min=0) + 4 / gram[0, 0])


def _scales(
    problem: Problem,
    chance: float,
    families: Integers,
    covariance: Floats,
    clustering: Floats,
    restraint: float,
) -> Floats:
    """For the intercept and each feature, the scale at which a ridge penalty of one suits it."""
    if not len(families):
        return np.ones(1)
    whole = problem.objective()
    mass, size, variances = whole.total_mass, whole.target[0], np.diag(covariance)
    # From here on the arm has unit mass and a mean weight of one.
    means, noise = whole.gram[0, 1:] / mass, max(chance / size**2, 1e-12)
    gap = (whole.target[1:] / size - means) / np.sqrt(clustering)
    stands_out = gap**2 > noise * variances * (2 * np.log(len(gap)) + 4)
    groups = np.where(families == FREE, FREE, 2 * families + stands_out)
    start = np.full(groups.max() + 1, noise)
    found = maximise_evidence(
        Moments(covariance, gap, 0.0, 0.0), groups, start, noise, False, 5, _CEILING
    )
    # Tuned variances find some imbalance in any sample. Weigh that against there being none.
    shrinkages = (np.diag(found.root) * np.sqrt(found.precisions))[groups != FREE]
    log_factor = gap @ found.coefficients / (2 * noise) + np.log(shrinkages).sum()
    prior = found.variances[groups] * expit(log_factor - _LOG_ODDS_OF_NONE) / restraint / clustering
    prior[groups == FREE] = _FREE_VARIANCE
    # A rare level that the arm lacks would take any coefficient, and give it to a held-out row.
    lacking = (_MIN_SPREAD * variances - np.diag(whole.gram)[1:] / mass + means**2).clip(min=0)
    signal = prior / (noise + lacking * prior) * (found.freedom[groups] > 0.05)
    return np.sqrt(np.append(1.0, signal / whole.curvature))
