"""Learners of the regression γ(x) = E[Y | X = x]."""

from ppci_nb.learners.regression.base import Regression, RegressionLearner
from ppci_nb.learners.regression.registry import regression_learner

__all__ = ["Regression", "RegressionLearner", "regression_learner"]
