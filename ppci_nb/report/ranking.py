"""Systems, or the players of a `versus` term, in order, with the ranks that each could have."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ppci_nb import wording
from ppci_nb.core.answer import Answer, Contest
from ppci_nb.core.estimates import Estimates
from ppci_nb.core.tails import critical_value, share_below
from ppci_nb.display.topic import Record, Records, Section, Table, Topic
from ppci_nb.report import table
from ppci_nb.report.labels import restored, stored

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TITLE = "Ranking"
_MAX_PANELS, _PANELS_IN_A_ROW = 12, 4
_DRAWS, _DRAWN_CELLS = 10_000, 2e8
_MAX_SHOWN, _MAX_GROUPS_SHOWN = 40, 5
_COLUMNS = ("player", "score", "best_rank", "worst_rank")


def distil(answer: Answer) -> Record | None:
    if not answer.contests:
        return None
    first, *others = answer.contests
    level, seed = answer.design.level, answer.design.seed
    groups = [
        {"group": stored(contest.group), **_ranks(contest, answer.estimates, level, seed)}
        for contest in others
        if contest.group is not None
    ]
    kept = [{name: group[name] for name in ("group", *_COLUMNS)} for group in groups]
    return _ranks(first, answer.estimates, level, seed) | {"groups": kept}


def _ranks(contest: Contest, estimates: Estimates, level: float, seed: int) -> Record:
    """From simultaneous intervals for the differences of all pairs, so that all hold together."""
    players, fixed = estimates.take(contest.rows.tolist()), len(contest.players) - len(contest.rows)
    scores, covariance = np.pad(players.values, (0, fixed)), np.pad(players.covariance, (0, fixed))
    df = np.pad(players.df, (0, fixed), constant_values=np.inf)
    se = np.sqrt((np.add.outer(np.diag(covariance), np.diag(covariance)) - 2 * covariance).clip(0))
    scale = np.where(se > 0, se, np.inf)
    draws = int(np.clip(_DRAWN_CELLS // se.size, 500, _DRAWS))
    errors = np.random.default_rng(seed).multivariate_normal(
        0 * scores, covariance, draws, check_valid="ignore"
    )
    largest = np.max(
        [np.max((errors[:, [j]] - errors) / scale[j], axis=1) for j in range(len(se))], 0
    )
    each = 1 - 2 * share_below(-np.quantile(largest, level), np.inf)
    margin = se * critical_value(max(float(each), level), np.minimum.outer(df, df))
    merit = -scores if contest.lowest_wins else scores
    beats, order = (
        np.subtract.outer(merit, merit) > margin + 1e-12,
        np.argsort(-merit, kind="stable"),
    )
    ends = np.pad(players.intervals(level), ((0, fixed), (0, 0)))
    return {
        "player": [contest.players[place] for place in order],
        "score": scores[order],
        "best_rank": 1 + beats.sum(axis=0)[order],
        "worst_rank": len(scores) - beats.sum(axis=1)[order],
        "reference": contest.players[-1] if fixed else None,
        "ends": ends[order],
        "se": se[np.ix_(order, order)],
        "margin": margin[np.ix_(order, order)],
    }


def frame(records: Records) -> pd.DataFrame:
    return _frame(records["ranking"])


def _frame(record: Record) -> pd.DataFrame:
    index = pd.RangeIndex(1, len(record["player"]) + 1, name="rank")
    return pd.DataFrame({name: record[name] for name in _COLUMNS}, index, copy=True)


def by_group(records: Records) -> pd.DataFrame | None:
    groups = records["ranking"].get("groups")
    if not groups:
        return None
    return pd.concat(
        list(map(_frame, groups)), keys=[restored(g["group"]) for g in groups], names=["group"]
    )


def differences(records: Records) -> pd.DataFrame | None:
    """Of every pair, with intervals that hold for all of them together. Older files have none."""
    if "se" not in (record := records["ranking"]):
        return None
    a, b = np.triu_indices(len(record["player"]), 1)
    players, gap, margin = (
        np.array(record["player"], object),
        record["score"][a] - record["score"][b],
        record["margin"][a, b],
    )
    return pd.DataFrame(
        {
            "a": players[a],
            "b": players[b],
            "estimate": gap,
            "se": record["se"][a, b],
            "simultaneous_low": gap - margin,
            "simultaneous_high": gap + margin,
            "differ": np.abs(gap) > margin + 1e-12,
        }
    )


def section(records: Records) -> Section:
    record, rows = records["ranking"], frame(records)
    level, se = wording.level(records["overview"]["level"]), records["overview"]["se"]
    header = ["", "Score", "Possible ranks"]
    cells = [
        [
            f"{row.Index}. {wording.shortened(row.player)}",
            wording.number(row.score, se),
            span(row.best_rank, row.worst_rank),
        ]
        for row in rows[:_MAX_SHOWN].itertuples()
    ]
    finding = f"With {level} confidence, every true rank is within its range."
    if record["reference"] is not None:
        finding = f"Scores are against {record['reference']}. {finding}"
    else:
        header.insert(2, f"{level} interval")
        for row, (low, high) in zip(cells, record["ends"], strict=False):
            row.insert(2, wording.interval(low, high, se))
        leaders = [*map(wording.shortened, rows["player"][rows["best_rank"] == 1])]
        first = "is the best" if len(leaders) == 1 else "could each be the best"
        outcome = wording.shortened(records["overview"]["outcome"])
        finding = f"By the mean of {outcome}, {wording.some_of(leaders, 5)} {first}. {finding}"
    if len(rows) > _MAX_SHOWN:
        finding += f' result.diagnostics["ranking"] has all {len(rows):,}.'
    explanation = []
    tables = [Table(header, cells)]
    if groups := record.get("groups"):
        tables.append(
            _by_group_table(rows["player"][:_MAX_SHOWN].tolist(), groups[:_MAX_GROUPS_SHOWN], se)
        )
        explanation.append(
            "The second table has the score and the possible ranks within a group. "
            'result.diagnostics["ranking_by_group"] has every group.'
        )
    plots = ["ranking"] if "se" in record else []
    plots += ["groups"] * bool(groups)
    return Section(TITLE, finding, explanation=explanation, tables=tables, plots=plots)


def span(best: int, worst: int, link: str = " to ") -> str:
    return f"{best}" + f"{link}{worst}" * int(worst > best)


def _by_group_table(players: list[str], groups: list[Record], se: float) -> Table:
    columns = [
        {
            row.player: f"{wording.number(row.score, 10 * se)} "
            f"({span(row.best_rank, row.worst_rank, '–')})"
            for row in _frame(group).itertuples()
        }
        for group in groups
    ]
    header = ["", *(wording.shortened(str(restored(group["group"])), 14) for group in groups)]
    return Table(
        header,
        [[wording.shortened(name, 18), *(c.get(name, "") for c in columns)] for name in players],
    )


def draw(records: Records) -> Figure:
    """The scores, and beside them which pairs can be told apart."""
    from matplotlib.colors import ListedColormap, to_rgba

    from ppci_nb.display import figure as style

    record, overview = records["ranking"], records["overview"]
    if "se" not in record:
        return style.message("This result was saved without its differences.")
    count = min(len(record["player"]), _MAX_SHOWN)
    names, scores, places = record["player"][:count], record["score"][:count], np.arange(count)
    figure, (left, right) = style.canvas(1.4 + 0.21 * count, columns=2, width_ratios=[1.1, 1])
    left.hlines(places, *record["ends"][:count].T, color=style.BLUE, linewidth=2)
    left.plot(scores, places, "o", color=style.BLUE, ms=4.5)
    style.name_rows(left, [f"{place + 1}. {name}" for place, name in enumerate(names)], 26)
    more = f"; the first {count} of {len(record['player'])}" * (count < len(record["player"]))
    left.set_xlabel(
        f"{wording.shortened(overview['outcome'], 30)}, "
        f"{wording.level(overview['level'])} interval{more}"
    )
    is_apart = np.abs(np.subtract.outer(scores, scores)) > record["margin"][:count, :count] + 1e-12
    state = np.where(is_apart, 2 * (places[:, None] < places), 1).astype(float)
    np.fill_diagonal(state, np.nan)
    colours = [to_rgba(style.GREY, 0.15), to_rgba(style.ORANGE, 0.85), to_rgba(style.BLUE, 0.35)]
    right.pcolormesh(
        places + 1,
        places,
        state,
        cmap=ListedColormap(colours),
        vmin=0,
        vmax=2,
        edgecolors="white",
        lw=0.5,
    )
    right.set_ylim(left.get_ylim())
    right.set_xticks(places[:: 1 + count // 17] + 1)
    right.set_xlabel("against the one of this rank")
    style.without_y_axis(right)
    for label, colour in zip(
        ("better", "cannot be told apart", "worse"), colours[::-1], strict=True
    ):
        right.fill([], [], color=colour, lw=0, label=label)
    style.legend(figure, right)
    return style.finished(
        figure, f"Scores in order, and which pairs differ. {section(records).finding}"
    )


def draw_groups(records: Records) -> Figure:
    """A panel for each group, on one axis and in the order of the whole ranking."""
    from ppci_nb.display import figure as style

    record, overview, rows = records["ranking"], records["overview"], table.marked(records)
    response = rows[["outcome", "outcome_class"]]
    rows = rows[(response == response.iloc[0]).all(axis=1)]
    players, groups = record["player"][:_MAX_SHOWN], record["groups"][:_MAX_PANELS]
    lines = math.ceil(len(groups) / _PANELS_IN_A_ROW)
    columns = math.ceil(len(groups) / lines)
    height = 0.6 + lines * (0.5 + 0.21 * len(players))
    figure, panels = style.canvas(height, columns, lines, sharex=True, sharey=True)
    described, places = [], np.arange(len(players))
    for axes, ranks in zip(panels, groups, strict=False):
        group = restored(ranks["group"])
        own = rows[rows["group"].map(str) == str(group)].set_index("bare_term").reindex(players)
        axes.hlines(places, own["low"], own["high"], color=style.BLUE, linewidth=2)
        axes.plot(own["estimate"], places, "o", color=style.BLUE, ms=4.5)
        axes.set_title(wording.shortened(table.group_name(records, group), 22))
        axes.tick_params(labelbottom=True)
        style.name_rows(axes, players, 22)
        described.append(f"{axes.get_title()}: {ranks['player'][0]} leads")
    for axes in panels[len(groups) :]:
        axes.remove()
    more = f"; {len(groups)} of {len(record['groups'])} groups" * (
        len(groups) < len(record["groups"])
    )
    figure.supxlabel(
        f"{wording.shortened(overview['outcome'], 30)}, "
        f"{wording.level(overview['level'])} interval{more}",
        color=style.INK,
        fontsize=9,
    )
    return style.finished(figure, f"Scores in each group. {'; '.join(described)}.")


TOPIC = Topic(
    "ranking",
    distil,
    section,
    {"ranking": draw},
    {"ranking": frame, "ranking_by_group": by_group, "differences": differences},
)
