"""The record of a random choice of rows to label, which one column holds.

A chance is written to 11 decimals, and its 14th is 1 if the row was chosen, or 2 if that was with
its whole cluster. So the table tells which chosen rows were left unlabeled, however it is sorted.
A second column would do that too, but would pass for a covariate that gives the labeling away.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ppci_nb.arrays import Floats, Mask
from ppci_nb.data.missing_codes import without_remembered
from ppci_nb.data.variables import Variable
from ppci_nb.io.origin import Origin

LABEL_CHANCE = "label_chance"
_DECIMALS, _MARKED_DECIMAL = 11, 14


@dataclass(frozen=True, eq=False)
class Draw:
    """Over all waves so far. Both arrays have an entry for each row."""

    chance: Floats
    is_chosen: Mask
    is_of_clusters: bool = False

    @classmethod
    def read(cls, column: pd.Series) -> Draw | None:
        """None if `column` was not written by `Draw.column`. Rows added since then have gaps."""
        values = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
        known = values[~np.isnan(values)]
        if np.any((known <= 0) | (known > 1)):
            return None
        marks = np.round(values * 10.0**_MARKED_DECIMAL) % 10 ** (_MARKED_DECIMAL - _DECIMALS)
        if np.any(marks > 2) or not np.any(marks > 0):
            return None
        return cls(values.round(_DECIMALS), (marks > 0) | (values == 1), bool(np.any(marks == 2)))

    def column(self) -> Floats:
        """A chance of one needs no mark."""
        step = 10.0**-_DECIMALS
        chance = self.chance.round(_DECIMALS).clip(step, np.where(self.is_chosen, 1, 1 - step))
        marks = (1 + self.is_of_clusters) * (self.is_chosen & (chance < 1))
        return (chance + 10.0**-_MARKED_DECIMAL * marks).round(_MARKED_DECIMAL)


def chosen_rows(chances: pd.Series) -> Mask:
    return (chances == 1).to_numpy() if (draw := Draw.read(chances)) is None else draw.is_chosen


def has_label(column: pd.Series, origin: Origin) -> Mask:
    column = without_remembered(column)
    if not column.notna().any():
        return np.zeros(len(column), dtype=bool)
    variable = Variable.of(column, origin)
    if variable.classes is not None and not variable.levels:  # Only words for a gap, such as "".
        return np.zeros(len(column), dtype=bool)
    return np.asarray(variable.is_known(column, origin))
