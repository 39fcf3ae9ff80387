"""Any number of groups, in the order of their estimates. Importing this imports Matplotlib."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ppci_nb import wording
from ppci_nb.display import figure as style

_MAX_NAMED = 40


def in_order(rows: pd.DataFrame, label: str, by: str, everyone: float) -> Figure:
    """`rows` has estimate, low and high by group; and `direct`, if those estimates were shrunk."""
    if rows.empty:
        return style.message("No group has an estimate.")
    rows, places = rows.sort_values("estimate", ascending=False), np.arange(len(rows))
    is_named = len(rows) <= _MAX_NAMED
    figure, (axes,) = style.canvas(1.0 + 0.22 * len(rows) if is_named else 3.8)
    thickness = 2.0 if is_named else float(np.clip(170 / len(rows), 0.3, 2.0))
    axes.hlines(
        places,
        rows["low"],
        rows["high"],
        color=style.BLUE,
        lw=thickness,
        alpha=1.0 if is_named else 0.45,
    )
    size = 4.5 if is_named else 1.8
    if "direct" in rows:
        axes.plot(rows["direct"], places, "x", label="unshrunk", color=style.GREY, ms=size, mew=0.8)
    name = "shrunk" if "direct" in rows else "estimate"
    axes.plot(rows["estimate"], places, "o", color=style.BLUE, ms=size, mew=0, label=name)
    axes.axvline(everyone, color=style.ORANGE, lw=1.2, zorder=0, label="everyone")
    if is_named:
        style.name_rows(axes, list(map(str, rows.index)))
        axes.set_ylabel(wording.shortened(by, 20))
    else:
        axes.set(ylim=(len(rows) * 1.01, -0.01 * len(rows)), yticks=[])
        axes.set_ylabel(wording.shortened(f"{len(rows):,} groups of {by}, in order", 50))
    axes.set_xlabel(wording.shortened(label, 90))
    style.legend(figure, axes)
    ends = (f"{rows.index[at]} at {wording.number(rows['estimate'].iloc[at])}" for at in (0, -1))
    return style.finished(
        figure, f"{len(rows):,} groups of {by} in order, from {' to '.join(ends)}."
    )
