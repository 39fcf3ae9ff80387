"""One table, the record of its labels, and new sources: all heard together, cell by cell."""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ppci_nb import wording
from ppci_nb.data.chosen_rows import Draw, has_label
from ppci_nb.data.labels.filling import agree, with_labels
from ppci_nb.data.labels.settling import RULES, Hearing, Rule, Verdict
from ppci_nb.data.labels.sources import Offers, Source
from ppci_nb.data.labels.stored import Stored
from ppci_nb.errors import InputError, Message
from ppci_nb.io.label_store import Cell, Event, LabelStore, Writer
from ppci_nb.io.origin import Origin, listed, show
from ppci_nb.io.row_keys import RowKey
from ppci_nb.io.sheets.layout import LABEL
from ppci_nb.io.spelling import tidy

RECORD = "ppci_labels"
"""The key in `attrs` under which a table that has no store remembers where its labels are from."""
_EXAMPLES = 4


class Collection:
    """The record is `store`, or else the table's `attrs`. Nothing is written but by `write`.

    `settlement` is a sheet whose labels end any dispute, and `rule` ends the others.
    """

    def __init__(
        self,
        table: pd.DataFrame,
        sources: Sequence[Source] = (),
        store: LabelStore | None = None,
        key: RowKey | None = None,
        answers: Any = None,
        rule: Rule | None = None,
        settlement: Source | None = None,
    ) -> None:
        key = key if store is None else Stored(store, table, key).key
        self._rule = rule
        self.offers = Offers(table, [*sources, *filter(None, [settlement])], key, answers)
        self.key, self._given = self.offers.key, self.offers.table
        self._stored = None if store is None else Stored(store, table, self.key)
        self._doubts = [] if self._stored is None else list(self._stored.warnings)
        for name in () if self._stored is None else self._stored.columns:
            self.offers.column(name)
        self.draw = self._joined_draw()
        self.offers.read_sheets(self.draw)
        self.columns = {str(name): name for name in self.offers.columns}
        origin = Origin.of(table, "the table")
        self._had = {
            text: has_label(self._given[name], origin) for text, name in self.columns.items()
        }
        self.past = self._remembered() if self._stored is None else self.events_of(self._stored)
        self._settlement = None if settlement is None else settlement.name
        self.verdicts = list(self._verdicts(rule))

    @cached_property
    def events(self) -> list[Event]:
        """Those that the record lacks."""
        return [event for verdict in self.verdicts for event in verdict.events]

    def table(self) -> pd.DataFrame:
        """A copy with the labels and the draw. An open dispute is an error."""
        self._refuse_disputes()
        table = self._given.copy()
        for text, name in self.columns.items():
            labels = {
                verdict.cell[0]: verdict.label
                for verdict in self.verdicts
                if verdict.cell[1] == text and self._changes_the_table(verdict)
            }
            positions = pd.Index(list(labels), dtype=np.int64)
            table[name] = with_labels(table, name, pd.Series([*labels.values()], positions, object))
        if self.draw is not None:
            self.draw.write_to(table)
        if self._stored is None and self.events:
            table.attrs[RECORD] = self._as_text([*self.past, *self.events])
        return table

    def write(self, writer: Writer) -> None:
        assert self._stored is not None
        rows = [event.cell[0] for event in self.events]
        rows = [*(at for _, sheet in self.offers.sheets for at in sheet.positions.tolist()), *rows]
        known = {-1, *(at for batch in self._stored.batches() for at in batch.tolist())}
        new = np.array([at for at in dict.fromkeys(rows) if at not in known], dtype=np.int64)
        self._stored.add(writer, self.draw, new, [*self.columns], self.offers.shown, self.events)

    def warnings(self) -> list[Message]:
        return [*self.doubts, *self._of_corrections(), *self._of_blanks()]

    @property
    def doubts(self) -> list[Message]:
        """On how the sources fit the table."""
        return list(dict.fromkeys([*self._doubts, *self.offers.warnings]))

    @property
    def shown_in_record(self) -> list[Hashable]:
        return [] if self._stored is None else self._stored.shown

    def row_name(self, position: int) -> str:
        """As the user finds it."""
        if self.key is not None:
            return f"{self.key.column} {show(self._given[self.key.column].iloc[position])}"
        origin = Origin.of(self._given, "the table")
        return origin.at(self._given.index, position).removeprefix("in ")

    def _joined_draw(self) -> Draw | None:
        """The table's and the record's must be one. Another store's may have gone its own way."""
        draw = Draw.read(self._given)
        stores = [*filter(None, [self._stored]), *self.offers.stores.values()]
        for turn, stored in enumerate(stores):
            if (other := stored.draw()) is None:
                continue
            if (joined := other.joined(draw)) is not None:
                draw = joined
            elif turn == 0:
                raise InputError(
                    f"{stored.store.path} holds another draw than this table does, and the two "
                    "cannot be mixed. Give a new path; or, to go on with the file, pass the table "
                    "that it began with.",
                    code="other-draw",
                )
            else:
                self._doubts.append(_of_another_draw(stored))
        return draw

    def events_of(self, stored: Stored) -> list[Event]:
        names = {name: str(self.offers.column(name)) for name in stored.columns}
        return [replace(e, cell=(e.cell[0], names[e.cell[1]])) for e in stored.events()]

    def _in_table(self, cell: Cell) -> Any:
        position, text = cell
        if not self._had[text][position]:
            return None
        return tidy(self._given[self.columns[text]].iloc[position])

    def _verdicts(self, rule: Rule | None) -> Iterator[Verdict]:
        settlement = self._settlement
        past, offers = _by_cell(self.past), _by_cell(self.offers.labels)
        stores = {name: _by_cell(self.events_of(its)) for name, its in self.offers.stores.items()}
        for cell in dict.fromkeys([*past, *offers]):
            new = [offer for offer in offers[cell] if offer.source != settlement]
            ruling = next((offer for offer in offers[cell] if offer.source == settlement), None)
            others = {o.source: stores[o.source][cell] for o in new if o.source in stores}
            hearing = Hearing(cell, self._in_table(cell), past[cell], new, others)
            yield hearing.verdict(rule, ruling)

    def _changes_the_table(self, verdict: Verdict) -> bool:
        old = self._in_table(verdict.cell)
        return verdict.label is not None and (old is None or not agree(old, verdict.label))

    def _as_text(self, events: Iterable[Event]) -> str:
        """One string, because pandas copies `attrs` deeply at every step."""
        rows = [
            [self._lasting_name(e.cell[0]), e.cell[1], e.action, e.value, e.who, e.source, e.at]
            for e in events
        ]
        return json.dumps(rows, default=str)

    def _lasting_name(self, position: int) -> int | str:
        return position if self.key is None else self.key.names[position]

    def _remembered(self) -> list[Event]:
        """Only of cells that still have the label that was collected."""
        rows = json.loads(self._given.attrs.get(RECORD, "[]"))
        names = [row[0] for row in rows]
        if self.key is not None:
            names = self.key.positions(names).tolist()
        events = [
            Event((at, name), *rest)
            for at, (_, name, *rest) in zip(names, rows, strict=True)
            if isinstance(at, int) and 0 <= at < len(self._given) and name in self.columns
        ]
        labels = {event.cell: event.value for event in events if event.action == "label"}
        valid = {cell for cell, label in labels.items() if agree(self._in_table(cell), label)}
        return [event for event in events if event.cell in valid]

    def _refuse_disputes(self) -> None:
        if not (disputes := [verdict for verdict in self.verdicts if verdict.is_open]):
            return
        examples = [
            f"{self.cell_name(verdict.cell)} has "
            + " and ".join(f"{show(said.value)} from {voice(said)}" for said in verdict.opinions)
            for verdict in disputes[:_EXAMPLES]
        ]
        left = f" that settle={self._rule!r} leaves open" if self._rule else ""
        raise InputError(
            f"There {'is' if len(disputes) == 1 else 'are'} "
            f"{wording.count(len(disputes), 'disagreement')}{left}, so nothing was changed: "
            f"{'; '.join(examples)}{'; and more' * (len(disputes) > _EXAMPLES)}. "
            + self._ways_to_settle(disputes),
            code="conflicting-labels",
            option="settle",
            column=self.columns[disputes[0].cell[1]],
        )

    def _ways_to_settle(self, disputes: Sequence[Verdict]) -> str:
        """Only those that would leave none open."""
        rules = [
            f"settle={rule!r} {purpose}"
            for rule, purpose in RULES.items()
            if not any(verdict.is_open for verdict in self._verdicts(rule))
        ]
        others = f" Or give {'; or '.join(rules)}." if rules else ""
        sheet = next(
            (one for source, one in self.offers.sheets if source.name == self._settlement), None
        )
        if sheet is None or not {verdict.cell[0] for verdict in disputes} <= {*sheet.positions}:
            lacking = "" if sheet is None else f"Not all of them are in {self._settlement}. "
            return (
                f"{lacking}To decide each, write them out with ppci.label_history(table, labels)"
                ".to_sheet('settle.xlsx'), or in the shell with ppci history and --to-sheet. Fill "
                f"that in, and collect again with settle='settle.xlsx'.{others}"
            )
        state = "has no decision on them" if sheet.labels.count().any() else "is still empty"
        columns = listed(LABEL + name for name in sheet.labels.columns)
        return (
            f"The settling sheet, {self._settlement}, {state}. Fill in {columns} there, save it, "
            f"and collect again.{others}"
        )

    def cell_name(self, cell: Cell) -> str:
        of_column = f"{show(self.columns[cell[1]])} of " if len(self.columns) > 1 else ""
        return of_column + self.row_name(cell[0])

    def _of_corrections(self) -> Iterator[Message]:
        """Those that the user did not ask for with `settle`."""
        changed = [v for v in self.verdicts if v.replaced is not None and not v.is_disputed]
        if changed:
            examples = [
                f"{self.cell_name(v.cell)} from {show(v.replaced)} to {show(v.label)}, by "
                + voice(v.winner)
                for v in changed[:_EXAMPLES]
                if v.winner is not None
            ]
            yield Message(
                f"{wording.count(len(changed), 'label')} had been corrected, and the table now has "
                f"the later one: {'; '.join(examples)}{'; and more' * (len(changed) > _EXAMPLES)}.",
                "corrected-labels",
            )

    def _of_blanks(self) -> Iterator[Message]:
        """A row that one sheet leaves to another is no blank."""
        labeled = {verdict.cell for verdict in self.verdicts if verdict.label is not None}
        asked = {
            (at, str(self.offers.column(name)))
            for _, sheet in self.offers.sheets
            for name in sheet.labels.columns
            for at in sheet.positions[sheet.positions >= 0].tolist()
        }
        blank = sorted({cell[0] for cell in asked - labeled if self._in_table(cell) is None})
        if blank:
            whose = "sheet's" if len(self.offers.sheets) == 1 else "sheets'"
            examples = wording.some_of([self.row_name(at) for at in blank], 3)
            yield Message(
                f"Of the {whose} {len({at for at, _ in asked}):,} rows, {len(blank):,} lack a "
                f"label: in the table, {examples}. Fill them in, and collect again.",
                "skipped-labels",
            )


def voice(event: Event) -> str:
    return event.source if event.who is None else f"{event.who} in {event.source}"


def _by_cell(events: Iterable[Event]) -> defaultdict[Cell, list[Event]]:
    grouped = defaultdict(list)
    for event in events:
        grouped[event.cell].append(event)
    return grouped


def _of_another_draw(stored: Stored) -> Message:
    return Message(
        f"{stored.store.path.name} drew batches of its own, whose probabilities cannot be joined "
        "with the others'. Its labels are in the table, but an estimate leaves out those of rows "
        "that only it drew. To share the work, label from one choice, or into one file.",
        "other-draw",
    )
