"""What a column takes for a label: one of some classes, or a number."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from difflib import SequenceMatcher
from typing import Any

import numpy as np
import pandas as pd

from ppci_nb.data.chosen_rows import has_label
from ppci_nb.data.labels.filling import agree
from ppci_nb.data.responses import MAX_CLASSES
from ppci_nb.data.variables import Variable
from ppci_nb.errors import InputError, did_you_mean
from ppci_nb.io.origin import Header, Origin, listed, show
from ppci_nb.io.sheets.layout import joined, parted
from ppci_nb.io.spelling import as_number, loosely, tidy, truth
from ppci_nb.ranges import brief

_ENOUGH_TO_TELL, _MOST_CODES, _SHARE_OF_SLIPS = 10, 11, 0.1
_USUAL_SCALES = (1, 5), (1, 7), (0, 10)
_SPAN = re.compile(r"(\d{1,4}) ?(?:[-–:]|\.\.|to) ?(\d{1,4})")
_LIST = re.compile(r"(one of|likely): (.+)", re.IGNORECASE | re.DOTALL)
_RANGE = re.compile(r"a number(?: from (\S+) to (\S+))?", re.IGNORECASE)


@dataclass(frozen=True)
class Answers:
    values: Sequence[Any] = ()
    """As they are stored. With none, any number within `bounds` is taken."""
    bounds: tuple[float, float] = (-math.inf, math.inf)
    is_open: bool = False
    """Whether they are only a guess from the data, so that a label may be something else."""

    @property
    def is_yes_or_no(self) -> bool:
        return len(self.values) == 2 and {*map(truth, self.values)} == {0, 1}

    @property
    def are_numbers(self) -> bool:
        return not any(isinstance(loosely(value), str) for value in self.values)

    def find(self, label: Any) -> Any:
        """The label as it is stored, or None if it is not among these."""
        if self.values:
            return next((value for value in self.values if agree(value, label)), None)
        number = as_number(label)
        is_within = number is not None and self.bounds[0] <= number <= self.bounds[1]
        return number if is_within and math.isfinite(number or 0) else None

    def read(self, typed: str) -> Any:
        """As `find`, or an error for the person who typed it."""
        label = tidy(typed)
        if label is not None and (found := self.find(label)) is not None:
            return found
        if self.values and self.is_open and self.are_numbers:
            return Answers(bounds=self.bounds).read(typed)
        if self.values and self.is_open and isinstance(label, str) and as_number(label) is None:
            return label
        if self.values:
            problem = f"{show(typed)} is not one of {listed(self.values, 12)}.{self.hint(typed)}"
        elif Answers().find(label) is None:
            problem = f"{show(typed)} is not a number. Write it as in 1250 or -0.5."
        else:
            problem = f"It must be from {self.bounds[0]:g} to {self.bounds[1]:g}."
        raise InputError(problem, code="bad-label")

    def having(self, label: Any) -> Answers:
        """With one more, which goes last so that the others keep their keys."""
        return replace(self, values=[*self.values, label][:MAX_CLASSES])

    def hint(self, label: Any) -> str:
        return "" if self.are_numbers else did_you_mean(label, self.values)

    def describe(self) -> str:
        """For a sheet, from which `described` reads them back. Empty if nothing is known."""
        if self.values:
            return f"{'likely' if self.is_open else 'one of'}: {joined(self.values)}"
        if self.is_open:
            return ""
        low, high = self.bounds
        return "a number" if math.isinf(low) else f"a number from {low:.15g} to {high:.15g}"

    @classmethod
    def described(cls, text: str) -> Answers | None:
        if found := _LIST.fullmatch(text):
            values = [_typed(word) for word in parted(found[2])]
            return cls(values, is_open=found[1].lower() == "likely")
        if (found := _RANGE.fullmatch(text)) is None:
            return None
        low, high = map(as_number, found.groups())
        return cls() if low is None or high is None else cls(bounds=(low, high))


def _typed(word: str) -> Any:
    number = as_number(word)
    return {"True": True, "False": False}.get(word, word) if number is None else number


def by_column(given: Any, header: Header, columns: Sequence[Hashable]) -> dict[Hashable, Any]:
    """What `answers=` says of each column to fill in."""
    if not isinstance(given, Mapping):
        return dict.fromkeys(columns, given)
    kinds = {header.require(name, "a key of answers="): kind for name, kind in given.items()}
    if others := [name for name in kinds if name not in columns]:
        raise InputError(
            f"answers= has {listed(others)}, but only {listed(columns)} is asked.",
            code="bad-option",
            option="answers",
        )
    return {name: kinds.get(name) for name in columns}


def declared_answers(kind: Any, likely: Answers) -> Answers:
    """From one column's `answers=`. Yes and no keep the spelling that is `likely`."""
    if not isinstance(kind, str):
        return _of_classes(kind)
    if kind == "yes-no":
        return Answers(likely.values if likely.is_yes_or_no else [1, 0])
    if kind == "number":
        return Answers()
    classes = _meant_classes(kind)
    raise InputError(
        f"answers= takes 'yes-no', 'number' or a list of classes, not {kind!r}. Give each class, "
        f"as in answers={classes} or --answers {' '.join(map(str, classes))}.",
        code="bad-option",
        option="answers",
    )


def _meant_classes(text: str) -> list[Any]:
    """Of '1-5' or 'a,b'; or else an example."""
    if (span := _SPAN.fullmatch(text)) and 0 < int(span[2]) - int(span[1]) < _MOST_CODES:
        return [*range(int(span[1]), int(span[2]) + 1)]
    words = [_typed(word.strip()) for word in re.split("[,|/]", text) if word.strip()]
    return words if len(words) > 1 else [1, 2, 3, 4, 5]


def _of_classes(classes: Any) -> Answers:
    values = list(map(tidy, classes)) if isinstance(classes, Iterable) else []
    are_plain = all(isinstance(value, str | int | float) for value in values)
    if not (are_plain and 2 <= len({*map(loosely, values)}) == len(values) <= MAX_CLASSES):
        raise InputError(
            f"answers= needs from 2 to {MAX_CLASSES} different words or numbers, none of which "
            f"stands for a missing value, as 'NA' does. It has {brief(classes)}.",
            code="bad-option",
            option="answers",
        )
    if len({isinstance(loosely(value), str) for value in values}) > 1:
        raise InputError(
            f"answers= mixes numbers and words in {brief(classes)}. Use one or the other.",
            code="bad-option",
            option="answers",
        )
    return _yes_first(Answers(values))


def _yes_first(answers: Answers) -> Answers:
    if not answers.is_yes_or_no:
        return answers
    return replace(answers, values=sorted(answers.values, key=lambda value: truth(value) == 0))


def likely_answers(labels: pd.Series, predictions: pd.Series | None, origin: Origin) -> Answers:
    """The labels so far tell them best, and then the predictions."""
    if isinstance(dtype := labels.dtype, pd.CategoricalDtype) and len(dtype.categories) > 1:
        return _yes_first(Answers([*map(tidy, dtype.categories)][:MAX_CLASSES]))
    given = [column for column in (labels, predictions) if column is not None]
    known = [column[mask] for column in given if (mask := has_label(column, origin)).any()]
    if not known:
        return Answers(is_open=True)
    seen = [Variable.of(column, origin) for column in known]
    has_labels = known[0].name == labels.name
    is_open = not (has_labels and len(known[0]) >= _ENOUGH_TO_TELL)
    if len(amounts := seen[0].amounts):
        if {*amounts} <= {0, 1} or (not has_labels and amounts[0] >= 0 and amounts[-1] <= 1):
            return Answers([1, 0], is_open=is_open)
        codes = _codes([c for c, v in zip(known, seen, strict=True) if len(v.amounts)])
        return Answers(codes, is_open=True)
    if all(truth(word) is not None for word in seen[0].levels):
        both = {1: "yes", 0: "no"} | {truth(word): word for word in seen[0].levels}
        return Answers(list(both.values()) if has_labels else [1, 0], is_open=is_open)
    in_words = [variable for variable in seen[::-1] if not len(variable.amounts)]
    words = {loosely(word): word for variable in in_words for word in variable.levels}
    return Answers(list(words.values()), is_open=is_open or len(words) < 2)


def _codes(columns: Sequence[pd.Series]) -> list[int]:
    """A short run of whole numbers, each common, as a scale has; a count has a thin tail."""
    for count in range(len(columns), 0, -1):  # Predictions may be amounts where labels are codes.
        values = pd.to_numeric(pd.concat(columns[:count]), errors="coerce").to_numpy(float)
        codes, counts = np.unique(values, return_counts=True)
        is_a_run = 2 <= len(codes) <= _MOST_CODES and np.all(np.diff(codes) == 1)
        is_common = counts[-1] >= 2 and len(values) >= _ENOUGH_TO_TELL
        if is_a_run and is_common and codes[0] % 1 == 0:
            return codes.astype(int).tolist()
    return []


def without_slips(labels: Sequence[Any]) -> Answers | None:
    """The classes that these labels are meant to be, if a few of them look like slips."""
    counts = Counter(map(loosely, labels))
    if len(labels) < _ENOUGH_TO_TELL or len(counts) > MAX_CLASSES:
        return None
    strays = len(labels) - counts[0] - counts[1]
    # With a 2 among them, they may be counts.
    is_binary = min(counts[0], counts[1]) >= 2 and not counts[2]
    if is_binary and 0 < strays <= _SHARE_OF_SLIPS * len(labels):
        return Answers([1, 0])
    words = [word for word in counts if isinstance(word, str)]
    slips = {
        rare
        for rare in words
        for common in words
        if 3 * counts[rare] <= counts[common] and _is_misspelling(rare, common)
    }
    kept = {loosely(label): label for label in labels if loosely(label) not in slips}
    return Answers(list(kept.values())) if slips else None


def usual_scale(labels: Sequence[Any]) -> tuple[int, int] | None:
    """The ends of a scale of ratings that all but a few of these labels are within."""
    values = np.array([as_number(label) for label in labels], dtype=float)
    values = values[~np.isnan(values)]
    for low, high in _USUAL_SCALES if len(values) >= _ENOUGH_TO_TELL else ():
        strays = np.sum((values < low) | (values > high))
        # Counts thin out past any value, where ratings stop short.
        if strays <= _SHARE_OF_SLIPS * len(values) and np.sum(values == high) >= 3 * strays:
            return low, high
    return None


def _is_misspelling(rare: str, common: str) -> bool:
    """As 'postive' is of 'positive'; but not 'incorrect' of 'correct', nor 'type b' of 'type a'."""
    differing = {*rare.split()} ^ {*common.split()}
    if len(differing) != 2:
        return False
    short, long = sorted(differing, key=lambda word: (len(word), word))
    is_alike = short[0] == long[0] and len(long) - len(short) <= 1 and len(long) > 3
    is_a_word = (short + long).isalpha()
    return is_alike and is_a_word and SequenceMatcher(None, short, long).ratio() >= 0.8
