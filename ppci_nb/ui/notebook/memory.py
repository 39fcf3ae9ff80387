"""A form's choices, kept in IPython's profile so that its cell brings them back after a restart."""

import hashlib
import json
import os
from collections.abc import Callable
from contextlib import suppress
from html import escape
from pathlib import Path
from typing import Any

import ipywidgets as widgets

from ppci_nb import wording
from ppci_nb.errors import InputError
from ppci_nb.io.writing import replacing
from ppci_nb.ui.notebook.inputs import Inputs, State
from ppci_nb.ui.notebook.parts import callout, link, make, row, show, styled
from ppci_nb.ui.notebook.sources import Examples

_MOST_KEPT, _NOTEBOOK = 200, "in the notebook"
_NOT_KEPT = "These choices could not be saved for after a restart. Copy the line below instead."


class Memory:
    def __init__(self, shell: Any, earlier_in_cell: int) -> None:
        request = getattr(shell, "parent_header", None) or {}
        # A frontend that gives its cells no ids leaves only their text to know them by.
        cell = request.get("metadata", {}).get("cellId") or request.get("content", {}).get("code")
        self.key: str | None = None
        # A copy of a notebook has the same ids for its cells.
        names = (shell.user_ns.get(name) for name in ("__vsc_ipynb_file__", "__session__"))
        self._notebook = str(next(filter(None, names), os.environ.get("JPY_SESSION_NAME", "")))
        self._folder = Path(shell.profile_dir.location, "ppci-forms")
        with suppress(OSError):
            if cell and os.access(self._folder.parent, os.W_OK):
                place = json.dumps([os.getcwd(), cell, earlier_in_cell])
                self.key = hashlib.sha256(place.encode()).hexdigest()[:32]

    @property
    def _path(self) -> Path:
        own = hashlib.sha256(self._notebook.encode(errors="replace")).hexdigest()[:12]
        return self._folder / f"{self.key}{f'-{own}' * bool(self._notebook)}.json"

    def recall(self) -> State:
        """This notebook's own; or else those of one that is gone, as after a change of name."""
        if self.key is None or self._path.exists():
            return _read(self._path) if self.key else {}
        with suppress(OSError):
            for path in sorted(self._folder.glob(f"{self.key}*.json"), key=os.path.getmtime)[::-1]:
                state = _read(path)
                if not any(map(_is_there, state.get(_NOTEBOOK, ()))):
                    return state
        return {}

    def keep(self, state: State) -> bool:
        """Tells whether they were saved. The form works on if not."""
        if self.key is None:
            return False
        try:
            self._folder.mkdir(exist_ok=True)
            is_new = not self._path.exists()
            with replacing(self._path) as temporary:
                temporary.write_text(json.dumps(state | {_NOTEBOOK: [self._notebook]}), "utf-8")
        except (OSError, InputError):
            return False
        if is_new:
            self._forget_the_oldest()
        return True

    def _forget_the_oldest(self) -> None:
        with suppress(OSError):  # Another kernel may be at it too.
            for path in sorted(self._folder.glob("*.json"), key=os.path.getmtime)[:-_MOST_KEPT]:
                path.unlink()


def _read(path: Path) -> State:
    """Nothing, if the file is missing or is not what `keep` wrote."""
    try:
        state = json.loads(path.read_text("utf-8"))
    except (OSError, ValueError):
        return {}
    is_sound = isinstance(state, dict) and all(
        isinstance(words, list) and all(isinstance(word, str) for word in words)
        for words in state.values()
    )
    return state if is_sound else {}


def _is_there(notebook: str) -> bool:
    """A server may name it from its own root, while the kernel works in its folder."""
    return os.path.isfile(notebook) or os.path.isfile(os.path.basename(notebook))


class Keeper:
    """Saves the choices at each edit, brings them back, and says so."""

    def __init__(
        self,
        memory: Memory,
        inputs: Inputs,
        examples: Examples,
        table: str | None,
        restarted: Callable[[], object],
    ) -> None:
        """`table` is the one that the cell names."""
        self._memory, self._inputs, self._examples = memory, inputs, examples
        self._opened_on = [] if table is None else [table]
        self._restarted = restarted
        self._is_restored = self._is_lost = False
        self.said, self.trouble = make(widgets.HTML), make(widgets.HTML)
        self.start_over = link("Start over", self._start_over)
        self.banner = styled(row(self.said, self.start_over), "ppci-note")

    def restore(self) -> None:
        self._take_up(self._memory.recall())

    def keep(self) -> None:
        examples = self._examples.state(self._inputs.variables())
        state = self._inputs.state() | {"examples": examples, "opened on": self._opened_on}
        self._is_lost = self._memory.key is not None and not self._memory.keep(state)

    def describe(self) -> None:
        show(self.banner, self._is_restored)
        lacking = wording.listed(self._inputs.lacking() if self._is_restored else [])
        self.said.value = (
            f"Your earlier choices are back, but <b>{escape(lacking)}</b> cannot be found. Run the "
            "cells that make your data, and the form will follow."
            if lacking
            else "Your earlier choices are back."
        )
        warnings = [_NOT_KEPT] if self._is_lost else []
        if lacking and self._inputs.frame is not None:  # Run is far from the banner.
            warnings.append(f"A run now would do without {lacking}, which you had chosen.")
        self.trouble.value = "".join(callout(warning, "warning") for warning in warnings)

    def dismiss(self) -> None:
        """Once the user has run the form, its choices are no longer the earlier ones."""
        self._is_restored = False
        self.describe()

    def _take_up(self, state: State) -> None:
        self._is_restored = bool(state.keys() - {_NOTEBOOK})
        self._examples.restore(state.get("examples", []))
        if self._opened_on and state.get("opened on") != self._opened_on:
            state = state | {"data": self._opened_on}
        self._inputs.restore(state)

    def _start_over(self) -> None:
        self._examples.clear()
        self._take_up({})
        self._memory.keep({})
        self._restarted()
