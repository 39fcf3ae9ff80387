"""Intervals that hold at every number of labels together (Waudby-Smith et al., 2024).

With n labels so far, n* planned and r = c n / n*, the margin is √((1 + 1/r) log((1 + r) / α²))
standard errors. c makes it least at n*.
"""

import numpy as np
from scipy.special import lambertw, ndtr

from ppci_nb.arrays import Floats
from ppci_nb.core.ratios import from_linear, to_linear
from ppci_nb.core.tails import critical_value

_HIGHEST_LEVEL = 1 - 1e-15


def margin(labels: Floats | float, planned: float, level: float) -> Floats:
    alpha = 1 - level
    r = (-lambertw(-(alpha**2) / np.e, -1).real - 1) * np.maximum(labels, 1) / planned
    return np.asarray(np.sqrt((1 + 1 / r) * np.log((1 + r) / alpha**2)))


def widened(
    values: Floats, ends: Floats, floor: Floats, df: Floats, margins: Floats, level: float
) -> Floats:
    """(2, P). Each of the plain `ends` keeps its shape, and Student's tails."""
    levels = np.broadcast_to(2 * ndtr(margins) - 1, values.shape).clip(max=_HIGHEST_LEVEL)
    wanted = np.maximum(
        [critical_value(float(each), own) for each, own in zip(levels, df, strict=True)], margins
    )
    return from_linear(
        values, to_linear(values, ends, floor) * wanted / critical_value(level, df), floor
    )
