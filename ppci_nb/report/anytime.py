"""The answer of `Result.anytime`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ppci_nb import wording
from ppci_nb.arrays import Floats
from ppci_nb.display.topic import Record, Section, Table
from ppci_nb.errors import Message
from ppci_nb.followups.sequences import margin, widened
from ppci_nb.report import table
from ppci_nb.report.followup import FollowUp, checked
from ppci_nb.report.overview import first_row, notation
from ppci_nb.report.paper.estimates import background
from ppci_nb.report.paper.exhibit import Exhibit, Panel
from ppci_nb.report.paper.facts import Facts
from ppci_nb.report.paper.numbers import Digits
from ppci_nb.report.paper.tabulated import Tabulated

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MIN_LABELS, _MAX_SHOWN = 50, 40
CAVEAT = (
    "The planned number must be fixed before the first look, and a label's delay must not depend "
    "on its value."
)


def checked_plan(planned: Any) -> float:
    return checked(
        "planned", planned, "the number of labels that you expect in the end", lambda n: n >= 1
    )


def anytime_ends(record: Record, labels: float, planned: float, level: float) -> Floats:
    """(2, P), from the record of a table. A ratio with a part near zero is not bounded."""
    columns = record["columns"]
    ends = np.array([columns["low"], columns["high"]])
    ends = widened(
        columns["estimate"],
        ends,
        record["floor"],
        record["df"],
        margin(labels, planned, level),
        level,
    )
    ends[:, [ratio["row"] for ratio in record["fieller"]]] = [[-np.inf], [np.inf]]
    if "limits" in record:  # Small groups repeat the rows for everyone.
        ends = ends.clip(*np.tile(record["limits"].T, ends.shape[1] // len(record["limits"])))
    return ends


def paper_row(name: Sequence[str], row: Any, digits: int | None) -> list[str]:
    ends = [(row.low, row.high)]
    written = (
        Digits.of(row.estimate, row.se, ends) if digits is None else Digits(-digits, is_fixed=True)
    )
    return [*name, written.number(row.estimate), written.interval(ends)]


def paper_note(facts: Facts, planned: float) -> str:
    method = (
        "Intervals are asymptotic confidence sequences (Waudby-Smith et al., 2024), which hold at "
        f"all looks together, and are tightest at {planned:,.0f} labels."
    )
    return " ".join([method, *background(facts)])


class Anytime(FollowUp, Tabulated):
    """Intervals that hold however often you look, and whenever you stop. Made by `Result.anytime`.

    Attributes:
        estimate, ci: of the first row.
        table: the result's rows, with these intervals as `low` and `high`.
        planned: the number of labels at which they are tightest.
        warnings: the fit's, and any of its own.
    """

    def __init__(self, facts: Facts, planned: Any) -> None:
        self._facts, self.planned, self.level = (
            facts,
            checked_plan(planned),
            facts.overview["level"],
        )
        labels = facts.overview["n_labeled"]
        low, high = anytime_ends(facts.records["table"], labels, self.planned, self.level)
        rows = table.frame(facts.records)
        self.table = rows[["outcome", "group", "term", "at", "estimate", "se"]].assign(
            low=low, high=high
        )
        self.estimate, self.ci = float(rows["estimate"][0]), (float(low[0]), float(high[0]))
        early = Message(
            f"With under {MIN_LABELS} labels the normal approximation behind this is poor. Do not "
            "stop on it yet.",
            "small-sample",
        )
        self.warnings = [*[early] * (labels < MIN_LABELS), *facts.warnings]

    def summary(self) -> pd.DataFrame:
        return self.table.copy()

    def _fields(self) -> dict[str, Any]:
        rows = self.table.astype({"outcome": str, "group": str}).to_dict("records")
        return {
            "estimate": self.estimate,
            "ci": self.ci,
            "planned": self.planned,
            "table": rows,
            "warnings": self.warnings,
        }

    def _section(self) -> Section:
        overview, rows = self._facts.overview, self.table[:_MAX_SHOWN]
        written, level = notation(overview), wording.level(self.level)
        finding = (
            f"The {level} interval is {written.interval(*self.ci, overview['se'])}, after "
            f"{overview['n_labeled']:,} of {self.planned:,.0f} planned labels. You may stop "
            "whenever you like."
        )
        cells = []
        for name, row, is_lift in zip(
            table.row_names(rows), rows.itertuples(), self._facts.rows["is_lift"], strict=False
        ):
            own = wording.Notation(is_lift)
            cells.append(
                [
                    wording.shortened(name),
                    own.number(row.estimate, row.se),
                    own.interval(row.low, row.high, row.se),
                ]
            )
        return Section(
            "Valid at every look",
            " ".join([finding, *(f"Warning: {warning}" for warning in self.warnings)]),
            explanation=[CAVEAT],
            tables=[Table(["", "Estimate", f"{level} interval"], cells)] * (len(rows) > 1),
        )

    def _figure(self) -> Figure:
        from ppci_nb.display import figure as style
        from ppci_nb.display.plots import forest

        overview = self._facts.overview
        figure, (axes,) = style.canvas(1.5)
        values = np.array([[self.estimate, *overview["ci"]], [self.estimate, *self.ci]])
        names, label = ["for one look", "for every look"], f"{wording.level(self.level)} interval"
        forest(axes, names, values, label, overview["null"], False)
        axes.set_xlabel(first_row(overview))
        return style.finished(figure, self._section().finding)

    def _exhibit(self, digits: int | None) -> Exhibit:
        pairs = zip(table.row_names(self.table), self.table.itertuples(), strict=True)
        return Exhibit(
            f"{self._facts.title}, valid at every look",
            ["", "Estimate", f"{wording.level(self.level)} interval"],
            [Panel([paper_row([name], row, digits) for name, row in pairs])],
            paper_note(self._facts, self.planned),
            [],
            [f"Warning: {warning}" for warning in self.warnings],
        )
