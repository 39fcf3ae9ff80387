"""Put new labels into a table, and lose none that it has."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from ppci_nb.data.chosen_rows import LABEL_CHANCE, Draw, chosen_rows, has_label
from ppci_nb.errors import InputError
from ppci_nb.io.digests import digests
from ppci_nb.io.label_store import LabelStore
from ppci_nb.io.origin import Origin, listed, show
from ppci_nb.io.spelling import as_number, is_missing, loosely, tidy, truth


def with_labels(table: pd.DataFrame, name: Hashable, labels: pd.Series) -> pd.Series:
    """The column with `labels`, which go by position. Its type stays if it can hold them."""
    column, labels = table[name], labels.dropna()
    had = has_label(column, Origin.of(table, "the table"))
    if had.any() and column.dtype.kind in "fiub":
        labels = _as_numbers(name, labels)
        if column.dtype.kind == "b" and labels.isin([0, 1]).all():
            labels = labels.astype(bool).astype(object)
    for place, label in labels[had[labels.index]].items():
        if not _agree(old := column.iloc[place], label):
            raise InputError(
                f"Row {place + 1} has {show(old)} for {show(name)} in the table already, and "
                f"{show(label)} among the new labels. Empty the one that is wrong.",
                code="conflicting-labels",
                column=name,
            )
    labels = labels[~had[labels.index]]
    if labels.empty:
        return column
    values = column.astype(object).to_numpy(copy=True)
    values[labels.index] = labels.to_numpy()
    filled = pd.Series(values, column.index, name=name, dtype=object)
    if isinstance(dtype := column.dtype, pd.CategoricalDtype):
        added = [label for label in labels.unique() if label not in dtype.categories]
        return filled.astype(column.cat.add_categories(added).dtype)
    if not had.any():
        filled = filled.where(np.isin(np.arange(len(filled)), labels.index), np.nan)
        _check_readable(filled)
        return filled.infer_objects()
    try:
        typed = filled.astype(dtype)
    except (TypeError, ValueError):  # As for 2.5 among whole numbers.
        return filled.where(filled.notna(), np.nan).infer_objects()
    is_exact = all(map(_agree, typed.iloc[labels.index], labels))
    return typed if is_exact else filled.where(filled.notna(), np.nan).infer_objects()


def _check_readable(labels: pd.Series) -> None:
    """A slip among the first labels must not get into the table, where it would bar all others."""
    has_label(labels.reset_index(drop=True), Origin("the new labels", in_file=True))


def _as_numbers(name: Hashable, labels: pd.Series) -> pd.Series:
    labels = labels[[not is_missing(label) for label in labels]]
    values = [truth(label) if (number := as_number(label)) is None else number for label in labels]
    if None in values:
        place = values.index(None)
        raise InputError(
            f"The labels in {show(name)} are numbers, and row {labels.index[place] + 1} was given "
            f"{show(labels.iloc[place])}. Write a number there, or leave it empty.",
            code="not-numeric",
            column=name,
        )
    return pd.Series(values, labels.index, dtype=object)


def _agree(old: Any, new: Any) -> bool:
    old, new = tidy(old), tidy(new)
    return loosely(old) == loosely(new) or (truth(old) is not None and truth(old) == truth(new))


def with_stored_labels(table: pd.DataFrame, store: LabelStore) -> pd.DataFrame:
    """A copy, with the store's probabilities and its labels."""
    check_same_table(table, store)
    filled, names = table.copy(), {str(name): name for name in table.columns}
    for asked in store.batches[0].columns if store.batches else ():
        if (name := names.get(asked, asked)) not in filled.columns:
            filled[name] = pd.Series(None, filled.index, dtype=object)
        labels = {
            place: event.value
            for (place, column), event in store.latest.items()
            if column == asked and event.action == "label"
        }
        places = pd.Index(list(labels), dtype=np.int64)
        filled[name] = with_labels(filled, name, pd.Series([*labels.values()], places, object))
    if store.probabilities is not None and not _is_ahead(table, store):
        filled[LABEL_CHANCE] = store.probabilities
    return filled


def _is_ahead(table: pd.DataFrame, store: LabelStore) -> bool:
    """Whether the table's draw goes on from the store's."""
    if LABEL_CHANCE not in table.columns or Draw.read(table[LABEL_CHANCE]) is None:
        return False
    given, stored = map(chosen_rows, (table[LABEL_CHANCE], pd.Series(store.probabilities)))
    if np.any(given & ~stored) and np.any(stored & ~given):
        raise InputError(
            f"{store.path} holds another draw than this table does, and the two cannot be mixed. "
            "Give a new path; or, to go on with the file, pass the table that it began with.",
            code="other-draw",
        )
    return bool(np.any(given & ~stored))


def check_same_table(table: pd.DataFrame, store: LabelStore) -> None:
    remedy = "Open it with the table that it was made for, in the same order; or give a new path."
    if store.probabilities is not None and len(store.probabilities) != len(table):
        raise InputError(
            f"{store.path} has the labels of a table with {len(store.probabilities):,} rows, and "
            f"this one has {len(table):,}. {remedy}",
            code="other-table",
        )
    for batch in store.batches:
        names = [name for name in table.columns if str(name) in batch.digests]
        now = digests(table.iloc[list(batch.places)][names])
        changed = [name for name, digest in now.items() if digest != batch.digests[name]]
        if changed or not now:
            raise InputError(
                f"{store.path} has the labels of other rows: in this table, the "
                f"{listed(changed or batch.digests)} that they were read by differs. {remedy}",
                code="other-table",
            )
