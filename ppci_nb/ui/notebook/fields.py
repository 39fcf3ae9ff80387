"""A field of the form for each kind of option. Its value is the words that follow its flag."""

from collections.abc import Callable, Sequence
from html import escape
from importlib.resources import files
from typing import Any

import ipywidgets as widgets
from IPython.display import display

from ppci_nb.options import Option
from ppci_nb.ui.grammar.parser import most_words
from ppci_nb.ui.notebook.columns import Choice

_LABELS = {
    "data": "Table with outcomes",
    "unlabeled": "Table without outcomes",
    "target": "Estimate for",
    "treated": "Treated value",
    "control": "Control value",
    "m": "Function",
    "q": "Quantile levels",
    "shift": "Shift by",
    "regression": "Outcome model",
    "riesz": "Weights model",
    "scale": "Compare by",
    "per": "Per (denominator)",
    "row": "Row of the table",
    "weights": "Sampling weights",
    "by": "Subgroups",
    "missing": "Missing codes",
    "categorical": "Categories",
    "bounds": "Outcome bounds",
    "level": "Confidence level",
    "into": "Store the result as",
    "start": "First treated period",
    "time": "Period",
    "base": "Base period",
    "moderators": "May vary with",
    "along": "Along",
    "curve_knots": "Knots",
    "rule_columns": "The rule may read",
    "cost": "Cost of treating",
    "cf_y": "Its strength on the outcome",
    "cf_d": "Its strength on the treatment",
    "rho": "Alignment",
    "null": "Null value",
    "cost_labeled": "Cost of a labeled row",
    "cost_unlabeled": "Cost of an unlabeled row",
}
# Where the declaration's help speaks of things that a picker does not offer.
_HINTS = {
    "covariates": "None selected means every other column. Ctrl-click or ⌘-click picks several. "
    "Use only what was known before the treatment.",
    "target": "The population that the answer describes.",
    "policy": "Who is treated: one value for all, as a column says, or by your own function.",
    "outcome": "What was measured, such as earnings or recovery.",
    "treatment": "What might have changed it. Only columns that fit the estimand are listed.",
    "treated": "Needed only where the values do not tell, as with A and B.",
    "control": "",
    "q": "Between 0 and 1, such as 0.25 0.5 0.75. The median is 0.5.",
    "terms": "Each gets a coefficient, and the first that you pick is the headline. An intercept "
    "is added. Ctrl-click or ⌘-click picks several.",
    "predictions": "Optional. A column that a model filled in for every row, and the column that "
    "it stands in for: the outcome, or another that is known only in the labeled rows.",
    "into": "The variable in which later cells find it.",
}
_HINTS_BY_ESTIMAND = {
    ("coefficients", "covariates"): "Columns that help to predict the missing labels. Only the "
    "terms get coefficients. None selected means every other column.",
    ("quantile", "treatment"): "Optional. With one, the answer is the difference between the "
    "quantiles of its two arms.",
    ("quantile", "predictions"): "Optional. A column with a model's prediction of the outcome, in "
    "every row.",
}
_EMPTY = {"level": "detect", "policy": "the control", "row": "the first"}
_A_NUMBER = "a number…"
_WIDGET_VIEW = "application/vnd.jupyter.widget-view+json"


class Field:
    """A text box. Under it are the option's help, and any problem with its value."""

    def __init__(self, option: Option, default: Any, changed: Callable[[], object]) -> None:
        self.option = option
        self.default = default
        self.label = _LABELS.get(option.name) or option.name.replace("_", " ").capitalize()
        self.control = self._control()
        self.control.description = self.label
        self._hint = note(_HINTS.get(option.name, option.brief))
        self._problem = widgets.HTML()
        self.problem = ""
        self.box = styled(widgets.VBox([self.control, self._hint, self._problem]), "ppci-field")
        self._changed = changed
        self.control.observe(lambda change: changed(), "value")

    def _control(self) -> Any:
        placeholder = "lowest highest" if self.option.kind == "pair" else ""
        text = "" if self.default is None else str(self.default)
        return widgets.Text(text, placeholder=placeholder, continuous_update=False)

    def words(self) -> tuple[str, ...]:
        """None where the field is empty."""
        text = self.control.value
        if most_words(self.option) != 1:
            return tuple(text.replace(",", " ").split())
        return (text.strip() or text,) if text.strip() or (text and self._is_mark()) else ()

    def _is_mark(self) -> bool:
        """Whether a lone space is a value, as it is for a separator."""
        return self.option.name.endswith(("separator", "thousands"))

    def set(self, *words: str) -> None:
        self.control.value = " ".join(words)

    def offer(self, choices: Sequence[Choice]) -> None:
        """Text boxes offer nothing."""

    def show(self, visible: bool) -> None:
        show(self.box, visible)

    def explain(self, text: str) -> None:
        self._hint.value = escape(text)

    def adapt(self, option: Option, estimand: str) -> None:
        """Estimands that share a field may declare it differently."""
        self.option = option
        usual = _HINTS.get(option.name, option.brief)
        self.explain(_HINTS_BY_ESTIMAND.get((estimand, option.name), usual))

    def complain(self, message: str = "", severity: str = "problem") -> None:
        self.problem = message
        self._problem.value = callout(message, severity)


class Picker(Field):
    """One of a list. Where the option also takes a number, a box for it opens."""

    def __init__(self, option: Option, default: Any, changed: Callable[[], object]) -> None:
        super().__init__(option, default, changed)
        self._words: dict[str, str | None] = {}
        self._takes_number = option.kind in ("target", "labeling")
        if self._takes_number:
            self._number = widgets.Text(placeholder="from 0 to 1", continuous_update=False)
            self._number.observe(lambda change: changed(), "value")
            self.box.children = (self.control, self._number, *self.box.children[1:])

    def _control(self) -> Any:
        return widgets.Dropdown()

    def words(self) -> tuple[str, ...]:
        if self._takes_number:
            show(self._number, self.control.value == _A_NUMBER)
            if self.control.value == _A_NUMBER:
                return (self._number.value.strip(),)
        word = self._words.get(self.control.value)
        return () if word is None else (word,)

    def set(self, *words: str) -> None:
        labels = [label for label, word in self._words.items() if words and word == words[0]]
        if words and not labels and self._takes_number:
            self._number.value, labels = words[0], [_A_NUMBER]
        self.control.value = labels[0] if labels else next(iter(self._words))

    def offer(self, choices: Sequence[Choice]) -> None:
        empty = "choose…" if self.option.required else _EMPTY.get(self.option.kind, "none")
        words: dict[str, str | None] = {} if self.option.choices else {f"({empty})": None}
        words |= dict(choices)
        if self._takes_number:
            words[_A_NUMBER] = None
        self._words, chosen = words, self.control.value
        if tuple(words) == self.control.options:
            return
        with self.control.hold_sync():
            self.control.options = tuple(words)
            if chosen in words:
                self.control.value = chosen
            else:
                self.set(*(() if self.default is None else (str(self.default),)))


class ManyPicker(Field):
    def __init__(self, option: Option, default: Any, changed: Callable[[], object]) -> None:
        super().__init__(option, default, changed)
        self._words: dict[str, str] = {}
        self._clear = styled(widgets.Button(), "ppci-link")
        self._clear.on_click(lambda button: self.select())
        self.box.children = (self.control, self._clear, *self.box.children[1:])

    def _control(self) -> Any:
        return widgets.SelectMultiple()

    def words(self) -> tuple[str, ...]:
        show(self._clear, bool(self.control.value))
        self._clear.description = f"Clear the {len(self.control.value):,} selected"
        return tuple(self._words[label] for label in self.control.value)

    def set(self, *words: str) -> None:
        self.select(*words)

    def select(self, *words: str) -> None:
        self.control.value = tuple(word for word in words if word in self._words)

    def offer(self, choices: Sequence[Choice]) -> None:
        self._words, chosen = dict(choices), self.control.value
        self.control.rows = min(max(len(choices), 3), 4 if self.option.advanced else 5)
        if tuple(self._words) != self.control.options:
            with self.control.hold_sync():
                self.control.options = tuple(self._words)
                self.select(*chosen)


class _Switch(Field):
    def _control(self) -> Any:
        return widgets.Checkbox(indent=False)

    def words(self) -> tuple[str, ...]:
        return ("on",) if self.control.value else ()


def make_field(option: Option, default: Any, changed: Callable[[], object]) -> Field:
    if option.kind == "switch":
        return _Switch(option, default, changed)
    if option.kind == "columns":
        return ManyPicker(option, default, changed)
    typed = option.kind in ("integer", "number", "numbers", "pair", "text", "codes")
    return (Field if typed else Picker)(option, default, changed)


def frame(children: Sequence[Any]) -> Any:
    """The outermost box, which carries the style sheet."""
    style = files("ppci_nb.ui.notebook").joinpath("form.css").read_text(encoding="utf-8")
    return styled(widgets.VBox([widgets.HTML(f"<style>{style}</style>"), *children]), "ppci-form")


def show_widget(widget: Any, without_kernel: str) -> None:
    # Written out, since ipywidgets 7 has no method that gives it.
    view = {"version_major": 2, "version_minor": 0, "model_id": widget.model_id}
    display({_WIDGET_VIEW: view, "text/plain": without_kernel}, raw=True)


def styled(widget: Any, css_class: str) -> Any:
    widget.add_class(css_class)
    return widget


def show(widget: Any, visible: bool) -> None:
    widget.layout.display = None if visible else "none"


def note(text: str) -> Any:
    return styled(widgets.HTML(escape(text)), "ppci-hint")


def callout(message: str, severity: str = "problem") -> str:
    """HTML for a `problem`, which stops a run, or a `doubt`, which does not."""
    return f'<div role="alert" class="ppci-{severity}">{escape(message)}</div>' if message else ""


def grid(children: Sequence[Any]) -> Any:
    return styled(widgets.Box(list(children)), "ppci-grid")


def fold(title: str, content: Any) -> Any:
    # ipywidgets 7 starts open, and ignores titles=.
    accordion = widgets.Accordion([content], selected_index=None)
    accordion.set_title(0, title)
    return accordion
