"""Put new labels into a table, and lose none that it has."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from ppci_nb.data.draws import has_label
from ppci_nb.errors import InputError
from ppci_nb.io.origin import Origin, show
from ppci_nb.io.spelling import as_number, is_gap, loosely, tidy, truth


def with_labels(table: pd.DataFrame, name: Hashable, labels: pd.Series) -> pd.Series:
    """The column with `labels`, which go by position. Its type stays if it can hold them."""
    column, labels = table[name], labels.dropna()
    had = has_label(column, Origin.of(table, "the table"))
    if had.any() and column.dtype.kind in "fiub":
        labels = _as_numbers(name, labels)
    for place, label in labels[had[labels.index]].items():
        if not _agree(old := column.iloc[place], label):
            raise InputError(
                f"Row {place + 1} has {show(old)} for {show(name)} in the table already, and "
                f"{show(label)} among the new labels. Empty the one that is wrong."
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
        return filled.infer_objects()
    try:
        typed = filled.astype(dtype)
    except (TypeError, ValueError):  # As for 2.5 among whole numbers.
        return filled.where(filled.notna(), np.nan).infer_objects()
    is_exact = all(map(_agree, typed.iloc[labels.index], labels))
    return typed if is_exact else filled.where(filled.notna(), np.nan).infer_objects()


def _as_numbers(name: Hashable, labels: pd.Series) -> pd.Series:
    labels = labels[[not is_gap(label) for label in labels]]
    values = [truth(label) if (own := as_number(label)) is None else own for label in labels]
    if None in values:
        place = values.index(None)
        raise InputError(
            f"The labels in {show(name)} are numbers, and row {labels.index[place] + 1} was given "
            f"{show(labels.iloc[place])}. Write a number there, or leave it empty."
        )
    return pd.Series(values, labels.index, dtype=object)


def _agree(old: Any, new: Any) -> bool:
    old, new = tidy(old), tidy(new)
    return loosely(old) == loosely(new) or (truth(old) is not None and truth(old) == truth(new))
