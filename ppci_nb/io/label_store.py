"""The file that holds the labels: an SQLite database, to which labels are only ever added.

Each write is one transaction, and is on disk when it returns. It takes effect only if the writer
has seen all that came before it on the same row, so two writers cannot overwrite each other.
The schema is a format that later releases must read; `user_version` is its version.
"""

from __future__ import annotations

import json
import os
import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import asdict, dataclass
from typing import Any, Literal

import numpy as np

from ppci_nb.arrays import Floats
from ppci_nb.errors import InputError
from ppci_nb.io.writing import PathLike, as_path

_APPLICATION, _VERSION = int.from_bytes(b"ppci"), 1
_SIGNATURE = b"SQLite format 3\0"
_SECONDS_TO_WAIT = 5.0
_SCHEMA = (
    "CREATE TABLE batches (number INTEGER PRIMARY KEY, columns TEXT, places TEXT, digests TEXT)",
    "CREATE TABLE chances (label_chance BLOB)",
    """CREATE TABLE events (number INTEGER PRIMARY KEY, place INTEGER, name TEXT, action TEXT,
        value TEXT, at TEXT DEFAULT CURRENT_TIMESTAMP)""",
    "CREATE INDEX events_by_cell ON events (place, name)",
    f"PRAGMA application_id = {_APPLICATION}",
    f"PRAGMA user_version = {_VERSION}",
)

Action = Literal["label", "skip", "clear"]
Cell = tuple[int, str]
"""A row's position in the table, and a column's name."""


@dataclass(frozen=True)
class Batch:
    columns: Sequence[str]
    """To fill in."""
    places: Sequence[int]
    digests: Mapping[str, str]
    """Of the cells that were shown, by column. They tell the table from another."""


@dataclass(frozen=True)
class Event:
    number: int
    action: Action
    value: Any = None


UNTOUCHED = Event(0, "clear")


class LabelStore:
    """Its attributes are as of the last `refresh`. The file is made by the first `add_batch`."""

    def __init__(self, path: PathLike) -> None:
        self.path = as_path(path).absolute()
        self.batches: list[Batch] = []
        self.probabilities: Floats | None = None
        """The table's `label_chance`, over all the batches."""
        self.latest: dict[Cell, Event] = {}
        self.last_event = 0
        if self.path.exists():
            self.refresh()

    def refresh(self) -> None:
        with self._transaction("read") as database:
            if not self._has_schema(database):
                return
            query = "SELECT columns, places, digests FROM batches WHERE number > ? ORDER BY number"
            if added := database.execute(query, [len(self.batches)]).fetchall():
                self.batches += [Batch(*map(json.loads, row)) for row in added]
                (blob,) = database.execute("SELECT label_chance FROM chances").fetchone()
                self.probabilities = np.frombuffer(blob, "<f8").copy()
            query = "SELECT number, place, name, action, value FROM events WHERE number > ?"
            for number, place, name, action, value in database.execute(
                f"{query} ORDER BY number", [self.last_event]
            ):
                self.last_event = number
                if action != "clash":
                    self.latest[place, name] = Event(number, action, json.loads(value))

    def add_batch(self, batch: Batch, probabilities: Floats, after: int) -> None:
        """Does nothing if there are more than `after` batches by now."""
        with self._transaction("write to", may_create=after == 0) as database:
            for statement in () if self._has_schema(database) else _SCHEMA:
                database.execute(statement)
            if database.execute("SELECT count(*) FROM batches").fetchone() == (after,):
                fields = map(json.dumps, asdict(batch).values())
                database.execute("INSERT INTO batches VALUES (?, ?, ?, ?)", [after + 1, *fields])
                database.execute("DELETE FROM chances")
                database.execute(
                    "INSERT INTO chances VALUES (?)", [probabilities.astype("<f8").tobytes()]
                )
        self.refresh()

    def record(self, cell: Cell, seen: int, action: Action, value: Any = None) -> int | None:
        """The event's number; or None if the cell has had an event since the one numbered `seen`.

        An event that comes too late is kept all the same, as a clash, and has no effect.
        """
        with self._transaction("write to") as database:
            query = (
                "SELECT max(number) FROM events WHERE place = ? AND name = ? AND action != 'clash'"
            )
            is_in_time = (database.execute(query, cell).fetchone()[0] or 0) == seen
            number = database.execute(
                "INSERT INTO events (place, name, action, value) VALUES (?, ?, ?, ?)",
                [*cell, action if is_in_time else "clash", json.dumps(value)],
            ).lastrowid
        self.refresh()
        return number if is_in_time else None

    @contextmanager
    def _transaction(self, verb: str, may_create: bool = False) -> Iterator[sqlite3.Connection]:
        """On a new connection, since a widget's messages may come on any thread."""
        uri = f"{self.path.as_uri()}?mode={'rwc' if may_create else 'rw'}"
        try:
            with closing(
                sqlite3.connect(uri, _SECONDS_TO_WAIT, isolation_level=None, uri=True)
            ) as database:
                database.execute("PRAGMA synchronous = EXTRA")
                database.execute("BEGIN" if verb == "read" else "BEGIN IMMEDIATE")
                yield database
                database.execute("COMMIT")
        except sqlite3.Error as error:
            raise InputError(
                f"Cannot {verb} {self.path}: {self._cause(error)}",
                code="unreadable-file" if verb == "read" else "unwritable-file",
            ) from error

    def _has_schema(self, database: sqlite3.Connection) -> bool:
        application, version, tables = (
            database.execute(query).fetchone()[0]
            for query in (
                "PRAGMA application_id",
                "PRAGMA user_version",
                "SELECT count(*) FROM sqlite_master",
            )
        )
        if application != _APPLICATION and (tables or application):
            raise InputError(
                f"{self.path} is not a file of labels. Give another path.", code="unknown-format"
            )
        if version > _VERSION:
            raise InputError(
                f"{self.path} was written by a later ppci_nb. Upgrade to open it.",
                code="newer-format",
            )
        return bool(application)

    def _cause(self, error: sqlite3.Error) -> str:
        name = getattr(error, "sqlite_errorname", "")
        if name.startswith(("SQLITE_FULL", "SQLITE_IOERR")):
            return "the disk is full, or failing. Free some space, and try again."
        if name.startswith("SQLITE_BUSY"):
            return "another program holds it. Close that, and try again."
        if name.startswith("SQLITE_NOTADB"):
            return "it is not a file of labels. Give another path."
        if not self.path.parent.is_dir():
            return f"there is no folder {self.path.parent}. Create it."
        if not self.path.exists() and self.batches:
            return "it has been moved or deleted. Put it back, and try again."
        return f"{error}. Check that it is a file which you may change."


def is_label_store(source: Any) -> bool:
    if not (isinstance(source, str | os.PathLike) and as_path(source).is_file()):
        return False
    with as_path(source).open("rb") as file:
        return file.read(len(_SIGNATURE)) == _SIGNATURE
