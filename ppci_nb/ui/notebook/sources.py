"""The form's tables: picked among variables, files, uploads and examples, and then read."""

import os
import re
import tempfile
from collections.abc import Callable, Container, Hashable, Sequence
from contextlib import suppress
from dataclasses import replace
from html import escape
from itertools import chain, count
from os import PathLike
from pathlib import Path, PureWindowsPath
from typing import Any

import ipywidgets as widgets
import pandas as pd

import ppci_nb
from ppci_nb.data import read_table
from ppci_nb.errors import InputError
from ppci_nb.io.files import File, find_format
from ppci_nb.io.tables import open_source
from ppci_nb.io.writing import replacing
from ppci_nb.options import Option
from ppci_nb.ui.grammar.completion import table_files
from ppci_nb.ui.grammar.execution import one_line
from ppci_nb.ui.grammar.parser import Command, OptionError, blaming
from ppci_nb.ui.grammar.scope import Scope, column_names, is_frame, is_table, row_count
from ppci_nb.ui.grammar.tables import bind_tables, exists
from ppci_nb.ui.notebook.columns import Column, describe_columns
from ppci_nb.ui.notebook.fields import Picker
from ppci_nb.ui.notebook.jobs import JOBS
from ppci_nb.ui.notebook.parts import callout, make, styled
from ppci_nb.ui.notebook.preview import is_small

_UPLOADS = Path("uploads")


class TablePicker(Picker):
    """The notebook's tables and the files beside it, with a button to upload another."""

    def __init__(self, option: Option, scope: Scope, changed: Callable[[], object]) -> None:
        super().__init__(option, None, changed)
        self._scope = scope
        self._added: dict[str, None] = {}
        """Tables that were named, and that no list has: study.data, or a file elsewhere."""
        self.upload = widgets.FileUpload(description="Upload")
        tooltip = "tooltip" if self.upload.has_trait("tooltip") else "description_tooltip"
        self.upload.set_trait(tooltip, "Up to about 10 MB")
        self.upload.observe(self._uploaded, "value")
        row = styled(make(widgets.HBox, [self.control, self.upload]), "ppci-with-button")
        self.box.children = (row, *self.box.children[1:])

    def refresh(self) -> None:
        files = [(path, self._scope.literal(path)) for path in table_files()]
        variables = [(name, name) for name in self._scope.names(is_frame)]
        if self.wanted is not None:
            self._added[self.wanted] = None
        added = [(name, word) for name in self._added if (word := self._word_for(name))]
        self.offer([*variables, *added, *files])

    def _word_for(self, name: str) -> str | None:
        if is_table(self._scope.find(name)):
            return name
        return self._scope.literal(name) if exists(Path(os.path.expanduser(name))) else None

    def _uploaded(self, change: Any) -> None:
        if not change["new"]:
            return
        try:
            path = keep_upload(*_take_file(self.upload))
        except (OSError, InputError) as error:
            self.complain(f"The upload could not be saved: {error}")
        else:
            self.set(self._scope.literal(path.as_posix()))


def _take_file(upload: Any) -> tuple[str, bytes]:
    """Empties the widget, so that the same file can be sent again and is not kept in its state."""
    if isinstance(upload.value, dict):  # ipywidgets 7
        name, file = next(iter(upload.value.items()))
        upload.set_trait("value", {})
        upload.metadata, upload.data = [], []
    else:
        file = upload.value[0]
        name, upload.value = file["name"], ()
    return name, bytes(file["content"])


def keep_upload(name: str, content: bytes) -> Path:
    """Save an upload beside the notebook, where the equivalent line finds it after a restart."""
    name = PureWindowsPath(name).name.lstrip(".") or "table"
    try:
        return _save_in(_UPLOADS, name, content)
    except (OSError, InputError):
        return _save_in(Path(tempfile.mkdtemp(prefix="ppci-")), name, content)


def _save_in(folder: Path, name: str, content: bytes) -> Path:
    folder.mkdir(exist_ok=True)
    stem, dot, suffixes = name.partition(".")
    path, numbers = folder / name, count(2)
    while path.exists() and path.read_bytes() != content:
        path = folder / f"{stem}-{next(numbers)}{dot}{suffixes}"
    if not path.exists():
        with replacing(path) as temporary:  # half a text file would still read as a table
            temporary.write_bytes(content)
    return path


def free_name(wanted: str, taken: Container[str]) -> str:
    """A variable's name like `wanted` that overwrites nothing."""
    stem = name = re.sub(r"\W", "_", wanted)
    numbers = count(2)
    while name in taken:
        name = f"{stem}_{next(numbers)}"
    return name


def _example_loaders() -> dict[str, tuple[Callable[[], Any], str]]:
    """By name, each example's function, and that function as code. The jobs' come first."""
    datasets = ppci_nb.datasets
    of_jobs = {
        job.example: (getattr(datasets, job.example), f"ppci.datasets.{job.example}")
        for job in JOBS.values()
    }
    return of_jobs | {
        name: (load, f'ppci.datasets.EXAMPLES["{name}"]')
        for name, load in datasets.EXAMPLES.items()
    }


class Examples:
    """The picker of examples, which puts each in a variable of the notebook."""

    def __init__(self, variables: dict[str, Any], chosen: Callable[[str, Any], object]) -> None:
        self._variables, self._chosen = variables, chosen
        self._loaders = _example_loaders()
        self._names: dict[str, str] = {}
        """The example that each variable holds."""
        self.control = make(
            widgets.Dropdown,
            options=[("(choose…)", ""), *((name, name) for name in self._loaders)],
            description="Try an example",
        )
        self.control.observe(lambda change: self._choose(change["new"]), "value")
        self.about = styled(make(widgets.HTML), "ppci-about")

    def loading_lines(self, variables: Sequence[str]) -> list[str]:
        return [
            f"{variable} = {self._loaders[name][1]}()"
            for variable, name in self._names.items()
            if variable in variables
        ]

    def state(self, variables: Sequence[str]) -> list[str]:
        return list(chain(*(pair for pair in self._names.items() if pair[0] in variables)))

    def restore(self, state: Sequence[str]) -> None:
        """Load them again, except over a variable that has taken the name."""
        for variable, name in zip(state[::2], state[1::2], strict=False):
            if name not in self._loaders:
                continue
            if variable not in self._variables:
                self._load(variable, name)
            elif isinstance(self._variables[variable], ppci_nb.datasets.Example):
                self._names[variable] = name

    def clear(self) -> None:
        self.control.value = self.about.value = ""

    def pick(self, name: str) -> None:
        """Also if it is picked already, since its fields may have been changed."""
        self.clear()
        self.control.value = name

    def _choose(self, name: str) -> None:
        self.about.value = ""
        earlier = [variable for variable, held in self._names.items() if held == name]
        variable = earlier[0] if earlier else free_name(f"example_{name}", self._variables)
        if name and self._load(variable, name):
            self._chosen(variable, self._variables[variable])

    def _load(self, variable: str, name: str) -> bool:
        try:
            example = self._loaders[name][0]()
        except (InputError, ImportError) as error:
            self.about.value = callout(one_line(error))
            return False
        self._variables[variable], self._names[variable] = example, name
        self.about.value = escape(example.description)
        return True


class Reading:
    """The tables, read again only when the choice of them or their shape changes."""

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
        flags = {name: words for name, words in command.flags.items() if "unlabeled" not in name}
        if self._is_new("data", command.subject, flags):
            self._read(replace(command, flags=flags))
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
