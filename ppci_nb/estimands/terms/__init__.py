"""The terms of a regression: from a list of columns or a formula to a matrix of regressors."""

from ppci_nb.estimands.terms.parsing import parse_terms
from ppci_nb.estimands.terms.regressors import INTERCEPT, Contest, Regressors, Terms

__all__ = ["INTERCEPT", "Contest", "Regressors", "Terms", "parse_terms"]
