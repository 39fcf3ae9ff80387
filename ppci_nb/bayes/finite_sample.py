"""The covariance that the one-step draws leave out when the representer is shrunk.

A row's noise enters the estimate through its weight and, as far as the weights leave imbalance,
again through the regression. The draws hold both parts, but as if they were independent. Their
covariance vanishes as the representer converges; until then it makes intervals too narrow.
"""

from collections.abc import Iterator

import numpy as np

from ppci_nb.arrays import Floats
from ppci_nb.bayes.pieces import Piece
from ppci_nb.inference.heldout import HeldOut
from ppci_nb.learners.regression.base import information_weights


def carried_covariance(
    held: HeldOut, rows: Iterator[Piece], plug_in: Floats, gradients: Floats
) -> Floats:
    """That covariance for each estimate, given its plug-in draws and its gradient in the totals.

    A row's pull on a posterior mean is the posterior covariance with the row's log likelihood,
    which holds for any model.
    """
    design, weight = held.design, held.labeled.sample.weight
    shape = (design.groups, design.question.components + 1)
    information, rng = information_weights(weight), np.random.default_rng(0)
    imbalance, noise = plug_in.T.copy(), np.zeros(plug_in.T.shape)
    for piece in rows:
        alpha = gradients @ piece.weights(shape) / weight.sum()
        residual = piece.sample.y - piece.fitted.mean(axis=1)
        log_likelihood = piece.drawn.regression.observe(piece.rows, rng)[0]
        imbalance -= alpha @ piece.fitted
        noise += alpha * residual * information[piece.rows] @ log_likelihood
    imbalance -= imbalance.mean(axis=1, keepdims=True)
    return np.mean(imbalance * (noise - noise.mean(axis=1, keepdims=True)), axis=1)
