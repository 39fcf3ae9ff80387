"""The form's questions about columns that may be predictions. Only the user's answer counts."""

from collections.abc import Callable, Sequence
from functools import partial
from html import escape
from typing import Any

import ipywidgets as widgets

from ppci_nb.ui.notebook.lookalikes import Lookalike
from ppci_nb.ui.notebook.parts import button, make, row, show, styled

_MOST_SHOWN = 3
_WHICH = (
    " If it was measured or made after the treatment, adjusting for it would hide part of the "
    "effect: use it as a prediction. If before, keep it as a covariate."
)
_GAIN = " As a prediction, it can narrow the interval."


class Suggestions:
    def __init__(self, answered: Callable[[Lookalike, bool], object]) -> None:
        """`answered` is told whether the column is a prediction."""
        self.pressing: str | None = None
        """A column that must be answered for before a run, since it would be adjusted for."""
        self.declined: list[str] = []
        self._answered = answered
        self._drawn: object = None
        self.box = styled(styled(make(widgets.VBox), "ppci-wide"), "ppci-stack")
        show(self.box, False)

    def offer(self, found: Sequence[Lookalike], at_stake: Sequence[str], is_causal: bool) -> None:
        """`at_stake` are the columns that would be adjusted for."""
        asked = [
            (own, is_causal and own.column in at_stake)
            for own in found
            if own.column not in self.declined
        ]
        pressing = [pair for pair in asked if pair[1]]
        helpful = [(own, False) for own, is_urgent in asked if own.fills_gaps and not is_urgent]
        shown = [*pressing, *helpful][:_MOST_SHOWN]
        self.pressing = pressing[0][0].column if pressing else None
        if shown != self._drawn:
            self._drawn, self.box.children = shown, [self._card(*own) for own in shown]
            show(self.box, bool(shown))

    def _card(self, own: Lookalike, is_at_stake: bool) -> Any:
        text = (
            f"<b>Is <code>{escape(own.column)}</code> a prediction of "
            f"<code>{escape(own.target)}</code>?</b> It may be: {escape(own.reason)}."
        )
        refusal = "Keep as a covariate" if is_at_stake else "No, it is not"
        buttons = row(
            button("Use as a prediction", partial(self._answered, own, True)),
            button(refusal, partial(self._answered, own, False)),
        )
        said = styled(make(widgets.HTML, text + (_WHICH if is_at_stake else _GAIN)), "ppci-said")
        return styled(styled(make(widgets.VBox, [said, buttons]), "ppci-field"), "ppci-suggestion")
