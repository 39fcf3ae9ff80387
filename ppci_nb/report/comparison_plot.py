"""The plot of a comparison. Only estimates in the same units share an axis.

Importing this module imports Matplotlib.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ppci_nb import wording
from ppci_nb.display import figure as style
from ppci_nb.display.plots import forest_axis, mark_null
from ppci_nb.report.paper.entries import Entry, Model
from ppci_nb.report.paper.side_by_side import Column, columns_of, in_order

_COLOURS = (style.BLUE, style.ORANGE, style.INK, "#7c2695", style.GREY)
_MARKERS = "osD^vPX"
_MAX_PANELS, _MAX_ROWS, _MAX_DESCRIBED = 8, 40, 12
_CURVE_HEIGHT = 1.9


@dataclass(frozen=True)
class _Axis:
    label: str
    outcome: str
    null: float | None
    on_logs: bool = False
    along: str = ""
    """What a curve runs over."""
    is_lift: bool = False
    is_function: bool = False
    unit: str = ""
    """If the rows' names do not give it."""


@dataclass
class _Panel:
    axis: _Axis
    marks: list[tuple[str, Entry]] = field(default_factory=list)
    """Each with its model."""

    @property
    def rows(self) -> list[str]:
        return in_order([entry for _, entry in self.marks])

    @property
    def is_by_model(self) -> bool:
        """With one estimate from each model, the rows can go by the models' names."""
        return len(dict(self.marks)) == len(self.marks) and not self.axis.along

    @property
    def height(self) -> float:
        if self.axis.along:
            return _CURVE_HEIGHT
        if self.is_by_model:
            return 0.1 + 0.3 * len(self.marks)
        return 0.1 + len(self.rows) * (0.14 + 0.1 * len(dict(self.marks)))


def draw(models: Mapping[str, Model]) -> Figure:
    columns = columns_of(models)
    levels = {wording.level(model.level) for model in models.values()}
    estimands = {model.estimand for model in models.values()}
    names = {
        name: _legend_name(name, model, len(estimands) > 1, len(levels) > 1)
        for name, model in models.items()
    }
    looks: dict[str, dict[str, Any]] = {
        model: {
            "color": _COLOURS[n % len(_COLOURS)],
            "marker": _MARKERS[n % len(_MARKERS)],
            "mfc": style.ORANGE if models[model].warnings else "white",
        }
        for n, model in enumerate(names)
    }
    panels, left_out = _shown(_panels(columns))
    unnamed = {model for panel in panels if not panel.is_by_model for model, _ in panel.marks}
    keyed = [model for model in names if model in unnamed]
    heights = [panel.height for panel in panels]
    size = sum(heights) + 0.5 * len(panels) + 0.1 + 0.25 * math.ceil(len(keyed) / 4)
    figure, every = style.canvas(size, rows=len(panels), height_ratios=heights)
    for axes, panel in zip(every, panels, strict=True):
        (_curves if panel.axis.along else _forest)(axes, panel, names, looks)
    remarks = [every[-1].get_xlabel()]
    if len(levels) == 1:
        remarks.append(f"{levels.pop()} intervals")
    if left_out:
        remarks.append(f"{left_out:,} more in .table")
    every[-1].set_xlabel("; ".join(remarks))
    for model in keyed:
        every[0].plot([], [], label=names[model], ms=5, **looks[model])
    if keyed:
        style.legend(figure, every[0])
    described = [_described(name, entry) for panel in panels for name, entry in panel.marks]
    return style.finished(figure, f"The results compared. {'; '.join(described[:_MAX_DESCRIBED])}.")


def _described(name: str, entry: Entry) -> str:
    written = wording.Notation(entry.is_lift)
    pieces = " or ".join(written.interval(low, high, entry.se) for low, high in entry.pieces)
    return f"{name}, {entry.name}: {written.number(entry.estimate, entry.se)} ({pieces})"


def _shown(every: Sequence[_Panel]) -> tuple[list[_Panel], int]:
    """As much as can be read, and the number of estimates that this leaves out."""
    panels = []
    for panel in every[:_MAX_PANELS]:
        rows = set(panel.rows if panel.axis.along else panel.rows[:_MAX_ROWS])
        panels.append(_Panel(panel.axis, [mark for mark in panel.marks if mark[1].name in rows]))
    return panels, sum(len(p.marks) for p in every) - sum(len(p.marks) for p in panels)


def _legend_name(name: str, model: Model, shows_estimand: bool, shows_level: bool) -> str:
    remarks = []
    if shows_estimand and model.estimand not in name:
        remarks.append(model.estimand)
    if shows_level:
        remarks.append(wording.level(model.level))
    if model.warnings:
        remarks.append("has warnings")
    name = wording.shortened(name, 40)
    # Matplotlib leaves a label that starts with an underscore out of the legend.
    name = f" {name}" if name.startswith("_") else name
    return f"{name} ({', '.join(remarks)})" if remarks else name


def _panels(columns: Sequence[Column]) -> list[_Panel]:
    panels: dict[_Axis, _Panel] = {}
    has_one_term = len({e.name for column in columns for e in column.entries if e.is_leading}) == 1
    for column in columns:
        leading = [entry for entry in column.entries if entry.is_leading]
        for entry in leading or column.entries:
            axis = replace(_axis(column, entry), is_lift=entry.is_lift)
            name = entry.name
            if entry.group:
                name = entry.group if has_one_term else f"{entry.group}, {name}"
            named = replace(entry, name=name, term=f"{entry.group} {entry.term}")
            panels.setdefault(axis, _Panel(axis)).marks.append((column.name, named))
    return list(panels.values())


def _axis(column: Column, entry: Entry) -> _Axis:
    model, facts = column.model, column.model.facts
    outcome = wording.shortened(facts.measure(column.outcome))
    if model.function:
        unit = f" in {model.unit}" if model.unit else ""
        return _Axis(f"{model.function}{unit} for {outcome}", outcome, model.null, is_function=True)
    label = facts.prose.axis_label(outcome)
    along = "" if math.isnan(entry.at) else facts.prose.fit.axis
    unit = model.unit if facts.scale == "difference" else ""
    null = model.null if facts.prose.has_tests else None
    return _Axis(label, outcome, null, facts.scale.endswith("ratio"), along, unit=unit)


def _forest(
    axes: Axes, panel: _Panel, names: Mapping[str, str], looks: Mapping[str, Mapping[str, Any]]
) -> None:
    rows, models, marks = panel.rows, list(dict(panel.marks)), panel.marks
    values = np.array([v for _, entry in marks for v in (entry.estimate, *np.ravel(entry.pieces))])
    null = panel.axis.null
    edges = forest_axis(axes, values, null or 0.0, panel.axis.on_logs)
    for place, (model, entry) in enumerate(marks):
        offset = (models.index(model) - (len(models) - 1) / 2) * 0.7 / len(models)
        y = place if panel.is_by_model else rows.index(entry.name) + offset
        colour = looks[model]["color"]
        for piece in entry.pieces:
            axes.hlines(y, *np.clip(piece, *edges), color=colour, linewidth=1.8)
            for end, edge, arrow in zip(piece, edges, "<>", strict=True):
                if math.isinf(end):
                    axes.plot(edge, y, arrow, color=colour, ms=5)
        axes.plot(entry.estimate, y, ms=5, mew=1.3, **looks[model])
    if null is not None:
        mark_null(axes, values, null, panel.axis.on_logs)
    label = panel.axis.label
    if panel.is_by_model:
        kinds = {entry.name for _, entry in marks}
        rows = [
            f"{names[model]}: {entry.name}" if len(kinds) > 1 else names[model]
            for model, entry in marks
        ]
        if len(kinds) == 1 and not panel.axis.is_function:
            unit = f" ({panel.axis.unit})" if panel.axis.unit else ""
            label = f"{kinds.pop()}, for {panel.axis.outcome}{unit}"
    style.name_rows(axes, rows, 70)
    style.write_ticks(axes.xaxis, wording.Notation(panel.axis.is_lift))
    axes.set_xlabel(label)


def _curves(
    axes: Axes, panel: _Panel, names: Mapping[str, str], looks: Mapping[str, Mapping[str, Any]]
) -> None:
    models, times = list(dict(panel.marks)), np.unique([entry.at for _, entry in panel.marks])
    for place, model in enumerate(models):
        at, estimate, low, high = np.array(
            [
                (entry.at, entry.estimate, *entry.pieces[0])
                for name, entry in panel.marks
                if name == model
            ]
        ).T
        look = looks[model]
        if panel.axis.null is None:
            # No line crosses a gap in the points.
            gaps = 1 + np.flatnonzero(np.diff(at) > 3 * np.median(np.diff(at)))
            for run in np.split(np.arange(len(at)), gaps):
                axes.fill_between(
                    at[run], low[run], high[run], color=look["color"], alpha=0.2, lw=0
                )
                axes.plot(at[run], estimate[run], ms=4, markevery=5, **look)
        else:
            step = np.diff(times).min() if len(times) > 1 else 1.0
            at = at + step * (place - (len(models) - 1) / 2) * 0.5 / len(models)
            axes.vlines(at, low, high, color=look["color"], linewidth=1.8)
            axes.plot(at, estimate, linestyle="", ms=5, mew=1.3, **look)
    if panel.axis.null is not None:
        axes.axhline(panel.axis.null, color=style.GREY, lw=0.8, linestyle=(0, (3, 3)), zorder=0)
        axes.xaxis.set_major_locator(MaxNLocator(8, integer=True))
    axes.set(xlabel=wording.shortened(panel.axis.along, 60), ylabel=panel.axis.label)
