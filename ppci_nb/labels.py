"""Say which rows to label next, and take their labels back."""

import warnings
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from ppci_nb.analysis import open_call
from ppci_nb.data import read_table
from ppci_nb.data.labels.collection import Collection
from ppci_nb.data.labels.settling import RULES
from ppci_nb.data.labels.sources import Source, sources_of
from ppci_nb.data.outcomes import as_names
from ppci_nb.data.ratings import Ratings
from ppci_nb.errors import InputError, Message, PPCIWarning, did_you_mean
from ppci_nb.estimands import Estimand
from ppci_nb.followups.choosing.pool import Pool, with_empty_columns
from ppci_nb.followups.choosing.wave import Wish, draw_wave
from ppci_nb.io.label_store import SETTLING, LabelStore, is_label_store
from ppci_nb.io.origin import listed
from ppci_nb.io.row_keys import RowKey
from ppci_nb.io.writing import PathLike, as_path
from ppci_nb.options import explaining_slips
from ppci_nb.parallel import single_threaded_blas
from ppci_nb.report.choice import Choice
from ppci_nb.report.followup import checked
from ppci_nb.report.label_history import LabelHistory, overlap


@explaining_slips
def choose(
    data: Any,
    *,
    outcome: Hashable | Ratings | Sequence[Hashable | Ratings],
    estimand: Estimand,
    budget: float | None = None,
    width: float | None = None,
    cost: Hashable | float | None = None,
    sd: float | None = None,
    aim: str = "first",
    uniform_share: float = 0.2,
    key: Hashable | None = None,
    **options: Any,
) -> Choice:
    """Draw the rows whose labels will narrow the interval most, at random with known probabilities.

    Fill in `choice.rows` in `choice.table`. Then choose again from that table, or pass it to
    `estimate`. The estimate is valid however wrong the models behind the choice were.

    Args:
        budget: How many rows to label in this wave; with `cost`, how much to spend.
        width: Draw as many as an interval of this width needs, within any `budget`.
            `choice.cost` is then the budget for that width.
        cost: The column with the cost of labeling each row, or one number.
        sd: A guess at the outcome's noise, for the expected width before there are labels.
        aim: "first" for the first row of the result's table, or "all" for all its effects or terms.
        uniform_share: The share of the budget that is spread evenly, against wrong models. From
            0.05 to 1, which is a uniform draw.
        key: The column that names each row. Labels then find their rows however the table is
            sorted, filtered or added to.
        options: Those of `estimate`. With `cluster`, whole clusters are drawn. `labeling` gives the
            probabilities of labels that are there already.
    """
    wish = wish_of(budget, width, sd, aim, uniform_share)
    with single_threaded_blas():
        pool = open_pool(data, estimand, cost, key, outcome=outcome, **options)
        _refuse_repeated_index(pool.table.index)
        choice = Choice(draw_wave(pool, wish))
    for warning in choice.warnings:
        warnings.warn(warning, PPCIWarning, stacklevel=3)
    return choice


def collect(
    table: Any,
    labels: Any,
    *,
    key: Hashable | None = None,
    path: PathLike | None = None,
    who: str | Sequence[str] | None = None,
    answers: Any = None,
    settle: Any = None,
) -> pd.DataFrame:
    """A copy of the table with the labels from sheets and label stores.

    A sheet that was collected before may be corrected and collected again. Where two sources
    disagree, nothing is changed until `settle` decides.

    Args:
        table: `choice.table`, or what `collect` last gave. A store needs only the original table.
        labels: A sheet that `choice.to_sheet` wrote, now filled in; the file that `ppci.label`
            keeps; with `key`, a plain file of keys and labels; or a list of them.
        key: The column that names each row. One that `choose` or `label` had is used anyway.
        path: A label store to add them to, with who gave each and when. Its labels are collected
            too. It is made if it does not exist.
        who: One name, or one for each source. A sheet's column "labeled by" comes first. For
            `Ratings`, it is the rater's column, which then gets the labels.
        answers: What a label may be, as in `ppci.label`. By default, what the sheet offered.
        settle: A sheet from `label_history(...).to_sheet`, with your decision on each disagreement.
            Or a rule: "new" replaces earlier labels, "table" keeps them, "majority" counts, and
            "mean" averages numbers.
    """
    frame, sources = read_table(table), sources_of(labels, who)
    row_key = None if key is None else RowKey.of(frame, key)
    store = None if path is None else LabelStore(path)
    if store is not None:
        sources = [source for source in sources if source.name != Source.of(path, 0, None).name]
    rule, settlement = _settling(settle, len(sources) + 1)

    def heard() -> Collection:
        return Collection(frame, sources, store, row_key, answers, rule, settlement)

    filled = (collection := heard()).table()
    if store is not None:
        seen = store.revision, store.last_event
        with store.writing() as writer:
            if seen != (store.revision, store.last_event):  # Another run wrote in between.
                filled = (collection := heard()).table()
            collection.write(writer)
    if collection.events and (said := overlap(collection)):
        print(said)
    for warning in collection.warnings():
        warnings.warn(warning, PPCIWarning, stacklevel=2)
    return filled


def label_history(
    table: Any,
    labels: Any,
    *,
    key: Hashable | None = None,
    who: str | Sequence[str] | None = None,
    answers: Any = None,
) -> LabelHistory:
    """Every label in some sheets and stores, with who gave it and when, and where they disagree.

    It takes what `collect` takes, and changes nothing.
    """
    frame, sources = read_table(table), sources_of(labels, who)
    row_key = None if key is None else RowKey.of(frame, key)
    record = next((source for source in sources if is_label_store(source.given)), None)
    store = None if record is None else LabelStore(record.given)
    others = [source for source in sources if source is not record]
    return LabelHistory(Collection(frame, others, store, row_key, answers))


def _settling(settle: Any, number: int) -> tuple[Any, Source | None]:
    """A rule, or else a sheet."""
    if settle is None or (isinstance(settle, str) and settle in RULES):
        return settle, None
    if isinstance(settle, bool) or (isinstance(settle, str) and not as_path(settle).exists()):
        raise InputError(
            f"settle= takes {listed(RULES)}, or a sheet that exists; not {settle!r}."
            + did_you_mean(settle, RULES),
            code="bad-option",
            option="settle",
        )
    return None, Source.of(settle, number, SETTLING)


def open_pool(data: Any, estimand: Estimand, cost: Any, key: Any = None, **options: Any) -> Pool:
    """Refuses now what `estimate` would refuse after the labeling."""
    notes: list[Message] = []
    panels = [one for one in as_names(options.get("outcome")) if isinstance(one, Ratings)]
    if raters := [name for panel in panels for name in panel.raters]:
        data, notes = with_empty_columns(read_table(data), raters, raters)
    pool = Pool.of(open_call(data, estimand, options, is_kept=True), cost, key)
    estimand.refuse_columns(pool.asked)
    return replace(pool, notes=[*notes, *pool.notes])


def _refuse_repeated_index(index: pd.Index) -> None:
    if index.has_duplicates:
        raise InputError(
            f"The index of the data repeats {listed(index[index.duplicated()].unique(), 3)}, so it "
            "cannot say which rows to label. Use data.reset_index(drop=True).",
            code="repeated-index",
        )


def wish_of(budget: Any, width: Any, sd: Any, aim: Any, uniform_share: Any) -> Wish:
    if budget is None and width is None:
        raise InputError(
            "Give budget=, the number of rows to label; or width=, the width to reach.",
            code="missing-option",
            option="budget",
        )
    if not (isinstance(aim, str) and aim in ("first", "all")):
        raise InputError(
            f"aim= must be 'first' or 'all', not {aim!r}.", code="bad-option", option="aim"
        )
    budget, width, sd = (
        None
        if value is None
        else checked(name, value, "a number above zero", lambda number: number > 0)
        for name, value in (("budget", budget), ("width", width), ("sd", sd))
    )
    share = checked(
        "uniform_share", uniform_share, "from 0.05 to 1", lambda number: 0.05 <= number <= 1
    )
    return Wish(budget, width, sd, aim == "all", share)
