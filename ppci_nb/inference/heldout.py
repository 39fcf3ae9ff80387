"""One draw of the folds, with every row scored by the fits that did not see it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ppci_nb.arrays import Floats, Integers
from ppci_nb.inference.design import Design
from ppci_nb.inference.folds import Split, draw_split
from ppci_nb.inference.nuisances import Nuisances, fit_folds
from ppci_nb.inference.scores import Scores
from ppci_nb.learners.features.training import InnerFold, Sample


@dataclass(frozen=True, eq=False)
class Stratum:
    """The labeled rows, or the sample of the unlabeled rows."""

    sample: Sample
    rows: list[Integers]
    """The rows of each block."""
    scores: list[Scores]
    folds: int

    @cached_property
    def share(self) -> Floats:
        """The rows' weights, scaled to sum to one."""
        return self.sample.weight / self.sample.weight.sum()

    @cached_property
    def fold(self) -> Integers:
        fold = np.empty(len(self.sample), dtype=np.int64)
        for inner_fold, rows in enumerate(self.rows):
            fold[rows] = inner_fold % self.folds
        return fold

    def gather(self, value: Callable[[Scores, int], Floats]) -> Floats:
        """`value(scores, fold)` for all rows, in their own order."""
        pieces = [
            (rows, value(scores, inner_fold % self.folds))
            for inner_fold, (rows, scores) in enumerate(zip(self.rows, self.scores, strict=True))
            if len(rows)
        ]
        gathered = np.empty((len(self.sample), *pieces[0][1].shape[1:]), pieces[0][1].dtype)
        for rows, piece in pieces:
            gathered[rows] = piece
        return gathered


@dataclass(frozen=True, eq=False)
class HeldOut:
    design: Design
    split: Split
    nuisances: list[Nuisances]
    labeled: Stratum
    unlabeled: Stratum | None

    @property
    def strata(self) -> list[tuple[Stratum, float]]:
        """Each side with its share of the target."""
        kappa = self.design.kappa
        return [(self.labeled, kappa), *([(self.unlabeled, 1 - kappa)] if self.unlabeled else [])]

    @property
    def has_finite_sample_term(self) -> bool:
        """Whether the variance counts the imbalance that the weights leave to the regression."""
        fits = self.nuisances[0]
        return (fits.surrogate or fits.regression).linearisation is not None

    @cached_property
    def residual_weight(self) -> Floats:
        return self.labeled.gather(lambda scores, fold: scores.residual_weight)

    def part(self, stratum: Stratum) -> Integers:
        """Which group and component each row's representer belongs to, as one number."""
        question = self.design.question
        return stratum.sample.group * question.components + question.component(
            stratum.sample.points
        )


def cross_fit(design: Design, repeat: int) -> HeldOut:
    rng = np.random.default_rng([design.seed, repeat])
    split = draw_split(design.study, design.folds, rng)
    dealt = [(design.labeled, split.labeled)]
    if design.unlabeled is not None and design.study.unlabeled is not None:
        dealt.append((design.unlabeled, split.unlabeled(design.study.unlabeled.sample)))
    rows = [
        [np.flatnonzero(of == inner_fold) for inner_fold in range(split.inner_folds)]
        for _, of in dealt
    ]
    pieces = [list(map(sample.take, own)) for (sample, _), own in zip(dealt, rows, strict=True)]
    nuisances = fit_folds(design, split, tuple(map(InnerFold, *pieces)), rng)

    def stratum(number: int) -> Stratum:
        scores = [
            Scores(design.question, piece, nuisances[inner_fold % split.folds])
            for inner_fold, piece in enumerate(pieces[number])
        ]
        return Stratum(dealt[number][0], rows[number], scores, split.folds)

    return HeldOut(design, split, nuisances, stratum(0), stratum(1) if len(dealt) > 1 else None)
