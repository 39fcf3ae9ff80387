"""A form's ordinary outputs, which a saved notebook keeps, and which must show its last run.

A page that was reloaded no longer knows which output an update is for. So each output says which
version of its slot it holds, and a hidden widget in the form replaces those that lag.
"""

from collections.abc import Iterable
from importlib.resources import files
from typing import Any
from uuid import uuid4

import anywidget
import traitlets
from IPython.display import display, update_display

Bundle = dict[str, Any]
NOTHING: Bundle = {"text/html": "", "text/plain": ""}


class Outputs(anywidget.AnyWidget):
    _esm = files(__package__).joinpath("outputs.js").read_text("utf-8")
    _form = traitlets.Unicode().tag(sync=True)
    _versions = traitlets.Dict().tag(sync=True)

    def __init__(self, slots: Iterable[str]) -> None:
        self._shown = dict.fromkeys(slots, NOTHING)
        super().__init__(_form=uuid4().hex, _versions=dict.fromkeys(self._shown, 0))
        self.on_msg(lambda widget, slots, buffers: self._resend(slots))

    def display(self) -> None:
        for slot in self._shown:
            self._publish(display, slot, self._versions[slot])

    def update(self, slot: str, bundle: Bundle) -> None:
        self._shown[slot], version = bundle, self._versions[slot] + 1
        self._publish(update_display, slot, version)
        self._versions = {**self._versions, slot: version}

    def _publish(self, how: Any, slot: str, version: int) -> None:
        metadata = self._metadata(slot, version)
        how(self._shown[slot], raw=True, metadata=metadata, display_id=f"{self._form}-{slot}")

    def _metadata(self, slot: str, version: int) -> dict[str, Any]:
        return {"ppci": {"form": self._form, "slot": slot, "version": version}}

    def _resend(self, slots: Iterable[str]) -> None:
        versions = self._versions
        self.send(
            {
                slot: {"data": self._shown[slot], "metadata": self._metadata(slot, versions[slot])}
                for slot in slots
            }
        )
