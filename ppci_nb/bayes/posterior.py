"""The one-step posterior: each draw of the regression is corrected under Dirichlet weights.

After Yiu, Fong, Holmes and Rousseau (arXiv:2306.06059), with a Dirichlet for each sample.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri

from ppci_nb import progress
from ppci_nb.arrays import Floats
from ppci_nb.bayes.finite_sample import carried_covariance
from ppci_nb.bayes.means import drawn_totals
from ppci_nb.bayes.models import Bayes, RegressionDraws
from ppci_nb.bayes.pieces import Drawn, pieces
from ppci_nb.errors import InputError
from ppci_nb.inference.design import Design
from ppci_nb.inference.findings import Estimates, Findings
from ppci_nb.inference.means import ratios
from ppci_nb.inference.nuisances import filled, medians, with_predictions
from ppci_nb.inference.scores import Update
from ppci_nb.inference.sums import Sums
from ppci_nb.learners.features.training import InnerFold, Training

_MAX_DISAGREEMENT = 2.0
_NOTE = (
    "The estimate, its interval and the posterior sections come from the Bayesian model. The "
    "other checks and the variance parts describe the cross-fitted default regression that guides "
    "the weights."
)


@dataclass(frozen=True, eq=False)
class Sampled:
    """The posterior of γ, or of μ if there are predictions, given all the labeled rows."""

    draws: RegressionDraws
    fill: Floats


@dataclass(frozen=True, eq=False)
class Posterior:
    """Arrays have a row for each draw, chain after chain, and a column for each estimate."""

    regression: RegressionDraws
    theta: Floats
    plug_in: Floats
    """L(γ), with no correction and no Dirichlet weights."""
    stretch: Floats
    """The finite-sample factor by which each estimate's draws were spread about their mean."""


@dataclass(frozen=True, eq=False)
class DrawnEstimates(Estimates):
    """Intervals are equal-tailed, and a p-value is twice the mass on the far side of zero."""

    draws: Floats

    def intervals(self, level: float) -> Floats:
        return np.quantile(self.draws, [(1 - level) / 2, (1 + level) / 2], 0, method="hazen").T

    @property
    def p_values(self) -> Floats:
        count, ordered = len(self.draws), np.sort(self.draws, axis=0)
        places = (np.arange(count) + 0.5) / count
        below = np.array([np.interp(0.0, column, places) for column in ordered.T])
        within = 2 * np.minimum(below, 1 - below)
        # Past the last draw, only the normal tail can say how small it is.
        beyond = np.minimum(within, super().p_values)
        spanned = np.where(ordered[0] < ordered[-1], within, 1.0)
        return np.where((ordered[0] > 0) | (ordered[-1] < 0), beyond, spanned)


def sample_regression(design: Design) -> Sampled | None:
    """None unless the regression is Bayesian."""
    if not isinstance(design.regression, Bayes):
        return None
    training = Training((InnerFold(design.labeled),), design.study.layout, 1.0, design.bounds)
    fill = medians(training)
    training = training.map(lambda sample: filled(sample, fill))
    if design.has_surrogates:
        training = with_predictions(design, training)
    seed = int(np.random.default_rng([design.seed, 0, 1]).integers(2**31))
    return Sampled(design.regression.sample(training, seed), fill)


def with_posterior(
    findings: Findings,
    sampled: Sampled,
    updates: Sequence[Sequence[Update]],
    sums: Sequence[Sums | None],
) -> Findings:
    """The findings with estimates from draws of θ, which take the repeats in turn."""
    design, regression, found = findings.design, sampled.draws, findings.estimates
    count = regression.count
    rng = np.random.default_rng([design.seed, 0, 2])
    keys = rng.integers(2**64, size=count, dtype=np.uint64)
    theta, plug_in = np.empty((2, count, len(found.labels)))
    replicates = findings.replicates[:count]
    rows = sum(len(stratum.sample) for stratum, _ in replicates[0].held.strata)
    with progress.stage("Correcting the draws", rows * len(replicates)) as advance:
        for number, replicate in enumerate(replicates):
            own = slice(number, None, len(replicates))
            drawn = Drawn(regression, sampled.fill, own, keys[own], design.seed)
            totals = drawn_totals(replicate.held, updates[number], sums[number], drawn, advance)
            theta[own], plug_in[own] = (_ratios(design, each) for each in totals)
    if not np.isfinite(np.square(theta)).all():
        raise InputError(
            "The Bayesian model's mean is not finite at some rows of the target. Look for extreme "
            "covariate values, or give the model tighter priors."
        )

    held, every = (
        replicates[0].held,
        Drawn(regression, sampled.fill, slice(None), keys, design.seed),
    )
    gradients = ratios(design, totals[0].mean(axis=1))[1]
    labeled = pieces(held, held.labeled, updates[0], every)
    carried = carried_covariance(held, labeled, plug_in, gradients)
    # Twice a covariance is at most the sum of the variances. Chance must not narrow the interval.
    stretch = np.sqrt(1 + np.clip(2 * carried / (theta.var(axis=0) + 1e-300), 0, 1))
    if design.has_surrogates:  # Nor can Dirichlet weights stir errors that no labeled row shows.
        unseen = np.mean([replicate.unseen_noise for replicate in replicates], axis=0)
        least = np.where(unseen > 0, found.se, 0.0)
        stretch = np.maximum(stretch, least / (theta.std(axis=0) + 1e-300))
    # With G clusters the Dirichlet's variance is (G − 1) / (G + 1) of the unbiased one.
    stretch *= np.sqrt(1 + 2 / found.freedom)
    centre = theta.mean(axis=0)
    spread = (theta - centre) * stretch
    covariance = spread.T @ spread / (count - 1)
    theta = centre + spread * student_factors(found.freedom, count, rng)
    models = dict(findings.models)
    replaced = "surrogate" if design.has_surrogates else "regression"
    models |= {replaced: regression.description, "guide": f"{models[replaced]}, cross-fitted"}
    return replace(
        findings,
        estimates=DrawnEstimates(found.labels, centre, covariance, found.freedom, theta),
        models=models,
        notes=(*findings.notes, _NOTE),
        doubts=(*findings.doubts, *_disagreement(found, centre[0], np.sqrt(covariance[0, 0]))),
        posterior=Posterior(regression, theta, plug_in, stretch),
    )


def _disagreement(guide: Estimates, estimate: float, se: float) -> list[str]:
    """The checks read the guide's residuals, so they cannot see what only the model misses."""
    gap = abs(estimate - guide.values[0])
    if not gap > _MAX_DISAGREEMENT * max(se, guide.se[0]) > 0:
        return []
    return [
        f"The Bayesian model gives {estimate:.4g}, and the default regression "
        f"{guide.values[0]:.4g} with the same weights. The model may miss something, such as the "
        "rarer levels of a large category. Make it more flexible, or use regression='auto'."
    ]


def student_factors(freedom: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Factors (draw × estimate) that turn normal errors into Student's t; one without clusters."""
    factors, few = np.ones((count, len(freedom))), np.isfinite(freedom)
    shares = (rng.permutation(count)[:, None] + 0.5) / count
    factors[:, few] = np.sqrt(freedom[few] / chdtri(freedom[few], shares))
    return factors


def _ratios(design: Design, totals: Floats) -> Floats:
    """`totals.ratios` for each draw."""
    by_group = totals.T.reshape(totals.shape[1], design.groups, -1)
    everyone = by_group.sum(axis=1, keepdims=True)
    scopes = np.concatenate([everyone, by_group[:, : len(design.study.groups)]], axis=1)
    comparisons = np.array(list(design.question.comparisons.values()))
    return (scopes[..., :-1] @ comparisons.T / scopes[..., -1:]).reshape(len(scopes), -1)
