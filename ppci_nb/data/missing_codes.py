"""Numbers such as -9 or 999 that stand for no answer: those declared, and those suspected."""

from __future__ import annotations

import json
import re
from collections.abc import Collection, Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ppci_nb import wording
from ppci_nb.arrays import Floats, Integers, Mask
from ppci_nb.errors import Message
from ppci_nb.io.origin import Origin, show
from ppci_nb.io.spelling import distinct, loosely
from ppci_nb.io.value_labels import Labels
from ppci_nb.wording import listed

DECLARED_MISSING = "ppci_declared_gaps"
"""The key in `attrs` by which a table to be labeled remembers the codes that are no labels."""

_LONG_CODE = re.compile(r"9+[4-9]|(6|7|8)\1+|9{2,}\.9+")
_NO_ANSWER = re.compile(
    r"(?i)refus|do(n.?t| not) know|no (answer|response)|not (applicable|asked|ascertained|answered"
    r"|stated|reported|in universe)|inapplicable|missing|unknown|skipped|prefer not|declined"
    r"|^(dk|na|n/a|niu|iap)\b"
)
_MIN_REPEATS, _NEIGHBOURS = 3, 10


def spellings(codes: Iterable[Any], labels: Labels) -> frozenset[Any]:
    """A value with a label can be declared by either, and may be held as either."""
    keys = set(map(loosely, codes))
    pairs = [(loosely(code), loosely(word)) for code, word in labels.items()]
    return frozenset(keys.union(*(pair for pair in pairs if keys.intersection(pair))))


def holds(column: pd.Series, keys: Collection[Any]) -> Mask:
    """The rows that have one of these `spellings`."""
    if column.dtype.kind in "iuf":
        numbers = [key for key in keys if not isinstance(key, str)]
        if column.dtype.kind == "f":  # -99.9 is another number in single precision
            numbers += [float(np.float32(number)) for number in numbers if number % 1]
        values = column.to_numpy(dtype=np.float64, na_value=np.nan)
        return np.isin(values, np.array(numbers, dtype=np.float64))
    rows, found = distinct(column)
    return np.array([*(loosely(value) in keys for value in found), False])[rows]


def with_missing(column: pd.Series, missing: Mask) -> pd.Series:
    if not missing.any():
        return column
    if column.dtype.kind in "iu" and max(int(column.max()), -int(column.min())) > 2**53:
        column = column.convert_dtypes()  # floats would merge long ids
    column = column.mask(missing)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    return column


def remembered(keys: Mapping[Hashable, Collection[Any]]) -> dict[Hashable, str]:
    """For `attrs`."""
    by_name = {str(name): sorted(codes, key=str) for name, codes in keys.items() if codes}
    return {DECLARED_MISSING: json.dumps(by_name)} if by_name else {}


def without_remembered(column: pd.Series) -> pd.Series:
    keys = json.loads(column.attrs.get(DECLARED_MISSING, "{}")).get(str(column.name))
    return with_missing(column, holds(column, keys)) if keys else column


def suspicion(name: Hashable, values: Floats, labels: Labels, origin: Origin) -> Message | None:
    """The warning for a column of amounts that seems to hold missing codes."""
    seen = values[~np.isnan(values)]
    said = {code for code, word in labels.items() if _NO_ANSWER.search(word) and code in seen}
    codes = sorted(said | set(_by_their_place(seen)))
    if not codes:
        return None
    named = [show(code) + (f" ({show(labels[code])})" if code in labels else "") for code in codes]
    written = [loosely(float(f"{code:.7g}") if code % 1 else code) for code in codes]
    flag = f"{name}={','.join(map(str, written))}"
    rows = wording.count(int(np.isin(seen, codes).sum()), "row")
    return Message(
        f"Column {show(name)} of {origin.table} has {listed(named)} in {rows}, which looks like a "
        f"code for a missing value but is used as a real one. If it is a code, pass "
        f"missing={ {name: written}!r} or --missing {repr(flag) if ' ' in flag else flag}. If it "
        f"is real, missing={ {name: []}!r} says so.",
        "suspected-missing-code",
        option="missing",
        column=name,
    )


def _by_their_place(seen: Floats) -> list[float]:
    """A usual code counts only where the column's other values would not lead to it."""
    if not len(seen) or not (seen.min() <= -1 or seen.max() >= 7):
        return []
    values, counts = np.unique(seen, return_counts=True)
    low = _leading_codes(values[values < 0])
    high = _leading_codes(values[values > 0][::-1])
    # Codes at the top must not pass for real values while those at the bottom are judged.
    above = next((k for k in range(high, 0, -1) if _lie_above(values, counts, k, low)), 0)
    stop = len(values) - above
    values, counts, found = values[:stop], counts[:stop], values[stop:].tolist()
    below = next((k for k in range(low, 0, -1) if _lie_below(values, counts, k)), 0)
    values, counts, found = values[below:], counts[below:], found + values[:below].tolist()
    # Among real values of the same size, only a heap gives a code away. Prices heap at 99.
    heaps = np.flatnonzero((counts >= 5) & ((values <= -9) | (values >= 9999)))
    nines = [k for k in heaps if re.fullmatch(r"9+(\.9+)?", _digits(values[k]))]
    return found + [float(values[k]) for k in nines if _is_heap(counts, int(k))]


def _digits(value: float) -> str:
    return f"{abs(value):.7g}" if value % 1 else f"{abs(value):.0f}"


def _leading_codes(values: Floats) -> int:
    for place, value in enumerate(values):
        is_short = value % 1 == 0 and (-9 <= value <= -1 or 7 <= value <= 9)
        if not (is_short or _LONG_CODE.fullmatch(_digits(value))):
            return place
    return len(values)


def _lie_below(values: Floats, counts: Integers, codes: int) -> bool:
    if len(values) - codes < 2:
        return False
    inner, edge = values[codes - 1], values[codes]
    if edge < 0:
        return _are_apart(-values[::-1], counts[::-1], codes)
    if inner < -9:
        return True
    if -values[0] == values[-1] and len(values) <= 2 * codes + 1:  # a scale from -3 to 3
        return False
    step = np.diff(values[codes : codes + 5]).max()
    most = int(counts[:codes].argmax())
    is_apart = edge - inner >= 2 * step and counts[most] >= _MIN_REPEATS
    return bool(
        is_apart or _is_heap(counts, most) or _are_apart(-values[::-1], counts[::-1], codes)
    )


def _lie_above(values: Floats, counts: Integers, codes: int, suspect: int) -> bool:
    """The lowest `suspect` values may be codes too, and so do not show the range."""
    if len(values) - codes < 2 or (values[-codes] > 9 and values[-codes] - values[-codes - 1] < 7):
        return False  # as where scores are capped at 99
    start = min(suspect, len(values) - codes - 2) if values[-codes] > 9 else 0
    return _are_apart(values[start:], counts[start:], codes)


def _are_apart(values: Floats, counts: Integers, codes: int) -> bool:
    """Whether the last `codes` values lie far beyond all, or repeat beyond a clear break."""
    rest, distance = values[:-codes], values[-codes] - values[-codes - 1]
    if distance > 3 * (rest[-1] - rest[0]):
        return True
    repeats = counts[-codes:].max()
    if repeats < _MIN_REPEATS:
        return False
    if distance >= 3 * np.diff(rest[-5:]).max():
        return True
    # A thin tail has wide steps anyway, and then no value in it is common.
    is_tail = len(rest) > _NEIGHBOURS and distance >= 6 * np.median(np.diff(rest[-_NEIGHBOURS:]))
    return bool(is_tail and repeats >= 5 * counts[-codes - 5 : -codes].max())


def _is_heap(counts: Integers, place: int) -> bool:
    near = np.r_[counts[:place][-_NEIGHBOURS:], counts[place + 1 :][:_NEIGHBOURS]]
    return len(near) >= _NEIGHBOURS and bool(counts[place] >= 5 * np.quantile(near, 0.75) + 5)
