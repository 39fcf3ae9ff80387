"""The one-step posterior: each draw of the regression is corrected under Dirichlet weights.

After Yiu, Fong, Holmes and Rousseau (arXiv:2306.06059), with a Dirichlet for each sample. Responses
share those weights, which is what makes their draws covary.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri

from ppci_nb import progress, wording
from ppci_nb.arrays import Floats
from ppci_nb.bayes.finite_sample import omitted_covariance
from ppci_nb.bayes.means import drawn_means
from ppci_nb.bayes.models import Bayes
from ppci_nb.bayes.scores import Drawn
from ppci_nb.core.design import Analysis, Design
from ppci_nb.core.estimates import Estimates
from ppci_nb.core.estimation import Solution
from ppci_nb.core.findings import Findings
from ppci_nb.core.inflation import inflation
from ppci_nb.core.influence import Draws, Influence
from ppci_nb.core.means import means_of
from ppci_nb.core.nuisances import filled, medians, with_predictions
from ppci_nb.data.records import Study
from ppci_nb.errors import InputError, Message
from ppci_nb.learners.features.training import InnerFold, Training
from ppci_nb.learners.regression.draws import RegressionDraws

_MAX_DISAGREEMENT = 2.0
_NOTE = Message(
    "The estimate, its interval and the posterior sections come from the Bayesian model. The "
    "other checks and the variance parts describe the cross-fitted default regression that guides "
    "the weights.",
    "reading-guide",
)


@dataclass(frozen=True, eq=False)
class Sampled:
    regressions: Mapping[Study, tuple[RegressionDraws | None, Floats]]
    """For each response, the posterior of γ or μ given all its labeled rows, or None where μ is
    known; and what stood in for the covariates' missing values.
    """
    number: int
    """Tells apart the outcomes of a call that are sampled one by one."""

    @classmethod
    def of(cls, analysis: Analysis, number: int = 0) -> Sampled:
        designs = (analysis.designs[first] for first in analysis.responses)
        bayesian = [(d, d.regression) for d in designs if isinstance(d.regression, Bayes)]
        return cls({design.study: _sample(design, model) for design, model in bayesian}, number)

    @property
    def count(self) -> int:
        """Of draws."""
        return next(draws.count for draws, _ in self.regressions.values() if draws is not None)


def _sample(design: Design, model: Bayes) -> tuple[RegressionDraws | None, Floats]:
    training = Training((InnerFold(design.labeled),), design.study.layout, 1.0, design.bounds)
    fill = medians(training)
    if design.predicts_itself:
        return None, fill
    training = training.map(lambda sample: filled(sample, fill))
    if design.has_surrogates:
        training = with_predictions(design, training)
    seed = int(np.random.default_rng([design.seed, 0, 1]).integers(2**31))
    return model.sample(training, seed), fill


def posterior_of_means(
    solution: Solution, findings: Sequence[Findings], sampled: Sampled
) -> tuple[Influence, list[Findings]]:
    """The K means from their draws, which take the repeats in turn; and each design's effect."""
    analysis = solution.analysis
    rng = np.random.default_rng([analysis.designs[0].seed, 0, 2])
    keys = rng.integers(2**64, size=sampled.count, dtype=np.uint64)
    draws = [
        Drawn(*sampled.regressions[design.study], slice(None), keys, design.seed)
        for design in analysis.designs
    ]
    means, plug_in = _corrected(solution, draws)
    centre, shares = means.mean(axis=0), (rng.permutation(len(keys)) + 0.5) / len(keys)
    spread, tails = means - centre, np.ones(means.shape)
    for number, (place, drawn) in enumerate(zip(analysis.places, draws, strict=True)):
        spread[:, place], df = _widened(
            solution, number, drawn, spread[:, place], plug_in[:, place]
        )
        tails[:, place] = student_factors(df, shares)
    posterior = solution.influence.with_posterior(
        centre, spread, Draws(centre + spread * tails, plug_in)
    )
    return posterior, [
        _of_draws(found, posterior, analysis.primary(number), draws[number])
        for number, found in enumerate(findings)
    ]


def _corrected(solution: Solution, draws: Sequence[Drawn]) -> Floats:
    """(2, draws, K): the corrected means, and the plug-in ones."""
    analysis, count = solution.analysis, len(draws[0].keys)
    repeats, both = solution.repeats[:count], np.empty((2, count, analysis.places[-1].stop))
    rows = sum(len(s.sample) for held in repeats[0].helds for s, _ in held.strata)
    with progress.stage("Correcting the draws", rows * len(repeats)) as advance:
        for turn, repeat in enumerate(repeats):
            chosen = slice(turn, None, len(repeats))
            for sample, sums in zip(analysis.samples, repeat.sums, strict=True):
                fits = [repeat.debiased[number].fit for number in sample]
                some = [
                    replace(draws[n], chosen=chosen, keys=draws[n].keys[chosen]) for n in sample
                ]
                raw = np.array(drawn_means(fits, some, sums, advance))
                for number in sample:
                    design = analysis.designs[number]
                    its, raw = np.split(raw, [design.raw_means], axis=-1)
                    both[:, chosen, analysis.places[number]] = means_of(design, its)
    require_finite(both[0])
    return both


def require_finite(draws: Floats) -> None:
    if not np.isfinite(np.square(draws)).all():
        raise InputError(
            "The Bayesian model's mean is not finite at some rows of the target. Look for extreme "
            "covariate values, or give the model tighter priors.",
            code="bad-model",
            option="regression",
        )


def _widened(
    solution: Solution, number: int, drawn: Drawn, spread: Floats, plug_in: Floats
) -> tuple[Floats, Floats]:
    """One design's centred draws, (draws, S C), as finite samples widen them; and their df."""
    debiased, place = solution.repeats[0].debiased[number], solution.analysis.places[number]
    design, means = debiased.design, solution.influence
    along = np.kron(np.eye(len(design.scopes)), design.combinations)
    omitted = omitted_covariance(debiased.fit, drawn, plug_in @ along.T, along @ debiased.jacobian)
    root = spread / np.sqrt(len(spread))
    variance = debiased.along(root)
    # Twice a covariance is at most the sum of the variances. Sampling noise must not narrow the
    # interval.
    wanted = variance + np.clip(2 * omitted.reshape(variance.shape), 0, variance)
    if design.has_surrogates:  # Nor can Dirichlet weights stir errors that no labeled row shows.
        unseen = sum(repeat.debiased[number].unseen_noise for repeat in solution.repeats)
        wanted = np.maximum(
            wanted, np.where(unseen > 0, debiased.along(solution.influence.root[:, place]), 0)
        )
    df = means.linear(along @ np.eye(len(means.values))[place]).df.reshape(variance.shape)
    # With G clusters the Dirichlet's variance is (G − 1) / (G + 1) of the unbiased one.
    change = inflation(root, design.combinations, wanted * (1 + 2 / df))
    return spread @ change, np.repeat(df[:, 0], design.question.components)


def _of_draws(found: Findings, means: Influence, primary: Floats, drawn: Drawn) -> Findings:
    effect = means.linear(primary, found.estimates.labels)
    assert effect.draws is not None
    if drawn.regression is None:
        return replace(found, estimates=effect.estimates)
    warnings = (*found.warnings, *disagreement(found.estimates, effect.values[0], effect.se[0]))
    plug_in = effect.draws.plug_in[:, 0]
    return replace(found, estimates=effect.estimates, warnings=warnings, plug_in=plug_in)


def with_model(found: Findings, sampled: Sampled, plug_in: Floats) -> Findings:
    """Naming the Bayesian model, and with its draws for the checks, if this design has one.

    Convergence is judged on the answer's `plug_in` draws, unless the design has its own.
    """
    regression, _ = sampled.regressions.get(found.design.study, (None, None))
    if regression is None:
        return found
    models, replaced = found.models, "surrogate" if found.design.has_surrogates else "regression"
    named = {replaced: regression.description, "guide": f"{models[replaced]}, cross-fitted"}
    return replace(
        found,
        models={**models, **named},
        notes=(*found.notes, _NOTE),
        regression_draws=regression,
        plug_in=plug_in if found.plug_in is None else found.plug_in,
    )


def disagreement(cross_fitted: Estimates, estimate: float, se: float) -> list[Message]:
    """The checks read the cross-fitted residuals, so they cannot see what only the model misses."""
    other, other_se = cross_fitted.values[0], cross_fitted.se[0]
    if abs(estimate - other) <= _MAX_DISAGREEMENT * max(se, other_se) + 1e-6 * abs(other):
        return []
    text = (
        f"The Bayesian model gives {wording.number(estimate, se)}, but the default regression "
        f"gives {wording.number(other, se)} with the same weights. So the weights do not make up "
        "for what one of the two misses, such as the rarer levels of a large category. Make the "
        "model more flexible, or use regression='auto'."
    )
    return [Message(text, "models-disagree", option="regression")]


def student_factors(df: Floats, shares: Floats) -> Floats:
    """(draws, P): what turns normal errors into Student's t, at uniform `shares`; one if df = ∞."""
    factors, few = np.ones((len(shares), len(df))), np.isfinite(df)
    factors[:, few] = np.sqrt(df[few] / chdtri(df[few], shares[:, None]))
    return factors
