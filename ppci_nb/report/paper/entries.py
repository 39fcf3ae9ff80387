"""The rows of a result as a paper names them, each with its true confidence set."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ppci_nb import wording
from ppci_nb.report.paper import numbers
from ppci_nb.report.paper.facts import Facts
from ppci_nb.report.paper.numbers import Digits, Pieces

_COMPARED = ("ATE", "ATT", "APE", "Quantile effect")
_OF_A_TREATMENT = ("AME", "Shift", "LATE")
_OWN_TERMS = ("mean", "quantile", "first stage", "reduced form", "overall", "event time")
_ROUGH = "the standard error is only a rough guide"
_FIELLER = f"Fieller’s confidence set, since a part of the ratio is near zero; {_ROUGH}."
_ROBUST = f"The Anderson–Rubin confidence set, which holds however weak the instrument; {_ROUGH}."
_TIED = f"Many outcomes are tied at this quantile. The interval allows for that; {_ROUGH}."
_NOT_DRAWN = "A normal interval on the log scale, since some posterior draws have the other sign."
_MARKS = {_FIELLER: "†", _ROBUST: "††", _TIED: "‡", _NOT_DRAWN: "‡‡"}


@dataclass(frozen=True)
class Entry:
    name: str
    estimate: float
    se: float
    pieces: Pieces
    together: Pieces
    """The simultaneous interval."""
    p_value: float | None
    """None where no one would ask whether it is zero."""
    outcome: str = ""
    group: str = ""
    """Empty for everyone."""
    term: str = ""
    at: float = math.nan
    is_leading: bool = True
    is_lift: bool = False
    caveat: str = ""

    @classmethod
    def of(cls, row: Any, name: str, **others: Any) -> Entry:
        """From a row of a table."""
        own = {"pieces": [(row.low, row.high)], "p_value": row.p_value} | others
        together = [(row.simultaneous_low, row.simultaneous_high)]
        return cls(name, row.estimate, row.se, together=together, term=row.term, at=row.at, **own)

    @property
    def mark(self) -> str:
        return _MARKS.get(self.caveat, "")


@dataclass(frozen=True)
class Model:
    """What a table or a comparison shows: a result, or one function of a result's estimates."""

    facts: Facts
    entries: Sequence[Entry]
    title: str
    estimand: str
    short_subject: str
    unit: str
    """Of the leading entries, unless it is the outcome's."""
    level: float
    interval: str
    has_draws: bool
    warnings: Sequence[str]
    null: float
    function: str = ""
    """What the function is called on an axis; empty for a result."""

    @classmethod
    def of(cls, facts: Facts) -> Model:
        return cls(
            facts,
            entries(facts),
            title=facts.title,
            estimand=facts.estimand,
            short_subject=facts.short_subject,
            unit=facts.unit,
            level=facts.overview["level"],
            interval=facts.interval,
            has_draws=facts.has_draws,
            warnings=facts.warnings,
            null=facts.overview["null"],
        )


def entries(facts: Facts) -> list[Entry]:
    rows, caveats = facts.rows, _caveats(facts)
    sets = {own["row"]: own["set"] for own in facts.records["table"]["fieller"]}
    groups, points = list(map(str, rows["group"])), point_names(rows)
    return [
        Entry.of(
            row,
            _name(facts, row, points[place]),
            pieces=sets.get(place, [(row.low, row.high)]),
            p_value=row.p_value if _is_tested(facts, row) else None,
            outcome=str(row.outcome),
            group="" if groups[place] == groups[0] else f"{facts.by} = {groups[place]}",
            is_leading=row.is_leading,
            is_lift=row.is_lift,
            caveat=caveats.get(place, ""),
        )
        for place, row in enumerate(rows.itertuples())
    ]


def point_names(rows: pd.DataFrame) -> list[str]:
    """Each row's `at`, or nothing."""
    values = rows["at"].dropna().tolist()
    named = dict(zip(values, numbers.points(values), strict=True))
    return [named.get(at, "") for at in rows["at"]]


def digits_of(every: Sequence[Entry], digits: int | None) -> list[Digits]:
    if digits is not None:
        return [Digits(-digits, is_fixed=True, is_lift=entry.is_lift) for entry in every]
    return numbers.evened(
        [Digits.of(entry.estimate, entry.se, entry.pieces, entry.is_lift) for entry in every]
    )


def footnotes(every: Iterable[Entry]) -> list[str]:
    return list(dict.fromkeys(f"{own.mark} {own.caveat}" for own in every if own.caveat))


def _is_tested(facts: Facts, row: Any) -> bool:
    return facts.has_tests and (row.is_leading or facts.is_regression or facts.estimand == "LATE")


def _name(facts: Facts, row: Any, point: str) -> str:
    term, treatment = str(row.term), facts.procedure.treatment
    if facts.is_regression:
        return term
    if facts.estimand == "Mean outcome":
        return f"Mean at {facts.records['along']['axis']} = {point}"
    if row.is_leading and facts.estimand in _COMPARED and term != facts.estimand:
        kind = wording.sentence(facts.unit) or "Effect"
        link = "for" if facts.unit else "of"
        term = f"{kind} {link} {treatment} ({term})" if treatment else f"{kind} ({term})"
    elif term in _OF_A_TREATMENT and treatment:
        term = f"{term} of {treatment}"
    elif term.startswith(_OWN_TERMS) and not (facts.has_classes or facts.options.get("per")):
        term = wording.sentence(term)
    if facts.estimand == "ATT" and not row.is_leading:
        term += ", among the treated"
    if not point:
        return term
    return f"{term} {point}" if facts.estimand == "DiD" else f"{term}, q = {point}"


def _caveats(facts: Facts) -> dict[int, str]:
    record, found = facts.records["table"], dict[int, str]()
    if (draws := facts.records.get("posterior", {}).get("table")) is not None:
        crossing = np.flatnonzero((draws <= record["floor"]).any(axis=(0, 1)))
        found |= dict.fromkeys(crossing.tolist(), _NOT_DRAWN)
    inverted = _ROBUST if facts.estimand == "LATE" else _FIELLER
    found |= {own["row"]: inverted for own in record["fieller"]}
    return found | dict.fromkeys(record["at_atoms"], _TIED)
