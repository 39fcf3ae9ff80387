"""Whether a column's values group the rows, so that each can have an effect of its own."""

import numpy as np
from numpy.typing import NDArray

from ppci_nb.arrays import Floats, Integers
from ppci_nb.data.kinds import MANY_LEVELS

_MIN_SHARE_WITHIN = 0.03
_MIN_ROWS_PER_LEVEL = 1.25


def repeats(codes: Integers) -> bool:
    """Whether there are many levels, and enough rows in them to tell a level from noise."""
    return MANY_LEVELS < len(np.unique(codes)) <= len(codes) / _MIN_ROWS_PER_LEVEL


def settles(codes: NDArray[np.integer], d: Floats) -> bool:
    """Whether the treatment hardly varies within a level, as when whole days or sites get it."""
    level = np.unique(codes, return_inverse=True)[1]
    sizes = np.bincount(level)
    within = d - (np.bincount(level, d) / sizes)[level]
    return bool(within @ within < _MIN_SHARE_WITHIN * d.var() * (len(d) - len(sizes)))
