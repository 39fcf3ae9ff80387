"""Where the form's tables come from: variables, files, uploads and the examples."""

import os
import re
import tempfile
from collections.abc import Callable, Container
from itertools import count
from pathlib import Path, PureWindowsPath
from typing import Any

import ipywidgets as widgets

from ppci_nb.errors import InputError
from ppci_nb.io.writing import replacing
from ppci_nb.options import Option
from ppci_nb.ui.grammar.completion import table_files
from ppci_nb.ui.grammar.scope import Scope, is_frame, is_table
from ppci_nb.ui.grammar.tables import exists
from ppci_nb.ui.notebook.fields import Picker
from ppci_nb.ui.notebook.parts import make, styled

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
