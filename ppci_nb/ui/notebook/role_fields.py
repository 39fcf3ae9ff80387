"""The form's fields for covariates, predictions and terms, which no plain picker serves."""

from collections.abc import Callable, Collection, Sequence
from itertools import chain
from typing import Any

import ipywidgets as widgets

from ppci_nb.options import Option
from ppci_nb.ui.grammar.binding import NO_COLUMNS, split_pair
from ppci_nb.ui.grammar.words import Quoted
from ppci_nb.ui.notebook.columns import Choice
from ppci_nb.ui.notebook.fields import Field, ManyPicker, fill
from ppci_nb.ui.notebook.parts import link, make, show, styled

_LISTED = "listed"
_NONE, _ANOTHER, _THE_OUTCOME = "(none)", "(add another…)", "(the outcome)"


class CovariatesField(ManyPicker):
    """Until it is edited, its ticks show what the default takes."""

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
        if not self.is_listed:
            return ()
        return super().words() or (NO_COLUMNS["none" in map(str.casefold, self._words)],)

    def set(self, *words: str) -> None:
        """With no words, the default."""
        self.is_listed = bool(words)
        super()._want(list(words))

    def state(self) -> list[str]:
        return [_LISTED, *self._wanted] if self.is_listed else []

    def restore(self, state: Sequence[str]) -> None:
        self.is_listed, self._wanted = bool(state), list(state[1:])

    def name(self, names: list[str]) -> None:
        """Just these, even if they are none."""
        self._want(names)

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
    """A line for each prediction says what it predicts. The last is always empty, for one more."""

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


class TermsField(ManyPicker):
    """Columns to pick, or a formula to type."""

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
