"""From the user's tables and column names to a `Study` for each response."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence, Set
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ppci_nb import wording
from ppci_nb.arrays import Floats, Integers
from ppci_nb.data.design import remedy_for_two_tables
from ppci_nb.data.encoder import Columns, Encoder, frame_of, read_treatment
from ppci_nb.data.kinds import AllRows, infer_kind
from ppci_nb.data.reading_notes import (
    covariate_notes,
    default_covariate_notes,
    of_unclustered_table,
    second_table_notes,
)
from ppci_nb.data.records import Roles, Rows, Study, UnseenLevel
from ppci_nb.data.responses import Observed, read_responses, with_denominator
from ppci_nb.data.roles import match_unlabeled, resolve_all
from ppci_nb.data.screens import Evidence, screen
from ppci_nb.data.screens.prediction_leaks import find_predictions
from ppci_nb.data.seen import Seen, Shown, describe_shown, note_on
from ppci_nb.data.selection import Selection
from ppci_nb.data.treatment import Treatment, infer_treatment, is_dose_in_all_rows
from ppci_nb.data.unlabeled import UnlabeledRows
from ppci_nb.data.unseen import sort_unseen
from ppci_nb.errors import InputError, Message
from ppci_nb.io.origin import FILE_INDEX, FILE_NOTES, Header, Origin, listed, only, show
from ppci_nb.io.streams.sources import FrameSource, Source


def load_studies(
    frame: pd.DataFrame,
    second: Source | None,
    outcomes: Sequence[Roles],
    *,
    seed: int,
    target: Any = "pooled",
    shown: Shown | None = None,
    reports_shares: bool = False,
    places: Integers | None = None,
) -> list[Study]:
    """Validate and encode the data. `outcomes` differ only in the outcome and its predictions.

    Without `shown`, the labels are taken to follow only the covariates and those predictions.
    With `places`, `second` is the rest of one table, in which the rows of `frame` are at those.
    """
    origin = Origin.of(
        frame, "the data" if second is None or places is not None else "the labeled table"
    )
    header = Header(frame.columns.tolist(), origin, frame.index.names)
    uses_unlabeled = target not in ("labeled", 1)
    resolved, notes = resolve_all(outcomes, header, None if second is None else second.header)
    if outcomes[0].covariates is None:
        resolved = _without_stored_index(resolved, frame, notes)
    every = [seen for roles in resolved for seen in read_responses(frame, roles, origin)]
    if resolved[0].per is not None:
        every = with_denominator(every, resolved[0], frame, second, origin, uses_unlabeled)
    if second is None and any(np.isnan(seen.values).any() for seen in every):
        # Beside partially observed outcomes, one that every row has needs no predictions.
        every = [s if np.isnan(s.values).any() else replace(s, predictions=()) for s in every]
    by_labeled_rows: dict[bytes, list[Observed]] = {}
    for seen in every:
        has_share = resolved[0].needs.treatment is None or bool(seen.predictions)
        may_be_unanimous = reports_shares and has_share and resolved[0].per is None
        column = frame[seen.response.column]
        check_outcome(
            column, seen.values, None if second is None else target, origin, may_be_unanimous
        )
        by_labeled_rows.setdefault(np.isnan(seen.values).tobytes(), []).append(seen)
    listed_by_user = outcomes[0].covariates is not None
    studies: dict[Observed, Study] = {}
    for together in by_labeled_rows.values():
        predictions = dict.fromkeys(name for seen in together for name in seen.predictions)
        roles = replace(resolved[0], predictions=tuple(predictions))
        loaded = _load(
            frame,
            second,
            header,
            roles,
            together,
            listed_by_user,
            list(notes),
            seed,
            shown,
            uses_unlabeled,
            places,
        )
        studies.update(zip(together, loaded, strict=True))
    return [studies[seen] for seen in every]


def stored_index(
    frame: pd.DataFrame, swept: Sequence[Hashable], notes: list[Message]
) -> list[Hashable]:
    """A frame's index is no default covariate, so neither is the one that its file stores."""
    if index := [name for name in swept if name in frame.attrs.get(FILE_INDEX, ())]:
        notes.append(
            Message(
                f"Not adjusted for, as the file stores it as the table's index: {listed(index)}. "
                "To adjust for it, list the covariates.",
                "stored-index",
                column=only(index),
            )
        )
    return index


def _without_stored_index(
    every: list[Roles], frame: pd.DataFrame, notes: list[Message]
) -> list[Roles]:
    first = every[0]
    swept = [n for n in first.covariates or () if n not in (*first.needs.covariates, first.by)]
    if not (index := stored_index(frame, swept, notes)):
        return every
    kept = tuple(name for name in first.covariates or () if name not in index)
    return [replace(roles, covariates=kept) for roles in every]


def _load(
    frame: pd.DataFrame,
    second: Source | None,
    header: Header,
    roles: Roles,
    responses: Sequence[Observed],
    listed_by_user: bool,
    notes: list[Message],
    seed: int,
    shown: Shown | None,
    uses_unlabeled: bool,
    in_table: Integers | None,
) -> list[Study]:
    """Responses that are seen in the same rows share one encoding, and one pass over the rest."""
    origin, is_labeled = header.origin, ~np.isnan(responses[0].values)
    named = set(roles.covariates or ()) if listed_by_user else {*roles.needs.covariates, roles.by}
    places = np.flatnonzero(is_labeled)
    further = {} if shown is None else _further_columns(shown, roles, is_labeled, second)
    if further:
        frame = frame.copy(deep=False)
        for name, column in further.items():
            frame[name] = column.array
    columns, rest = _split(frame, roles, further, is_labeled, origin)
    ys, source = {seen.response.name: seen.values[places] for seen in responses}, second or rest

    is_one_table = second is None or in_table is not None
    in_table = places if in_table is None else in_table

    read = (*(roles.covariates or ()), *roles.needs.carried, *roles.predictions, *further)
    all_rows = AllRows.of(frame, second, read)
    treatment, d = _treatment(roles, columns, source, len(places), origin)
    selection = Selection.of(columns, all_rows, roles, d, origin)
    lacks = partial(_lacks, source)
    evidence = [
        Evidence(selection, name, y, treatment, d, in_table, lacks) for name, y in ys.items()
    ]
    taken = ys.get(roles.per) if roles.needs.reads_per else None
    warnings = screen(evidence, named, _with_treatment_taken(evidence[0], roles.per, taken))
    encoder = Encoder.of(roles, treatment, selection, columns, all_rows, origin)
    described = describe_shown({name: columns[name] for name in further}, all_rows, origin)
    encoder = replace(encoder, shown=described)
    if not listed_by_user:
        notes += default_covariate_notes(encoder.layout)
    notes += [note for seen in responses for note in seen.notes]
    notes += covariate_notes(selection, encoder.layout)
    outcomes = dict.fromkeys(seen.response.column for seen in responses)
    in_use = {*outcomes, *columns}
    notes += _file_notes(frame.attrs.get(FILE_NOTES, ()), in_use)

    if source is not None:
        # A column that the default swept in and nothing uses need not be in the other table.
        used = {*named, *roles.needs.carried, *(c.name for c in encoder.layout.covariates)}
        kinds = {n: kind for n, kind in encoder.kinds.items() if n in used or source.header.has(n)}
        encoder = replace(encoder, kinds=kinds)
    z = selection.matrix(selection.active())
    labeled = encoder.rows(columns, selection.cleaned, z, responses[0].values[places], 0, origin)
    check_arms(labeled, encoder, origin)
    check_group_clusters(labeled, encoder, origin)
    rows, unseen_levels, visible = None, list[UnseenLevel](), Seen(labeled)
    if source is not None:
        names = match_unlabeled(roles, encoder.kinds, source.header)
        names |= {column.name: source.header.find(column.name) for column in encoder.shown}
        watched = [c for c in selection.covariates.values() if c.name in encoder.kinds]
        rows = UnlabeledRows(source, encoder, names, watched, len(places), seed)
        as_expected, unseen_levels, glaring = sort_unseen(
            selection, rows, is_one_table, named, labeled.cluster
        )
        notes, warnings = notes + as_expected, warnings + glaring
        for predictor in encoder.predictors:
            features = rows.sample.predictions[:, encoder.prediction_columns([predictor.column])]
            as_expected, glaring = predictor.remarks(features, len(places))
            notes, warnings = notes + as_expected, warnings + glaring
        if not listed_by_user:
            for name, y in ys.items():
                warnings += find_predictions(
                    replace(labeled, y=y), rows.sample, encoder.layout, name, named
                )
        if shown is not None:
            shared = set.intersection(*({*seen.predictions} for seen in responses))
            in_order = [name for name in roles.predictions if name in shared]
            visible = Seen.of(labeled, rows, encoder, shown, in_order, is_one_table)
            notes += note_on(visible.auxiliaries)
            warnings += visible.warnings
    if second is not None and not is_one_table:
        unused = [name for name in outcomes if name not in [a.column for a in visible.auxiliaries]]
        if uses_unlabeled:
            warnings += of_unclustered_table(roles, second)
        notes += second_table_notes(roles, unused, header, second)
        notes += _file_notes(second.notes, set(names.values()))

    def study_of(seen: Observed) -> Study:
        predicting = encoder.prediction_columns(seen.predictions)
        features = [pair for p in encoder.predictors for pair in zip(p.names, p.units, strict=True)]
        auxiliaries = visible.beside(seen.predictions)
        in_v = [*predicting, *(place for one in auxiliaries for place in one.places)]
        return Study(
            response=seen.response,
            roles=replace(
                roles,
                outcome=seen.response.name,
                covariates=tuple(c.name for c in encoder.layout.covariates),
                predictions=tuple(features[place][0] for place in predicting),
            ),
            is_labeled=is_labeled,
            layout=layout,
            labeled=replace(visible.labeled.with_predictions(in_v), y=ys[seen.response.name]),
            unlabeled=rows.record(in_v) if rows else None,
            single_table=is_one_table and source is not None,
            places=in_table,
            codec=encoder,
            groups=encoder.groups.levels if encoder.groups else (),
            notes=tuple(dict.fromkeys(notes)),
            warnings=tuple(dict.fromkeys(warnings)),
            unseen_levels=tuple(unseen_levels),
            prediction_units=tuple(features[place][1] for place in predicting),
            prediction_columns=tuple(in_v),
            auxiliaries=tuple(label for one in auxiliaries for label in one.labels),
            auxiliary_phrases=tuple(one.phrase for one in auxiliaries),
        )

    layout = replace(encoder.layout, open_ended=frozenset(rows.unfamiliar if rows else ()))
    layout = layout.remembering(columns, selection.covariates.values())
    return list(map(study_of, responses))


def _with_treatment_taken(evidence: Evidence, name: Hashable, y: Floats | None) -> Evidence | None:
    if y is None or np.ptp(y) == 0:
        return None
    values, arm = np.unique(y, return_inverse=True)
    if len(values) > 2:
        return replace(evidence, treatment=Treatment(name, ()), d=y)
    return replace(evidence, treatment=Treatment(name, tuple(values.tolist())), d=arm.astype(float))


def _further_columns(
    shown: Shown, roles: Roles, is_labeled: NDArray[np.bool_], second: Source | None
) -> dict[Hashable, pd.Series]:
    """Those of `shown` that no model reads yet, and that some unlabeled rows have."""
    read = {roles.needs.treatment, *(roles.covariates or ()), *roles.predictions}
    return {
        name: column
        for name, column in shown.columns.items()
        if name not in read and (second is not None or column.notna()[~is_labeled].any())
    }


def _file_notes(notes: Iterable[tuple[Hashable, str]], in_use: Set[Hashable]) -> list[Message]:
    """On how a file was read: as a whole, and in the columns that are used. Warnings come apart."""
    return [
        Message(note, "file-reading", column=name)
        for name, note in notes
        if (name is None or name in in_use) and not isinstance(note, Message)
    ]


def _treatment(
    roles: Roles, columns: Columns, source: Source | None, size: int, origin: Origin
) -> tuple[Treatment | None, Floats]:
    """The treatment, and `Points.d` of the labeled rows."""
    name = roles.needs.treatment
    if name is None:
        return None, np.zeros(size)
    treatment = infer_treatment(columns[name], roles.needs.kind, origin)
    if roles.needs.kind == "either" and source is not None and source.header.has(name):
        others = source.preview(source.header.spellings(name)[:1])
        if is_dose_in_all_rows(treatment, others.get(source.header.find(name))):
            treatment = infer_treatment(columns[name], "continuous", origin)
    return treatment, read_treatment(treatment, columns[treatment.name], True, origin)[1]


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
    frame: pd.DataFrame,
    roles: Roles,
    further: Iterable[Hashable],
    is_labeled: NDArray[np.bool_],
    origin: Origin,
) -> tuple[Columns, Source | None]:
    """The labeled rows of the columns in use, and the rows whose outcome is missing."""
    used = {roles.needs.treatment, roles.cluster, roles.weights, roles.labeling} - {None}
    used |= {*(roles.covariates or ()), *roles.predictions, *roles.needs.carried, *further}
    places = {name: place for place, name in enumerate(frame.columns.tolist()) if name in used}
    rest = None
    if not is_labeled.all():
        rest = FrameSource(frame.iloc[np.flatnonzero(~is_labeled), list(places.values())], origin)
        frame = frame.iloc[np.flatnonzero(is_labeled)]
    return {name: frame[name] for name in places}, rest


def _lacks(source: Source | None, name: Hashable) -> bool:
    return source is not None and not source.has_values(name)


# Refuse data with too little in them to estimate anything.

MIN_ROWS = 5
"""Of labeled rows: in all, in each arm, and in each arm of each group."""


def check_outcome(
    column: pd.Series, y: Floats, target: Any, origin: Origin, may_be_unanimous: bool = False
) -> None:
    """A share has an interval even if every label is a yes, or every one a no.

    `target` is the call's if it has two tables, and else None.
    """
    missing = np.isnan(y)
    labeled = len(y) - int(missing.sum())
    if labeled < MIN_ROWS:
        raise InputError(
            f"Too few rows: the outcome {show(column.name)} has {wording.count(labeled, 'value')} "
            f"in {origin.table}, and at least {MIN_ROWS} are needed. Label more rows.",
            code="too-few-rows",
            option="outcome",
            column=column.name,
        )
    if target is not None and missing.any():
        problem = "has missing outcomes, though there is also an unlabeled table"
        remedy = remedy_for_two_tables(target)
        raise origin.refuse(
            column, missing, problem, remedy, code="missing-values", option="outcome"
        )
    if (low := np.fmin.reduce(y)) == np.fmax.reduce(y) and not (may_be_unanimous and low in (0, 1)):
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
    if weighty.sum() < MIN_ROWS:
        raise InputError(
            f"The weights {show(encoder.roles.weights)} are positive in "
            f"{wording.count(int(weighty.sum()), 'labeled row')} of {origin.table} and zero in the "
            f"rest. At least {MIN_ROWS} need a positive weight.",
            code="too-few-rows",
            option="weights",
            column=encoder.roles.weights,
        )
    treatment, arms = encoder.layout.treatment, encoder.layout.arms
    groups = encoder.groups.levels if encoder.groups else (None,)
    cell = labeled.group * arms + (labeled.points.d.astype(np.int64) if arms > 1 else 0)
    counts = np.bincount(cell[weighty], minlength=len(groups) * arms)
    if counts.min() >= MIN_ROWS:
        return
    group, arm = divmod(int(counts.argmin()), arms)
    where = []
    if treatment is not None and arms > 1:
        where.append(f"arm {show(treatment.levels[arm])} of {show(treatment.name)}")
    if encoder.groups:
        where.append(f"group {show(groups[group])} of {show(encoder.roles.by)}")
    short = len(np.unique(np.flatnonzero(counts < MIN_ROWS) // arms))
    remedy = "Label more rows, or merge or drop that level."
    if short > 1:
        remedy = (
            f"{short} of the {len(groups)} groups are too small: make fewer, as pandas.qcut does "
            "for a number."
        )
    raise InputError(
        f"Too few rows: {' in '.join(where)} has {wording.count(int(counts.min()), 'labeled row')}"
        f"{'' if weighty.all() else ' of positive weight'} in {origin.table}, and at least "
        f"{MIN_ROWS} are needed. {remedy}",
        code="too-few-rows",
        option="by" if encoder.groups else "treatment",
        column=encoder.roles.by if encoder.groups else encoder.roles.needs.treatment,
    )
