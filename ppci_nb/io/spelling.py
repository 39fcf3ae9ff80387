"""What raw cells say: missing values, numbers, and the two sides of a yes-or-no question."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from decimal import Decimal
from numbers import Real
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ppci_nb.arrays import Integers

MISSING_WORDS = frozenset(
    {"", ".", "na", "n/a", "n.a.", "nan", "nat", "null", "<na>", "#n/a", "#na", "\\n", "(null)"}
)
MISSING_AMONG_NUMBERS = MISSING_WORDS | {
    "none",
    "nil",
    "missing",
    "-nan",
    "-",
    "--",
    "–",
    "—",
    "?",
    "..",
}
"""Among numbers these can only mean missing. Among words they may be levels, as is 'none'."""

_FEW_VALUES = 200
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)([eE][+-]?\d+)?|[iI]nf(inity)?)")
_PADDING = " \0\ufeff\u200b"  # invisible, and left by fixed-width exports and by pasting
_WHOLE = re.compile(r"[+-]?\d{1,30}")
_NEGATION = re.compile(r"(?:not|non|no|un|in|without)[ _-]?")

_NO = frozenset({"false", "f", "no", "n", "off", "falsch", "faux", "falso", "nein", "non"})
_YES = frozenset({"true", "t", "yes", "y", "on", "wahr", "vrai", "verdadero", "ja", "oui", "sí"})
_CONTROL = _NO | {
    *("control", "controls", "ctrl", "c", "placebo", "untreated", "unexposed", "comparison"),
    *("none", "baseline", "holdout", "sham", "usual care", "negative", "absent", "failure"),
}
_TREATED = _YES | {
    *("treated", "treatment", "treat", "trt", "exposed", "intervention", "active"),
    *("experimental", "test", "positive", "present", "success"),
}


def distinct(column: pd.Series) -> tuple[Integers, list[Any]]:
    """Each row's index into the trimmed values, in order of appearance; -1 if it is missing."""
    try:
        codes, uniques = pd.factorize(column)
    except (TypeError, NotImplementedError):  # cells that hold lists or other containers
        codes, uniques = pd.factorize(column.astype(object).map(str, na_action="ignore"))
    if len(uniques) > _FEW_VALUES and _are_tidy(uniques):
        return codes.astype(np.int64, copy=False), uniques.tolist()
    places: dict[Any, int] = {}
    recode = [
        -1 if value is None else places.setdefault(value, len(places))
        for value in map(tidy, uniques.tolist())
    ]
    return np.array([*recode, -1], dtype=np.int64)[codes], list(places)


def _are_tidy(values: pd.Index) -> bool:
    """Whether all are plain ASCII text that `tidy` would leave alone. It is quick for many."""
    if pd.api.types.infer_dtype(values) == "string":
        with suppress(pa.ArrowException, UnicodeError):
            cells = pa.array(values, pa.large_string())
            is_plain = pc.match_substring_regex(cells, "^[!-~]([ -~]*[!-~])?$")
            is_missing = pc.is_in(
                pc.ascii_lower(cells), pa.array(sorted(MISSING_WORDS), pa.large_string())
            )
            return bool(pc.all(pc.and_not(is_plain, is_missing)).as_py())
    return False


def tidy(value: Any) -> Any:
    """A plain Python value without outer spaces, or None if it is missing."""
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if isinstance(value, str):
        value = normalize("NFC", value.strip(_PADDING).strip())
        value = value.replace("\N{NO-BREAK SPACE}", " ").replace("\N{NARROW NO-BREAK SPACE}", " ")
        return None if value.casefold() in MISSING_WORDS else value
    if isinstance(value, np.number | np.bool_):
        value = value.item()
    if isinstance(value, Decimal):
        value = float(value)
    return None if isinstance(value, float) and np.isnan(value) else value


def as_number(value: Any) -> float | int | None:
    """The number that a tidy value spells, if any. Long whole numbers stay exact."""
    if isinstance(value, str):
        text = value.replace("−", "-")
        if _WHOLE.fullmatch(text):
            return int(text)
        return float(text) if _NUMBER.fullmatch(text) else None
    if isinstance(value, int):
        return int(value) if abs(value) < 10**300 else math.inf
    return float(value) if isinstance(value, Real) else None


def loosely(value: Any) -> str | float:
    """What all spellings of a tidy value share: 1, 1.0 and '1'; or True, 'true' and 'TRUE'."""
    number = None if isinstance(value, bool) else as_number(value)
    if number is None:
        return " ".join(str(value).split()).casefold().removesuffix(" 00:00:00")
    return int(number) if isinstance(number, float) and number.is_integer() else number


def is_missing(value: Any) -> bool:
    """Whether a tidy value means missing where a number or a yes-or-no answer is expected."""
    return isinstance(value, str) and value.casefold() in MISSING_AMONG_NUMBERS


def truth(value: Any) -> int | None:
    """1 for a spelling of yes, 0 for one of no."""
    key = loosely(value)
    return 1 if key == 1 or key in _YES else 0 if key == 0 or key in _NO else None


def side(value: Any) -> int | None:
    """Like `truth`, and also 1 for a name of the treated arm and 0 for one of the control arm."""
    key = loosely(value)
    if isinstance(key, str):
        key = re.sub(r"[ _-](group|arm)$", "", key)
    return 1 if key in _TREATED else 0 if key in _CONTROL else truth(value)


def control_among(levels: Sequence[Any]) -> int | None:
    """The index of the level that names the absence of the others, if the words tell."""
    keys = [str(loosely(level)) for level in levels]
    sides = [side(level) for level in levels]
    if len(levels) == 2 and set(sides) == {0, 1}:
        return sides.index(0)
    # A lone letter tells nothing: 'c' may be the third arm, and 'f' a sex.
    sides = [None if len(key) == 1 else each for key, each in zip(keys, sides, strict=True)]
    if sides.count(0) == 1:
        return sides.index(0)
    for place, key in enumerate(keys):
        if any(key.endswith(other) and _NEGATION.fullmatch(key[: -len(other)]) for other in keys):
            return place
    if len(levels) == 2 and sides.count(1) == 1 and "test" not in keys:
        return 1 - sides.index(1)
    return None


def in_order(values: Iterable[Any]) -> list[Any]:
    """Numbers ascending, then everything else by its spelling."""

    def rank(value: Any) -> tuple[bool, Any, str]:
        key = loosely(value)
        return isinstance(key, str), key, str(value)

    return sorted(values, key=rank)


# Quick tests of what a raw column can hold.


def is_typed(dtype: Any) -> bool:
    """Whether it can hold only numbers or only times."""
    return dtype.kind in "biufmMc"


def cast_text(cells: pa.Array, kind: pa.DataType) -> pa.Array | None:
    """The cells as numbers, unless one is not."""
    with suppress(pa.ArrowInvalid):
        cells[:50].cast(kind)  # a long cast is slow to fail
        return cells.cast(kind)
    return None
