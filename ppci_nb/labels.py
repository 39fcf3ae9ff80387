"""Say which rows to label next, and take their labels back."""

import warnings
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ppci_nb.analysis import open_call
from ppci_nb.data import read_table
from ppci_nb.data.chosen_rows import LABEL_CHANCE, chosen_rows
from ppci_nb.data.new_labels import with_labels, with_stored_labels
from ppci_nb.errors import InputError, Message, PPCIWarning
from ppci_nb.estimands import Estimand
from ppci_nb.followups.choosing.pool import Pool
from ppci_nb.followups.choosing.wave import Wish, draw_wave
from ppci_nb.io.label_store import LabelStore, is_label_store
from ppci_nb.io.origin import Header, Origin, listed
from ppci_nb.io.sheets import read_sheet
from ppci_nb.options import explaining_slips
from ppci_nb.parallel import single_threaded_blas
from ppci_nb.report.choice import Choice
from ppci_nb.report.followup import checked


@explaining_slips
def choose(
    data: Any,
    *,
    outcome: Hashable | Sequence[Hashable],
    estimand: Estimand,
    budget: float | None = None,
    width: float | None = None,
    cost: Hashable | float | None = None,
    sd: float | None = None,
    aim: str = "first",
    uniform_share: float = 0.2,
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
        options: Those of `estimate`. With `cluster`, whole clusters are drawn. `labeling` gives the
            probabilities of labels that are there already.
    """
    wish = wish_of(budget, width, sd, aim, uniform_share)
    with single_threaded_blas():
        choice = Choice(
            draw_wave(open_pool(data, estimand, cost, outcome=outcome, **options), wish)
        )
    for warning in choice.warnings:
        warnings.warn(warning, PPCIWarning, stacklevel=3)
    return choice


def collect(table: Any, labels: Any) -> pd.DataFrame:
    """A copy of the table with the labels from a file.

    `labels` is a sheet that `choice.to_sheet` wrote, now filled in, and `table` is then
    `choice.table`; or it is the file that `ppci.label` keeps. A sheet's rows may have been sorted,
    but not the table's.
    """
    if is_label_store(labels):
        return with_stored_labels(read_table(table), LabelStore(labels))
    frame = read_table(table).copy()
    labels = read_sheet(labels, frame)
    origin = Origin.of(frame, "the table")
    header = Header(frame.columns, origin)
    remedy = "Give the table that was made together with the sheet."
    probabilities = frame[header.require(LABEL_CHANCE, "the record of the draw", remedy)]
    if len(strays := np.setdiff1d(labels.index, np.flatnonzero(chosen_rows(probabilities)))):
        raise InputError(
            f"The sheet has rows that were not chosen in {origin.table}, such as "
            f"{listed(strays + 1, 3)}. {remedy} Its {LABEL_CHANCE} must keep all its digits.",
            code="other-draw",
        )
    for asked, answers in labels.items():
        name = header.require(asked, "which the sheet has labels for", remedy)
        frame[name] = with_labels(frame, name, answers)
    if (empty := labels.isna().any(axis=1)).any():
        warnings.warn(
            Message(
                f"Of the sheet's {len(labels):,} rows, {empty.sum():,} lack a label, such as "
                f"{listed(labels.index[empty] + 1, 3)}. Fill them in, and collect it again.",
                "skipped-labels",
            ),
            PPCIWarning,
            stacklevel=2,
        )
    return frame


def open_pool(data: Any, estimand: Estimand, cost: Any, **options: Any) -> Pool:
    """Refuses now what `estimate` would refuse after the labeling."""
    pool = Pool.of(open_call(data, estimand, options), cost)
    estimand.refuse_columns(pool.asked)
    return pool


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
