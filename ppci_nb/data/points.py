"""The places at which a fitted function is evaluated."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ppci_nb.arrays import Floats, Index, Integers


@dataclass(frozen=True, eq=False)
class Points:
    """Places at which a regression or a representer is evaluated."""

    d: Floats
    """The arm's code, the standardised dose, or zero with no treatment. NaN where unknown."""
    z: Floats
    """Standardised covariates, a column per `Layout.features`. NaN is missing, until filled."""
    factor: Floats | None = None
    """The known factor of the representer here, which carries its sign. None if unknown."""
    codes: Integers | None = None
    """Each row's level in each of `Layout.coded`, which `z` shows only for the commonest levels.

    Equal codes mean equal levels, and nothing more. Points that share `z` share these too.
    """
    chances: Floats | None = None
    """(rows, arms): the known probabilities of the arms, if they were randomised."""

    def __len__(self) -> int:
        return len(self.d)

    def take(self, index: Index) -> Points:
        return Points(
            self.d[index],
            self.z[index],
            take_if_any(self.factor, index),
            take_if_any(self.codes, index),
            take_if_any(self.chances, index),
        )

    def thinned(self, most: int) -> Points:
        return self if len(self) <= most else self.take(spaced(len(self), most))

    def at(self, d: Floats, factor: Floats | None = None) -> Points:
        """The same covariates under other treatments."""
        return Points(d, self.z, factor, self.codes, self.chances)


def spaced(size: int, most: int) -> Integers:
    """At most `most` of `size` rows: evenly spread, but at no fixed step, as rows may cycle."""
    if size <= most:
        return np.arange(size)
    jitter = np.arange(most) * 0.6180339887498949 % 1
    edges = np.arange(most + 1) * size // most
    return edges[:-1] + (jitter * np.diff(edges)).astype(np.int64)


def take_if_any(values: NDArray[Any] | None, index: Index) -> NDArray[Any] | None:
    return None if values is None else values[index]
