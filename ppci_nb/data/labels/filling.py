"""Put labels into a column, and keep its type where that can hold them."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from ppci_nb.data.chosen_rows import has_label
from ppci_nb.errors import InputError
from ppci_nb.io.origin import Origin, show
from ppci_nb.io.spelling import as_number, is_missing, loosely, tidy, truth


def with_labels(table: pd.DataFrame, name: Hashable, labels: pd.Series) -> pd.Series:
    """The column with `labels`, which go by position and replace any that are there."""
    column, labels = table[name], labels.dropna()
    had = has_label(column, Origin.of(table, "the table"))
    if had.any() and column.dtype.kind in "fiub":
        labels = _as_numbers(name, labels)
        if column.dtype.kind == "b" and labels.isin([0, 1]).all():
            labels = labels.astype(bool).astype(object)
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
    is_exact = all(map(agree, typed.iloc[labels.index], labels))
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


def agree(old: Any, new: Any) -> bool:
    """Whether two labels are one, however they are spelled."""
    old, new = tidy(old), tidy(new)
    return loosely(old) == loosely(new) or (truth(old) is not None and truth(old) == truth(new))
