"""Effects and means when the treatment or a covariate is known only in the labeled rows.

The labeled rows, weighted up to the target, give γ, α and the usual score Γ = m + α (Y − γ). Its
mean over imputed values of the missing labels then corrects their estimate, as in `controls`.
Imputed rows never train γ or α, since a wrong imputation would spoil both at once.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from ppci_nb.arrays import Floats, Integers
from ppci_nb.core.choices import make_analysis
from ppci_nb.core.debiasing import for_few_clusters
from ppci_nb.core.design import Design
from ppci_nb.core.estimation import Repeat, Solution, solve
from ppci_nb.core.imputed.auxiliary import Imputations, over_unlabeled
from ppci_nb.core.imputed.controls import Controls, Linearised, corrected, in_target, least_noise
from ppci_nb.core.imputed.imputation import Imputation, Imputed, Predicted, complete
from ppci_nb.core.inflation import inflation
from ppci_nb.core.influence import Comparator, Influence
from ppci_nb.core.means import means_jacobian, means_of, row_weights, spread
from ppci_nb.core.nuisances import Nuisances
from ppci_nb.core.question import Question
from ppci_nb.core.readings import Linearisation
from ppci_nb.core.scores import Scores, Update
from ppci_nb.core.sums import Contributions, Sums
from ppci_nb.core.table import Table
from ppci_nb.data.calls import Call
from ppci_nb.data.observability import Observability
from ppci_nb.data.points import spaced
from ppci_nb.data.records import Codec, Response, Rows, Study
from ppci_nb.errors import InputError
from ppci_nb.learners.features.training import Sample

_JACKKNIFE_ROWS, _NAIVE_ROWS = 4_000, 10_000


@dataclass(frozen=True, eq=False)
class Averaged:
    """Estimates that are a function of the mean of Q values, which each row's scores give."""

    values: Callable[[int, Scores], Floats]
    """(n, that design's part of Q), from a design's number and its scores in some rows."""
    estimates: Callable[[Floats], tuple[Floats, Floats]]
    """From the mean to the P estimates and their Jacobian, (P, Q)."""


def debiased_means(repeat: Repeat) -> Averaged:
    """All K means, from the designs' raw means side by side."""
    designs = repeat.analysis.designs
    edges, groups = np.cumsum([design.raw_means for design in designs])[:-1], designs[0].groups

    def estimates(raw: Floats) -> tuple[Floats, Floats]:
        by_design = np.split(raw, edges)
        means = np.concatenate(list(map(means_of, designs, by_design)))
        return means, block_diag(*map(means_jacobian, designs, by_design))

    return Averaged(partial(_raw_means, groups), estimates)


def _raw_means(groups: int, number: int, scores: Scores) -> Floats:
    sample, residual = scores.sample, scores.sample.y - scores.regression(Update())
    values = scores.plug_in(Update()) + scores.in_own_component(scores.riesz * residual)
    return spread(values, sample.contrast.denominator, sample.group, groups)


def with_imputed_rows(
    imputations: Imputations, number: int, repeat: Repeat, labeled: Influence, averaged: Averaged
) -> Linearisation:
    """`labeled` is what one `repeat`, the `number`th, gives on the reweighted labeled rows."""
    sampled, held = imputations.design, repeat.helds[0]
    rows, fold, share = sampled.study.labeled, held.labeled.fold, held.labeled.share
    observability, keys, split = imputations.modelled, sampled.unlabeled_keys, held.split
    score = _Scorer.of(observability, repeat, averaged)
    true_scores = score([complete(observability, rows, imputations.truth)], rows, fold)
    imputation = imputations.targeted(number, score, true_scores, share)

    def over_rows(some: Rows) -> Sums:
        imputed = imputation.fitted(some, imputation.unlabeled_folds(some))
        return Sums.of(some, score(imputed, some, split.unlabeled(some) % split.folds), keys(some))

    imputed = score(imputation.fitted(rows, imputation.labeled_folds), rows, fold)
    width = imputed.shape[1] + rows.points.z.shape[1] + imputation.cost
    sums = over_unlabeled(sampled, over_rows, operator.add, width)
    raw = sampled.sampling.plug_in(rows.weight @ imputed / rows.weight.sum(), sums.mean)
    of_target, jacobian = averaged.estimates(raw)
    in_labeled, unlabeled = in_target(sampled, imputed, sums, jacobian.T)
    of_labeled, jacobian = averaged.estimates(share @ imputed)
    controls = Controls(
        [Linearised(of_labeled, share[:, None] * (imputed - share @ imputed) @ jacobian.T)],
        [Linearised(of_target, in_labeled)],
        unlabeled,
        sums.clusters,
    )

    def rows_of(labels: Predicted) -> Floats:
        scores = score([complete(observability, rows, labels)], rows, fold)
        return share[:, None] * (scores - share @ scores) @ jacobian.T

    errors = [part @ fit.into for fit in labeled.labeled for part in fit.errors]
    true = Linearised(labeled.values, np.sum(errors, axis=0))
    weights = _weights(repeat, labeled)
    floor = least_noise(imputations.helds(number), imputations.truth, rows_of, weights)
    has_df = labeled.labeled[0].has_df
    influence = corrected(
        sampled, true, weights if has_df else None, controls, floor, imputations.is_tuned
    )
    second_order = Contributions(_second_order(sampled, imputation, score, averaged))
    influence = influence.with_errors(influence.errors + second_order)
    return Linearisation(
        replace(influence, labels_alone=Comparator(labeled.values, labeled.root)),
        of_target,
        lambda: imputations.readings(imputation, score, share, jacobian.T),
    )


def with_finite_sample_term(means: Influence, repeat: Repeat) -> Influence:
    """That of the labeled rows' own means, which imputed rows do nothing to reduce."""
    changes = []
    for debiased, place in zip(repeat.debiased, repeat.analysis.places, strict=True):
        root = means.root[:, place]
        wanted = debiased.along(root) * for_few_clusters(debiased.design)
        wanted += debiased.finite_sample.clip(min=0)
        changes.append(inflation(root, debiased.design.combinations, wanted))
    return means.with_errors(means.errors @ block_diag(*changes))


def _weights(repeat: Repeat, labeled: Influence) -> Floats:
    """(n, P): on the residuals."""
    known = [fit.weights @ fit.into for fit in labeled.labeled if fit.weights is not None]
    if len(known) == len(labeled.labeled):
        return np.sum(known, axis=0)
    by_design = [row_weights(fit.fit.held) @ fit.jacobian.T for fit in repeat.debiased]
    return repeat.helds[0].labeled.share[:, None] * np.hstack(by_design)


def reweighted(studies: Sequence[Study], weight: Floats) -> list[Study]:
    weight = weight / weight.mean()
    return [replace(study, labeled=replace(study.labeled, weight=weight)) for study in studies]


def naive_means(imputations: Imputations, call: Call, solution: Solution) -> Comparator | None:
    """The labeled rows' `call` on a bounded sample of the target, with predictions for labels."""
    imputation, design = imputations.imputation(0), imputations.design
    unlabeled, roles = design.study.unlabeled, solution.analysis.designs[0].study.roles
    assert unlabeled is not None
    frames, weights, size = [], [], 0
    for rows, whole, kappa in (
        (design.study.labeled, len(design.study.labeled), design.kappa),
        (unlabeled.sample, unlabeled.size, 1 - design.kappa),
    ):
        size += whole if kappa > 0 else 0
        rows = rows.take(spaced(len(rows), max(round(kappa * _NAIVE_ROWS), 1)))
        if kappa == 0 or not rows.weight.any():
            continue
        if (stated := imputation.naive(rows, imputation.unlabeled_folds(rows))) is None:
            return None
        frame = stated.frame
        for outcome in imputations.modelled.outcomes:
            read = outcome.expected if outcome.is_number else outcome.likeliest
            frame[outcome.column] = read(stated.outcomes[outcome.column])
        if roles.cluster is not None:
            units = rows.position if rows.cluster is None else rows.cluster
            frame[roles.cluster] = frame.get(roles.cluster, units)
        frames.append(frame)
        weights.append(kappa * rows.weight / rows.weight.sum())
    frame = pd.concat(frames, ignore_index=True)
    call = replace(call, frame=frame).having(covariates=roles.covariates, repeats=1)
    try:
        analysis = make_analysis(call, reweighted(call.studies(), np.concatenate(weights)))
        means = solve(analysis).influence
    except InputError:  # As when the model never predicts one of the arms.
        return None
    if Table(analysis).labels != Table(solution.analysis).labels:
        return None
    caveat = f"from {len(frame):,} of the {size:,} rows" if len(frame) < size else ""
    return Comparator(means.values, means.root, caveat)


@dataclass(frozen=True, eq=False)
class _Scorer:
    """A `FullScore`. It holds no rows, so that it can be sent to workers."""

    observability: Observability
    codec: Codec
    designs: Sequence[tuple[Question, Response, Sequence[Nuisances]]]
    values: Callable[[int, Scores], Floats]

    @classmethod
    def of(cls, observability: Observability, repeat: Repeat, averaged: Averaged) -> _Scorer:
        designs = [(h.design.question, h.design.study.response, h.nuisances) for h in repeat.helds]
        codec = repeat.analysis.designs[0].study.codec
        return cls(observability.past_the_labels(), codec, designs, averaged.values)

    @property
    def folds(self) -> int:
        return len(self.designs[0][2])

    def __call__(self, imputations: Iterable[Imputed], rows: Rows, fold: Integers) -> Floats:
        scores = (
            imputed.probability[:, None] * np.hstack([*self._by_design(imputed, rows, fold)])
            for imputed in imputations
        )
        return np.sum(list(scores), axis=0)

    def _by_design(self, imputed: Imputed, given: Rows, fold: Integers) -> Iterator[Floats]:
        rows = replace(self.codec.recoded(imputed.frame), position=given.position)
        variables = {variable.column: variable for variable in self.observability.outcomes}
        by_fold = {number: np.flatnonzero(fold == number) for number in np.unique(fold)}
        order = np.argsort(np.concatenate([*by_fold.values()]))
        for place, (question, response, nuisances) in enumerate(self.designs):
            if (derived := response.derived) is None:
                y = variables[response.column].expected(imputed.outcomes[response.column], response)
            else:
                of_outcome, source = partial(derived.values, rows), derived.source
                y = imputed.expected(of_outcome, variables[source.column], source)
            sample = Sample.of(replace(rows, y=y), question.contrast(rows))
            pieces = [
                self.values(place, Scores(question, sample.take(inside), nuisances[number]))
                for number, inside in by_fold.items()
            ]
            yield np.vstack(pieces)[order]


def _second_order(
    sampled: Design, imputation: Imputation, score: _Scorer, averaged: Averaged
) -> Floats:
    """A root of the variance of E[(α̂ − α)(γ̂ − γ)], by a jackknife over the folds.

    That product is small beside the error of the labeled rows alone, but imputed rows do nothing
    to reduce it. The jackknife doubles the variance of such a product, so it is halved.
    """
    assert sampled.study.unlabeled is not None
    some = sampled.study.unlabeled.sample
    some = some.take(spaced(len(some), _JACKKNIFE_ROWS))
    labeled, sums = sampled.study.labeled, []  # They have every group, which a sample may lack.
    for rows in (some, labeled):
        imputed = list(imputation.fitted(rows, imputation.unlabeled_folds(rows)))
        share = rows.weight / (rows.weight.mean() or 1.0) / (len(some) + len(labeled))
        folds = (np.full(len(rows), number) for number in range(score.folds))
        sums.append([share @ score(imputed, rows, fold) for fold in folds])
    by_fold = np.array([averaged.estimates(raw)[0] for raw in np.sum(sums, axis=0)])
    return np.sqrt((score.folds - 1) / score.folds / 2) * (by_fold - by_fold.mean(axis=0))
