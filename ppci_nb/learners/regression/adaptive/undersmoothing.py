"""Widen the priors that suit prediction, for the sake of the estimate.

Shrinkage biases the estimate wherever the weights are imperfect too, whereas noise averages out.
"""

import numpy as np

from ppci_nb.arrays import Floats
from ppci_nb.learners.features.clustering import cluster_sums
from ppci_nb.learners.regression.adaptive.smoother import Smoother, State
from ppci_nb.learners.regression.adaptive.terms import SHARED, Term

_WIDENING, _FOR_CONFOUNDERS = 3.0, 4.0
_MIN_SEEN_SHARE = 0.05
# Pairs have passed a test already, and their shrunken fit shows the treatment only faintly.
_CONFOUNDING_T, _CONFOUNDING_T_OF_PAIRS = 3.0, 1.5


def undersmooth(smoother: Smoother) -> Floats:
    """Refit, and return the precision of each coefficient by which its bias is to be sized.

    Single arms' terms are spared, since a small arm's curves would swing freely. A dense family
    that goes with the treatment is widened further, as its many small biases all add up, and from
    no less than the faintest signal that its own test could have found.
    """
    states = {
        term: state for term, state in _absent_levels(smoother) if _confounds(smoother, term, state)
    }
    wider, factors = {}, dict.fromkeys(smoother.intercepts, 1.0)
    for term, state in (smoother.terms | states).items():
        is_of_one_arm = smoother.layout.arms > 1 and term.modifier != SHARED
        factor, variance = 1.0 if is_of_one_arm else _WIDENING, state.variance
        if not term.is_sparse and _confounds(smoother, term, state):
            factor *= _FOR_CONFOUNDERS
            variance = (
                variance if is_of_one_arm else max(variance, _faintest(smoother, term, state))
            )
        wider[term], factors[term] = State(variance * factor, state.coefficients), factor
    # Noise that the outcomes do not have was reason to stop searching, and is none to shrink.
    smoother.noise *= max(smoother.seen_share, _MIN_SEEN_SHARE)
    smoother.refit(wider, tune=False)
    # The bias is precision × coefficient, and the coefficients are no larger than they were.
    ordered = np.array([factors[term] for term in smoother.intercepts | smoother.terms])
    return smoother.prior_precisions / ordered[smoother.gram.owner]


def _absent_levels(smoother: Smoother) -> list[tuple[Term, State]]:
    """The categories whose levels were too faint to join, each with a trace of its mean scores."""
    found = []
    for levels in smoother.levels:
        if (term := Term(levels=levels, kind="levels")) not in smoother.terms:
            both = np.vstack([smoother.score, smoother.gram.precision])
            scores, sizes = levels.sums(smoother.points, both)[:, :-1]
            found.append((term, State(0.0, 1e-6 * scores / (sizes + sizes.mean()))))
    return found


def _confounds(smoother: Smoother, term: Term, state: State) -> bool:
    """Whether the term's fitted effect plainly differs between the arms, or with the dose."""
    x, slopes = smoother.gram.features(term, modified=False), state.coefficients
    effect = slopes @ x if term.levels is None else slopes[term.levels(smoother.points)] * x[0]
    treatment = smoother.modifiers[1:] - smoother.modifiers[1:].mean(axis=1, keepdims=True)
    products = cluster_sums((treatment * (effect - effect.mean())).T, smoother.cluster)
    least = _CONFOUNDING_T_OF_PAIRS if term.kind == "pairs" else _CONFOUNDING_T
    limit = least * np.linalg.norm(products, axis=0)
    return bool(np.any(np.abs(products.sum(axis=0)) > limit))


def _faintest(smoother: Smoother, term: Term, state: State) -> float:
    """The prior variance that raises the family's mean t² by a few standard errors."""
    x, count = smoother.gram.features(term), len(state.coefficients)
    information = np.einsum("ij,ij,j->", x, x, smoother.gram.precision) / count / smoother.noise
    # Weights cannot balance a level of a few rows, so levels are left to the regression.
    errors = 2.0 if term.levels is None else 6.0
    return float(errors * np.sqrt(2 / count) / max(information, 1e-12))
