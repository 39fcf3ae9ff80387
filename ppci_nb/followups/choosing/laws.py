"""What a row's labels are likely to be: as learned from other rows', or with none to learn from."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ppci_nb.arrays import Floats, Integers
from ppci_nb.core.heldout import cross_fit
from ppci_nb.core.imputed.auxiliary import auxiliary_means
from ppci_nb.core.imputed.imputation import (
    Imputation,
    Imputed,
    Predicted,
    combinations,
    true_beliefs,
)
from ppci_nb.data import Rows
from ppci_nb.data.hidden import Observability
from ppci_nb.data.variables import Variable
from ppci_nb.followups.choosing.pool import Pool
from ppci_nb.learners.contrast import mean_contrast
from ppci_nb.learners.features.training import Sample
from ppci_nb.learners.regression.adaptive import Adaptive

FOLDS = 5
UNKNOWN_SD = 0.1
"""An outcome that no row has is taken for 0.5 give or take this, which suits every estimand."""
# Until labels show otherwise, this share of a model's predictions are taken to be guesses.
_GUESSED_SHARE = 0.25


class Law(ABC):
    """`places` are positions in the pool."""

    outcomes: Sequence[Variable]
    """Hidden or not."""
    inputs: Sequence[Variable]
    """The other hidden columns."""
    errors: Predicted
    """Of the hidden outcomes' expected values, in some rows."""

    def __init__(self, pool: Pool) -> None:
        self._pool = pool

    @abstractmethod
    def completions(self, places: Integers) -> Iterator[Imputed]:
        """Each has the user's rows with values in the hidden inputs, and the outcomes' means."""

    def stand_in(self, places: Integers, rng: np.random.Generator) -> pd.DataFrame:
        """The rows with labels made up. Numbers lie halfway from their mean to a random value."""
        every = list(self.completions(places))
        picks, rows = (
            _drawn(np.column_stack([own.chance for own in every]), rng),
            range(len(places)),
        )
        frame = every[0].frame.copy(deep=False)
        for own in self.inputs:
            frame[own.column] = np.array([c.frame[own.column].to_numpy() for c in every])[
                picks, rows
            ]
        for own in self.outcomes:
            if own.column not in self.errors:
                continue
            belief = np.array([c.outcomes[own.column] for c in every])[picks, rows]
            if own.levels:
                value = own.sure_of(_drawn(belief, rng))
            else:
                value = belief + rng.choice(self.errors[own.column], len(places))
                belief, value = np.clip([belief, value], own.amounts[0], own.amounts[-1])
            made_up = own.expected((belief + value) / 2) if own.is_number else own.likeliest(value)
            frame[own.column] = made_up
        return frame

    def _filled(self, places: Integers, inputs: Mapping[Hashable, object]) -> pd.DataFrame:
        frame = self._pool.call.frame.iloc[places].copy(deep=False)
        for name, values in inputs.items():
            frame[name] = np.asarray(values)
        return frame


class Learned(Law):
    """Cross-fitted, so that no row's own label bears on it."""

    def __init__(self, pool: Pool, some_unlabeled: Integers) -> None:
        super().__init__(pool)
        call, self.labeled = pool.call, np.flatnonzero(pool.is_labeled)
        frame = call.frame.iloc[np.union1d(self.labeled, some_unlabeled)]
        hidden = Observability.of(
            frame, None, call.named.responses, dict.fromkeys(pool.columns, ())
        )
        predictions = (name for names in call.named.predictions.values() for name in names)
        regression = call.options["regression"]
        # Predictions are as any covariate here, and the weights go unused.
        call = replace(call, frame=frame).having(
            predictions=None,
            target="labeled",
            regression="auto" if getattr(regression, "has_posterior", False) else regression,
            riesz="linear",
            loss="squared",
            folds=FOLDS,
        )
        designs = auxiliary_means(call, hidden, [*pool.needed, *predictions]).designs
        self._design, helds = designs[0], cross_fit(designs, 0)
        self._truth = true_beliefs(hidden, frame)
        self._imputation = Imputation.of(hidden, helds, self._truth)
        self.fold = helds[0].labeled.fold
        """Of each labeled row."""
        self.outcomes, self.inputs = hidden.outcomes, self._imputation.inputs
        means = self._imputation.beliefs(self._design.study.labeled, self.fold)
        self.errors = {
            own.column: self._truth[own.column] - means[own.column]
            for own in self.outcomes
            if own.column in means
        }
        self._last: tuple[Integers, Rows, Integers] | None = None

    def completions(self, places: Integers) -> Iterator[Imputed]:
        for own in self._imputation.fitted(*self.encoded(places)):
            inputs = {each.column: own.frame[each.column] for each in self.inputs}
            yield replace(own, frame=self._filled(places, inputs))

    def truth(self) -> Imputed:
        """Of the labeled rows."""
        seen = next(self.completions(self.labeled)).outcomes
        frame = self._pool.call.frame.iloc[self.labeled]
        return Imputed(np.ones(len(frame)), frame, {**seen, **self._truth})

    def regress(self, values: Floats, weight: Floats) -> Callable[[Integers], Floats]:
        """The held-out mean, at any places, of a quantity that the labeled rows have."""
        study = self._design.study
        study = replace(study, labeled=replace(study.labeled, y=values, weight=weight))
        (held,) = cross_fit(
            [replace(self._design, study=study, bounds=None, regression=Adaptive())], 0
        )

        def mean(places: Integers) -> Floats:
            rows, fold = self.encoded(places)
            sample, found = Sample.of(rows, mean_contrast(rows.points)), np.empty(len(rows))
            for number in np.unique(fold):
                own, fits = np.flatnonzero(fold == number), held.nuisances[number]
                found[own] = fits.regression(fits.filled(sample.take(own)).points)
            return found

        return mean

    def encoded(self, places: Integers) -> tuple[Rows, Integers]:
        """The rows, and the fold that each is held out in. The last answer is kept."""
        if self._last is None or self._last[0] is not places:
            rows = self._design.study.codec.recoded(self._pool.call.frame.iloc[places])
            fold = self._imputation.unlabeled_folds(rows := replace(rows, position=places))
            is_labeled = self._pool.is_labeled[places]
            fold[is_labeled] = self.fold[np.searchsorted(self.labeled, places[is_labeled])]
            self._last = places, rows, fold
        return self._last[1:]


class Unlearned(Law):
    """Outcomes are equally uncertain in every row: a model's confidence may mean nothing."""

    def __init__(self, pool: Pool, stated: Mapping[Hashable, tuple[Variable, Floats]]) -> None:
        """`stated` is from `stated_inputs`."""
        super().__init__(pool)
        frame, origin = pool.call.frame, pool.call.header.origin
        self.inputs, self.outcomes = [own for own, _ in stated.values()], []
        self._beliefs, self._spreads = {}, {}
        for name, (own, belief) in stated.items():
            guess = _GUESSED_SHARE * (belief.mean(axis=0) - belief)
            self._beliefs[name] = belief + guess if own.levels else belief
            self._spreads[name] = float(_GUESSED_SHARE**0.5 * belief.std())
        hidden = [name for name in pool.call.named.responses if name in pool.columns]
        for name in pool.call.named.responses:
            if name in hidden:
                own, belief = (
                    Variable(name, None, np.array([0.0, 1.0])),
                    np.full((len(pool), 1), 0.5),
                )
            else:
                belief = (own := Variable.of(frame[name], origin, 2)).read(frame[name], origin)
            self.outcomes.append(own)
            self._beliefs[name] = belief
        # Errors of one size, with no correlation between outcomes.
        signs = np.vstack([np.eye(len(hidden)), -np.eye(len(hidden))]) * np.sqrt(len(hidden))
        self.errors = {name: UNKNOWN_SD * signs[:, [k]] for k, name in enumerate(hidden)}

    def completions(self, places: Integers) -> Iterator[Imputed]:
        beliefs = {name: own[places] for name, own in self._beliefs.items()}
        outcomes = {own.column: beliefs[own.column] for own in self.outcomes}
        for chance, values in combinations(self.inputs, beliefs, self._spreads, places):
            inputs = {own.column: own.likeliest(values[own.column]) for own in self.inputs}
            yield Imputed(chance, self._filled(places, inputs), outcomes)


def stated_inputs(pool: Pool) -> dict[Hashable, tuple[Variable, Floats]] | None:
    """Each hidden input as its first prediction has it; None if one has no prediction."""
    call, stated = pool.call, {}
    for name in pool.columns:
        if name in call.named.responses:
            continue
        if not call.named.predictions.get(name):
            return None
        column = call.frame[call.named.predictions[name][0]]
        variable = Variable.of(column, call.header.origin)
        belief, amounts = variable.read(column, call.header.origin), variable.amounts
        if len(amounts) and amounts[0] >= 0 and amounts[-1] <= 1:  # These are chances of a 1.
            chance = variable.expected(belief)
            variable = Variable(name, None, np.array([0.0, 1.0])).as_classes()
            belief = np.column_stack([1 - chance, chance])
        stated[name] = replace(variable, column=name), belief
    return stated


def _drawn(chances: Floats, rng: np.random.Generator) -> Integers:
    """A column for each row of chances."""
    return np.sum(chances.cumsum(axis=1)[:, :-1] < rng.random((len(chances), 1)), axis=1)
