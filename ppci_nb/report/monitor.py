"""The answer of `ppci.monitor`: a result's records, with one more for its looks."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ppci_nb import wording
from ppci_nb.display.topic import Records, Section, Table
from ppci_nb.io.writing import PathLike
from ppci_nb.report.anytime import CAVEAT, paper_note, paper_row
from ppci_nb.report.followup import FollowUp
from ppci_nb.report.overview import first_row, notation
from ppci_nb.report.paper.exhibit import Exhibit, Panel
from ppci_nb.report.paper.facts import Facts
from ppci_nb.report.paper.tabulated import Tabulated

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_SHOWN = 10


class Monitor(FollowUp, Tabulated):
    """The estimate as the rows came in, with intervals that hold at all the looks together.

    Attributes:
        table: for each look, `at`, `n_labeled`, `estimate`, `se`, `low` and `high`. A look with too
            few labels has no estimate, and no bounds.
        estimate, ci: at the last look.
        warnings: those of the last look's fit, and any of its own.
    """

    def __init__(self, records: Records) -> None:
        self._facts, record = Facts(records), records["monitor"]
        at = record["at"]
        at = (
            pd.to_datetime(at, format="ISO8601", utc=record["is_zoned"])
            if record["are_dates"]
            else at
        )
        self.table = pd.DataFrame({"at": at, **record["columns"]}, copy=True)
        last = self.table.iloc[-1]
        self.estimate, self.ci = float(last.estimate), (float(last.low), float(last.high))
        self.planned, self.level = record["planned"], records["overview"]["level"]
        self.warnings = self._facts.warnings

    def summary(self) -> pd.DataFrame:
        return self.table.copy()

    def save(self, path: PathLike) -> None:
        """Write one netCDF file, which `ppci.load` turns back into this."""
        from ppci_nb.report import storage

        storage.write(self._facts.records, path)

    def _fields(self) -> dict[str, Any]:
        rows = self.table.assign(at=self._facts.records["monitor"]["at"]).to_dict("records")
        return {
            "estimate": self.estimate,
            "ci": self.ci,
            "planned": self.planned,
            "table": rows,
            "warnings": self.warnings,
        }

    @property
    def _time(self) -> str:
        return wording.shortened(self._facts.records["monitor"]["time"])

    def _names(self) -> list[str]:
        at = self.table["at"]
        return [f"{time:g}" for time in at] if at.dtype.kind in "iuf" else at.astype(str).tolist()

    def _section(self) -> Section:
        overview, rows = (
            self._facts.overview,
            self.table.assign(name=self._names()).dropna(subset="estimate"),
        )
        written, level, null = notation(overview), wording.level(self.level), overview["null"]
        finding = (
            f"At the last look, the {level} interval is "
            f"{written.interval(*self.ci, overview['se'])}."
        )
        if self._facts.procedure.is_effect:
            clear = rows["name"][(rows["low"] > null) | (rows["high"] < null)]
            finding += (
                f" It first ruled out no effect at {self._time} = {clear.iloc[0]}."
                if len(clear)
                else " No look has ruled out no effect."
            )
        shown = rows.iloc[np.unique(np.linspace(0, len(rows) - 1, _MAX_SHOWN).round().astype(int))]
        cells = [
            [
                row.name,
                f"{row.n_labeled:,}",
                written.number(row.estimate, row.se),
                written.interval(row.low, row.high, row.se),
            ]
            for row in shown.itertuples()
        ]
        return Section(
            f"{first_row(overview)} at every look",
            " ".join([finding, *(f"Warning: {warning}" for warning in self.warnings)]),
            explanation=[
                "The intervals hold at all looks together, and are tightest at "
                f"{self.planned:,.0f} labels. {CAVEAT}"
            ],
            tables=[Table([self._time, "Labels", "Estimate", f"{level} interval"], cells)],
            plots=["looks"],
        )

    def _figure(self) -> Figure:
        from ppci_nb.display import figure as style

        overview, rows = self._facts.overview, self.table.dropna(subset="estimate")
        figure, (axes,) = style.canvas(3.0)
        ends = rows[["low", "high"]].to_numpy()
        finite = np.append(ends[np.isfinite(ends)], rows["estimate"])
        label = f"{wording.level(self.level)} interval, at all looks together"
        axes.fill_between(
            rows["at"],
            *ends.clip(finite.min(), finite.max()).T,
            color=style.BLUE,
            alpha=0.2,
            lw=0,
            label=label,
        )
        axes.plot(rows["at"], rows["estimate"], "o-", color=style.BLUE, ms=3.5, label="estimate")
        if self._facts.procedure.is_effect:
            axes.axhline(overview["null"], color=style.GREY, linewidth=0.8, linestyle=(0, (3, 3)))
        if rows["at"].dtype.kind == "M":
            from matplotlib import dates

            axes.xaxis.set_major_formatter(
                dates.ConciseDateFormatter(axes.xaxis.get_major_locator())
            )
        style.write_ticks(axes.yaxis, notation(overview))
        axes.set(xlabel=self._time, ylabel=first_row(overview))
        style.legend(figure, axes)
        return style.finished(figure, self._section().finding)

    def _exhibit(self, digits: int | None) -> Exhibit:
        looks = zip(self._names(), self.table.itertuples(), strict=True)
        rows = [
            paper_row([name, f"{row.n_labeled:,}"], row, digits)
            for name, row in looks
            if not np.isnan(row.estimate)
        ]
        return Exhibit(
            f"{self._facts.title}, at each look",
            [self._time, "Labels", "Estimate", f"{wording.level(self.level)} interval"],
            [Panel(rows)],
            paper_note(self._facts, self.planned),
            [],
            [f"Warning: {warning}" for warning in self.warnings],
        )
