"""Posterior draws of the regression. JAX and NumPyro are imported only when sampling starts."""

from ppci_nb.bayes.models.spec import Bayes
from ppci_nb.learners.regression.draws import RegressionDraws

__all__ = ["Bayes", "RegressionDraws"]
