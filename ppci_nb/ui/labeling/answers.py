"""What a column takes for an answer: a yes or no, one of some classes, or a number."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ppci_nb.data.chosen_rows import has_label
from ppci_nb.data.responses import MAX_CLASSES
from ppci_nb.data.variables import Variable
from ppci_nb.errors import InputError
from ppci_nb.followups.choosing.pool import Pool
from ppci_nb.io.origin import listed, show
from ppci_nb.io.spelling import as_number, loosely, tidy, truth

# S skips and U undoes.
_KEYS = "123456789abcdefghijklmnopqrtvwxyz"


@dataclass(frozen=True)
class Answers:
    values: Sequence[Any] = ()
    """As they are stored. With none, any number within `bounds` is taken."""
    names: Sequence[str] = ()
    keys: Sequence[str] = ()
    bounds: tuple[float, float] = (-math.inf, math.inf)

    def read(self, given: Any) -> Any:
        """From the place of a class, or a number as it was typed."""
        if self.values:
            if given not in range(len(self.values)):
                raise InputError("Choose one of the answers shown.", code="bad-label")
            return self.values[given]
        number = as_number(str(given).strip())
        if number is None or not math.isfinite(number):
            raise InputError(
                f"{show(given)} is not a number. Write it as in 1250 or -0.5.", code="bad-label"
            )
        if not self.bounds[0] <= number <= self.bounds[1]:
            raise InputError(
                f"It must be from {self.bounds[0]:g} to {self.bounds[1]:g}.", code="bad-label"
            )
        return number


def answers_of(pool: Pool, given: Any) -> dict[Hashable, Answers]:
    """For each column to fill in, from `answers=`."""
    header, found = pool.asked.header, {}
    if isinstance(given, Mapping):
        by_column = {
            header.require(name, "a key of answers="): kind for name, kind in given.items()
        }
        if others := [name for name in by_column if name not in pool.columns]:
            raise InputError(
                f"answers= has {listed(others)}, but only {listed(pool.columns)} is asked.",
                code="bad-option",
                option="answers",
            )
    else:
        by_column = dict.fromkeys(pool.columns, given)
    for name in pool.columns:
        kind = by_column.get(name)
        likely = _likely_kind(pool, name) if kind is None or _is_word(kind, "yes-no") else None
        if kind is None or (isinstance(likely, list) and {*map(truth, likely)} == {0, 1}):
            kind = likely  # Yes and no keep the spelling that they have.
        if kind is likely and isinstance(kind, list) and len(kind) < 2:
            raise InputError(
                f"So far {show(name)} has only {listed(kind)}. List all its classes in answers=.",
                code="missing-option",
                option="answers",
            )
        if not isinstance(kind, str):
            found[name] = _of_classes(kind)
        elif kind == "yes-no":
            found[name] = _of_classes([1, 0])
        elif kind == "number":
            bounds = pool.asked.options["bounds"] if name in pool.asked.named.outcomes else None
            found[name] = Answers() if bounds is None else Answers(bounds=tuple(bounds))
        else:
            raise InputError(
                f"answers= takes 'yes-no', 'number' or a list of classes, not {kind!r}.",
                code="bad-option",
                option="answers",
            )
    return found


def _is_word(given: Any, word: str) -> bool:
    return isinstance(given, str) and given == word


def _of_classes(classes: Any) -> Answers:
    values = list(map(tidy, classes)) if isinstance(classes, Iterable) else []
    are_plain = all(isinstance(value, str | int | float) for value in values)
    if not (are_plain and 2 <= len({*map(loosely, values)}) == len(values) <= MAX_CLASSES):
        raise InputError(
            f"answers= needs from 2 to {MAX_CLASSES} different words or numbers, none of which "
            f"stands for a missing value, as 'NA' does. It has {classes!r}.",
            code="bad-option",
            option="answers",
        )
    if len({isinstance(loosely(value), str) for value in values}) > 1:
        raise InputError(
            f"answers= mixes numbers and words in {classes!r}. Use one or the other.",
            code="bad-option",
            option="answers",
        )
    if len(values) == 2 and {*map(truth, values)} == {0, 1}:
        return Answers(sorted(values, key=lambda value: truth(value) == 0), ("Yes", "No"), "yn")
    names = list(map(str, values))
    are_digits = all(len(name) == 1 and name.isdigit() for name in names)
    return Answers(values, names, names if are_digits else _KEYS[: len(values)])


def _likely_kind(pool: Pool, name: Hashable) -> Any:
    """The labels so far tell it best, and then the predictions, and then the question."""
    table, origin = pool.table, pool.asked.header.origin
    if isinstance(dtype := table[name].dtype, pd.CategoricalDtype) and len(dtype.categories) > 1:
        return dtype.categories
    columns = [name, *pool.asked.named.predictions.get(name, ())[:1]]
    table = pool.asked.frame  # without missing codes
    seen = [
        Variable.of(table[column], origin)
        for column in columns
        if has_label(table[column], origin).any()
    ]
    if not seen:
        is_binary = pool.asked.estimand.needs_a_binary_outcome or name == pool.treatment
        return "yes-no" if is_binary else "number"
    if len(amounts := seen[0].amounts):
        are_chances = seen[0].column != name and amounts[0] >= 0 and amounts[-1] <= 1
        return "yes-no" if are_chances or {*amounts} <= {0, 1} else "number"
    words = {
        loosely(word): word
        for variable in seen[::-1]
        for word in variable.levels
        if not len(variable.amounts)
    }
    if all(truth(word) is not None for word in seen[0].levels):
        both = {1: "yes", 0: "no"} | {truth(word): word for word in seen[0].levels}
        return list(both.values()) if seen[0].column == name else "yes-no"
    return list(words.values())
