"""Posterior draws of the regression. JAX and NumPyro are imported only when sampling starts."""

from ppci_nb.bayes.models.draws import RegressionDraws
from ppci_nb.bayes.models.spec import Bayes

__all__ = ["Bayes", "RegressionDraws"]
