"""How much weight the target asks of each arm, and how much the arm's labeled rows supply."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ppci_nb.arrays import Floats
from ppci_nb.data.points import Points
from ppci_nb.learners.features.clustering import cluster_sums
from ppci_nb.learners.features.training import Sample, Training
from ppci_nb.learners.riesz.problem import arm_indicators, labeled_mass, signed_coefficient


@dataclass(frozen=True, eq=False)
class Demand:
    """For a representer of known sign. Arrays are (arms, rows)."""

    points: list[Points]
    """The labeled rows, and then the unlabeled ones of each inner fold."""
    asked: list[Floats]
    """By each of those."""
    supplied: Floats
    """By the labeled rows, at a weight of one."""
    cluster: NDArray[np.uint64] | None
    """The labeled rows' clusters, if the folds keep them whole."""

    @classmethod
    def of(cls, training: Training) -> Demand:
        layout, labeled = training.layout, training.labeled

        def asked(sample: Sample, share: float) -> Floats:
            terms = sample.contrast.terms
            by_term = [arm_indicators(layout, t.points) * signed_coefficient(t) for t in terms]
            return share * sample.weight * np.sum(by_term, axis=0)

        others = [
            inner_fold.unlabeled
            for inner_fold in training.inner_folds
            if inner_fold.unlabeled is not None
        ]
        clusters = [inner_fold.labeled.cluster for inner_fold in training.inner_folds]
        counts = [len(np.unique(own)) for own in clusters if own is not None]
        are_whole = labeled.cluster is not None and sum(counts) == len(np.unique(labeled.cluster))
        return cls(
            [sample.points for sample in (labeled, *others)],
            [asked(labeled, training.shares[0]), *(asked(s, training.shares[1]) for s in others)],
            arm_indicators(layout, labeled.points)
            * labeled_mass(labeled)
            / training.labeled_weight,
            labeled.cluster if are_whole else None,
        )

    @cached_property
    def chance(self) -> Floats:
        """For each arm at constant weights, the variance of a standardised feature's imbalance."""
        return np.sum(np.hstack([self._unmet, *self.asked[1:]]) ** 2, axis=1)

    @cached_property
    def chance_of_levels(self) -> Floats:
        """The same for a feature that is constant in each cluster, as a category's level may be."""
        unmet = self._unmet
        rows, clusters = (
            np.sum(own**2, 0) for own in (unmet.T, cluster_sums(unmet.T, self.cluster))
        )
        return self.chance + (clusters - rows).clip(min=0)

    @cached_property
    def _unmet(self) -> Floats:
        total = np.hstack(self.asked).sum(axis=1, keepdims=True)
        mean_weight = total / self.supplied.sum(axis=1, keepdims=True).clip(min=1e-300)
        return self.asked[0] - self.supplied * mean_weight
