"""How much noisier some rows' labels are than others', as far as the labels in hand show it."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd
from sklearn.linear_model import GammaRegressor

from ppci_nb.arrays import Floats, Integers
from ppci_nb.followups.choosing.pool import Pool
from ppci_nb.followups.choosing.predictive import FOLDS, Learned

# Of the mean, added to every squared error: where a few labels show none, there may still be some.
_UNSEEN_SHARE = 0.1
# Of each feature's slope on the log of the variance. One is what a perfect feature would have.
_PRIOR_SD = 0.6
_MAX_FACTOR = 12.0
CORRELATION, _PRIOR_CLUSTERS = 0.1, 5
"""That of two errors in a cluster, as presumed; and how many clusters that guess is worth."""


def noise_factor(
    predictive: Learned, ratio: Floats, hints: Floats
) -> Callable[[Integers, Floats], tuple[Floats, Integers]] | None:
    """The held-out mean of `ratio` at any places, given their hints, over its average.

    With it come the places' folds. If the labels show too few errors, there is no such function.

    `ratio`, (n,), is each labeled row's squared error over its presumed variance, or NaN if it has
    none. `hints`, (n, H), are logs of quantities that it may be proportional to. One more hint
    comes from a regression on all the columns, which is on the log scale to resist outliers. A
    ridge regression of the gamma family then weighs the hints by their evidence.
    """
    usable = ~np.isnan(ratio)
    if np.sum(ratio[usable] > 0) < 4 * FOLDS:
        return None
    ratio = np.where(usable, ratio / ratio[usable].mean(), 1.0) + _UNSEEN_SHARE
    searched = predictive.regress(np.log(ratio), usable.astype(float))
    features = np.column_stack([searched(predictive.labeled), hints])
    low, high = features[usable].min(axis=0), features[usable].max(axis=0)
    fits = [
        _fit(features[kept], ratio[kept])
        for kept in (usable & (predictive.fold != k) for k in range(FOLDS))
    ]
    slopes, levels = (
        np.array([fit.coef_ for fit in fits]),
        np.array([fit.intercept_ for fit in fits]),
    )

    def factor(places: Integers, hints: Floats) -> tuple[Floats, Integers]:
        fold = predictive.encoded(places)[1]
        features = np.column_stack([searched(places), hints]).clip(low, high)
        found = np.exp(levels[fold] + np.sum(features * slopes[fold], axis=1))
        return found.clip(1 / _MAX_FACTOR, _MAX_FACTOR), fold

    return factor


def _fit(features: Floats, ratio: Floats) -> GammaRegressor:
    """The penalty is a normal prior, against a likelihood tempered by the errors' dispersion."""
    dispersion = max(ratio.var() / ratio.mean() ** 2, 1.0)
    for _ in range(2):
        penalty = dispersion / (len(ratio) * _PRIOR_SD**2)
        fit = GammaRegressor(alpha=penalty, solver="newton-cholesky").fit(features, ratio)
        dispersion = max(np.mean((ratio / fit.predict(features) - 1) ** 2), 1.0)
    return fit


def even_over_folds(scale: Floats, sd: Floats, fold: Integers) -> Floats:
    """Or else a label, by raising the sds in other folds, would lower its own probability."""
    return (
        scale * np.bincount(fold, sd)[fold] / np.bincount(fold, sd * scale)[fold].clip(min=1e-300)
    )


def noise_level(pool: Pool, labeled: Integers, squares: Floats, presumed: Floats) -> float:
    """The factor on all conditional sds under which the labeled rows' errors add up as presumed."""
    probability = np.where(pool.earlier.is_chosen, pool.earlier.probability, 1.0)[labeled]
    # Each row counts as it will in the variance, where the next probabilities follow the
    # conditional sds.
    weight = 1 / (probability * np.sqrt(presumed + 0.05 * presumed.mean() + 1e-300))
    return float(np.sqrt(weight @ squares / (weight @ presumed or 1.0)))


def error_correlation(
    pool: Pool, labeled: Integers, errors: Floats, signed: Floats, priority: Floats
) -> float:
    """Of two errors in one cluster, by least squares over the pairs of labeled rows."""
    if not pool.has_clusters:
        return 0.0
    unit = pool.unit[labeled]

    def over_pairs(values: Floats) -> Floats:
        sums, squares = (pd.DataFrame(column).groupby(unit).sum() for column in (values, values**2))
        return (sums**2 - squares).to_numpy() @ priority**2

    seen, presumed = over_pairs(errors * signed), over_pairs(signed**2)
    clusters = int(np.count_nonzero(presumed > 0))
    found = np.clip(seen.sum() / (presumed.sum() or 1.0), 0, 1)
    return float(np.average([found, CORRELATION], weights=[clusters, _PRIOR_CLUSTERS]))
