"""Whether a few rows, or clusters, carry the estimate."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ppci_nb import wording
from ppci_nb.arrays import Floats, Integers
from ppci_nb.core.answer import Answer
from ppci_nb.core.findings import Findings, Replicate
from ppci_nb.core.scores import Update
from ppci_nb.core.sums import Units
from ppci_nb.display.topic import Record, Records, Section, Table, Topic, verdict
from ppci_nb.errors import Message
from ppci_nb.io.streams.remaining import places_of_the_rest

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Short of these, a long tail makes the interval wide, and no less likely to cover.
_MAX_SHARE = 0.75
_FEW, _MAX_SHARE_OF_FEW = 5, 0.9
_MAX_KEPT = 20
REMEDY = (
    "Check these rows for errors. If they are right, report the estimate with and without them, "
    "or use a less skewed outcome."
)
_NOTABLE_SHARE = 0.2
_MAX_LISTED = 5


def distil(findings: Findings) -> Record | None:
    replicate, study = findings.replicates[0], findings.design.study
    rows, position = study.labeled, study.places
    others = _unlabeled(replicate) if rows.cluster is None else []
    variance = float(replicate.estimates.covariance[0, 0])
    return _record(replicate.influence, rows.cluster, position, rows.y, others, variance)


def of_answer(answer: Answer) -> Record | None:
    """For a first row that is no design's own effect. No one row can move a quantile far."""
    estimates, study = answer.estimates, answer.sampling_design.study
    if estimates.inverted:
        return None
    pull, position = answer.influence.contributions(0), study.places
    if len(pull) > len(position):  # They are those of the whole table.
        position = np.arange(len(pull))
    cluster, variance = answer.influence.labeled[0].cluster, answer.parts[0].within_repeats
    first_table = len(answer.call.frame) if answer.call.places is None else np.inf
    record = _record(pull, cluster, position, np.nan * pull, [], variance, first_table)
    return record and record | {"of": {"estimate": estimates.values[0], "se": estimates.se[0]}}


def _record(
    pull: Floats,
    cluster: Units | None,
    position: Integers,
    y: Floats,
    others: list[Record],
    variance: float,
    first_table: float = np.inf,
) -> Record | None:
    """The first four have an entry for each row, and `others` are entries for further rows.

    Positions beyond the rows of the `first_table` are in a second one that was stacked below it.
    """
    if not variance > 0:
        return None
    first, unit = np.arange(len(pull)), "row"
    if cluster is not None:
        _, first, codes = np.unique(cluster, return_index=True, return_inverse=True)
        pull, unit = np.bincount(codes, pull).astype(np.float64), "cluster"
    entries: list[Record] = [
        {"table": "data", "row": int(position[row]), "outcome": float(y[row]), "pull": float(move)}
        for row, move in zip(first[_largest(pull)], pull[_largest(pull)], strict=True)
    ]
    for entry in entries:
        if entry["row"] >= first_table:
            entry |= {"table": "unlabeled", "row": int(entry["row"] - first_table)}
    entries = sorted(entries + others, key=lambda entry: -abs(entry["pull"]))[:_MAX_KEPT]
    # Clusters shared with the unlabeled rows can cancel, and leave less than their squares.
    variance = max(variance, float(pull @ pull))
    for entry in entries:
        entry["share"] = min(entry["pull"] ** 2 / variance, 1.0)
    record: Record = {"unit": unit, "entries": entries}
    few = sum(entry["share"] for entry in entries[:_FEW])
    # Among few units, the largest has a large share by sampling noise alone.
    dominated = entries[0]["share"] > max(_MAX_SHARE, 20 / len(pull))
    dominated |= few > max(_MAX_SHARE_OF_FEW, 80 / len(pull))
    warning = Message(
        f"A few {unit}s dominate the result. {describe(record, np.sqrt(variance))} The interval "
        f"may be too narrow. {REMEDY}",
        "influential-rows",
    )
    return record | {"warnings": [warning] if dominated else []}


def _largest(pull: Floats) -> Integers:
    size = -np.abs(pull)
    top = np.argpartition(size, min(_MAX_KEPT, len(size) - 1))[:_MAX_KEPT]
    return top[np.argsort(size[top])]


def _unlabeled(replicate: Replicate) -> list[Record]:
    """Among the unlabeled rows in memory, where an extreme covariate can sway the regression."""
    design, stratum = replicate.held.design, replicate.held.unlabeled
    source = design.study.unlabeled
    if stratum is None or source is None:
        return []
    effect = stratum.gather(lambda scores, fold: scores.effects(Update()) @ replicate.gradient)
    inside = stratum.sample.contrast.denominator
    effect -= inside * (stratum.share @ effect) / (stratum.share @ inside or 1.0)
    pull = (1 - design.kappa) / source.total_weight * stratum.sample.weight * effect
    table, position = "unlabeled", source.sample.position
    if design.study.single_table:
        table, position = "data", places_of_the_rest(design.study.places, position)
    return [
        {"table": table, "row": position[row], "outcome": np.nan, "pull": pull[row]}
        for row in _largest(pull)
    ]


def entry_name(record: Record, entry: Record) -> str:
    """Never "row 7", which in an input error is the label 7 of the index."""
    place = f"position {entry['row']}"
    if entry["table"] == "unlabeled":
        place += " of unlabeled"
    return place if record["unit"] == "row" else f"the cluster at {place}"


def describe(record: Record, se: float) -> str:
    entries = record["entries"]
    few = sum(entry["share"] for entry in entries[:_FEW])
    where = entry_name(record, entries[0])
    if record["unit"] == "row":
        where = f"at {where}"
    return (
        f"The most influential, {where} (counting rows from 0), moves the estimate "
        f"by {wording.number(abs(entries[0]['pull']), se)} and makes up "
        f"{wording.percent(entries[0]['share'])} of its variance; the top {len(entries[:_FEW])} "
        f"make up {wording.percent(min(few, 1.0))}."
    )


def section(records: Records) -> Section:
    record, overview = records["influence"], records["overview"]
    se, entries, by_row = overview["se"], record["entries"], record["unit"] == "row"
    header = [record["unit"].capitalize(), "Estimate without it", "Share of variance"]
    rows = [
        [
            entry_name(record, entry).capitalize(),
            wording.number(overview["estimate"] - entry["pull"], se),
            wording.percent(entry["share"]),
        ]
        for entry in entries[:_MAX_LISTED]
    ]
    if by_row and "of" not in record:
        header.insert(1, wording.shortened(overview["outcome"]))
        for row, entry in zip(rows, entries, strict=False):
            row.insert(1, "none" if np.isnan(entry["outcome"]) else f"{entry['outcome']:,.6g}")
    notable = entries[0]["share"] > _NOTABLE_SHARE
    return Section(
        f"Influential {record['unit']}s",
        describe(record, se),
        verdict(record, notable and by_row),
        REMEDY if record["warnings"] or (notable and by_row) else "",
        ["Positions are those of .iloc. The estimate without one is a first-order guess."],
        [Table(header, rows)],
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
