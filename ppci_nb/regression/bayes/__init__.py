"""Posterior draws of the regression. JAX and NumPyro are imported only when sampling starts."""

from ppci_nb.regression.bayes.draws import RegressionDraws
from ppci_nb.regression.bayes.spec import Bayes

__all__ = ["Bayes", "RegressionDraws"]
