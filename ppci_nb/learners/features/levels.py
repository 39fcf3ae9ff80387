"""The levels of a category that some rows have, however many they are."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ppci_nb.arrays import Floats, Integers
from ppci_nb.data.points import Points


@dataclass(frozen=True, eq=False)
class Levels:
    column: int
    """Of `Points.codes`."""
    known: pd.Index

    @classmethod
    def all_of(cls, points: Points) -> list[Levels]:
        """One for each coded category that varies among these points."""
        if points.codes is None:
            return []
        found = (cls(j, pd.Index(pd.unique(codes))) for j, codes in enumerate(points.codes.T))
        return [levels for levels in found if len(levels) > 1]

    def __len__(self) -> int:
        return len(self.known)

    def __call__(self, points: Points) -> Integers:
        """Each point's place among the known levels; one past the last if its level is new."""
        assert points.codes is not None
        return self.known.get_indexer(points.codes[:, self.column]) % (len(self) + 1)

    def counts(self, points: Points) -> Integers:
        """How many of the points have each known level."""
        return np.bincount(self(points), minlength=len(self) + 1)[:-1]

    def sums(self, points: Points, values: Floats) -> Floats:
        """Of each row of `values`, by the points' level: (rows of values, levels + 1)."""
        level = self(points)
        return np.array([np.bincount(level, own, len(self) + 1) for own in values], dtype=float)
