"""The finite-sample part of the variance: noise that reaches the estimate through the regression.

The correction cancels the regression's error only as far as the weights balance its features.
What imbalance is left lets each training row's noise into the estimate a second time, and lets
the regression's shrinkage in as bias. Both vanish as the representer converges, but ignoring them
is what makes intervals too narrow when the representer is shrunk.
"""

import numpy as np

from ppci_nb.data.records import Floats
from ppci_nb.estimands import Function
from ppci_nb.inference.heldout import HeldOut
from ppci_nb.inference.scores import Scores


def carryover(held: HeldOut, residual: Floats) -> tuple[Floats, Floats]:
    """Each labeled row's further contribution to every total, and a term for their covariance."""
    design, labeled = held.design, held.labeled
    shape = (design.groups, design.question.components + 1)
    further = np.zeros((len(labeled.sample), shape[0] * shape[1]))
    shrinkage, by_fold = np.zeros((2, further.shape[1], further.shape[1]))
    for fold, nuisances in enumerate(held.nuisances):
        tangent = nuisances.regression.linearisation
        if tangent is None or design.has_surrogates:
            continue
        imbalance = sum(
            _imbalance(
                side.scores[block],
                side.share[side.rows[block]],
                kappa,
                side is labeled,
                tangent,
                shape,
            )
            for side, kappa in held.sides
            for block in range(fold, held.split.blocks, held.split.folds)
            if len(side.rows[block])
        )
        trained = np.concatenate([labeled.rows[b] for b in held.split.training_blocks(fold)])
        per_row, covariance = tangent.propagate(np.asarray(imbalance))
        per_row *= residual[trained, None]
        further[trained] += per_row
        by_fold += per_row.T @ per_row
        shrinkage += covariance
    # Chance imbalance, which differs from fold to fold, already shows in the held-out residuals.
    uses = held.split.folds - 1
    chance = (uses * by_fold - further.T @ further) / (uses - 1) if uses > 1 else 0.0
    return further, shrinkage - chance


def _imbalance(
    scores: Scores,
    share: Floats,
    kappa: float,
    corrects: bool,
    tangent: Function,
    shape: tuple[int, int],
) -> Floats:
    """These rows' part of L(φ) − mean α φ, with a row for each total."""
    sample, rows = scores.sample, np.arange(len(share))

    def total(weight: Floats, component: Floats | int, features: Floats) -> Floats:
        by_total = np.zeros((*shape, len(share)))
        by_total[sample.group, component, rows] = share * weight
        return by_total.reshape(-1, len(share)) @ features

    parts = [
        total(kappa * term.coefficient, term.component, term.values(tangent))
        for term in scores.terms
        if kappa > 0
    ]
    if corrects:
        parts.append(total(-scores.alpha, scores.component, tangent(sample.points)))
    return np.sum(parts, axis=0)
