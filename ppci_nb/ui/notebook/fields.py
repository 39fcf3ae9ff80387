"""A field of the form for each kind of option. Its value is the words that follow its flag.

A field keeps what the user wanted apart from what is on offer. So a choice outlasts a look at
another question, or a kernel in which its table is not yet defined.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from html import escape
from typing import Any

import ipywidgets as widgets

from ppci_nb.options import Option
from ppci_nb.ui.grammar.parser import most_words
from ppci_nb.ui.grammar.vocabulary import Subcommand
from ppci_nb.ui.grammar.words import scan
from ppci_nb.ui.notebook.columns import Choice
from ppci_nb.ui.notebook.parts import callout, link, make, note, row, show, styled
from ppci_nb.ui.notebook.phrasing import phrase

_EMPTY = {"level": "not named", "policy": "the control", "row": "the first"}
_A_NUMBER, _A_NEW_COLUMN = "a number…", "a new column…"
_MOST_TICKS = 40


class Field:
    """A text box. Under it are the option's help, and any problem with its value."""

    def __init__(self, option: Option, default: Any, changed: Callable[[], object]) -> None:
        self.default, self.problem = default, ""
        self.option, self._changed, self._is_drawing = option, changed, False
        self.control = self._control()
        self._hint, self.messages = note(""), styled(make(widgets.HTML), "ppci-said")
        self.box = styled(
            make(widgets.VBox, [self.control, self._hint, self.messages]), "ppci-field"
        )
        self._caption = None
        if isinstance(self.control, widgets.Box):  # A group of controls has no label of its own.
            self._caption = styled(make(widgets.HTML), "ppci-label")
            self.box.children = (self._caption, *self.box.children)
        else:
            self._watch(self.control, self._edited)
        self.adapt(option)

    def _control(self) -> Any:
        placeholder = "lowest highest" if self.option.kind == "pair" else ""
        return make(widgets.Text, self._usual, placeholder=placeholder, continuous_update=False)

    @property
    def _usual(self) -> str:
        return "" if self.default is None else str(self.default)

    def _watch(self, control: Any, edited: Callable[[], object]) -> None:
        control.observe(lambda change: self._is_drawing or edited(), "value")

    def _edited(self) -> None:
        self._changed()

    @contextmanager
    def _drawing(self) -> Iterator[None]:
        """Values that are set inside are not the user's choices."""
        before, self._is_drawing = self._is_drawing, True
        try:
            yield
        finally:
            self._is_drawing = before

    def words(self) -> tuple[str, ...]:
        """None where the field is empty."""
        text = self.control.value
        if self.option.kind == "settings":  # Commas part the values of one column.
            return tuple(token.word for token in scan(re.sub(r"\s*([=,])\s*", r"\1", text)))
        if most_words(self.option) != 1:
            return tuple(text.replace(",", " ").split())
        return (text.strip() or text,) if text.strip() or (text and self._is_mark()) else ()

    def _is_mark(self) -> bool:
        """Whether a lone space is a value, as it is for a separator."""
        return self.option.name.endswith(("separator", "thousands"))

    def set(self, *words: str) -> None:
        self.control.value = " ".join(words)

    def state(self) -> list[str]:
        """What `restore` needs. It is empty for a field that was left alone."""
        return [] if self.control.value == self._usual else [self.control.value]

    def restore(self, state: Sequence[str]) -> None:
        self.control.value = state[0] if state else self._usual

    def lacking(self) -> list[str]:
        """What was wanted, and is not on offer."""
        return []

    def offer(self, choices: Sequence[Choice]) -> None:
        """Text boxes offer nothing."""

    def show(self, visible: bool) -> None:
        show(self.box, visible)

    def explain(self, text: str) -> None:
        self._hint.value = escape(text)

    def adapt(
        self, option: Option, asked: Subcommand | None = None, is_causal: bool = True
    ) -> None:
        """Questions that share a field may declare it, and word it, differently."""
        self.option = option
        self.label, hint = phrase(option, asked, is_causal)
        self.explain(hint)
        if self._caption is None:
            self.control.description = self.label
        else:
            self._caption.value = escape(self.label)

    def complain(self, message: str = "", severity: str = "problem") -> None:
        """Add a message; or with none, clear them."""
        self.problem = f"{self.problem} {message}".strip() if message else ""
        self.messages.value = self.messages.value + callout(message, severity) if message else ""


class Picker(Field):
    """One of a list. Where the option also takes a number or a new name, a box for it opens."""

    def __init__(self, option: Option, default: Any, changed: Callable[[], object]) -> None:
        super().__init__(option, default, changed)
        self.wanted: str | None = None
        self._words: dict[str, str | None] = {}
        self._other = _A_NUMBER if option.kind in ("target", "labeling", "cost") else None
        self.typed: Any = None
        if self._other or option.name == "outcome":
            self.typed = styled(make(widgets.Text, continuous_update=False), "ppci-unlabeled")
            self.typed.description = f"{self.label}: {'the number' if self._other else 'its name'}"
            self.typed.placeholder = "from 0 to 1" if self._other and option.choices else ""
            self._watch(self.typed, changed)
            self.box.children = (self.control, self.typed, *self.box.children[1:])

    def _control(self) -> Any:
        return make(widgets.Dropdown)

    def allow_new_column(self, is_allowed: bool) -> None:
        self._other = _A_NEW_COLUMN if is_allowed else None

    @property
    def _is_typed(self) -> bool:
        return self._other is not None and self.control.value == self._other

    def _edited(self) -> None:
        self.wanted = self.control.value
        self._draw()
        self._changed()

    def words(self) -> tuple[str, ...]:
        if self._is_typed:
            text = self.typed.value.strip()
            return (text,) if text or self._other == _A_NUMBER else ()
        word = self._words.get(self.control.value)
        return () if word is None else (word,)

    def _label_of(self, word: str) -> str:
        for label, offered in self._words.items():
            if offered == word:
                return label
        if self._other != _A_NUMBER:
            return word
        self.typed.value = word
        return _A_NUMBER

    def set(self, *words: str) -> None:
        with self._drawing():
            self.wanted = self._label_of(words[0]) if words else None
        self._draw()
        self._changed()

    def state(self) -> list[str]:
        return (
            []
            if self.wanted is None
            else [self.wanted, *([self.typed.value] if self._is_typed else [])]
        )

    def restore(self, state: Sequence[str]) -> None:
        self.wanted = state[0] if state else None
        if self.typed is not None:
            self.typed.value = "".join(state[1:2])
        self._draw()

    def lacking(self) -> list[str]:
        wanted = self.wanted
        return [] if wanted is None or wanted in self._words or self._is_blank(wanted) else [wanted]

    @staticmethod
    def _is_blank(label: str) -> bool:
        return label[1:-1] in ("choose…", "none", *_EMPTY.values())

    def offer(self, choices: Sequence[Choice]) -> None:
        empty = "choose…" if self.option.required else _EMPTY.get(self.option.kind, "none")
        self._words = {} if self.option.choices else {f"({empty})": None}
        self._words |= dict(choices) | ({self._other: None} if self._other else {})
        self._draw()

    def _draw(self) -> None:
        with self._drawing():
            label = self.wanted
            if label not in self._words and self._words and self.default is not None:
                label = self._label_of(self._usual)
            fill(self.control, list(self._words), label)
        if self.typed is not None:
            show(self.typed, self._is_typed)


def fill(dropdown: Any, labels: Sequence[str], wanted: str | None) -> None:
    with dropdown.hold_sync():
        if tuple(labels) != dropdown.options:
            dropdown.options = tuple(labels)
        if labels:
            dropdown.value = wanted if wanted in labels else labels[0]


class ManyPicker(Field):
    """A button to tick for each column, since a list needs Ctrl-click and loses all by a slip."""

    def __init__(self, option: Option, default: Any, changed: Callable[[], object]) -> None:
        super().__init__(option, default, changed)
        self._wanted: list[str] = []
        """In the order of picking."""
        self._words: dict[str, str] = {}
        self._ticks: list[Any] = []
        self.search = styled(make(widgets.Text, placeholder="Find a column"), "ppci-unlabeled")
        self.search.description = "Find a column"
        self._watch(self.search, self._draw)
        self._clear, self._count = link("Clear", lambda: self._want([])), note("")
        self._links = row(self._count, self._clear)
        caption, *rest = self.box.children
        self.box.children = (row(caption, self._links), self.search, *rest)
        styled(self.box, "ppci-wide")

    def _control(self) -> Any:
        return styled(make(widgets.Box), "ppci-ticks")

    @property
    def offered(self) -> list[str]:
        return list(self._words)

    def ticked(self) -> list[str]:
        return [name for name in self._wanted if name in self._words]

    def words(self) -> tuple[str, ...]:
        return tuple(self._words[name] for name in self.ticked())

    def set(self, *words: str) -> None:
        self._want(list(words))

    def state(self) -> list[str]:
        return list(self._wanted)

    def restore(self, state: Sequence[str]) -> None:
        self._wanted = list(state)

    def lacking(self) -> list[str]:
        return [name for name in self._wanted if name not in self._words]

    def offer(self, choices: Sequence[Choice]) -> None:
        self._words = dict(choices)
        self._draw()

    def _want(self, names: list[str]) -> None:
        self._wanted = names
        self._draw()
        self._changed()

    def _toggle(self, name: str, is_on: bool) -> None:
        others = [other for other in self._wanted if other != name]
        self._want([*others, name] if is_on else others)

    def _new_tick(self) -> Any:
        # A Checkbox would take a column's name for HTML in ipywidgets 7, and for LaTeX in 8.
        tick = styled(make(widgets.ToggleButton), "ppci-tick")
        self._watch(tick, lambda: self._toggle(tick.description, tick.value))
        return tick

    def _draw(self) -> None:
        are_many, ticked = len(self._words) > _MOST_TICKS, set(self.ticked())
        sought = self.search.value.strip().casefold() if are_many else ""
        found = [name for name in self._words if sought in name.casefold()]
        shown = found[:_MOST_TICKS]
        while len(self._ticks) < len(shown):
            self._ticks.append(self._new_tick())
        with self._drawing():
            for tick, name in zip(self._ticks, shown, strict=False):
                with tick.hold_sync():
                    tick.description, tick.value = name, name in ticked
        self.control.children = self._ticks[: len(shown)]
        count = f"{len(ticked):,} of {len(self._words):,} ticked" if self._words else "none to tick"
        self._count.value = count + f", {len(shown)} shown" * are_many
        show(self.search, are_many)
        show(self._clear, bool(ticked))


class _Switch(Field):
    def _control(self) -> Any:
        return make(widgets.Checkbox, indent=False)

    def words(self) -> tuple[str, ...]:
        return ("on",) if self.control.value else ()

    def set(self, *words: str) -> None:
        self.control.value = bool(words)

    def state(self) -> list[str]:
        return list(self.words())

    def restore(self, state: Sequence[str]) -> None:
        self.set(*state)


def make_field(option: Option, default: Any, changed: Callable[[], object]) -> Field:
    if option.kind == "switch":
        return _Switch(option, default, changed)
    if option.kind == "columns":
        return ManyPicker(option, default, changed)
    typed = ("integer", "number", "numbers", "pair", "text", "codes", "words", "settings")
    return (Field if option.kind in typed else Picker)(option, default, changed)
