"""Outcome noise that the residuals cannot show, and that the variance must allow for all the same.

A judge who matches 100 labels may still err in 3 rows of every 100. And with one fold, the
residuals are those of rows that the regression has fitted.
"""

import numpy as np

from ppci_nb.arrays import Floats
from ppci_nb.core.heldout import HeldOut

# The variance is at least that of this many errors: with none seen, the rule of three.
MIN_ERRORS = 3.0
_MAX_CLASSES = 12
_NEXT_TO_NOTHING = 0.02
_TRACE = 1e-6


def unseen_noise(held: HeldOut, residual: Floats, weights: Floats) -> Floats:
    """What to add to each variance. `weights`, (rows, estimates), multiply the residuals."""
    squares = weights**2
    seen = residual**2 @ squares
    fit = held.nuisances[0].surrogate or held.nuisances[0].regression
    full = seen
    if held.split.folds == 1 and fit.linearisation is not None:
        full = seen / max(1 - fit.memorised, 0.1)
    typical = squares.sum(axis=0) / np.maximum(np.count_nonzero(squares, axis=0), 1)
    return np.maximum(full, MIN_ERRORS * typical * size_of_an_error(held, residual) ** 2) - seen


def below_the_floor(weights: Floats, residual: Floats, error_size: float) -> Floats:
    """What each estimate's noise lacks of `MIN_ERRORS` errors, in the rows that bear on it most."""
    squares = weights**2
    typical = np.sum(squares**2, axis=0) / squares.sum(axis=0).clip(min=1e-300)
    return (MIN_ERRORS * typical * error_size**2 - residual**2 @ squares).clip(min=0)


def trace_of_noise(held: HeldOut, residual: Floats, weights: Floats) -> Floats:
    """Like `weights`: tiny errors for each mean with no residuals, as in an arm with no events.

    A variance is widened by scaling its errors, which needs some to scale.
    """
    trace = _TRACE * size_of_an_error(held, residual)
    is_nil = residual**2 @ weights**2 < trace**2 * np.sum(weights**2, axis=0)
    if not is_nil.any():
        return np.zeros_like(weights)
    signs = np.random.default_rng(0).choice([-trace, trace], len(residual))
    return signs[:, None] * weights * is_nil


def size_of_an_error(held: HeldOut, residual: Floats) -> float:
    """How far off a prediction is when it is not exact; zero if errors come in all sizes."""
    y, design = held.labeled.sample.y, held.design
    if design.predicts_itself:
        return 0.0
    if not design.has_surrogates:
        is_binary = design.bounds is not None and np.isin(y, design.bounds).all()
        return float(np.ptp(y)) if is_binary else 0.0
    values = np.unique(y)
    if len(values) <= _MAX_CLASSES:
        return float(np.median(np.diff(values)))
    return float(y.std()) if np.median(np.abs(residual)) < _NEXT_TO_NOTHING * y.std() else 0.0
