"""Forest plots. Importing this module imports Matplotlib."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ppci_nb import wording
from ppci_nb.arrays import Floats
from ppci_nb.report import figure as style

if TYPE_CHECKING:
    from ppci_nb.report.result import Result

_MAX_DESCRIBED = 12


def forest(axes: Axes, names: Sequence[str], values: Floats, label: str = "") -> None:
    """`values` has a row (estimate, low, high) for each name. Zero is marked if it is near."""
    rows = np.arange(len(names))
    axes.hlines(rows, values[:, 1], values[:, 2], color=style.BLUE, linewidth=2.8, label=label)
    axes.plot(values[:, 0], rows, "o", color=style.BLUE, mfc="white", ms=6, mew=1.5)
    low, high = values.min(), values.max()
    if low - (high - low) <= 0 <= high + (high - low):
        axes.axvline(0, color=style.GREY, linewidth=0.8, linestyle=(0, (3, 3)), zorder=0)
    style.name_rows(axes, names, 40)


def compare_figure(results: Mapping[str, Result]) -> Figure:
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
