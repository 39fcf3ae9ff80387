"""Whether the labels in sheets are among the answers that their columns take."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import date, time, timedelta
from typing import Any

import numpy as np
import pandas as pd

from ppci_nb.arrays import Mask
from ppci_nb.data.chosen_rows import has_label
from ppci_nb.data.kinds import holds_amounts
from ppci_nb.data.labels.answers import (
    Answers,
    declared_answers,
    likely_answers,
    usual_scale,
    without_slips,
)
from ppci_nb.data.labels.filling import agree
from ppci_nb.errors import InputError, Message
from ppci_nb.io.origin import Origin, listed, show
from ppci_nb.io.sheets import Sheet
from ppci_nb.io.spelling import as_number, is_missing, loosely, truth

_DATE = re.compile(
    r"\d{1,4}([-/.])\d{1,2}\1\d{2,4}|\d{1,2}[- ](Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec)"
)
_LISTED = 10
_WEIGHT_OF_AN_OFFER = 3
"""An answer that the sheet lists counts as this many labels, against a misspelling of it."""


def checked_labels(
    filled: Sequence[tuple[Sheet, str]], column: pd.Series, origin: Origin, declared: Any
) -> tuple[list[pd.Series], list[Message], list[InputError]]:
    """Each sheet's labels for one column, as they are stored; the doubts; and the refusals.

    `filled` has each sheet with its name for the column. `declared` is from `answers=`.
    """
    had = has_label(column, origin)
    likely, results = likely_answers(column, None, origin), []
    warnings, refusals = list[Message](), list[InputError]()
    every = [label for sheet, name in filled for label in sheet.labels[name].dropna()]
    every = [label for label in every if not _is_a_date(label)]
    are_amounts = holds_amounts(column[had] if had.any() else pd.Series(every, dtype=object))
    for sheet, name in filled:
        labels, scale = sheet.labels[name].rename(f"label: {name}"), None
        if (is_date := np.array([*map(_is_a_date, labels)], dtype=bool)).any():
            refusals.append(_of_dates(sheet.origin, labels, is_date))
            labels = labels.mask(is_date, None)
        answers = _answers(declared, sheet.offered.get(name), likely)
        if answers.is_open:
            known = [*column[had].tolist(), *[*answers.values] * _WEIGHT_OF_AN_OFFER, *every]
            answers = without_slips(known) or answers
            scale = usual_scale(known) if answers.is_open else None
        if answers.are_numbers and (answers.values or not answers.is_open):
            labels = labels.mask(labels.map(is_missing).astype(bool), None)
        found = [None if label is None else answers.find(label) for label in labels]
        is_new = np.array(
            [
                label is not None and not (had[at] and agree(column.iloc[at], label))
                for label, at in zip(labels, sheet.positions, strict=True)
            ],
            dtype=bool,
        )
        is_outside = is_new & np.array([match is None for match in found], dtype=bool)
        is_fitting = is_outside.sum() < labels.count() / 2
        is_off = is_new & (scale is not None and _is_off(labels, scale))
        is_word = is_outside & are_amounts & _are_words(labels, allows_yes=bool(had.any()))
        if is_outside.any() and not answers.is_open:
            refusals.append(_refusal(sheet.origin, labels, is_outside, answers))
        elif scale and is_off.any() and {*answers.values} == {*range(scale[0], scale[1] + 1)}:
            refusals.append(_refusal(sheet.origin, labels, is_off | is_word, answers))
        elif is_word.any():
            refusals.append(_of_words(sheet.origin, labels, is_word))
        elif scale and is_off.any():
            warnings.append(_doubt(sheet.origin, labels, is_off, "from {} to {}".format(*scale)))
        elif answers.values and is_outside.any() and is_fitting:
            usual = f"among {listed(answers.values, 12)}"
            warnings.append(_doubt(sheet.origin, labels, is_outside, usual))
        if answers.values and (is_fitting or not is_outside.any()):
            spelled = [old if new is None else new for old, new in zip(labels, found, strict=True)]
            labels = pd.Series(spelled, labels.index, dtype=object)
        results.append(labels)
    return results, warnings, refusals


def _is_a_date(label: Any) -> bool:
    return isinstance(label, date | time | timedelta) or bool(_DATE.fullmatch(str(label)))


def _are_words(labels: pd.Series, allows_yes: bool) -> Mask:
    """Neither a finite number nor a word for none."""
    is_read = [
        label is None
        or is_missing(label)
        or Answers().find(label) is not None
        or (allows_yes and truth(label) is not None)
        for label in labels
    ]
    return ~np.array(is_read, dtype=bool)


def _is_off(labels: pd.Series, scale: tuple[int, int]) -> Mask:
    values = np.array([as_number(label) for label in labels], dtype=float)
    return (values < scale[0]) | (values > scale[1])


def _answers(declared: Any, offered: str | None, likely: Answers) -> Answers:
    if declared is not None:
        return declared_answers(declared, likely)
    answers = Answers.described(offered) if offered else None
    if answers is None or (answers.is_open and not likely.is_open):
        return likely
    if answers.is_yes_or_no and likely.is_yes_or_no:
        return replace(answers, values=likely.values)
    # The sheet has them as text, and the table knows how they are typed.
    known = {loosely(value): value for value in likely.values}
    return replace(answers, values=[known.get(loosely(value), value) for value in answers.values])


def _refusal(origin: Origin, labels: pd.Series, is_outside: Any, answers: Answers) -> InputError:
    wanted = f"among {listed(answers.values, 12)}" if answers.values else answers.describe()
    hint = answers.hint(labels[is_outside].iloc[0]).lstrip()
    remedy = (
        f"{hint} Correct them in the sheet, or empty them. If they are meant, list all the classes "
        "in answers=, or give answers='number'."
    )
    problem = f"has labels that are not {wanted}"
    return origin.refuse(
        labels,
        is_outside,
        problem,
        remedy.lstrip(),
        code="bad-label",
        option="answers",
        most=_LISTED,
    )


def _doubt(origin: Origin, labels: pd.Series, is_outside: Any, usual: str) -> Message:
    rows = np.flatnonzero(is_outside)
    examples = [
        f"{show(labels.iloc[row])} {origin.at(labels.index, row)}" for row in rows[:_LISTED]
    ]
    return Message(
        f"Most labels in {origin.table} are {usual}, and "
        f"{len(rows):,} {'is' if len(rows) == 1 else 'are'} not, such as {', '.join(examples)}. "
        "They are taken as they are. Correct any slip, and "
        "collect it again; or say what is allowed with answers=.",
        "unexpected-labels",
        option="answers",
    )


def _of_dates(origin: Origin, labels: pd.Series, is_date: Mask) -> InputError:
    remedy = "A spreadsheet makes one of a label such as 1-2. Type an apostrophe before it."
    problem = "has dates or times"
    return origin.refuse(labels, is_date, problem, remedy, code="stray-values", most=_LISTED)


def _of_words(origin: Origin, labels: pd.Series, is_word: Mask) -> InputError:
    problem = "should hold numbers, but has other values"
    remedy = "Write plain numbers in the sheet, as in 1250.5, and leave unknown ones empty."
    return origin.refuse(labels, is_word, problem, remedy, code="not-numeric", most=_LISTED)
