"""Take out of the rows' scores any pattern that the user's regression left in its residuals.

Weights that balance the whole target need not balance each part of it. So a pattern that cancels in
the average effect could pass for variation in it. With g the default learner's cross-fitted
regression of the residuals, the scores become those of γ + g.
"""

from dataclasses import replace

import numpy as np

from ppci_nb.core.design import Design
from ppci_nb.core.heldout import cross_fit
from ppci_nb.core.row_scores import RowScores
from ppci_nb.core.scores import Update
from ppci_nb.learners.regression.adaptive import Adaptive
from ppci_nb.learners.riesz import Riesz
from ppci_nb.parallel import single_threaded_blas


def needs_refining(design: Design) -> bool:
    """The default regression has sought every pattern that refining would.

    So has the cross-fitted regression that stands beside a Bayesian one.
    """
    return not (isinstance(design.regression, Adaptive) or design.regression.has_posterior)


def refined(scores: RowScores, design: Design, combination: int) -> RowScores:
    study, along = design.study, design.combinations[combination]
    left = (scores.by_predictions.residual + scores.by_labels.residual)[: scores.labeled_rows]
    labeled = replace(study.labeled.with_predictions(()), y=left)
    others = study.unlabeled and replace(
        study.unlabeled, sample=study.unlabeled.sample.with_predictions(())
    )
    roles = replace(study.roles, predictions=())
    of_residuals = replace(
        design,
        study=replace(study, labeled=labeled, unlabeled=others, roles=roles, auxiliaries=()),
        regression=Adaptive(),
        riesz=Riesz("linear", "squared"),  # These weights go unused.
        labeling=None,
        bounds=None,
    )
    with single_threaded_blas():
        (held,) = cross_fit([of_residuals], 0)
        strata = [stratum for stratum, _ in held.strata]
        effect = [stratum.gather(lambda s, fold: s.plug_in(Update()) @ along) for stratum in strata]
        # Without predictions, unlabeled rows have no residual, and perhaps no treatment.
        with_residuals = strata if design.has_surrogates else strata[:1]
        fitted = [
            stratum.gather(lambda s, fold: s.regression(Update())) for stratum in with_residuals
        ]
    found = np.zeros(len(scores.mass))
    found[: sum(map(len, fitted))] = np.concatenate(fitted)
    scores = replace(scores, plug_in=scores.plug_in + np.concatenate(effect))
    if design.has_surrogates:
        first = scores.by_predictions
        return replace(scores, by_predictions=replace(first, residual=first.residual - found))
    return replace(
        scores, by_labels=replace(scores.by_labels, residual=scores.by_labels.residual - found)
    )
