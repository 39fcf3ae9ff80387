"""ppi_py's intervals, as (rows, 2) arrays. It takes predictions of the outcome alone."""

from collections.abc import Sequence

import numpy as np
import ppi_py

_INTERVALS = {
    "linear": ppi_py.ppi_ols_ci,
    "logistic": ppi_py.ppi_logistic_ci,
    "poisson": ppi_py.ppi_poisson_ci,
}


def coefficients(
    family: str, b: np.ndarray, y: np.ndarray, predicted: np.ndarray, is_labeled: np.ndarray
) -> np.ndarray:
    """PPI++, which tunes its one weight itself."""
    b, y, predicted = (np.asarray(own, float) for own in (b, y, predicted))
    labeled = b[is_labeled], y[is_labeled], predicted[is_labeled]
    ends = _INTERVALS[family](*labeled, b[~is_labeled], predicted[~is_labeled], alpha=0.05)
    return np.column_stack(ends)


def quantiles(
    levels: Sequence[float], y: np.ndarray, predicted: np.ndarray, is_labeled: np.ndarray
) -> np.ndarray:
    """NaN where it finds no interval."""
    y, predicted = np.asarray(y, float), np.asarray(predicted, float)
    samples = y[is_labeled], predicted[is_labeled], predicted[~is_labeled]
    ends = np.full((len(levels), 2), np.nan)
    for row, level in enumerate(levels):
        try:
            ends[row] = ppi_py.ppi_quantile_ci(*samples, level, alpha=0.05)
        except IndexError:
            continue
    return ends


def mean(y: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """From labels with NaN, and one column of predictions."""
    is_labeled, predicted = ~np.isnan(y), scores[:, 0]
    samples = y[is_labeled], predicted[is_labeled], predicted[~is_labeled]
    return np.ravel(ppi_py.ppi_mean_ci(*samples, alpha=0.05))
