"""What the screens look at, and what they conclude."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from itertools import groupby

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln

from ppci_nb.arrays import Floats, Integers, Mask
from ppci_nb.data.covariates import Covariate
from ppci_nb.data.kinds import MANY_LEVELS
from ppci_nb.data.selection import Selection
from ppci_nb.data.treatment import Treatment
from ppci_nb.errors import Message
from ppci_nb.io.origin import only

LOG_COINCIDENCE = np.log(1e-7)
"""A pattern counts only if unrelated columns would show it more rarely than this."""


@dataclass(frozen=True)
class Suspicion:
    code: str
    """That of its warning."""
    columns: tuple[Hashable, ...]
    finding: str
    """The start of a sentence, which the verdict completes."""
    certain: bool
    """Whether the columns are left out. Where the data cannot tell, they are kept."""
    advice: str = ""

    def warning(self, text: str) -> Message:
        return Message(text, self.code, option="covariates", column=only(self.columns))


@dataclass(frozen=True, eq=False)
class Evidence:
    """The labeled rows. Screens search the probe, and confirm what they find on all rows."""

    selection: Selection
    outcome: Hashable
    y: Floats
    treatment: Treatment | None
    d: Floats
    places: Integers
    """Each labeled row's position in the user's table."""
    lacks: Callable[[Hashable], bool]
    """Whether there are unlabeled rows, and none has a value in this column."""

    def probe(self) -> tuple[Integers, Floats, list[tuple[Covariate, int]]]:
        """Some rows, their features, and each feature's covariate and place within it.

        A weekday or a season is no column of the user's, and so is no leak.
        """
        active = self.selection.active()
        owners = [(c, place) for c in active for place in range(len(c.features))]
        given = [j for j, (c, place) in enumerate(owners) if place not in c.derived]
        z = self.selection.probe(active)
        return self.selection.probe_rows, z[:, given], [owners[j] for j in given]

    def may_recode(
        self, z: Floats, owners: list[tuple[Covariate, int]], source: Floats
    ) -> list[int]:
        """The features of the probe that may be monotone in `source`, which has every row."""
        found = np.flatnonzero(moves_one_way(z, source[self.selection.probe_rows])).tolist()
        ends, kept = np.array([source.argmin(), source.argmax()]), []
        # A rare flag is constant in the probe. If it is a cut, it differs between the two ends.
        for covariate, places in groupby(found, key=lambda j: owners[j][0]):
            low, high = self.selection.at([covariate], ends)
            kept += [j for j in places if low[owners[j][1]] != high[owners[j][1]]]
        return kept

    def feature(self, covariate: Covariate, place: int) -> Floats:
        return self.selection.matrix([covariate])[:, place]


def moves_one_way(z: Floats, by: Floats) -> NDArray[np.bool_]:
    """For each column, whether it is a monotone function of `by`, missing values aside."""
    order = np.argsort(by)
    steps = np.diff(z[order], axis=0)
    rises, falls = steps > 1e-9, steps < -1e-9
    at_ties = (rises | falls)[np.diff(by[order]) == 0].any(axis=0)
    return ~(rises.any(axis=0) & falls.any(axis=0)) & ~at_ties


def is_beyond_coincidence(values: Floats | Mask) -> bool:
    """Whether these values have so many orders that any given one would be no accident."""
    counts = np.unique(values, return_counts=True)[1]
    return bool(gammaln(counts + 1).sum() - gammaln(len(values) + 1) < LOG_COINCIDENCE)


def recodes(column: Floats, source: Floats) -> str | None:
    """How `column` was computed from `source`, if it was: as a "transform" or as a "cut"."""
    seen = ~np.isnan(column)
    column, source = column[seen], source[seen]
    if not (is_beyond_coincidence(column) and moves_one_way(column[:, None], source)[0]):
        return None
    levels = np.unique(column)
    if len(levels) >= 0.95 * len(np.unique(source)):
        return "transform"
    if len(levels) > MANY_LEVELS:
        return None
    return "cut" if all(_is_cut(source, column == end) for end in levels[[0, -1]]) else None


def _is_cut(source: Floats, inside: NDArray[np.bool_]) -> bool:
    """Whether one distribution was cut in two, rather than two that a strong cause set apart."""
    low, high = sorted((source[inside], source[~inside]), key=np.mean)
    spread = min(low.std(), high.std())
    if high.min() - low.max() >= 0.1 * spread:
        return False
    # A cut tail is densest at the cut. A whole cluster's mean is two or more deviations from it.
    edge = (low.max() + high.min()) / 2
    return bool(min(abs(part.mean() - edge) / part.std() for part in (low, high)) < 1.8)
