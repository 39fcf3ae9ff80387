"""The form's field for predictions: a line for each, which says what it is a prediction of."""

from collections.abc import Callable, Sequence
from html import escape
from typing import Any

import ipywidgets as widgets

from ppci_nb.options import Option
from ppci_nb.ui.grammar.binding import split_pair
from ppci_nb.ui.notebook.columns import Choice
from ppci_nb.ui.notebook.fields import Field, show, styled

_NONE, _ANOTHER, _THE_OUTCOME = "(none)", "(add another…)", "(the outcome)"


class _Line:
    def __init__(self, changed: Callable[[], object]) -> None:
        self.prediction = widgets.Dropdown(options=[_NONE], description="Prediction")
        self.target = widgets.Dropdown(options=[_THE_OUTCOME], description="What it predicts")
        self._verb = widgets.HTML("predicts")
        self.box = styled(widgets.HBox([self.prediction, self._verb, self.target]), "ppci-pair")
        for picker in (self.prediction, self.target):
            picker.observe(lambda change: changed(), "value")

    @property
    def is_filled(self) -> bool:
        return bool(self.prediction.index)

    def offer_targets(self, columns: Sequence[str]) -> None:
        others = [name for name in columns if name != self.prediction.value]
        _offer(self.target, [_THE_OUTCOME, *others])
        show(self._verb, self.is_filled)
        show(self.target, self.is_filled)


class PredictionsField(Field):
    """The last line is always empty, for one more."""

    def __init__(self, option: Option, default: Any, changed: Callable[[], object]) -> None:
        super().__init__(option, default, changed)
        self.lines: list[_Line] = []
        self._words: dict[str, str] = {}
        self._outcomes: Sequence[str] = ()
        self._columns: Sequence[str] = ()
        heading = styled(widgets.HTML(escape(self.label)), "ppci-label")
        self.box.children = (heading, *self.box.children)

    def _control(self) -> Any:
        return styled(widgets.VBox(), "ppci-pairs")

    def chosen(self) -> tuple[str, ...]:
        """The columns that hold predictions."""
        return tuple(line.prediction.value for line in self.lines if line.is_filled)

    def words(self) -> tuple[str, ...]:
        lines = [line for line in self.lines if line.is_filled]
        if not any(line.target.index for line in lines):
            return tuple(dict.fromkeys(self._words[name] for name in self.chosen()))
        pairs = (
            f"{target}={line.prediction.value}"
            for line in lines
            for target in ([line.target.value] if line.target.index else self._outcomes)
        )
        return tuple(dict.fromkeys(pairs))

    def set(self, *words: str) -> None:
        self.lines = []
        for word in words:
            target, prediction = _THE_OUTCOME, word
            if "=" in word and word not in self._words:
                target, prediction = split_pair(word, self._columns.__contains__)
            line = _Line(self._changed)
            _offer(line.prediction, [_NONE, *self._words], prediction)
            _offer(line.target, [_THE_OUTCOME, *self._columns], target)
            self.lines.append(line)

    def offer(self, choices: Sequence[Choice]) -> None:
        self._words = dict(choices)
        filled = [line for line in self.lines if line.prediction.value in self._words]
        spare = next((line for line in self.lines if line not in filled), None)
        self.lines = [*filled, spare or _Line(self._changed)]
        for line in self.lines:
            empty = _ANOTHER if filled and line not in filled else _NONE
            _offer(line.prediction, [empty, *self._words])
        self.lines[-1].target.index = 0
        self.control.children = [line.box for line in self.lines]

    def offer_targets(self, outcomes: Sequence[str], columns: Sequence[str]) -> None:
        self._outcomes, self._columns = outcomes, columns
        for line in self.lines:
            line.offer_targets(columns)


def _offer(picker: Any, labels: list[str], wanted: str | None = None) -> None:
    wanted = picker.value if wanted is None else wanted
    with picker.hold_sync():
        if tuple(labels) != picker.options:
            picker.options = tuple(labels)
        picker.value = wanted if wanted in labels else labels[0]
