"""The one-step posterior: each draw of the regression is corrected under Dirichlet weights.

After Yiu, Fong, Holmes and Rousseau (arXiv:2306.06059), with a Dirichlet for each sample. Responses
share those weights, which is what makes their draws covary.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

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
from ppci_nb.core.findings import Answer, Findings
from ppci_nb.core.inflation import inflation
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

Sampled = Mapping[Study, tuple[RegressionDraws | None, Floats]]
"""For each response, the posterior of γ or μ given all its labeled rows; and the gaps' fill."""


def sample_regressions(analysis: Analysis) -> Sampled:
    """Empty unless the regression is Bayesian."""
    designs = (analysis.designs[first] for first in analysis.responses)
    return {d.study: _sample(d, d.regression) for d in designs if isinstance(d.regression, Bayes)}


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


def with_posterior(answer: Answer, sampled: Sampled) -> Answer:
    """The answer with estimates from draws of the means, which take the repeats in turn."""
    solution, analysis = answer.solution, answer.solution.analysis
    first, _ = sampled[answer.design.study]
    assert first is not None, "only a denominator is not sampled"
    rng = np.random.default_rng([answer.design.seed, 0, 2])
    keys = rng.integers(2**64, size=first.count, dtype=np.uint64)
    draws = [Drawn(*sampled[d.study], slice(None), keys, d.seed) for d in analysis.designs]
    means, plug_in = _corrected(solution, draws)
    centre, shares = means.mean(axis=0), (rng.permutation(len(keys)) + 0.5) / len(keys)
    spread, tails = means - centre, np.ones(means.shape)
    for number, (place, drawn) in enumerate(zip(analysis.places, draws, strict=True)):
        spread[:, place], df = _widened(
            solution, number, drawn, spread[:, place], plug_in[:, place]
        )
        tails[:, place] = student_factors(df, shares)
    means, root = centre + spread * tails, spread / np.sqrt(len(keys) - 1)
    estimates = solution.table.estimates(centre, root, answer.estimates.df, analysis.level)
    findings = [
        _of_draws(
            found, draws[number].regression, analysis.primary(number), centre, root, means, plug_in
        )
        for number, found in enumerate(answer.findings)
    ]
    estimates = replace(estimates, draws=solution.table(means))
    return Answer(solution, estimates, findings, solution.table(plug_in))


def _corrected(solution: Solution, draws: Sequence[Drawn]) -> Floats:
    """(2, draws, K): the corrected means, and the plug-in ones."""
    analysis, count = solution.analysis, len(draws[0].keys)
    repeats, both = solution.repeats[:count], np.empty((2, count, len(solution.means)))
    rows = sum(len(s.sample) for own in repeats[0].debiased for s, _ in own.fit.held.strata)
    with progress.stage("Correcting the draws", rows * len(repeats)) as advance:
        for turn, repeat in enumerate(repeats):
            chosen = slice(turn, None, len(repeats))
            for sample, sums in zip(analysis.samples, repeat.sums, strict=True):
                fits = [repeat.debiased[number].fit for number in sample]
                own = [replace(draws[n], chosen=chosen, keys=draws[n].keys[chosen]) for n in sample]
                raw = np.array(drawn_means(fits, own, sums, advance))
                for number in sample:
                    design = analysis.designs[number]
                    its, raw = np.split(raw, [design.raw_means], axis=-1)
                    both[:, chosen, analysis.places[number]] = means_of(design, its)
    if not np.isfinite(np.square(both[0])).all():
        raise InputError(
            "The Bayesian model's mean is not finite at some rows of the target. Look for extreme "
            "covariate values, or give the model tighter priors."
        )
    return both


def _widened(
    solution: Solution, number: int, drawn: Drawn, spread: Floats, plug_in: Floats
) -> tuple[Floats, Floats]:
    """One design's centred draws, (draws, S C), as finite samples widen them; and their df."""
    debiased, place = solution.repeats[0].debiased[number], solution.analysis.places[number]
    design = debiased.design
    along = np.kron(np.eye(len(design.scopes)), design.combinations)
    omitted = omitted_covariance(debiased.fit, drawn, plug_in @ along.T, along @ debiased.jacobian)
    root = spread / np.sqrt(len(spread))
    variance = debiased.along(root)
    # Twice a covariance is at most the sum of the variances. Chance must not narrow the interval.
    wanted = variance + np.clip(2 * omitted.reshape(variance.shape), 0, variance)
    if design.has_surrogates:  # Nor can Dirichlet weights stir errors that no labeled row shows.
        unseen = sum(repeat.debiased[number].unseen_noise for repeat in solution.repeats)
        wanted = np.maximum(
            wanted, np.where(unseen > 0, debiased.along(solution.root[:, place]), 0)
        )
    df = solution.df(along @ np.eye(len(solution.means))[place]).reshape(variance.shape)
    # With G clusters the Dirichlet's variance is (G − 1) / (G + 1) of the unbiased one.
    change = inflation(root, design.combinations, wanted * (1 + 2 / df))
    return spread @ change, np.repeat(df[:, 0], design.question.components)


def _of_draws(
    found: Findings,
    regression: RegressionDraws | None,
    primary: Floats,
    centre: Floats,
    root: Floats,
    means: Floats,
    plug_in: Floats,
) -> Findings:
    errors, guide = root @ primary.T, found.estimates
    drawn = replace(
        guide, values=primary @ centre, covariance=errors.T @ errors, draws=means @ primary.T
    )
    if regression is None:
        return replace(found, estimates=drawn)
    models, warnings = dict(found.models), list(found.warnings)
    replaced = "surrogate" if found.design.has_surrogates else "regression"
    models |= {replaced: regression.description, "guide": f"{models[replaced]}, cross-fitted"}
    warnings += _disagreement(guide, drawn.values[0], drawn.se[0])
    return replace(
        found,
        estimates=drawn,
        models=models,
        notes=(*found.notes, _NOTE),
        warnings=tuple(warnings),
        regression_draws=regression,
        plug_in=plug_in @ primary[0],
    )


def _disagreement(guide: Estimates, estimate: float, se: float) -> list[str]:
    """The checks read the guide's residuals, so they cannot see what only the model misses."""
    other = guide.values[0]
    if abs(estimate - other) <= _MAX_DISAGREEMENT * max(se, guide.se[0]) + 1e-6 * abs(other):
        return []
    return [
        f"The Bayesian model gives {wording.number(estimate, se)}, but the default regression "
        f"gives {wording.number(other, se)} with the same weights. So the weights do not make up "
        "for what one of the two misses, such as the rarer levels of a large category. Make the "
        "model more flexible, or use regression='auto'."
    ]


def student_factors(df: Floats, shares: Floats) -> Floats:
    """(draws, P): what turns normal errors into Student's t, at uniform `shares`; one if df = ∞."""
    factors, few = np.ones((len(shares), len(df))), np.isfinite(df)
    factors[:, few] = np.sqrt(df[few] / chdtri(df[few], shares[:, None]))
    return factors
