"""Forest plots. Importing this module imports Matplotlib."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, LogLocator, MaxNLocator, NullLocator

from ppci_nb import wording
from ppci_nb.arrays import Floats
from ppci_nb.report import figure as style

_MAX_DESCRIBED = 12


class Estimated(Protocol):
    """What a forest plot needs of a result."""

    @property
    def estimate(self) -> float: ...
    @property
    def se(self) -> float: ...
    @property
    def ci(self) -> tuple[float, float]: ...
    @property
    def level(self) -> float: ...
    @property
    def warnings(self) -> Sequence[str]: ...


def forest(
    axes: Axes,
    names: Sequence[str],
    values: Floats,
    label: str = "",
    null: float = 0.0,
    on_logs: bool = False,
) -> None:
    """`values` has a row (estimate, low, high) for each name, and perhaps a simultaneous pair.

    `null` is marked if it is near. An end at infinity is an arrow at the edge.
    """
    rows, finite = np.arange(len(names)), values[np.isfinite(values)]
    low, high = (finite.min(), finite.max()) if len(finite) else (null, null)
    if on_logs and low > 0:
        axes.set_xscale("log")
        axes.xaxis.set_major_locator(FixedLocator(_round_ratios(min(low, null), max(high, null))))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_locator(NullLocator())
        edges = low / 1.3, high * 1.3
    else:
        margin = 0.3 * (high - low) or 1.0
        edges = low - margin, high + margin
    drawn = values.clip(*edges)
    if values.shape[1] > 3:
        axes.hlines(rows, *drawn[:, 3:].T, color=style.BLUE, linewidth=1, label="simultaneous")
    axes.hlines(rows, *drawn[:, 1:3].T, color=style.BLUE, linewidth=2.8, label=label)
    axes.plot(values[:, 0], rows, "o", color=style.BLUE, mfc="white", ms=6, mew=1.5)
    for end, edge, arrow in zip((-np.inf, np.inf), edges, "<>", strict=True):
        if len(open_ended := rows[(values[:, 1:] == end).any(axis=1)]):
            axes.plot(np.full(len(open_ended), edge), open_ended, arrow, color=style.BLUE, ms=6)
    if on_logs or low - (high - low) <= null <= high + (high - low):
        axes.axvline(null, color=style.GREY, linewidth=0.8, linestyle=(0, (3, 3)), zorder=0)
    style.name_rows(axes, names, 40)


def _round_ratios(low: float, high: float) -> list[float]:
    """Ticks for a logarithmic axis, which Matplotlib leaves bare within one power of ten."""
    if high < 8 * low:
        return [
            tick for tick in MaxNLocator(7, steps=[1, 2, 5, 10]).tick_values(low, high) if tick > 0
        ]
    return list(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)).tick_values(low, high))


def compare_figure(results: Mapping[str, Estimated]) -> Figure:
    """Several results' intervals, one above another. Those with warnings are marked."""
    if not results:
        return style.message("There are no results to compare yet.")
    every = list(results.values())
    figure, (axes,) = style.canvas(0.75 + 0.28 * len(every))
    values = np.array([[result.estimate, *result.ci] for result in every])
    forest(axes, [str(name) for name in results], values)
    if doubted := [row for row, result in enumerate(every) if result.warnings]:
        marks: dict[str, Any] = {"color": style.ORANGE, "mec": style.INK, "mew": 0.7, "ms": 7}
        axes.plot(values[doubted, 0], doubted, "D", label="has warnings", **marks)
        figure.set_figheight(figure.get_figheight() + 0.3)
        style.legend(figure, axes)
    levels = sorted({result.level for result in every})
    axes.set_xlabel(f"estimate, with its {' or '.join(map(wording.level, levels))} interval")
    described = [
        f"{name}: {wording.number(result.estimate, result.se)} "
        f"({wording.interval(*result.ci, result.se)})"
        for name, result in list(results.items())[:_MAX_DESCRIBED]
    ]
    return style.finished(figure, f"Forest plot of the results. {'; '.join(described)}.")
