"""The file that holds the labels: an SQLite database, to which labels are only ever added.

Each write is one transaction, and is on disk when it returns. It takes effect only if the writer
has seen all that came before it, so two writers cannot overwrite each other.

The schema is a format that later releases must read; `user_version` is its version. A file of an
earlier version is read as it is, and is brought up to date by the first write.
"""

from __future__ import annotations

import json
import os
import re
import sqlite3
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Literal
from urllib.parse import quote

import numpy as np

from ppci_nb.arrays import Floats
from ppci_nb.errors import InputError
from ppci_nb.io.writing import PathLike, as_path

_APPLICATION = int.from_bytes(b"ppci")
_SIGNATURE = b"SQLite format 3\0"
_SECONDS_TO_WAIT = 15.0
_STEPS = (
    (
        """CREATE TABLE batches (number INTEGER PRIMARY KEY, columns TEXT, places TEXT,
            digests TEXT)""",
        "CREATE TABLE chances (label_chance BLOB)",
        """CREATE TABLE events (number INTEGER PRIMARY KEY, place INTEGER, name TEXT, action TEXT,
            value TEXT, at TEXT DEFAULT CURRENT_TIMESTAMP)""",
        "CREATE INDEX events_by_cell ON events (place, name)",
        f"PRAGMA application_id = {_APPLICATION}",
    ),
    (
        "ALTER TABLE events ADD COLUMN who TEXT",
        "ALTER TABLE events ADD COLUMN source TEXT",
        "ALTER TABLE chances ADD COLUMN label_chosen BLOB",
        "CREATE TABLE rows (place INTEGER PRIMARY KEY, key TEXT, marks TEXT)",
        "CREATE TABLE settings (key_column TEXT, revision INTEGER)",
        "INSERT INTO settings VALUES (NULL, 0)",
    ),
)
"""What makes each version of the one before."""

WIDGET, TABLE, MEAN = "the widget", "the table", "the mean"
SETTLING = "settling"
"""As `who`, of a label that ends a dispute."""
Action = Literal["label", "skip", "clear", "clash", "agree"]
"""The last two are labels that were given when another stood, and have no effect."""
IN_EFFECT = ("label", "skip", "clear")
Cell = tuple[int, str]
"""A row's place in the store, and a column's name. With no key, the place is its position."""


@dataclass(frozen=True)
class Batch:
    columns: Sequence[str]
    """To fill in."""
    places: Sequence[int]
    digests: Mapping[str, str]
    """Of the cells that were shown, by column. With no key, they tell the table from another."""


@dataclass(frozen=True)
class Event:
    cell: Cell
    action: Action
    value: Any = None
    who: str | None = None
    source: str = WIDGET
    """Or `TABLE`, `MEAN`, a `frame_name`, or a file's path from the store's folder."""
    at: str | None = None
    """In UTC, as 2024-02-01 08:30:00. None is stored as the time of writing."""
    number: int = 0


class LabelStore:
    """Its attributes are as of the last `refresh`. The file is made by the first write."""

    def __init__(self, path: PathLike) -> None:
        self.path = as_path(path).absolute()
        self.batches: list[Batch] = []
        self.probabilities: Floats | None = None
        """`label_chance` at each place, over all the batches."""
        self.chosen: Floats | None = None
        """`label_chosen` likewise. Version 1 has that in the digits of the probabilities."""
        self.key_column: str | None = None
        self.keys: list[str] = []
        self.marks: dict[int, Mapping[str, str]] = {}
        """With a key, the digest of each cell that a chosen row was read by."""
        self.events: list[Event] = []
        self.latest: dict[Cell, Event] = {}
        """The event that is in effect."""
        self.revision = (0, 0)
        """Changes with all but the events."""
        if self.path.exists():
            self.refresh()

    @property
    def last_event(self) -> int:
        return self.events[-1].number if self.events else 0

    def refresh(self) -> None:
        with self._transaction("read") as database:
            self._read(database, self._version(database))

    @contextmanager
    def writing(self) -> Iterator[Writer]:
        """All of the block is written, or none. In it, the attributes are as of its start."""
        with self._transaction("write to", may_create=not self.batches) as database:
            for version in range(self._version(database), len(_STEPS)):
                for statement in (*_STEPS[version], f"PRAGMA user_version = {version + 1}"):
                    database.execute(statement)
            self._read(database, len(_STEPS))
            yield Writer(database)
        self.refresh()

    def record(self, event: Event, seen: int) -> int | None:
        """The event's number; or None if its cell has had an event since the one numbered `seen`.

        A label that comes too late is kept all the same, as a clash.
        """
        with self.writing() as writer:
            standing = self.latest.get(event.cell)
            if (standing.number if standing else 0) == seen:
                return writer.add_event(event)
            if event.action == "label":
                writer.add_event(Event(event.cell, "clash", event.value, event.who))
        return None

    def _read(self, database: sqlite3.Connection, version: int) -> None:
        if version == 0:
            return
        added = "NULL, NULL" if version == 1 else "who, source"
        query = f"SELECT number, place, name, action, value, at, {added} FROM events"
        for number, place, name, action, value, at, who, source in database.execute(
            f"{query} WHERE number > ? ORDER BY number", [self.last_event]
        ):
            event = Event(
                (place, name), action, json.loads(value), who, source or WIDGET, at, number
            )
            self.events.append(event)
            if action in IN_EFFECT:
                self.latest[event.cell] = event
        query = "SELECT columns, places, digests FROM batches WHERE number > ? ORDER BY number"
        new = database.execute(query, [len(self.batches)]).fetchall()
        self.batches += [Batch(*map(json.loads, row)) for row in new]
        query = "SELECT NULL, 0" if version == 1 else "SELECT key_column, revision FROM settings"
        self.key_column, revision = database.execute(query).fetchone()
        if self.revision != (len(self.batches), revision):
            self._read_rows(database, version)
            self.revision = len(self.batches), revision

    def _read_rows(self, database: sqlite3.Connection, version: int) -> None:
        query = f"SELECT label_chance, {'NULL' if version == 1 else 'label_chosen'} FROM chances"
        probabilities, chosen = database.execute(query).fetchone() or (None, None)
        self.probabilities = None if probabilities is None else np.frombuffer(probabilities, "<f8")
        self.chosen = None if chosen is None else np.frombuffer(chosen, "i1").astype(float)
        if self.key_column is not None:
            query = "SELECT key FROM rows WHERE place >= ? ORDER BY place"
            self.keys += [key for (key,) in database.execute(query, [len(self.keys)])]
            query = "SELECT place, marks FROM rows WHERE marks IS NOT NULL"
            self.marks = {place: json.loads(marks) for place, marks in database.execute(query)}

    @contextmanager
    def _transaction(self, verb: str, may_create: bool = False) -> Iterator[sqlite3.Connection]:
        """On a new connection, since a widget's messages may come on any thread."""
        # Path.as_uri would name the server of a Windows share as a host, which SQLite refuses.
        path = quote(os.fsencode(self.path.as_posix()), safe="/:")
        uri = f"file://{'' if path.startswith('/') else '/'}{path}"
        uri += f"?mode={'rwc' if may_create else 'rw'}"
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

    def _version(self, database: sqlite3.Connection) -> int:
        """Zero for an empty file."""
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
        if version > len(_STEPS):
            raise InputError(
                f"{self.path} was written by a later ppci_nb. Upgrade to open it.",
                code="newer-format",
            )
        return int(version) if application else 0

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


class Writer:
    """The changes that a transaction can make."""

    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database

    def add_event(self, event: Event) -> int:
        added = self._database.execute(
            """INSERT INTO events (place, name, action, value, who, source, at)
            VALUES (?, ?, ?, ?, ?, ?, coalesce(?, CURRENT_TIMESTAMP))""",
            [
                *event.cell,
                event.action,
                json.dumps(event.value, default=str),
                event.who,
                event.source,
                event.at,
            ],
        )
        return added.lastrowid or 0

    def add_batch(self, batch: Batch) -> None:
        fields = list(map(json.dumps, asdict(batch).values()))
        self._database.execute("INSERT INTO batches VALUES (NULL, ?, ?, ?)", fields)

    def set_draw(self, probabilities: Floats, chosen: Floats) -> None:
        blobs = probabilities.astype("<f8").tobytes(), np.nan_to_num(chosen).astype("i1").tobytes()
        self._database.execute("DELETE FROM chances")
        self._database.execute("INSERT INTO chances VALUES (?, ?)", blobs)
        self._revise()

    def add_keys(self, column: str, keys: Iterable[str], first_place: int) -> None:
        self._database.execute("UPDATE settings SET key_column = ?", [column])
        query = "INSERT INTO rows VALUES (?, ?, NULL)"
        self._database.executemany(query, enumerate(keys, first_place))
        self._revise()

    def set_marks(self, marks: Mapping[int, Mapping[str, str]]) -> None:
        pairs = ((json.dumps(of_row), place) for place, of_row in marks.items())
        self._database.executemany("UPDATE rows SET marks = ? WHERE place = ?", pairs)
        self._revise()

    def _revise(self) -> None:
        self._database.execute("UPDATE settings SET revision = revision + 1")


def store_beside(table: Path) -> Path:
    """The store of a table that the shell or the magic wrote."""
    return table.with_name(f"{table.name}.labels.db")


def frame_name(number: int) -> str:
    """The source of labels that were in memory."""
    return f"sheet {number}"


def is_a_file(source: str) -> bool:
    return source not in (WIDGET, TABLE, MEAN) and not re.fullmatch(r"sheet \d+", source)


def is_label_store(source: Any) -> bool:
    if not (isinstance(source, str | os.PathLike) and as_path(source).is_file()):
        return False
    try:
        with as_path(source).open("rb") as file:
            return file.read(len(_SIGNATURE)) == _SIGNATURE
    except OSError:  # Reading it as a sheet says why.
        return False
