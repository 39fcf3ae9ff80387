"""Every row of the target with its cell and its cross-fitted values, from models fitted once.

A mean's models are read as for a cell that they have never met. They then bring what all cells
share, and no trace of the few labels of the row's own cell, which correct them afterwards.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ppci_nb.arrays import Floats, Integers
from ppci_nb.core.folds import Split
from ppci_nb.core.heldout import HeldOut
from ppci_nb.core.imputed.auxiliary import over_unlabeled
from ppci_nb.core.nuisances import Nuisances
from ppci_nb.core.question import Question
from ppci_nb.core.scores import Scores, Update
from ppci_nb.core.sums import Units
from ppci_nb.data.hashing import mix
from ppci_nb.data.kinds import UNSEEN
from ppci_nb.data.layout import Layout
from ppci_nb.data.points import Points
from ppci_nb.data.records import Rows, Study
from ppci_nb.io.limits import check_size
from ppci_nb.learners.features.training import Sample

_NEVER_MET = UNSEEN - 2**62


@dataclass(frozen=True, eq=False)
class CellRows:
    """N rows, of which the first n are labeled, for K quantities."""

    frame: pd.DataFrame
    """The columns that were asked for."""
    mass: Floats
    """(N,): each row's share of the target."""
    among: Floats
    """(N,): one in the rows that are averaged over, such as the treated."""
    units: Units
    """(N,): the cluster, or else the row."""
    has_clusters: bool
    fitted: Floats
    """(N, K): the part of the score that every row has."""
    signs: Floats
    """(K,): with which the outcome enters each quantity."""
    residual: Floats
    """(n, K)."""
    weight: Floats
    """(n, K): carries the labeled rows to the target; zero where one tells nothing of it."""

    @classmethod
    def of(
        cls, repeats: Sequence[HeldOut], columns: Sequence[Hashable], cells: Sequence[Hashable]
    ) -> CellRows:
        """Of one design's components, averaged over the repeats. `cells` are among `columns`."""
        design = repeats[0].design
        study, labeled = design.study, design.study.labeled
        hidden = cells if study.layout.treatment is None else ()
        fits = [(held.split, held.nuisances) for held in repeats]
        read = partial(_read, design.question, study.layout, fits, columns, hidden)
        parts = [read(labeled, np.array([held.labeled.fold for held in repeats]))]
        mass = [design.kappa * labeled.weight / labeled.weight.sum()]
        keys = [np.flatnonzero(study.is_labeled)]
        if design.unlabeled is not None and study.unlabeled is not None:
            width = len(columns) + 4 * design.question.components
            check_size(study.unlabeled.size, width, "Many groups", "Use a sample of the rows.")
            found = over_unlabeled(design, _Listed(read), operator.add, labeled.points.z.shape[1])
            parts += found
            mass += [
                (1 - design.kappa) * part.weight / study.unlabeled.total_weight for part in found
            ]
            keys += [_place_in_tables(study, part.position) for part in found]
        own, every = parts[0], np.concatenate(keys).astype(np.uint64)
        clusters = [part.cluster for part in parts if part.cluster is not None]
        if clusters:  # A second table without them has a cluster for each row.
            known = np.concatenate(clusters)
            every = np.append(known, mix(every[len(known) :], 1))
        is_own = np.eye(design.question.components)[own.component]
        weight = (labeled.weight * own.residual_weight)[:, None] * is_own
        signs = np.where(weight.sum(axis=0) < 0, -1.0, 1.0)
        return cls(
            pd.concat([part.frame for part in parts], ignore_index=True),
            np.concatenate(mass),
            np.concatenate([part.among for part in parts]),
            every,
            bool(clusters),
            np.vstack([part.effects for part in parts]),
            signs,
            (labeled.y - own.fitted)[:, None] * is_own,
            (weight * signs).clip(
                min=1e-3 * np.abs(weight).mean() * is_own * (labeled.weight > 0)[:, None]
            ),
        )

    @classmethod
    def side_by_side(cls, every: Sequence[CellRows]) -> list[CellRows]:
        """Neighbours that have the same labeled rows are joined."""
        joined: list[CellRows] = []
        for one in every:
            last = joined[-1] if joined else None
            if last is None or last.labeled != one.labeled or np.any(last.units != one.units):
                joined.append(one)
                continue
            names = ("fitted", "signs", "residual", "weight")
            both: dict[str, Any] = {
                name: np.hstack([getattr(last, name), getattr(one, name)]) for name in names
            }
            joined[-1] = replace(last, **both)
        return joined

    @property
    def labeled(self) -> int:
        return len(self.residual)

    @property
    def y(self) -> Floats:
        """(n, K), if the quantities are plain means."""
        return self.fitted[: self.labeled] + self.residual

    def having(self, fitted: Floats, y: Floats) -> CellRows:
        """For other plain means, of `y` in the labeled rows."""
        weight = np.repeat(self.weight[:, :1], y.shape[1], axis=1)
        residual = y - fitted[: self.labeled]
        return replace(
            self, fitted=fitted, signs=np.ones(y.shape[1]), residual=residual, weight=weight
        )


def cell_sums(cell: Integers, values: Floats, count: int) -> Floats:
    if values.ndim == 1:
        return np.bincount(cell, values, count).astype(float)
    return np.column_stack([np.bincount(cell, column, count) for column in values.T])


def unmet(points: Points, layout: Layout, columns: Sequence[Hashable]) -> Points:
    """The same points, at a level of these covariates that no labeled row has."""
    features = [place for place, feature in enumerate(layout.features) if feature.column in columns]
    z, codes = points.z.copy(), None if points.codes is None else points.codes.copy()
    z[:, features] = 0.0
    if codes is not None:
        codes[:, [covariate.name in columns for covariate in layout.coded]] = _NEVER_MET
    return replace(points, z=z, codes=codes)


@dataclass(frozen=True, eq=False)
class _Part:
    frame: pd.DataFrame
    weight: Floats
    position: Integers
    cluster: Units | None
    among: Floats
    component: Integers
    effects: Floats
    fitted: Floats
    residual_weight: Floats


@dataclass(frozen=True)
class _Listed:
    read: Callable[[Rows], _Part]

    def __call__(self, rows: Rows) -> list[_Part]:
        return [self.read(rows)]


def _read(
    question: Question,
    layout: Layout,
    fits: Sequence[tuple[Split, Sequence[Nuisances]]],
    columns: Sequence[Hashable],
    hidden: Sequence[Hashable],
    rows: Rows,
    folds: Integers | None = None,
) -> _Part:
    """`folds`, (repeats, rows), are given for the labeled rows."""
    rows = replace(rows, points=unmet(rows.points, layout, hidden))
    whole = Sample.of(rows, question.contrast(rows))
    effects, (fitted, weight) = np.zeros((len(rows), question.components)), np.zeros((2, len(rows)))
    for repeat, (split, nuisances) in enumerate(fits):
        fold = split.unlabeled(rows) % split.folds if folds is None else folds[repeat]
        for number in np.unique(fold):
            inside = np.flatnonzero(fold == number)
            plain = replace(nuisances[number], poststrata=None)
            scores = Scores(question, whole.take(inside), plain)
            if layout.treatment is None:
                effects[inside, 0] += scores.fitted(Update())
            else:
                effects[inside] += scores.effects(Update())
            if folds is not None:
                fitted[inside] += scores.fitted(Update())
                weight[inside] += scores.residual_weight
    return _Part(
        rows.frame[list(columns)],
        rows.weight,
        rows.position,
        rows.cluster,
        np.zeros(len(rows)) + whole.contrast.denominator,
        question.component(whole.points) if folds is not None else rows.group,
        *(values / len(fits) for values in (effects, fitted, weight)),
    )


def _place_in_tables(study: Study, position: Integers) -> Integers:
    if study.single_table:
        return np.flatnonzero(~study.is_labeled)[position]
    return len(study.is_labeled) + position
