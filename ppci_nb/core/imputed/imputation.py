"""Ways to fill in the partly observed columns: truly, by the predictions, or by a fitted model.

The fitted model only sets the precision. The estimates subtract in the labeled rows whatever they
add in the target, so they are consistent if either this model or the weights r(V) are right.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ppci_nb.arrays import Floats, Integers
from ppci_nb.core.folds import Split
from ppci_nb.core.heldout import HeldOut
from ppci_nb.core.nuisances import Nuisances
from ppci_nb.data import Rows
from ppci_nb.data.hashing import mix
from ppci_nb.data.observability import Observability
from ppci_nb.data.records import Codec, Response
from ppci_nb.data.variables import Variable
from ppci_nb.learners.contrast import mean_contrast
from ppci_nb.learners.features.training import Sample

Predicted = Mapping[Hashable, Floats]
"""By column; see `Variable`."""

_MAX_IMPUTATIONS, _DRAWS = 32, 16
_LEAST_PROBABILITY = 1e-6
# The Gauss-Hermite rule, which has the first five moments of a normal error.
_NODES, _MASSES = np.array([-(3**0.5), 0.0, 3**0.5]), np.array([1, 4, 1]) / 6
# Even steps in probability, which suit a function with jumps.
_QUANTILES = ndtri((np.arange(12) + 0.5) / 12)


@dataclass(frozen=True, eq=False)
class Imputed:
    """One way to fill in some rows. A row's probabilities sum to one over its imputations."""

    probability: Floats
    frame: pd.DataFrame
    """With a value in each partly observed input."""
    outcomes: Predicted
    """Most scores are linear in the outcomes, so that their means do in place of values."""
    spreads: Mapping[Hashable, float] = field(default_factory=dict)
    """The standard deviations about those means, for the outcomes that are imputed amounts."""

    def expected(
        self, function: Callable[[Floats], Floats], variable: Variable, response: Response
    ) -> Floats:
        """(rows,): the mean of any function of one response."""
        distribution, spread = self.outcomes[variable.column], self.spreads.get(variable.column)
        if variable.levels:
            values = variable.expected(np.eye(len(variable.levels)), response)
            at_each = [function(np.full(len(distribution), value)) for value in values]
            return np.sum(distribution * np.transpose(at_each), axis=1)
        if not spread:
            return function(distribution[:, 0])
        # Only the labeled range is sure to be one that the function accepts.
        nodes = (distribution + spread * _QUANTILES).clip(*variable.amounts[[0, -1]])
        return np.mean([function(node) for node in nodes.T], axis=0)


@dataclass(frozen=True, eq=False)
class Imputation:
    """It holds no rows, so that it can be sent to workers."""

    observability: Observability
    codec: Codec
    split: Split
    fits: Mapping[Hashable, Sequence[Sequence[Nuisances]]]
    """By partly observed column, then by each of its responses, then by fold."""
    spreads: Mapping[Hashable, float]
    """The size of the held-out errors of each partly observed amount."""
    slopes: Mapping[Hashable, Floats]
    """Of a partly observed outcome's errors on those of the partly observed inputs."""

    @classmethod
    def of(
        cls, observability: Observability, helds: Sequence[HeldOut], truth: Predicted
    ) -> Imputation:
        study = helds[0].design.study
        fits = {
            name: [held.nuisances for held in helds if held.design.study.response.column == name]
            for name in observability.columns
        }
        observability = observability.past_the_labels()
        bare = cls(observability, study.codec, helds[0].split, fits, {}, {})
        predicted = bare.predicted(study.labeled, helds[0].labeled.fold)
        errors = {name: truth[name] - predicted[name] for name in observability.columns}
        spreads = {name: float(np.sqrt(np.mean(error**2))) for name, error in errors.items()}
        of_inputs = bare._side_by_side(errors, len(study.labeled))
        gram = of_inputs.T @ of_inputs
        gram += np.diag(np.square(of_inputs).max(axis=0, initial=0.0) + 1e-300)  # One row's worth.
        slopes: Predicted = {
            variable.column: np.asarray(
                np.linalg.solve(gram, of_inputs.T @ errors[variable.column])
            )
            for variable in observability.outcomes
            if variable.column in observability.columns
        }
        return replace(bare, spreads=spreads, slopes=slopes)

    @property
    def inputs(self) -> list[Variable]:
        """The partly observed columns other than outcomes."""
        outcomes = [variable.column for variable in self.observability.outcomes]
        return [
            variable for variable in self.observability.variables if variable.column not in outcomes
        ]

    @property
    def count(self) -> int:
        """Of the imputations that `fitted` gives."""
        every = math.prod(len(variable.levels) or len(_NODES) for variable in self.inputs)
        return every if every <= _MAX_IMPUTATIONS else _DRAWS

    @property
    def cost(self) -> int:
        """About how many numbers it holds for a row, beside the imputations."""
        return sum(map(len, self.fits.values()))

    @property
    def labeled_folds(self) -> Integers:
        return self.split.labeled % self.split.folds

    def unlabeled_folds(self, rows: Rows) -> Integers:
        return self.split.unlabeled(rows) % self.split.folds

    def folds(self, rows: Rows, are_labeled: bool) -> Integers:
        return self.labeled_folds if are_labeled else self.unlabeled_folds(rows)

    def predicted(self, rows: Rows, fold: Integers) -> Predicted:
        """E[L | V] for each partly observed column, from the fits that did not see the row."""
        return self._means(rows, fold, alone=False)

    def from_covariates(self, rows: Rows, fold: Integers) -> Predicted:
        """The same without the predictions."""
        return self._means(rows, fold, alone=True)

    def _means(self, rows: Rows, fold: Integers, alone: bool) -> Predicted:
        means = {name: np.empty((len(rows), len(fits))) for name, fits in self.fits.items()}
        whole = Sample.of(rows, mean_contrast(rows.points))
        for number in np.unique(fold):
            inside = np.flatnonzero(fold == number)
            sample = whole.take(inside)
            for name, responses in self.fits.items():
                for place, by_fold in enumerate(responses):
                    fits = by_fold[number]
                    filled = fits.filled(sample)
                    if alone or fits.surrogate is None:
                        means[name][inside, place] = fits.regression(filled.points)
                    else:
                        means[name][inside, place] = fits.surrogate(filled.extended_points)
        for variable in self.observability.variables:
            mean = means[variable.column]
            if len(variable.levels) == 2:
                mean = np.hstack([1 - mean, mean])
            means[variable.column] = _possible(variable, mean)
        return means

    def fitted(self, rows: Rows, fold: Integers) -> Iterator[Imputed]:
        return self.given(rows, self.predicted(rows, fold))

    def given(self, rows: Rows, predicted: Predicted) -> Iterator[Imputed]:
        """The inputs are independent given V, and the outcomes follow them linearly."""
        seen = visible_outcomes(self.observability, rows)
        for probability, inputs in combinations(
            self.inputs, predicted, self.spreads, rows.position
        ):
            errors = {name: value - predicted[name] for name, value in inputs.items()}
            stacked = self._side_by_side(errors, len(rows))
            outcomes = {
                variable.column: _possible(
                    variable, predicted[variable.column] + stacked @ self.slopes[variable.column]
                )
                for variable in self.observability.outcomes
                if variable.column in self.slopes
            }
            yield replace(
                complete(self.observability, rows, inputs | outcomes, seen),
                probability=probability,
                spreads=self.spreads,
            )

    def naive(self, rows: Rows, fold: Integers) -> Imputed | None:
        """By each column's first prediction; None unless all have one on their own scale."""
        stated = {}
        for variable in self.observability.variables:
            names = self.observability.predictions[variable.column]
            distribution = (
                variable.at_its_word(self.codec.predicted(rows, names[0])) if names else None
            )
            if distribution is None:
                return None
            if np.isnan(
                distribution
            ).any():  # Where the model gave no class, the fitted model decides.
                fitted = self.predicted(rows, fold)[variable.column]
                distribution = np.where(np.isnan(distribution), fitted, distribution)
            stated[variable.column] = distribution
        return complete(self.observability, rows, stated)

    def _side_by_side(self, by_column: Predicted, size: int) -> Floats:
        return np.hstack(
            [np.empty((size, 0)), *(by_column[variable.column] for variable in self.inputs)]
        )


def combinations(
    inputs: Sequence[Variable],
    predicted: Predicted,
    spreads: Mapping[Hashable, float],
    position: Integers,
) -> Iterator[tuple[Floats, dict[Hashable, Floats]]]:
    """Every combination of the inputs' values, with its probability; or an even spread if many."""
    size = len(position)
    probabilities = [
        predicted[variable.column] if variable.levels else np.tile(_MASSES, (size, 1))
        for variable in inputs
    ]

    def value(variable: Variable, choice: Integers) -> Floats:
        if variable.levels:
            return variable.sure_of(choice)
        seen = variable.amounts
        values = predicted[variable.column] + spreads[variable.column] * _NODES[choice, None]
        # Only labeled values are sure to be ones that the terms accept.
        return seen[np.searchsorted((seen[1:] + seen[:-1]) / 2, values)]

    def chosen(choices: Sequence[Integers]) -> dict[Hashable, Floats]:
        return {
            variable.column: value(variable, pick)
            for variable, pick in zip(inputs, choices, strict=True)
        }

    if math.prod(table.shape[1] for table in probabilities) <= _MAX_IMPUTATIONS:
        for picks in product(*(range(table.shape[1]) for table in probabilities)):
            probability = np.ones(size)
            for table, pick in zip(probabilities, picks, strict=True):
                probability = probability * table[:, pick]
            yield probability, chosen([np.full(size, pick) for pick in picks])
        return
    # A lattice with a random shift for each row, which does not depend on the chunks.
    shifts = [mix(position, number) / 2.0**64 for number in range(len(inputs))]
    for draw in range(_DRAWS):
        choices = []
        for number, (table, shift) in enumerate(zip(probabilities, shifts, strict=True)):
            uniform = (shift + draw * pow(5, number, _DRAWS) / _DRAWS) % 1
            choices.append(np.sum(table.cumsum(axis=1)[:, :-1] < uniform[:, None], axis=1))
        yield np.full(size, 1 / _DRAWS), chosen(choices)


def visible_outcomes(observability: Observability, rows: Rows) -> Predicted:
    return {
        variable.column: variable.read(rows.frame[variable.column], observability.origin)
        for variable in observability.outcomes
        if variable.column not in observability.columns
    }


def complete(
    observability: Observability, rows: Rows, predicted: Predicted, seen: Predicted | None = None
) -> Imputed:
    """With each imputed input at its likeliest value. `seen` saves reading the other outcomes."""
    frame, outcomes = (
        rows.frame.copy(deep=False),
        dict(seen or visible_outcomes(observability, rows)),
    )
    frame.index = pd.RangeIndex(len(frame))
    for variable in observability.variables:
        if any(outcome.column == variable.column for outcome in observability.outcomes):
            outcomes[variable.column] = predicted[variable.column]
        else:
            frame[variable.column] = variable.likeliest(predicted[variable.column])
    return Imputed(np.ones(len(rows)), frame, outcomes)


def true_values(observability: Observability, frame: pd.DataFrame) -> Predicted:
    """The partly observed columns of the labeled rows of the user's table."""
    labeled = np.flatnonzero(observability.is_labeled)
    return {
        variable.column: variable.read(frame[variable.column].iloc[labeled], observability.origin)
        for variable in observability.variables
    }


def _possible(variable: Variable, distribution: Floats) -> Floats:
    if not variable.levels:
        return distribution
    probabilities = distribution.clip(min=_LEAST_PROBABILITY)
    return probabilities / probabilities.sum(axis=1, keepdims=True)
