"""Questions to a finished fit: sliders for planning, and a panel for each follow-up subcommand."""

import math
from collections.abc import Callable, Container, Mapping
from dataclasses import replace
from html import escape
from typing import Any

import ipywidgets as widgets

from ppci_nb import wording
from ppci_nb.errors import InputError
from ppci_nb.report.table import row_names
from ppci_nb.ui.grammar.parser import Command
from ppci_nb.ui.grammar.vocabulary import ROW, Subcommand
from ppci_nb.ui.notebook.fields import make_field
from ppci_nb.ui.notebook.parts import Fold, button, callout, grid, make, note, show, styled

_STEPS = (1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 8)
_SIZES = {"n_labeled": "Labeled rows", "n_unlabeled": "Unlabeled rows"}


class Sliders:
    """The width and the power at other numbers of rows, as the handles move."""

    def __init__(self, result: Any, settings: Mapping[str, Any]) -> None:
        """`settings` are keywords of `result.plan`."""
        self._result = result
        self._settings = {
            k: v for k, v in settings.items() if k in ("effect", "power", "level", "row")
        }
        outlook = result.plan(row=settings.get("row", 0)).outlook
        n, m = outlook.n_labeled, outlook.n_unlabeled
        self.sliders = {"n_labeled": _slider("n_labeled", n, outlook.fewest_labeled, n)}
        if not outlook.tied:
            self.sliders["n_unlabeled"] = _slider("n_unlabeled", m, outlook.fewest_unlabeled, n)
        self.readout = make(widgets.HTML)
        self.box = styled(
            make(widgets.VBox, [*self.sliders.values(), self.readout]), "ppci-sliders"
        )
        for slider in self.sliders.values():
            slider.observe(lambda change: self._update(), "value")
        self._update()

    def _update(self) -> None:
        sizes = {name: slider.value for name, slider in self.sliders.items()}
        plan = self._result.plan(**sizes, **self._settings)
        row = plan.summary().iloc[0]
        figures = {f"width of the {wording.level(plan.level)} interval": wording.number(row.width)}
        if plan.effect is not None:
            power = wording.percent(row.power) if row.power < 0.9995 else ">99.9%"
            figures[f"power for {wording.number(plan.effect)}"] = power
        figures[f"detectable with {wording.level(plan.power)} power"] = wording.number(
            row.detectable
        )
        tiles = (
            f"<div><b>{escape(value)}</b>{escape(name)}</div>" for name, value in figures.items()
        )
        self.readout.value = f'<div class="ppci-figures">{"".join(tiles)}</div>'


def _slider(name: str, now: int, fewest: int, labels: int) -> Any:
    """Round numbers from a tenth of the labels to a hundred times the rows, and today's number."""
    low, high = max(labels / 10, fewest, 10), 100 * max(now, labels)
    powers = range(1, math.ceil(math.log10(high)) + 1)
    counts = {round(step * 10**power) for power in powers for step in _STEPS}
    counts = {count for count in counts if low <= count <= high} | {now} | ({0} & {fewest})
    options = [(f"{count:,}" + " (now)" * (count == now), count) for count in sorted(counts)]
    return widgets.SelectionSlider(options=options, value=now, description=_SIZES[name])


class FollowUpPanel:
    """The flags of a follow-up, such as `sensitivity`, as fields, folded away."""

    def __init__(self, subcommand: Subcommand, ask: Callable[["FollowUpPanel"], None]) -> None:
        self.subcommand = subcommand
        self._result: Any = None
        self.fields = {
            option.name: make_field(
                replace(option, kind="columns") if option.kind == "terms" else option,
                option.default,
                self._slide if option is ROW else lambda: None,
            )
            for option in subcommand.flags
            if option.name not in ("level", *_SIZES)
        }
        self.button = button("Show below", lambda: ask(self))
        self.sliders: Sliders | None = None
        self._top = make(widgets.VBox)
        self._problem = make(widgets.HTML)
        boxes = grid([field.box for field in self.fields.values()])
        parts = [note(subcommand.help), self._top, boxes, self.button, self._problem]
        self.box = Fold(subcommand.title, styled(make(widgets.VBox, parts), "ppci-stack")).box

    def follow(
        self, result: Any, covariates: list[tuple[str, str]], refused: Container[str]
    ) -> None:
        """Turn to a new result, and show only if this can be asked of it."""
        self.complain(None, "")
        self._result = None
        rows = {row: f"{row}: {name}" for row, name in enumerate(row_names(result.table))}
        for field in self.fields.values():
            if field.option.kind in ("column", "columns"):
                field.offer(covariates)
            elif field.option is ROW:
                field.offer([(name, str(row)) for row, name in rows.items() if row])
                field.show(len(rows) > 1)
            elif field.option.kind == "choice":
                field.offer([(choice, choice) for choice in field.option.choices])
            elif field.option.kind == "row":
                field.offer([(name, f"position={row}") for row, name in rows.items()])
        self._result = result
        self._slide()
        rows_needed = sum(field.option.kind == "row" for field in self.fields.values())
        is_offered = self.subcommand.name not in refused and len(rows) >= rows_needed
        if self.subcommand.name == "shrink":
            is_offered = result.options["by"] is not None
        show(self.box, is_offered)

    def _slide(self) -> None:
        """Sliders for the chosen row, if it can be planned for."""
        if self.subcommand.name != "plan" or self._result is None:
            return
        try:
            self.sliders = Sliders(
                self._result, {"row": int(next(iter(self.fields["row"].words()), 0))}
            )
        except InputError:
            self.sliders = None
        self._top.children = [self.sliders.box] if self.sliders else []

    def command(self, subject: str) -> Command:
        sliders = self.sliders.sliders if self.sliders else {}
        flags: dict[str, tuple[str, ...]] = {n: (str(s.value),) for n, s in sliders.items()}
        for name, field in self.fields.items():
            words = field.words()
            if words and words != (str(field.default),):
                flags[name] = () if field.option.kind == "switch" else words
        return Command(self.subcommand, subject, flags)

    def complain(self, name: str | None, message: str) -> None:
        for field_name, field in self.fields.items():
            field.complain()
            field.complain(message if field_name == name else "")
        self._problem.value = "" if name in self.fields else callout(message)
