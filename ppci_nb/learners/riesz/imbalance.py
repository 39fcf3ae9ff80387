"""Weights of known sign that vary only as far as the imbalance is beyond sampling noise.

Near constant weights, the Riesz objective is that of a linear model whose score is the features'
imbalance. From noise alone, that has their covariance times a known factor. So each family of
features can learn its own penalty by marginal likelihood, as the regression's do.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from ppci_nb.arrays import Floats, Integers
from ppci_nb.data.points import Points
from ppci_nb.learners.features.bases import Basis, Stack
from ppci_nb.learners.features.inputs import Levels
from ppci_nb.learners.features.training import (
    Fitted,
    Sample,
    Training,
    cluster_sums,
    design_effects,
)
from ppci_nb.learners.regression.evidence import FREE, Moments, maximise_evidence
from ppci_nb.learners.riesz.dual import DualLinear, arm_phrase, fit_dual_linear, settle, solve_arm
from ppci_nb.learners.riesz.losses import Loss
from ppci_nb.learners.riesz.problem import (
    Problem,
    arm_indicators,
    arm_of,
    arm_problems,
    labeled_mass,
    signed_coefficient,
)
from ppci_nb.learners.riesz.tuning import Choice

# The largest prior variance of a feature's effect, in squared mean weights; and that of a free one.
_CEILING, _FREE_VARIANCE = 0.5, 10.0
# A feature counts as varying in an arm by at least this share of its variance in all the rows.
_MIN_SPREAD = 0.25
_LOG_ODDS_OF_NONE = 2.0
_ENOUGH_ROWS, _MANY_FEATURES = 1_500, 400


def fit_by_evidence(
    training: Training,
    dictionary: Callable[[], tuple[Basis, Integers]],
    loss: Loss,
    restraint: float,
) -> Fitted:
    """`dictionary` gives the features and each one's family. Penalties are times `restraint`."""
    demand = Demand.of(training)
    if demand.sampling_noise.max() < 1e-20:  # The labeled rows are the target.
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
        scales = _scales(
            problem, demand.sampling_noise[arm], families, covariance, clustering, restraint
        )
        where = arm_phrase(training.layout, arm)
        solution, arm_warnings = solve_arm(problem.scaled(scales), Choice(1.0), 2.0, where)
        coefficients[arm, scales > 0] = solution * scales[scales > 0]
        duals = np.concatenate([part.features @ coefficients[arm] for part in problem.parts])
        weights[demand.supplied[arm] > 0] = loss.link(duals)
        warnings += arm_warnings
    base = DualLinear(training.layout, basis, loss, coefficients, used, (1.0,) * int(used.sum()))
    fit = rake(base, weights, demand, restraint)
    fit.warnings = tuple(warnings)
    return fit


def _pooled_covariance(problems: Sequence[Problem], basis: Basis) -> Floats:
    """Of the features, in the labeled rows of all arms and in some unlabeled rows.

    That of one arm would not do: where it is nearly singular, any imbalance looks real.
    """
    training = problems[0].training
    rows = len(training.labeled)
    gram = np.sum([problem.objective().gram for problem in problems], axis=0)
    gram *= rows / gram[0, 0]
    others = training.unlabeled_samples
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
    sampling_noise: float,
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
    means, noise = whole.gram[0, 1:] / mass, max(sampling_noise / size**2, 1e-12)
    imbalance = (whole.target[1:] / size - means) / np.sqrt(clustering)
    stands_out = imbalance**2 > noise * variances * (2 * np.log(len(imbalance)) + 4)
    groups = np.where(families == FREE, FREE, 2 * families + stands_out)
    start = np.full(groups.max() + 1, noise)
    found = maximise_evidence(
        Moments(covariance, imbalance, 0.0, 0.0),
        groups,
        start,
        noise,
        False,
        5,
        _CEILING,
        len(imbalance) > _MANY_FEATURES,
    )
    # Tuned variances find some imbalance in any sample. Weigh that against there being none.
    shrinkages = (np.diag(found.root) * np.sqrt(found.precisions))[groups != FREE]
    log_factor = imbalance @ found.coefficients / (2 * noise) + np.log(shrinkages).sum()
    prior = found.variances[groups] * expit(log_factor - _LOG_ODDS_OF_NONE) / restraint / clustering
    prior[groups == FREE] = _FREE_VARIANCE
    # A rare level that the arm lacks would take any coefficient, and give it to a held-out row.
    lacking = (_MIN_SPREAD * variances - np.diag(whole.gram)[1:] / mass + means**2).clip(min=0)
    signal = prior / (noise + lacking * prior) * (found.df[groups] > 0.05)
    return np.sqrt(np.append(1.0, signal / whole.curvature))


# How much weight the target asks of each arm, and how much the arm's labeled rows supply.


@dataclass(frozen=True, eq=False)
class Demand:
    """For a representer of known sign. Arrays are (arms, rows)."""

    points: list[Points]
    """The labeled rows, and then the unlabeled ones of each inner fold."""
    asked: list[Floats]
    """By each of those."""
    supplied: Floats
    """By the labeled rows, at a weight of one."""
    cluster: NDArray[np.uint64] | None
    """The labeled rows' clusters, if the folds keep them whole."""

    @classmethod
    def of(cls, training: Training) -> Demand:
        layout, labeled = training.layout, training.labeled

        def asked(sample: Sample, share: float) -> Floats:
            terms = sample.contrast.terms
            by_term = [arm_indicators(layout, t.points) * signed_coefficient(t) for t in terms]
            return share * sample.weight * np.sum(by_term, axis=0)

        others = training.unlabeled_samples
        clusters = [inner_fold.labeled.cluster for inner_fold in training.inner_folds]
        counts = [len(np.unique(of_fold)) for of_fold in clusters if of_fold is not None]
        are_whole = labeled.cluster is not None and sum(counts) == len(np.unique(labeled.cluster))
        return cls(
            [sample.points for sample in (labeled, *others)],
            [asked(labeled, training.shares[0]), *(asked(s, training.shares[1]) for s in others)],
            arm_indicators(layout, labeled.points)
            * labeled_mass(labeled)
            / training.labeled_weight,
            labeled.cluster if are_whole else None,
        )

    @cached_property
    def sampling_noise(self) -> Floats:
        """For each arm at constant weights, the variance of a standardised feature's imbalance."""
        return np.sum(np.hstack([self._unmet, *self.asked[1:]]) ** 2, axis=1)

    @cached_property
    def noise_of_levels(self) -> Floats:
        """The same for a feature that is constant in each cluster, as a category's level may be."""
        unmet = self._unmet
        rows, clusters = (
            np.sum(by_unit**2, 0) for by_unit in (unmet.T, cluster_sums(unmet.T, self.cluster))
        )
        return self.sampling_noise + (clusters - rows).clip(min=0)

    @cached_property
    def _unmet(self) -> Floats:
        total = np.hstack(self.asked).sum(axis=1, keepdims=True)
        mean_weight = total / self.supplied.sum(axis=1, keepdims=True).clip(min=1e-300)
        return self.asked[0] - self.supplied * mean_weight


# Finish weights of known sign: balance the levels of large categories, and bound the weights.
#
# Raking multiplies the weights of an arm's rows in one level by (target + k) / (their total + k).
# That is the UKL solution for the level's indicator, shrunk by k, and needs no matrix at all.

_MIN_Z = 2.5
_SWEEPS = 3
# Up to this many whole numbers are more often ages or counts than ids, and raking would add noise.
_MAX_AMOUNTS = 100


@dataclass(eq=False)
class Raked(Fitted):
    base: DualLinear
    ratios: dict[Levels, Floats]
    """(arms, levels + 1), the last for a level that the training rows lack."""
    limits: Floats
    """(2, arms): the least and the greatest weight of a training row, which bound all others."""

    def __call__(self, points: Points) -> Floats:
        arm, weight = arm_of(self.base.layout, points), self.base(points.at(points.d))
        for levels, ratio in self.ratios.items():
            weight = weight * ratio[arm, levels(points)]
        return weight.clip(*self.limits[:, arm]) * points.factor


def rake(base: DualLinear, weight: Floats, demand: Demand, restraint: float) -> Raked:
    """`weight` is that of each labeled row under `base`, without its known factor."""
    points = demand.points[0]
    arm, coded = arm_of(base.layout, points), base.layout.coded
    categories = [
        levels
        for levels in Levels.all_of(points)
        if len(levels) > _MAX_AMOUNTS or not coded[levels.column].may_be_ids
    ]
    ratios: dict[Levels, Floats] = {}
    for _ in range(_SWEEPS):
        for levels in categories:
            level = levels(points)
            if levels in ratios:
                weight = weight / ratios.pop(levels)[arm, level]
            asked = zip(demand.points, demand.asked, strict=True)
            targets = np.sum([levels.sums(at, mass) for at, mass in asked], axis=0)
            totals = levels.sums(points, demand.supplied * weight.clip(min=0))
            by_arm = zip(targets, totals, demand.noise_of_levels, strict=True)
            found = np.array([_ratios(*of_arm, restraint) for of_arm in by_arm])
            if np.any(found != 1):
                ratios[levels], weight = found, weight * found[arm, level]
        # Only categories that were raked can have unsettled one another.
        categories = list(ratios) if len(ratios) > 1 else []
    seen = [weight[mass > 0] if mass.any() else np.zeros(1) for mass in demand.supplied]
    return Raked(base, ratios, np.array([[of_arm.min(), of_arm.max()] for of_arm in seen]).T)


def _ratios(target: Floats, total: Floats, sampling_noise: float, restraint: float) -> Floats:
    """One arm's. They are all one unless the levels are further from balance than noise leaves."""
    ratios, used = np.ones(len(target)), np.flatnonzero(target[:-1] > 0)
    if len(used) < 2 or sampling_noise < 1e-20 or not total[used].any():
        return ratios
    # From noise, a level's imbalance has variance `unit` × its target. The excess is real.
    unit, target = sampling_noise / target.sum(), target[used]
    total = total[used] * target.sum() / total[used].sum()
    excess = np.sum((target - total) ** 2 / target) - unit * len(used)
    if excess > _MIN_Z * unit * np.sqrt(2 * len(used)):
        k = unit * (1 + restraint * target.sum() / excess)
        ratios[used] = (target + k) / (total + k)
    return ratios
