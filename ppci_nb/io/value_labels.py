"""The words that Stata and SPSS attach to numeric codes, and the ways between the two.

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

from ppci_nb.io.spelling import distinct, loosely, tidy

FILE_VALUE_LABELS = "ppci_value_labels"
Labels = Mapping[float, str]
"""By code, ascending. No two are alike, and none reads as missing or as another number."""


def usable(stored: Mapping[Any, Any]) -> Labels:
    """A file's labels for one column. Those of its extended missing values are of no use."""
    words = {code: str(word).strip() for code, word in stored.items() if not isinstance(code, str)}
    uses = Counter(map(loosely, words.values()))
    labels = {}
    for code in sorted(words):
        word, number = words[code], float(code)
        key = loosely(word)
        is_plain = uses[key] == 1 and tidy(word) and (isinstance(key, str) or key == number)
        labels[number] = tidy(word if is_plain else f"{word} (code {loosely(number)})")
    return labels


def packed(by_column: Mapping[str, Labels]) -> str:
    return json.dumps({name: list(labels.items()) for name, labels in by_column.items()})


def labels_in(frame: pd.DataFrame | pd.Series) -> Mapping[Hashable, Labels]:
    return _unpacked(frame.attrs.get(FILE_VALUE_LABELS, "{}"))


def labels_of(column: pd.Series) -> Labels:
    return labels_in(column).get(column.name, {})


def codes_by_label(labels: Labels) -> dict[Hashable, float]:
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
    words = [labels.get(loosely(value), value) for value in values]  # type: ignore[arg-type]
    found = dict.fromkeys(words)
    levels = {**{word: None for word in labels.values() if word in found}, **found}
    places = {word: place for place, word in enumerate(levels)}
    codes = np.array([*(places[word] for word in words), -1])[rows]
    return _like(column, pd.Categorical.from_codes(codes, pd.Index(list(levels)), ordered=True))


def labeled_if_complete(column: pd.Series, labels: Labels) -> pd.Series:
    """Labels on only some values, as for '90 or older', leave a column of amounts."""
    if column.dtype.kind not in "iuf" or not labels:
        return column
    seen = column.dropna()
    return as_labels(column, labels) if len(seen) and seen.isin(list(labels)).all() else column


def _like(column: pd.Series, values: Any) -> pd.Series:
    changed = pd.Series(values, column.index, name=column.name)
    changed.attrs = column.attrs
    return changed


@lru_cache(maxsize=8)
def _unpacked(text: str) -> Mapping[Hashable, Labels]:
    return {name: dict(pairs) for name, pairs in json.loads(text).items()}
