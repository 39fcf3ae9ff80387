"""The default regression: one penalised model with dense families of terms and sparse ones.

`terms` says what the model is made of, and `smoother` fits it from the cross-products in `gram`.
`families` and `candidates` propose terms, and `search` admits them in a loop. `remainder` fits any
confounding that the search left. `learner` puts it together, and `fit` is what comes out.
"""

from ppci_nb.learners.regression.adaptive.learner import Adaptive

__all__ = ["Adaptive"]
