"""The words that Stata and SPSS attach to codes, and the ways between the two.

A frame carries them in `attrs`, and so does each column taken from it. They are one JSON string,
because pandas copies `attrs` deeply at every step and writes them to Parquet.
"""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Hashable, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from ppci_nb.io.spelling import as_number, distinct, in_order, loosely, tidy

FILE_VALUE_LABELS = "ppci_value_labels"
Labels = Mapping[Any, str]
"""By ascending code, a float or a text. Each differs, and reads as no gap and no other number."""


def usable(stored: Mapping[Any, Any]) -> Labels:
    """A file's labels for one column."""
    words = {_code(code): str(word).strip() for code, word in stored.items()}
    words.pop(None, None)
    uses = Counter(map(loosely, words.values()))
    labels = {}
    for code in in_order(words):
        word = words[code]
        key = loosely(word)
        is_plain = uses[key] == 1 and tidy(word) and (isinstance(key, str) or key == code)
        shown = code if isinstance(code, str) else loosely(code)
        labels[code] = tidy(word if is_plain else f"{word} (code {shown})")
    return labels


def _code(stored: Any) -> float | str | None:
    """A text column's '1' is the code 1."""
    number = as_number(code := tidy(stored))
    return code if number is None else float(number)


def are_numbers(labels: Labels) -> bool:
    return bool(labels) and not any(isinstance(code, str) for code in labels)


def packed(by_column: Mapping[str, Labels]) -> str:
    return json.dumps({name: list(labels.items()) for name, labels in by_column.items()})


def labels_in(frame: pd.DataFrame | pd.Series) -> Mapping[Hashable, Labels]:
    return _unpacked(frame.attrs.get(FILE_VALUE_LABELS, "{}"))


def labels_of(column: pd.Series) -> Labels:
    return labels_in(column).get(column.name, {})


def codes_by_label(labels: Labels) -> dict[Hashable, Any]:
    return {loosely(word): code for code, word in labels.items()}


def as_codes(column: pd.Series, labels: Labels) -> pd.Series:
    """With its code for each label. Any other value stays."""
    if not labels or column.dtype.kind != "O":
        return column
    rows, values = distinct(column)
    known = codes_by_label(labels)
    coded = [known.get(loosely(value), value) for value in values]
    pool = pd.Series([*coded, np.nan], dtype=object).infer_objects().to_numpy()
    return _like(column, pool[rows])


def as_labels(column: pd.Series, labels: Labels) -> pd.Series:
    """A category in the order of the codes, with its label for each. Any other value stays."""
    rows, values = distinct(column)
    words = [labels.get(_code(value), value) for value in values]
    found = dict.fromkeys(words)
    levels = {**{word: None for word in labels.values() if word in found}, **found}
    places = {word: place for place, word in enumerate(levels)}
    codes = np.array([*(places[word] for word in words), -1])[rows]
    return _like(column, pd.Categorical.from_codes(codes, pd.Index(list(levels)), ordered=True))


def labeled_if_complete(column: pd.Series, labels: Labels) -> pd.Series:
    """Labels on only some values, as for '90 or older', leave a column of amounts."""
    if column.dtype.kind not in "iufO" or not labels:
        return column
    seen = distinct(column)[1]
    is_complete = bool(seen) and all(_code(value) in labels for value in seen)
    # Codes that are letters are no amounts, so the labels that they have are used.
    is_text = column.dtype.kind == "O" and any(
        isinstance(_code(v), str) and v in labels for v in seen
    )
    return as_labels(column, labels) if is_complete or is_text else column


def _like(column: pd.Series, values: Any) -> pd.Series:
    changed = pd.Series(values, column.index, name=column.name)
    changed.attrs = column.attrs
    return changed


@lru_cache(maxsize=8)
def _unpacked(text: str) -> Mapping[Hashable, Labels]:
    return {name: dict(pairs) for name, pairs in json.loads(text).items()}
