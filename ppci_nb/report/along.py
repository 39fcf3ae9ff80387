"""A table whose rows are a curve: a dose-response, or an event study."""

from __future__ import annotations

from dataclasses import asdict
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ppci_nb import wording
from ppci_nb.core.findings import Answer
from ppci_nb.core.problem import Derived
from ppci_nb.display.topic import Record, Records, Section, Topic
from ppci_nb.report import table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_POINTS_SHOWN, _EVENT_TIMES_SHOWN = 7, 40


def distil(answer: Answer) -> Record | None:
    if not isinstance(answer, Derived) or (along := answer.along) is None:
        return None
    equality = None if along.equality is None else asdict(along.equality)
    return {"axis": along.axis, "equality": equality, "group_time": along.group_time}


def in_words(test: Record) -> str:
    if test["p_value"] is None:
        return f"There is too little to go on for a test that {test['hypothesis']}."
    return f"A test that {test['hypothesis']} gives {wording.p_value(test['p_value'])}."


def some_points(rows: pd.DataFrame) -> pd.DataFrame:
    return rows.iloc[np.unique(np.linspace(0, len(rows) - 1, _POINTS_SHOWN).round().astype(int))]


def _points(records: Records) -> pd.DataFrame:
    return table.frame(records).dropna(subset="at")


def section(records: Records) -> Section:
    record, level, rows = records["along"], records["overview"]["level"], _points(records)
    if record["group_time"] is None:
        rows = some_points(rows)
        return Section(
            "The curve",
            in_words(record["equality"]),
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
        finding if record["equality"] is None else in_words(record["equality"]),
        explanation=[explanation],
        tables=[table.cells(rows, [f"{time:g}" for time in rows["at"]], level, "Time")],
        plots=["curve"],
    )


def draw(records: Records) -> Figure:
    from ppci_nb.display.plots import band_figure, event_figure

    record, overview = records["along"], records["overview"]
    common = _points(records), overview["level"], record["axis"]
    if record["group_time"] is None:
        return band_figure(*common, f"mean of {overview['outcome']}", None)
    return event_figure(*common, f"effect on {overview['outcome']}")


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
