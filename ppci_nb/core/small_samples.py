"""The three small-sample rules that every estimate shares: leverage, unseen errors and df.

Each reads only the weights w that an estimate puts on the labeled rows' residuals, (n, P).
"""

import numpy as np

from ppci_nb.arrays import Floats
from ppci_nb.core.sums import Units, by_cluster

_MAX_LEVERAGE = 0.9
# With none seen, this is the rule of three.
_MIN_ERRORS = 3.0


def leverage_factor(leverage: Floats) -> Floats:
    """1 / (1 − min(h, 0.9)), which turns a residual into that of a fit without its unit (HC3).

    Past the cap, a unit all but settles its own fit. Its estimate then has about one degree of
    freedom, and that, more than any factor, widens the interval.
    """
    return 1 / (1 - np.minimum(leverage, _MAX_LEVERAGE))


def unseen_error_rate(weights: Floats) -> Floats:
    """(P,): 3 / n, with n = (Σ |w|)² / Σ w² the effective number of rows behind each estimate.

    A judge who matches 100 labels may still err in 3 rows of every 100.
    """
    return _MIN_ERRORS / _kish(np.abs(weights)).clip(min=1.0)


def unseen_variance(weights: Floats, residual: Floats, error_size: float) -> Floats:
    """(P,): max(rate × error_size² × Σ w² − Σ w² r², 0), for the `unseen_error_rate`.

    It lifts the variance that the residuals r show to that of the errors that they may not show.
    """
    squares = weights**2
    floor = unseen_error_rate(weights) * error_size**2 * squares.sum(axis=0)
    return (floor - residual**2 @ squares).clip(min=0)


def effective_units(weights: Floats, cluster: Units | None) -> Floats:
    """(P,): G = (Σ v)² / Σ v², over the units: clusters, or else rows.

    A unit's share of the variance is taken for v = Σ |w| × √(Σ w²) over its rows, which lies
    between those of independent and of identical rows.
    """
    sizes = np.abs(weights) / np.abs(weights).max(axis=0, initial=1e-300)
    if cluster is None:
        return _kish(sizes**2)
    together, apart = (by_cluster(rows, cluster).to_numpy() for rows in (sizes, sizes**2))
    return _kish(together * np.sqrt(apart))


def degrees_of_freedom(units: Floats, unlabeled_share: Floats, unlabeled_units: float) -> Floats:
    """(P,): ν = min(G − 1, 1 / ((1 − f)² / (G − 1) + f² / (G̃ − 1))), by Satterthwaite's rule.

    G is the `effective_units` of the labeled rows. The share f of the variance comes from G̃
    unlabeled clusters. Neither G − 1 nor G̃ − 1 is taken below one.
    """
    labeled, unlabeled = np.maximum(units - 1, 1.0), max(unlabeled_units - 1, 1.0)
    with np.errstate(divide="ignore"):
        both = 1 / ((1 - unlabeled_share) ** 2 / labeled + unlabeled_share**2 / unlabeled)
    return np.minimum(labeled, both)


def _kish(sizes: Floats) -> Floats:
    scaled = sizes / sizes.max(axis=0, initial=1e-300)
    return scaled.sum(axis=0) ** 2 / np.sum(scaled**2, axis=0).clip(min=1e-300)
