"""The form's field for covariates. Until it is edited, its ticks show what the default takes."""

from collections.abc import Callable, Collection, Sequence
from typing import Any

from ppci_nb.options import Option
from ppci_nb.ui.notebook.fields import ManyPicker
from ppci_nb.ui.notebook.parts import link, show

_LISTED = "listed"


class CovariatesField(ManyPicker):
    def __init__(self, option: Option, default: Any, changed: Callable[[], object]) -> None:
        super().__init__(option, default, changed)
        self.is_listed = False
        """Whether the user has named them."""
        self._by_default: Collection[str] = ()
        self._reset = link("Back to the default", self.set)
        self._links.children += (self._reset,)

    def show_default(self, names: Collection[str]) -> None:
        self._by_default = set(names)
        self._draw()

    def ticked(self) -> list[str]:
        if self.is_listed:
            return super().ticked()
        return [name for name in self._words if name in self._by_default]

    def words(self) -> tuple[str, ...]:
        return super().words() if self.is_listed else ()

    def set(self, *words: str) -> None:
        """With no words, the default."""
        self.is_listed = bool(words)
        super()._want(list(words))

    def state(self) -> list[str]:
        return [_LISTED, *self._wanted] if self.is_listed else []

    def restore(self, state: Sequence[str]) -> None:
        self.is_listed, self._wanted = bool(state), list(state[1:])

    def _want(self, names: list[str]) -> None:
        self.is_listed = True
        super()._want(names)

    def _toggle(self, name: str, is_on: bool) -> None:
        if not self.is_listed:
            self._wanted = self.ticked()
        super()._toggle(name, is_on)

    def _draw(self) -> None:
        super()._draw()
        show(self._reset, self.is_listed)
