"""A few intervals on one axis: as text, as SVG that needs no Matplotlib, and as a figure."""

from __future__ import annotations

import base64
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from typing import TYPE_CHECKING

from ppci_nb import wording
from ppci_nb.display.colours import BLUE, GREY, INK

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# In pixels.
_WIDTH, _NAMES, _FIGURES, _ROW = 672, 185, 165, 24
_TEXT_COLUMNS = 36
_PLAIN = wording.Notation()


@dataclass(frozen=True)
class Interval:
    name: str
    low: float
    high: float
    estimate: float | None = None
    """None where only the width is known."""
    is_ours: bool = False

    @property
    def colour(self) -> str:
        return BLUE if self.is_ours else GREY


@dataclass(frozen=True)
class Intervals:
    rows: Sequence[Interval]
    axis: str
    null: float
    precision: float
    """Sets the digits shown."""
    notation: wording.Notation = _PLAIN

    @property
    def alt(self) -> str:
        rows = "; ".join(f"{row.name}: {self._figures(row)}" for row in self.rows)
        return f"{self.axis}. {rows}."

    def lines(self) -> list[str]:
        longest, lines = max(len(row.name) for row in self.rows), []
        for row in self.rows:
            low, high = (round(self._place(end) * _TEXT_COLUMNS) for end in (row.low, row.high))
            bar = [" "] * (_TEXT_COLUMNS + 1)
            bar[low : high + 1] = ("." if row.estimate is None else "-") * (high + 1 - low)
            if row.estimate is not None:
                bar[round(self._place(row.estimate) * _TEXT_COLUMNS)] = "o"
            lines.append(f"  {row.name:<{longest}} {''.join(bar)} {self._figures(row)}")
        return lines

    def html(self) -> str:
        source = base64.b64encode(self._svg().encode()).decode()
        return (
            f'<img alt="{escape(self.alt)}" width="{_WIDTH}" '
            f'src="data:image/svg+xml;base64,{source}">'
        )

    def figure(self) -> Figure:
        from ppci_nb.display import figure as style

        figure, (axes,) = style.canvas(0.6 + 0.3 * len(self.rows))
        for place, row in enumerate(self.rows):
            dashes = ":" if row.estimate is None else "-"
            axes.plot([row.low, row.high], [place, place], dashes, color=row.colour, linewidth=2)
            if row.estimate is not None:
                axes.plot(row.estimate, place, "o", color=row.colour, ms=5.5)
        if self._shows_null:
            axes.axvline(self.null, color=GREY, lw=0.8, linestyle=(0, (3, 3)), zorder=0)
        names = [f"{row.name} (width)" if row.estimate is None else row.name for row in self.rows]
        style.name_rows(axes, names)
        axes.set_xlabel(self.axis)
        style.write_ticks(axes.xaxis, self.notation)
        return style.finished(figure, self.alt)

    @property
    def _span(self) -> tuple[float, float]:
        """The null value is taken in if that leaves the intervals half of the axis."""
        low, high = min(row.low for row in self.rows), max(row.high for row in self.rows)
        if max(low - self.null, self.null - high) < high - low:
            return min(low, self.null), max(high, self.null)
        return low, high

    @property
    def _shows_null(self) -> bool:
        return 0 <= self._place(self.null) <= 1

    def _place(self, value: float) -> float:
        low, high = self._span
        return (value - low) / (high - low)

    def _figures(self, row: Interval) -> str:
        if row.estimate is None:
            return f"about {self.notation.size(row.high - row.low, 10 * self.precision)} wide"
        return self.notation.interval(row.low, row.high, self.precision)

    def _svg(self) -> str:
        def x(value: float) -> str:
            return f"{_NAMES + 8 + self._place(value) * (_WIDTH - _NAMES - _FIGURES - 24):.1f}"

        bottom, marks = _ROW * len(self.rows), []
        if self._shows_null:
            marks += [
                f'<path d="M{x(self.null)} 0V{bottom}" stroke="{GREY}" stroke-dasharray="3"/>',
                f'<text x="{x(self.null)}" y="{bottom + 13}" text-anchor="middle" font-size="11">'
                f"{self.notation.exact(self.null)}</text>",
            ]
        for place, row in enumerate(self.rows):
            y, weight = _ROW * place + _ROW // 2, 600 if row.is_ours else 400
            dashes = "3 3" if row.estimate is None else "none"
            marks += [
                f'<text y="{y + 4}" font-weight="{weight}">{escape(row.name)}</text>',
                f'<path d="M{x(row.low)} {y}H{x(row.high)}" stroke="{row.colour}" '
                f'stroke-width="3" stroke-dasharray="{dashes}"/>',
                f'<text x="{_WIDTH - _FIGURES}" y="{y + 4}" font-weight="{weight}">'
                f"{escape(self._figures(row))}</text>",
            ]
            if row.estimate is not None:
                marks.append(f'<circle cx="{x(row.estimate)}" cy="{y}" r="5" fill="{row.colour}"/>')
        return (
            f'<svg xmlns="http://www.w3.org/2000/svg" fill="{INK}" font-size="13" '
            f'viewBox="0 0 {_WIDTH} {bottom + 16 * self._shows_null}" '
            f'font-family="system-ui, Helvetica, Arial, sans-serif">{"".join(marks)}</svg>'
        )
