"""Who is treated from when, in a long table."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ppci_nb.arrays import Floats, Integers, Mask
from ppci_nb.data.design import read_clusters, refuse_missing
from ppci_nb.data.kinds import Date, holds_amounts, infer_kind, numbers
from ppci_nb.errors import InputError, Message
from ppci_nb.io.dates import order_of
from ppci_nb.io.origin import FILE_DATE_ORDERS, Origin, listed, show
from ppci_nb.io.periods import read_periods
from ppci_nb.io.spelling import distinct, loosely

_MAX_PERIODS = 300
# The day zero of Stata and SAS, of SPSS, of Excel, and of R and pandas.
_EPOCHS = np.array(["1960-01-01", "1582-10-14", "1899-12-30", "1899-12-31", "1970-01-01"], "M8[D]")
_LONG_BEFORE = 3650
_NEVER = (0, np.inf, "never", "00:00:00")
"""The last is how a workbook gives 0 in a column of dates."""


@dataclass(frozen=True, eq=False)
class Adoption:
    """Arrays have an entry for each row. Periods count from zero, in order."""

    period: Integers
    cohort: Integers
    """The first treated period; `len(names)` if that is none of them."""
    unit: Integers | None
    names: Sequence[str]
    step: float
    """What one period counts for as event time: its length if they are evenly spaced numbers."""
    notes: Sequence[Message] = ()
    warnings: Sequence[Message] = ()

    @classmethod
    def of(
        cls, frame: pd.DataFrame, start: Hashable, time: Hashable, unit: Hashable, origin: Origin
    ) -> Adoption:
        """`unit` is None for cross-sections."""
        times, starts, are_dates = _on_one_scale(frame[time], frame[start], origin)
        of_epoch = _is_a_zero_as_a_date(times, starts) & are_dates
        starts[of_epoch] = np.nan
        refuse_missing(frame[time], np.isnan(times), origin, "the periods", "time")
        periods, first, period = np.unique(times, return_index=True, return_inverse=True)
        if not 2 <= len(periods) <= _MAX_PERIODS:
            remedy = " Round them, as to months." if len(periods) > 2 else ""
            raise InputError(
                f"The periods {show(time)} take {len(periods):,} different values, and from 2 to "
                f"{_MAX_PERIODS} are needed.{remedy}",
                code="bad-periods",
                option="time",
                column=time,
            )
        cohort = np.searchsorted(periods, np.nan_to_num(starts, nan=np.inf))
        units = None if unit is None else pd.factorize(read_clusters(frame[unit], origin))[0]
        if units is not None:
            _check_panel(frame[unit], frame[start], units, period, cohort, origin)
        steps = np.diff(periods)
        names = [str(loosely(value)) for value in frame[time].iloc[first]]
        is_even = not are_dates and np.allclose(steps, steps[0])
        warnings = [] if are_dates or 0 not in periods[1:] else _of_zero_starts(frame[start], time)
        notes = []
        if len(
            between := np.flatnonzero(
                (cohort > 0) & (cohort < len(periods)) & ~np.isin(starts, periods)
            )
        ):
            notes.append(
                Message(
                    f"Some starts lie between two periods, and count from the later: "
                    f"{show(frame[start].iloc[between[0]])} from {names[cohort[between[0]]]}. If "
                    f"the earlier period was partly treated, set {show(start)} to it.",
                    "start-between-periods",
                    option="start",
                    column=start,
                )
            )
        # A period's date is mostly its first day, so that such a start lies within the earlier one.
        remarks = ([], warnings + notes) if are_dates else (notes, warnings)
        # A file's zero was read as a date here, and a frame's may be meant as one.
        remarks[not origin.in_file].extend(_of_dated_zeros(frame[start], of_epoch))
        if units is not None:
            remarks[1].extend(_of_respelled_units(frame[unit], units, period))
        return cls(period, cohort, units, names, float(steps[0]) if is_even else 1.0, *remarks)

    @property
    def cell(self) -> Integers:
        return self.cohort * self.never + self.period

    @property
    def never(self) -> int:
        return len(self.names)

    def name_of(self, cohort: int) -> str:
        return "never" if cohort == self.never else self.names[cohort]


def varies_within(column: pd.Series, group: Integers, but_for_missing: bool = False) -> bool:
    codes = pd.Series(distinct(column)[0])
    return bool(codes.mask((codes < 0) & but_for_missing).groupby(group).nunique().max() > 1)


def _of_zero_starts(start: pd.Series, time: Hashable) -> list[Message]:
    """Where 0 is a period too."""
    is_zero = (pd.to_numeric(start, errors="coerce") == 0).any()
    remedy = f"If a cohort starts then, add a constant to {show(time)} and to its starts."
    if is_zero and start.isna().any():
        raise InputError(
            f"Column {show(start.name)} has both gaps and 0, which each mean never, and 0 is also "
            f"a period. {remedy} If not, use only gaps.",
            code="ambiguous-start",
            option="start",
            column=start.name,
        )
    warning = Message(
        f"A start of 0 is taken to mean never, though 0 is also a period. {remedy}",
        "ambiguous-start",
        option="start",
        column=start.name,
    )
    return [warning] if is_zero else []


def _is_a_zero_as_a_date(times: Floats, starts: Floats) -> Mask:
    """Only where no other start is before the first period, as real early starts would be."""
    first = np.nanmin(times, initial=np.inf)
    is_epoch = np.isin(starts, _EPOCHS.astype(float)) & (starts < first - _LONG_BEFORE)
    return is_epoch & ~np.any((starts < first) & ~is_epoch)


def _of_dated_zeros(start: pd.Series, is_zero: Mask) -> list[Message]:
    if not is_zero.any():
        return []
    return [
        Message(
            f"A start of {loosely(start[is_zero].iloc[0])} is the number 0 shown as a date, and is "
            "taken to mean never. If those units were treated from then, drop them.",
            "ambiguous-start",
            option="start",
            column=start.name,
        )
    ]


def _of_respelled_units(unit: pd.Series, units: Integers, period: Integers) -> list[Message]:
    """Ids that differ only in case or punctuation, and never share a period, are likely one."""
    if unit.dtype.kind != "O":
        return []
    ids = unit.iloc[np.unique(units, return_index=True)[1]].astype(str)
    alike = pd.factorize(ids.str.casefold().str.replace(r"[\W_]", "", regex=True))[0]
    meet = alike[units][pd.MultiIndex.from_arrays([alike[units], period]).duplicated()]
    split = np.setdiff1d(np.flatnonzero(np.bincount(alike) > 1), meet)
    if not len(split):
        return []
    return [
        Message(
            f"In {show(unit.name)}, {listed(ids[alike == split[0]])} count as different units, "
            f"though they never share a period. There are {len(split):,} such ids. If each is one "
            "unit, spell it one way.",
            "respelled-units",
            option="unit",
            column=unit.name,
        )
    ]


def _without_written_periods(time: pd.Series, start: pd.Series) -> tuple[pd.Series, pd.Series]:
    """Such as 2019Q1 as dates, or Wave 2 as numbers; if every period is written so."""
    if time.dtype.kind != "O":
        return time, start
    (rows, periods), (treated, starts) = distinct(time), distinct(start)
    read = read_periods([*periods, *starts])
    if None in read[: len(periods)]:
        return time, start
    values = np.array(
        [
            *(
                old if new is None else new
                for old, new in zip([*periods, *starts], read, strict=True)
            ),
            None,
        ],
        object,
    )
    treated = np.where(treated < 0, -1, treated + len(periods))
    return (
        pd.Series(values[rows], time.index, name=time.name).infer_objects(),
        pd.Series(values[treated], start.index, name=start.name).infer_objects(),
    )


def _on_one_scale(time: pd.Series, start: pd.Series, origin: Origin) -> tuple[Floats, Floats, bool]:
    """Both as numbers, with NaN for never; and whether they are other than numbers in the table."""
    codes, values = distinct(start)
    is_never = np.array([*(loosely(value) in _NEVER for value in values), True])[codes]
    if is_never.all():
        raise InputError(
            f"No row is ever treated: {show(start.name)} is 0 or empty throughout. It holds the "
            "first treated period of each treated row's unit, in every period.",
            code="no-treated-rows",
            option="start",
            column=start.name,
        )
    starts, treated = np.full(len(start), np.nan), start[~is_never].infer_objects()
    if isinstance(dtype := time.dtype, pd.CategoricalDtype) and dtype.ordered:
        places = dtype.categories.get_indexer(treated.astype(object))
        if (places < 0).any():
            remedy = f"Use the categories of {show(time.name)}, and a gap for never."
            raise origin.refuse(
                treated,
                places < 0,
                "has values that are no periods",
                remedy,
                code="bad-periods",
                option="start",
            )
        starts[~is_never] = places
        return time.cat.codes.where(time.notna()).to_numpy(float), starts, True
    time, treated = (
        column.dt.to_timestamp() if isinstance(column.dtype, pd.PeriodDtype) else column
        for column in (time, treated)
    )
    orders = dict(time.attrs.get(FILE_DATE_ORDERS, ()))
    time, treated = _without_written_periods(time, treated)
    if holds_amounts(time) and treated.dtype.kind != "M":
        starts[~is_never] = numbers(treated, origin)
        return numbers(time, origin), starts, False
    if not isinstance(kind := infer_kind(time), Date) or holds_amounts(treated):
        raise InputError(
            f"The periods {show(time.name)} and the starts {show(start.name)} must both be "
            f"numbers, or both dates, and they have {show(time.iloc[0])} and "
            f"{show(treated.iloc[0])}. Recode them, as 2024, 2024Q1 or 2024-02-01.",
            code="bad-periods",
            option="time",
            column=time.name,
        )
    # Either column may show whether the day comes first. Reading a file rewrites one that does.
    order = kind.order or order_of(values) or orders.get(time.name) or orders.get(start.name)
    kind = replace(kind, order=order)
    times, starts[~is_never] = (
        (kind.clean(column, origin) - np.datetime64(0, "D")) / np.timedelta64(1, "D")
        for column in (time, treated)
    )
    return times, starts, True


def _check_panel(
    unit: pd.Series,
    start: pd.Series,
    units: Integers,
    period: Integers,
    cohort: Integers,
    origin: Origin,
) -> None:
    if (twice := pd.MultiIndex.from_arrays([units, period]).duplicated()).any():
        remedy = (
            "Keep one row for each, such as their average. If the rows are people within these "
            "units, leave out unit= and pass it as cluster=."
        )
        raise origin.refuse(
            unit,
            twice,
            "has units that are repeated within a period",
            remedy,
            code="repeated-units",
            option="unit",
        )
    usual = pd.Series(cohort).groupby(units).transform("first").to_numpy()
    if (cohort != usual).any():
        remedy = "It is the unit's first treated period, and the same in all of its rows."
        raise origin.refuse(
            start,
            cohort != usual,
            "changes within a unit",
            remedy,
            code="varying-start",
            option="start",
        )
