"""A form's choices, kept in IPython's profile so that its cell brings them back after a restart."""

import hashlib
import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from ppci_nb.errors import InputError
from ppci_nb.io.writing import replacing

State = dict[str, list[str]]
_MOST_KEPT = 200


class Memory:
    def __init__(self, shell: Any, earlier_in_cell: int) -> None:
        request = getattr(shell, "parent_header", None) or {}
        # A frontend that gives its cells no ids leaves only their text to know them by.
        cell = request.get("metadata", {}).get("cellId") or request.get("content", {}).get("code")
        self.key: str | None = None
        self._folder = Path(shell.profile_dir.location, "ppci-forms")
        with suppress(OSError):
            if cell and os.access(self._folder.parent, os.W_OK):
                place = json.dumps([os.getcwd(), cell, earlier_in_cell])
                self.key = hashlib.sha256(place.encode()).hexdigest()[:32]

    @property
    def _path(self) -> Path:
        return self._folder / f"{self.key}.json"

    def recall(self) -> State:
        """Nothing, if the file is missing or is not what `keep` wrote."""
        try:
            state = json.loads(self._path.read_text("utf-8")) if self.key else {}
        except (OSError, ValueError):
            return {}
        is_sound = isinstance(state, dict) and all(
            isinstance(words, list) and all(isinstance(word, str) for word in words)
            for words in state.values()
        )
        return state if is_sound else {}

    def keep(self, state: State) -> bool:
        """Tells whether they were saved. The form works on if not."""
        if self.key is None:
            return False
        try:
            self._folder.mkdir(exist_ok=True)
            is_new = not self._path.exists()
            with replacing(self._path) as temporary:
                temporary.write_text(json.dumps(state), "utf-8")
        except (OSError, InputError):
            return False
        if is_new:
            self._forget_the_oldest()
        return True

    def _forget_the_oldest(self) -> None:
        with suppress(OSError):  # Another kernel may be at it too.
            for path in sorted(self._folder.glob("*.json"), key=os.path.getmtime)[:-_MOST_KEPT]:
                path.unlink()
