"""The rows of a result as a paper names them, each with its true confidence set."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ppci_nb.estimands.prose import ROUGH_SE, Footnote
from ppci_nb.report.paper import numbers
from ppci_nb.report.paper.facts import Facts, point_names
from ppci_nb.report.paper.numbers import Digits, Pieces

_TIED = Footnote(
    "‡", f"Many outcomes are tied at this quantile. The interval allows for that; {ROUGH_SE}."
)
_NOT_DRAWN = Footnote(
    "‡‡", "A normal interval on the log scale, since some posterior draws have the other sign."
)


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
    footnote: Footnote | None = None

    @classmethod
    def of(cls, row: Any, name: str, **others: Any) -> Entry:
        """From a row of a table."""
        given = {"pieces": [(row.low, row.high)], "p_value": row.p_value} | others
        together = [(row.simultaneous_low, row.simultaneous_high)]
        return cls(name, row.estimate, row.se, together=together, term=row.term, at=row.at, **given)

    @property
    def mark(self) -> str:
        return self.footnote.mark if self.footnote else ""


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
            short_subject=facts.prose.short_subject,
            unit=facts.prose.unit,
            level=facts.overview["level"],
            interval=facts.interval,
            has_draws=facts.has_draws,
            warnings=facts.warnings,
            null=facts.overview["null"],
        )


def entries(facts: Facts) -> list[Entry]:
    rows, prose, notes = facts.rows, facts.prose, _footnotes_by_row(facts)
    sets = {ratio["row"]: ratio["set"] for ratio in facts.records["table"]["fieller"]}
    groups, points = list(map(str, rows["group"])), point_names(rows)
    return [
        Entry.of(
            row,
            prose.row_name(str(row.term), points[place], row.is_leading),
            pieces=sets.get(place, [(row.low, row.high)]),
            p_value=row.p_value if prose.is_tested(row.is_leading) else None,
            outcome=str(row.outcome),
            group="" if groups[place] == groups[0] else f"{facts.by} = {groups[place]}",
            is_leading=row.is_leading,
            is_lift=row.is_lift,
            footnote=notes.get(place),
        )
        for place, row in enumerate(rows.itertuples())
    ]


def digits_of(every: Sequence[Entry], digits: int | None) -> list[Digits]:
    if digits is not None:
        return [Digits(-digits, is_fixed=True, is_lift=entry.is_lift) for entry in every]
    return numbers.evened(
        [Digits.of(entry.estimate, entry.se, entry.pieces, entry.is_lift) for entry in every]
    )


def footnotes(every: Iterable[Entry]) -> list[str]:
    used = dict.fromkeys(entry.footnote for entry in every)
    return [f"{footnote.mark} {footnote.text}" for footnote in used if footnote]


def _footnotes_by_row(facts: Facts) -> dict[int, Footnote]:
    record, found = facts.records["table"], dict[int, Footnote]()
    if (draws := facts.records.get("posterior", {}).get("table")) is not None:
        crossing = np.flatnonzero((draws <= record["floor"]).any(axis=(0, 1)))
        found |= dict.fromkeys(crossing.tolist(), _NOT_DRAWN)
    found |= {ratio["row"]: facts.prose.set_footnote for ratio in record["fieller"]}
    return found | dict.fromkeys(record["at_atoms"], _TIED)
