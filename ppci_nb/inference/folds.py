"""Random blocks of both samples. Each fold is a few blocks; the rest are its tuning folds."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ppci_nb.data.hashing import mix
from ppci_nb.data.records import Integers, Rows, Study
from ppci_nb.errors import InputError

_LEAST_TRAINING_BLOCKS = 4


@dataclass(frozen=True, eq=False)
class Split:
    """Block b belongs to fold b % folds."""

    folds: int
    blocks: int
    labeled: Integers
    """Each labeled row's block."""
    key: int
    clusters: NDArray[np.uint64] | None = None
    """The labeled rows' clusters, sorted."""
    cluster_blocks: Integers | None = None

    def training_blocks(self, fold: int) -> list[int]:
        return [b for b in range(self.blocks) if self.folds == 1 or b % self.folds != fold]

    def unlabeled(self, rows: Rows) -> Integers:
        """The blocks of any unlabeled rows, however they are chunked."""
        if rows.cluster is None or self.clusters is None or self.cluster_blocks is None:
            # Each run of rows is dealt out from a random start, which keeps the blocks even.
            start = mix(rows.position // self.blocks, self.key) % np.uint64(self.blocks)
            return (rows.position + start.astype(np.int64)) % self.blocks
        place = np.searchsorted(self.clusters, rows.cluster).clip(max=len(self.clusters) - 1)
        elsewhere = (mix(rows.cluster, self.key) % np.uint64(self.blocks)).astype(np.int64)
        return np.where(self.clusters[place] == rows.cluster, self.cluster_blocks[place], elsewhere)


def draw_split(study: Study, folds: int, rng: np.random.Generator) -> Split:
    """Deal out the labeled rows, or their clusters, evenly within each arm and group."""
    rows = study.labeled
    per_fold = -(-_LEAST_TRAINING_BLOCKS // max(folds - 1, 1))
    blocks, key = folds * per_fold, int(rng.integers(2**32))
    arm = rows.points.d.astype(np.int64) if study.layout.arms > 1 else np.zeros(len(rows), np.int64)
    unit = np.arange(len(rows)) if rows.cluster is None else pd.factorize(rows.cluster)[0]
    first = unit if rows.cluster is None else np.unique(unit, return_index=True)[1]
    _require_enough(study, arm, unit, folds)
    # Numbered by first appearance, so that renaming the levels changes nothing.
    arm_rank, group_rank = pd.factorize(arm[first])[0], pd.factorize(rows.group[first])[0]
    shuffled = rng.permutation(len(first))
    stratum = (arm_rank * (group_rank.max() + 1) + group_rank).astype(np.int16)
    dealt = np.empty(len(first), dtype=np.int64)
    dealt[shuffled[np.argsort(stratum[shuffled], kind="stable")]] = np.arange(len(first)) % blocks
    if rows.cluster is None:
        return Split(folds, blocks, dealt, key)
    order = np.argsort(rows.cluster[first])
    return Split(folds, blocks, dealt[unit], key, rows.cluster[first][order], dealt[order])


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
                f"for folds={folds}. Use fewer folds, or collect more outcomes."
            )
