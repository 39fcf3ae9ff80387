"""The numbers in which Stata, SPSS and SAS keep dates and durations, read by their formats."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ppci_nb.arrays import Floats

_DAY = 86_400
_OF_STATA_AND_SAS, _OF_SPSS = np.datetime64("1960-01-01", "us"), np.datetime64("1582-10-14", "us")
# In seconds from 1970: the years 1 to 9999.
_EARLIEST, _LATEST = -62_135_596_800, 253_402_300_799
_LONGEST = 9e12
"""In seconds. A duration holds no more."""

_SPSS_DATES = re.compile(r"[AEJS]?DATE|DATETIME|YMDHMS|QYR|MOYR|WKYR")
_SAS_DATES = re.compile(
    r"DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|(WEEK|WORD)DAT[EX]|MONYY|YYMON|JULIAN"
    r"|(B|E|IS)8601DA|NLDATE"
)
_SAS_DATETIMES = re.compile(r"DATETIME|DATEAMPM|MDYAMPM|DTDATE|(B|E|IS)8601D[NTZ]|NLDATM")
_TIMES = re.compile(r"M?TIME|HHMM|HOUR|MMSS|TOD|TIMEAMPM|(B|E|IS)8601TM")
_STATA_MONTHS = {"m": 1, "q": 3, "h": 6}


def of_stata(column: pd.Series, form: str) -> pd.Series:
    if (found := re.match(r"%-?(?:t([cCdwmqhy])|(d))", form)) is None:
        return column
    unit = found[1] or found[2]
    if unit in "cCd":  # %tC counts leap seconds too, which come to under half a minute.
        return _dates(column, _since(_OF_STATA_AND_SAS, _DAY if unit == "d" else 1e-3))
    if unit == "y":
        return _dates(column, lambda years: _month_starts(12 * (years - 1960)))
    if unit == "w":  # Each year has 52, from its first day.
        return _dates(column, lambda n: _month_starts(12 * (n // 52)) + 7 * _DAY * (n % 52))
    return _dates(column, lambda count: _month_starts(count * _STATA_MONTHS[unit]))


def of_spss(column: pd.Series, form: str) -> pd.Series:
    if _SPSS_DATES.fullmatch(name := _without_width(form)):
        return _dates(column, _since(_OF_SPSS, 1))
    is_time = name == "DTIME" or _TIMES.fullmatch(name)
    return _times(column, may_be_of_day=name == "TIME") if is_time else column


def of_sas(column: pd.Series, form: str) -> pd.Series:
    name = _without_width(form)
    if _SAS_DATES.fullmatch(name) or _SAS_DATETIMES.fullmatch(name):
        return _dates(column, _since(_OF_STATA_AND_SAS, _DAY if _SAS_DATES.fullmatch(name) else 1))
    return _times(column, may_be_of_day=True) if _TIMES.fullmatch(name) else column


def _without_width(form: str) -> str:
    return re.sub(r"[\d.]*$", "", form.upper())


def _since(epoch: np.datetime64, seconds: float) -> Callable[[Floats], Floats]:
    return lambda count: epoch.astype(np.int64) / 1e6 + count * seconds


def _month_starts(since_1960: Floats) -> Floats:
    months = np.nan_to_num(np.floor(since_1960)).clip(-1e6, 1e6).astype(np.int64) - 120
    return months.astype("datetime64[M]").astype("datetime64[s]").astype(np.int64).astype(float)


def _dates(column: pd.Series, as_seconds: Callable[[Floats], Floats]) -> pd.Series:
    """A number that can be no date, such as 99999999, is a code, and stays as it is."""
    if column.dtype.kind not in "iuf":
        return column
    stored = column.to_numpy(float, na_value=np.nan)
    seconds = np.where(np.isnan(stored), np.nan, as_seconds(stored))
    is_date = (seconds >= _EARLIEST) & (seconds <= _LATEST)
    times = pd.Series(_exactly(seconds, is_date) + np.datetime64(0, "us"), column.index)
    is_code = ~is_date & ~np.isnan(stored)
    return times.astype(object).mask(is_code, column) if is_code.any() else times


def _times(column: pd.Series, may_be_of_day: bool) -> pd.Series:
    """Times of day if all could be; and otherwise durations, which keep their days and signs."""
    if column.dtype.kind not in "iuf" or (column.abs() > _LONGEST).any():
        return column
    seconds = column.to_numpy(float, na_value=np.nan)
    durations = pd.Series(_exactly(seconds, ~np.isnan(seconds)), column.index)
    if may_be_of_day and not np.any((seconds < 0) | (seconds >= _DAY)):
        return (durations + pd.Timestamp(0)).dt.time.where(durations.notna(), None)
    return durations


def _exactly(seconds: Floats, is_known: Any) -> Any:
    """To the millisecond, past which a float of so many seconds has only noise."""
    milliseconds = np.round(1e3 * np.where(is_known, seconds, 0)).astype("timedelta64[ms]")
    return np.where(is_known, milliseconds, np.timedelta64("NaT", "ms")).astype("timedelta64[us]")
