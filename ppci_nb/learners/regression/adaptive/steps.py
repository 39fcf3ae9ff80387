"""Place exactly the thresholds that were found among coarse bins."""

from dataclasses import replace

import numpy as np

from ppci_nb.learners.features.bases import Step
from ppci_nb.learners.regression.adaptive.smoother import Smoother
from ppci_nb.learners.regression.adaptive.terms import Term

_MIN_ROWS = 10


def recut(smoother: Smoother, term: Term) -> Term:
    """The term with each threshold moved to its posterior mean, given the rest of the fit."""
    factors = list(term.factors)
    for place, step in enumerate(term.factors):
        if not isinstance(step, Step):
            continue
        height = smoother.terms[term].coefficients @ smoother.gram.features(term.without(place))
        z = smoother.points.z[:, step.column]
        without = smoother.eta - height * ((z > step.cut) == step.above)
        gain = smoother.log_likelihood(without + height) - smoother.log_likelihood(without)
        rows = np.flatnonzero(height)
        rows = rows[np.argsort(z[rows])]
        z, below = z[rows], np.cumsum(gain[rows])[:-1]
        gaps = np.flatnonzero(np.diff(z) > 0)
        gaps = gaps[np.minimum(len(z) - 1 - gaps, gaps + 1) >= _MIN_ROWS]
        if len(gaps):
            fits = -below[gaps] if step.above else below[gaps]
            cut = np.average((z[gaps] + z[gaps + 1]) / 2, weights=np.exp(fits - fits.max()))
            factors[place] = replace(step, cut=float(cut))
    return replace(term, factors=tuple(factors))
