"""The mean and the variance of the influence function, given what every row has."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ppci_nb.arrays import Floats, Integers
from ppci_nb.core.imputed.imputation import Imputed, Predicted
from ppci_nb.core.influence import FullDataInfluence
from ppci_nb.followups.choosing.predictive import Predictive

# No value of a partially observed input is taken to be impossible.
_LEAST_SHARE = 0.02


@dataclass(frozen=True, eq=False)
class Weighed:
    """Of ψ given V. The first three are (rows, P)."""

    mean: Floats
    variance: Floats
    sign: Floats
    """Of ψ's error, when a row's labels err in the commonest direction."""
    room: Floats
    """(rows,): the variance that the outcomes' means leave room for, within their ranges."""

    def hints(self, priority: Floats) -> Floats:
        """For `noise_factor`. The noise seldom follows the weight, so that hint counts for less."""
        presumed = (self.variance @ priority).clip(min=1e-300)
        return np.column_stack([np.log(self.room + 0.01), np.log(presumed) / 3])


class Weigher:
    """With the partially observed outcomes' errors taken to have one covariance in all rows."""

    def __init__(self, predictive: Predictive, influence: FullDataInfluence) -> None:
        self._predictive, self._influence = predictive, influence
        self._variables = {variable.column: variable for variable in predictive.outcomes}
        rows = len(next(iter(predictive.errors.values()), [0]))
        none = {name: np.zeros((rows, len(v.levels) or 1)) for name, v in self._variables.items()}
        errors = self._responses({**none, **predictive.errors})
        _, sizes, axes = np.linalg.svd(errors / np.sqrt(rows), full_matrices=False)
        self._root = axes.T * sizes  # (K, K), with the commonest direction first.

    def __call__(self, places: Integers) -> Weighed:
        every = list(self._predictive.imputations(places))
        probability = np.array([imputed.probability for imputed in every])[..., None]
        probability = (1 - _LEAST_SHARE) * probability + _LEAST_SHARE / len(every)
        values, roots = map(np.array, zip(*map(self.at, every), strict=True))
        mean = np.sum(probability * values, axis=0)
        variance = np.sum(probability * ((values - mean) ** 2 + np.sum(roots**2, axis=-1)), axis=0)
        direction = np.sum(probability * roots[..., 0], axis=0) + (values[-1] - values[0]) / 2
        room = np.sum(
            [imputed.probability * self._room(imputed.outcomes) for imputed in every], axis=0
        )
        return Weighed(mean, variance, np.where(direction < 0, -1.0, 1.0), room)

    def at(self, imputed: Imputed) -> tuple[Floats, Floats]:
        """ψ at these outcomes, (rows, P); and a root of its variance about that, (rows, P, K)."""
        offset, slopes = self._influence.at(imputed.frame)
        y = self._responses(imputed.outcomes)
        return offset + np.einsum("npk,nk->np", slopes, y), slopes @ self._root

    def _responses(self, distributions: Predicted) -> Floats:
        return np.column_stack(
            [
                self._variables[response.column].expected(distributions[response.column], response)
                for response in self._influence.responses
            ]
        )

    def _room(self, distributions: Predicted) -> Floats | float:
        """p (1 − p), with p the place of the first imputed outcome's mean in its range."""
        for name in self._predictive.errors:
            variable, distribution = self._variables[name], distributions[name]
            if not variable.levels:
                distribution = (
                    (distribution - variable.amounts[0]) / np.ptp(variable.amounts)
                ).clip(0, 1)
            return np.mean(distribution * (1 - distribution), axis=1)
        return 0.0
