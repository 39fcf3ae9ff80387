"""Periods as people write them: 2019-01, 2019m1, 2019Q1, Jan 2019, 2019/20, Wave 2."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from datetime import date
from typing import Any

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_YEAR, _GAP = r"(?:fy ?)?(?P<year>\d{4})", r"[-/ _.,']*"
_SHORT_YEAR = r"(?:fy ?)?(?P<year>\d{4}|\d\d)"
_MONTH = rf"(?P<part>{'|'.join(_MONTHS)})[a-z]*"
_SPAN = re.compile(r"(?:fy ?)?(\d{4})[-/–](?:\d\d)?(\d\d)")
_NUMBERED = re.compile(r"([^\W\d_]+)[ _.#]*(-?\d+)")


def _of_months(length: int) -> Callable[[int, int], date]:
    return lambda year, part: date(year, (part - 1) * length + 1, 1)


def _of_weeks(year: int, week: int) -> date:
    return date.fromisocalendar(year, week, 1)


_PART = r"(?P<part>\d\d?)"
_WRITTEN = {
    rf"{_YEAR}(?:[-/_ ]|{_GAP}m){_PART}": _of_months(1),
    rf"m?{_PART}[-/ ]{_YEAR}": _of_months(1),
    rf"{_MONTH}{_GAP}{_SHORT_YEAR}": _of_months(1),
    rf"{_YEAR}{_GAP}{_MONTH}": _of_months(1),
    rf"{_SHORT_YEAR}{_GAP}q{_PART}": _of_months(3),
    rf"q{_GAP}(?P<part>\d){_GAP}{_SHORT_YEAR}": _of_months(3),
    rf"{_PART} ?q{_GAP}{_SHORT_YEAR}": _of_months(3),
    rf"{_YEAR}{_GAP}[hs]{_PART}": _of_months(6),
    rf"[hs](?P<part>\d){_GAP}{_YEAR}": _of_months(6),
    rf"{_YEAR}{_GAP}w(?:eek|k)? ?{_PART}": _of_weeks,
    rf"w(?:eek|k)? ?{_PART}[-/ ,]+{_YEAR}": _of_weeks,
}
"""Each way of writing a part of a year, and what gives that part's first day."""


def read_periods(values: Sequence[Any]) -> list[date | int | None]:
    """Each one's first day, or its number if all have one word before that; None if it is neither.

    They are read together, since 2010-11 is a school year beside 2011-12, and else a month.
    """
    texts = [
        " ".join(value.casefold().split()) if isinstance(value, str) else "" for value in values
    ]
    spans = list(map(_SPAN.fullmatch, texts))
    if all(span and (int(span[1]) + 1) % 100 == int(span[2]) for span in spans):
        return [date(int(span[1]), 1, 1) for span in spans if span]
    days: list[date | int | None] = list(map(_first_day, texts))
    numbered = list(map(_NUMBERED.fullmatch, texts))
    if all(days) or not all(numbered) or len({found[1] for found in numbered if found}) > 1:
        return days
    return [int(found[2]) for found in numbered if found]


def _first_day(text: str) -> date | None:
    try:
        if week := re.fullmatch(r"(\d{4}-\d\d-\d\d)/\d{4}-\d\d-\d\d", text):  # As pandas writes it.
            return date.fromisoformat(week[1])
        for pattern, first_day in _WRITTEN.items():
            if found := re.fullmatch(pattern, text):
                year, part = int(found["year"]), found["part"]
                if len(found["year"]) == 2:
                    year += 1900 if year >= 69 else 2000  # as POSIX has it
                return first_day(year, _MONTHS.index(part) + 1 if part in _MONTHS else int(part))
    except ValueError:  # A thirteenth month, or a fifth quarter.
        pass
    return None
