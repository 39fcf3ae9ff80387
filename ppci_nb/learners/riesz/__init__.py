"""Learners of the Riesz representer α, for which E[α(X) f(X)] = L(f)."""

from ppci_nb.learners.riesz.spec import Riesz, RieszLearner, riesz_learner

__all__ = ["Riesz", "RieszLearner", "riesz_learner"]
