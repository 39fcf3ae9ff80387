"""Dates and times as objects and as text. The order of day and month is never guessed."""

from __future__ import annotations

import datetime
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

DAY_FIRST, MONTH_FIRST = "day-first", "month-first"
REMEDY = (
    "Write them as 2024-02-01, or for a file pass ppci.File(path, dates='day-first') or "
    "--dates day-first (or month-first)."
)

_TIME = r"(?:[ T,]+\d{1,2}:\d\d.*)?"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_PLAIN = re.compile(
    rf"(?:\d{{4}}([-/.])\d\d?\1\d\d?|\d\d?[ -]?{_MONTH}[ ,-]*\d\d(?:\d\d)?"
    rf"|{_MONTH} \d\d?,? \d{{4}}){_TIME}",
    re.IGNORECASE,
)
_EITHER_ORDER = re.compile(rf"(\d\d?)([-/.])(\d\d?)\2(?:\d{{4}}|\d\d){_TIME}")
_OFFSET = re.compile(r"(:\d\d(?:\.\d+)?(?: ?[AaPp][Mm])?) ?(?:Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)$")
_CLOCK = re.compile(
    r"(\d\d?)(?:[:h]([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?|(?=\s?[ap]))\s?(?:([ap])\.?m\.?)?",
    re.IGNORECASE,
)


def looks_like_date(value: Any) -> bool:
    if isinstance(value, str):
        return bool(_PLAIN.fullmatch(value) or _EITHER_ORDER.fullmatch(value))
    return isinstance(value, datetime.date | np.datetime64 | pd.Period)


def needs_order(value: Any) -> bool:
    return isinstance(value, str) and _EITHER_ORDER.fullmatch(value) is not None


def order_of(values: Sequence[Any]) -> str | None:
    """Whether days or months come first, if the values show it."""
    parts = [_EITHER_ORDER.fullmatch(value) for value in values if isinstance(value, str)]
    # Nobody writes the month first with dots.
    day_first = any(int(part[1]) > 12 or part[2] == "." for part in parts if part)
    month_first = any(int(part[3]) > 12 for part in parts if part)
    return None if day_first == month_first else DAY_FIRST if day_first else MONTH_FIRST


def parse(
    values: Sequence[Any], order: str | None, zone: datetime.tzinfo | None
) -> NDArray[np.datetime64]:
    """As `as_times`; NaT for what is not a date, or is one only in an order that was not given."""
    written = [year_first(value, order) for value in values]
    local = [_without_zone(value) for value in written]
    times = _in_utc(local)
    if zone is not None:
        zoned = [place for place, value in enumerate(written) if value is not local[place]]
        instants = pd.Series(_in_utc([written[place] for place in zoned])).dt.tz_localize("UTC")
        times[zoned] = as_times(instants, zone)
    return times


def plain_times(column: pd.Series) -> NDArray[np.datetime64] | None:
    """The times in a column of text, quickly, if all are written as 2024-02-01 08:30."""
    if pd.api.types.infer_dtype(column) == "string":
        with suppress(pa.ArrowException, UnicodeError):
            cells = pa.array(column, from_pandas=True)
            cells[:50].cast(pa.timestamp("us"))  # a long cast is slow to fail
            return cells.cast(pa.timestamp("us")).to_numpy(zero_copy_only=False)
    return None


def hour_of(value: Any) -> float | None:
    """The hours since midnight, if the value is a time of day such as 08:30 or 8:30 pm."""
    if isinstance(value, datetime.time):
        return value.hour + value.minute / 60 + (value.second + value.microsecond / 1e6) / 3600
    part = _CLOCK.fullmatch(value) if isinstance(value, str) else None
    if part is None or (part[4] and int(part[1]) > 12):
        return None
    hour = int(part[1]) % 12 + 12 * (part[4].lower() == "p") if part[4] else int(part[1])
    return hour + int(part[2] or 0) / 60 + float(part[3] or 0) / 3600


def _without_zone(value: Any) -> Any:
    """The same object if it names no zone."""
    if isinstance(value, datetime.datetime) and value.tzinfo is not None:
        return value.replace(tzinfo=None)
    offset = _OFFSET.search(value) if isinstance(value, str) else None
    return value[: offset.end(1)] if offset else value


def _in_utc(values: Sequence[Any]) -> NDArray[np.datetime64]:
    cells = pd.Series(values, dtype=object)
    times = as_times(pd.to_datetime(cells, errors="coerce", utc=True, format="ISO8601")).copy()
    others = np.isnat(times) & cells.notna().to_numpy()
    if others.any():
        times[others] = as_times(
            pd.to_datetime(cells[others], errors="coerce", utc=True, format="mixed")
        )
    return times


def as_times(column: pd.Series, zone: datetime.tzinfo | None = None) -> NDArray[np.datetime64]:
    """As the clock on the wall showed them: in `zone` if there is one, or else in the column's."""
    times = pd.to_datetime(column, utc=True, cache=False)
    if (column_zone := zone_of(column)) is not None:
        times = times.dt.tz_convert(zone or column_zone)
    return times.dt.tz_localize(None).to_numpy(dtype="datetime64[us]")


def as_days(times: NDArray[np.datetime64]) -> NDArray[np.float64]:
    """Since 1970."""
    return (times - np.datetime64(0, "us")) / np.timedelta64(1, "D")


def zone_of(column: pd.Series) -> datetime.tzinfo | None:
    if isinstance(column.dtype, pd.ArrowDtype) and pa.types.is_date(column.dtype.pyarrow_dtype):
        return None
    return column.dt.tz


def year_first(value: Any, order: str | None) -> Any:
    """A date that reads in only one way, or None."""
    if not looks_like_date(value):
        return None
    if isinstance(value, pd.Period):
        return value.start_time
    part = _EITHER_ORDER.fullmatch(value) if isinstance(value, str) else None
    if part is None:
        return value
    day, month = (part[1], part[3]) if order == DAY_FIRST else (part[3], part[1])
    if order is None or int(month) > 12:
        return None
    year, time = re.findall(r"(\d+)(.*)", value[part.end(3) + 1 :])[0]
    if len(year) == 2:
        year = ("19" if int(year) >= 69 else "20") + year  # as POSIX has it
    return f"{year}-{int(month):02}-{int(day):02}{time}"
