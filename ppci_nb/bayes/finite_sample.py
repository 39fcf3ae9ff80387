"""The covariance that the one-step draws leave out when the representer is shrunk.

A row's noise enters the estimate through its weight and, as far as the weights leave imbalance,
again through the regression. The draws hold both parts, but as if they were independent. Their
covariance vanishes as the representer converges; until then it makes intervals too narrow.
"""

import numpy as np

from ppci_nb.arrays import Floats
from ppci_nb.bayes.scores import Drawn, drawn_scores
from ppci_nb.core.means import Targeted, row_weights
from ppci_nb.learners.regression.base import information_weights


def omitted_covariance(fit: Targeted, drawn: Drawn, plug_in: Floats, gradients: Floats) -> Floats:
    """For each estimate, given its plug-in draws, (draws, P), and `gradients`, (P, raw means).

    A row's pull on a posterior mean is the posterior covariance with the row's log likelihood,
    which holds for any model.
    """
    if drawn.regression is None:
        return np.zeros(len(gradients))
    labeled, rng = fit.held.labeled, np.random.default_rng(0)
    weights = labeled.share[:, None] * (row_weights(fit.held) @ gradients.T)
    information = information_weights(labeled.sample.weight)
    imbalance, noise = plug_in.copy(), np.zeros(plug_in.shape)
    for scores in drawn_scores(fit, labeled, drawn):
        of_rows, fitted = weights[scores.rows], scores.fitted(scores.update())
        residual = scores.sample.y - fitted.mean(axis=0)
        log_likelihood = drawn.regression.observe(scores.rows, rng)[0]
        imbalance -= fitted @ of_rows
        noise += log_likelihood.T @ (of_rows * (residual * information[scores.rows])[:, None])
    return np.mean((imbalance - imbalance.mean(axis=0)) * (noise - noise.mean(axis=0)), axis=0)
