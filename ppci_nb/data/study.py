"""From the user's tables and column names to a `Study`."""

from __future__ import annotations

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ppci_nb.arrays import Floats, Integers
from ppci_nb.data import remarks
from ppci_nb.data.counts import check_arms, check_group_clusters, check_outcome
from ppci_nb.data.encoder import Columns, Encoder, frame_of, read_treatment
from ppci_nb.data.holes import sort_holes
from ppci_nb.data.kinds import infer_kind
from ppci_nb.data.records import Hole, Roles, Study
from ppci_nb.data.roles import match_unlabeled, resolve
from ppci_nb.data.screens import Evidence, screen
from ppci_nb.data.screens.predictions import find_predictions
from ppci_nb.data.selection import Selection
from ppci_nb.data.settling import AllRows
from ppci_nb.data.treatment import infer_treatment, is_dose_in_all_rows, read_outcome
from ppci_nb.data.unlabeled import UnlabeledRows
from ppci_nb.errors import InputError
from ppci_nb.io.origin import FILE_NOTES, Header, Origin
from ppci_nb.io.streams.sources import FrameSource, Source
from ppci_nb.io.tables import open_source


def load_study(frame: pd.DataFrame, unlabeled: Any, roles: Roles, *, seed: int) -> Study:
    """Validate and encode the data. `frame` comes from `read_table`; `unlabeled` is as given."""
    origin = Origin.of(frame, "the data" if unlabeled is None else "the labeled table")
    header = Header(frame.columns.tolist(), origin, frame.index.names)
    second = None if unlabeled is None else open_source(unlabeled)
    listed_by_user = roles.covariates is not None
    roles, notes = resolve(roles, header, None if second is None else second.header)
    named = set(roles.covariates or ()) if listed_by_user else {*roles.needs.covariates, roles.by}

    y, outcome_notes = read_outcome(frame[roles.outcome], origin)
    check_outcome(frame[roles.outcome], y, second is not None, origin)
    places = np.flatnonzero(~np.isnan(y))
    columns, rest = _split(frame, roles, y, places, origin)
    y, source = y[places], second or rest

    all_rows = AllRows.of(frame, second, (*(roles.covariates or ()), *roles.needs.carried))
    treatment, d = None, np.zeros(len(y))
    if roles.needs.treatment is not None:
        name = roles.needs.treatment
        treatment = infer_treatment(columns[name], roles.needs.kind, origin)
        if roles.needs.kind == "either" and source is not None and source.header.has(name):
            others = source.preview(source.header.spellings(name)[:1])
            if is_dose_in_all_rows(treatment, others.get(source.header.find(name))):
                treatment = infer_treatment(columns[name], "continuous", origin)
        d = read_treatment(treatment, columns[treatment.name], True, origin)[1]
    selection = Selection.of(columns, all_rows, roles, d, origin)
    evidence = Evidence(
        selection, roles.outcome, y, treatment, d, places, lambda n: _lacks(source, n)
    )
    doubts = screen(evidence, named)
    encoder = Encoder.of(roles, treatment, selection, columns, all_rows, origin)
    if not listed_by_user:
        notes += remarks.default_covariate_notes(encoder.layout)
    notes += [*outcome_notes, *remarks.covariate_notes(selection, encoder.layout)]
    read = {None, roles.outcome, *columns}
    notes += [note for name, note in frame.attrs.get(FILE_NOTES, ()) if name in read]

    rows = None
    holes: list[Hole] = []
    if source is not None:
        # A column that the default swept in and nothing uses need not be in the other table.
        used = {*named, *roles.needs.carried, *(c.name for c in encoder.layout.covariates)}
        kinds = {n: kind for n, kind in encoder.kinds.items() if n in used or source.header.has(n)}
        encoder = replace(encoder, kinds=kinds)
    z = selection.matrix(selection.active())
    labeled = encoder.rows(columns, selection.cleaned, z, y, 0, origin)
    check_arms(labeled, encoder, origin)
    check_group_clusters(labeled, encoder, origin)
    if source is not None:
        names = match_unlabeled(roles, encoder.kinds, source.header)
        watched = [c for c in selection.covariates.values() if c.name in encoder.kinds]
        rows = UnlabeledRows(source, encoder, names, watched, len(y), seed)
        by_chance, holes, glaring = sort_holes(selection, rows, second is None, named)
        notes, doubts = notes + by_chance, doubts + glaring
        if not listed_by_user:
            doubts += find_predictions(labeled, rows.sample, encoder.layout, roles.outcome, named)
    if second is not None:
        notes += remarks.second_table_notes(roles, header, second)
        notes += [note for name, note in second.notes if name is None or name in names.values()]
    return Study(
        roles=replace(roles, covariates=tuple(c.name for c in encoder.layout.covariates)),
        layout=replace(encoder.layout, open_ended=frozenset(rows.unfamiliar if rows else ())),
        labeled=labeled,
        unlabeled=rows,
        single_table=rest is not None,
        groups=encoder.groups.levels if encoder.groups else (),
        notes=tuple(dict.fromkeys(notes)),
        doubts=tuple(doubts),
        holes=tuple(holes),
        prediction_units=encoder.prediction_units,
    )


def clean_head(frame: pd.DataFrame, rows: int = 200) -> pd.DataFrame:
    """The first rows, typed as in `Rows.frame`. A column that cannot be cleaned stays as it is."""
    head = frame.iloc[:rows]
    all_rows = AllRows.of(frame, None, ())
    cleaned: dict[Hashable, Any] = {}
    for name, column in head.items():
        if name not in cleaned:
            cleaned[name] = column.array
            with suppress(InputError):
                is_unique = isinstance(frame[name], pd.Series)
                kind = all_rows.kind(name, column) if is_unique else infer_kind(column)
                cleaned[name] = kind.clean(column, Origin("the data"))
    return frame_of(cleaned, len(head))


def _split(
    frame: pd.DataFrame, roles: Roles, y: Floats, labeled: Integers, origin: Origin
) -> tuple[Columns, Source | None]:
    """The labeled rows of the columns in use, and the rows whose outcome is missing."""
    used = {roles.needs.treatment, roles.cluster, roles.weights, roles.labeling} - {None}
    used |= {*(roles.covariates or ()), *roles.predictions, *roles.needs.carried}
    places = {name: place for place, name in enumerate(frame.columns.tolist()) if name in used}
    rest = None
    if len(labeled) < len(y):
        rest = FrameSource(frame.iloc[np.flatnonzero(np.isnan(y)), list(places.values())], origin)
        frame = frame.iloc[labeled]
    return {name: frame[name] for name in places}, rest


def _lacks(source: Source | None, name: Hashable) -> bool:
    if source is None:
        return False
    return all(map(source.is_empty, source.header.spellings(name)))
