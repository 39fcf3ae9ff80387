"""The form's field for the terms of a regression: columns to pick, or a formula to type."""

from collections.abc import Callable, Sequence
from typing import Any

import ipywidgets as widgets

from ppci_nb.options import Option
from ppci_nb.ui.grammar.words import Quoted
from ppci_nb.ui.notebook.fields import ManyPicker
from ppci_nb.ui.notebook.parts import make, show, styled


class TermsField(ManyPicker):
    def __init__(self, option: Option, default: Any, changed: Callable[[], object]) -> None:
        super().__init__(option, default, changed)
        self.formula = make(
            widgets.Text,
            description="Or type a formula",
            placeholder="age * region + log(income)",
            continuous_update=False,
        )
        self._watch(self.formula, changed)
        *above, problem = self.box.children
        self.box.children = (*above, styled(self.formula, "ppci-formula"), problem)

    def words(self) -> tuple[str, ...]:
        formula = self.formula.value.strip()
        return (Quoted(formula),) if formula else super().words()

    def set(self, *words: str) -> None:
        is_formula = len(words) == 1 and words[0] not in self._words
        self.formula.value = words[0] if is_formula else ""
        super().set(*(() if is_formula else words))

    def state(self) -> list[str]:
        return [self.formula.value, *self._wanted] if self.formula.value or self._wanted else []

    def restore(self, state: Sequence[str]) -> None:
        self.formula.value, self._wanted = "".join(state[:1]), list(state[1:])

    def _draw(self) -> None:
        super()._draw()
        has_formula = bool(self.formula.value.strip())
        show(self._links, not has_formula)
        for tick in self._ticks:
            tick.disabled = has_formula
