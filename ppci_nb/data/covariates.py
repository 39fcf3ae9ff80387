"""From one cleaned column to its standardised features."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ppci_nb.arrays import Floats, Integers
from ppci_nb.data.hashing import word
from ppci_nb.data.kinds import MANY_LEVELS, MISSING, UNSEEN, Category, Clock, Date, Kind, Number
from ppci_nb.io.dates import as_days
from ppci_nb.io.spelling import distinct

MAX_LEVELS, _HOST_OF_LEVELS, _INDICATOR_CELLS = 100, 500, 500_000
_RARE_BELOW = 5
_HALF = 0.5
"""The scale of an indicator of 0 and 1."""
_OTHER, MISSING_LEVEL = "(other)", "(missing)"


@dataclass(frozen=True)
class Feature:
    """One column of `Points.z`, equal to (value - center) / scale.

    Both come from the labeled covariates. A number has unit variance there. A column with two
    values is an indicator, whose scale is half their distance, so a rare one is not inflated.
    """

    label: str
    """For the report, such as `age`, `region = north` or `income (missing)`."""
    column: Hashable
    kind: Literal["number", "indicator"]
    center: float
    scale: float


@dataclass(frozen=True, eq=False)
class Covariate:
    """A column with its features: its value or its levels, any calendar, then a missing flag."""

    name: Hashable
    kind: Kind
    features: tuple[Feature, ...]
    has_missing: bool
    """In the labeled rows. Those missing only elsewhere get no flag, as none could be fitted."""
    constant: float | None = None
    """The one value of a number that never varies."""
    slots: Integers | None = None
    """For each level of a category, its index into `shown`."""
    shown: tuple[Any, ...] = ()
    """The reference level, then the level of each feature."""
    pooled: int = 0
    """How many rare levels count as one in the features. Their codes still tell them apart."""
    calendar: Calendar | None = None
    """For a date or a time of day, what is derived from it."""
    may_be_ids: bool = False
    """Whether it holds many whole numbers that repeat, and so might number stores or schools."""

    @property
    def is_coded(self) -> bool:
        """Whether it has so many levels, days or ids that it also has a column of codes."""
        if self.calendar is not None:
            return self.calendar.periods > 0
        if not isinstance(self.kind, Category):
            return self.may_be_ids
        return max(len(self.kind.levels), self.kind.all_levels) > MANY_LEVELS

    @property
    def is_empty(self) -> bool:
        """Whether no labeled row has a value, so that even its kind is unknown."""
        return self.constant is not None and bool(np.isnan(self.constant))

    @property
    def derived(self) -> range:
        """The places in `features` of those that the calendar adds."""
        return range(1, 1 + len(self.calendar.labels(""))) if self.calendar else range(0)

    def write(self, cleaned: Any, out: Floats) -> None:
        """Fill `out`, which has a row for each feature."""
        if self.slots is None:
            values = as_floats(self.kind, cleaned)
            rows: list[Any] = [] if self.constant is not None else [values]
            rows += self.calendar.derive(values) if self.calendar else []
            missing, done = np.isnan(values) if self.has_missing else None, 0
        else:
            assert isinstance(self.kind, Category)
            codes = self.kind.codes(cleaned)
            rows, missing, done = [], codes == MISSING, max(len(self.shown) - 1, 0)
            self._write_levels(codes, out[:done])
            if self.kind.amounts is not None:
                amounts, typical = self.kind.amounts_of(cleaned), self.features[done].center
                rows.append(np.where(np.isnan(amounts) & ~missing, typical, amounts))
        if self.has_missing:
            rows.append(missing)
        for values, feature, row in zip(rows, self.features[done:], out[done:], strict=True):
            np.subtract(values, feature.center, out=row)
            row /= feature.scale

    def _write_levels(self, codes: Integers, out: Floats) -> None:
        assert self.slots is not None
        unseen = len(self.shown) - 1 if self.pooled else MISSING
        slots = np.append(self.slots, [unseen, MISSING])[codes]
        centers = np.array([feature.center for feature in self.features[: len(out)]])
        out[:] = (-centers / _HALF)[:, None]
        rows = np.flatnonzero(slots > 0)
        out[slots[rows] - 1, rows] = ((1 - centers) / _HALF)[slots[rows] - 1]
        out[:, slots == MISSING] = np.nan

    def codes(self, cleaned: Any) -> Integers:
        """A number for each level, the same in every table, even if no labeled row has it."""
        if self.calendar is not None:
            return self.calendar.codes(as_floats(self.kind, cleaned))
        if not isinstance(self.kind, Category):
            return _bits(as_floats(self.kind, cleaned))
        rows, values = distinct(pd.Series(cleaned, copy=False))
        places = [self.kind.place(value) for value in values]
        codes = [
            UNSEEN - word(value) % 2**62 if place == UNSEEN else place
            for value, place in zip(values, places, strict=True)
        ]
        return np.array([*codes, MISSING], dtype=np.int64)[rows]

    def unfamiliar(self, cleaned: Any) -> NDArray[np.bool_] | None:
        """Marks values of which the labeled rows have no like; None if all values have one."""
        if isinstance(self.kind, Category):
            unseen = self.kind.codes(cleaned) == UNSEEN
            if self.kind.amounts and self.pooled:  # a new amount lies among the rare ones
                return unseen & np.isnan(self.kind.amounts_of(cleaned))
            return unseen
        if self.calendar is not None and 0 < len(self.calendar.weekdays) < 7:
            return self.calendar.on_other_weekdays(as_floats(self.kind, cleaned))
        if self.constant is None:
            return None
        values = as_floats(self.kind, cleaned)
        # The tolerance allows for a table stored in single precision.
        return ~np.isnan(values) & ~np.isclose(values, self.constant, rtol=1e-7, atol=0)


def describe(name: Hashable, kind: Kind, cleaned: Any, most: int | None = MAX_LEVELS) -> Covariate:
    """The covariate whose labeled values are `cleaned`. A constant one has no features.

    Of many levels, the `most` commonest get indicators; or with None, all.
    """
    if isinstance(kind, Category):
        return _describe_category(name, kind, cleaned, most)
    values = as_floats(kind, cleaned)
    seen = values[~np.isnan(values)] if np.isnan(values.sum()) else values
    if not len(seen):
        return Covariate(name, kind, (), False, constant=np.nan)
    marks = _missing_feature(name, 1 - len(seen) / len(values))
    low, high = float(seen.min()), float(seen.max())
    if isinstance(kind, Number) and {low, high} <= {0, 1}:
        kind = replace(kind, binary=True)
    if high - low <= 4 * np.spacing(max(abs(low), abs(high))):
        return Covariate(name, kind, marks, bool(marks), constant=low)
    features, calendar = [_feature(str(name), name, seen)], None
    if isinstance(kind, Date | Clock):
        calendar = Calendar.of_dates(seen) if isinstance(kind, Date) else Calendar.of_hours(seen)
        derived = zip(calendar.labels(str(name)), calendar.derive(seen), strict=True)
        features += [_feature(label, name, part) for label, part in derived]
    is_whole = isinstance(kind, Number) and all((part % 1 == 0).all() for part in (seen[:16], seen))
    ids = is_whole and repeats(_bits(seen))
    return Covariate(
        name, kind, (*features, *marks), bool(marks), calendar=calendar, may_be_ids=ids
    )


def _bits(values: Floats) -> Integers:
    """Codes that are equal where the numbers are."""
    return np.where(np.isnan(values), MISSING, (values + 0.0).view(np.int64))


def _feature(label: str, column: Hashable, values: Floats) -> Feature:
    if len(set(values[:16].tolist())) <= 2:
        low, high = float(values.min()), float(values.max())
        if ((values == low) | (values == high)).all():
            return Feature(label, column, "indicator", float(values.mean()), (high - low) / 2)
    return Feature(label, column, "number", *center_and_scale(values))


def center_and_scale(values: Floats) -> tuple[float, float]:
    center = float(values.mean())
    deviations = values - center
    scale = float(np.sqrt(np.einsum("i,i->", deviations, deviations) / len(values)))
    if scale < 1e-140:  # the squares underflow
        scale = float(np.std(deviations * 1e150) / 1e150)
    return center, scale or 1.0


def as_floats(kind: Kind, cleaned: Any) -> Floats:
    """Numbers as they are, dates as days since 1970, and times of day as hours."""
    if isinstance(kind, Clock):
        return kind.hours(cleaned)
    if cleaned.dtype.kind == "M":
        return as_days(cleaned)
    return cleaned.astype(np.float64, copy=False)


def _describe_category(name: Hashable, kind: Category, cleaned: Any, most: int | None) -> Covariate:
    codes = kind.codes(cleaned)
    counts = np.bincount(codes[codes >= 0], minlength=len(kind.levels))
    rare = np.zeros(len(counts), dtype=bool)
    if most is not None and len(counts) > MANY_LEVELS:
        rare, commonest = counts < _RARE_BELOW, np.argsort(-counts, kind="stable")
        # Among a host of levels, indicators tell of few rows, and cost memory in all.
        if len(counts) > _HOST_OF_LEVELS:
            most = int(np.clip(_INDICATOR_CELLS // len(codes), MANY_LEVELS // 2, most))
        rare[commonest[most:]] = True
        rare[commonest[0]] = False  # With no features it would be left out, codes and all.
        rare &= rare.sum() > 1
    common = np.flatnonzero(~rare).tolist()
    if len(counts) > 2 and common:
        common.insert(0, common.pop(int(counts[common].argmax())))  # the commonest is the reference
    slots = np.full(len(counts), len(common))
    slots[common] = np.arange(len(common))
    shown = [kind.levels[level] for level in common]
    if rare.any():
        shown.append(_OTHER)
    shares = np.bincount(slots, weights=counts) / max(counts.sum(), 1)
    features = [
        Feature(f"{name} = {level}", name, "indicator", float(share), _HALF)
        for level, share in zip(shown[1:], shares[1:], strict=True)
    ]
    if kind.amounts is not None:
        amounts = kind.amounts_of(cleaned)
        amounts = amounts[~np.isnan(amounts)]
        if len(amounts) and np.ptp(amounts) > 0:
            features.append(Feature(f"{name} (amount)", name, "number", *center_and_scale(amounts)))
        else:
            kind = replace(kind, amounts=None)
    marks = _missing_feature(name, 1 - counts.sum() / len(codes))
    return Covariate(
        name, kind, (*features, *marks), bool(marks), None, slots, tuple(shown), int(rare.sum())
    )


def _missing_feature(name: Hashable, share: float) -> tuple[Feature, ...]:
    if not 0 < share < 1:
        return ()
    return (Feature(f"{name} {MISSING_LEVEL}", name, "indicator", float(share), _HALF),)


# What a date tells beyond its trend: the weekday, the season, the hour and the day itself.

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
        """What the span and the number of these dates support. None is missing."""
        days = np.unique(np.floor(times))
        span = days[-1] - days[0]
        if len(times) < _ROWS_PER_FEATURE * len(_WEEKDAYS):
            return cls()
        cycles = ["time of day"] if span > 0 else []
        if len(days) <= MANY_LEVELS:
            inner = days[1:-1] if len(times) >= _ROWS_PER_FEATURE * len(days) else days[:0]
            by_hour = repeats(_periods(times, 24)) and np.ptp(_time_of_day(times)) > 0
            return cls(_varying(cycles, times), (), tuple(map(int, inner)), 24 if by_hour else 0)
        # Monthly figures fall on some weekday and some day of the month, which mean nothing.
        is_daily = len(days) > len(np.unique(_as_dates(days).astype("datetime64[M]")))
        # Until a cycle has come round again, it says no more than the trend does.
        if span > 450:
            cycles.append("time of year")
        if is_daily and span > 60:
            cycles.append("day of month")
        weekdays = np.unique(_weekday(days)) if is_daily else days[:0]
        by_day = repeats(_periods(times, 1))
        return cls(_varying(cycles, times), tuple(map(int, weekdays)), (), int(by_day))

    @classmethod
    def of_hours(cls, hours: Floats) -> Calendar:
        """Each of a timetable's slots is a level, and otherwise each hour."""
        periods = 60 if len(np.unique(hours)) <= _MAX_SLOTS else 1
        return cls(periods=periods if repeats(_periods(hours, periods)) else 0)

    @property
    def parts(self) -> list[str]:
        """In words, for the report."""
        parts = ["weekday"] if len(self.weekdays) > 1 else []
        parts += self.cycles
        if self.days or self.periods:
            parts.append("single day")
        return parts

    def labels(self, name: str) -> list[str]:
        return [
            *(f"{name} ({cycle})" for cycle in self.cycles),
            *(f"{name} = {_WEEKDAYS[weekday]}" for weekday in self.weekdays[1:]),
            *(f"{name} = {np.datetime64(day, 'D')}" for day in self.days),
        ]

    def derive(self, times: Floats) -> list[Floats]:
        """The values for each of `labels`. A missing time is NaN in all."""
        known, missing = np.nan_to_num(times), np.where(np.isnan(times), np.nan, 0.0)
        weekday, day = _weekday(known), np.floor(known)
        return [
            *(_CYCLES[cycle](known) + missing for cycle in self.cycles),
            *((weekday == each) + missing for each in self.weekdays[1:]),
            *((day == each) + missing for each in self.days),
        ]

    def codes(self, times: Floats) -> Integers:
        # Doubled, so that the last day of 1969 is not taken for a missing value.
        return np.where(np.isnan(times), MISSING, 2 * _periods(np.nan_to_num(times), self.periods))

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


# Whether a column's values group the rows, so that each value can have an effect.

_MIN_SHARE_WITHIN = 0.03
_MIN_ROWS_PER_LEVEL = 1.25


def repeats(codes: Integers) -> bool:
    """Whether there are many levels, and enough rows in them to tell a level from noise."""
    return MANY_LEVELS < len(np.unique(codes)) <= len(codes) / _MIN_ROWS_PER_LEVEL


def settles(codes: NDArray[np.integer], d: Floats) -> bool:
    """Whether the treatment hardly varies within a level, as when whole days or sites get it."""
    level = np.unique(codes, return_inverse=True)[1]
    sizes = np.bincount(level)
    within = d - (np.bincount(level, d) / sizes)[level]
    return bool(within @ within < _MIN_SHARE_WITHIN * d.var() * (len(d) - len(sizes)))
