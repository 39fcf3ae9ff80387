"""The labeled and the unlabeled rows side by side, column by column."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ppci_nb import wording
from ppci_nb.checks.samples import SIGNIFICANCE, distil
from ppci_nb.display.topic import Record, Records, Section, Table, Topic, Verdict

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_PLOTTED, _MAX_LISTED = 15, 8


def _ranked(record: Record, most: int) -> list[int]:
    p_values = np.minimum(record["p_mean"], record["p_spread"])
    return np.lexsort([-np.abs(record["difference"]), p_values >= SIGNIFICANCE])[:most].tolist()


def section(records: Records) -> Section:
    record, title = records["samples"], "The two samples"
    labels = record["columns"]
    who = "Labeled and unlabeled rows" if record["single_table"] else "They"
    if not labels:
        return Section(title, "There is nothing on which to compare them.", "ok")
    first = _ranked(record, 1)[0]
    name, advice = wording.shortened(labels[first]), ""
    if not record["differ"]:
        finding = f"{who} do not detectably differ ({wording.p_value(record['p_value'])})."
    else:
        if record["p_mean"][first] < SIGNIFICANCE:
            gap = record["difference"][first]
            how = f"{name}, which is {abs(gap):.2f} standard deviations "
            how += f"{'higher' if gap > 0 else 'lower'} in the unlabeled rows"
        else:
            how = f"the spread of {name}"
        finding = f"{who} differ, most in {how}."
        advice = (
            "The estimate allows for this difference, but not for one in what was not measured. "
            "Make sure that the population named at the top is the one you mean, since target= "
            "changes what is estimated."
        )
    rows = [
        [
            wording.shortened(labels[column]),
            *(_mean_and_sd(record, stratum, column) for stratum in (0, 1)),
            f"{record['difference'][column]:+.2f}",
        ]
        for column in _ranked(record, _MAX_LISTED)
    ]
    explanation = (
        f"The mean and the spread of {wording.count(len(labels), 'column')} are compared, at the "
        f"{SIGNIFICANCE:.0%} level for all together, allowing for any weights and clusters."
    )
    header = ["Column", "Labeled mean (sd)", "Unlabeled mean (sd)", "Standardised difference"]
    judged: Verdict = "note" if record["differ"] else "ok"
    return Section(
        title, finding, judged, advice, [explanation], [Table(header, rows)], ["samples"]
    )


def _mean_and_sd(record: Record, stratum: int, column: int) -> str:
    unit = record["sds"][:, column].max()
    mean, sd = (wording.number(record[name][stratum, column], unit) for name in ("means", "sds"))
    return f"{mean} ({sd})"


def draw(records: Records) -> Figure:
    from ppci_nb.display import figure as style

    record = records["samples"]
    if not record["columns"]:
        return style.message("There is nothing on which to compare the samples.")
    columns = _ranked(record, _MAX_PLOTTED)
    gap, se = record["difference"][columns], record["se"][columns]
    figure, (axes,) = style.canvas(0.8 + 0.2 * len(columns))
    axes.axvline(0, color=style.GREY, linewidth=0.8)
    axes.errorbar(gap, range(len(gap)), xerr=1.96 * se, fmt="o", color=style.BLUE, ms=4.5)
    style.name_rows(axes, [record["columns"][column] for column in columns])
    axes.set_xlabel("unlabeled mean less labeled mean, in standard deviations, with 95% intervals")
    alt = "The difference between the two samples in each column. "
    return style.finished(figure, alt + section(records).finding)


def _frame(records: Records) -> pd.DataFrame:
    record = records["samples"]
    names = ["labeled_mean", "unlabeled_mean", "labeled_sd", "unlabeled_sd"]
    names += ["difference", "p_mean", "p_spread"]
    if not record["columns"]:
        return pd.DataFrame(columns=names)
    values = np.vstack([record[name] for name in ("means", "sds", *names[4:])])
    return pd.DataFrame(values.T, pd.Index(record["columns"], name="column"), names)


TOPIC = Topic(
    "samples",
    distil,
    section,
    {"samples": draw},
    {"samples_differ": lambda records: records["samples"]["differ"], "samples": _frame},
)
