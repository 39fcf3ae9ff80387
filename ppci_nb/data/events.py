"""Times to an event, and whether each ended in the event or was censored."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from ppci_nb.arrays import Floats, Mask
from ppci_nb.data.design import refuse_missing
from ppci_nb.data.kinds import numbers
from ppci_nb.data.outcomes import as_names
from ppci_nb.errors import InputError, Message
from ppci_nb.io.origin import Origin, listed, show
from ppci_nb.io.spelling import distinct, loosely, truth

_HAPPENED = {
    "dead",
    "died",
    "death",
    "deceased",
    "event",
    "failed",
    "failure",
    "relapse",
    "relapsed",
    "churned",
}
_CENSORED = {"alive", "living", "censored", "censor", "no event", "survived", "active"}


def read_times(column: pd.Series, origin: Origin) -> Floats:
    """NaN in a row that has none, and so is unlabeled."""
    if column.dtype.kind == "M":
        raise InputError(
            f"The time {show(column.name)} holds dates. Subtract each row's start from it.",
            code="not-numeric",
            option="outcome",
            column=column.name,
        )
    times = numbers(column, origin)
    if (is_negative := times < 0).any():
        remedy = "Count each time from that row's start; or if it is a code, list it in missing=."
        raise origin.refuse(
            column, is_negative, "has negative times", remedy, code="out-of-range", option="outcome"
        )
    return times


def read_events(column: pd.Series, censored: Any, origin: Origin) -> tuple[Mask, list[Message]]:
    """Whether each row had the event, and notes on how that was read."""
    codes, values = distinct(column)
    refuse_missing(column, codes < 0, origin, "whether the event happened", "event")
    happened = (
        _by_their_words(column, values)
        if censored is None
        else _as_told(column.name, values, censored)
    )
    ended, cut = (
        [v for v, is_event in zip(values, happened, strict=True) if is_event == side]
        for side in (True, False)
    )
    notes = [
        f"In {show(column.name)}, the event is {listed(ended)}, and {listed(cut)} is censored."
    ]
    if len({*map(loosely, cut)}) > 1:
        notes.append(
            "If one of those is another cause of the end, this is the survival that there would be "
            "without that cause, which must then be unrelated to the event."
        )
    return np.array(happened, bool)[codes], [
        Message(" ".join(notes), "event-codes", column=column.name)
    ]


def _by_their_words(column: pd.Series, values: list[Any]) -> list[bool]:
    def sides() -> Iterator[int | None]:
        for value in values:
            key = loosely(value)
            is_negated = any(
                word in str(column.name).casefold() for word in ("cens", "alive", "surviv")
            )
            yield (
                1
                if key in _HAPPENED
                else 0
                if key in _CENSORED
                else None
                if is_negated
                else truth(value)
            )

    found = list(sides())
    if None in found:
        raise InputError(
            f"The event {show(column.name)} has the values {listed(values)}, which do not tell for "
            "sure which rows had the event. Name those that mean it had not happened yet, as in "
            f"censored={show(min(values, key=str))}. Another cause of death is no censoring.",
            code="unknown-level",
            option="censored",
            column=column.name,
        )
    return [side == 1 for side in found]


def _as_told(name: Hashable, values: list[Any], censored: Any) -> list[bool]:
    keys, told = list(map(loosely, values)), list(map(loosely, as_names(censored)))
    if unknown := [key for key in told if key not in keys and len({*keys}) > 1]:
        raise InputError(
            f"censored= has {listed(unknown)}, and the values of {show(name)} are "
            f"{listed(values)}.",
            code="unknown-level",
            option="censored",
            column=name,
        )
    return [key not in told for key in keys]
