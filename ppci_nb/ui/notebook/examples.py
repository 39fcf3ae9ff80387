"""The form's picker of examples, which puts each in a variable of the notebook."""

from collections.abc import Callable, Sequence
from html import escape
from itertools import chain
from typing import Any

import ipywidgets as widgets

import ppci_nb
from ppci_nb.errors import InputError
from ppci_nb.ui.grammar.execution import one_line
from ppci_nb.ui.notebook.parts import callout, make, styled
from ppci_nb.ui.notebook.sources import free_name


class Examples:
    def __init__(self, variables: dict[str, Any], chosen: Callable[[str, Any], object]) -> None:
        self._variables, self._chosen = variables, chosen
        self._names: dict[str, str] = {}
        """The example that each variable holds."""
        self.control = make(
            widgets.Dropdown,
            options=[("(choose…)", ""), *((name, name) for name in ppci_nb.datasets.EXAMPLES)],
            description="Try an example",
        )
        self.control.observe(lambda change: self._choose(change["new"]), "value")
        self.about = styled(make(widgets.HTML), "ppci-about")

    def loading_lines(self, variables: Sequence[str]) -> list[str]:
        return [
            f'{variable} = ppci.datasets.EXAMPLES["{name}"]()'
            for variable, name in self._names.items()
            if variable in variables
        ]

    def state(self, variables: Sequence[str]) -> list[str]:
        return list(chain(*(pair for pair in self._names.items() if pair[0] in variables)))

    def restore(self, state: Sequence[str]) -> None:
        """Load them again, except over a variable that has taken the name."""
        for variable, name in zip(state[::2], state[1::2], strict=False):
            if name not in ppci_nb.datasets.EXAMPLES:
                continue
            if variable not in self._variables:
                self._load(variable, name)
            elif isinstance(self._variables[variable], ppci_nb.datasets.Example):
                self._names[variable] = name

    def clear(self) -> None:
        self.control.value = self.about.value = ""

    def _choose(self, name: str) -> None:
        self.about.value = ""
        earlier = [variable for variable, own in self._names.items() if own == name]
        variable = earlier[0] if earlier else free_name(f"example_{name}", self._variables)
        if name and self._load(variable, name):
            self._chosen(variable, self._variables[variable])

    def _load(self, variable: str, name: str) -> bool:
        try:
            example = ppci_nb.datasets.EXAMPLES[name]()
        except (InputError, ImportError) as error:
            self.about.value = callout(one_line(error))
            return False
        self._variables[variable], self._names[variable] = example, name
        self.about.value = escape(example.description)
        return True
