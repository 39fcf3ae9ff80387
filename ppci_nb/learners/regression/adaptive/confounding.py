"""Whether what predicts the outcome also tells the arms, the doses or the two samples apart."""

import numpy as np

from ppci_nb.arrays import Floats
from ppci_nb.learners.features.bases import DOSE
from ppci_nb.learners.features.training import Training
from ppci_nb.learners.regression.adaptive.fit import by_modifier
from ppci_nb.learners.regression.adaptive.smoother import Smoother
from ppci_nb.learners.regression.adaptive.terms import SHARED

_MIN_T = 2.5
_UNLABELED_ROWS = 2_000


def is_confounded(smoother: Smoother, training: Training) -> bool:
    """If not, as in a trial with random labels, what the regression misses biases nothing."""
    states = smoother.intercepts | smoother.terms
    shared = {
        term: state.coefficients
        for term, state in states.items()
        if term.modifier == SHARED and term.kind and DOSE not in term.columns
    }
    if not shared:
        return False
    is_shared = np.array([term in shared for term in states])[smoother.gram.owner]
    baseline = smoother.gram.combine(smoother.coefficients * is_shared)
    # Predictions go with the treatment by responding to it, which confounds nothing.
    if training.layout.covariates and goes_with_treatment(smoother, baseline):
        return True
    others = [fold.unlabeled for fold in training.inner_folds if fold.unlabeled is not None]
    if training.kappa == 1 or not any(map(len, others)):
        return False
    values, weights = [baseline], [smoother.sampling_weight]
    unit = np.concatenate([sample.weight for sample in others]).mean() or 1.0
    for sample in others:
        some = sample.take(slice(None, None, len(sample) * len(others) // _UNLABELED_ROWS + 1))
        values.append(by_modifier(smoother.inputs, shared, some.points)[SHARED])
        weights.append(some.weight / unit)
    is_labeled = (np.arange(sum(map(len, values))) < len(baseline)).astype(float)
    return _go_together(np.concatenate(values), is_labeled, np.concatenate(weights))


def goes_with_treatment(smoother: Smoother, values: Floats, least_t: float = _MIN_T) -> bool:
    """`values` has one for each of the smoother's rows."""
    return any(_go_together(values, d, smoother.weight, least_t) for d in smoother.modifiers[1:])


def _go_together(left: Floats, right: Floats, weight: Floats, least_t: float = _MIN_T) -> bool:
    left, right = (own - np.average(own, weights=weight) for own in (left, right))
    products = weight * left * right
    return bool(abs(products.sum()) > least_t * np.linalg.norm(products))
