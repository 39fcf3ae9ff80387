"""Widen some linear combinations of a vector's errors, and keep one covariance for them all.

Finite-sample allowances are worked out for each reported combination alone: an effect, and each
arm's mean. Adding them to a diagonal would give the effect less the difference of the means an
error, which it cannot have. So one linear map T of the errors is found that gives each combination
its variance, by iterative proportional scaling (Speed and Kiiveri, 1986).
"""

import numpy as np

from ppci_nb.arrays import Floats
from ppci_nb.core.sums import compact_root

_MAX_SWEEPS = 200
_SOLVED = 1e-10


def inflation(root: Floats, combinations: Floats, wanted: Floats) -> Floats:
    """(S C, S C): T such that `root @ T` gives the `wanted` variances, of the shape (S, D).

    `root` is (rows, S C), and `combinations` is (D, C), the same in each scope. If no covariance
    has all those variances, the first combination has its own.
    """
    size = combinations.shape[1]
    whole = np.zeros((root.shape[1],) * 2)
    for scope, variances in enumerate(wanted):
        place = slice(scope * size, (scope + 1) * size)
        whole[place, place] = _in_one_scope(compact_root(root[:, place]), combinations, variances)
    return whole


def _in_one_scope(root: Floats, combinations: Floats, wanted: Floats) -> Floats:
    change = np.eye(root.shape[1])
    for _ in range(_MAX_SWEEPS):
        largest = 0.0
        for combination, variance in zip(combinations[::-1], wanted[::-1], strict=True):
            errors = root @ change
            along = errors @ combination
            if (now := float(along @ along)) > 0:
                # Scale this combination. The others follow as far as they regress on it.
                growth = np.sqrt(variance / now) - 1
                change = change + growth / now * np.outer(change @ combination, along @ errors)
                largest = max(largest, abs(growth))
        if largest < _SOLVED:
            break
    return change
