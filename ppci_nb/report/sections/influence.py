"""The most influential rows or clusters, and how far each moves the estimate."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ppci_nb import wording
from ppci_nb.checks.influence import REMEDY, describe, distil, entry_name
from ppci_nb.display.topic import Records, Section, Table, Topic, verdict

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NOTABLE_SHARE = 0.2
_MAX_LISTED = 5


def section(records: Records) -> Section:
    record, overview = records["influence"], records["overview"]
    se, entries, by_row = overview["se"], record["entries"], record["unit"] == "row"
    rows = [
        [
            entry_name(record, entry).capitalize(),
            *["none" if np.isnan(entry["outcome"]) else f"{entry['outcome']:,.6g}"] * by_row,
            wording.number(overview["estimate"] - entry["pull"], se),
            wording.percent(entry["share"]),
        ]
        for entry in entries[:_MAX_LISTED]
    ]
    header = [record["unit"].capitalize(), *[wording.shortened(overview["outcome"])] * by_row]
    notable = entries[0]["share"] > _NOTABLE_SHARE
    return Section(
        f"Influential {record['unit']}s",
        describe(record, se),
        verdict(record, notable and by_row),
        REMEDY if record["warnings"] or (notable and by_row) else "",
        ["Positions are those of .iloc. The estimate without one is a first-order guess."],
        [Table([*header, "Estimate without it", "Share of variance"], rows)],
        ["influence"],
    )


def draw(records: Records) -> Figure:
    from ppci_nb.display import figure as style

    record, se = records["influence"], records["overview"]["se"]
    pull = np.array([entry["pull"] for entry in record["entries"]]) / (se or 1.0)
    figure, (axes,) = style.canvas(1.9)
    ranks = np.arange(1, len(pull) + 1)
    axes.axhline(0, color=style.GREY, linewidth=0.8)
    axes.vlines(ranks, 0, pull, color=style.BLUE, linewidth=1.2)
    axes.plot(ranks, pull, "o", color=style.BLUE, ms=4.5)
    reach = max(0.6, 1.1 * np.abs(pull).max())
    axes.set(xticks=ranks, ylim=(-reach, reach), ylabel="standard errors")
    axes.set_xlabel(f"how far each of the most influential {record['unit']}s moves the estimate")
    alt = f"How far each of the most influential {record['unit']}s moves the estimate. "
    return style.finished(figure, alt + section(records).finding)


TOPIC = Topic(
    "influence",
    distil,
    section,
    {"influence": draw},
    {"influential_rows": lambda records: pd.DataFrame(records["influence"]["entries"])},
)
