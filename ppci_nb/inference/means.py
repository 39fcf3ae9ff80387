"""The totals behind every reported estimate, and the pass that takes them over unlabeled rows.

For each group there is a total for each component, and then one for the denominator.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from ppci_nb.arrays import Floats, Integers
from ppci_nb.data.records import Rows
from ppci_nb.errors import InputError
from ppci_nb.estimands import Question
from ppci_nb.inference.design import Design
from ppci_nb.inference.folds import Split
from ppci_nb.inference.heldout import HeldOut, Stratum
from ppci_nb.inference.nuisances import Nuisances
from ppci_nb.inference.scores import Scores, Update
from ppci_nb.inference.sums import Sums
from ppci_nb.learners.features.training import Sample


def spread(effects: Floats, denominator: Floats | float, group: Integers, groups: int) -> Floats:
    """Each row's share of every total: zero outside its own group."""
    values = np.zeros((len(effects), groups, effects.shape[1] + 1))
    rows = np.arange(len(effects)) if groups > 1 else slice(None)
    own = group if groups > 1 else 0
    values[rows, own, :-1], values[rows, own, -1] = effects, denominator
    return values.reshape(len(effects), -1)


def row_values(design: Design, stratum: Stratum, updates: Sequence[Update]) -> Floats:
    effects = stratum.gather(lambda scores, fold: scores.effects(updates[fold]))
    return spread(effects, stratum.sample.contrast.denominator, stratum.sample.group, design.groups)


def reported(design: Design) -> list[tuple[Hashable | None, str]]:
    """The group (None for everyone) and the comparison of each estimate; first the headline."""
    scopes = [None, *design.study.groups]
    return [(scope, label) for scope in scopes for label in design.question.comparisons]


def ratios(design: Design, totals: Floats) -> tuple[Floats, Floats]:
    """The reported estimates, and their gradients (a row each) in the totals."""
    scopes = np.vstack([np.ones(design.groups), np.eye(design.groups)[: len(design.study.groups)]])
    comparisons = np.array([[*weights, 0.0] for weights in design.question.comparisons.values()])
    last = np.zeros_like(comparisons)
    last[:, -1] = 1.0
    above, below = np.kron(scopes, comparisons), np.kron(scopes, last)
    sizes = below @ totals
    if np.any(sizes <= 1e-12):
        group, _ = reported(design)[int(np.argmin(sizes))]
        where = "" if group is None else f" with {design.study.roles.by} = {group}"
        raise InputError(
            f"The target population has no {design.question.among or 'rows'}{where}, so there is "
            "nothing to average over. Choose another target or other groups."
        )
    values = above @ totals / sizes
    return values, (above - values[:, None] * below) / sizes[:, None]


def unlabeled_sums(
    helds: Sequence[HeldOut], updates: Sequence[Sequence[Update]]
) -> list[Sums] | list[None]:
    """For each repeat, the sums over all unlabeled rows, in at most one pass over them."""
    design = helds[0].design
    source, sample = design.study.unlabeled, design.unlabeled
    if source is None or sample is None:
        return [None] * len(helds)
    sampled, scorers = [], []
    for held, own in zip(helds, updates, strict=True):
        assert held.unlabeled is not None
        values = row_values(design, held.unlabeled, own)
        origin = held.unlabeled.share @ values
        sampled.append(Sums.of(sample, values, origin))
        scorers.append(
            _Scorer(design.question, design.groups, held.split, held.nuisances, own, origin)
        )
    if len(sample) == source.size:
        return sampled
    question = design.question

    def summarise(rows: Rows) -> list[Sums]:
        chunk = Sample.of(rows, question.contrast(rows))
        return [scorer(rows, chunk) for scorer in scorers]

    return source.reduce(
        summarise, lambda left, right: [a + b for a, b in zip(left, right, strict=True)]
    )


@dataclass(frozen=True, eq=False)
class _Scorer:
    """All that a worker needs to score a chunk under one repeat."""

    question: Question
    groups: int
    split: Split
    nuisances: Sequence[Nuisances]
    updates: Sequence[Update]
    origin: Floats

    def __call__(self, rows: Rows, chunk: Sample) -> Sums:
        fold = self.split.unlabeled(rows) % self.split.folds
        effects = np.empty((len(rows), self.question.components))
        for number in np.unique(fold):
            own = np.flatnonzero(fold == number)
            scores = Scores(self.question, chunk.take(own), self.nuisances[number])
            effects[own] = scores.effects(self.updates[number])
        values = spread(effects, chunk.contrast.denominator, chunk.group, self.groups)
        return Sums.of(chunk, values, self.origin)
