"""Columns that look like a model's predictions, and the form's questions about them.

Only the user can say whether a column was made after the treatment, so only their answer counts.
"""

import re
from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from html import escape
from typing import Any, Literal

import ipywidgets as widgets
import numpy as np
import pandas as pd

from ppci_nb import wording
from ppci_nb.data.responses import MAX_CLASSES
from ppci_nb.data.screens.prediction_leaks import EARLIER, is_named_like_an_output, name_in_words
from ppci_nb.ui.grammar.binding import spelling
from ppci_nb.ui.notebook.columns import as_text
from ppci_nb.ui.notebook.parts import button, make, row, show, styled

Role = Literal["prediction", "as it is", "none"]
_GUESS = re.compile(r"\b(guess\w*|estimated|est|coded|auto|machine|silver|pseudo)\b")
_SAMPLE_ROWS, _MIN_ROWS, _MOST_UNNAMED = 2_000, 10, 3
# The correlation that it takes: with a telling name, in the target's own units, and otherwise.
_IF_NAMED, _IF_IN_UNITS, _OTHERWISE = 0.15, 0.4, 0.6
_MOST_SHOWN = 3
_WHICH = (
    " If it was measured or made after the treatment, adjusting for it would hide part of the "
    "effect: use it as a prediction, or leave it out. If before, keep it as a covariate."
)
_GAIN = " As a prediction, it can narrow the interval."


@dataclass(frozen=True)
class Lookalike:
    column: str
    target: str
    reason: str
    fills_missing: bool = False
    """Whether some rows lack the target, so that a prediction would be of use."""


@dataclass(frozen=True)
class _Match:
    column: str
    target: str
    correlation: float
    is_named: bool
    fills_missing: bool

    def worded(self) -> Lookalike:
        reasons = ["its name says so"] if self.is_named else []
        if self.fills_missing:
            reasons.append(f"it is known where {self.target} is not")
        reason = wording.listed([*reasons, f"their correlation is {self.correlation:.2f}"])
        return Lookalike(self.column, self.target, reason, self.fills_missing)


def find_lookalikes(
    frame: pd.DataFrame,
    outcomes: Sequence[str],
    roles: Collection[str],
    elsewhere: Collection[Hashable] | None,
) -> list[Lookalike]:
    """The likeliest first. `roles` are other columns in use, and `elsewhere` a second table's."""
    columns = {spelling(name): values for name, values in frame.items()}
    second = None if elsewhere is None else {spelling(name).casefold() for name in elsewhere}

    def is_partly_observed(name: str) -> bool:
        return columns[name].hasnans or (second is not None and name.casefold() not in second)

    free = [
        name
        for name in columns
        if name not in (*outcomes, *roles) and not EARLIER.search(name_in_words(name))
        if second is None or name.casefold() in second
    ]
    named = [name for name in free if _is_named_like_a_guess(name)]
    asked = {outcome: free for outcome in outcomes if outcome in columns}
    for target in columns.keys() - outcomes:
        guesses = [n for n in named if n != target and (target in roles or _mentions(n, target))]
        if guesses and is_partly_observed(target):
            asked[target] = guesses
    matches = [
        match
        for target, names in asked.items()
        for match in _matches(target, names, columns, is_partly_observed(target))
    ]
    matches.sort(key=lambda m: (not (m.is_named and _mentions(m.column, m.target)), -m.correlation))
    best: dict[str, _Match] = {}
    for match in matches:
        best.setdefault(match.column, match)
    unnamed = [match for match in best.values() if not match.is_named][:_MOST_UNNAMED]
    return [match.worded() for match in (*(m for m in best.values() if m.is_named), *unnamed)]


def _is_named_like_a_guess(name: str) -> bool:
    return is_named_like_an_output(name) or _GUESS.search(name_in_words(name)) is not None


def _mentions(name: str, target: str) -> bool:
    return f" {name_in_words(target)} " in f" {name_in_words(name)} "


def _matches(
    target: str, names: Sequence[str], columns: dict[str, pd.Series], is_partly_observed: bool
) -> Iterator[_Match]:
    is_known = columns[target].notna().to_numpy()
    labeled, unlabeled = (_some(np.flatnonzero(mask)) for mask in (is_known, ~is_known))
    truth = _as_numbers(columns[target].iloc[labeled])
    for name in names if len(labeled) >= _MIN_ROWS else ():
        if len(unlabeled) and columns[name].iloc[unlabeled].isna().mean() > 0.5:
            continue
        guess, is_named = _as_numbers(columns[name].iloc[labeled]), _is_named_like_a_guess(name)
        # Classes count against the same classes, or against one column of numbers.
        pairs = [(truth[key], guess[key]) for key in truth if key in guess]
        if not pairs and len(guess) == 1:
            pairs = [(marks, next(iter(guess.values()))) for marks in truth.values()]
        found = [_closeness(y, x, is_named) for y, x in pairs]
        if correlation := max(found, key=abs, default=0.0):
            yield _Match(name, target, abs(correlation), is_named, is_partly_observed)


def _some(rows: np.ndarray) -> np.ndarray:
    """At random, since even steps could fall on one arm of an alternating table."""
    if len(rows) <= _SAMPLE_ROWS:
        return rows
    return np.random.default_rng(0).choice(rows, _SAMPLE_ROWS, replace=False)


def _as_numbers(values: pd.Series) -> dict[str, np.ndarray]:
    """Amounts or a yes-or-no under the key "", an indicator for each of more classes, or none."""
    if values.dtype.kind in "mMc":
        return {}
    if values.dtype.kind in "biuf":
        return {"": values.to_numpy(float, na_value=np.nan)}
    text = as_text(values).str.strip().str.casefold().where(values.notna().to_numpy())
    if (numbers := pd.to_numeric(text, errors="coerce")).notna().mean() > 0.5:
        return {"": numbers.to_numpy(float, na_value=np.nan)}
    if (count := text.nunique()) > MAX_CLASSES:
        return {}
    marks = {
        level: np.where(text.isna(), np.nan, text.isin([level]))
        for level in sorted(text.dropna().unique())
    }
    return {"": marks[max(marks)]} if count == 2 else marks


def _closeness(y: np.ndarray, x: np.ndarray, is_named: bool) -> float:
    """The correlation, or zero if it is too weak to ask about."""
    both = np.isfinite(y) & np.isfinite(x)
    y, x = y[both], x[both]
    with np.errstate(all="ignore"):
        if len(y) < _MIN_ROWS or not 0 < y.std() * x.std() < np.inf:
            return 0.0
        correlation = float(np.mean((y - y.mean()) * (x - x.mean())) / (y.std() * x.std()))
        in_units = abs(x.mean() - y.mean()) < y.std() / 3 and 0.3 < x.std() / y.std() < 1.5
    least = _IF_NAMED if is_named else _IF_IN_UNITS if in_units and correlation > 0 else _OTHERWISE
    # A few rows correlate by luck.
    by_chance = np.tanh((2 if is_named else 4) / np.sqrt(len(y) - 3))
    return correlation if abs(correlation) >= max(least, by_chance) else 0.0


class Suggestions:
    def __init__(self, answered: Callable[[Lookalike, Role], object]) -> None:
        self.pressing: str | None = None
        """A column that must be answered for before a run, since it would be adjusted for."""
        self.declined: list[str] = []
        self._answered = answered
        self._drawn: object = None
        self.box = styled(styled(make(widgets.VBox), "ppci-wide"), "ppci-stack")
        show(self.box, False)

    def offer(self, found: Sequence[Lookalike], adjusted: Sequence[str], is_causal: bool) -> None:
        asked = [
            (lookalike, is_causal and lookalike.column in adjusted)
            for lookalike in found
            if lookalike.column not in self.declined
        ]
        pressing = [pair for pair in asked if pair[1]]
        helpful = [
            (lookalike, False)
            for lookalike, is_urgent in asked
            if lookalike.fills_missing and not is_urgent
        ]
        shown = [*pressing, *helpful][:_MOST_SHOWN]
        self.pressing = pressing[0][0].column if pressing else None
        if shown != self._drawn:
            self._drawn, self.box.children = shown, [self._card(*card) for card in shown]
            show(self.box, bool(shown))

    def _card(self, lookalike: Lookalike, is_adjusted_for: bool) -> Any:
        text = (
            f"<b>Is <code>{escape(lookalike.column)}</code> a prediction of "
            f"<code>{escape(lookalike.target)}</code>?</b> It may be: {escape(lookalike.reason)}."
        )
        refusal = "Keep as a covariate" if is_adjusted_for else "No, it is not"
        buttons = row(
            button("Use as a prediction", partial(self._answered, lookalike, "prediction")),
            button(refusal, partial(self._answered, lookalike, "as it is")),
            button("Leave it out", partial(self._answered, lookalike, "none")),
        )
        said = styled(
            make(widgets.HTML, text + (_WHICH if is_adjusted_for else _GAIN)), "ppci-said"
        )
        return styled(styled(make(widgets.VBox, [said, buttons]), "ppci-field"), "ppci-suggestion")
