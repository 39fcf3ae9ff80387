"""Sheets and label stores, opened against one table, and the labels that they offer."""

from __future__ import annotations

import os
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ppci_nb.data.chosen_rows import LABEL_CHANCE, LABEL_CHOSEN, Draw
from ppci_nb.data.labels.answers import by_column
from ppci_nb.data.labels.checking import checked_labels
from ppci_nb.data.labels.raters import by_rater
from ppci_nb.data.labels.stored import Stored, of_absent_rows, source_name
from ppci_nb.errors import InputError, Message
from ppci_nb.io.files import File
from ppci_nb.io.label_store import IN_EFFECT, Event, LabelStore, frame_name, is_label_store
from ppci_nb.io.origin import Header, Origin
from ppci_nb.io.row_keys import RowKey
from ppci_nb.io.sheets import Sheet, read_sheet
from ppci_nb.io.writing import as_path

_SAME_TABLE = "Give the table that was made together with the sheet, with any new rows added."


@dataclass(frozen=True)
class Source:
    given: Any
    name: str
    who: str | None = None
    at: str | None = None
    """When its file was last saved."""

    @classmethod
    def of(cls, given: Any, number: int, who: str | None) -> Source:
        path = given.path if isinstance(given, File) else given
        if not isinstance(path, str | os.PathLike):
            return cls(given, frame_name(number), who)
        if not as_path(path).is_file():  # Reading it says why.
            return cls(given, str(path), who)
        saved = datetime.fromtimestamp(as_path(path).stat().st_mtime, UTC)
        return cls(given, source_name(path), who, f"{saved:%Y-%m-%d %H:%M:%S}")


def sources_of(labels: Any, who: Any = None) -> list[Source]:
    """From one source or a list of them, and one name or one for each."""
    is_list = isinstance(labels, list | tuple) and not any(_is_a_row(part) for part in labels)
    given = list(labels) if is_list else [labels]
    names = list(who) if isinstance(who, list | tuple) else [who] * len(given)
    if len(names) != len(given):
        raise InputError(
            f"who= has {len(names)} names for {len(given)} sources. Give one, or one for each.",
            code="bad-option",
            option="who",
        )
    sources = [
        Source.of(source, number, checked_who(name))
        for number, (source, name) in enumerate(zip(given, names, strict=True), 1)
    ]
    return list({source.name: source for source in sources}.values())


def checked_who(who: Any) -> str | None:
    if who is None or (isinstance(who, str) and who.strip()):
        return who and who.strip()
    raise InputError(f"who= must be a name, not {who!r}.", code="bad-option", option="who")


def _is_a_row(part: Any) -> bool:
    """A list of records is one table."""
    return isinstance(part, Mapping) and all(np.ndim(cell) == 0 for cell in part.values())


class Offers:
    """What some sources say of a table's cells. Making one refuses a source that does not fit."""

    def __init__(
        self, table: pd.DataFrame, sources: Sequence[Source], key: RowKey | None, answers: Any
    ) -> None:
        self.table = table.copy()
        """With an empty column for each label that a store has, and the table lacked."""
        self.key = key
        self.warnings: list[Message] = []
        self.stores: dict[str, Stored] = {}
        self.sheets: list[tuple[Source, Sheet]] = []
        self.labels: list[Event] = []
        self.columns: list[Hashable] = []
        self._declared = answers
        for source in sources:
            if is_label_store(source.given):
                self._open_store(source)
        header = Header(self.table.columns, Origin.of(self.table, "the table"))
        for source in sources:
            if source.name not in self.stores:
                sheet = read_sheet(source.given, self.table, self.key, self._to_fill)
                self.sheets += [(source, own) for own in by_rater(sheet, source.who, header)]
                self.key = self.key or sheet.key

    def column(self, name: str) -> Hashable:
        """The table's column for these labels, which is added if it is not there."""
        found = Header(self.table.columns, Origin.of(self.table, "the table")).find(name)
        if found is None:
            self.table[found := name] = pd.Series(None, self.table.index, dtype=object)
        if found not in self.columns:
            self.columns.append(found)
        return found

    @property
    def shown(self) -> list[Hashable]:
        """The columns that the rows were read by."""
        of_sheets = (name for _, sheet in self.sheets for name in sheet.shown)
        of_stores = (name for stored in self.stores.values() for name in stored.shown)
        ours = {*self.columns, LABEL_CHANCE, LABEL_CHOSEN}
        return [name for name in dict.fromkeys([*of_sheets, *of_stores]) if name not in ours]

    def read_sheets(self, draw: Draw | None) -> None:
        """Add their labels, which must be for rows that `draw` chose."""
        origin = Origin.of(self.table, "the table")
        header, filled = Header(self.table.columns, origin), dict[Hashable, list[Any]]()
        for source, sheet in self.sheets:
            self._check_rows(sheet, draw, header)
            for asked in sheet.labels.columns:
                name = header.require(asked, "which the sheet has labels for", _SAME_TABLE)
                filled.setdefault(self.column(str(name)), []).append((source, sheet, asked))
        declared = by_column(self._declared, header, self.columns)
        refusals: list[InputError] = []
        for name, parts in filled.items():
            checked, doubts, errors = checked_labels(
                [part[1:] for part in parts], self.table[name], origin, declared[name]
            )
            self.warnings += doubts
            refusals += errors
            for (source, sheet, _), labels in zip(parts, checked, strict=True):
                self.labels += [
                    Event(
                        (at, str(name)), "label", label, who or source.who, source.name, source.at
                    )
                    for at, label, who in zip(
                        sheet.positions.tolist(), labels, sheet.who, strict=True
                    )
                    if at >= 0 and label is not None
                ]
        if refusals:
            first = refusals[0]
            text = "\n".join(map(str, refusals))
            raise InputError(text, code=first.code, option=first.option, column=first.column)

    @cached_property
    def _to_fill(self) -> list[Hashable]:
        """Those of the stores, and those with gaps that hold nothing in the rows not chosen."""
        draw = Draw.read(self.table)
        is_spared = np.ones(len(self.table), bool) if draw is None else ~draw.is_chosen
        gaps = self.table.isna()
        return [*self.columns, *gaps.columns[gaps.any() & gaps[is_spared].all()]]

    def _open_store(self, source: Source) -> None:
        self.stores[source.name] = stored = Stored(LabelStore(source.given), self.table, self.key)
        self.key = self.key or stored.key
        self.warnings += stored.warnings
        names = {name: str(self.column(name)) for name in stored.columns}
        latest = {event.cell: event for event in stored.events() if event.action in IN_EFFECT}
        self.labels += [
            replace(event, cell=(at, names[name]), who=event.who or source.who, source=source.name)
            for (at, name), event in latest.items()
            if event.action == "label"
        ]

    def _check_rows(self, sheet: Sheet, draw: Draw | None, header: Header) -> None:
        self.warnings += sheet.warnings
        is_absent = (sheet.positions < 0) & sheet.labels.notna().any(axis=1).to_numpy()
        if is_absent.any():
            self.warnings.append(of_absent_rows(sheet.origin.table, int(is_absent.sum())))
        if draw is None:
            if not header.has(LABEL_CHANCE):
                raise _of_no_draw(header)
            self.warnings.append(
                Message(
                    f"The table has no {LABEL_CHOSEN!r}, so nothing shows that the rows of "
                    f"{sheet.origin.table} are the ones that were drawn. Keep that column.",
                    "unchosen-labels",
                )
            )
        elif (is_stray := (sheet.positions >= 0) & ~draw.is_chosen[sheet.positions]).any():
            first = sheet.origin.at(sheet.labels.index, int(np.argmax(is_stray)))
            raise InputError(
                f"In {sheet.origin.table}, {is_stray.sum():,} rows were not chosen in "
                f"{header.origin.table}, the first {first}. {_SAME_TABLE}",
                code="other-draw",
            )


def _of_no_draw(header: Header) -> InputError:
    return InputError(
        f"There is no column {LABEL_CHANCE!r} in {header.origin.table}. A sheet's labels go into "
        "the table that choose made, which has each row's chance of being drawn: choice.table, or "
        "the file of --out. If that is lost, run the same choose again, with the same data, "
        "options and seed. It draws the same rows, so collect into its table.",
        code="unknown-column",
        column=LABEL_CHANCE,
    )
