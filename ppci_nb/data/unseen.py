"""What unlabeled rows have and labeled rows lack: a level, variation, a difference, or NaN.

Random labeling misses rare things, and the interval allows for that. So an unseen level is a note
if sampling noise explains it, and a warning if it is glaring. The report weighs the rest against
the standard error.
"""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from ppci_nb import wording
from ppci_nb.data.covariates import Covariate
from ppci_nb.data.kinds import Category
from ppci_nb.data.records import UnseenLevel
from ppci_nb.data.selection import Selection, plain_features
from ppci_nb.data.unlabeled import UnlabeledRows
from ppci_nb.errors import InputError, Message
from ppci_nb.io.origin import listed, show

_GLARING_SHARE = 0.08
_MAX_SURPRISE = 8.0
_SAME_WITHIN = 1e-4
_MAX_LISTED = 6


def sort_unseen(
    selection: Selection,
    unlabeled: UnlabeledRows,
    single_table: bool,
    named: Collection[Hashable],
    cluster: Any = None,
) -> tuple[list[Message], list[UnseenLevel], list[Message]]:
    """The notes, the cases that are left to the report, and the warnings.

    `cluster` is that of the labeled rows.
    """
    notes, undecided, warnings = [], [], []
    found = [
        *_differing_twins(selection, unlabeled),
        *_unfamiliar_values(selection, unlabeled, named),
        *_newly_missing(selection, unlabeled, single_table),
    ]
    for case in found:
        # Were labeling random, all these rows would be unlabeled with probability exp(-surprise).
        surprise = case.rows * np.log1p(selection.rows / unlabeled.size)
        share = case.rows / (unlabeled.size + selection.rows)
        note = Message(case.finding, "unseen-level", column=case.column)
        if _is_foretold(case, selection, unlabeled, cluster):
            finding = (
                f"The levels of {show(case.column)} that no labeled row has are in "
                f"{_rows(case.rows, unlabeled)}. Random labeling would leave about as many, and "
                "those rows count in full."
            )
            notes.append(Message(finding, "unseen-level", column=case.column))
        elif share >= _GLARING_SHARE or case.rows == unlabeled.size > 1:
            warnings.append(as_warning(case))
        elif surprise > _MAX_SURPRISE:
            undecided.append(case)
        else:
            notes.append(note)
    if len(notes) > _MAX_LISTED:
        rest = f"There are {len(notes) - _MAX_LISTED:,} more such cases, as rare as by chance."
        notes = [*notes[:_MAX_LISTED], Message(rest, "unseen-level")]
    return notes, undecided, warnings


def as_warning(case: UnseenLevel) -> Message:
    return Message(f"{case.finding} {case.remedy}", "unseen-level", column=case.column)


def _is_foretold(
    case: UnseenLevel, selection: Selection, unlabeled: UnlabeledRows, cluster: Any
) -> bool:
    """Whether new levels are no commoner than those seen in one unit foretell (Good and Turing)."""
    covariate = selection.covariates[case.column]
    if not (case.of_levels and covariate.is_coded and isinstance(covariate.kind, Category)):
        return False
    codes = covariate.kind.codes(selection.cleaned[case.column])
    units = np.arange(len(codes)) if cluster is None else cluster
    by_level = pd.Series(units[codes >= 0]).groupby(codes[codes >= 0])
    rows = by_level.size()[by_level.nunique() == 1].to_numpy()
    return bool(
        case.rows / unlabeled.size <= (rows.sum() + 4 * np.linalg.norm(rows)) / selection.rows
    )


def _unfamiliar_values(
    selection: Selection, unlabeled: UnlabeledRows, named: Collection[Hashable]
) -> Iterator[UnseenLevel]:
    for name, covariate in selection.covariates.items():
        if found := unlabeled.unfamiliar.get(name):
            finding, remedy = _describe(covariate, unlabeled, name in named)
            share = found.weight / unlabeled.total_weight
            yield UnseenLevel(name, found.rows, share, finding, remedy, of_levels=True)


def _describe(covariate: Covariate, unlabeled: UnlabeledRows, named: bool) -> tuple[str, str]:
    found, name = unlabeled.unfamiliar[covariate.name], show(covariate.name)
    examples, rows = ", ".join(found.examples), _rows(found.rows, unlabeled)
    if covariate.calendar is not None:
        return (
            f"In {name}, weekdays such as {examples} occur in {rows} and in no labeled row, so "
            "there is no overlap for them.",
            "Label some of those rows, or drop them.",
        )
    if covariate.features or covariate.pooled:
        treated_as = "pooled with the rare levels" if covariate.pooled else "imputed as typical"
        return (
            f"In {name}, values such as {examples} occur in {rows} and in no labeled row, so there "
            f"is no overlap for them. They are {treated_as}.",
            "Correct their spelling, label some of those rows, or drop them.",
        )
    if found.rows == unlabeled.size and not named:
        return (
            f"{name} only records which rows are labeled: it has one value in those, and others "
            f"({examples}) in all the rest. It cannot be adjusted for, and is left out of the "
            "covariates.",
            "If it describes the units, the two samples have no overlap; if not, list the "
            "covariates without it.",
        )
    return (
        f"{name} never varies in the labeled rows, but has other values, such as {examples}, in "
        f"{rows}. There is no overlap for those, and the result assumes that {name} does not "
        "matter.",
        "Label some of them, or drop them.",
    )


def _newly_missing(
    selection: Selection, unlabeled: UnlabeledRows, single_table: bool
) -> Iterator[UnseenLevel]:
    start = 0
    for covariate in selection.active():
        rows, weight = int(unlabeled.missing[start]), float(unlabeled.missing_weight[start])
        start += len(covariate.features)
        unseen = unlabeled.unfamiliar.get(covariate.name)
        if unseen and covariate.slots is not None and not covariate.pooled:
            rows, weight = rows - unseen.rows, weight - unseen.weight  # they too are NaN in z
        if rows == unlabeled.size and not single_table:
            raise InputError(
                f"The covariate {show(covariate.name)} is missing in every row of "
                f"{unlabeled.origin.table}. Fill it in, or list the covariates without it.",
                code="missing-values",
                option="covariates",
                column=covariate.name,
            )
        if rows > 0 and not covariate.has_missing:
            yield UnseenLevel(
                covariate.name,
                rows,
                weight / unlabeled.total_weight,
                f"Missing values in {show(covariate.name)} affect {_rows(rows, unlabeled)} and no "
                "labeled row, so there is no overlap for those rows. They are imputed as typical.",
                "If the column was measured only with the outcome, list the covariates without it.",
            )


def _differing_twins(selection: Selection, unlabeled: UnlabeledRows) -> Iterator[UnseenLevel]:
    sample = unlabeled.sample
    for pair in selection.twins.items():
        if not all(name in sample.frame.columns for name in pair):
            continue
        covariates = [selection.covariates[name] for name in pair]
        twin, original = (plain_features(c, selection.cleaned, selection.rows) for c in covariates)
        sign = np.where(np.nansum(twin * original, axis=0) < 0, -1, 1)
        cleaned = {name: sample.frame[name].to_numpy() for name in pair}
        twin, original = (plain_features(c, cleaned, len(sample)) for c in covariates)
        same = np.isclose(twin, sign * original, rtol=0, atol=_SAME_WITHIN, equal_nan=True)
        differs = ~same.all(axis=1)
        if differs.any():
            rows = round(differs.mean() * unlabeled.size)
            yield UnseenLevel(
                pair[0],
                rows,
                float(sample.weight @ differs / (sample.weight.sum() or 1.0)),
                f"{show(pair[0])} duplicates {show(pair[1])} in the labeled rows but not in "
                f"{_rows(rows, unlabeled)}, so there is no overlap where they differ. The result "
                f"assumes that only {show(pair[1])} matters.",
                f"Check {listed(pair)} in those rows, and label some of them.",
            )


def _rows(count: int, unlabeled: UnlabeledRows) -> str:
    share = count / unlabeled.size
    return f"{wording.count(count, 'unlabeled row')} ({share:.{0 if share >= 0.1 else 1}%})"
