"""Which columns `outcome=` names, and which column each of `predictions=` predicts."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ppci_nb.errors import InputError
from ppci_nb.io.origin import Header, show

Names = tuple[Hashable, ...]


def as_names(columns: Any) -> Names:
    """From one name, several or None."""
    if columns is None:
        return ()
    is_several = isinstance(columns, Iterable) and not isinstance(columns, str)
    return tuple(columns) if is_several else (columns,)


@dataclass(frozen=True)
class Named:
    """The columns that `outcome=`, `per=` and `predictions=` name, as the table spells them."""

    outcomes: Names
    per: Hashable | None
    predictions: Mapping[Hashable, Names]
    """By the column that they predict. A plain list serves every outcome."""

    @classmethod
    def of(cls, header: Header, outcome: Any, predictions: Any, per: Hashable | None) -> Named:
        outcomes = tuple(
            header.require(name, "the outcome", option="outcome")
            for name in _listed(header, outcome)
        )
        per = None if per is None else header.require(per, "the denominator (per=)", option="per")
        if not isinstance(predictions, Mapping):
            predictions = dict.fromkeys(outcomes, predictions)
        given: dict[Hashable, Names] = {}
        for key, names in predictions.items():
            column = header.require(key, "a key of predictions=", option="predictions")
            found = (
                header.require(name, "predictions", option="predictions")
                for name in as_names(names)
            )
            given[column] = (*given.get(column, ()), *found)
        return cls(outcomes, per, given)

    @property
    def responses(self) -> Names:
        return self.outcomes if self.per is None else (*self.outcomes, self.per)

    @property
    def prediction_columns(self) -> Names:
        return tuple(dict.fromkeys(name for names in self.predictions.values() for name in names))

    @property
    def predicted_inputs(self) -> Names:
        """The predicted columns that are no outcomes: the treatment, covariates or terms."""
        return tuple(name for name in self.predictions if name not in self.responses)

    def refuse_two_roles(self) -> None:
        for column, names in self.predictions.items():
            if twice := [name for name in names if name in (*self.predictions, *self.responses)]:
                raise InputError(
                    f"Column {show(twice[0])} cannot both predict {show(column)} and be an outcome "
                    "or a predicted column. Give it one role.",
                    code="column-in-two-roles",
                    option="predictions",
                    column=twice[0],
                )

    def predictions_of(self, outcome: Hashable) -> Names:
        """The two parts of a ratio use the same predictions, so that their errors cancel."""
        of_outcome, shared = self.predictions.get(outcome, ()), self.predictions.get(self.per, ())
        return of_outcome + tuple(name for name in shared if name not in of_outcome)


def _listed(header: Header, outcome: Any) -> Names:
    is_one_name = outcome is None or (isinstance(outcome, tuple) and outcome in header.names)
    outcomes = (outcome,) if is_one_name else as_names(outcome)
    if not outcomes:
        raise InputError(
            "outcome= is an empty list. Name at least one column.",
            code="bad-option",
            option="outcome",
        )
    if isinstance(outcome, pd.Series | pd.DataFrame | set | Mapping):
        raise InputError(
            f"outcome= takes a column's name or a list of names, not a {type(outcome).__name__}.",
            code="bad-option",
            option="outcome",
        )
    return outcomes
