"""Groups that share their models: their record, their rows of the table, and their section.

`records["table"]` has only the rows for everyone. `joined` adds the groups' rows after them.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from ppci_nb import wording
from ppci_nb.core.answer import Answer
from ppci_nb.core.ratios import from_linear, to_linear
from ppci_nb.core.small_groups import SmallGroups
from ppci_nb.core.tails import critical_value, share_below
from ppci_nb.display.topic import Record, Records, Section, Topic
from ppci_nb.errors import Message
from ppci_nb.io.origin import listed
from ppci_nb.report import table
from ppci_nb.report.labels import restored, stored
from ppci_nb.report.overview import notation

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_AT_EACH_END = 5
_MAX_CROSSED = 3_000
"""Of the rows whose covariances through shared clusters are kept."""


def distil(answer: Answer) -> Record | None:
    """Its arrays are (groups, rows for everyone)."""
    if (groups := answer.influence.small_groups) is None:
        return None
    estimates, level = answer.estimates, answer.design.level
    low, high = answer.limits.T
    values, se, df = groups.values.clip(low, high), groups.se, groups.df
    floor = np.where(values > estimates.floor, estimates.floor, np.nan)
    count = max(int(np.isfinite(values).sum()), 1)
    columns = {"estimate": values, "se": se}
    # Šidák's level is valid whatever the correlations.
    for prefix, each in (("", level), ("simultaneous_", level ** (1 / count))):
        margin = critical_value(each, df) * se
        for name, side in (("low", -1), ("high", 1)):
            columns[prefix + name] = from_linear(values, side * margin, floor).clip(low, high)
    t = np.abs(to_linear(values, estimates.null, floor)) / se.clip(min=1e-300)
    columns["p_value"] = 2 * share_below(-t, df)
    columns["p_adjusted"] = 1 - (1 - columns["p_value"]) ** count
    covariance, is_whole = _covariance(groups, answer.sampling_design.labeled.cluster is not None)
    return {
        "by": stored(answer.call.small_groups),
        "names": list(map(stored, groups.names)),
        "labeled": groups.labeled,
        "sizes": groups.sizes,
        "columns": columns,
        "df": df,
        "floor": floor,
        "covariance": {"row": covariance.row, "column": covariance.col, "value": covariance.data},
        "has_covariances": is_whole,
        "warnings": _of_lost_estimates(groups),
    }


def _covariance(groups: SmallGroups, has_clusters: bool) -> tuple[sparse.coo_array, bool]:
    """And whether it has the covariances between groups, which only clusters give."""
    root, (count, width) = groups.root, groups.values.shape
    if not has_clusters or count * width <= _MAX_CROSSED:
        return sparse.coo_array(root.T @ root), True
    entries = sparse.coo_array(root)
    rows, found = np.unique(
        entries.row * np.int64(count) + entries.col // width, return_inverse=True
    )
    apart = sparse.csr_array((entries.data, (found, entries.col)), (len(rows), root.shape[1]))
    return sparse.coo_array(apart.T @ apart), len(rows) == len(np.unique(entries.row))


def _of_lost_estimates(groups: SmallGroups) -> list[Message]:
    is_lost = np.isnan(groups.values[:, 0])
    if not is_lost.any():
        return []
    names = [name for name, lost in zip(groups.names, is_lost, strict=True) if lost]
    return [
        Message(
            f"Of the {len(groups.names):,} groups, {len(names):,} lack the labels for an estimate "
            f"of their own, such as {listed(names, 3)}. Label some of their rows; or "
            "result.shrink() gives them one from the other groups.",
            "groups-without-labels",
            option="by",
        )
    ]


def joined(records: Records) -> Records:
    """With the groups' rows in the table, whose covariance is then sparse."""
    if (record := records.get("small_groups")) is None:
        return records
    main, count = records["table"], len(record["names"])
    entries, size = record["covariance"], record["df"].size
    covariance = sparse.coo_array(
        (entries["value"], (entries["row"], entries["column"])), (size, size)
    )
    return {
        **records,
        "table": main
        | {name: main[name] * (1 + count) for name in ("outcome", "class", "term")}
        | {name: np.tile(main[name], 1 + count) for name in ("at", "is_leading")}
        | {name: np.append(main[name], record[name]) for name in ("df", "floor")}
        | {
            "group": [*main["group"], *(name for name in record["names"] for _ in main["group"])],
            "columns": {n: np.append(c, record["columns"][n]) for n, c in main["columns"].items()},
            "covariance": sparse.block_diag([main["covariance"], covariance], "csr"),
        },
    }


def frame(records: Records) -> pd.DataFrame:
    """The first row of the table, in each group."""
    record = records["small_groups"]
    index = pd.Index(list(map(restored, record["names"])), name=restored(record["by"]))
    columns: dict[str, Any] = {n: record["columns"][n][:, 0] for n in records["table"]["columns"]}
    return pd.DataFrame(
        columns | {"n_labeled": record["labeled"], "n": record["sizes"]}, index, copy=True
    )


def section(records: Records) -> Section:
    every, overview = frame(records), records["overview"]
    rows = every.dropna(subset="estimate").sort_values("estimate", ascending=False)
    finding = (
        f"There are {len(every):,} groups, with a median of "
        f"{wording.count(every['n_labeled'].median(), 'label')}."
    )
    if len(rows) > 2 * _AT_EACH_END:
        rows = pd.concat([rows[:_AT_EACH_END], rows[-_AT_EACH_END:]])
        finding += " These are the highest and the lowest; result.groups has all."
    rows = rows.assign(is_lift=notation(overview).is_lift)
    by = str(every.index.name)
    return Section(
        f"By {by}",
        finding,
        explanation=[
            "The groups share their models, and each corrects them with its own labels. A group "
            "with few labels takes the size of its noise from the others. The extremes are partly "
            "luck: result.shrink() allows for that."
        ],
        tables=[table.cells(rows, list(map(str, rows.index)), overview["level"], by)],
        plots=["groups"],
    )


def draw(records: Records) -> Figure:
    from ppci_nb.display.ordered import in_order

    rows, overview = frame(records).dropna(subset="estimate"), records["overview"]
    what = table.axis_label(records, of_first_response=True)
    label = f"{what}, with its {wording.level(overview['level'])} interval"
    return in_order(rows, label, str(rows.index.name), overview["estimate"])


TOPIC = Topic("small_groups", distil, section, {"groups": draw})
