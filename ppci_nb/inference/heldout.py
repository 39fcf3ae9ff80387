"""One draw of the folds, with every row scored by the fits that did not see it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ppci_nb.data.records import Floats, Integers
from ppci_nb.features.training import Block, Sample
from ppci_nb.inference.design import Design
from ppci_nb.inference.folds import Split, draw_split
from ppci_nb.inference.nuisances import Nuisances, fit_folds
from ppci_nb.inference.scores import Scores


@dataclass(frozen=True, eq=False)
class Side:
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
        for block, rows in enumerate(self.rows):
            fold[rows] = block % self.folds
        return fold

    def gather(self, value: Callable[[Scores, int], Floats]) -> Floats:
        """`value(scores, fold)` for all rows, in their own order."""
        pieces = [
            (rows, value(scores, block % self.folds))
            for block, (rows, scores) in enumerate(zip(self.rows, self.scores, strict=True))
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
    labeled: Side
    unlabeled: Side | None

    @property
    def sides(self) -> list[tuple[Side, float]]:
        """Each side with its share of the target."""
        kappa = self.design.kappa
        return [(self.labeled, kappa), *([(self.unlabeled, 1 - kappa)] if self.unlabeled else [])]

    @property
    def has_carryover(self) -> bool:
        """Whether the variance counts the imbalance that the weights leave to the regression."""
        fits = self.nuisances[0]
        return (fits.surrogate or fits.regression).linearisation is not None

    @cached_property
    def alpha(self) -> Floats:
        return self.labeled.gather(lambda scores, fold: scores.alpha)

    def part(self, side: Side) -> Integers:
        """Which group and component each row's representer belongs to, as one number."""
        question = self.design.question
        return side.sample.group * question.components + question.component(side.sample.points)


def cross_fit(design: Design, repeat: int) -> HeldOut:
    rng = np.random.default_rng([design.seed, repeat])
    split = draw_split(design.study, design.folds, rng)
    dealt = [(design.labeled, split.labeled)]
    if design.unlabeled is not None and design.study.unlabeled is not None:
        dealt.append((design.unlabeled, split.unlabeled(design.study.unlabeled.sample)))
    rows = [[np.flatnonzero(of == block) for block in range(split.blocks)] for _, of in dealt]
    pieces = [list(map(sample.take, own)) for (sample, _), own in zip(dealt, rows, strict=True)]
    nuisances = fit_folds(design, split, tuple(map(Block, *pieces)), rng)

    def side(number: int) -> Side:
        scores = [
            Scores(design.question, piece, nuisances[block % split.folds])
            for block, piece in enumerate(pieces[number])
        ]
        return Side(dealt[number][0], rows[number], scores, split.folds)

    return HeldOut(design, split, nuisances, side(0), side(1) if len(dealt) > 1 else None)
