"""A column whose values may be predicted, as numbers and back again."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ppci_nb.arrays import Floats, Integers
from ppci_nb.data.design import refuse_missing
from ppci_nb.data.kinds import MISSING, UNSEEN, holds_amounts, numbers, spell_out
from ppci_nb.data.records import Response
from ppci_nb.data.responses import MAX_CLASSES
from ppci_nb.data.treatment import Treatment, named_levels
from ppci_nb.errors import InputError
from ppci_nb.io.origin import Origin, listed, show
from ppci_nb.io.spelling import loosely

IN_EVERY_ROW = "values that every row needs"
MAX_CODES = 6
"""Numbers with no more values than this may be codes, so each value is taken for a class."""


@dataclass(frozen=True, eq=False)
class Variable:
    """Its *predictive distribution* is (rows, classes) probabilities, or (rows, 1) means."""

    column: Hashable
    classes: Treatment | None
    """None for amounts."""
    amounts: Floats
    """The different numbers in the labeled rows, ascending; none if it holds words."""

    @classmethod
    def of(cls, labeled: pd.Series, origin: Origin, most_codes: int = MAX_CODES) -> Variable:
        """Values may be missing. Up to `most_codes` numbers count as classes."""
        name = labeled.name
        if holds_amounts(labeled):
            values = numbers(labeled, origin)
            amounts = np.unique(values[~np.isnan(values)])
            if isinstance(labeled.dtype, pd.CategoricalDtype) and most_codes > 2:
                most_codes = MAX_CLASSES
            variable = cls(name, None, amounts)
            return variable if len(amounts) > most_codes else variable.as_classes()
        levels, tells_control = named_levels(labeled)
        if len(levels) > MAX_CLASSES:
            raise InputError(
                f"Column {show(name)} of {origin.table} is neither numeric nor a few classes: it "
                f"has {len(levels):,} different values, such as {listed(levels[:3])}. Recode it "
                f"as numbers, or merge its values into at most {MAX_CLASSES} classes.",
                code="too-many-levels",
                column=name,
            )
        return cls(name, Treatment(name, tuple(levels), tells_control), np.empty(0))

    def as_classes(self) -> Variable:
        levels = tuple(map(loosely, self.amounts.tolist()))
        return Variable(self.column, Treatment(self.column, levels), self.amounts)

    @property
    def levels(self) -> tuple[Any, ...]:
        return () if self.classes is None else self.classes.levels

    @property
    def is_number(self) -> bool:
        """Whether it has a mean: it holds numbers, or two answers such as no and yes."""
        if self.classes is None or len(self.amounts):
            return True
        return len(self.levels) == 2 and self.classes.control_is_first

    @property
    def responses(self) -> list[Response]:
        """As an outcome: itself if it has a mean, and else each of its classes."""
        return [
            Response(self.column, label) for label in ([None] if self.is_number else self.levels)
        ]

    def is_known(self, column: pd.Series, origin: Origin) -> Any:
        if self.classes is None:
            return ~np.isnan(numbers(column, origin))
        return self.classes.places(column) != MISSING

    def read(self, column: pd.Series, origin: Origin) -> Floats:
        """The distribution in which each row surely has the value that it shows."""
        if self.classes is None:
            values = numbers(column, origin)
            refuse_missing(column, np.isnan(values), origin, IN_EVERY_ROW)
            return values[:, None]
        codes = self.classes.places(column)
        refuse_missing(column, codes == MISSING, origin, IN_EVERY_ROW)
        if (codes == UNSEEN).any():
            remedy = f"Label some of those rows, or recode them as {listed(self.levels)}."
            raise origin.refuse(
                column, codes < 0, "has values that no labeled row has", remedy, code="unseen-level"
            )
        return self.sure_of(codes)

    def sure_of(self, codes: Integers) -> Floats:
        return np.eye(len(self.levels))[codes]

    def likeliest(self, distribution: Floats) -> Any:
        """A column of values."""
        if self.classes is None:
            return distribution[:, 0]
        return spell_out(list(self.levels), distribution.argmax(axis=1))

    def expected(self, distribution: Floats, response: Response | None = None) -> Floats:
        """(rows,): of the number that it stands for, or of the indicator of a response's class."""
        if self.classes is None:
            return distribution[:, 0]
        if response is not None and response.label is not None:
            return distribution[:, self.classes.codes([response.label], "the outcome")[0]]
        return distribution @ self.amounts if len(self.amounts) else distribution[:, 1]

    def at_its_word(self, predictions: pd.Series) -> Floats | None:
        """The distribution that a column of predictions states; None if it is on another scale.

        With two classes, numbers between theirs are probabilities. A class that the variable does
        not have, such as "unsure", leaves a row of NaN.
        """
        is_numeric = predictions.dtype.kind == "f"
        if self.classes is None:
            return predictions.to_numpy()[:, None] if is_numeric else None
        if is_numeric and len(self.levels) == 2 and self.is_number:
            low, high = self.amounts if len(self.amounts) else (0.0, 1.0)
            probability = (predictions.to_numpy() - low) / (high - low)
            if np.any((probability < 0) | (probability > 1)):
                return None
            return np.column_stack([1 - probability, probability])
        codes = self.classes.places(predictions)
        if np.mean(codes < 0) > 0.5:
            return None
        return np.where(codes[:, None] < 0, np.nan, self.sure_of(codes.clip(min=0)))
