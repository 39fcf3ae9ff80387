"""Estimates that solve an equation: coefficients, quantiles, and effects with predicted inputs.

Each has `inference/` cross-fit some auxiliary means, and builds on their held-out fits.
"""

from ppci_nb.data.hidden import Hidden
from ppci_nb.equations.coefficients import Regression
from ppci_nb.equations.effects import PredictedInputs, without_idle_predictions
from ppci_nb.equations.problem import Problem
from ppci_nb.equations.quantiles import Quantiles
from ppci_nb.equations.refusals import refuse_unsupported
from ppci_nb.estimands import Coefficients, Quantile
from ppci_nb.inference.calls import Call
from ppci_nb.inference.design import Analysis

__all__ = ["Problem", "problem_of"]


def problem_of(call: Call) -> Problem | Analysis:
    """An `Analysis` if the answer is a smooth function of debiased means of the outcomes."""
    if not (isinstance(call.estimand, Coefficients | Quantile) or call.named.predicted_inputs):
        return call.analysis()
    refuse_unsupported(call)
    if isinstance(call.estimand, Coefficients):
        return Regression(call, call.estimand)
    if isinstance(call.estimand, Quantile):
        return Quantiles(call, call.estimand)
    hidden = Hidden.of(call.frame, call.second, call.named.responses, call.named.predictions)
    if set(hidden.columns) <= set(call.named.responses):
        return without_idle_predictions(call, hidden)
    return PredictedInputs(call, hidden)
