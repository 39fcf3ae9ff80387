"""How much less a feature's rows say when they come in clusters."""

import numpy as np
from numpy.typing import NDArray

from ppci_nb.arrays import Floats
from ppci_nb.learners.features.training import Sample


def cluster_sums(rows: Floats, cluster: NDArray[np.uint64] | None) -> Floats:
    """The sum of the rows in each cluster; with no clusters, each row is its own."""
    if cluster is None:
        return rows
    order = np.argsort(cluster, kind="stable")
    return np.add.reduceat(rows[order], np.unique(cluster[order], return_index=True)[1])


def design_effects(sample: Sample, features: Floats) -> Floats:
    """For each column, the variance of its mean over what independent rows would give, or one.

    It is about the size of a cluster for a feature that is constant within clusters.
    """
    if sample.cluster is None:
        return np.ones(features.shape[1])
    share = sample.weight / sample.weight.sum()
    rows = share[:, None] * (features - share @ features)
    together = np.sum(cluster_sums(rows, sample.cluster) ** 2, axis=0)
    return np.maximum(together / (np.sum(rows**2, axis=0) + 1e-300), 1.0)
