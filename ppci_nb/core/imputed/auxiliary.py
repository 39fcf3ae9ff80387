"""The means of the hidden columns, which are cross-fitted for the sake of their nuisances.

With V all that every row has, they give E[L | V] for each hidden column L, and the weights r(V)
that carry the labeled rows to the target.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from ppci_nb.arrays import Floats
from ppci_nb.core.choices import make_analysis
from ppci_nb.core.design import Analysis, Design
from ppci_nb.core.heldout import HeldOut
from ppci_nb.core.imputed.imputation import Predicted
from ppci_nb.core.problem import Judged
from ppci_nb.core.question import PlainMean
from ppci_nb.data import Needs, Rows
from ppci_nb.data.calls import Call
from ppci_nb.data.hidden import Observability
from ppci_nb.data.variables import MAX_CODES, Variable
from ppci_nb.errors import InputError
from ppci_nb.io.origin import listed, show

# The squared loss can give a weight below zero, under which a likelihood has no maximum.
_LEAST_WEIGHT = 1e-3


def auxiliary_means(
    call: Call, hidden: Observability, needed: Sequence[Hashable], by: Hashable | None = None
) -> Analysis:
    """`needed` are the columns that the estimate reads. With no hidden ones, little is fitted."""
    _refuse_idle_predictions(call, needed)
    visible = tuple(dict.fromkeys(name for name in needed if name not in hidden.columns))
    call = replace(call, estimand=PlainMean()).having(by=by, per=None, bounds=None)
    if not hidden.variables:
        (outcome,) = call.named.outcomes
        inputs = tuple(name for name in visible if name != outcome)
        call = call.having(covariates=inputs, regression="linear", riesz="linear", folds=1)
        call = call.having(loss="auto", repeats=1, labeling="auto")
        return make_analysis(
            call, call.studies([call.roles(outcome, Needs(covariates=inputs), ())])
        )
    if call.options["folds"] == 1:
        raise InputError(
            f"With folds=1, the model of {listed(hidden.columns)} would be judged on the rows that "
            "it was fitted to, and the interval be too narrow. Use two folds or more."
        )
    if call.covariates is not None:
        given = (call.header.require(name, "a covariate") for name in call.covariates)
        others = [name for name in given if name not in (*hidden.columns, *visible)]
        call = call.having(covariates=[*visible, *others])
    if call.options["loss"] == "auto" and call.options["riesz"] == "auto":
        call = call.having(loss="ukl")
    idle = [name for names in call.named.predictions.values() for name in names]
    call = replace(call, frame=hidden.blanked(call.frame))
    needs = Needs(covariates=visible, carried=tuple(set(idle) - {*hidden.prediction_columns}))
    roles = [
        replace(call.roles(own.column, needs, hidden.prediction_columns), classes=own.classes)
        for own in hidden.variables
    ]
    return make_analysis(call, call.studies(roles))


def _refuse_idle_predictions(call: Call, needed: Sequence[Hashable]) -> None:
    for column, names in call.named.predictions.items():
        if column not in needed:
            raise InputError(
                f"predictions= has predictions of {show(column)}, which is not an outcome, the "
                "treatment, a covariate or a term. Give it one of those roles, or leave it out."
            )
        if used := [name for name in names if name in needed]:
            raise InputError(
                f"Column {show(used[0])} cannot both predict {show(column)} and be used in its own "
                f"right. Use {show(column)} in its place."
            )


def target_weights(held: HeldOut) -> Floats:
    """(n,): each labeled row's sampling weight times r(V), scaled to sum to one."""
    weights = held.labeled.share
    if held.unlabeled is not None:
        weights = weights * held.residual_weight.clip(min=_LEAST_WEIGHT)
    return weights / weights.sum()


def plain_weights(rows: Rows) -> Floats:
    """(n,): those that an analyst would use on the labeled rows alone, scaled to sum to one."""
    weights = rows.weight if rows.labeling is None else rows.weight / rows.labeling
    return weights / weights.sum()


def every_judgement(
    design: Design, hidden: Observability, truth: Predicted, weight: Floats
) -> list[Judged]:
    return [
        found
        for own in hidden.variables
        for found in judgements(
            design, own, truth[own.column], hidden.predictions[own.column], weight
        )
    ]


def judgements(
    design: Design, variable: Variable, truth: Floats, names: Sequence[Hashable], weight: Floats
) -> list[Judged]:
    """For each of these columns of predictions that is on the variable's own scale."""
    study, found = design.study, []
    as_classes, classes = variable, truth
    if variable.classes is None and len(variable.amounts) <= MAX_CODES:
        as_classes = variable.as_classes()
        classes = as_classes.sure_of(np.searchsorted(variable.amounts, truth[:, 0]))
    for name in names:
        predictions = study.codec.predicted(study.labeled, name)
        for own, known in ((as_classes, classes), (variable, truth)):
            if (belief := own.at_its_word(predictions)) is not None:
                found.append(Judged(own, name, known, belief, weight))
                break
    return found
