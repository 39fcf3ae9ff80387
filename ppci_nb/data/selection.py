"""The labeled values of the columns that may be adjusted for."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ppci_nb.data.covariates import Covariate, describe
from ppci_nb.data.design import group_kind
from ppci_nb.data.kinds import infer_kind
from ppci_nb.data.layout import standardise
from ppci_nb.data.limits import check_size
from ppci_nb.data.origin import Origin
from ppci_nb.data.records import Floats, Roles

_PROBE_ROWS = 1024


class Selection:
    """Columns are dropped from it as reasons are found."""

    def __init__(
        self, covariates: Sequence[Covariate], cleaned: dict[Hashable, Any], rows: int
    ) -> None:
        self.covariates = {covariate.name: covariate for covariate in covariates}
        self.cleaned, self.rows = cleaned, rows
        self.twins: dict[Hashable, Hashable] = {}
        """Each column that repeats an earlier one, with that one."""
        _check_width(rows, covariates)
        # A few rows spread over the table, on which searches cost the same for any size.
        self.probe_rows = np.linspace(0, rows - 1, min(rows, _PROBE_ROWS)).astype(np.int64)
        probed = {name: values[self.probe_rows] for name, values in cleaned.items()}
        self._probe = standardise(covariates, probed, len(self.probe_rows))
        stops = np.cumsum([len(covariate.features) for covariate in covariates], dtype=np.int64)
        self._spans = {
            covariate.name: range(stop - len(covariate.features), stop)
            for covariate, stop in zip(covariates, stops.tolist(), strict=True)
        }
        self._find_twins()

    @classmethod
    def of(
        cls, columns: Mapping[Hashable, pd.Series], roles: Roles, rows: int, origin: Origin
    ) -> Selection:
        names = roles.covariates or ()
        check_size(rows, len(names), "Encoding the covariates", "List fewer covariates.")
        covariates, cleaned = [], {}
        for name in names:
            is_groups = name == roles.by
            kind = group_kind(columns[name]) if is_groups else infer_kind(columns[name])
            cleaned[name] = kind.clean(columns[name], origin)
            covariates.append(describe(name, kind, cleaned[name], pool=not is_groups))
        return cls(covariates, cleaned, rows)

    def drop(self, name: Hashable) -> None:
        del self.covariates[name]
        self.twins = {twin: of for twin, of in self.twins.items() if name not in (twin, of)}

    def active(self) -> list[Covariate]:
        """The covariates that have columns in `z`."""
        return [c for c in self.covariates.values() if c.features and c.name not in self.twins]

    def matrix(self, covariates: Sequence[Covariate]) -> Floats:
        return standardise(covariates, self.cleaned, self.rows)

    def probe(self, covariates: Sequence[Covariate]) -> Floats:
        """`matrix` at `probe_rows`."""
        return self._probe[:, [place for c in covariates for place in self._spans[c.name]]]

    def _find_twins(self) -> None:
        """Find the columns that repeat an earlier one, in whatever units or spelling."""
        covariates = self.active()
        first = np.nan_to_num(self._probe[:, [self._spans[c.name][0] for c in covariates]])
        prints = np.abs(np.sin(np.arange(1, len(first) + 1) ** 1.5) @ first)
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


def _check_width(rows: int, covariates: Sequence[Covariate]) -> None:
    width = sum(len(covariate.features) for covariate in covariates)
    remedy = "List fewer covariates, or merge the levels of categories."
    check_size(rows, width, "Encoding the covariates", remedy)
