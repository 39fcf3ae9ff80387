"""Student's t, which is the normal law at infinite degrees of freedom."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from ppci_nb.arrays import Floats


def quantile(share: float, df: ArrayLike) -> Floats:
    return np.where(np.isinf(df), ndtri(share), stdtrit(df, share))


def critical_value(level: float, df: ArrayLike) -> Floats:
    """The multiple of a standard error that gives a two-sided interval at `level`."""
    return quantile((1 + level) / 2, df)


def share_below(t: ArrayLike, df: ArrayLike) -> Floats:
    return np.where(np.isinf(df), ndtr(t), stdtr(df, t))
