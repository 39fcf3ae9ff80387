"""Where each field goes: in view if the question needs it, and otherwise in a fold."""

from itertools import pairwise
from typing import Any

import ipywidgets as widgets

from ppci_nb.ui.notebook.inputs import SETTINGS, Inputs
from ppci_nb.ui.notebook.parts import Fold, grid, heading, make, show, styled

_OF_THE_STUDY = (
    *("target", "scale", "treated", "control", "cluster", "weights", "by", "per", "labeling"),
    "propensity",
    *("cost", "more_outcomes", "ratings"),
)
_OF_THE_QUESTION = ("job", "question", "purpose")
_PLACED_APART = (*_OF_THE_QUESTION, *SETTINGS, *(o.name for s in SETTINGS.values() for o in s))


class Layout:
    def __init__(self, inputs: Inputs) -> None:
        self._inputs = inputs
        self._fields = fields = inputs.fields
        self._main = grid()
        self._formats = {table: Fold("File format", grid()) for table in SETTINGS}
        self._study = Fold("Population, clusters, weights and subgroups", grid())
        self._advanced = Fold("Advanced options", grid())
        self.folds: dict[str, Fold | None] = {}
        """Each field that the question takes, and the fold that hides it."""
        tables = [
            make(widgets.VBox, [fields[name].box, fold.box]) for name, fold in self._formats.items()
        ]
        self.sections = [
            heading(1, "What do you want to know?"),
            grid([styled(fields[name].box, "ppci-wide") for name in _OF_THE_QUESTION]),
            heading(2, "Where are the rows?"),
            grid(tables),
            heading(3, "Which column is which?"),
            self._main,
            self._study.box,
            self._advanced.box,
        ]

    def arrange(self) -> None:
        inputs = self._inputs
        taken = [name for name in self._fields if inputs.applies(name)]
        main = [name for name in inputs.needed() if name in taken]
        # Two fields of a kind, as a treated and a control value are, start a line together.
        for name, following in pairwise(main):
            kind = self._fields[name].option.kind
            is_pair = kind == self._fields[following].option.kind and kind != "column"
            styled(self._fields[name].box, "ppci-first", is_pair)
        study = [name for name in _OF_THE_STUDY if name in taken and name not in main]
        folded = {
            self._study: study,
            self._advanced: [n for n in taken if n not in (*main, *study, *_PLACED_APART)],
        }
        for table, fold in self._formats.items():
            folded[fold] = [option.name for option in SETTINGS[table] if option.name in taken]
        self.folds = dict.fromkeys(taken)
        for fold, names in folded.items():
            self.folds |= dict.fromkeys(names, fold)
            fold.content.children = self._boxes(names)
            show(fold.box, bool(names))
        self._main.children = [
            *self._boxes(main[:2]),
            inputs.suggestions.box,
            *self._boxes(main[2:]),
        ]
        for name in ("purpose", "unlabeled"):
            self._fields[name].show(name in taken)

    def reveal(self, name: str) -> None:
        if fold := self.folds.get(name):
            fold.open()

    def _boxes(self, names: list[str]) -> list[Any]:
        return [self._fields[name].box for name in names]
