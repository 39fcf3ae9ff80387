"""Estimates that solve an equation, such as coefficients, quantiles and curves.

Each has `inference/` cross-fit some auxiliary means, and builds on their held-out fits.
"""

from collections.abc import Callable
from typing import Any

from ppci_nb.core.choices import make_analysis
from ppci_nb.core.design import Analysis
from ppci_nb.core.imputed.effects import PredictedInputs, without_idle_predictions
from ppci_nb.core.problem import Problem
from ppci_nb.data.calls import Call
from ppci_nb.data.hidden import Observability
from ppci_nb.estimands import Coefficients, DiD, DoseResponse, Quantile
from ppci_nb.estimands.coefficients.regression import Regression
from ppci_nb.estimands.did.event_study import Differences
from ppci_nb.estimands.dose_response.curve import DoseCurve
from ppci_nb.estimands.quantile.quantiles import Quantiles
from ppci_nb.estimands.refusals import refuse_unsupported

__all__ = ["Problem", "problem_of"]

_PROBLEMS: dict[type, Callable[[Call, Any], Problem]] = {
    Coefficients: Regression,
    Quantile: Quantiles,
    DoseResponse: DoseCurve,
    DiD: Differences,
}


def problem_of(call: Call) -> Problem | Analysis:
    """An `Analysis` if the answer is a smooth function of debiased means of the outcomes."""
    refuse_unsupported(call)
    for kind, problem in _PROBLEMS.items():
        if isinstance(call.estimand, kind):
            return problem(call, call.estimand)
    if not call.named.predicted_inputs:
        return make_analysis(call)
    hidden = Observability.of(call.frame, call.second, call.named.responses, call.named.predictions)
    if set(hidden.columns) <= set(call.named.responses):
        return without_idle_predictions(call, hidden)
    return PredictedInputs(call, hidden)
