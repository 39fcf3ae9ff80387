"""The answer of `ppci.label_history`."""

from __future__ import annotations

import json
from collections.abc import Hashable, Sequence
from dataclasses import astuple, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from ppci_nb import wording
from ppci_nb.data.chosen_rows import lasting_columns
from ppci_nb.data.labels.agreement import Agreement, agreements
from ppci_nb.data.labels.answers import Answers
from ppci_nb.data.labels.collection import Collection, voice
from ppci_nb.data.labels.filling import agree
from ppci_nb.data.labels.settling import Verdict
from ppci_nb.data.outcomes import as_names
from ppci_nb.display.topic import Section, Table
from ppci_nb.errors import InputError
from ppci_nb.io.label_store import Event
from ppci_nb.io.origin import Header, Origin, show
from ppci_nb.io.sheets import row_keys, write_sheet
from ppci_nb.io.writing import PathLike
from ppci_nb.report import text

_LISTED = 20
_FIELDS = ["row", "column", "label", "state", "who", "source", "when"]


class LabelHistory:
    """Who gave which label, and when. Made by `ppci.label_history`.

    Attributes:
        table: every label and skip, oldest first within a row. `row` is the key, or else the
            table's index. `state` is "stands", "disputed", "replaced", "not taken", "skipped" or
            "taken back". `when` is in UTC; for a sheet, it is when its file was saved.
        disagreements: the rows of `table` that are disputed, and that `collect` needs settled.
        agreement: for each column, the cells that several people answered (`n_shared`), those where
            all agree (`n_agreed`), and Krippendorff's `alpha_nominal` and, for numbers,
            `alpha_interval`. It goes by their own answers, so settling does not change it.
    """

    def __init__(self, collection: Collection) -> None:
        self._collection = collection
        self._disputes = [verdict for verdict in collection.verdicts if verdict.is_open]
        self.table = self._as_table()
        self.disagreements = self.table[self.table["state"] == "disputed"].reset_index(drop=True)
        found = agreements(collection.verdicts)
        self.agreement = pd.DataFrame(
            map(astuple, found.values()),
            pd.Index([collection.columns[name] for name in found], name="column"),
            [field.name for field in fields(Agreement)],
        )

    def to_sheet(self, path: PathLike, show: Hashable | Sequence[Hashable] | None = None) -> None:
        """Write the disputed rows to a new sheet. Filled in, it is `collect`'s `settle=`.

        `show` names the columns to read them by. By default, those that the labelers saw.
        """
        if not self._disputes:
            raise InputError(
                "No labels are in dispute, so there is no sheet.", code="nothing-to-label"
            )
        collection, table = self._collection, self._collection.offers.table
        header = Header(table.columns, Origin.of(table, "the table"))
        names = [header.require(name, "show=") for name in as_names(show)] if show else None
        shown = names or collection.offers.shown or collection.shown_in_record
        places = np.array([*dict.fromkeys(verdict.cell[0] for verdict in self._disputes)])
        asked = [*dict.fromkeys(verdict.cell[1] for verdict in self._disputes)]
        rows, said = table.iloc[places][shown].copy(), {v.cell: _said(v) for v in self._disputes}
        for name in asked:
            rows[f"said of {name}"] = [said.get((at, name)) for at in places.tolist()]
        lasting = table[shown] if collection.key else table
        keys = row_keys(
            lasting_columns(lasting, collection.columns.values()), places, collection.key
        )
        blank = pd.DataFrame(None, rows.index, asked)
        write_sheet(path, keys, rows, blank, [self._answers(name) for name in asked])

    def to_dict(self) -> dict[str, Any]:
        """As strict JSON values."""
        labels = self.table.to_json(orient="records", date_format="iso", double_precision=15)
        agreement = self.agreement.reset_index().to_json(orient="records", double_precision=15)
        return {
            "labels": json.loads(labels),
            "n_disagreements": len(self._disputes),
            "agreement": json.loads(agreement),
        }

    def __repr__(self) -> str:
        return text.section_text(self._section())

    def _repr_html_(self) -> str:
        from ppci_nb.report.html import section_html

        return section_html(self._section(), lambda kind: None)

    def _answers(self, name: str) -> Answers:
        """Those that the sheets offered, if any did."""
        texts = (
            offer
            for _, sheet in self._collection.offers.sheets
            for asked, offer in sheet.offered.items()
            if asked.casefold() == name.casefold()
        )
        return next(filter(None, map(Answers.described, texts)), Answers(is_open=True))

    def _as_table(self) -> pd.DataFrame:
        collection, table = self._collection, self._collection.offers.table
        names = table.index if collection.key is None else table[collection.key.column].array
        verdicts = {verdict.cell: verdict for verdict in collection.verdicts}
        events = [*collection.past, *(said for v in verdicts.values() for said in v.opinions)]
        recorded = {*collection.past}
        for name, stored in collection.offers.stores.items():
            own = collection.events_of(stored)
            events = [event for event in events if event.source != name or event in recorded]
            events += [replace(event, source=f"{event.source}, by way of {name}") for event in own]
        rows = [
            [
                names[event.cell[0]],
                collection.columns[event.cell[1]],
                event.value,
                _state(event, verdicts.get(event.cell)),
                *(event.who, event.source, event.at),
            ]
            for event in sorted(dict.fromkeys(events), key=lambda event: event.cell)
        ]
        found = pd.DataFrame(rows, columns=_FIELDS)
        return found.assign(when=pd.to_datetime(found["when"], utc=True))

    def _section(self) -> Section:
        collection, given = self._collection, self.table[self.table["label"].notna()]
        rows = len({verdict.cell[0] for verdict in collection.verdicts if verdict.opinions})
        finding = f"{wording.count(rows, 'row')} {'has' if rows == 1 else 'have'} labels."
        by = given.fillna({"who": ""}).groupby(["who", "source"], sort=False)["state"]
        counts = [
            [f"{who} in {source}" if who else source, f"{len(own):,}", f"{sum(own == 'stands'):,}"]
            for (who, source), own in by
        ]
        disputes = [[collection.cell_name(v.cell), _said(v)] for v in self._disputes[:_LISTED]]
        advice = (
            "Write them to a sheet with to_sheet, fill it in, and give it to collect as settle=."
        )
        return Section(
            "Labels and who gave them",
            f"{finding} {overlap(collection)}".strip(),
            advice=f"{wording.count(len(self._disputes), 'disagreement')} to settle. {advice}"
            if disputes
            else "",
            explanation=[f"Warning: {warning}" for warning in collection.doubts],
            tables=[
                *[Table(["From", "Given", "Standing"], counts)] * bool(counts),
                *[Table(["In dispute", "Said"], disputes)] * bool(disputes),
            ],
        )


def overlap(collection: Collection) -> str:
    """How well the labelers agree where they met, and what was settled; or else nothing."""
    sentences = [
        _in_words(found, f" of {show(name)}" * (len(collection.columns) > 1))
        for name, found in agreements(collection.verdicts).items()
    ]
    settled = [
        f"{collection.cell_name(verdict.cell)} as {show(verdict.label)}"
        for verdict in collection.verdicts
        if verdict.is_disputed and not verdict.is_open
    ]
    return " ".join([*sentences, *[f"Settled: {wording.some_of(settled, 4)}."] * bool(settled)])


def _in_words(found: Agreement, of_column: str) -> str:
    shared, agreed = found.n_shared, found.n_agreed
    said = (
        f"Of {wording.count(shared, 'label')}{of_column} given more than once, {agreed:,} "
        f"{'agrees' if agreed == 1 else 'agree'} ({wording.percent(agreed / shared)})."
    )
    if np.isnan(found.alpha_nominal):
        return said
    said += f" Krippendorff's alpha is {found.alpha_nominal:.2f}"
    if np.isnan(found.alpha_interval):
        return f"{said}."
    return f"{said} for classes, or {found.alpha_interval:.2f} for amounts."


def _said(verdict: Verdict) -> str:
    return "; ".join(f"{said.value} from {voice(said)}" for said in verdict.opinions)


def _state(event: Event, verdict: Verdict | None) -> str:
    if event.value is None:
        return "skipped" if event.action == "skip" else "taken back"
    opinions = () if verdict is None else verdict.opinions
    is_held = any(
        agree(said.value, event.value) and (said.who, said.at) == (event.who, event.at)
        for said in opinions
    )
    if is_held and verdict is not None and event.action != "clash":
        return "disputed" if verdict.is_open else "stands"
    return "not taken" if event.action == "clash" else "replaced"
