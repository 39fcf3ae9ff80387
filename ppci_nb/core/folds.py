"""Random blocks of both samples. Each fold is a few blocks; the rest are its tuning folds."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ppci_nb.arrays import Integers
from ppci_nb.data.covariates import settles
from ppci_nb.data.hashing import mix
from ppci_nb.data.records import Rows, Study
from ppci_nb.errors import InputError

_MIN_TRAINING_INNER_FOLDS = 4
# The share of the unlabeled rows that lie in the labeled rows' clusters.
_MIN_SHARED = 0.9


@dataclass(frozen=True, eq=False)
class Split:
    """Block b belongs to fold b % folds."""

    folds: int
    inner_folds: int
    labeled: Integers
    """Each labeled row's block."""
    key: int
    clusters: NDArray[np.uint64] | None = None
    """The labeled rows' clusters, sorted."""
    cluster_inner_folds: Integers | None = None

    def training_inner_folds(self, fold: int) -> list[int]:
        return [b for b in range(self.inner_folds) if self.folds == 1 or b % self.folds != fold]

    def unlabeled(self, rows: Rows) -> Integers:
        """The blocks of any unlabeled rows, however they are chunked."""
        if rows.cluster is None or self.clusters is None or self.cluster_inner_folds is None:
            # Each run of rows is dealt out from a random start, which keeps the blocks even.
            start = mix(rows.position // self.inner_folds, self.key) % np.uint64(self.inner_folds)
            return (rows.position + start.astype(np.int64)) % self.inner_folds
        place = np.searchsorted(self.clusters, rows.cluster).clip(max=len(self.clusters) - 1)
        elsewhere = (mix(rows.cluster, self.key) % np.uint64(self.inner_folds)).astype(np.int64)
        return np.where(
            self.clusters[place] == rows.cluster, self.cluster_inner_folds[place], elsewhere
        )


def draw_split(study: Study, folds: int, rng: np.random.Generator) -> Split:
    """Deal out the labeled rows, or their clusters, evenly within each arm and group."""
    rows = study.labeled
    per_fold = -(-_MIN_TRAINING_INNER_FOLDS // max(folds - 1, 1))
    inner_folds, key = folds * per_fold, int(rng.integers(2**32))
    arm = rows.points.d.astype(np.int64) if study.layout.arms > 1 else np.zeros(len(rows), np.int64)
    unit = np.arange(len(rows)) if rows.cluster is None else pd.factorize(rows.cluster)[0]
    _require_enough(study, arm, unit, folds)
    cluster = None if splits_clusters(study, folds) else rows.cluster
    unit = np.arange(len(rows)) if cluster is None else unit
    first = unit if cluster is None else np.unique(unit, return_index=True)[1]
    # Numbered by first appearance, so that renaming the levels changes nothing.
    arm_rank, group_rank = pd.factorize(arm[first])[0], pd.factorize(rows.group[first])[0]
    shuffled = rng.permutation(len(first))
    stratum = (arm_rank * (group_rank.max() + 1) + group_rank).astype(np.int16)
    dealt = np.empty(len(first), dtype=np.int64)
    dealt[shuffled[np.argsort(stratum[shuffled], kind="stable")]] = (
        np.arange(len(first)) % inner_folds
    )
    if cluster is None:
        return Split(folds, inner_folds, dealt, key)
    order = np.argsort(cluster[first])
    return Split(folds, inner_folds, dealt[unit], key, cluster[first][order], dealt[order])


def splits_clusters(study: Study, folds: int) -> bool:
    """Whether a covariate's levels lie within clusters, as when it is the cluster itself.

    If clusters stayed whole, such a level would never be both fitted and held out, and so never be
    adjusted for. They stay whole all the same where whole clusters are treated, or where a mean is
    carried to other clusters, since there the clusters' own effects are part of the error.
    """
    rows, others = study.labeled, study.unlabeled
    if rows.cluster is None or folds == 1 or settles(rows.cluster, rows.points.d):
        return False
    if study.layout.treatment is None:
        theirs = None if others is None else others.sample.cluster
        if theirs is None or np.isin(theirs, rows.cluster).mean() < _MIN_SHARED:
            return False
    for covariate in study.layout.covariates:
        # Other whole numbers are more often a cluster's traits, such as its size, than its id.
        has_levels = covariate.shown or (covariate.is_coded and not covariate.may_be_ids)
        if has_levels or covariate.name == study.roles.cluster:
            codes = covariate.codes(rows.frame[covariate.name].to_numpy())
            by_level = pd.Series(rows.cluster).groupby(codes)
            sizes = by_level.size()
            if sizes[(by_level.nunique() == 1) & (sizes > 1)].sum() > len(rows) / 2:
                return True
    return False


def _require_enough(study: Study, arm: Integers, unit: Integers, folds: int) -> None:
    treatment, clustered = study.layout.treatment, study.labeled.cluster is not None
    for code in range(study.layout.arms):
        inside = unit[(arm == code) & (study.labeled.weight > 0)]
        count = len(np.unique(inside)) if clustered else len(inside)
        if count < max(folds, 2):
            which = ""
            if treatment is not None and treatment.levels:
                which = f" with {treatment.name!r} = {treatment.levels[code]!r}"
            raise InputError(
                f"data has {count} labeled {'clusters' if clustered else 'rows'}{which}, too few "
                f"for folds={folds}. Use fewer folds, or collect more outcomes.",
                code="too-few-rows",
                option="folds",
            )
