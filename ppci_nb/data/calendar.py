"""What a date tells beyond its trend: the weekday, the season, the hour and the day itself."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ppci_nb.arrays import Floats, Integers
from ppci_nb.data.kinds import GAP, MANY_LEVELS
from ppci_nb.data.repetition import repeats

_WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
_ROWS_PER_FEATURE = 5
_MAX_SLOTS = 100


@dataclass(frozen=True)
class Calendar:
    """The features derived from days since 1970, or from the hours of a time of day."""

    cycles: tuple[str, ...] = ()
    """Keys of `_CYCLES`, each of which is a number."""
    weekdays: tuple[int, ...] = ()
    """Those of the labeled rows, from Monday as 0. All but the first have an indicator."""
    days: tuple[int, ...] = ()
    """Among a few days, those with an indicator. With the trend, each day has its own mean."""
    periods: int = 0
    """Into how many levels the codes cut a unit of time; zero for no codes."""

    @classmethod
    def of_dates(cls, times: Floats) -> Calendar:
        """What the span and the number of these dates support. They have no gaps."""
        days = np.unique(np.floor(times))
        span = days[-1] - days[0]
        if len(times) < _ROWS_PER_FEATURE * len(_WEEKDAYS):
            return cls()
        cycles = ["time of day"] if span > 0 else []
        if len(days) <= MANY_LEVELS:
            inner = days[1:-1] if len(times) >= _ROWS_PER_FEATURE * len(days) else days[:0]
            by_hour = repeats(_periods(times, 24)) and np.ptp(_time_of_day(times)) > 0
            return cls(_varying(cycles, times), (), tuple(map(int, inner)), 24 * bool(by_hour))
        # Monthly figures fall on some weekday and some day of the month, which mean nothing.
        is_daily = len(days) > len(np.unique(_as_dates(days).astype("datetime64[M]")))
        # Until a cycle has come round again, it says no more than the trend does.
        cycles += ["time of year"] * bool(span > 450)
        cycles += ["day of month"] * bool(is_daily and span > 60)
        weekdays = np.unique(_weekday(days)) if is_daily else days[:0]
        by_day = repeats(_periods(times, 1))
        return cls(_varying(cycles, times), tuple(map(int, weekdays)), (), int(by_day))

    @classmethod
    def of_hours(cls, hours: Floats) -> Calendar:
        """Each of a timetable's slots is a level, and otherwise each hour."""
        periods = 60 if len(np.unique(hours)) <= _MAX_SLOTS else 1
        return cls(periods=periods * repeats(_periods(hours, periods)))

    @property
    def parts(self) -> list[str]:
        """In words, for the report."""
        parts = ["weekday"] * (len(self.weekdays) > 1) + list(self.cycles)
        return parts + ["single day"] * bool(self.days or self.periods)

    def labels(self, name: str) -> list[str]:
        return [
            *(f"{name} ({cycle})" for cycle in self.cycles),
            *(f"{name} = {_WEEKDAYS[weekday]}" for weekday in self.weekdays[1:]),
            *(f"{name} = {np.datetime64(day, 'D')}" for day in self.days),
        ]

    def derive(self, times: Floats) -> list[Floats]:
        """The values for each of `labels`. A gap is a gap in all."""
        known, gaps = np.nan_to_num(times), times * 0
        weekday, day = _weekday(known), np.floor(known)
        return [
            *(_CYCLES[cycle](known) + gaps for cycle in self.cycles),
            *((weekday == each) + gaps for each in self.weekdays[1:]),
            *((day == each) + gaps for each in self.days),
        ]

    def codes(self, times: Floats) -> Integers:
        # Doubled, so that the last day of 1969 is not taken for a gap.
        return np.where(np.isnan(times), GAP, 2 * _periods(np.nan_to_num(times), self.periods))

    def on_other_weekdays(self, times: Floats) -> NDArray[np.bool_]:
        return ~np.isnan(times) & ~np.isin(_weekday(np.nan_to_num(times)), self.weekdays)


def _varying(cycles: list[str], times: Floats) -> tuple[str, ...]:
    return tuple(cycle for cycle in cycles if np.ptp(_CYCLES[cycle](times)) > 0)


def _periods(times: Floats, per_unit: int) -> Integers:
    return np.floor(times * per_unit + 1e-8).astype(np.int64)


def _as_dates(times: Floats) -> NDArray[np.datetime64]:
    return np.floor(times).astype(np.int64).astype("datetime64[D]")


def _weekday(times: Floats) -> Floats:
    return (np.floor(times) + 3) % 7  # 1970 began on a Thursday


def _time_of_day(times: Floats) -> Floats:
    """In hours, to the second, so that one time on two days is one number."""
    return np.rint(times % 1 * 86_400) / 3600


def _day_within(times: Floats, unit: str) -> Floats:
    dates = _as_dates(times)
    return (dates - dates.astype(f"datetime64[{unit}]")) / np.timedelta64(1, "D") + 1


_CYCLES: dict[str, Callable[[Floats], Floats]] = {
    "time of day": _time_of_day,
    "time of year": lambda times: _day_within(times, "Y"),
    "day of month": lambda times: _day_within(times, "M"),
}
