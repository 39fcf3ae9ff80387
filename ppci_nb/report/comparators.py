"""Three answers side by side: the labels alone, the predictions taken as true, and both."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ppci_nb import wording
from ppci_nb.core.answer import Answer
from ppci_nb.core.ratios import from_linear
from ppci_nb.core.tails import critical_value
from ppci_nb.display.topic import Record, Records, Section, Table, Topic
from ppci_nb.report import gain, table
from ppci_nb.report.along import some_points
from ppci_nb.report.overview import notation

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_SHOWN, _MAX_DRAWN = 40, 15
_TITLES = {
    "labels_alone": "Labels alone",
    "predictions_as_true": "Predictions as true",
    "estimate": "This analysis",
}


def distil(answer: Answer) -> Record | None:
    alone, naive, design = (
        answer.influence.labels_alone,
        answer.influence.naive,
        answer.sampling_design,
    )
    if answer.is_direct or alone is None or not design.has_predictions:
        return None
    nowhere = np.full(len(alone.values), np.nan)
    return {
        "labels_alone": alone.values,
        "labels_alone_se": np.sqrt([parts.labels_alone for parts in answer.parts]),
        "predictions_as_true": nowhere if naive is None else naive.values,
        "predictions_as_true_se": nowhere if naive is None else naive.se,
        "is_relative": alone.is_relative,
        "caveat": "" if naive is None else naive.caveat,
        "chances_known": design.study.roles.labeling is not None,
    }


def frame(records: Records) -> pd.DataFrame:
    """For each row of the table. `worth_in_labels` is how many alone would be as precise."""
    record, ours = records["rivals"], table.frame(records)
    rows = ours[["outcome", "group", "term", "at"]].copy()
    for name in ("labels_alone", "predictions_as_true"):
        rows[name], rows[f"{name}_se"] = record[name], record[f"{name}_se"]
    rows["estimate"], rows["se"] = ours["estimate"], ours["se"]
    ratio = (rows["labels_alone_se"] / rows["se"].where(rows["se"] > 0)) ** 2
    if record.get("is_relative"):
        rows["labels_alone_se"] *= rows["labels_alone"] / rows["estimate"]
    ratio.iloc[records["table"]["at_atoms"]] = np.nan
    labels, others = (records["overview"][name] for name in ("n_labeled", "n_unlabeled"))
    rows["worth_in_labels"] = (ratio * labels).clip(upper=labels + others)
    has_worth = gain.counts_in_labels(records) and not _is_shifted(records)
    return rows if has_worth else rows.assign(worth_in_labels=np.nan)


def _is_shifted(records: Records) -> bool:
    return records["samples"]["differ"] and not records["rivals"]["chances_known"]


def _shown(records: Records) -> pd.DataFrame:
    rows = frame(records)
    rows = rows[records["table"]["is_leading"] & (rows["group"] == rows["group"][0])]
    rows = rows.rename(columns={"se": "estimate_se"}).assign(is_curve="along" in records)
    if "along" in records and records["along"]["group_time"] is None:
        rows = some_points(rows[rows["outcome"] == rows["outcome"][0]])
    return rows.assign(name=table.row_names(rows))


def section(records: Records) -> Section:
    rows, labels = _shown(records)[:_MAX_SHOWN], records["overview"]["n_labeled"]
    written = notation(records["overview"])
    names = [name for name in _TITLES if rows[name].notna().any()]
    header = ["", *(_TITLES[name] for name in names)]
    cells = [
        [wording.shortened(row["name"], 22), *(_cell(row, name, written) for name in names)]
        for _, row in rows.iterrows()
    ]
    finding = "Standard errors are in parentheses."
    if rows["worth_in_labels"].notna().any():
        header.append("Worth")
        for cell, worth in zip(cells, rows["worth_in_labels"], strict=True):
            cell.append(wording.number(float(f"{worth:.2g}"), 100))
        finding += (
            f" Worth is how many labels alone would be as precise, where you have {labels:,}."
        )
    elif _is_shifted(records):
        finding += " The labeled rows differ from the rest, so alone they estimate something else."
    explanation = (
        "Taking the predictions as true ignores their errors, so that interval is narrow but need "
        "not cover the truth. Do not report it."
    )
    if caveat := records["rivals"]["caveat"]:
        explanation += f" It is computed {caveat}."
    if "predictions_as_true" not in names:
        explanation = (
            "There is no answer from the predictions taken as true: they are missing for a column, "
            "are on another scale, or leave the estimate undefined."
        )
    return Section(
        "With and without the predictions",
        finding,
        explanation=[explanation],
        tables=[Table(header, cells)],
        plots=["comparison"],
    )


def _cell(row: pd.Series, name: str, written: wording.Notation) -> str:
    if np.isnan(row[name]):
        return "n/a"
    precision = row["estimate_se"] or row["labels_alone_se"]
    if not written.is_lift:
        precision *= 10
    return f"{written.number(row[name], precision)} ({written.size(row[f'{name}_se'], precision)})"


def draw(records: Records) -> Figure:
    from ppci_nb.display import figure as style

    every, overview = _shown(records), records["overview"]
    rows, z = every[:_MAX_DRAWN], float(critical_value(overview["level"], np.inf))
    figure, (axes,) = style.canvas(1.0 + 0.38 * len(rows))
    ours = table.frame(records).loc[rows.index]
    marks = zip(
        _TITLES, (style.GREY, style.ORANGE, style.BLUE), "sDo", (-0.24, 0, 0.24), strict=True
    )
    for name, colour, marker, offset in marks:
        if rows[name].isna().all():
            continue
        places, margin = np.arange(len(rows)) + offset, z * rows[f"{name}_se"]
        floor = records["table"]["floor"][rows.index]
        floor = np.where(rows[name] > floor, floor, np.nan)
        ends = tuple(from_linear(rows[name], side * margin, floor) for side in (-1, 1))
        if name == "estimate":
            ends = tuple(
                ours[end].where(np.isfinite(ours[end]), rough)
                for end, rough in zip(("low", "high"), ends, strict=True)
            )
        axes.hlines(places, ends[0], ends[1], color=colour, linewidth=2)
        axes.plot(rows[name], places, marker, color=colour, ms=4.5, label=_TITLES[name].lower())
    low, high = axes.get_xlim()
    if low <= overview["null"] <= high:
        axes.axvline(overview["null"], color=style.GREY, lw=0.8, linestyle=(0, (3, 3)), zorder=0)
    style.name_rows(axes, list(rows["name"]), 40)
    more = f"; the first {len(rows)} of {len(every)}" if len(rows) < len(every) else ""
    axes.set_xlabel(
        f"{table.axis_label(records)}, with its {wording.level(overview['level'])} interval{more}"
    )
    style.write_ticks(axes.xaxis, notation(overview))
    style.legend(figure, axes)
    first = "; ".join(
        f"{_TITLES[name]}: {_cell(rows.iloc[0], name, notation(overview))}" for name in _TITLES
    )
    return style.finished(figure, f"Three answers for each estimate. For the first, {first}.")


TOPIC = Topic("rivals", distil, section, {"comparison": draw}, {"comparison": frame})
