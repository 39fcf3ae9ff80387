"""How much less a feature's rows say when they come in clusters."""

import numpy as np

from ppci_nb.data.records import Floats
from ppci_nb.features.training import Sample


def design_effects(sample: Sample, features: Floats) -> Floats:
    """For each column, the variance of its mean over what independent rows would give, or one.

    It is about the size of a cluster for a feature that is constant within clusters.
    """
    if sample.cluster is None:
        return np.ones(features.shape[1])
    share = sample.weight / sample.weight.sum()
    rows = share[:, None] * (features - share @ features)
    order = np.argsort(sample.cluster, kind="stable")
    starts = np.unique(sample.cluster[order], return_index=True)[1]
    together = np.sum(np.add.reduceat(rows[order], starts) ** 2, axis=0)
    return np.maximum(together / (np.sum(rows**2, axis=0) + 1e-300), 1.0)
