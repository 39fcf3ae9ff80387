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
    true_values,
)
from ppci_nb.data import Rows
from ppci_nb.data.observability import Observability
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


class Predictive(ABC):
    """`places` are positions in the pool."""

    outcomes: Sequence[Variable]
    """Partially observed or not."""
    inputs: Sequence[Variable]
    """The other partially observed columns."""
    errors: Predicted
    """Of the partially observed outcomes' expected values, in some rows."""

    def __init__(self, pool: Pool) -> None:
        self._pool = pool

    @abstractmethod
    def imputations(self, places: Integers) -> Iterator[Imputed]:
        """Each has the user's rows with values in the inputs to label, and the outcomes' means."""

    def stand_in(self, places: Integers, rng: np.random.Generator) -> pd.DataFrame:
        """The rows with labels made up. Numbers lie halfway from their mean to a random value."""
        every = list(self.imputations(places))
        picks, rows = (
            _drawn(np.column_stack([one.probability for one in every]), rng),
            range(len(places)),
        )
        frame = every[0].frame.copy(deep=False)
        for variable in self.inputs:
            frame[variable.column] = np.array([c.frame[variable.column].to_numpy() for c in every])[
                picks, rows
            ]
        for variable in self.outcomes:
            if variable.column not in self.errors:
                continue
            distribution = np.array([c.outcomes[variable.column] for c in every])[picks, rows]
            if variable.levels:
                value = variable.sure_of(_drawn(distribution, rng))
            else:
                value = distribution + rng.choice(self.errors[variable.column], len(places))
                distribution, value = np.clip(
                    [distribution, value], variable.amounts[0], variable.amounts[-1]
                )
            made_up = (
                variable.expected((distribution + value) / 2)
                if variable.is_number
                else variable.likeliest(value)
            )
            frame[variable.column] = made_up
        return frame

    def _filled(self, places: Integers, inputs: Mapping[Hashable, object]) -> pd.DataFrame:
        frame = self._pool.call.frame.iloc[places].copy(deep=False)
        for name, values in inputs.items():
            frame[name] = np.asarray(values)
        return frame


class Learned(Predictive):
    """Cross-fitted, so that no row's own label bears on it."""

    def __init__(self, pool: Pool, some_unlabeled: Integers) -> None:
        super().__init__(pool)
        call, self.labeled = pool.call, np.flatnonzero(pool.is_labeled)
        frame = call.frame.iloc[np.union1d(self.labeled, some_unlabeled)]
        partial = Observability.of(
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
        designs = auxiliary_means(call, partial, [*pool.needed, *predictions]).designs
        self._design, helds = designs[0], cross_fit(designs, 0)
        self._truth = true_values(partial, frame)
        self._imputation = Imputation.of(partial, helds, self._truth)
        self.fold = helds[0].labeled.fold
        """Of each labeled row."""
        self.outcomes, self.inputs = partial.outcomes, self._imputation.inputs
        means = self._imputation.predicted(self._design.study.labeled, self.fold)
        self.errors = {
            variable.column: self._truth[variable.column] - means[variable.column]
            for variable in self.outcomes
            if variable.column in means
        }
        self._last: tuple[Integers, Rows, Integers] | None = None

    def imputations(self, places: Integers) -> Iterator[Imputed]:
        for imputed in self._imputation.fitted(*self.encoded(places)):
            inputs = {each.column: imputed.frame[each.column] for each in self.inputs}
            yield replace(imputed, frame=self._filled(places, inputs))

    def truth(self) -> Imputed:
        """Of the labeled rows."""
        seen = next(self.imputations(self.labeled)).outcomes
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
                inside, fits = np.flatnonzero(fold == number), held.nuisances[number]
                found[inside] = fits.regression(fits.filled(sample.take(inside)).points)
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


class Unlearned(Predictive):
    """Outcomes are equally uncertain in every row: a model's confidence may mean nothing."""

    def __init__(self, pool: Pool, stated: Mapping[Hashable, tuple[Variable, Floats]]) -> None:
        """`stated` is from `stated_inputs`."""
        super().__init__(pool)
        frame, origin = pool.call.frame, pool.call.header.origin
        self.inputs, self.outcomes = [variable for variable, _ in stated.values()], []
        self._distributions, self._spreads = {}, {}
        for name, (variable, distribution) in stated.items():
            guess = _GUESSED_SHARE * (distribution.mean(axis=0) - distribution)
            self._distributions[name] = distribution + guess if variable.levels else distribution
            self._spreads[name] = float(_GUESSED_SHARE**0.5 * distribution.std())
        partial = [name for name in pool.call.named.responses if name in pool.columns]
        for name in pool.call.named.responses:
            if name in partial:
                variable, distribution = (
                    Variable(name, None, np.array([0.0, 1.0])),
                    np.full((len(pool), 1), 0.5),
                )
            else:
                distribution = (variable := Variable.of(frame[name], origin, 2)).read(
                    frame[name], origin
                )
            self.outcomes.append(variable)
            self._distributions[name] = distribution
        # Errors of one size, with no correlation between outcomes.
        signs = np.vstack([np.eye(len(partial)), -np.eye(len(partial))]) * np.sqrt(len(partial))
        self.errors = {name: UNKNOWN_SD * signs[:, [k]] for k, name in enumerate(partial)}

    def imputations(self, places: Integers) -> Iterator[Imputed]:
        distributions = {name: rows[places] for name, rows in self._distributions.items()}
        outcomes = {variable.column: distributions[variable.column] for variable in self.outcomes}
        for probability, values in combinations(self.inputs, distributions, self._spreads, places):
            inputs = {
                variable.column: variable.likeliest(values[variable.column])
                for variable in self.inputs
            }
            yield Imputed(probability, self._filled(places, inputs), outcomes)


def stated_inputs(pool: Pool) -> dict[Hashable, tuple[Variable, Floats]] | None:
    """Each input to label as its first prediction has it; None if one has no prediction."""
    call, stated = pool.call, {}
    for name in pool.columns:
        if name in call.named.responses:
            continue
        if not call.named.predictions.get(name):
            return None
        column = call.frame[call.named.predictions[name][0]]
        variable = Variable.of(column, call.header.origin)
        distribution, amounts = variable.read(column, call.header.origin), variable.amounts
        if len(amounts) and amounts[0] >= 0 and amounts[-1] <= 1:  # These are probabilities of a 1.
            probability = variable.expected(distribution)
            variable = Variable(name, None, np.array([0.0, 1.0])).as_classes()
            distribution = np.column_stack([1 - probability, probability])
        stated[name] = replace(variable, column=name), distribution
    return stated


def _drawn(probabilities: Floats, rng: np.random.Generator) -> Integers:
    """A column for each row of probabilities."""
    return np.sum(
        probabilities.cumsum(axis=1)[:, :-1] < rng.random((len(probabilities), 1)), axis=1
    )
