"""The table of all the estimates: its record, its frame, its section and its forest plot."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ppci_nb import wording
from ppci_nb.arrays import Floats
from ppci_nb.checks import ratios
from ppci_nb.core.answer import Answer
from ppci_nb.core.groups import everyone_among, simultaneous
from ppci_nb.display.topic import Record, Records, Section, Table, Topic
from ppci_nb.estimands.declaration import estimand_saved_as
from ppci_nb.io.limits import check_size
from ppci_nb.report.labels import restored, stored
from ppci_nb.report.overview import has_several_responses, is_leaderboard, notation, title

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_SHOWN, _MAX_PANELS = 40, 12
_PLOTTED = ("estimate", "low", "high", "simultaneous_low", "simultaneous_high")


def distil(answer: Answer) -> Record:
    design, estimates = answer.design, answer.estimates
    labels, everyone = estimates.labels, everyone_among({label.group for label in estimates.labels})
    return {
        "outcome": [stored(label.outcome) for label in labels],
        "class": [one.subject if one.label is None else stored(one.label) for one in labels],
        "group": [everyone if label.group is None else stored(label.group) for label in labels],
        "term": [label.full_term for label in labels],
        "at": np.array([np.nan if label.at is None else label.at for label in labels]),
        "is_leading": np.array([label.is_leading for label in labels]),
        "columns": simultaneous(estimates, design.level, design.seed),
        "covariance": estimates.covariance,
        "df": estimates.df,
        "floor": estimates.floor,
        "limits": answer.limits,
        "open_ended": estimates.open_ended(design.level),
        **ratios.distil(answer),
    }


def frame(records: Records) -> pd.DataFrame:
    record = records["table"]
    names = {name: list(map(restored, record[name])) for name in ("outcome", "group", "term")}
    return pd.DataFrame({**names, "at": record["at"], **record["columns"]}, copy=True)


def covariance(record: Record, rows: Sequence[int]) -> Floats:
    """Of these rows. That of small groups is held sparsely."""
    check_size(len(rows), len(rows), "The covariance", "Use result.difference or result.combine.")
    some = record["covariance"][list(rows)][:, list(rows)]
    return np.array(some.toarray() if hasattr(some, "toarray") else some)


def marked(records: Records) -> pd.DataFrame:
    """The frame, with what a display must know of each row."""
    rows, is_leading = frame(records), records["table"]["is_leading"]
    classes = ["" if name is None else str(restored(name)) for name in records["table"]["class"]]
    return rows.assign(
        is_leading=is_leading,
        is_curve="along" in records or "survival" in records,
        is_lift=is_leading & notation(records["overview"]).is_lift,
        outcome_class=classes,
        bare_term=[
            str(term).removeprefix(f"{name}: ") if name else str(term)
            for term, name in zip(rows["term"], classes, strict=True)
        ],
    )


def listing(records: Records) -> list[Record]:
    """A plain row for each estimate."""
    return frame(records).astype({"outcome": str, "group": str}).to_dict("records")


def row_names(rows: pd.DataFrame) -> list[str]:
    """Each row by those of its outcome, group and term in which the rows differ."""
    text = rows[["outcome", "group", "term"]].astype(str)
    if rows["at"].nunique(dropna=False) > 1:
        is_level = "is_curve" in rows and not rows["is_curve"].any()
        text["at"] = [
            "" if np.isnan(at) else f"{'q =' if is_level else 'at'} {at:g}" for at in rows["at"]
        ]
    telling = [name for name in text if text[name].nunique() > 1] or ["term"]
    return [", ".join(filter(None, parts)) for parts in text[telling].itertuples(index=False)]


def section(records: Records) -> Section | None:
    every, level = marked(records), wording.level(records["overview"]["level"])
    rows = every[every["group"] == every["group"][0]]
    if len(rows) == 1 or "along" in records or is_leaderboard(records):
        return None
    declared = estimand_saved_as(records["overview"]["estimand"])
    if declared is not None and declared.prose.is_regression:
        return _regression_table(rows, len(every), level, records)
    is_leading = records["table"]["is_leading"][rows.index]
    has_several = is_leading.sum() > 1
    if len(rows) > _MAX_SHOWN:
        rows = rows[is_leading][:_MAX_SHOWN]
    first = "effect" if records["procedure"]["is_effect"] else "estimate"
    others = "means" if rows["at"].isna().all() or "survival" in records else "quantiles"
    finding = f"The {first}, and the {others} behind it."
    if has_several:
        finding = (
            "Each interval is for one row chosen beforehand. The simultaneous ones hold for all "
            "the rows together."
        )
    if len(rows) < len(every):
        finding += f" result.table has all {len(every):,} rows."
    if "instrument" in records and not has_several:
        finding = "The instrument's effect on the outcome (the reduced form), over the first stage."
    # The section on groups draws the comparisons of several arms.
    is_drawn = has_several and ("groups" not in records or has_several_responses(records))
    return Section(
        "Estimates",
        finding,
        tables=[cells(rows, row_names(rows), records["overview"]["level"], together=has_several)],
        plots=["table"] if is_drawn else [],
    )


def cells(
    rows: pd.DataFrame, names: Sequence[str], level: float, corner: str = "", together: bool = True
) -> Table:
    """From the columns of a table. `together` adds the simultaneous intervals."""
    header = [wording.shortened(corner), "Estimate", "SE", f"{wording.level(level)} interval"]
    if together:
        header.append("Simultaneous")
    body = []
    for name, row in zip(names, rows.itertuples(), strict=True):
        written = wording.Notation(getattr(row, "is_lift", False))
        figures = [
            written.number(row.estimate, row.se),
            written.size(row.se),
            written.interval(row.low, row.high, row.se),
        ]
        if together:
            figures.append(written.interval(row.simultaneous_low, row.simultaneous_high, row.se))
        body.append([wording.shortened(name, 44), *figures])
    return Table(header, body)


def _regression_table(rows: pd.DataFrame, count: int, level: str, records: Records) -> Section:
    has_tests = records["overview"]["estimand"] != "Predicted mean"
    finding = "Each interval is for one row chosen beforehand."
    if has_tests:
        finding = "Each interval and p-value is for one term chosen beforehand."
    if min(len(rows), _MAX_SHOWN) < count:
        finding += f" result.table has all {count:,} rows."
    header = ["", "Estimate", "SE", f"{level} interval", "p-value"]
    body = [
        [
            wording.shortened(row.term, 30),
            wording.number(row.estimate, row.se),
            wording.number(row.se),
            wording.interval(row.low, row.high, row.se),
            wording.p_value(row.p_value).removeprefix("p ").removeprefix("= "),
        ]
        for row in rows[:_MAX_SHOWN].itertuples()
    ]
    shown = slice(None if has_tests else -1)
    table = Table(header[shown], [line[shown] for line in body])
    is_drawn = len(rows) > 2 and len(rows) == count  # If not, the section on groups draws them.
    heading = f"{records['overview']['estimand']}s"
    return Section(heading, finding, tables=[table], plots=["table"] * is_drawn)


def axis_label(records: Records, of_first_response: bool = False) -> str:
    """What the leading rows are, and of which outcome."""
    overview = records["overview"]
    return overview.get("first_axis" if of_first_response else "axis") or title(overview)


def group_name(records: Records, group: Hashable) -> str:
    """With its column, since a plot has no heading to say what 0 and 1 are."""
    if str(group) == str(records["table"]["group"][0]):
        return str(group)
    by = str(restored(records["provenance"]["options"]["by"]))
    return f"{wording.shortened(by, 16)} = {group}"


def draw(records: Records) -> Figure:
    """The leading rows. Each outcome has an axis in its own units, unless they are ratios."""
    from ppci_nb.display import figure as style
    from ppci_nb.display.plots import forest

    overview, rows = records["overview"], marked(records)[records["table"]["is_leading"]]
    if len(rows) > _MAX_SHOWN:
        rows = rows[rows["group"] == rows["group"][0]][:_MAX_SHOWN]
    rows = rows.assign(group=[group_name(records, group) for group in rows["group"]])
    rows = rows.assign(name=row_names(rows))
    panels, written = [rows], notation(overview)
    if overview["scale"] == "difference":
        panels = [panel for _, panel in rows.groupby("outcome", sort=False)][:_MAX_PANELS]
    heights = [len(panel) + 0.4 for panel in panels]
    size = 0.7 + 0.3 * len(panels) + 0.22 * sum(heights)
    figure, every = style.canvas(size, rows=len(panels), height_ratios=heights)
    label, columns = (
        f"{wording.level(overview['level'])} interval",
        _PLOTTED[: 5 if len(rows) > 1 else 3],
    )
    for axes, panel in zip(every, panels, strict=True):
        on_logs = overview["scale"].endswith("ratio")
        forest(
            axes,
            list(panel["name"]),
            panel[list(columns)].to_numpy(),
            label,
            overview["null"],
            on_logs,
        )
        style.write_ticks(axes.xaxis, written)
    left_out = int(records["table"]["is_leading"].sum()) - sum(map(len, panels))
    every[-1].set_xlabel(
        axis_label(records) + (f"; {left_out:,} more in result.table" if left_out else "")
    )
    style.legend(figure, every[0])
    described = (
        f"{row.name}: {written.number(row.estimate, row.se)} "
        f"({written.interval(row.low, row.high, row.se)})"
        for row in rows[:_MAX_PANELS].itertuples()
    )
    return style.finished(figure, f"Forest plot of the estimates. {'; '.join(described)}.")


def _fieller_sets(records: Records) -> dict[int, list[tuple[float, float]]]:
    return {ratio["row"]: list(map(tuple, ratio["set"])) for ratio in records["table"]["fieller"]}


TOPIC = Topic("table", distil, section, {"table": draw}, {"fieller_sets": _fieller_sets})
