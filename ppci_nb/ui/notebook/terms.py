"""The form's field for the terms of a regression: columns to pick, or a formula to type."""

from collections.abc import Callable
from typing import Any

import ipywidgets as widgets

from ppci_nb.options import Option
from ppci_nb.ui.grammar.words import Quoted
from ppci_nb.ui.notebook.fields import ManyPicker, show, styled


class TermsField(ManyPicker):
    def __init__(self, option: Option, default: Any, changed: Callable[[], object]) -> None:
        super().__init__(option, default, changed)
        self._order: list[str] = []
        """As they were picked: the browser reports a selection in the order of the list."""
        self.formula = widgets.Text(
            description="Or type a formula",
            placeholder="age * region + log(income)",
            continuous_update=False,
        )
        self.formula.observe(lambda change: changed(), "value")
        *above, problem = self.box.children
        self.box.children = (*above, styled(self.formula, "ppci-formula"), problem)

    def words(self) -> tuple[str, ...]:
        picked, formula = super().words(), self.formula.value.strip()
        self._order = [word for word in dict.fromkeys([*self._order, *picked]) if word in picked]
        self.control.disabled = bool(formula)
        if formula:
            show(self._clear, False)
            return (Quoted(formula),)
        return tuple(self._order)

    def set(self, *words: str) -> None:
        is_formula = len(words) == 1 and words[0] not in self._words
        self._order = []
        self.formula.value = words[0] if is_formula else ""
        self.select(*words)
