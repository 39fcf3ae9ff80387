"""A quantile is, to first order, the mean of t + (q − 1{Y ≤ t}) / f(t), with f the density."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ppci_nb.arrays import Floats
from ppci_nb.data.kinds import numbers
from ppci_nb.estimands import Quantile
from ppci_nb.followups.choosing.pool import Pool


def as_means(pool: Pool, estimand: Quantile, from_labels: bool) -> Pool:
    """With such an outcome for each level; or, with no labels to go by, the outcome as it is."""
    call = replace(pool.call, estimand=estimand.of_shares)
    if not from_labels:
        return replace(pool, call=call)
    (outcome,), treatment = call.named.outcomes, pool.treatment
    y = np.where(pool.is_labeled, numbers(call.frame[outcome], call.header.origin), np.nan)
    arm = np.zeros(len(y)) if treatment is None else pd.factorize(call.frame[treatment])[0]
    weight = pool.weight / np.where(pool.earlier.is_chosen, pool.earlier.probability, 1.0)
    frame, names = call.frame.drop(columns=[outcome]), []
    for level in estimand.levels:
        values = np.full(len(y), np.nan)
        for code in np.unique(arm[pool.is_labeled]):
            own = pool.is_labeled & (arm == code)
            values[own] = _linearised(y[own], weight[own], level)
        names.append(f"{outcome} at {level:g}")
        frame[names[-1]] = values
    predictions = list(call.named.predictions_of(outcome))
    call = replace(call, frame=frame).having(outcome=names, predictions=predictions)
    columns, needed = (
        (*names, *(name for name in own if name != outcome)) for own in (pool.columns, pool.needed)
    )
    return replace(pool, call=call, columns=columns, needed=needed)


def _linearised(y: Floats, weight: Floats, level: float) -> Floats:
    """1 / f is the slope of the quantile function, over two standard errors on each side."""
    step = 2 * np.sqrt(level * (1 - level) / len(y))
    levels = np.clip([level - step, level, level + step], 0, 1)
    low, middle, high = np.quantile(y, levels, weights=weight, method="inverted_cdf")
    return middle + (level - (y <= middle)) * (high - low) / (levels[2] - levels[0])
