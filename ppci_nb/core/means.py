"""The vector that is debiased, and the pass that takes it over the unlabeled rows.

A design's *raw means* are over the whole target. For each group they are E[1{group} m_c(X, γ)] for
each component c, and then the plain mean E[1{group} denominator(X)]: G (C + 1) in all. Dividing
them gives its *means*: for each scope and component, the mean within that scope; S C in all.
"""

from __future__ import annotations

import operator
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ppci_nb.arrays import Floats, Integers
from ppci_nb.core.design import Design
from ppci_nb.core.folds import Split
from ppci_nb.core.heldout import HeldOut, Stratum
from ppci_nb.core.nuisances import Nuisances
from ppci_nb.core.question import Question
from ppci_nb.core.scores import Scores, Update
from ppci_nb.core.sums import Sums
from ppci_nb.data.records import Rows
from ppci_nb.errors import InputError
from ppci_nb.learners.features.training import Sample


def spread(effects: Floats, denominator: Floats | float, group: Integers, groups: int) -> Floats:
    """From (n, C) to each row's part in every raw mean, which is zero outside its own group."""
    values = np.zeros((len(effects), groups, effects.shape[1] + 1))
    rows = np.arange(len(effects)) if groups > 1 else slice(None)
    in_group = group if groups > 1 else 0
    values[rows, in_group, :-1], values[rows, in_group, -1] = effects, denominator
    return values.reshape(len(effects), -1)


def row_effects(design: Design, stratum: Stratum, updates: Sequence[Update]) -> Floats:
    """(n, raw means): the part of the score that every row has."""
    effects = stratum.gather(lambda scores, fold: scores.effects(updates[fold]))
    return spread(effects, stratum.sample.contrast.denominator, stratum.sample.group, design.groups)


def row_weights(held: HeldOut) -> Floats:
    """(n, raw means): the weight on each labeled row's residual."""
    weights = held.labeled.gather(
        lambda scores, fold: scores.in_own_component(scores.residual_weight)
    )
    return spread(weights, 0.0, held.labeled.sample.group, held.design.groups)


def means_of(design: Design, raw: Floats) -> Floats:
    """From (..., raw means) to (..., S C)."""
    sums = design.scopes @ raw.reshape(*raw.shape[:-1], design.groups, -1)
    return (sums[..., :-1] / sums[..., -1:]).reshape(*raw.shape[:-1], -1)


def means_jacobian(design: Design, raw: Floats) -> Floats:
    """(S C, raw means): the derivative of `means_of`."""
    components = design.question.components
    above = np.kron(design.scopes, np.eye(components, components + 1))
    below = np.kron(design.scopes, np.eye(components + 1)[[-1] * components])
    sizes = below @ raw
    if np.any(sizes <= 1e-12):
        study, scope = design.study, int(np.argmin(sizes)) // components
        where = f" with {study.roles.by} = {study.groups[scope - 1]}" if scope else ""
        raise InputError(
            f"The target population has no {design.question.among or 'rows'}{where}, so there is "
            "nothing to average over. Choose another target or other groups.",
            code="no-target-rows",
        )
    return (above - (above @ raw / sizes)[:, None] * below) / sizes[:, None]


@dataclass(frozen=True, eq=False)
class Targeted:
    """A design's held-out fits, with the update of each fold."""

    held: HeldOut
    updates: Sequence[Update]


def sampled_sums(fits: Sequence[Targeted]) -> tuple[Floats, Sums]:
    """The row effects of designs side by side, in their sample of unlabeled rows; and the sums."""
    design, columns = fits[0].held.design, []
    for fit in fits:
        assert fit.held.unlabeled is not None
        columns.append(row_effects(fit.held.design, fit.held.unlabeled, fit.updates))
    source, sample, values = design.study.unlabeled, design.unlabeled, np.hstack(columns)
    assert source is not None and sample is not None
    return values, Sums.of(sample, values, design.unlabeled_keys(source.sample))


def unlabeled_sums(repeats: Sequence[Sequence[Targeted]]) -> list[Sums] | list[None]:
    """For each repeat of designs that share their rows, the sums over all unlabeled rows.

    It takes at most one pass over them.
    """
    design = repeats[0][0].held.design
    source = design.study.unlabeled
    if source is None or design.unlabeled is None:
        return [None] * len(repeats)
    if len(source.sample) == source.size or source.reduce is None:
        return [sampled_sums(fits)[1] for fits in repeats]
    scorers = [list(map(_Scorer.of, fits)) for fits in repeats]
    keys = design.unlabeled_keys

    def summarise(rows: Rows) -> list[Sums]:
        samples = [scorer.sample(rows) for scorer in scorers[0]]
        return [
            Sums.of(
                samples[0],
                np.hstack(
                    [score(rows, sample) for score, sample in zip(repeat, samples, strict=True)]
                ),
                keys(rows),
            )
            for repeat in scorers
        ]

    return source.reduce(summarise, lambda left, right: list(map(operator.add, left, right)))


@dataclass(frozen=True, eq=False)
class _Scorer:
    """All that a worker needs to score a chunk for one design, under one repeat."""

    question: Question
    groups: int
    prediction_columns: tuple[int, ...]
    split: Split
    nuisances: Sequence[Nuisances]
    updates: Sequence[Update]

    @classmethod
    def of(cls, fit: Targeted) -> _Scorer:
        held, design = fit.held, fit.held.design
        columns = design.study.prediction_columns
        return cls(design.question, design.groups, columns, held.split, held.nuisances, fit.updates)

    def sample(self, rows: Rows) -> Sample:
        return Sample.of(
            rows.with_predictions(self.prediction_columns), self.question.contrast(rows)
        )

    def __call__(self, rows: Rows, chunk: Sample) -> Floats:
        fold = self.split.unlabeled(rows) % self.split.folds
        effects = np.empty((len(rows), self.question.components))
        for number in np.unique(fold):
            inside = np.flatnonzero(fold == number)
            scores = Scores(self.question, chunk.take(inside), self.nuisances[number])
            effects[inside] = scores.effects(self.updates[number])
        return spread(effects, chunk.contrast.denominator, chunk.group, self.groups)
