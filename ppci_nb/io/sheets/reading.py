"""The labels in a sheet that a spreadsheet program has saved, with the rows that they are for."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ppci_nb import wording
from ppci_nb.arrays import Integers, Mask
from ppci_nb.errors import InputError, Message
from ppci_nb.io.files import File
from ppci_nb.io.files.sniffing import UNNAMED
from ppci_nb.io.origin import Header, Origin, listed, show
from ppci_nb.io.row_keys import RowKey, key_spellings, on_keyed_rows
from ppci_nb.io.sheets.alignment import moved_rows
from ppci_nb.io.sheets.layout import (
    ANSWERS,
    LABEL,
    RATERS,
    ROW,
    WHO,
    RowCell,
    is_a_statement,
    marked_columns,
    parted,
    row_digests,
)
from ppci_nb.io.sheets.saved import SheetOrigin, as_saved
from ppci_nb.io.spelling import tidy
from ppci_nb.io.tables import read_table

_RESTORE = "Restore those cells, or delete their rows."


@dataclass(frozen=True, eq=False)
class Sheet:
    origin: Origin
    labels: pd.DataFrame
    """A column for each that was to be filled in, with the sheet's own index."""
    positions: Integers
    """Of each of those rows in the table; -1 if a key names a row that it lacks."""
    who: Sequence[str | None]
    offered: Mapping[str, str]
    """What it says of each column's answers."""
    raters: Mapping[str, Sequence[str]]
    """For each column that is a mean rating, those that its labels belong in."""
    shown: Sequence[Hashable]
    """The table's columns that it has too; or else those that vouch for its rows."""
    key: RowKey | None
    warnings: Sequence[Message]


def read_sheet(
    source: Any, table: pd.DataFrame, key: RowKey | None, to_fill: Sequence[Hashable]
) -> Sheet:
    """Where no column is marked as one of labels, those named as the table's `to_fill` are."""
    sheet = read_table(source := as_saved(source))
    # A program that missed the encoding leaves the byte-order mark, and quotes, in the first name.
    sheet = sheet.rename(columns=lambda name: str(name).strip().removeprefix("ï»¿").strip('"'))
    origin = Origin.of(sheet, "the sheet")
    header, asked = Header(sheet.columns, origin), _starting_with(LABEL, sheet, origin)
    naming = header.find(ROW)
    keyed = None if key is None else header.find(key.column)
    asked = asked or {str(name): sheet[header.find(name)] for name in to_fill if header.has(name)}
    if not asked or (naming is None and keyed is None):
        raise InputError(
            f"In {origin.table}, there must be a column {ROW!r}, or else the one that key= names; "
            f"and one of labels, whose name is {LABEL!r} and then that of the table's column. It "
            f"has {listed(sheet.columns)}.",
            code="altered-sheet",
        )
    file = source if isinstance(source, File) else None
    names = _row_names(sheet, naming, keyed, table)
    origin = SheetOrigin(origin.table, origin.in_file, file, len(sheet), names)
    labels = pd.DataFrame({name: _labels(column) for name, column in asked.items()})
    is_used = (sheet[naming or keyed].notna() | labels.notna().any(axis=1)).to_numpy()
    sheet, labels = sheet[is_used], labels[is_used]
    keys = None if keyed is None else key_spellings(sheet[keyed])
    if naming is None:
        assert keys is not None
        cells = [None if name is None else RowCell(name, "", "") for name in keys]
    else:
        cells = list(map(RowCell.parse, sheet[naming]))
    rows = _Rows(sheet[naming or keyed], cells, table, origin)
    if rows.are_keyed and naming is not None:
        key = rows.own_key()
    if naming is not None:
        rows.refuse_moved(sheet, key)
    if key is not None and (rows.are_keyed or keys is not None):
        positions, warnings = rows.by_key(key, None if rows.are_keyed else keys)
    else:
        positions, warnings = rows.by_position(), []
    return Sheet(
        origin,
        labels,
        positions,
        _texts(sheet[who]) if (who := header.find(WHO)) is not None else [None] * len(sheet),
        _stated(ANSWERS, sheet, origin),
        {name: parted(text) for name, text in _stated(RATERS, sheet, origin).items()},
        [name for name in table.columns if header.has(name)] or rows.marked(),
        key,
        [*warnings, *_of_misplaced(sheet, labels, origin)],
    )


class _Rows:
    """Where a sheet's rows are in the table."""

    def __init__(
        self,
        column: pd.Series,
        cells: Sequence[RowCell | None],
        table: pd.DataFrame,
        origin: Origin,
    ) -> None:
        self._column, self._table, self._origin = column, table, origin
        self._refuse([cell is None for cell in cells], "was altered")
        self._cells = [cell for cell in cells if cell is not None]
        self._names = [cell.name for cell in self._cells]
        is_keyed = np.array([isinstance(name, str) for name in self._names], bool)
        self.are_keyed = bool(is_keyed.any())
        remedy = "Collect them as two sheets."
        self._refuse(~is_keyed & self.are_keyed, "mixes rows with and without a key", remedy)
        self._refuse_repeats(self._names)

    def own_key(self) -> RowKey:
        """The column that the sheet was written with."""
        name = marked_columns(self._cells[0].marks, self._table.columns)[:1]
        if name in ([], [None]):
            raise InputError(
                f"The rows of {self._origin.table} are named by a key, such as "
                f"{show(self._names[0])}, and the table has no column of that key's name. Give "
                "the table that it is for, with the key named as it was.",
                code="other-table",
                option="key",
            )
        return RowKey.of(self._table, name[0])

    def marked(self) -> list[Hashable]:
        names = marked_columns(self._cells[0].marks, self._table.columns) if self._cells else []
        return [name for name in names if name is not None]

    def by_key(
        self, key: RowKey, keys: Sequence[str | None] | None
    ) -> tuple[Integers, list[Message]]:
        """`keys` are those in the sheet's copy of the key column, if its cells have none."""
        if keys is not None:
            self._refuse_repeats(keys)
        positions = key.positions([*map(str, self._names)] if keys is None else keys)
        is_changed = self._differ(positions, if_a_column_is_gone=False)
        return positions, on_keyed_rows(self._origin.table, key, positions, is_changed)

    def by_position(self) -> Integers:
        positions = np.array(self._names, np.int64)
        self._refuse(positions < 0, "was altered")
        positions[positions >= len(self._table)] = -1
        is_stray = (positions < 0) | self._differ(positions, if_a_column_is_gone=True)
        if is_stray.any():
            raise self._origin.refuse(
                self._column,
                is_stray,
                "names rows that are others in this table",
                "Give the table that was made with the sheet, with its rows in order and "
                "unchanged. If the sheet has a column that names each row, give that as key=.",
                code="other-table",
            )
        return positions

    def refuse_moved(self, sheet: pd.DataFrame, key: RowKey | None) -> None:
        """Rows that have changed in the table since tell nothing."""
        if self.are_keyed and key is not None:
            positions = key.positions([*map(str, self._names)])
        else:
            positions = np.array(
                [at if at in range(len(self._table)) else -1 for at in self._names], np.int64
            )
        is_known = (positions >= 0) & ~self._differ(positions, not self.are_keyed)
        header, table = Header(sheet.columns, self._origin), self._table
        copies = {
            name: found[0]
            for name in table.columns[~table.columns.duplicated(keep=False)]
            if (found := header.spellings(name) or header.spellings(f"'{name}"))
        }
        sheet = sheet.loc[is_known, ~sheet.columns.duplicated()]
        read = sheet[[*copies.values()]].set_axis([*copies], axis=1)
        is_moved = moved_rows(read, table.iloc[positions[is_known]][[*copies]], self.marked())
        if not is_moved.any():
            return
        keys = (name for name in copies if _is_a_key(table[name], read[name]))
        remedy = "Undo the sort, or go back to a copy from before it; then sort whole rows only."
        if (other := next(keys, None)) is not None:
            remedy += (
                f" Or, if each label is beside the {show(other)} that it is for, delete the column "
                f"{ROW!r} and collect with key={show(other)}."
            )
        raise InputError(
            f"In {self._origin.table}, {is_moved.sum():,} rows read as other rows than their "
            f"{ROW!r} names, the first {self._origin.at(read.index, int(is_moved.argmax()))}. It "
            "seems that some columns were sorted or moved without the others, so labels would go "
            f"to the wrong rows. Nothing was collected. {remedy}",
            code="altered-sheet",
        )

    def _differ(self, positions: Integers, if_a_column_is_gone: bool) -> Mask:
        marks = np.array([cell.marks for cell in self._cells])
        written = np.array([cell.digest for cell in self._cells])
        differs = np.zeros(len(positions), dtype=bool)
        for alike_marks in np.unique(marks[written != ""]):
            alike = np.flatnonzero((marks == alike_marks) & (positions >= 0))
            names = marked_columns(alike_marks, self._table.columns)[int(self.are_keyed) :]
            if None in names:
                differs[alike] = if_a_column_is_gone
            else:
                rows = self._table.iloc[positions[alike]][names]
                differs[alike] = written[alike] != np.array(row_digests(rows), dtype=str)
        return differs

    def _refuse_repeats(self, names: Sequence[Any]) -> None:
        remedy = "Keep each row once. If several people labeled it, give each their own sheet."
        self._refuse(pd.Index(names, dtype=object).duplicated(), "repeats rows", remedy)

    def _refuse(self, is_bad: Any, problem: str, remedy: str = _RESTORE) -> None:
        if np.any(is_bad):
            raise self._origin.refuse(
                self._column, np.asarray(is_bad), problem, remedy, code="altered-sheet"
            )


def _row_names(
    sheet: pd.DataFrame, naming: Hashable | None, keyed: Hashable | None, table: pd.DataFrame
) -> dict[Hashable, str]:
    """Each row's key, for messages."""
    if not sheet.index.is_unique:
        return {}
    if naming is None:
        return {row: f"{keyed} {show(name)}" for row, name in sheet[keyed].dropna().items()}
    cells = {row: RowCell.parse(cell) for row, cell in sheet[naming].items()}
    with_key = {row: cell for row, cell in cells.items() if cell and isinstance(cell.name, str)}
    marks = next((cell.marks for cell in with_key.values()), "")
    column = next(iter(marked_columns(marks, table.columns)), None) or "key"
    return {row: f"{column} {show(cell.name)}" for row, cell in with_key.items()}


def _of_misplaced(sheet: pd.DataFrame, labels: pd.DataFrame, origin: Origin) -> Iterator[Message]:
    """Labels in a column that is named much like their own, or in one with no name."""
    header = Header(sheet.columns, origin)
    unnamed = [name for name in sheet.columns if name.startswith(UNNAMED)]
    for asked, own in labels.items():
        alike = (header.find(f"{prefix}{asked}") for prefix in (ANSWERS, RATERS, ""))
        # The first column with no name is the index that pandas writes.
        for name in (*filter(None, alike), *(name for name in unnamed if name != sheet.columns[0])):
            cells = _texts(sheet[name])
            is_typed = [cell is not None and not is_a_statement(cell) for cell in cells]
            if (rows := np.flatnonzero(own.isna().to_numpy() & np.array(is_typed, bool))).size:
                yield Message(
                    f"In {origin.table}, {wording.count(len(rows), 'row')} with no label had "
                    f"something typed under {show(name)}, such as {show(cells[rows[0]])} "
                    f"{origin.at(sheet.index, rows[0])}. Move those to {show(f'{LABEL}{asked}')}, "
                    "and collect again.",
                    "misplaced-labels",
                )


def _is_a_key(in_table: pd.Series, in_sheet: pd.Series) -> bool:
    names = pd.Index(key_spellings(in_table), dtype=object)
    return names.is_unique and not names.hasnans and {*key_spellings(in_sheet)} <= {*names}


def _starting_with(prefix: str, sheet: pd.DataFrame, origin: Origin) -> dict[str, pd.Series]:
    """By the rest of their names."""
    header, start = Header(sheet.columns, origin), prefix.strip()
    names = [name for name in sheet.columns if name.casefold().startswith(start)]
    return {name[len(start) :].strip(): sheet[header.find(name)] for name in names}


def _stated(prefix: str, sheet: pd.DataFrame, origin: Origin) -> dict[str, str]:
    """What was written in every row of such columns, though some may have been typed over."""
    found = {
        name: next(filter(is_a_statement, filter(None, _texts(column))), None)
        for name, column in _starting_with(prefix, sheet, origin).items()
    }
    return {name: text for name, text in found.items() if text}


def _texts(column: pd.Series) -> list[str | None]:
    values = (None if pd.isna(cell) else tidy(cell) for cell in column.tolist())
    return [None if value is None else str(value) for value in values]


def _labels(column: pd.Series) -> pd.Series:
    values = [None if pd.isna(cell) else tidy(cell) for cell in column.tolist()]
    return pd.Series(values, column.index, dtype=object)
