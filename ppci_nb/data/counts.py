"""Refuse data with too little in them to estimate anything."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ppci_nb.arrays import Floats, Integers
from ppci_nb.data.encoder import Encoder
from ppci_nb.data.records import Rows
from ppci_nb.errors import InputError
from ppci_nb.io.origin import Origin, counted, show

_MIN_ROWS = 5
"""Of labeled rows: in all, in each arm, and in each arm of each group."""


def check_outcome(column: pd.Series, y: Floats, two_tables: bool, origin: Origin) -> None:
    missing = np.isnan(y)
    labeled = len(y) - int(missing.sum())
    if labeled < _MIN_ROWS:
        raise InputError(
            f"Too few rows: the outcome {show(column.name)} has {counted(labeled, 'value')} in "
            f"{origin.table}, and at least {_MIN_ROWS} are needed. Label more rows.",
            code="too-few-rows",
            option="outcome",
            column=column.name,
        )
    if two_tables and missing.any():
        problem = "has missing outcomes, though there is also an unlabeled table"
        remedy = "Move those rows to the unlabeled table, or stack both tables and pass that one."
        raise origin.refuse(
            column, missing, problem, remedy, code="missing-values", option="outcome"
        )
    if np.fmin.reduce(y) == np.fmax.reduce(y):
        raise InputError(
            f"The outcome {show(column.name)} is constant in {origin.table}: every labeled row "
            f"has {show(column.iloc[missing.argmin()])}, so the uncertainty cannot be estimated. "
            "Check the column, or label more rows.",
            code="constant-column",
            option="outcome",
            column=column.name,
        )


def check_group_clusters(labeled: Rows, encoder: Encoder, origin: Origin) -> None:
    """Refuse a group that is one cluster, whose contributions would cancel to no variance."""
    if labeled.cluster is None or not encoder.groups:
        return
    counts = clusters_by_group(labeled, len(encoder.groups.levels))
    if counts.min() < 2:
        raise InputError(
            f"Too few clusters: the labeled rows of group "
            f"{show(encoder.groups.levels[counts.argmin()])} of {show(encoder.roles.by)} in "
            f"{origin.table} all lie in one cluster of {show(encoder.roles.cluster)}, so their "
            "uncertainty cannot be estimated. Merge groups, or for an estimate within each "
            "cluster leave cluster= out.",
            code="too-few-clusters",
            option="cluster",
            column=encoder.roles.cluster,
        )


def clusters_by_group(rows: Rows, groups: int) -> Integers:
    """How many clusters have rows of positive weight in each group."""
    pairs = pd.DataFrame({"group": rows.group, "cluster": rows.cluster})[rows.weight > 0]
    return np.bincount(pairs.drop_duplicates()["group"], minlength=groups)


def check_arms(labeled: Rows, encoder: Encoder, origin: Origin) -> None:
    """Refuse arms and groups with too few labeled rows. Rows of zero weight do not count."""
    weighty = labeled.weight > 0
    if weighty.sum() < _MIN_ROWS:
        raise InputError(
            f"The weights {show(encoder.roles.weights)} are positive in "
            f"{counted(int(weighty.sum()), 'labeled row')} of {origin.table} and zero in the rest. "
            f"At least {_MIN_ROWS} need a positive weight.",
            code="too-few-rows",
            option="weights",
            column=encoder.roles.weights,
        )
    treatment, arms = encoder.layout.treatment, encoder.layout.arms
    groups = encoder.groups.levels if encoder.groups else (None,)
    cell = labeled.group * arms + (labeled.points.d.astype(np.int64) if arms > 1 else 0)
    counts = np.bincount(cell[weighty], minlength=len(groups) * arms)
    if counts.min() >= _MIN_ROWS:
        return
    group, arm = divmod(int(counts.argmin()), arms)
    where = []
    if treatment is not None and arms > 1:
        where.append(f"arm {show(treatment.levels[arm])} of {show(treatment.name)}")
    if encoder.groups:
        where.append(f"group {show(groups[group])} of {show(encoder.roles.by)}")
    short = len(np.unique(np.flatnonzero(counts < _MIN_ROWS) // arms))
    remedy = "Label more rows, or merge or drop that level."
    if short > 1:
        remedy = (
            f"{short} of the {len(groups)} groups are too small: make fewer, as pandas.qcut does "
            "for a number."
        )
    raise InputError(
        f"Too few rows: {' in '.join(where)} has {counted(int(counts.min()), 'labeled row')}"
        f"{'' if weighty.all() else ' of positive weight'} in {origin.table}, and at least "
        f"{_MIN_ROWS} are needed. {remedy}",
        code="too-few-rows",
        option="by" if encoder.groups else "treatment",
        column=encoder.roles.by if encoder.groups else encoder.roles.needs.treatment,
    )
