"""From the user's tables and column names to a `Study`."""

from __future__ import annotations

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ppci_nb.data import design
from ppci_nb.data.covariates import center_and_scale
from ppci_nb.data.encoder import Encoder, frame_of
from ppci_nb.data.kinds import Category, infer_kind
from ppci_nb.data.layout import Layout
from ppci_nb.data.origin import Header, Origin, counted, show
from ppci_nb.data.records import Floats, Roles, Rows, Study
from ppci_nb.data.roles import match_unlabeled, resolve
from ppci_nb.data.selection import Selection
from ppci_nb.data.streams.sources import FrameSource
from ppci_nb.data.tables import open_source
from ppci_nb.data.treatment import infer_treatment, read_outcome
from ppci_nb.data.unlabeled import UnlabeledRows
from ppci_nb.errors import InputError

FEWEST_ROWS = 5
"""Of labeled rows: in all, in each arm, and in each arm of each group."""


def load_study(frame: pd.DataFrame, unlabeled: Any, roles: Roles, *, seed: int) -> Study:
    """Validate and encode the data. `frame` comes from `read_table`; `unlabeled` is as given."""
    origin = Origin.of(frame, "the data" if unlabeled is None else "the labeled table")
    source = None if unlabeled is None else open_source(unlabeled)
    other = None if source is None else Header(source.names, source.origin)
    by_default = roles.covariates is None
    roles, notes = resolve(roles, Header(frame.columns, origin), other)
    y, outcome_notes = read_outcome(frame[roles.outcome], origin)
    notes += outcome_notes
    columns = _columns_in_use(frame, roles)
    _check_outcome(frame[roles.outcome], y, source is not None, origin)
    missing = np.isnan(y)
    single_table = bool(missing.any())
    if single_table:
        rest = frame.iloc[np.flatnonzero(missing), frame.columns.isin(list(columns)).nonzero()[0]]
        source, other = FrameSource(rest, origin), Header(rest.columns, origin)
        seen = np.flatnonzero(~missing)
        columns, y = {name: column.iloc[seen] for name, column in columns.items()}, y[seen]

    treatment = None
    if roles.needs.treatment is not None:
        treatment = infer_treatment(columns[roles.needs.treatment], roles.needs.kind, origin)
    selection = Selection(len(y))
    for name in roles.covariates or ():
        selection.add(columns[name], origin, is_groups=name == roles.by)
    doubts: list[str] = []
    selection.find_twins()
    del by_default

    active = selection.active()
    layout = Layout(tuple(f for c in active for f in c.features), treatment, tuple(active))
    encoder = _encoder(roles, layout, selection, columns, origin)
    labeled = encoder.rows(columns, selection.cleaned, selection.matrix(active), y, 0, origin)
    _check_counts(labeled, encoder, origin)
    rows = None
    if source is not None and other is not None:
        names = match_unlabeled(roles, encoder.kinds, other)
        covariates = list(selection.covariates.values())
        rows = UnlabeledRows(source, encoder, names, covariates, len(y), seed)
    return Study(
        roles=replace(roles, covariates=tuple(covariate.name for covariate in active)),
        layout=layout,
        labeled=labeled,
        unlabeled=rows,
        single_table=single_table,
        groups=encoder.groups.levels if encoder.groups else (),
        notes=tuple(notes),
        doubts=tuple(doubts),
    )


def clean_head(frame: pd.DataFrame, rows: int = 200) -> pd.DataFrame:
    """The first rows, typed as in `Rows.frame`. A column that cannot be cleaned stays as it is."""
    head = frame.iloc[:rows]
    cleaned: dict[Hashable, Any] = {}
    for name, column in head.items():
        if name not in cleaned:
            cleaned[name] = column.array
            with suppress(InputError):
                cleaned[name] = infer_kind(column).clean(column, Origin("the data"))
    return frame_of(cleaned, len(head))


def _columns_in_use(frame: pd.DataFrame, roles: Roles) -> dict[Hashable, pd.Series]:
    names = {roles.needs.treatment, roles.cluster, roles.weights, roles.labeling}
    names |= {*(roles.covariates or ()), *roles.predictions, *roles.needs.carried}
    return {name: frame[name] for name in frame.columns if name in names and name is not None}


def _encoder(
    roles: Roles,
    layout: Layout,
    selection: Selection,
    columns: dict[Hashable, pd.Series],
    origin: Origin,
) -> Encoder:
    kinds = {name: covariate.kind for name, covariate in selection.covariates.items()}
    for name in roles.needs.carried:
        if name not in kinds and name != roles.needs.treatment:
            kinds[name] = infer_kind(columns[name])
            selection.cleaned[name] = kinds[name].clean(columns[name], origin)
    units = tuple(
        center_and_scale(design.complete_numbers(columns[name], origin, "predictions"))
        for name in roles.predictions
    )
    groups = None
    if roles.by is not None:
        kind = kinds[roles.by]
        assert isinstance(kind, Category)
        groups = design.sorted_groups(columns[roles.by], kind, origin)
    return Encoder(roles, layout, kinds, units, groups)


def _check_outcome(column: pd.Series, y: Floats, two_tables: bool, origin: Origin) -> None:
    missing = np.isnan(y)
    labeled = len(y) - int(missing.sum())
    if labeled < FEWEST_ROWS:
        raise InputError(
            f"Too few rows: the outcome {show(column.name)} has {counted(labeled, 'value')} in "
            f"{origin.table}, and at least {FEWEST_ROWS} are needed."
        )
    if two_tables and missing.any():
        problem = "has missing outcomes, though there is also an unlabeled table"
        remedy = "Move those rows to the unlabeled table, or stack both tables and pass that one."
        raise origin.refuse(column, missing, problem, remedy)


def _check_counts(labeled: Rows, encoder: Encoder, origin: Origin) -> None:
    """Refuse arms and groups with too few labeled rows. Rows of zero weight do not count."""
    counts_for = labeled.weight > 0
    weighted = "" if counts_for.all() else " of positive weight"
    if counts_for.sum() < FEWEST_ROWS:
        raise InputError(
            f"The weights {show(encoder.roles.weights)} are zero in all but "
            f"{counts_for.sum()} labeled rows of {origin.table}. At least {FEWEST_ROWS} need a "
            "positive weight."
        )
    treatment, arms = encoder.layout.treatment, encoder.layout.arms
    groups = encoder.groups.levels if encoder.groups else (None,)
    cell = labeled.group * arms + (labeled.points.d.astype(np.int64) if arms > 1 else 0)
    counts = np.bincount(cell[counts_for], minlength=len(groups) * arms)
    group, arm = divmod(int(counts.argmin()), arms)
    if counts.min() >= FEWEST_ROWS:
        return
    where = []
    if treatment is not None and arms > 1:
        where.append(f"arm {show(treatment.levels[arm])} of {show(treatment.name)}")
    if encoder.groups:
        where.append(f"group {show(groups[group])} of {show(encoder.roles.by)}")
    raise InputError(
        f"Too few rows: {' in '.join(where)} has {counted(int(counts.min()), 'labeled row')}"
        f"{weighted} in {origin.table}, and at least {FEWEST_ROWS} are needed. Label more rows, "
        "or merge or drop that level."
    )
