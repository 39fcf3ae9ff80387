"""The form's field for predictions: a line for each, which says what it is a prediction of."""

from collections.abc import Callable, Sequence
from itertools import chain
from typing import Any

import ipywidgets as widgets

from ppci_nb.options import Option
from ppci_nb.ui.grammar.binding import split_pair
from ppci_nb.ui.notebook.columns import Choice
from ppci_nb.ui.notebook.fields import Field, fill
from ppci_nb.ui.notebook.parts import make, show, styled

_NONE, _ANOTHER, _THE_OUTCOME = "(none)", "(add another…)", "(the outcome)"


class _Line:
    def __init__(self, number: int) -> None:
        self.prediction = make(widgets.Dropdown, description=f"Prediction {number}")
        self.target = make(widgets.Dropdown, description=f"What prediction {number} predicts")
        self.verb = make(widgets.HTML, "predicts")
        parts = [styled(self.prediction, "ppci-unlabeled"), self.verb]
        self.box = styled(
            make(widgets.HBox, [*parts, styled(self.target, "ppci-unlabeled")]), "ppci-pair"
        )


class PredictionsField(Field):
    """The last line is always empty, for one more."""

    def __init__(self, option: Option, default: Any, changed: Callable[[], object]) -> None:
        super().__init__(option, default, changed)
        self.lines: list[_Line] = []
        self._made: list[_Line] = []
        """Lines are used again, so that the one with the focus stays in the page."""
        self._wanted: list[tuple[str, str]] = []
        self._words: dict[str, str] = {}
        self._outcomes: Sequence[str] = ()
        self._columns: Sequence[str] = ()

    def _control(self) -> Any:
        return styled(make(widgets.VBox), "ppci-pairs")

    def _pairs(self) -> list[tuple[str, str]]:
        return [
            (name, target if target in self._columns and target != name else _THE_OUTCOME)
            for name, target in self._wanted
            if name in self._words
        ]

    def chosen(self) -> dict[str, Sequence[str]]:
        """Each column that holds a prediction, and what it predicts."""
        chosen: dict[str, Sequence[str]] = {}
        for name, target in self._pairs():
            targets = self._outcomes if target == _THE_OUTCOME else [target]
            chosen[name] = list(dict.fromkeys([*chosen.get(name, ()), *targets]))
        return chosen

    def words(self) -> tuple[str, ...]:
        chosen = self.chosen()
        if all(target == _THE_OUTCOME for _, target in self._pairs()):
            return tuple(self._words[name] for name in chosen)
        return tuple(f"{target}={name}" for name, targets in chosen.items() for target in targets)

    def add(self, name: str, target: str) -> None:
        self._wanted.append((name, _THE_OUTCOME if [target] == self._outcomes else target))
        self._changed()

    def set(self, *words: str) -> None:
        self._wanted = []
        for word in words:
            target, name = _THE_OUTCOME, word
            if "=" in word and word not in self._words:
                target, name = split_pair(word, self._columns.__contains__)
            self._wanted.append((name, target))
        self._changed()

    def state(self) -> list[str]:
        return list(chain(*self._wanted))

    def restore(self, state: Sequence[str]) -> None:
        self._wanted = list(zip(state[::2], state[1::2], strict=False))

    def lacking(self) -> list[str]:
        names = [name for name, _ in self._wanted if name not in self._words]
        return names + [t for _, t in self._wanted if t not in (_THE_OUTCOME, *self._columns)]

    def offer(self, choices: Sequence[Choice]) -> None:
        self._words = dict(choices)

    def offer_targets(self, outcomes: Sequence[str], columns: Sequence[str]) -> None:
        self._outcomes, self._columns = outcomes, columns
        pairs = self._pairs()
        while len(self._made) <= len(pairs):
            self._made.append(line := _Line(len(self._made) + 1))
            self._watch(line.prediction, self._edited)
            self._watch(line.target, self._edited)
        self.lines = self._made[: len(pairs) + 1]
        with self._drawing():
            for line, (name, target) in zip(self.lines, [*pairs, ("", "")], strict=True):
                fill(
                    line.prediction, [_NONE if name or not pairs else _ANOTHER, *self._words], name
                )
                others = [column for column in columns if name and column != name]
                fill(line.target, [_THE_OUTCOME, *others], target)
                show(line.verb, bool(name))
                show(line.target, bool(name))
        self.control.children = [line.box for line in self.lines]

    def _edited(self) -> None:
        filled = [line for line in self.lines if line.prediction.index]
        self._wanted = [(line.prediction.value, line.target.value) for line in filled]
        self._changed()
