"""The default regression: one penalised model with dense families of terms and sparse ones.

`terms` says what the model is made of, and `smoother` fits it. `families` and `candidates` propose
terms, `selection` admits the single ones, and `search` runs that loop. `remainder` fits what the
search left, on the columns' `effects`, if there is `confounding`. `learner` puts it together, and
`fit` is what comes out.
"""

from ppci_nb.learners.regression.adaptive.learner import Adaptive

__all__ = ["Adaptive"]
