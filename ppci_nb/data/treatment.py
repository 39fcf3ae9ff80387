"""The treatment: which values it takes, and which of them is the control."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ppci_nb.arrays import Floats, Integers
from ppci_nb.data.covariates import center_and_scale
from ppci_nb.data.kinds import MISSING, UNSEEN, holds_amounts, numbers, spell_out
from ppci_nb.errors import InputError
from ppci_nb.io.origin import Origin, listed, show
from ppci_nb.io.spelling import (
    as_number,
    control_among,
    distinct,
    in_order,
    is_missing,
    loosely,
    side,
    tidy,
    truth,
)
from ppci_nb.io.value_labels import codes_by_label, labels_of

MAX_ARMS = 10


@dataclass(frozen=True)
class Treatment:
    """A discrete treatment is coded by its index in `levels`; a dose is standardised."""

    name: Hashable
    levels: tuple[Any, ...] = ()
    """As the user wrote them; empty for a dose."""
    control_is_first: bool = True
    """False when the values do not tell which level is the control, as with 'a' and 'b'."""
    center: float = 0.0
    scale: float = 1.0
    stored: tuple[float, ...] = ()
    """Where the levels are a file's value labels, the code of each."""

    def codes(self, values: Any, source: str) -> Integers:
        """The codes of a sequence of levels in any spelling; `source` is named in the error."""
        column = pd.Series(values, dtype=object if isinstance(values, list | tuple) else None)
        codes = self.places(column)
        if (codes < 0).any():
            raise InputError(
                f"{source[:1].upper()}{source[1:]} has {listed(column[codes < 0].unique(), 3)}, "
                f"but the levels of the treatment {show(self.name)} are "
                f"{listed(self.levels, MAX_ARMS)}. Use one of those.",
                code="unknown-level",
                column=self.name,
            )
        return codes

    def read(self, column: pd.Series, origin: Origin) -> tuple[Any, Floats]:
        """The cleaned column and `Points.d`."""
        if not self.levels:
            dose = numbers(column, origin)
            return dose, (dose - self.center) / self.scale
        codes = self.places(column)
        if (codes == UNSEEN).any():
            problem = "is the treatment, and has values that no labeled row has"
            remedy = f"Use its levels {listed(self.levels, MAX_ARMS)}, or drop those rows."
            raise origin.refuse(
                column, codes == UNSEEN, problem, remedy, code="unseen-level", option="treatment"
            )
        return spell_out(list(self.levels), codes), np.where(codes == MISSING, np.nan, codes)

    def places(self, column: pd.Series) -> Integers:
        """Indices into `levels`, or MISSING, or UNSEEN."""
        codes, values = distinct(column)
        known = {loosely(level): place for place, level in enumerate(self.levels)}
        known |= {loosely(code): place for place, code in enumerate(self.stored)}
        keys = map(loosely, values)
        places = [known[key] if key in known else self._synonym(key) for key in keys]
        return np.array([*places, MISSING], dtype=np.int64)[codes]

    def _synonym(self, value: str | float) -> int:
        if is_missing(value):
            return MISSING
        if not isinstance(value, str) and self.stored[:1] == (1,):
            return UNSEEN  # Here 1 is the control, so 0 and 1 cannot mean no and yes.
        if not isinstance(value, str) and not isinstance(loosely(self.levels[0]), str):
            # Numbers match only numbers, lest 0/1 be laid over 1/2; 0.1 may be single precision.
            close = [math.isclose(value, as_number(v) or 0, rel_tol=1e-7) for v in self.levels]
            return close.index(True) if any(close) else UNSEEN
        answer = side(value) if len(self.levels) == 2 and self.control_is_first else None
        return UNSEEN if answer is None else answer


def infer_treatment(column: pd.Series, kind: str, origin: Origin) -> Treatment:
    """The treatment whose labeled values are `column`; `kind` is that of `Needs`."""
    subject = f"The treatment {show(column.name)} in {origin.table}"
    numeric = holds_amounts(column)
    if numeric:
        values = numbers(column, origin)
        values = values[~np.isnan(values)]
        many = len(pd.unique(values[:200])) > MAX_ARMS
        found = np.sort(pd.unique(values[:200] if many else values))
        levels, told = [loosely(level) for level in found.tolist()], True
    else:
        levels, told = named_levels(column)
    if len(levels) < 2:
        raise InputError(
            f"{subject} has only one arm ({listed(levels)}) among the rows with an outcome. "
            "An effect needs outcomes under at least two values of the treatment.",
            code="constant-column",
            option="treatment",
            column=column.name,
        )
    if kind == "continuous" and (not numeric or len(levels) == 2):
        raise InputError(
            f"{subject} is {'binary' if len(levels) == 2 else 'not numeric'} ({listed(levels)}), "
            "but this estimand needs a continuous treatment. Use ATE, ATT or APE.",
            code="wrong-treatment-kind",
            option="treatment",
            column=column.name,
        )
    if kind != "continuous" and len(levels) <= MAX_ARMS:
        return Treatment(column.name, tuple(levels), told, stored=_stored(column, levels))
    if kind == "discrete" or not numeric:
        looks, use = (
            (" looks continuous: it", "Use AME or Shift, or group") if numeric else ("", "Group")
        )
        raise InputError(
            f"{subject}{looks} has {column.nunique():,} different values, such as "
            f"{listed(levels[:3])}, and this estimand compares at most {MAX_ARMS} levels. "
            f"{use} the values into a few levels.",
            code="wrong-treatment-kind",
            option="treatment",
            column=column.name,
        )
    center, scale = center_and_scale(values)
    return Treatment(column.name, (), True, center, scale)


def is_dose_in_all_rows(treatment: Treatment, unlabeled: pd.Series | None) -> bool:
    """Whether the few numbers of the labeled rows are among many in the others."""
    levels = set(map(loosely, treatment.levels))
    if unlabeled is None or len(levels) < 3 or any(isinstance(level, str) for level in levels):
        return False
    others = map(as_number, map(tidy, unlabeled.unique()[: 3 * MAX_ARMS]))
    # In single precision, since a table may be stored so.
    found = {np.float32(number) for number in (*levels, *others) if number is not None}
    return len(found) > MAX_ARMS


def named_levels(column: pd.Series) -> tuple[list[Any], bool]:
    """A spelling of each level, with the control first; and whether the values tell it."""
    values = distinct(column)[1]
    answers = {side(value) for value in values if not is_missing(value)}
    words = {loosely(value): value for value in reversed(values)}
    if answers == {0, 1}:
        words = {key: value for key, value in words.items() if not is_missing(value)}
        # Y, yes and 1 are one answer, but 'placebo' and 'control' are two arms.
        if all(truth(value) is not None for value in words.values()):
            words = {str(side(value)): value for value in words.values()}
    levels = in_order(words.values())
    ordered = isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered
    if ordered:
        ranks = [loosely(tidy(level)) for level in column.cat.categories]
        levels.sort(key=lambda level: ranks.index(loosely(level)))
    if sorted(stored := _stored(column, levels)) == [0, 1]:  # No wording reverses 0 and 1.
        return [levels[stored.index(0)], levels[stored.index(1)]], True
    control = control_among(levels) if len(levels) <= MAX_ARMS else None
    if control is not None:
        levels.insert(0, levels.pop(control))
    return levels, bool(ordered) or control is not None


def _stored(column: pd.Series, levels: list[Any]) -> tuple[float, ...]:
    codes = codes_by_label(labels_of(column))
    keys = list(map(loosely, levels))
    return tuple(codes[key] for key in keys) if all(key in codes for key in keys) else ()
