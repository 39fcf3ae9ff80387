"""The small pieces that the form is built of, which work with ipywidgets 7 and 8."""

from collections.abc import Callable, Sequence
from functools import cache
from html import escape
from typing import Any

import ipywidgets as widgets

_SHARED = ("layout", "style")


def make(kind: Any, *arguments: Any, **traits: Any) -> Any:
    """A widget with no layout or style of its own, which would triple what the browser loads."""
    shared = {name: trait.klass for name, trait in kind.class_traits().items() if name in _SHARED}
    return kind(
        *arguments, **{name: _one(shared_kind) for name, shared_kind in shared.items()}, **traits
    )


@cache
def _one(kind: Any) -> Any:
    return kind()


def share_afresh() -> None:
    """For a new form, as an earlier one's widgets may have been closed."""
    _one.cache_clear()


def styled(widget: Any, css_class: str, on: bool = True) -> Any:
    if on:
        widget.add_class(css_class)
    elif css_class in widget._dom_classes:
        widget.remove_class(css_class)
    return widget


def show(widget: Any, visible: bool) -> None:
    styled(widget, "ppci-hidden", not visible)


def note(text: str) -> Any:
    return styled(make(widgets.HTML, escape(text)), "ppci-hint")


def heading(number: int, text: str) -> Any:
    return make(
        widgets.HTML,
        f'<div class="ppci-heading" role="heading" aria-level="3"><b>{number}</b> {text}</div>',
    )


def callout(message: str, severity: str = "problem") -> str:
    """HTML for a `problem`, which stops a run, or a `warning`, which does not."""
    return f'<div role="alert" class="ppci-{severity}">{escape(message)}</div>' if message else ""


def grid(children: Sequence[Any] = ()) -> Any:
    return styled(make(widgets.Box, list(children)), "ppci-grid")


def row(*children: Any) -> Any:
    return styled(make(widgets.HBox, list(children)), "ppci-line")


def button(text: str, pressed: Callable[[], object], css_class: str = "ppci-plain") -> Any:
    made = styled(make(widgets.Button, description=text), css_class)
    made.on_click(lambda button: pressed())
    return made


def link(text: str, pressed: Callable[[], object]) -> Any:
    return button(text, pressed, "ppci-link")


class Fold:
    """A button that opens and closes its content. No key reaches the stock Accordion."""

    def __init__(self, title: str, content: Any) -> None:
        self.button = button(title, lambda: self.open(not self.is_open), "ppci-fold")
        self.content = content
        self.box = styled(make(widgets.VBox, [self.button, content]), "ppci-folding")
        self.open(False)

    def open(self, is_open: bool = True) -> None:
        self.is_open = is_open
        styled(self.button, "ppci-open", is_open)
        show(self.content, is_open)
