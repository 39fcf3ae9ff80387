"""From designs to estimates: cross-fit, target, debias the means, and map them to the table."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ppci_nb.arrays import Floats
from ppci_nb.core import targeting
from ppci_nb.core.debiasing import Debiased, Errors
from ppci_nb.core.design import Analysis
from ppci_nb.core.estimates import Estimates
from ppci_nb.core.heldout import HeldOut, cross_fit
from ppci_nb.core.means import Targeted, unlabeled_sums
from ppci_nb.core.sums import Sums, by_cluster, variances
from ppci_nb.core.table import Table


def solve(analysis: Analysis) -> Solution:
    every: list[dict[int, Debiased]] = [{} for _ in range(analysis.repeats)]
    sums: list[list[Sums | None]] = [[] for _ in range(analysis.repeats)]
    for sample in analysis.samples:
        designs = [analysis.designs[number] for number in sample]
        repeats = [
            [Targeted(held, targeting.updates(held, held.design.method)) for held in helds]
            for helds in (cross_fit(designs, repeat) for repeat in range(analysis.repeats))
        ]
        edges = np.cumsum([design.raw_means for design in designs])[:-1]
        for repeat, (fits, own) in enumerate(zip(repeats, unlabeled_sums(repeats), strict=True)):
            means = [None] * len(fits) if own is None else np.split(own.mean, edges)
            every[repeat].update(zip(sample, map(Debiased.of, fits, means), strict=True))
            sums[repeat].append(own)
    in_order = ([found[number] for number in sorted(found)] for found in every)
    return Solution(
        analysis, [Repeat(analysis, *pair) for pair in zip(in_order, sums, strict=True)]
    )


@dataclass(frozen=True)
class VarianceParts:
    """Of one estimate. The first three make up its variance but for their small covariances."""

    outcome_noise: float
    labeled_averaging: float
    unlabeled_averaging: float
    labels_alone: float
    """The variance with no unlabeled rows. It is comparable only if the samples share one law."""
    within_repeats: float
    """The whole variance but for the scatter of repeats, which labels alone would have too."""


@dataclass(frozen=True, eq=False)
class Repeat:
    """One draw of the folds. A `jacobian`, (P, K), stands for P functions of the means."""

    analysis: Analysis
    debiased: Sequence[Debiased]
    """For each design."""
    sums: Sequence[Sums | None]
    """For each of `analysis.samples`."""

    @cached_property
    def means(self) -> Floats:
        return np.concatenate([own.means for own in self.debiased])

    @cached_property
    def errors(self) -> Errors:
        return Errors.of(self.analysis, self.debiased, self.sums)

    def component_weights(self, number: int, jacobian: Floats) -> Floats:
        """(P, G, C): the derivatives in one design's raw means, but for its denominators."""
        own = self.debiased[number]
        raw = jacobian[:, self.analysis.places[number]] @ own.jacobian
        return raw.reshape(len(jacobian), own.design.groups, -1)[:, :, :-1]

    def influence(self, number: int, gradient: Floats) -> Floats:
        """(n,): the contributions of one design's labeled rows to a function with this gradient."""
        (sample,) = (sample for sample in self.analysis.samples if number in sample)
        total = np.zeros(len(self.debiased[number].noise))
        for other in sample:
            own, weights = self.debiased[other], gradient[self.analysis.places[other]]
            if weights.any():
                total += own.noise @ weights + own.averaging @ weights
        return total

    def parts(self, jacobian: Floats) -> Floats:
        """(P, the fields of `VarianceParts`)."""
        errors = self.errors
        total, asymptotic, noise, labeled, unlabeled, alone = (
            variances(root @ jacobian.T)
            for root in (
                errors.total,
                errors.asymptotic,
                errors.noise,
                errors.labeled_averaging,
                errors.unlabeled_averaging,
                errors.labels_alone,
            )
        )
        allowance = total - asymptotic
        return np.column_stack([noise + allowance, labeled, unlabeled, alone + allowance, total])

    def df(self, jacobian: Floats) -> Floats:
        """(P,): the fewest that any design behind each function has."""
        df = np.full(len(jacobian), np.inf)
        if self.analysis.designs[0].labeled.cluster is None:
            return df
        for number, own in enumerate(self.debiased):
            weights = self.component_weights(number, jacobian)
            if (used := weights.any(axis=(1, 2))).any():
                clusters = _effective_clusters(own.fit.held, weights[used])
                df[used] = np.minimum(df[used], clusters - 1)
        df = np.maximum(df, 1.0)
        # Satterthwaite's rule, where some of the variance rests on few unlabeled clusters.
        tables = [sums.rows.by_unit for sums in self.sums if sums is not None]
        sizes = [table.to_numpy()[:, -1] for table in tables if table is not None]
        if not sizes:
            return df
        theirs = max(min(own.sum() ** 2 / (own @ own) for own in sizes) - 1, 1.0)
        _, _, outside, _, total = self.parts(jacobian).T
        share = np.divide(outside, total, out=np.zeros(len(total)), where=total > 0).clip(0, 1)
        with np.errstate(divide="ignore"):
            return np.minimum(df, 1 / ((1 - share) ** 2 / df + share**2 / theirs))


def _effective_clusters(held: HeldOut, weights: Floats) -> Floats:
    """For each of `weights`, (P, G, C), by how unevenly they fall on the labeled clusters."""
    labeled, cluster = held.labeled, held.labeled.sample.cluster
    assert cluster is not None
    by_row = weights.reshape(len(weights), -1).T[held.part(labeled)]
    leverage = np.abs((labeled.share * held.residual_weight)[:, None] * by_row)
    leverage /= leverage.max(axis=0).clip(min=1e-300)
    # Between the extremes of independent rows and of identical rows in a cluster.
    together, apart = (by_cluster(rows, cluster).to_numpy() for rows in (leverage, leverage**2))
    size = together * np.sqrt(apart)
    return size.sum(axis=0) ** 2 / (np.sum(size**2, axis=0) + 1e-300)


@dataclass(frozen=True, eq=False)
class Solution:
    """The means averaged over the repeats, whose scatter is added to their average covariance."""

    analysis: Analysis
    repeats: Sequence[Repeat]

    @cached_property
    def means(self) -> Floats:
        return np.mean([repeat.means for repeat in self.repeats], axis=0)

    @cached_property
    def root(self) -> Floats:
        """Of the covariance of `means`."""
        scatter = [repeat.means - self.means for repeat in self.repeats]
        within = (repeat.errors.total for repeat in self.repeats)
        return np.vstack([*within, *scatter]) / np.sqrt(len(self.repeats))

    @cached_property
    def means_alone(self) -> Floats:
        """From the labeled rows alone, with the same fitted regression and weights."""
        every = [[own.means_alone for own in repeat.debiased] for repeat in self.repeats]
        return np.mean([np.concatenate(own) for own in every], axis=0)

    @cached_property
    def table(self) -> Table:
        return Table(self.analysis)

    @cached_property
    def jacobian(self) -> Floats:
        """(P, K): of the table's rows."""
        return self.table.jacobian(self.means)

    @cached_property
    def estimates(self) -> Estimates:
        df = self.df(self.jacobian)
        return self.table.estimates(self.means, self.root, df, self.analysis.level)

    def df(self, jacobian: Floats) -> Floats:
        return np.mean([repeat.df(jacobian) for repeat in self.repeats], axis=0)

    def parts(self, jacobian: Floats) -> list[VarianceParts]:
        parts = np.mean([repeat.parts(jacobian) for repeat in self.repeats], axis=0)
        return [VarianceParts(*row) for row in parts.tolist()]
