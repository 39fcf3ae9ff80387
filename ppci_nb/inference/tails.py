"""Student's t, which is the normal law at infinite degrees of freedom."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from ppci_nb.arrays import Floats


def quantile(share: float, freedom: ArrayLike) -> Floats:
    return np.where(np.isinf(freedom), ndtri(share), stdtrit(freedom, share))


def critical_value(level: float, freedom: ArrayLike) -> Floats:
    """The multiple of a standard error that gives a two-sided interval at `level`."""
    return quantile((1 + level) / 2, freedom)


def share_below(t: ArrayLike, freedom: ArrayLike) -> Floats:
    return np.where(np.isinf(freedom), ndtr(t), stdtr(freedom, t))
