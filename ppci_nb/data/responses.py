"""From the outcome columns to responses: the columns of numbers that are each regressed."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ppci_nb.arrays import Floats, Integers
from ppci_nb.data.kinds import MISSING, Category, holds_amounts, infer_kind, numbers
from ppci_nb.data.records import Response, Roles
from ppci_nb.data.treatment import Treatment, named_levels
from ppci_nb.errors import InputError, Message
from ppci_nb.io.origin import Origin, listed, show
from ppci_nb.io.spelling import distinct, is_missing, loosely, side, truth
from ppci_nb.io.streams.sources import Source

MAX_CLASSES = 30
# Among yes and no, other answers in no more rows than this are taken for slips in writing.
_MAX_SLIPS = 2


@dataclass(frozen=True, eq=False)
class Observed:
    """A response with its values."""

    response: Response
    values: Floats
    """For every row of the table; NaN where it is not seen."""
    predictions: tuple[Hashable, ...]
    notes: tuple[Message, ...] = ()


def read_responses(frame: pd.DataFrame, roles: Roles, origin: Origin) -> list[Observed]:
    """The outcome as numbers, or else an indicator of each of its classes."""
    column, response = frame[roles.outcome], Response(roles.outcome, None, roles.per)
    if roles.classes is not None:
        codes, labels = roles.classes.places(column), roles.classes.levels
        places = {1: None} if len(labels) <= 2 else dict(enumerate(labels))
        return _indicators(response, codes, places, roles.predictions)
    if holds_amounts(column):
        y = np.array(numbers(column, origin))
        return [Observed(response, y, roles.predictions, _notes_on_amounts(column, y))]
    levels, tells_control = named_levels(column)
    if len(levels) == 1:  # Unless its share is asked for, it is refused later as a constant.
        answer = 0 if side(levels[0]) == 0 else 1
        text = f"In the outcome {show(column.name)}, {show(levels[0])} counts as {answer}."
        constant = np.where(distinct(column)[0] == MISSING, np.nan, answer)
        return [
            Observed(
                response,
                constant,
                roles.predictions,
                (Message(text, "coded-outcome", column=column.name),),
            )
        ]
    if len(levels) == 2 and tells_control:
        y = Treatment(column.name, tuple(levels)).read(column, origin)[1]
        note = Message(
            f"In the outcome {show(column.name)}, {show(levels[1])} counts as 1 and "
            f"{show(levels[0])} as 0.",
            "coded-outcome",
            column=column.name,
        )
        return [Observed(response, y, roles.predictions, (note,))]
    classes, codes = _classes(column, levels, origin)
    if roles.per is not None and not roles.needs.reads_per:
        raise InputError(
            f"per= divides one total by another, and {show(column.name)} holds classes, not "
            "numbers. Give columns of numbers.",
            code="not-numeric",
            option="per",
            column=column.name,
        )
    notes = tuple(
        Message(
            f"In the outcome {show(column.name)}, {show(label)} counts as a class. If it stands "
            "for no label, leave those cells empty.",
            "coded-outcome",
            column=column.name,
        )
        for label in filter(is_missing, classes)
    )
    return _indicators(response, codes, dict(enumerate(classes)), roles.predictions, notes)


def _indicators(
    response: Response,
    codes: Integers,
    labels: Mapping[int, Any],
    predictions: tuple[Hashable, ...],
    notes: tuple[Message, ...] = (),
) -> list[Observed]:
    return [
        Observed(
            replace(response, label=label),
            np.where(codes == MISSING, np.nan, codes == code),
            predictions,
            notes,
        )
        for code, label in labels.items()
    ]


def _notes_on_amounts(column: pd.Series, y: Floats) -> tuple[Message, ...]:
    seen = y[~np.isnan(y)]
    if len(seen) and seen.min() == 1 and seen.max() == 2 and np.isin(seen, (1, 2)).all():
        return (
            Message(
                f"The outcome {show(column.name)} takes the values 1 and 2, which are kept: an "
                "effect is a change in the share of 2, and a mean is 1 plus that share.",
                "coded-outcome",
                column=column.name,
            ),
        )
    if column.dtype.kind == "m":
        return (
            Message(
                "The outcome is a duration, counted in days.", "coded-outcome", column=column.name
            ),
        )
    return ()


def _classes(
    column: pd.Series, levels: Sequence[Any], origin: Origin
) -> tuple[list[Any], Integers]:
    """A spelling of each class, and each row's index into them. Y and yes are one class."""

    def key(value: Any) -> Hashable:
        answer = truth(value) if isinstance(loosely(value), str) else None
        return loosely(value) if answer is None else ("answer", answer)

    codes, values = distinct(column)
    spellings: dict[Hashable, Any] = {}
    for level in levels:
        spellings.setdefault(key(level), level)
    if len(spellings) > MAX_CLASSES or not isinstance(infer_kind(column), Category):
        raise InputError(
            f"The outcome {show(column.name)} in {origin.table} is neither numeric nor a few "
            f"classes: it has {len(spellings):,} different values, such as {listed(levels[:3])}. "
            f"Recode it as numbers, or merge its values into at most {MAX_CLASSES} classes.",
            code="too-many-levels",
            option="outcome",
            column=column.name,
        )
    is_other = np.array([*(side(value) is None for value in values), False])[codes]
    is_declared = isinstance(column.dtype, pd.CategoricalDtype)
    if {0, 1} <= set(map(side, values)) and 0 < is_other.sum() <= _MAX_SLIPS and not is_declared:
        remedy = "Correct those, or make the column a pandas category if they are classes."
        problem = "is the outcome, and is binary but for a few values"
        raise origin.refuse(
            column, is_other, problem, remedy, code="stray-values", option="outcome"
        )
    places = {name: place for place, name in enumerate(spellings)}
    return list(spellings.values()), np.array([*(places[key(v)] for v in values), MISSING])[codes]


def with_denominator(
    numerators: Sequence[Observed],
    roles: Roles,
    frame: pd.DataFrame,
    second: Source | None,
    origin: Origin,
    uses_unlabeled: bool,
) -> list[Observed]:
    """The numerators, and then `roles.per` for each set of labeled rows that needs it.

    A ratio is precise because the errors of its two parts cancel, so both are estimated from the
    same labeled rows where they can be. If the unlabeled rows have the denominator too, it joins
    the predictions of both.
    """
    per = roles.per
    (denominator,) = read_responses(frame, replace(roles, outcome=per, predictions=()), origin)
    if np.isnan(denominator.values).any():
        shared = dict.fromkeys(name for seen in numerators for name in seen.predictions)
        return [*numerators, replace(denominator, predictions=tuple(shared))]
    needed = [name for name in (per, roles.needs.treatment) if name is not None]
    predicts = uses_unlabeled and all(_is_complete(name, frame, second) for name in needed)
    above: list[Observed] = []
    below: dict[bytes, Observed] = {}
    for seen in numerators:
        unseen = np.isnan(seen.values)
        if predicts and (second is not None or unseen.any()):
            seen = replace(seen, predictions=tuple(dict.fromkeys((*seen.predictions, per))))
        above.append(seen)
        values = np.where(unseen, np.nan, denominator.values)
        below.setdefault(
            unseen.tobytes(), replace(denominator, values=values, predictions=seen.predictions)
        )
    return [*above, *below.values()]


def _is_complete(name: Hashable, frame: pd.DataFrame, second: Source | None) -> bool:
    """Whether the unlabeled rows have this column, as far as those that are cheap to read tell."""
    column = frame[name]
    if second is not None:
        spellings = second.header.spellings(name)
        if len(spellings) != 1 or second.is_empty(spellings[0]):
            return False
        column = second.preview(spellings)[spellings[0]]
    codes, values = distinct(column)
    return not ((codes == MISSING).any() or any(map(is_missing, values)))
