"""Forest plots, bands and event studies. Importing this module imports Matplotlib."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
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
_COLUMNS, _MAX_PANELS = 3, 12
_FLARE = 4.0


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


@dataclass(frozen=True, eq=False)
class Curve:
    """One panel. `rows` has the columns of a table."""

    rows: pd.DataFrame
    value: str
    """What is on its vertical axis. Curves with the same one share that axis's range."""
    title: str = ""


def band_figure(curves: Sequence[Curve], level: float, axis: str, null: float | None) -> Figure:
    """`null` is marked if it is near."""
    figure, panels = _panels(curves, wording.shortened(axis, 60))
    for axes, curve in zip(panels, curves, strict=False):
        steps = curve.rows["at"].diff()
        breaks = pd.DataFrame({"at": (curve.rows["at"] - steps / 2)[steps > 3 * steps.median()]})
        rows = pd.concat([curve.rows, breaks]).sort_values("at")  # No line crosses a wide step.
        ends = rows["simultaneous_low"], rows["simultaneous_high"]
        band = f"{wording.level(level)} band for the whole curve"
        shade: dict[str, Any] = {"color": style.BLUE, "linewidth": 0}
        axes.fill_between(rows["at"], *ends, alpha=0.15, label=band, **shade)
        axes.fill_between(
            rows["at"], rows["low"], rows["high"], alpha=0.3, label="for one point", **shade
        )
        axes.plot(rows["at"], rows["estimate"], color=style.BLUE, linewidth=2)
        low, high = ends[0].min(), ends[1].max()
        if null is not None and low - (high - low) / 2 <= null <= high + (high - low) / 2:
            axes.axhline(null, color=style.GREY, linewidth=0.8, linestyle=(0, (3, 3)), zorder=0)
    _leave_out_flares(panels, curves)
    style.legend(figure, panels[0])
    first = curves[0]
    described = _described(first.rows.iloc[[0, len(first.rows) // 2, -1]])
    return style.finished(figure, f"The {first.value} along {axis}. {described}.")


def event_figure(curves: Sequence[Curve], level: float, axis: str) -> Figure:
    """Estimates by event time, with those before the treatment set apart."""
    figure, panels = _panels(curves, axis)
    for axes, curve in zip(panels, curves, strict=False):
        rows = curve.rows
        for part, colour, name in (
            (rows[rows["at"] < 0], style.GREY, "before the treatment"),
            (rows[rows["at"] >= 0], style.BLUE, "treated"),
        ):
            if not len(part):
                continue
            at = part["at"]
            axes.vlines(at, part["simultaneous_low"], part["simultaneous_high"], colour, lw=1)
            axes.vlines(at, part["low"], part["high"], colour, lw=3)
            axes.plot(at, part["estimate"], "o", color=colour, mfc="white", mew=1.5, label=name)
        axes.plot([], [], color=style.INK, lw=3, label=f"{wording.level(level)} interval")
        axes.plot([], [], color=style.INK, lw=1, label="simultaneous")
        axes.axhline(0, color=style.GREY, linewidth=0.8, linestyle=(0, (3, 3)), zorder=0)
        axes.set_xticks(rows["at"][:: 1 + len(rows) * min(len(curves), _COLUMNS) // 16])
        axes.margins(x=0.5 / len(rows))
    style.legend(figure, panels[0])
    described = _described(curves[0].rows[:_MAX_DESCRIBED])
    return style.finished(figure, f"Event study of the {curves[0].value}. {described}.")


def _leave_out_flares(panels: Sequence[Axes], curves: Sequence[Curve]) -> None:
    """Where few rows make a band enormous, it runs off the plot, lest it flatten every curve."""
    for axes, curve in zip(panels, curves, strict=False):
        rows = pd.concat([other.rows for other in curves if other.value == curve.value])
        width = rows["simultaneous_high"] - rows["simultaneous_low"]
        if (is_flare := width > _FLARE * width.median()).any():
            low = rows["simultaneous_low"].mask(is_flare, rows["estimate"]).min()
            high = rows["simultaneous_high"].mask(is_flare, rows["estimate"]).max()
            axes.set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))


def _panels(curves: Sequence[Curve], axis: str) -> tuple[style.Plot, list[Axes]]:
    """One for each of the first curves."""
    count = min(len(curves), _MAX_PANELS)
    columns = 2 if count == 4 else min(count, _COLUMNS)
    rows = -(-count // columns)
    figure, panels = style.canvas(3.0 if rows == 1 else 0.6 + 1.9 * rows, columns, rows)
    leaders: dict[str, Axes] = {}
    for place, (axes, curve) in enumerate(zip(panels[:count], curves, strict=False)):
        if (leader := leaders.setdefault(curve.value, axes)) is not axes:
            axes.sharey(leader)
        if leader is axes or place % columns == 0:
            axes.set_ylabel(wording.shortened(curve.value, 40 if rows == 1 else 24))
        if place + columns >= count:
            axes.set_xlabel(axis if columns == 1 else wording.shortened(axis, 28))
        axes.set_title(wording.shortened(curve.title, 26), fontsize=9, color=style.INK)
    for axes in panels[count:]:
        axes.remove()
    if len(curves) > count:
        figure.supxlabel(f"{len(curves) - count:,} more in result.table", fontsize=9)
    return figure, panels[:count]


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
