"""The Pareto k of Vehtari et al. (2024): how heavy the upper tail of a set of weights is.

ArviZ has it too, but takes seconds to import and needs a home folder that it can write to.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import softmax

from ppci_nb.arrays import Floats

_SHORTEST_TAIL = 5
_PRIOR_SHAPE, _PRIOR_ROWS = 0.5, 10


def tail_length(count: int) -> int:
    """How many of the largest of `count` weights decide their Pareto k, the cut-off included."""
    return min(int(np.ceil(min(count / 5, 3 * np.sqrt(count)))) + 1, count)


def pareto_k(weights: ArrayLike) -> float | None:
    """The shape of the upper tail of the positive weights. Above 0.7 their mean is unreliable.

    None if there is no tail to fit: too few weights, or ties among the largest, as in a trial.
    """
    values = np.asarray(weights, dtype=np.float64)
    values = np.sort(values[values > 0])
    tail = values[len(values) - tail_length(len(values)) :]
    distinct = np.count_nonzero(np.diff(tail) > 1e-9 * tail[1:])
    if distinct <= max(_SHORTEST_TAIL, len(tail) // 2):
        return None
    with np.errstate(all="ignore"):
        excess = (tail[tail > tail[0]] - tail[0]) / tail[-1]
        shape = np.average([_shape(excess), _PRIOR_SHAPE], weights=[len(excess), _PRIOR_ROWS])
    return float(shape) if np.isfinite(shape) else None


def _shape(excess: Floats) -> float:
    """Zhang and Stephens (2009), for sorted values: θ = −k/σ is averaged over its likelihood."""
    size = len(excess)
    nodes, quartile = 30 + int(np.sqrt(size)), excess[int(size / 4 + 0.5) - 1]
    theta = 1 / excess[-1] + (1 - np.sqrt(nodes / (np.arange(nodes) + 0.5))) / (3 * quartile)
    k = np.log1p(-np.outer(theta, excess)).mean(axis=1)
    log_likelihood = size * (np.log(-theta / k) - k - 1)
    return float(np.log1p(-(softmax(log_likelihood) @ theta) * excess).mean())
