"""Learners of the regression γ(x) = E[Y | X = x], and the way from `regression=` to one."""

from importlib import import_module
from typing import Any

from ppci_nb.errors import InputError
from ppci_nb.learners.regression.base import Regression, RegressionLearner

__all__ = ["Regression", "RegressionLearner", "regression_learner"]

# Named by module, so that only the learner in use is imported.
_NAMED = {
    "auto": ("adaptive", "Adaptive"),
    "linear": ("linear", "Linear"),
    "boosting": ("trees", "Boosting"),
    "forest": ("trees", "Forest"),
    "neural": ("neural", "Neural"),
}


def regression_learner(choice: Any) -> RegressionLearner:
    if isinstance(choice, RegressionLearner):
        return choice
    if isinstance(choice, str):
        module, name = _NAMED[choice]
        return getattr(import_module(f"ppci_nb.learners.regression.{module}"), name)()
    # Some meta-estimators hide `predict` until they are fitted.
    if isinstance(choice, type) or not {"fit", "predict"} <= set(dir(type(choice))) | set(
        dir(choice)
    ):
        raise InputError(
            f"regression= must be one of {', '.join(_NAMED)}, bayes, or an estimator with fit "
            f"and predict such as Ridge(), not {choice!r}.",
            code="bad-option",
            option="regression",
        )
    return import_module("ppci_nb.learners.regression.estimator").Estimator(choice)
