"""Dates as objects and as text. The order of day and month is never guessed."""

from __future__ import annotations

import datetime
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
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


def parse(values: Sequence[Any], order: str | None) -> NDArray[np.datetime64]:
    """Times in UTC; NaT for what is not a date, or is one only in an order that was not given."""
    cells = pd.Series([year_first(value, order) for value in values], dtype=object)
    times = as_times(pd.to_datetime(cells, errors="coerce", utc=True, format="ISO8601")).copy()
    others = np.isnat(times) & cells.notna().to_numpy()
    if others.any():
        times[others] = as_times(
            pd.to_datetime(cells[others], errors="coerce", utc=True, format="mixed")
        )
    return times


def as_times(column: pd.Series) -> NDArray[np.datetime64]:
    times = pd.to_datetime(column, utc=True, cache=False).dt.tz_localize(None)
    return times.to_numpy(dtype="datetime64[us]")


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
