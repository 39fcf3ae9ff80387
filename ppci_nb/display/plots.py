"""Forest plots, bands and event studies. Importing this module imports Matplotlib."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, LogLocator, MaxNLocator, NullLocator
from scipy.ndimage import gaussian_filter1d

from ppci_nb import wording
from ppci_nb.arrays import Floats
from ppci_nb.display import figure as style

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
    rows, edges = np.arange(len(names)), forest_axis(axes, values, null, on_logs)
    drawn = values.clip(*edges)
    if values.shape[1] > 3:
        axes.hlines(rows, *drawn[:, 3:].T, color=style.BLUE, linewidth=1, label="simultaneous")
    axes.hlines(rows, *drawn[:, 1:3].T, color=style.BLUE, linewidth=2.8, label=label)
    axes.plot(values[:, 0], rows, "o", color=style.BLUE, mfc="white", ms=6, mew=1.5)
    for end, edge, arrow in zip((-np.inf, np.inf), edges, "<>", strict=True):
        if len(open_ended := rows[(values[:, 1:] == end).any(axis=1)]):
            axes.plot(np.full(len(open_ended), edge), open_ended, arrow, color=style.BLUE, ms=6)
    mark_null(axes, values, null, on_logs)
    style.name_rows(axes, names, 40)


def forest_axis(axes: Axes, values: Floats, null: float, on_logs: bool) -> tuple[float, float]:
    """Set the scale for these values, and give the edges at which an open end is drawn."""
    low, high = _finite_range(values, null)
    if on_logs and low > 0:
        axes.set_xscale("log")
        axes.xaxis.set_major_locator(FixedLocator(_round_ratios(min(low, null), max(high, null))))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_locator(NullLocator())
        return low / 1.3, high * 1.3
    margin = 0.3 * (high - low) or 1.0
    return low - margin, high + margin


def mark_null(axes: Axes, values: Floats, null: float, on_logs: bool) -> None:
    low, high = _finite_range(values, null)
    if on_logs or low - (high - low) <= null <= high + (high - low):
        axes.axvline(null, color=style.GREY, linewidth=0.8, linestyle=(0, (3, 3)), zorder=0)


def _finite_range(values: Floats, null: float) -> tuple[float, float]:
    finite = values[np.isfinite(values)]
    return (finite.min(), finite.max()) if len(finite) else (null, null)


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
    if warninged := [row for row, result in enumerate(every) if result.warnings]:
        marks: dict[str, Any] = {"color": style.ORANGE, "mec": style.INK, "mew": 0.7, "ms": 7}
        axes.plot(values[warninged, 0], warninged, "D", label="has warnings", **marks)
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


def band_figure(
    rows: pd.DataFrame, level: float, axis: str, value: str, null: float | None
) -> Figure:
    """A curve from the columns of a table. `null` is marked if it is near."""
    figure, (axes,) = style.canvas(3.0)
    described, steps = _described(rows.iloc[[0, len(rows) // 2, -1]]), rows["at"].diff()
    breaks = pd.DataFrame({"at": (rows["at"] - steps / 2)[steps > 3 * steps.median()]})
    rows = pd.concat([rows, breaks]).sort_values("at")  # No line crosses a gap in the points.
    ends = rows["simultaneous_low"], rows["simultaneous_high"]
    name = wording.level(level)
    shade: dict[str, Any] = {"color": style.BLUE, "linewidth": 0}
    axes.fill_between(
        rows["at"], *ends, alpha=0.15, label=f"{name} band for the whole curve", **shade
    )
    axes.fill_between(
        rows["at"], rows["low"], rows["high"], alpha=0.3, label="for one point", **shade
    )
    axes.plot(rows["at"], rows["estimate"], color=style.BLUE, linewidth=2)
    low, high = ends[0].min(), ends[1].max()
    if null is not None and low - (high - low) / 2 <= null <= high + (high - low) / 2:
        axes.axhline(null, color=style.GREY, linewidth=0.8, linestyle=(0, (3, 3)), zorder=0)
    axes.set(xlabel=wording.shortened(axis, 60), ylabel=wording.shortened(value, 40))
    style.legend(figure, axes)
    return style.finished(figure, f"The {value} along {axis}. {described}.")


def event_figure(rows: pd.DataFrame, level: float, axis: str, value: str) -> Figure:
    """Estimates by event time, with those before the treatment set apart."""
    figure, (axes,) = style.canvas(3.0)
    for part, colour, name in (
        (rows[rows["at"] < 0], style.GREY, "before the treatment"),
        (rows[rows["at"] >= 0], style.BLUE, "treated"),
    ):
        if len(part):
            axes.vlines(
                part["at"], part["simultaneous_low"], part["simultaneous_high"], colour, lw=1
            )
            axes.vlines(part["at"], part["low"], part["high"], colour, lw=3)
            axes.plot(
                part["at"], part["estimate"], "o", color=colour, mfc="white", mew=1.5, label=name
            )
    axes.plot([], [], color=style.INK, lw=3, label=f"{wording.level(level)} interval")
    axes.plot([], [], color=style.INK, lw=1, label="simultaneous")
    axes.axhline(0, color=style.GREY, linewidth=0.8, linestyle=(0, (3, 3)), zorder=0)
    axes.set_xticks(rows["at"][:: 1 + len(rows) // 16])
    axes.margins(x=0.5 / len(rows))
    axes.set(xlabel=axis, ylabel=wording.shortened(value, 40))
    style.legend(figure, axes)
    return style.finished(
        figure, f"Event study of the {value}. {_described(rows[:_MAX_DESCRIBED])}."
    )


def smoothed(values: Floats, low: float, high: float) -> tuple[Floats, Floats]:
    """A kernel density estimate on a grid from `low` to `high`, by Silverman's rule."""
    counts, edges = np.histogram(values, np.linspace(low, high, 401))
    step, quartiles = edges[1] - edges[0], np.quantile(values, [0.25, 0.75])
    width = (
        0.9 * (min(values.std(), np.ptp(quartiles) / 1.34) or values.std()) * len(values) ** -0.2
    )
    heights = gaussian_filter1d(counts / len(values) / step, np.clip(width / step, 1, 100))
    return edges[:-1] + step / 2, heights


def _described(rows: pd.DataFrame) -> str:
    return "; ".join(
        f"At {wording.number(row.at)}: {wording.number(row.estimate, row.se)} "
        f"({wording.interval(row.low, row.high, row.se)})"
        for row in rows.itertuples()
    )
