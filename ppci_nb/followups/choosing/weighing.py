"""The mean and the variance of the influence function, given what every row has."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ppci_nb.arrays import Floats, Integers
from ppci_nb.core.imputed.imputation import Imputed, Predicted
from ppci_nb.followups.choosing.influence import Influence
from ppci_nb.followups.choosing.laws import Law

# No value of a hidden input is taken to be impossible.
_WARNING = 0.02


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
    """With the hidden outcomes' errors taken to have one covariance in all rows."""

    def __init__(self, law: Law, influence: Influence) -> None:
        self._law, self._influence = law, influence
        self._variables = {own.column: own for own in law.outcomes}
        rows = len(next(iter(law.errors.values()), [0]))
        none = {name: np.zeros((rows, len(v.levels) or 1)) for name, v in self._variables.items()}
        errors = self._responses({**none, **law.errors})
        _, sizes, axes = np.linalg.svd(errors / np.sqrt(rows), full_matrices=False)
        self._root = axes.T * sizes  # (K, K), with the commonest direction first.

    def __call__(self, places: Integers) -> Weighed:
        every = list(self._law.completions(places))
        chance = np.array([own.chance for own in every])[..., None]
        chance = (1 - _WARNING) * chance + _WARNING / len(every)
        values, roots = map(np.array, zip(*map(self.at, every), strict=True))
        mean = np.sum(chance * values, axis=0)
        variance = np.sum(chance * ((values - mean) ** 2 + np.sum(roots**2, axis=-1)), axis=0)
        direction = np.sum(chance * roots[..., 0], axis=0) + (values[-1] - values[0]) / 2
        room = np.sum([own.chance * self._room(own.outcomes) for own in every], axis=0)
        return Weighed(mean, variance, np.where(direction < 0, -1.0, 1.0), room)

    def at(self, completion: Imputed) -> tuple[Floats, Floats]:
        """ψ at these outcomes, (rows, P); and a root of its variance about that, (rows, P, K)."""
        offset, slopes = self._influence.parts(completion.frame)
        y = self._responses(completion.outcomes)
        return offset + np.einsum("npk,nk->np", slopes, y), slopes @ self._root

    def _responses(self, beliefs: Predicted) -> Floats:
        return np.column_stack(
            [
                self._variables[own.column].expected(beliefs[own.column], own)
                for own in self._influence.responses
            ]
        )

    def _room(self, beliefs: Predicted) -> Floats | float:
        """p (1 − p), with p the place of the first hidden outcome's mean in its range."""
        for name in self._law.errors:
            variable, belief = self._variables[name], beliefs[name]
            if not variable.levels:
                belief = ((belief - variable.amounts[0]) / np.ptp(variable.amounts)).clip(0, 1)
            return np.mean(belief * (1 - belief), axis=1)
        return 0.0
