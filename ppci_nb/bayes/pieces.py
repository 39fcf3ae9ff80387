"""A few rows at a time, scored under every draw of the regression at once."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ppci_nb.arrays import Floats, Integers
from ppci_nb.bayes.models.draws import BLOCK_ROWS, RegressionDraws
from ppci_nb.data.hashing import mix
from ppci_nb.estimands.contrast import Term
from ppci_nb.inference.heldout import HeldOut, Stratum
from ppci_nb.inference.nuisances import filled
from ppci_nb.inference.scores import Fluctuation, Scores, Update
from ppci_nb.learners.features.training import Sample


@dataclass(frozen=True, eq=False)
class Drawn:
    """The draws that go with one repeat, and their Dirichlet weights."""

    regression: RegressionDraws
    fill: Floats
    """What stood in for each covariate's gaps when the regression was sampled."""
    chosen: slice
    keys: NDArray[np.uint64]
    """A random word for each chosen draw."""
    seed: int

    def masses(self, units: NDArray[np.uint64]) -> Floats:
        """Independent exponentials (unit × draw), which are flat Dirichlet weights once normalised.

        They are hashed from the unit, so a cluster has one mass wherever its rows turn up.
        """
        words = mix(units[:, None] ^ self.keys, self.seed)
        words >>= np.uint64(12)
        uniform = words.view(np.int64) + 0.5
        uniform *= 2.0**-52
        return np.negative(np.log(uniform, out=uniform), out=uniform)


@dataclass(frozen=True, eq=False)
class Piece:
    """Rows of one block. Arrays that depend on the draw have a column for each."""

    drawn: Drawn
    rows: Integers
    """Their numbers within their side."""
    sample: Sample
    units: NDArray[np.uint64]
    scores: Scores
    """The cross-fitted scores of the whole block."""
    within: slice
    settled: Floats | None
    """With predictions, the part of the score that the draws of μ do not touch."""

    @cached_property
    def masses(self) -> Floats:
        return self.drawn.masses(self.units)

    def weights(self, shape: tuple[int, int]) -> Floats:
        """Each row's sampling weight × α (total × row), in its own group and component."""
        own = self.sample.group * shape[1] + self.component == np.arange(np.prod(shape))[:, None]
        return own * (self.sample.weight * self.scores.residual_weight[self.within])

    @property
    def riesz(self) -> Floats:
        return self.scores.riesz[self.within, None]

    @property
    def component(self) -> Integers:
        return self.scores.component[self.within]

    @cached_property
    def fitted(self) -> Floats:
        return self.drawn.regression(self.sample.extended_points)[:, self.drawn.chosen]

    def moved(self, moving: Fluctuation | None) -> Floats:
        """The regression at the rows as observed, after any targeting."""
        if moving is None:
            return self.fitted
        steps = moving.steps[self.sample.group, self.component]
        return moving.move(self.fitted, steps * self.riesz)

    def effects(self, moving: Fluctuation | None) -> Iterator[tuple[int, Floats, Floats, Floats]]:
        """The terms of m(x, γ): each one's component, coefficient, values, and targeted values."""
        if self.settled is not None:
            moved, ones = self.moved(moving), np.ones(len(self.rows))
            for component, settled in enumerate(self.settled.T[:, :, None]):
                along = self.riesz * (self.component == component)[:, None]
                yield component, ones, settled + along * self.fitted, settled + along * moved
            return
        for number, term in enumerate(self.sample.contrast.terms):
            values = term.values(self.drawn.regression)[:, self.drawn.chosen]
            moved = values if moving is None else self._moved_term(number, term, values, moving)
            yield term.component, term.coefficient, values, moved

    def _moved_term(self, number: int, term: Term, values: Floats, moving: Fluctuation) -> Floats:
        steps = moving.steps[self.sample.group, term.component]
        push = steps * self.scores.representer_terms[number][self.within, None]
        if term.is_slope and moving.bounds is not None:
            return moving.move_slope(self.fitted, steps * self.riesz, values, push)
        return moving.move(values, push)


def pieces(
    held: HeldOut, stratum: Stratum, updates: Sequence[Update], drawn: Drawn
) -> Iterator[Piece]:
    """Every row of `side`, once."""
    for inner_fold, (rows, scores) in enumerate(zip(stratum.rows, stratum.scores, strict=True)):
        settled = None
        if held.design.has_surrogates and len(rows):
            update = updates[inner_fold % stratum.folds]
            settled = scores.effects(update)
            settled[np.arange(len(rows)), scores.component] -= scores.riesz * scores.fitted(update)
        for start in range(0, len(rows), BLOCK_ROWS):
            within = slice(start, start + BLOCK_ROWS)
            sample = filled(stratum.sample.take(own := rows[within]), drawn.fill)
            units = mix(own, stratum is held.labeled) if sample.cluster is None else sample.cluster
            part = None if settled is None else settled[within]
            yield Piece(drawn, own, sample, units, scores, within, part)
