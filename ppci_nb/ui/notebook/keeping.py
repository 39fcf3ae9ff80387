"""Saving the form's choices at each edit, bringing them back, and saying so."""

from collections.abc import Callable
from html import escape

import ipywidgets as widgets

from ppci_nb import wording
from ppci_nb.ui.notebook.examples import Examples
from ppci_nb.ui.notebook.inputs import Inputs
from ppci_nb.ui.notebook.memory import Memory, State
from ppci_nb.ui.notebook.parts import callout, link, make, row, show, styled

_NOT_KEPT = "These choices could not be saved for after a restart. Copy the line below instead."


class Keeper:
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
        warnings = [_NOT_KEPT] * self._is_lost
        if lacking and self._inputs.frame is not None:  # Run is far from the banner.
            warnings.append(f"A run now would do without {lacking}, which you had chosen.")
        self.trouble.value = "".join(callout(warning, "doubt") for warning in warnings)

    def dismiss(self) -> None:
        """Once the user has run the form, its choices are no longer the earlier ones."""
        self._is_restored = False
        self.describe()

    def _take_up(self, state: State) -> None:
        self._is_restored = bool(state)
        self._examples.restore(state.get("examples", []))
        if self._opened_on and state.get("opened on") != self._opened_on:
            state = state | {"data": self._opened_on}
        self._inputs.restore(state)

    def _start_over(self) -> None:
        self._examples.clear()
        self._take_up({})
        self._memory.keep({})
        self._restarted()
