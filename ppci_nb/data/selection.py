"""Decide which of the candidate columns are adjusted for, and encode them."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ppci_nb.data.covariates import Covariate, describe
from ppci_nb.data.kinds import Category, Kind, infer_kind
from ppci_nb.data.layout import standardise
from ppci_nb.data.limits import check_size
from ppci_nb.data.origin import Origin
from ppci_nb.data.records import Floats
from ppci_nb.data.spelling import distinct, loosely

_PROBE_ROWS = 1024


@dataclass
class Selection:
    """The candidates' labeled values. Columns are dropped from it as reasons are found."""

    rows: int
    covariates: dict[Hashable, Covariate] = field(default_factory=dict)
    cleaned: dict[Hashable, Any] = field(default_factory=dict)
    twins: dict[Hashable, Hashable] = field(default_factory=dict)
    """Each column that repeats an earlier one, with that one."""

    def add(self, column: pd.Series, origin: Origin, is_groups: bool = False) -> None:
        kind = group_kind(column) if is_groups else infer_kind(column)
        values = self.cleaned[column.name] = kind.clean(column, origin)
        self.covariates[column.name] = describe(column.name, kind, values, pool=not is_groups)

    def drop(self, name: Hashable) -> None:
        del self.covariates[name]

    def active(self) -> list[Covariate]:
        """The covariates that have columns in `z`."""
        return [c for c in self.covariates.values() if c.features and c.name not in self.twins]

    def matrix(self, covariates: list[Covariate], index: Any = None) -> Floats:
        """The features of `covariates`, in all rows or in those that `index` lists."""
        rows = self.rows if index is None else len(index)
        width = sum(len(covariate.features) for covariate in covariates)
        check_size(rows, width, "Encoding the covariates", "List fewer covariates.")
        if index is None:
            return standardise(covariates, self.cleaned, rows)
        return standardise(
            covariates, {c.name: self.cleaned[c.name][index] for c in covariates}, rows
        )

    def probe(self) -> Any:
        """A bounded number of rows, spread over the table."""
        return np.linspace(0, self.rows - 1, min(self.rows, _PROBE_ROWS)).astype(np.int64)

    def find_twins(self) -> None:
        """Find the columns that repeat an earlier one, in whatever units or spelling."""
        covariates, index = self.active(), self.probe()
        starts = np.cumsum([0, *(len(covariate.features) for covariate in covariates)])[:-1]
        first = np.nan_to_num(self.matrix(covariates, index)[:, starts])
        prints = np.abs(np.sin(np.arange(1, len(index) + 1) ** 1.5) @ first)
        for later, covariate in enumerate(covariates):
            for earlier in np.flatnonzero(np.abs(prints[:later] - prints[later]) < 1e-6):
                original = covariates[earlier]
                if original.name not in self.twins and agree(
                    self.matrix([original]), self.matrix([covariate])
                ):
                    self.twins[covariate.name] = original.name
                    break


def agree(left: Floats, right: Floats, tolerance: float = 1e-9) -> bool:
    """Whether two blocks of features are equal, up to the sign of each."""
    if left.shape != right.shape or (np.isnan(left) != np.isnan(right)).any():
        return False
    apart = [np.nan_to_num(np.abs(left - sign * right)).max(axis=0) for sign in (1, -1)]
    return bool((np.minimum(*apart) <= tolerance).all())


def group_kind(column: pd.Series) -> Kind:
    """A category, whatever the column holds."""
    kind = infer_kind(column)
    if isinstance(kind, Category):
        return kind
    levels = {loosely(value): value for value in distinct(column)[1]}
    if getattr(kind, "boolean", False):
        return Category((False, True) if len(levels) > 1 else tuple(levels.values()))
    named = [value if isinstance(key, str) else key for key, value in levels.items()]
    return Category(tuple(sorted(named, key=str) if len(named) == 2 else named))
