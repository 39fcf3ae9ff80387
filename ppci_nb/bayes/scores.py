"""The scores of `core.scores`, with draws of the regression in place of its fit."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ppci_nb.arrays import Floats, Integers
from ppci_nb.core.heldout import Stratum
from ppci_nb.core.means import Targeted
from ppci_nb.core.nuisances import filled
from ppci_nb.core.scores import Fluctuation, Scores, Update
from ppci_nb.core.sums import Units
from ppci_nb.data.hashing import mix
from ppci_nb.learners.regression.draws import BLOCK_ROWS, RegressionDraws


@dataclass(frozen=True, eq=False)
class Drawn:
    """The draws that go with one repeat, and their Dirichlet weights."""

    regression: RegressionDraws | None
    """Of γ, or of μ if there are predictions. None where μ is known."""
    fill: Floats
    """What stood in for each covariate's gaps when the regression was sampled."""
    chosen: slice
    keys: NDArray[np.uint64]
    """A random word for each chosen draw."""
    seed: int

    def masses(self, units: Units) -> Floats:
        return dirichlet_masses(units, self.keys, self.seed)


def dirichlet_masses(units: Units, keys: NDArray[np.uint64], seed: int) -> Floats:
    """(draws, units): independent exponentials, which normalise to flat Dirichlet weights.

    They are hashed from the unit, so it has one mass wherever, and for whichever response, its rows
    turn up.
    """
    words = mix(units[:, None] ^ keys, seed)
    words >>= np.uint64(12)
    uniform = words.view(np.int64) + 0.5
    uniform *= 2.0**-52
    return np.negative(np.log(uniform, out=uniform), out=uniform).T


class DrawnScores(Scores):
    """A few rows of one inner fold. The weights, and γ beside a drawn μ, stay cross-fitted."""

    def __init__(
        self,
        drawn: Drawn,
        stratum: Stratum,
        inner_fold: int,
        within: slice,
        units: Units,
        update: Update,
    ) -> None:
        self.drawn, self._fitted, self._within = drawn, stratum.scores[inner_fold], within
        self.rows: Integers = stratum.rows[inner_fold][within]
        self._units, self._cross_fitted_update = units[self.rows], update
        nuisances = replace(self._fitted.nuisances, fill=drawn.fill)
        sample = filled(stratum.sample.take(self.rows), drawn.fill)
        super().__init__(self._fitted.question, sample, nuisances)

    def update(self, moving: Fluctuation | None = None) -> Update:
        """That which moves the drawn regression by `moving`."""
        if self.nuisances.surrogate is None:
            return Update(regression=moving)
        return replace(self._cross_fitted_update, surrogate=moving)

    @cached_property
    def masses(self) -> Floats:
        return self.drawn.masses(self._units)

    @cached_property
    def riesz(self) -> Floats:
        return self._fitted.riesz[self._within]

    @cached_property
    def riesz_terms(self) -> list[Floats]:
        return [values[self._within] for values in self._fitted.riesz_terms]

    @cached_property
    def inverse_labeling(self) -> Floats:
        return self._fitted.inverse_labeling[self._within]

    @cached_property
    def unmoved_regression(self) -> Floats:
        if self.nuisances.surrogate is None:
            return self.unmoved_surrogate
        return self._fitted.unmoved_regression[self._within]

    @cached_property
    def unmoved_surrogate(self) -> Floats:
        if self.drawn.regression is None:
            return np.tile(self._fitted.unmoved_surrogate[self._within], (len(self.drawn.keys), 1))
        return self.drawn.regression(self.sample.extended_points).T[self.drawn.chosen]

    def unmoved_terms(self) -> Iterator[Floats]:
        regression = self.drawn.regression
        if self.nuisances.surrogate is not None or regression is None:
            return (values[self._within] for values in self._fitted.unmoved_terms())
        return (term.values(regression).T[self.drawn.chosen] for term in self.terms)


def drawn_scores(fit: Targeted, stratum: Stratum, drawn: Drawn) -> Iterator[DrawnScores]:
    """Every row of `stratum`, once."""
    design, is_labeled = fit.held.design, stratum is fit.held.labeled
    study = design.study
    in_stratum = study.labeled if is_labeled or study.unlabeled is None else study.unlabeled.sample
    units = design.units(in_stratum, is_labeled)
    for inner_fold, rows in enumerate(stratum.rows):
        update = fit.updates[inner_fold % stratum.folds]
        for start in range(0, len(rows), BLOCK_ROWS):
            within = slice(start, start + BLOCK_ROWS)
            yield DrawnScores(drawn, stratum, inner_fold, within, units, update)
