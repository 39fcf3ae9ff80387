"""Learners of the regression γ(x) = E[Y | X = x]."""

from ppci_nb.regression.base import Regression, RegressionLearner
from ppci_nb.regression.registry import regression_learner

__all__ = ["Regression", "RegressionLearner", "regression_learner"]
