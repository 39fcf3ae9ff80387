"""The kinds of column. Once a column's kind is settled, every row is held to it."""

from __future__ import annotations

import datetime
import re
from collections.abc import Collection, Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from ppci_nb.arrays import Floats, Integers
from ppci_nb.io import dates
from ppci_nb.io.origin import FILE_DATE_ORDERS, Origin
from ppci_nb.io.spelling import as_number, cast_text, distinct, is_missing, is_typed, loosely, truth
from ppci_nb.io.streams.sources import Source

MISSING, UNSEEN = -1, -2
DECLARED_CATEGORIES = "ppci_categories"
"""The key in `attrs` of the columns that `categorical=` names."""
_LARGEST = 1e150  # its square is still finite
MANY_LEVELS = 12
_MIN_WORDS, _MIN_SHARE_OF_WORDS = 5, 0.05
_BRACKET = re.compile(r"\d+ ?(\+|or more|[-–] ?\d+)|[<>≤≥]=? ?\d+")
_DRESSED_NUMBER = re.compile(r"[-+(<>~]?[$€£¥]? ?-?\d[\d.,' \xa0\u202f]*(?: ?[%$€£¥)]| \w{1,3})?")


@dataclass(frozen=True)
class Number:
    boolean: bool = False
    """Stays True or False in a cleaned frame, where `~rows.flag` must work."""
    binary: bool = False
    """Holds 0 and 1, which another table may spell as no and yes."""

    def clean(self, column: pd.Series, origin: Origin) -> NDArray[Any]:
        values = numbers(column, origin, answers=self.boolean or self.binary)
        if self.boolean and ((values == 0) | (values == 1)).all():
            return values.astype(bool)
        return values


@dataclass(frozen=True)
class Date:
    order: str | None = None
    zone: datetime.tzinfo | None = None
    """That of the labeled table, to whose clocks the times of any other zone are set."""

    def clean(self, column: pd.Series, origin: Origin) -> NDArray[Any]:
        if column.dtype.kind == "M":
            return dates.as_times(column, self.zone)
        if (plain := dates.plain_times(column)) is not None:
            return plain
        codes, values = distinct(column)
        times = dates.parse(values, self.order, self.zone)
        unread = np.isnat(times) & ~np.array([is_missing(value) for value in values], dtype=bool)
        if unread.any():
            bad = np.append(unread, False)[codes]
            if self.order is None and dates.needs_order(values[int(unread.argmax())]):
                problem = "has dates that could have the day or the month first"
                raise origin.refuse(column, bad, problem, dates.REMEDY, code="ambiguous-dates")
            remedy = "Write them as 2024-02-01, or leave them empty."
            raise origin.refuse(
                column, bad, "holds dates, but some values are not", remedy, code="not-dates"
            )
        return np.append(times, np.datetime64("NaT", "us"))[codes]


@dataclass(frozen=True)
class Clock:
    """Times of day, too many to be a few levels. They stay as written in a cleaned frame."""

    def clean(self, column: pd.Series, origin: Origin) -> Any:
        codes, values = distinct(column)
        unread = [dates.hour_of(value) is None and not is_missing(value) for value in values]
        if any(unread):
            bad = np.array([*unread, False])[codes]
            remedy = "Write them as 20:30, or leave them empty."
            raise origin.refuse(
                column, bad, "holds times of day, but some values are not", remedy, code="not-dates"
            )
        return spell_out([None if is_missing(value) else value for value in values], codes)

    def hours(self, cleaned: Any) -> Floats:
        codes, values = distinct(pd.Series(cleaned, copy=False))
        return np.array([*map(dates.hour_of, values), np.nan], dtype=np.float64)[codes]


@dataclass(frozen=True)
class Category:
    levels: tuple[Any, ...]
    """Those of the labeled rows, in order of appearance; but no comes before yes."""
    amounts: Number | Date | Clock | None = None
    """What many of the levels are, if not words: as in 'none', 'some', 0.5, 1, ..., 10."""
    all_levels: int = 0
    """How many levels the rows that settled the kind have, labeled or not."""
    all_rows: int = 0

    def clean(self, column: pd.Series, origin: Origin) -> Any:
        """Each level in the labeled rows' spelling. Other values stay as they are."""
        codes, values = distinct(column)
        places = [self.place(value) for value in values]
        spelled = [
            value if place == UNSEEN else None if place == MISSING else self.levels[place]
            for value, place in zip(values, places, strict=True)
        ]
        return spell_out(spelled, codes)

    def codes(self, values: Any) -> Integers:
        """Indices into `levels`, or MISSING, or UNSEEN."""
        codes, found = distinct(pd.Series(values, copy=False))
        return np.array([*map(self.place, found), MISSING], dtype=np.int64)[codes]

    def amounts_of(self, cleaned: Any) -> Floats:
        """Each row's number, date in days or time in hours; NaN for a word."""
        codes, values = distinct(pd.Series(cleaned, copy=False))
        if isinstance(self.amounts, Date):
            found: Any = dates.as_days(dates.parse(values, self.amounts.order, None))
        else:
            found = map(dates.hour_of if isinstance(self.amounts, Clock) else as_number, values)
        amounts = np.array([*found, np.nan], dtype=np.float64)
        return np.where(np.abs(amounts) <= _LARGEST, amounts, np.nan)[codes]

    def place(self, value: Any) -> int:
        if value in self._exact:
            return self._exact[value]
        if self.is_yes_or_no:
            answer = truth(value)
            return answer if answer is not None else MISSING if is_missing(value) else UNSEEN
        return self._loose.get(loosely(value), UNSEEN)

    @cached_property
    def is_yes_or_no(self) -> bool:
        return len(self.levels) == 2 and [truth(level) for level in self.levels] == [0, 1]

    @cached_property
    def _exact(self) -> dict[Any, int]:
        return {level: place for place, level in enumerate(self.levels)}

    @cached_property
    def _loose(self) -> dict[Hashable, int]:
        places: dict[Hashable, int] = {}
        for place, key in enumerate(map(loosely, self.levels)):
            places[key] = UNSEEN if key in places else place  # 'AA' and 'Aa' are two genotypes
        return places


Kind = Number | Date | Clock | Category


def infer_kind(column: pd.Series, mixed: bool = False) -> Kind:
    """What a column holds. Numbers with some stray text are numbers, which `clean` refuses.

    With `mixed`, a few words that are too common to be stray make a category with amounts.
    """
    if column.dtype.kind in "biufmc":
        return Number(boolean=column.dtype.kind == "b")
    if column.dtype.kind == "M":
        return Date(zone=dates.zone_of(column))
    if _plain_numbers(column) is not None:
        return Number()
    if dates.plain_times(column) is not None:
        return Date()
    codes, values = distinct(column)
    counts = np.bincount(codes[codes >= 0], minlength=len(values))
    present = {
        value: int(n) for value, n in zip(values, counts, strict=True) if not is_missing(value)
    }
    category = Category(tuple(values), all_rows=int(counts.sum()))
    numeric = {value for value in present if as_number(value) is not None}
    if len(numeric) == len(present):
        declared = isinstance(column.dtype, pd.CategoricalDtype) and len(present) > 2
        is_named = column.name in column.attrs.get(DECLARED_CATEGORIES, ())
        if declared and (is_named or all(isinstance(loosely(value), int) for value in numeric)):
            return category
        return Number(boolean=bool(present) and all(isinstance(v, bool) for v in present))
    answers = {}
    if all(truth(value) is not None for value in present):
        answers = {truth(value): value for value in reversed(present)}
    if set(answers) == {0, 1}:
        if all(loosely(value) in ("true", "false") for value in present):
            return Number(boolean=True)
        return Category((answers[0], answers[1]))
    dated = {value for value in present if dates.looks_like_date(value)}
    timed = {value for value in present if dates.hour_of(value) is not None}
    half, is_declared = sum(present.values()) / 2, isinstance(column.dtype, pd.CategoricalDtype)
    if len(timed) > MANY_LEVELS:
        return Clock() if len(timed) == len(present) else replace(category, amounts=Clock())
    if mixed and _has_common_words(present, dated):
        many = len(present) > MANY_LEVELS
        return replace(category, amounts=Date(dates.order_of(values)) if many else None)
    if sum(present[value] for value in dated) > half:
        return Date(dates.order_of(values))
    if is_declared:
        return category
    if mixed and _has_common_words(present, numeric):
        return replace(category, amounts=Number() if len(present) > MANY_LEVELS else None)
    if sum(present[value] for value in numeric) > half and not _is_top_coded(present, numeric):
        return Number()
    dressed = sum(n for value, n in present.items() if _DRESSED_NUMBER.fullmatch(str(value)))
    if len(present) > MANY_LEVELS and dressed > half:
        return Number()
    return category


def holds_amounts(column: pd.Series) -> bool:
    """Whether an outcome or a treatment is numbers, even if it is declared a category."""
    kind = infer_kind(column)
    if isinstance(kind, Category):
        return not any(isinstance(loosely(v), str) and not is_missing(v) for v in kind.levels)
    return isinstance(kind, Number) and not kind.boolean


def _has_common_words(counts: dict[Any, int], amounts: set[Any]) -> bool:
    """Whether the values beside some amounts are a few real answers, and no slips in writing."""
    words = [value for value in counts if value not in amounts]
    if not amounts or len(words) > MANY_LEVELS:
        return False
    if any(_DRESSED_NUMBER.fullmatch(str(w)) and not _BRACKET.fullmatch(str(w)) for w in words):
        return False
    least = max(_MIN_WORDS, _MIN_SHARE_OF_WORDS * sum(counts.values()))
    return sum(counts[word] for word in words) >= least


def _is_top_coded(counts: dict[Any, int], numeric: set[Any]) -> bool:
    """Whether these are a few levels such as 0, 1, 2 and '3+'."""
    words = [str(value) for value in counts if value not in numeric]
    return len(counts) <= MANY_LEVELS and all(map(_BRACKET.fullmatch, words))


def numbers(column: pd.Series, origin: Origin, answers: bool = False) -> Floats:
    """Finite floats or NaN, perhaps in the column's memory. `answers` admits no and yes."""
    kind = column.dtype.kind
    if kind in "biuf" and isinstance(column.dtype, np.dtype):
        values = np.ascontiguousarray(column.to_numpy(), dtype=np.float64)
    elif kind in "biuf":
        values = column.to_numpy(dtype=np.float64, na_value=np.nan)
    elif kind == "m":
        values = column.astype("timedelta64[us]").to_numpy() / np.timedelta64(1, "D")
    else:
        values = _parse_numbers(column, origin, answers)
    if kind not in "biu" and len(values):
        low, high = np.fmin.reduce(values), np.fmax.reduce(values)
        if low < -_LARGEST or high > _LARGEST:
            problem = "has infinite values" if np.isinf(values).any() else "has values beyond 1e150"
            remedy = "Correct them, or leave them empty if they are unknown."
            raise origin.refuse(
                column, np.abs(values) > _LARGEST, problem, remedy, code="out-of-range"
            )
    return values


def _plain_numbers(column: pd.Series) -> Floats | None:
    """The values of a column of objects or text, quickly, if all are plainly numbers."""
    held = pd.api.types.infer_dtype(column)
    with suppress(pa.ArrowException, OverflowError, UnicodeError):
        if held in ("string", "floating", "integer", "mixed-integer-float"):
            values = cast_text(pa.array(column, from_pandas=True), pa.float64())
            return None if values is None else values.to_numpy(zero_copy_only=False)
    return None


def _parse_numbers(column: pd.Series, origin: Origin, answers: bool) -> Floats:
    if (plain := _plain_numbers(column)) is not None:
        return plain
    codes, values = distinct(column)
    parsed = [np.nan if is_missing(value) else as_number(value) for value in values]
    if answers:
        parsed = [truth(v) if n is None else n for v, n in zip(values, parsed, strict=True)]
    if None in parsed:
        stray = np.array([*(number is None for number in parsed), False])[codes]
        remedy = "Write plain numbers, and leave unknown ones empty. "
        if origin.in_file:
            remedy += (
                "For other number formats, pass ppci.File(path, decimal=',', thousands='.') or "
                "--decimal , --thousands . with the file's own marks. "
            )
        if not isinstance(column.dtype, pd.CategoricalDtype):
            remedy += f"If it is a covariate of categories, pass categorical={[column.name]!r}. "
        remedy += "If those values stand for no answer, list them in missing=."
        remedy += " Or leave the column out."
        raise origin.refuse(
            column, stray, "should hold numbers, but has other values", remedy, code="not-numeric"
        )
    return np.array([*parsed, np.nan], dtype=np.float64)[codes]


def spell_out(values: list[Any], codes: Integers) -> Any:
    """`values[code]` for each code, missing for -1, as an array of the fitting dtype."""
    pool = pd.Series(values, dtype=None if values else object)
    source = pool.to_numpy() if isinstance(pool.dtype, np.dtype) else pool.array
    return pd.api.extensions.take(source, codes, allow_fill=True)


# A column's kind, from all its rows, so that it does not depend on which of them are labeled.

_MAX_VALUES = 10_000
"""A column with more different values is judged by this many rows, spread over the table."""


@dataclass(frozen=True, eq=False)
class AllRows:
    """The first table whole, and what can be read cheaply of the second."""

    frame: pd.DataFrame
    second: Mapping[Hashable, pd.Series]
    date_orders: Mapping[Hashable, str]
    """As either file showed them. Reading a file rewrites the dates that do."""

    @classmethod
    def of(cls, frame: pd.DataFrame, source: Source | None, names: Collection[Hashable]) -> AllRows:
        orders = dict(frame.attrs.get(FILE_DATE_ORDERS, ()))
        if source is None:
            return cls(frame, {}, orders)
        spellings = {name: source.header.spellings(name) for name in names}
        theirs = {name: found[0] for name, found in spellings.items() if len(found) == 1}
        # Numbers in both tables leave nothing to settle.
        unsettled = {
            name: other
            for name, other in theirs.items()
            if not (is_typed(frame[name].dtype) and source.is_typed(other))
        }
        seen = source.preview(list(dict.fromkeys(unsettled.values()))) if unsettled else {}
        second = {name: seen[other] for name, other in unsettled.items() if other in seen}
        shown = dict(source.date_orders)
        return cls(frame, second, {n: shown[o] for n, o in theirs.items() if o in shown} | orders)

    def kind(self, name: Hashable, labeled: pd.Series) -> Kind:
        """A category has only the levels of `labeled`, and the count of all."""
        if is_typed(labeled.dtype) and name not in self.second:
            kind = infer_kind(labeled)
        else:
            kind = self.kind_in_all_rows(name)
        if isinstance(kind, Date) and kind.order is None:
            return replace(kind, order=self.date_orders.get(name))
        return _within(kind, labeled) if isinstance(kind, Category) else kind

    def kind_in_all_rows(self, name: Hashable) -> Kind:
        first = self.frame[name]
        first_kind = infer_kind(_thinned(first), mixed=True)
        if name not in self.second:
            return first_kind
        second = self.second[name]
        other = infer_kind(_thinned(second), mixed=True)
        if isinstance(first_kind, Date) and isinstance(other, Date):
            return replace(first_kind, order=first_kind.order or other.order)
        if first.dtype.kind == "M" or _is_respelled(first_kind, other):
            return first_kind
        both = pd.concat([first.astype(object), second.astype(object)], ignore_index=True)
        is_declared = isinstance(first.dtype, pd.CategoricalDtype) and isinstance(
            first_kind, Category
        )
        kind = infer_kind(_thinned(both), mixed=True)
        if is_declared and not isinstance(kind, Category):
            return Category(tuple(distinct(_thinned(both))[1]))
        return kind


def _is_respelled(first_kind: Kind, other: Kind) -> bool:
    """Whether the second table has the first's numbers, as numbers or as words for them.

    Words other than yes and no are then refused, which tells that the tables do not match.
    """
    if not isinstance(first_kind, Number) or isinstance(other, Number):
        return isinstance(first_kind, Number)
    if not isinstance(other, Category):
        return False
    spelled = {isinstance(loosely(level), str) for level in other.levels}
    return other.is_yes_or_no or len(spelled) == 1


def _thinned(column: pd.Series) -> pd.Series:
    if len(column) <= _MAX_VALUES or is_typed(column.dtype):
        return column
    spread = column.iloc[np.linspace(0, len(column) - 1, _MAX_VALUES).astype(np.int64)]
    return spread if len(distinct(spread)[1]) > _MAX_VALUES / 2 else column


def _within(kind: Category, labeled: pd.Series) -> Kind:
    values = distinct(labeled)[1]
    if kind.is_yes_or_no:
        if {0, 1} <= set(map(kind.place, values)):
            return kind
        values = [value for value in values if kind.place(value) >= 0][:1]
    if not values:
        return Number()
    return replace(kind, levels=tuple(values), all_levels=len(set(map(loosely, kind.levels))))
