"""Learners of the Riesz representer α, for which E[α(X) f(X)] = L(f)."""

from ppci_nb.learners.riesz.base import RieszLearner
from ppci_nb.learners.riesz.spec import Riesz, riesz_learner

__all__ = ["Riesz", "RieszLearner", "riesz_learner"]
