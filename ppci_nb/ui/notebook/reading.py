"""The form's tables, read again only when the choice of them or their shape changes."""

from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import replace
from os import PathLike
from typing import Any

import pandas as pd

from ppci_nb.data import read_table
from ppci_nb.errors import InputError
from ppci_nb.io.files import File, find_format
from ppci_nb.io.tables import open_source
from ppci_nb.ui.grammar.parser import Command, OptionError, blaming
from ppci_nb.ui.grammar.scope import Scope, column_names, row_count
from ppci_nb.ui.grammar.tables import bind_tables
from ppci_nb.ui.notebook.checks import is_small
from ppci_nb.ui.notebook.columns import Column, describe_columns


class Reading:
    def __init__(self, scope: Scope) -> None:
        self._scope = scope
        self.frame: pd.DataFrame | None = None
        """The labeled table."""
        self.columns: dict[str, Column] = {}
        self.unlabeled_columns: Sequence[Hashable] | None = None
        self.problem: OptionError | None = None
        self.version = 0
        """Goes up whenever either table is read."""
        self.sources: dict[str, object] = {}
        """What each was read from."""

    def forget(self) -> None:
        self.sources = {}

    def follow(self, command: Command) -> None:
        """`command` has only the flags that name a table or say how to read one."""
        own = {name: words for name, words in command.flags.items() if "unlabeled" not in name}
        if self._is_new("data", command.subject, own):
            self._read(replace(command, flags=own))
        if self._is_new("unlabeled", command.word("unlabeled"), command.flags):
            self._read_header(command)

    def _is_new(self, table: str, word: str | None, flags: object) -> bool:
        value = self._scope.find(word) if word else None
        source = (word, flags, id(value), column_names(value), row_count(value))
        is_new, self.sources[table] = source != self.sources.get(table), source
        self.version += is_new
        return is_new

    def _read(self, command: Command) -> None:
        self.frame, self.columns, self.problem = None, {}, None
        if command.subject is None:
            return
        try:
            with blaming("data"):
                self.frame = read_table(bind_tables(command, self._scope)["data"].value)
        except OptionError as error:
            self.problem = error
        else:
            self.columns = describe_columns(self.frame)

    def _read_header(self, command: Command) -> None:
        self.unlabeled_columns = None
        with suppress(InputError):  # The check, or the run, says what is wrong with it.
            if table := bind_tables(command, self._scope).get("unlabeled"):
                self.unlabeled_columns = column_names(table.value) or _header_of(table.value)


def _header_of(table: Any) -> Sequence[Hashable] | None:
    """None for a large file of a format that would have to be read whole for it."""
    file = File(table) if isinstance(table, str | PathLike) else table
    if isinstance(file, File) and not (is_small(file) or find_format(file) in ("text", "Parquet")):
        return None
    return open_source(table).header.names


def size_of(table: Any) -> str:
    rows = row_count(table)
    return "" if rows is None else f"{rows:,} rows, {len(column_names(table)):,} columns"
