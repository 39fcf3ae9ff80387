"""Columns that were computed from an outcome with ties, such as one that is often zero.

A log with its zeros filled in is not monotone, and a flag for zero cuts at a gap, so neither looks
like a plain recoding.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.special import gammaln

from ppci_nb.arrays import Floats, Mask
from ppci_nb.data.screens.evidence import LOG_COINCIDENCE, moves_one_way

_MIN_TIES, _MIN_SHARE = 3, 0.03


def candidates(z: Floats, y: Floats) -> list[int]:
    """The features that are constant where the outcome is at one of its heaps."""
    found = np.zeros(z.shape[1], dtype=bool)
    for heap in _heaps(y):
        at_heap = np.nan_to_num(z[heap], nan=np.inf)
        found |= (at_heap == at_heap[0]).all(axis=0)
    return np.flatnonzero(found).tolist()


def computed_from(feature: Floats, y: Floats) -> str | None:
    """How, as the words between the column's name and the outcome's."""
    seen = ~np.isnan(feature)
    feature, y = feature[seen], y[seen]
    if len(np.unique(y)) <= 2:  # Every function of a binary outcome is a plain copy.
        return None
    for heap in _heaps(y):
        if np.ptp(feature[heap]) > 0:
            continue
        rest, source = feature[~heap], y[~heap]
        if np.ptp(rest) == 0:
            if rest[0] != feature[heap][0] and _is_beyond_chance(heap):
                return f"marks exactly the rows with the value {y[heap][0]:g} of"
        elif heap.mean() >= _MIN_SHARE and _follows(rest, source):
            return "is a recoding of"
    return None


def _follows(feature: Floats, y: Floats) -> bool:
    """Whether it is monotone in the outcome, and no strong cause that sets clusters apart."""
    if not (_is_beyond_chance(feature) and moves_one_way(feature[:, None], y)[0]):
        return False
    values, first = np.unique(y, return_index=True)
    steps, changes = np.diff(values), np.diff(feature[first]) != 0
    return bool(changes.all() or steps[changes].min() <= steps[~changes].max())


def _heaps(y: Floats) -> Iterator[Mask]:
    for value in dict.fromkeys((0.0, y.min(), y.max())):
        if _MIN_TIES <= (heap := y == value).sum() < len(y):
            yield heap


def _is_beyond_chance(values: Floats | Mask) -> bool:
    counts = np.unique(values, return_counts=True)[1]
    return bool(gammaln(counts + 1).sum() - gammaln(len(values) + 1) < LOG_COINCIDENCE)
