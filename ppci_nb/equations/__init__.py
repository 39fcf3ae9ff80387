"""Estimates that solve an equation, such as coefficients, quantiles and curves.

Each has `inference/` cross-fit some auxiliary means, and builds on their held-out fits.
"""

from collections.abc import Callable
from typing import Any

from ppci_nb.data.hidden import Hidden
from ppci_nb.equations.coefficients import Regression
from ppci_nb.equations.did import Differences
from ppci_nb.equations.dose_response import DoseCurve
from ppci_nb.equations.effects import PredictedInputs, without_idle_predictions
from ppci_nb.equations.problem import Problem
from ppci_nb.equations.quantiles import Quantiles
from ppci_nb.equations.refusals import refuse_unsupported
from ppci_nb.estimands import Coefficients, DiD, DoseResponse, Quantile
from ppci_nb.inference.calls import Call
from ppci_nb.inference.design import Analysis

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
        return call.analysis()
    hidden = Hidden.of(call.frame, call.second, call.named.responses, call.named.predictions)
    if set(hidden.columns) <= set(call.named.responses):
        return without_idle_predictions(call, hidden)
    return PredictedInputs(call, hidden)
