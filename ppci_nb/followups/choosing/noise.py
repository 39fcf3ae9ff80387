"""How much noisier some rows' labels are than others', as far as the labels in hand show it."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from sklearn.linear_model import GammaRegressor

from ppci_nb.arrays import Floats, Integers
from ppci_nb.followups.choosing.laws import FOLDS, Learned

# Of the mean, added to every squared error: where a few labels show none, there may still be some.
_UNSEEN_SHARE = 0.1
# Of each feature's slope on the log of the variance. One is what a perfect feature would have.
_PRIOR_SD = 0.6
_MAX_FACTOR = 12.0


def noise_factor(
    law: Learned, ratio: Floats, hints: Floats
) -> Callable[[Integers, Floats], Floats]:
    """The held-out mean of `ratio` at any places, given their hints, relative to its average.

    `ratio`, (n,), is each labeled row's squared error over its presumed variance, or NaN if it has
    none. `hints`, (n, H), are logs of quantities that it may be proportional to. One more hint
    comes from a regression on all the columns, which is on the log scale to resist outliers. A
    ridge regression of the gamma family then weighs the hints by their evidence.
    """
    usable = ~np.isnan(ratio)
    if np.sum(ratio[usable] > 0) < 4 * FOLDS:
        return lambda places, hints: np.ones(len(places))
    ratio = np.where(usable, ratio / ratio[usable].mean(), 1.0) + _UNSEEN_SHARE
    searched = law.regress(np.log(ratio), usable.astype(float))
    features = np.column_stack([searched(law.labeled), hints])
    low, high = features[usable].min(axis=0), features[usable].max(axis=0)
    fits = [
        _fit(features[own], ratio[own]) for own in (usable & (law.fold != k) for k in range(FOLDS))
    ]
    slopes, levels = (
        np.array([fit.coef_ for fit in fits]),
        np.array([fit.intercept_ for fit in fits]),
    )

    def factor(places: Integers, hints: Floats) -> Floats:
        fold = law.encoded(places)[1]
        features = np.column_stack([searched(places), hints]).clip(low, high)
        found = np.exp(levels[fold] + np.sum(features * slopes[fold], axis=1))
        return found.clip(1 / _MAX_FACTOR, _MAX_FACTOR)

    return factor


def _fit(features: Floats, ratio: Floats) -> GammaRegressor:
    """The penalty is a normal prior, against a likelihood tempered by the errors' dispersion."""
    dispersion = max(ratio.var() / ratio.mean() ** 2, 1.0)
    for _ in range(2):
        penalty = dispersion / (len(ratio) * _PRIOR_SD**2)
        fit = GammaRegressor(alpha=penalty, solver="newton-cholesky").fit(features, ratio)
        dispersion = max(np.mean((ratio / fit.predict(features) - 1) ** 2), 1.0)
    return fit
