"""The answer of `ppci.choose`."""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ppci_nb import wording
from ppci_nb.arrays import Integers
from ppci_nb.core.estimates import Label
from ppci_nb.data.chosen_rows import LABEL_CHANCE, lasting_columns
from ppci_nb.display.topic import Section, Table
from ppci_nb.errors import Message, PPCIWarning
from ppci_nb.followups.choosing.answers import answers_of
from ppci_nb.followups.choosing.showing import revealed_by_key, shown_columns
from ppci_nb.followups.choosing.wave import Wave
from ppci_nb.io.origin import listed
from ppci_nb.io.row_keys import RowKey
from ppci_nb.io.sheets import check_new_sheets, row_keys, write_sheet
from ppci_nb.io.sheets.layout import ROW
from ppci_nb.io.writing import PathLike
from ppci_nb.report.followup import FollowUp, checked

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SAME_WIDTH, _LISTED = 0.02, 20


class Choice(FollowUp):
    """Rows to label next, drawn at random with known probabilities. Made by `ppci.choose`.

    Attributes:
        rows: their labels in the index, in random order.
        table: a copy of the data with `label_chance` and `label_chosen`. Fill in `rows` there.
        cost: what labeling them costs; with no `cost=`, their number.
        width, uniform_width: of the interval to expect then, and after a uniform draw of the same
            cost. Both are NaN if nothing tells the size of the noise yet.
        worth: the cost of a uniform draw that would give `width`.
        warnings: each way in which the labels so far depart from the earlier draws.
    """

    def __init__(self, wave: Wave) -> None:
        self._wave, pool, forecast = wave, wave.pool, wave.forecast
        self.table: pd.DataFrame = pool.table.copy()
        wave.draw.write_to(self.table)
        self.rows: pd.Index = pool.table.index[wave.places]
        self.cost = float(pool.cost[wave.places].sum())
        self.warnings: list[Message] = list(wave.warnings)
        self._planned = forecast.cost(wave.rate)
        self._widths = forecast.widths(wave.rate), forecast.uniform_widths(self._planned)
        known = 1.0 if forecast.is_absolute else np.nan
        self.width, self.uniform_width = (float(known * widths[0]) for widths in self._widths)
        gain = forecast.uniform_cost(wave.rate) / self._planned if self._planned else 1.0
        self.worth = self.cost * gain

    def summary(self) -> pd.DataFrame:
        """For the leading rows of the result's table, the widths to expect and their ratio."""
        forecast, (chosen, uniform) = self._wave.forecast, self._widths
        known = 1.0 if forecast.is_absolute else np.nan
        ratio = np.divide(chosen, uniform, out=np.ones(len(chosen)), where=uniform > 0)
        columns = {"width": known * chosen, "uniform_width": known * uniform, "ratio": ratio}
        return pd.DataFrame(columns, pd.Index(_names(forecast.variances.labels), name="estimate"))

    def to_sheet(
        self,
        path: PathLike | Sequence[PathLike],
        show: Hashable | Sequence[Hashable] | None = None,
        *,
        answers: Any = None,
        overlap: int = 0,
    ) -> None:
        """Write the rows to a new .xlsx or .csv file to fill in, which `ppci.collect` takes back.

        It prints which columns are shown, and which are hidden.

        Args:
            path: Or a list of paths, to share the rows out among several people.
            show: The columns to read them by. The treatment, the systems, the predictions and
                their models' other fields are left out unless it names them. The key is added.
            answers: What a label may be, as in `ppci.label`.
            overlap: How many rows go into every sheet, to see how well the people agree.
        """
        print(self._write_sheets(path, show, answers=answers, overlap=overlap))

    def _write_sheets(
        self, path: Any, show: Any = None, *, answers: Any = None, overlap: int = 0
    ) -> str:
        """Returns what they show."""
        pool = self._wave.pool
        paths = check_new_sheets(path)
        # Contests with only their players' names may be looked up by their rows' numbers.
        shown = shown_columns(pool, show, may_be_none=bool(pool.players) or pool.key is not None)
        offers, revealed = [*answers_of(pool, answers).values()], revealed_by_key(pool, shown)
        if not (pool.key is None or pool.key in shown or revealed):
            shown = [pool.key, *shown]
        if pool.key is None:
            key, lasting = None, lasting_columns(pool.table, [*pool.columns, *pool.asked.raters])
        else:
            key, lasting = RowKey.of(pool.table, pool.key), pool.table[shown]
        raters = {one.name: one.raters for one in pool.asked.panels if one.name in pool.columns}
        with ExitStack() as undo:  # All are written, or none.
            for target, places in zip(paths, self._shares(len(paths), overlap), strict=True):
                rows = self.table.iloc[places]
                keys = row_keys(lasting, places, key)
                write_sheet(target, keys, rows[shown], rows[[*pool.columns]], offers, raters)
                undo.callback(target.unlink)
            undo.pop_all()
        if revealed:
            warning = Message(
                f"The key {listed([pool.key])} spells out {listed(revealed)}, and each row of a "
                f"sheet has its key in {ROW!r}. For blind labels, choose with a key that tells "
                "nothing, such as a number for each row; or hide that column, but keep it.",
                "revealing-key",
                option="key",
                column=pool.key,
            )
            warnings.warn(warning, PPCIWarning, stacklevel=3)
        return self._what_is_shown(shown)

    def _what_is_shown(self, shown: Sequence[Hashable]) -> str:
        pool = self._wave.pool
        own = lasting_columns(pool.table, [*pool.columns, *pool.asked.raters]).columns
        hidden = sorted(
            (name for name in own if name not in shown),
            key=pool.compared.__contains__,
            reverse=True,
        )
        return (
            f"Columns shown: {listed(shown, _LISTED)}. Hidden: {listed(hidden, _LISTED)}. To "
            "change that, name the columns with show=, or --show in a command."
        )

    def _shares(self, count: int, overlap: int) -> list[Integers]:
        """The rows are in random order already."""
        places = self._wave.places
        wanted = f"a whole number from 0 to {len(places):,}, with several sheets"
        most = len(places) if count > 1 else 0
        common = int(checked("overlap", overlap, wanted, lambda n: n % 1 == 0 and 0 <= n <= most))
        own = np.array_split(places[common:], count)
        return [np.concatenate([places[:common], share]) for share in own]

    def _figure(self) -> Figure:
        """The first estimate's width against what this wave spends, chosen and uniform."""
        from ppci_nb.display import figure

        forecast, rate = self._wave.forecast, self._wave.rate
        if not self._planned:
            return figure.message("No further rows were drawn.")
        allocation = forecast.allocation
        counts = np.geomspace(0.25, 4, 9) * allocation.count_at(rate)
        rates = [allocation.rate_for(count) for count in np.unique(np.ceil(counts).astype(int))]
        costs = [forecast.cost(rate) for rate in rates]
        unit = 1.0 if forecast.is_absolute else self._widths[1][0]
        plot, (axes,) = figure.canvas(2.6)
        uniform = [forecast.uniform_widths(cost)[0] / unit for cost in costs]
        axes.plot(costs, uniform, color=figure.GREY, linestyle="--", label="Drawn uniformly")
        chosen = [forecast.widths(rate)[0] / unit for rate in rates]
        axes.plot(costs, chosen, color=figure.BLUE, label="Chosen")
        axes.plot(
            self._planned, self._widths[0][0] / unit, "o", color=figure.ORANGE, label="This draw"
        )
        axes.set_xlabel("Labels in this wave" if self._counts_rows else "Cost of this wave")
        axes.set_ylabel("Expected width" if forecast.is_absolute else "Relative width")
        axes.set(xlim=(0, None), ylim=(0, None))
        figure.legend(plot, axes)
        return figure.finished(plot, f"Expected width by the size of this wave. {self._gain()}")

    @cached_property
    def _counts_rows(self) -> bool:
        return bool(np.all(self._wave.pool.cost == 1))

    def _fields(self) -> dict[str, Any]:
        names = ("cost", "width", "uniform_width", "worth", "warnings")
        return {
            "n_rows": len(self.rows),
            **{name: getattr(self, name) for name in names},
            "estimates": self.summary().reset_index().to_dict("records"),
            "notes": [self._wave.forecast.basis, *self._wave.notes],
        }

    def _section(self) -> Section:
        wave, pool = self._wave, self._wave.pool
        rows = f"{len(self.rows):,} of the {len(pool):,} rows"
        if pool.has_clusters:
            rows += f", in {wording.count(len(np.unique(pool.unit[wave.places])), 'cluster')}"
        cost = "" if self._counts_rows else f", at a cost of {wording.number(self.cost)}"
        finding = [f"Label {rows}{cost}.", self._gain()]
        finding += [f"Warning: {warning}" for warning in self.warnings]
        chance = wave.draw.probability
        basis = wave.forecast.basis
        clusters = f", with cluster={pool.call.options['cluster']!r}" * pool.has_clusters
        return Section(
            "Rows to label",
            " ".join(finding),
            advice=f"Fill in {listed(pool.columns)} for every one of them. Then choose again from "
            f"the table with {LABEL_CHANCE}, or estimate from all of its rows{clusters}.",
            explanation=[
                basis
                if wave.forecast.is_absolute
                else f"The width itself is not known yet. {basis}",
                f"Over all waves, the rows' chances of a label run from {chance.min():.3g} to "
                f"{chance.max():.3g}.",
                *wave.notes,
            ],
            tables=[self._table()] if len(self._widths[0]) > 1 else [],
            plots=["width"] if self._planned else [],
        )

    def _gain(self) -> str:
        level, ratio = self._wave.pool.call.options["level"], self.summary()["ratio"].iloc[0]
        interval = f"Expect a {wording.level(level)} interval"
        if self._wave.forecast.is_absolute:
            interval += f" about {self.width:,.3g} wide,"
        if abs(ratio - 1) < _SAME_WIDTH:
            return f"{interval} much as after a uniform draw."
        worth = wording.count(self.worth, "label") if self._counts_rows else f"{self.worth:,.3g}"
        return (
            f"{interval} {wording.percent(abs(ratio - 1))} {'narrower' if ratio < 1 else 'wider'} "
            f"than after a uniform draw, which would take {worth} to match it."
        )

    def _table(self) -> Table:
        is_absolute = self._wave.forecast.is_absolute
        rows = [
            [name, *[wording.number(width), wording.number(uniform)] * is_absolute, f"{ratio:.2f}"]
            for name, width, uniform, ratio in self.summary().itertuples()
        ]
        return Table(["Estimate", *["Width", "If uniform"] * is_absolute, "Against uniform"], rows)


def _names(labels: Sequence[Label]) -> list[str]:
    has_several = len({label.outcome for label in labels}) > 1
    parts = (
        [
            label.outcome if has_several else None,
            label.group,
            replace(label, term=label.term_at).full_term,
        ]
        for label in labels
    )
    return [", ".join(str(part) for part in row if part is not None) for row in parts]
