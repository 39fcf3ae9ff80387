"""Whether the labels in sheets are among the answers that their columns take."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ppci_nb.arrays import Mask
from ppci_nb.data.chosen_rows import has_label
from ppci_nb.data.labels.answers import (
    Answers,
    declared_answers,
    likely_answers,
    usual_scale,
    without_slips,
)
from ppci_nb.data.labels.filling import agree
from ppci_nb.errors import Message
from ppci_nb.io.origin import Origin, listed, show
from ppci_nb.io.sheets import Sheet
from ppci_nb.io.spelling import as_number, is_missing, loosely

_WEIGHT_OF_AN_OFFER = 3
"""An answer that the sheet lists counts as this many labels, against a misspelling of it."""


def checked_labels(
    filled: Sequence[tuple[Sheet, str]], column: pd.Series, origin: Origin, declared: Any
) -> tuple[list[pd.Series], list[Message]]:
    """Each sheet's labels for one column, as they are stored; and the doubts about them.

    `filled` has each sheet with its name for the column. `declared` is from `answers=`.
    """
    had = has_label(column, origin)
    likely, results, warnings = likely_answers(column, None, origin), [], []
    every = [label for sheet, name in filled for label in sheet.labels[name].dropna()]
    for sheet, name in filled:
        scale = None
        labels = sheet.labels[name].rename(f"label: {name}")
        answers = _answers(declared, sheet.offered.get(name), likely)
        if answers.is_open:
            offered = [*answers.values] * _WEIGHT_OF_AN_OFFER
            known = [*column[had].tolist(), *offered, *every]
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
        if is_outside.any() and not answers.is_open:
            raise _refusal(sheet.origin, labels, is_outside, answers)
        is_fitting = is_outside.sum() < labels.count() / 2
        if scale and (is_off := is_new & _is_off(labels, scale)).any():
            if {*answers.values} == {*range(scale[0], scale[1] + 1)}:
                raise _refusal(sheet.origin, labels, is_off, answers)
            warnings.append(_doubt(sheet.origin, labels, is_off, "from {} to {}".format(*scale)))
        elif answers.values and is_outside.any() and is_fitting:
            usual = f"among {listed(answers.values, 12)}"
            warnings.append(_doubt(sheet.origin, labels, is_outside, usual))
        if answers.values and (is_fitting or not is_outside.any()):
            spelled = [old if new is None else new for old, new in zip(labels, found, strict=True)]
            labels = pd.Series(spelled, labels.index, dtype=object)
        results.append(labels)
    return results, warnings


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


def _refusal(origin: Origin, labels: pd.Series, is_outside: Any, answers: Answers) -> Exception:
    wanted = f"among {listed(answers.values, 12)}" if answers.values else answers.describe()
    hint = answers.hint(labels[is_outside].iloc[0]).lstrip()
    remedy = (
        f"{hint} Correct them in the sheet, or empty them. If they are meant, list all the classes "
        "in answers=, or give answers='number'."
    )
    problem = f"has labels that are not {wanted}"
    return origin.refuse(
        labels, is_outside, problem, remedy.lstrip(), code="bad-label", option="answers"
    )


def _doubt(origin: Origin, labels: pd.Series, is_outside: Any, usual: str) -> Message:
    first = int(np.argmax(is_outside))
    return Message(
        f"Most labels in {origin.table} are {usual}, and "
        f"{is_outside.sum():,} are not, such as {show(labels.iloc[first])} "
        f"{origin.at(labels.index, first)}. They are taken as they are. Correct any slip, and "
        "collect it again; or say what is allowed with answers=.",
        "unexpected-labels",
        option="answers",
    )
