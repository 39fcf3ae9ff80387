"""Estimates by group, or by pair of arms."""

from __future__ import annotations

from dataclasses import asdict
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ppci_nb import wording
from ppci_nb.core.answer import Answer
from ppci_nb.core.groups import compare_groups
from ppci_nb.display.topic import Record, Records, Section, Topic
from ppci_nb.report.labels import restored, stored
from ppci_nb.report.overview import has_several_responses, notation
from ppci_nb.report.table import axis_label, cells, group_name

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_SHOWN = 40


def distil(answer: Answer) -> Record | None:
    has_terms = not answer.is_table_of_means or answer.survival is not None
    # An event study's groups are in the design of the whole table, and not in its comparisons'.
    design = answer.design if answer.design.study.groups else answer.sampling_design
    if has_terms and not design.study.groups:
        return None  # Terms and levels are no comparisons of arms.
    groups = compare_groups(answer.estimates, design.level, design.seed, design.study.roles.by)
    if groups is None:
        return None
    index = groups.frame.index
    if has_terms and index.nlevels > 1:
        index = index.set_names("term", level=-1)
    return {
        "names": [stored(name) for name in index.names],
        "labels": [list(map(stored, index.get_level_values(n))) for n in range(index.nlevels)],
        "columns": {name: column.to_numpy() for name, column in groups.frame.items()},
        "equality": None if groups.equality is None else asdict(groups.equality),
    }


def frame(records: Records) -> pd.DataFrame:
    record = records["groups"]
    names = list(map(restored, record["names"]))
    labels = [pd.Index(list(map(restored, level))) for level in record["labels"]]
    if len(labels) == 1:
        return pd.DataFrame(record["columns"], labels[0].rename(names[0]), copy=True)
    # Levels stay in order of appearance, so that `.loc` finds the index sorted.
    codes, levels = zip(*(level.factorize() for level in labels), strict=True)
    return pd.DataFrame(record["columns"], pd.MultiIndex(levels, codes, names=names), copy=True)


def _row_names(record: Record) -> list[str]:
    rows = zip(*record["labels"], strict=True)
    return [", ".join(str(restored(label)) for label in row) for row in rows]


def listing(records: Records) -> list[Record]:
    """A plain row for each estimate."""
    rows = zip(_row_names(records["groups"]), frame(records).to_dict("records"), strict=True)
    return [{"group": name, **row} for name, row in rows]


def section(records: Records) -> Section:
    record, level = records["groups"], wording.level(records["overview"]["level"])
    names, test = _row_names(record), record["equality"]
    subject = wording.listed([str(restored(name)) for name in record["names"]])
    if test is None:
        finding = "There is only one group."
    elif np.isnan(test["statistic"]):
        is_tied = records["table"]["at_atoms"]
        why = "Some quantiles lie among ties" if is_tied else "A part of some ratios may be zero"
        finding = f"{why}, so there is no test that {test['hypothesis']}."
    elif test["p_value"] is None:
        finding = f"There are too few clusters for a test that {test['hypothesis']}."
    else:
        finding = f"A test that {test['hypothesis']} gives {wording.p_value(test['p_value'])}."
    if has_several_responses(records):
        finding = f"For {records['overview']['outcome']}. {finding}"
    if "along" in records and records["along"]["group_time"] is None:
        return Section(
            f"By {restored(record['names'][0])}", f"{finding} The plot of the curves shows each."
        )
    if len(names) > _MAX_SHOWN:
        finding += f" The first {_MAX_SHOWN} of {len(names)} are shown; result.groups has all."
    rows = frame(records)[:_MAX_SHOWN].assign(is_lift=notation(records["overview"]).is_lift)
    shown = cells(rows, names[:_MAX_SHOWN], records["overview"]["level"], subject)
    explanation = (
        f"Each {level} interval is for one row chosen beforehand. The simultaneous intervals cover "
        "all the rows together, so use them when picking out the rows that stand out."
    )
    return Section(
        f"By {subject}",
        finding,
        explanation=[explanation],
        tables=[shown],
        plots=["groups"],
    )


def draw(records: Records) -> Figure:
    from ppci_nb.display import figure as style
    from ppci_nb.display.plots import forest

    record, overview = records["groups"], records["overview"]
    first, *others = record["labels"]
    if record["names"] != ["comparison"]:
        first = [group_name(records, restored(group)) for group in first]
    shown = frame(records).iloc[:_MAX_SHOWN]
    names = _row_names({"labels": [first, *others]})[:_MAX_SHOWN]
    figure, (axes,) = style.canvas(1.0 + 0.24 * len(names))
    label = f"{wording.level(overview['level'])} interval"
    values = shown[["estimate", "low", "high", "simultaneous_low", "simultaneous_high"]].to_numpy()
    forest(axes, names, values, label, overview["null"], overview["scale"].endswith("ratio"))
    if record["names"][-1] not in ("comparison", "term"):
        axes.axvline(overview["estimate"], color=style.ORANGE, lw=1.2, zorder=0, label="everyone")
    axes.set_xlabel(axis_label(records, of_first_response=True))
    style.write_ticks(axes.xaxis, notation(overview))
    style.legend(figure, axes)
    about = section(records)
    alt = f"Forest plot of {len(names)} estimates, b{about.title[1:]}. {about.finding}"
    return style.finished(figure, alt)


TOPIC = Topic(
    "groups",
    distil,
    section,
    {"groups": draw},
    {"equal_effects_p_value": lambda records: (records["groups"]["equality"] or {}).get("p_value")},
)
