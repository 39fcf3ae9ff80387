"""Who is treated from when, in a long table."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ppci_nb.arrays import Floats, Integers
from ppci_nb.data.design import read_clusters, refuse_missing
from ppci_nb.data.kinds import Date, holds_amounts, infer_kind, numbers
from ppci_nb.errors import InputError, Message
from ppci_nb.io.origin import Origin, show
from ppci_nb.io.spelling import distinct, loosely

_MAX_PERIODS = 300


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


def _on_one_scale(time: pd.Series, start: pd.Series, origin: Origin) -> tuple[Floats, Floats, bool]:
    """Both as numbers, with NaN for never; and whether they are other than numbers in the table."""
    codes, values = distinct(start)
    is_never = np.array([*(loosely(value) in (0, np.inf, "never") for value in values), True])[
        codes
    ]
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
    if holds_amounts(time) and treated.dtype.kind != "M":
        starts[~is_never] = numbers(treated, origin)
        return numbers(time, origin), starts, False
    if not isinstance(kind := infer_kind(time), Date) or holds_amounts(treated):
        raise InputError(
            f"The periods {show(time.name)} and the starts {show(start.name)} must both be "
            f"numbers, or both dates, and they have {show(time.iloc[0])} and "
            f"{show(treated.iloc[0])}. Recode them, as years or as 2024-02-01.",
            code="bad-periods",
            option="time",
            column=time.name,
        )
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
