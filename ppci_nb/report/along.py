"""A table whose rows are a curve: a dose-response, or an event study."""

from __future__ import annotations

from dataclasses import asdict
from itertools import compress
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ppci_nb import wording
from ppci_nb.core.answer import Answer
from ppci_nb.display.topic import Record, Records, Section, Topic
from ppci_nb.report import table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_POINTS_SHOWN, _EVENT_TIMES_SHOWN = 7, 40


def distil(answer: Answer) -> Record | None:
    if (along := answer.along) is None:
        return None
    equality = None if along.equality is None else asdict(along.equality)
    return {"axis": along.axis, "equality": equality, "group_time": along.group_time}


def in_words(test: Record) -> str:
    if test["p_value"] is None:
        return f"There is too little to go on for a test that {test['hypothesis']}."
    return f"A test that {test['hypothesis']} gives {wording.p_value(test['p_value'])}."


def some_points(rows: pd.DataFrame) -> pd.DataFrame:
    return rows.iloc[np.unique(np.linspace(0, len(rows) - 1, _POINTS_SHOWN).round().astype(int))]


def _curves(records: Records) -> dict[tuple[str, ...], pd.DataFrame]:
    """The points of each, by its outcome, class and group."""
    rows = table.marked(records).dropna(subset="at")
    keys = [rows[name].astype(str) for name in ("outcome", "outcome_class", "group")]
    return {tuple(map(str, key)): points for key, points in rows.groupby(keys, sort=False)}


def _for_which(records: Records, finding: str) -> str:
    """The section is about the first curve."""
    if (others := len(_curves(records)) - 1) == 0:
        return finding
    whom = ", among everyone" if "groups" in records else ""
    return (
        f"For {records['overview']['outcome']}{whom}. {finding} The plot and result.table have "
        f"{others:,} more."
    )


def section(records: Records) -> Section:
    record, level, rows = (
        records["along"],
        records["overview"]["level"],
        next(iter(_curves(records).values())),
    )
    if record["group_time"] is None:
        rows = some_points(rows)
        return Section(
            "The curve",
            _for_which(records, in_words(record["equality"])),
            explanation=["The band covers the whole curve at once. result.table has every point."],
            tables=[table.cells(rows, [*map(wording.number, rows["at"])], level, record["axis"])],
            plots=["curve"],
        )
    finding = (
        "There is no period before the base one, so nothing can test that trends are parallel."
    )
    rows = rows.loc[rows["at"].abs().nsmallest(_EVENT_TIMES_SHOWN).index.sort_values()]
    explanation = (
        "Time 0 is the first treated period. Before it, estimates near zero support parallel "
        "trends, but cannot prove them. Later times rest on the earlier cohorts alone."
    )
    return Section(
        "Event study",
        _for_which(
            records, finding if record["equality"] is None else in_words(record["equality"])
        ),
        explanation=[explanation],
        tables=[table.cells(rows, [f"{time:g}" for time in rows["at"]], level, "Time")],
        plots=["curve"],
    )


def draw(records: Records) -> Figure:
    from ppci_nb.display.plots import Curve, band_figure, event_figure

    record, level, points = records["along"], records["overview"]["level"], _curves(records)
    of_amounts, of_classes = "mean of", "share of"
    if record["group_time"] is not None:
        of_amounts, of_classes = "effect on", "effect on the share of"
    are_telling = [len(set(names)) > 1 for names in zip(*points, strict=True)]
    curves = [
        Curve(
            rows,
            f"{of_classes if key[1] else of_amounts} {key[0]}",
            ", ".join(filter(None, compress(key, are_telling))),
        )
        for key, rows in points.items()
    ]
    if record["group_time"] is None:
        return band_figure(curves, level, record["axis"], None)
    return event_figure(curves, level, record["axis"])


def _group_time(records: Records) -> pd.DataFrame | None:
    columns = records["along"]["group_time"]
    return None if columns is None else pd.DataFrame(columns)


TOPIC = Topic(
    "along",
    distil,
    section,
    {"curve": draw},
    {
        "curve_p_value": lambda records: (records["along"]["equality"] or {}).get("p_value"),
        "group_time": _group_time,
    },
)
