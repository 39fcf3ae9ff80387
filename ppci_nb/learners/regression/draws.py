"""What sampling returns."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ppci_nb.arrays import Floats, Integers
from ppci_nb.data.points import Points
from ppci_nb.errors import Message

BLOCK_ROWS = 256
"""Draws of the regression are evaluated at no more rows than this at a time."""


@dataclass(frozen=True, eq=False)
class Run:
    """A sampler's output. Arrays have the shape (chain, draw, ...)."""

    sampler: str
    """Either 'nuts' or 'svi'."""
    positions: Floats
    stats: Mapping[str, NDArray[Any]] = field(default_factory=dict)
    """Under ArviZ's names."""
    warnings: tuple[Message, ...] = ()


class RegressionDraws(ABC):
    """Posterior draws of γ. Its values have a row for each point and a column for each draw."""

    description: str
    run: Run
    parameters: Mapping[str, Floats]
    """Of the shape (chain, draw, ...)."""
    axes: Mapping[str, tuple[str, Sequence[str]]] = {}
    """The name and the labels of the last axis, for the parameters that have them."""

    @property
    def count(self) -> int:
        """The number of draws in all chains together."""
        return self.run.positions[..., 0].size

    @abstractmethod
    def __call__(self, points: Points) -> Floats: ...

    @abstractmethod
    def slope(self, points: Points) -> Floats:
        """The derivative in the standardised dose."""

    @abstractmethod
    def observe(self, rows: Integers, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """The log likelihood of these training rows, and outcomes simulated for them."""
