"""One draw of the folds, with every row scored by the fits that did not see it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ppci_nb.arrays import Floats, Integers
from ppci_nb.core.design import Design
from ppci_nb.core.folds import Split, draw_split
from ppci_nb.core.nuisances import Nuisances, fit_folds
from ppci_nb.core.poststratification import Poststrata
from ppci_nb.core.scores import Scores
from ppci_nb.learners.features.training import InnerFold, Sample


@dataclass(frozen=True, eq=False)
class Stratum:
    """The labeled rows, or the sample of the unlabeled rows."""

    sample: Sample
    rows: list[Integers]
    """The rows of each inner fold."""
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

    @cached_property
    def riesz(self) -> Floats:
        return self.gather(lambda scores, fold: scores.riesz)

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
    unlabeled: Stratum | None = None

    @property
    def strata(self) -> list[tuple[Stratum, float]]:
        """Each stratum with its share of the target."""
        kappa = self.design.kappa
        return [(self.labeled, kappa), *([(self.unlabeled, 1 - kappa)] if self.unlabeled else [])]

    @property
    def has_finite_sample_term(self) -> bool:
        """Whether the variance counts the imbalance that the weights leave to the regression."""
        fits = self.nuisances[0]
        is_linearised = (fits.surrogate or fits.regression).linearisation is not None
        return is_linearised and not self.design.has_known_weights

    @property
    def is_saturated(self) -> bool:
        """Whether its estimates are sums of cells' shares, in which nothing fitted has a part."""
        poststrata = self.nuisances[0].poststrata
        return poststrata is not None and poststrata.is_saturated

    def with_poststrata(self, poststrata: Poststrata) -> HeldOut:
        nuisances = [replace(fits, poststrata=poststrata) for fits in self.nuisances]

        def rescored(stratum: Stratum) -> Stratum:
            scores = [
                Scores(old.question, old.sample, nuisances[inner % stratum.folds], [old])
                for inner, old in enumerate(stratum.scores)
            ]
            return replace(stratum, scores=scores)

        strata = (rescored(stratum) for stratum, _ in self.strata)
        return HeldOut(self.design, self.split, nuisances, *strata)

    @cached_property
    def residual_weight(self) -> Floats:
        return self.labeled.gather(lambda scores, fold: scores.residual_weight)

    def target_mean(self, value: Callable[[Scores], Floats]) -> Floats:
        """Over the rows in memory."""
        means = (
            kappa * stratum.share @ stratum.gather(lambda scores, fold: value(scores))
            for stratum, kappa in self.strata
        )
        return np.sum(list(means), axis=0)

    def part(self, stratum: Stratum) -> Integers:
        """Which group and component each row's representer belongs to, as one number."""
        question = self.design.question
        return stratum.sample.group * question.components + question.component(
            stratum.sample.points
        )


def cross_fit(designs: Sequence[Design], repeat: int) -> list[HeldOut]:
    """For designs with the same labeled rows, on the same folds."""
    first = designs[0]
    rng = np.random.default_rng([first.seed, repeat])
    split = draw_split(first.study, first.folds, rng)
    dealt = [split.labeled]
    if first.unlabeled is not None and first.study.unlabeled is not None:
        dealt.append(split.unlabeled(first.study.unlabeled.sample))
    rows = [[np.flatnonzero(of == inner) for inner in range(split.inner_folds)] for of in dealt]
    samples = [
        [s for s in (design.labeled, design.unlabeled) if s is not None] for design in designs
    ]
    # By design, stratum and inner fold.
    pieces = [
        [list(map(s.take, folds)) for s, folds in zip(both, rows, strict=True)] for both in samples
    ]
    inner_folds = [tuple(map(InnerFold, *both)) for both in pieces]
    fitted = fit_folds(designs, split, inner_folds, rng, repeat)

    strata: list[list[Stratum]] = []
    for design, nuisances, whole, parts in zip(designs, fitted, samples, pieces, strict=True):
        of_design = []
        for number, sample in enumerate(whole):
            scores = [
                Scores(
                    design.question,
                    piece,
                    nuisances[inner % split.folds],
                    [earlier[number].scores[inner] for earlier in strata],
                )
                for inner, piece in enumerate(parts[number])
            ]
            of_design.append(Stratum(sample, rows[number], scores, split.folds))
        strata.append(of_design)
    return [
        HeldOut(design, split, nuisances, *of_design)
        for design, nuisances, of_design in zip(designs, fitted, strata, strict=True)
    ]
