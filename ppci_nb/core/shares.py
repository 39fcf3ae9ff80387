"""Intervals for estimates that lie between zero and one, such as a precision.

Each is taken for a binomial share of n = p (1 − p) / variance rows, as in Korn and Graubard (1998).
Where no label errs that is 0 / 0, so both parts get half an error's worth, which makes n the number
of labels that the share rests on.
"""

from dataclasses import replace

import numpy as np

from ppci_nb.arrays import Floats
from ppci_nb.core.estimates import Estimates
from ppci_nb.core.few_events import SkewedInterval
from ppci_nb.core.influence import Influence
from ppci_nb.core.sums import variances


def as_shares(influence: Influence, bounds: Floats) -> Estimates:
    """`bounds` is (P, 2), and the rows that have (0, 1) are the shares."""
    estimates, skewed = influence.estimates, dict[int, SkewedInterval]()
    values, step = estimates.values.clip(*bounds.T), _one_label(influence)
    if estimates.draws is not None:
        return replace(estimates, values=values, draws=estimates.draws.clip(*bounds.T))
    # A floor for unseen errors, which the half error stands for here, counts up to the binomial's.
    variance = np.minimum(estimates.se**2, values * (1 - values) * step)
    variance = np.maximum(variance, variances(influence.parts.asymptotic))
    for row in np.flatnonzero((bounds == (0, 1)).all(axis=1) & (step > 0)).tolist():
        share, half = values[row], step[row] / 2
        size = (share * (1 - share) + half) / (variance[row] + half * step[row])
        cell = np.array([[1.0], [share], [max(size, 1.0)]])
        skewed[row] = SkewedInterval(float(share), 0.0, cell[0], cell[1], cell[2], (0.0, 1.0))
    return replace(estimates, values=values, skewed=skewed)


def _one_label(influence: Influence) -> Floats:
    """(P,): how far each estimate moves if one usual label is the other answer."""
    step = np.zeros(len(influence.values))
    for rows in influence.labeled:
        if rows.weights is not None:
            usual = np.sum(rows.weights**2, axis=0) / np.abs(rows.weights).sum(0).clip(min=1e-300)
            step = np.maximum(step, np.max(usual[:, None] * np.abs(rows.into), axis=0))
    return step
