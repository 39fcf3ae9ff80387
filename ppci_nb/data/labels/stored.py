"""A label store as it applies to one table, which may have been sorted, filtered or added to."""

from __future__ import annotations

import os
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from ppci_nb import wording
from ppci_nb.arrays import Integers
from ppci_nb.data.chosen_rows import Draw
from ppci_nb.errors import InputError, Message
from ppci_nb.io.digests import digest, digests, spellings
from ppci_nb.io.label_store import Batch, Event, LabelStore, Writer, is_a_file
from ppci_nb.io.origin import Header, Origin, listed, show
from ppci_nb.io.row_keys import RowKey, on_keyed_rows

_MARK = 8


class Stored:
    """The store counts rows by their *places*, and all else here by their *positions* in the table.

    It holds until `store.revision` changes. Making one refuses a table that the store is not for.
    """

    def __init__(self, store: LabelStore, table: pd.DataFrame, key: RowKey | None) -> None:
        self.store, self.revision, self._table = store, store.revision, table
        self._names = {str(name): name for name in table.columns}
        self.key = self._its_key(key)
        self.warnings: list[Message] = []
        self.positions: Integers
        """Of the row at each place; -1 if the table lacks it."""
        if self.key is not None and store.key_column is not None:
            self.positions = self.key.positions(store.keys)
            self._check_keyed_rows(self.key)
        else:
            self.positions = np.arange(len(table))
            self._check_rows_in_order()
        is_present = self.positions >= 0
        self.places = np.full(len(table), -1)
        """Of each row of the table; -1 if the store has not met it."""
        self.places[self.positions[is_present]] = np.flatnonzero(is_present)

    @property
    def columns(self) -> list[str]:
        """Those that are filled in."""
        return list(dict.fromkeys(name for batch in self.store.batches for name in batch.columns))

    @property
    def shown(self) -> list[Hashable]:
        names = dict.fromkeys(name for batch in self.store.batches for name in batch.digests)
        return [self._names[name] for name in names if name in self._names]

    def draw(self) -> Draw | None:
        return None if (whole := self._draw_by_place()) is None else whole.at(self.places)

    def lags(self, draw: Draw) -> bool:
        """Whether it has yet to hear of this draw, or of the key."""
        own = self.draw()
        is_unnamed = self.key is not None and self.store.key_column is None
        return is_unnamed or own is None or bool(np.any(draw.is_chosen & ~own.is_chosen))

    def batches(self) -> list[Integers]:
        found = (self.positions[list(batch.places)] for batch in self.store.batches)
        return [positions[positions >= 0] for positions in found]

    def events(self) -> list[Event]:
        """Of the table's rows, with files named from the working folder."""
        folder, events = self.store.path.parent, self.store.events
        sources = {
            source: source_name(folder / source) if is_a_file(source) else source
            for source in {event.source for event in events}
        }
        return [
            replace(event, cell=(position, event.cell[1]), source=sources[event.source])
            for event in events
            if (position := int(self.positions[event.cell[0]])) >= 0
        ]

    def add(
        self,
        writer: Writer,
        draw: Draw | None,
        rows: Integers,
        columns: Sequence[str],
        shown: Sequence[Hashable],
        events: Iterable[Event] = (),
    ) -> None:
        """Take in the table's new rows, the draw, any of `rows` as a batch, and the events."""
        places = self._with_new_rows(writer)
        if draw is not None:
            self._set_draw(writer, draw, places)
        if len(rows) or not {*columns} <= {*self.columns}:
            cells = self._table.iloc[rows][list(shown)]
            writer.add_batch(Batch(list(columns), places[rows].tolist(), digests(cells)))
            if self.key is not None:
                writer.set_marks(dict(zip(places[rows].tolist(), _marks(cells), strict=True)))
        for event in events:
            cell, source = (int(places[event.cell[0]]), event.cell[1]), event.source
            if is_a_file(source):
                source = source_name(source, self.store.path.parent)
            writer.add_event(replace(event, cell=cell, source=source))

    def _with_new_rows(self, writer: Writer) -> Integers:
        """Every row's place."""
        if self.key is None:
            return self.places
        places, first = self.places.copy(), len(self.store.keys)
        if self.store.key_column is None:  # Its rows are in order, and now get their names.
            writer.add_keys(str(self.key.column), self.key.names, 0)
            for rows in self.batches():
                marks = _marks(self._table.iloc[rows][self.shown])
                writer.set_marks(dict(zip(rows.tolist(), marks, strict=True)))
        elif (is_new := places < 0).any():
            places[is_new] = first + np.arange(is_new.sum())
            writer.add_keys(self.store.key_column, self.key.names[is_new], first)
        return places

    def _set_draw(self, writer: Writer, draw: Draw, places: Integers) -> None:
        """Rows that the table lacks keep what they had."""
        every = np.arange(max(len(self.positions), places.max(initial=-1) + 1))
        earlier = (self._draw_by_place() or draw.at(every[:0])).at(every)
        probability, is_chosen = earlier.probability.copy(), earlier.is_chosen.copy()
        probability[places], is_chosen[places] = draw.probability, draw.is_chosen
        is_same = np.array_equal(probability, earlier.probability, equal_nan=True)
        if not (is_same and np.array_equal(is_chosen, earlier.is_chosen)):
            writer.set_draw(*Draw(probability, is_chosen, draw.is_of_clusters).columns())

    def _draw_by_place(self) -> Draw | None:
        if (probabilities := self.store.probabilities) is None:
            return None
        return Draw.of(probabilities, self.store.chosen) or Draw(probabilities, probabilities == 1)

    def _its_key(self, given: RowKey | None) -> RowKey | None:
        if (name := self.store.key_column) is None:
            return given
        header = Header(self._table.columns, Origin.of(self._table, "the table"))
        remedy = "Give the table that it is for, or another path."
        own = header.require(name, f"the key of {self.store.path.name}", remedy, option="key")
        if given is not None and given.column != own:
            raise InputError(
                f"{self.store.path} names its rows by {show(own)}, not by {show(given.column)}. "
                "Leave out key=, or give another path.",
                code="conflicting-options",
                option="key",
            )
        return given or RowKey.of(self._table, own)

    def _check_keyed_rows(self, key: RowKey) -> None:
        marks = self.store.marks
        found = self.positions[list(marks)]
        names = [name for name in self.shown if name != key.column]
        now = _marks(self._table.iloc[found.clip(0)][names]) if len(self._table) else []
        is_changed = np.zeros(len(found), dtype=bool)
        for row, (then, cells) in enumerate(zip(marks.values(), now, strict=False)):
            is_changed[row] = any(then.get(name, mark) != mark for name, mark in cells.items())
        self.warnings += on_keyed_rows(self.store.path.name, key, found, is_changed & (found >= 0))
        labeled = {cell[0] for cell, event in self.store.latest.items() if event.action == "label"}
        if absent := [self.store.keys[at] for at in sorted(labeled) if self.positions[at] < 0]:
            self.warnings.append(of_absent_rows(self.store.path.name, len(absent), absent))

    def _check_rows_in_order(self) -> None:
        store, table = self.store, self._table
        remedy = (
            "Open it with the table that it was made for, in the same order, with any new rows at "
            "the end; or give a new path. Open it so once with key=, and any order will do."
        )
        places = [place for batch in store.batches for place in batch.places]
        size = max(places, default=-1) + 1
        if (size := size if store.probabilities is None else len(store.probabilities)) > len(table):
            raise InputError(
                f"{store.path} has the labels of a table with {size:,} rows, and this one has "
                f"{len(table):,}. {remedy}",
                code="other-table",
            )
        for batch in store.batches:
            names = [self._names[name] for name in batch.digests if name in self._names]
            now = digests(table.iloc[list(batch.places)][names])
            changed = [name for name, mark in now.items() if mark != batch.digests[name]]
            if changed or (batch.digests and not now):
                raise InputError(
                    f"{store.path} has the labels of other rows: in this table, the "
                    f"{listed(changed or batch.digests)} that they were read by differs. {remedy}",
                    code="other-table",
                )


def source_name(path: str | os.PathLike[str], start: Path | None = None) -> str:
    """A file as an event names it: from `start`, or else from the working folder."""
    whole = Path(path).expanduser().resolve()
    try:
        return Path(os.path.relpath(whole, (start or Path.cwd()).resolve())).as_posix()
    except ValueError:  # On another drive.
        return whole.as_posix()


def of_absent_rows(source: str, count: int, keys: Sequence[str] = ()) -> Message:
    examples = f", such as {listed(keys, 3)}" if keys else ""
    return Message(
        f"The table lacks {wording.count(count, 'labeled row')} of {source}{examples}. Those "
        "labels stay there, unused. If rows were dropped for their labels, the estimate is biased.",
        "labels-without-rows",
    )


def _marks(rows: pd.DataFrame) -> list[dict[str, str]]:
    columns = {str(name): spellings(column) for name, column in rows.items()}
    return [
        {name: digest(cells[row])[:_MARK] for name, cells in columns.items()}
        for row in range(len(rows))
    ]
