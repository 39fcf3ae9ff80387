"""Means of any functions of a row and its label. Each is a regression on a constant."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ppci_nb.arrays import Floats
from ppci_nb.core.imputed.glm import FAMILIES
from ppci_nb.core.imputed.scopes import Model, OfOutcome
from ppci_nb.data.records import Response
from ppci_nb.errors import InputError
from ppci_nb.io.origin import Header, show


@dataclass(frozen=True, eq=False)
class MomentRows:
    """Some rows with their true or imputed labels. `rows[name]` is a column, as an array."""

    y: Floats
    """The outcome as a number; for classes, the indicator of each in turn."""
    label: Hashable | None
    """That class."""
    _frame: pd.DataFrame
    _header: Header

    def __getitem__(self, name: Hashable) -> Any:
        found = self._header.find(name)
        if found not in self._frame:
            raise InputError(
                f"The estimand reads {show(name)}, which none of its fields names.",
                code="unknown-column",
                column=name,
            )
        if self._frame[found].isna().any():
            raise InputError(
                f"Column {show(found)}, which the estimand reads, has missing values. Fill them "
                "in, or drop those rows.",
                code="missing-values",
                column=found,
            )
        return self._frame[found].to_numpy()


@dataclass(frozen=True)
class Moment:
    """A number for each row, as in `Moment(lambda rows: rows["flagged"] * rows.y)`."""

    function: Callable[[MomentRows], Any]


def model_of_moments(moments: Mapping[str, Moment], header: Header) -> Model:
    functions = {name: partial(_values, name, moment, header) for name, moment in moments.items()}
    return model_of_functions(functions)


def model_of_functions(functions: Mapping[str, OfOutcome]) -> Model:
    return Model(FAMILIES["linear"], _constant, ["Intercept"], functions)


def _constant(frame: pd.DataFrame) -> Floats:
    return np.ones((len(frame), 1))


def _values(
    name: str, moment: Moment, header: Header, frame: pd.DataFrame, y: Floats, response: Response
) -> Floats:
    problem = f"The estimand's moment {name!r} is not a finite number in every row."
    remedy = "Check that the columns that it reads hold numbers."
    try:
        with np.errstate(all="ignore"):
            values = np.zeros(len(y)) + np.asarray(
                moment.function(MomentRows(y, response.label, frame, header))
            )
    except TypeError as error:
        raise InputError(f"{problem} {remedy}", code="not-numeric") from error
    if values.dtype.kind != "f" or not np.isfinite(values).all():
        raise InputError(f"{problem} {remedy}", code="not-numeric")
    return values
