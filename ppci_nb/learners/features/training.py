"""The rows that a learner may use, in the inner folds on which it is tuned, and what it returns."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from ppci_nb.arrays import Floats, Index, Integers
from ppci_nb.data.layout import Layout
from ppci_nb.data.points import Points
from ppci_nb.data.records import Rows
from ppci_nb.errors import Message
from ppci_nb.learners.contrast import Contrast, Term

T = TypeVar("T")
_TUNING_FOLDS = 4


@dataclass(frozen=True, eq=False)
class Sample:
    """Rows with their contrast. The other fields are those of `Rows`."""

    contrast: Contrast
    y: Floats
    weight: Floats
    group: Integers
    predictions: Floats
    cluster: NDArray[np.uint64] | None = None
    labeling: Floats | None = None

    @classmethod
    def of(cls, rows: Rows, contrast: Contrast) -> Sample:
        return cls(contrast, *(getattr(rows, name) for name in _COLUMNS))

    def __len__(self) -> int:
        return len(self.y)

    @property
    def points(self) -> Points:
        return self.contrast.points

    @property
    def extended_points(self) -> Points:
        """The observed points, with any predictions as further covariates."""
        if self.predictions.shape[1] == 0:
            return self.points
        return replace(self.points, z=np.hstack([self.points.z, self.predictions]), factor=None)

    def take(self, index: Index) -> Sample:
        columns = (getattr(self, name) for name in _COLUMNS)
        taken: list[Any] = [None if column is None else column[index] for column in columns]
        return Sample(self.contrast.take(index), *taken)

    @staticmethod
    def concatenate(samples: Sequence[Sample]) -> Sample:
        columns = ([getattr(sample, name) for sample in samples] for name in _COLUMNS)
        joined: list[Any] = [
            None if any(part is None for part in parts) else np.concatenate(parts)
            for parts in columns
        ]
        return Sample(Contrast.concatenate([sample.contrast for sample in samples]), *joined)


_COLUMNS = ("y", "weight", "group", "predictions", "cluster", "labeling")


@dataclass(frozen=True, eq=False)
class InnerFold:
    """A random share of both samples, with whole clusters and every arm in proportion."""

    labeled: Sample
    unlabeled: Sample | None = None
    _memo: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)

    def remember(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Keep a summary of these rows, such as a Gram matrix, for every fit that uses them."""
        if key not in self._memo:
            self._memo[key] = compute()
        return self._memo[key]

    def map(self, change: Callable[[Sample], Sample]) -> InnerFold:
        unlabeled = None if self.unlabeled is None else change(self.unlabeled)
        return InnerFold(change(self.labeled), unlabeled)


@dataclass(frozen=True, eq=False)
class Training:
    """Inner folds of rows with no missing values, and the functional L over them."""

    inner_folds: tuple[InnerFold, ...]
    layout: Layout
    kappa: float = 1.0
    bounds: tuple[float, float] | None = None
    """The range of a binary or bounded outcome."""
    unseen_variance: float = 0.0
    """Noise for each row that the estimate has and `y` does not, so that finer fits are futile."""

    @cached_property
    def labeled(self) -> Sample:
        """The labeled rows of all the inner folds, in their order."""
        return Sample.concatenate([inner_fold.labeled for inner_fold in self.inner_folds])

    @property
    def unlabeled_samples(self) -> list[Sample]:
        """Those of the inner folds that have any."""
        return [fold.unlabeled for fold in self.inner_folds if fold.unlabeled is not None]

    @cached_property
    def labeled_weight(self) -> float:
        return float(sum(inner_fold.labeled.weight.sum() for inner_fold in self.inner_folds))

    @cached_property
    def shares(self) -> tuple[float, float]:
        """What a labeled and an unlabeled row of unit weight each count for in L."""
        unlabeled = sum(sample.weight.sum() for sample in self.unlabeled_samples)
        if unlabeled == 0:
            return 1 / self.labeled_weight, 0.0
        return self.kappa / self.labeled_weight, (1 - self.kappa) / float(unlabeled)

    @property
    def signed(self) -> bool:
        """Whether the representer's sign is known, through `Points.factor`."""
        return self.inner_folds[0].labeled.points.factor is not None

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        """L(f) is the sum of coefficient * values(f) over all the rows of these terms."""
        target = self.pooled(self.shares).labeled
        return tuple(
            replace(term, coefficient=term.coefficient * target.weight)
            for term in target.contrast.terms
        )

    def tuning_folds(self) -> Iterator[tuple[list[int], list[int]]]:
        """Indices of the inner folds to fit on and to validate on."""
        usable = [
            i
            for i, inner_fold in enumerate(self.inner_folds)
            if inner_fold.labeled.weight.sum() > 0
        ]
        count = min(_TUNING_FOLDS, len(usable))
        for fold in range(count if count > 1 else 0):
            held = usable[fold::count]
            yield [i for i in range(len(self.inner_folds)) if i not in held], held

    def only(self, indices: Sequence[int]) -> Training:
        return replace(self, inner_folds=tuple(self.inner_folds[i] for i in indices))

    def map(self, change: Callable[[Sample], Sample]) -> Training:
        return replace(
            self, inner_folds=tuple(inner_fold.map(change) for inner_fold in self.inner_folds)
        )

    def pooled(self, shares: tuple[float, float]) -> Training:
        """Both samples as one, each row's weight multiplied by its sample's share."""

        def joined(inner_fold: InnerFold) -> InnerFold:
            both = zip((inner_fold.labeled, inner_fold.unlabeled), shares, strict=True)
            weighted = [replace(s, weight=share * s.weight) for s, share in both if s is not None]
            return InnerFold(Sample.concatenate(weighted))

        return replace(self, inner_folds=tuple(map(joined, self.inner_folds)), kappa=1.0)


class Fitted(ABC):
    """A fitted function of the treatment and the covariates."""

    description: str = ""
    """What was fitted and chosen, for the report."""
    warnings: tuple[Message, ...] = ()

    @abstractmethod
    def __call__(self, points: Points) -> Floats: ...

    def slope(self, points: Points) -> Floats:
        """The derivative in the standardised dose, if the learner declares itself smooth."""
        raise TypeError(f"{type(self).__name__} is not smooth")


# How much less a feature's rows say when they come in clusters.


def cluster_sums(rows: Floats, cluster: NDArray[np.uint64] | None) -> Floats:
    """The sum of the rows in each cluster; with no clusters, the rows themselves."""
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
