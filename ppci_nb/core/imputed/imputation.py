"""Ways to fill in the hidden columns of any rows: truly, by the predictions, or by a fitted law.

The fitted law only sets the precision. The estimates subtract in the labeled rows whatever they
add in the target, so they are consistent if either this law or the weights r(V) are right.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import pandas as pd

from ppci_nb.arrays import Floats, Integers
from ppci_nb.core.folds import Split
from ppci_nb.core.heldout import HeldOut
from ppci_nb.core.nuisances import Nuisances
from ppci_nb.data import Rows
from ppci_nb.data.hashing import mix
from ppci_nb.data.hidden import Observability
from ppci_nb.data.records import Codec
from ppci_nb.data.variables import Variable
from ppci_nb.learners.contrast import mean_contrast
from ppci_nb.learners.features.training import Sample

Predicted = Mapping[Hashable, Floats]
"""By column; see `Variable`."""

_MAX_COMPLETIONS, _DRAWS = 32, 16
_LEAST_CHANCE = 1e-6
# The Gauss-Hermite rule, which has the first five moments of a normal error.
_NODES, _MASSES = np.array([-(3**0.5), 0.0, 3**0.5]), np.array([1, 4, 1]) / 6


@dataclass(frozen=True, eq=False)
class Imputed:
    """One way to fill in some rows. A row's chances sum to one over its completions."""

    chance: Floats
    frame: pd.DataFrame
    """With a value in each hidden input."""
    outcomes: Predicted
    """Scores are linear in the outcomes, so their means do in place of values."""


@dataclass(frozen=True, eq=False)
class Imputation:
    """It holds no rows, so that it can be sent to workers."""

    hidden: Observability
    codec: Codec
    split: Split
    fits: Mapping[Hashable, Sequence[Sequence[Nuisances]]]
    """By hidden column, then by each of its responses, then by fold."""
    spreads: Mapping[Hashable, float]
    """The size of the held-out errors of each hidden amount."""
    slopes: Mapping[Hashable, Floats]
    """Of a hidden outcome's errors on those of the hidden inputs."""

    @classmethod
    def of(cls, hidden: Observability, helds: Sequence[HeldOut], truth: Predicted) -> Imputation:
        study = helds[0].design.study
        fits = {
            name: [own.nuisances for own in helds if own.design.study.response.column == name]
            for name in hidden.columns
        }
        hidden = hidden.past_the_labels()
        bare = cls(hidden, study.codec, helds[0].split, fits, {}, {})
        beliefs = bare.beliefs(study.labeled, helds[0].labeled.fold)
        errors = {name: truth[name] - beliefs[name] for name in hidden.columns}
        spreads = {name: float(np.sqrt(np.mean(own**2))) for name, own in errors.items()}
        of_inputs = bare._side_by_side(errors, len(study.labeled))
        gram = of_inputs.T @ of_inputs
        gram += np.diag(np.square(of_inputs).max(axis=0, initial=0.0) + 1e-300)  # One row's worth.
        slopes: Predicted = {
            own.column: np.asarray(np.linalg.solve(gram, of_inputs.T @ errors[own.column]))
            for own in hidden.outcomes
            if own.column in hidden.columns
        }
        return replace(bare, spreads=spreads, slopes=slopes)

    @property
    def inputs(self) -> list[Variable]:
        """The hidden columns other than outcomes."""
        outcomes = [own.column for own in self.hidden.outcomes]
        return [own for own in self.hidden.variables if own.column not in outcomes]

    @property
    def count(self) -> int:
        """Of the completions that `fitted` gives."""
        every = math.prod(len(own.levels) or len(_NODES) for own in self.inputs)
        return every if every <= _MAX_COMPLETIONS else _DRAWS

    def unlabeled_folds(self, rows: Rows) -> Integers:
        return self.split.unlabeled(rows) % self.split.folds

    def beliefs(self, rows: Rows, fold: Integers) -> Predicted:
        """E[L | V] for each hidden column, from the fits that did not see the row."""
        means = {name: np.empty((len(rows), len(fits))) for name, fits in self.fits.items()}
        whole = Sample.of(rows, mean_contrast(rows.points))
        for number in np.unique(fold):
            own = np.flatnonzero(fold == number)
            sample = whole.take(own)
            for name, responses in self.fits.items():
                for place, by_fold in enumerate(responses):
                    fits = by_fold[number]
                    points = fits.filled(sample).extended_points
                    means[name][own, place] = (fits.surrogate or fits.regression)(points)
        for variable in self.hidden.variables:
            mean = means[variable.column]
            if len(variable.levels) == 2:
                mean = np.hstack([1 - mean, mean])
            means[variable.column] = _possible(variable, mean)
        return means

    def fitted(self, rows: Rows, fold: Integers) -> Iterator[Imputed]:
        """The inputs are independent given V, and the outcomes follow them linearly."""
        beliefs = self.beliefs(rows, fold)
        seen = visible_outcomes(self.hidden, rows)
        for chance, inputs in combinations(self.inputs, beliefs, self.spreads, rows.position):
            errors = {name: value - beliefs[name] for name, value in inputs.items()}
            stacked = self._side_by_side(errors, len(rows))
            outcomes = {
                own.column: _possible(own, beliefs[own.column] + stacked @ self.slopes[own.column])
                for own in self.hidden.outcomes
                if own.column in self.slopes
            }
            yield replace(complete(self.hidden, rows, inputs | outcomes, seen), chance=chance)

    def naive(self, rows: Rows, fold: Integers) -> Imputed | None:
        """By each hidden column's first prediction; None unless all have one on their own scale."""
        stated = {}
        for variable in self.hidden.variables:
            names = self.hidden.predictions[variable.column]
            belief = variable.at_its_word(self.codec.predicted(rows, names[0])) if names else None
            if belief is None:
                return None
            if np.isnan(belief).any():  # Where the model gave no class, the fitted law decides.
                fitted = self.beliefs(rows, fold)[variable.column]
                belief = np.where(np.isnan(belief), fitted, belief)
            stated[variable.column] = belief
        return complete(self.hidden, rows, stated)

    def _side_by_side(self, by_column: Predicted, size: int) -> Floats:
        return np.hstack([np.empty((size, 0)), *(by_column[own.column] for own in self.inputs)])


def combinations(
    inputs: Sequence[Variable],
    beliefs: Predicted,
    spreads: Mapping[Hashable, float],
    position: Integers,
) -> Iterator[tuple[Floats, dict[Hashable, Floats]]]:
    """Every combination of the inputs' values, with its chance; or an even spread if many."""
    size = len(position)
    chances = [beliefs[own.column] if own.levels else np.tile(_MASSES, (size, 1)) for own in inputs]

    def value(variable: Variable, choice: Integers) -> Floats:
        if variable.levels:
            return variable.sure_of(choice)
        seen = variable.amounts
        values = beliefs[variable.column] + spreads[variable.column] * _NODES[choice, None]
        # Only labeled values are sure to be ones that the terms accept.
        return seen[np.searchsorted((seen[1:] + seen[:-1]) / 2, values)]

    def chosen(choices: Sequence[Integers]) -> dict[Hashable, Floats]:
        return {own.column: value(own, pick) for own, pick in zip(inputs, choices, strict=True)}

    if math.prod(own.shape[1] for own in chances) <= _MAX_COMPLETIONS:
        for picks in product(*(range(own.shape[1]) for own in chances)):
            chance = np.ones(size)
            for own, pick in zip(chances, picks, strict=True):
                chance = chance * own[:, pick]
            yield chance, chosen([np.full(size, pick) for pick in picks])
        return
    # A lattice with a random shift for each row, which does not depend on the chunks.
    shifts = [mix(position, number) / 2.0**64 for number in range(len(inputs))]
    for draw in range(_DRAWS):
        choices = []
        for number, (own, shift) in enumerate(zip(chances, shifts, strict=True)):
            uniform = (shift + draw * pow(5, number, _DRAWS) / _DRAWS) % 1
            choices.append(np.sum(own.cumsum(axis=1)[:, :-1] < uniform[:, None], axis=1))
        yield np.full(size, 1 / _DRAWS), chosen(choices)


def visible_outcomes(hidden: Observability, rows: Rows) -> Predicted:
    return {
        own.column: own.read(rows.frame[own.column], hidden.origin)
        for own in hidden.outcomes
        if own.column not in hidden.columns
    }


def complete(
    hidden: Observability, rows: Rows, beliefs: Predicted, seen: Predicted | None = None
) -> Imputed:
    """With each hidden input at its likeliest value. `seen` saves reading the other outcomes."""
    frame, outcomes = rows.frame.copy(deep=False), dict(seen or visible_outcomes(hidden, rows))
    frame.index = pd.RangeIndex(len(frame))
    for variable in hidden.variables:
        if any(own.column == variable.column for own in hidden.outcomes):
            outcomes[variable.column] = beliefs[variable.column]
        else:
            frame[variable.column] = variable.likeliest(beliefs[variable.column])
    return Imputed(np.ones(len(rows)), frame, outcomes)


def true_beliefs(hidden: Observability, frame: pd.DataFrame) -> Predicted:
    """The hidden columns of the labeled rows of the user's table."""
    labeled = np.flatnonzero(hidden.is_labeled)
    return {
        own.column: own.read(frame[own.column].iloc[labeled], hidden.origin)
        for own in hidden.variables
    }


def _possible(variable: Variable, belief: Floats) -> Floats:
    if not variable.levels:
        return belief
    chances = belief.clip(min=_LEAST_CHANCE)
    return chances / chances.sum(axis=1, keepdims=True)
