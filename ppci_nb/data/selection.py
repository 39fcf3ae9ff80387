"""The labeled values of the columns that may be adjusted for."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from ppci_nb.arrays import Floats, Integers
from ppci_nb.data.covariates import MAX_LEVELS, Covariate, describe, settles
from ppci_nb.data.design import group_kind
from ppci_nb.data.kinds import MANY_LEVELS, AllRows, Category, Kind
from ppci_nb.data.layout import standardise
from ppci_nb.data.records import Roles
from ppci_nb.io.limits import check_size
from ppci_nb.io.origin import Origin

_PROBE_ROWS = 1024
_INDICATORS = 64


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
        # They are scattered, since even steps could fall on one arm of an alternating table.
        scattered = np.random.default_rng(0).choice(rows, min(rows, _PROBE_ROWS), replace=False)
        self.probe_rows = np.sort(scattered)
        self._probe = self.at(covariates, self.probe_rows)
        stops = np.cumsum([len(covariate.features) for covariate in covariates], dtype=np.int64)
        self._spans = {
            covariate.name: range(stop - len(covariate.features), stop)
            for covariate, stop in zip(covariates, stops.tolist(), strict=True)
        }
        self._find_twins()

    @classmethod
    def of(
        cls,
        columns: Mapping[Hashable, pd.Series],
        all_rows: AllRows,
        roles: Roles,
        d: Floats,
        origin: Origin,
    ) -> Selection:
        names, rows = roles.covariates or (), len(d)
        check_size(rows, len(names), "Encoding the covariates", "List fewer covariates.")
        covariates, cleaned = [], {}
        kinds = {
            name: group_kind(columns[name])
            if name == roles.by
            else all_rows.kind(name, columns[name])
            for name in names
        }
        most = _indicators_each(kinds.values()) if roles.reads_codes else MAX_LEVELS
        for name, kind in kinds.items():
            cleaned[name] = kind.clean(columns[name], origin)
            shown = MAX_LEVELS if name in roles.needs.covariates else most
            covariate = describe(name, kind, cleaned[name], None if name == roles.by else shown)
            if name in roles.needs.covariates:  # A functional may move it between its values.
                covariate = replace(covariate, may_be_ids=False)
            covariates.append(_comparable(covariate, cleaned[name], d))
        return cls(covariates, cleaned, rows)

    def drop(self, name: Hashable) -> None:
        del self.covariates[name]
        self.twins = {twin: of for twin, of in self.twins.items() if name not in (twin, of)}

    def active(self) -> list[Covariate]:
        """The covariates that have columns in `z`."""
        return [c for c in self.covariates.values() if c.features and c.name not in self.twins]

    def matrix(self, covariates: Sequence[Covariate]) -> Floats:
        return standardise(covariates, self.cleaned, self.rows)

    def at(self, covariates: Sequence[Covariate], rows: Integers) -> Floats:
        """`matrix` at a few rows."""
        cleaned = {c.name: self.cleaned[c.name][rows] for c in covariates}
        return standardise(covariates, cleaned, len(rows))

    def probe(self, covariates: Sequence[Covariate]) -> Floats:
        """`matrix` at `probe_rows`."""
        return self._probe[:, [place for c in covariates for place in self._spans[c.name]]]

    def _find_twins(self) -> None:
        """Find the columns that repeat an earlier one, in whatever units or spelling."""
        # Dates come first, since a count of days that repeats one has none of its calendar.
        covariates = sorted(self.active(), key=lambda covariate: not covariate.derived)
        first = np.nan_to_num(self._probe[:, [self._spans[c.name][0] for c in covariates]])
        rough = _prints(first)
        order = np.argsort(rough, kind="stable")
        for alike in np.split(order, np.flatnonzero(np.diff(rough[order]) > 1e-6) + 1):
            if len(alike) > 1:
                self._find_twins_among([covariates[place] for place in np.sort(alike)])
        self.twins = {name: self.twins[name] for name in self.covariates if name in self.twins}

    def _find_twins_among(self, covariates: Sequence[Covariate]) -> None:
        """Rare flags all look alike in the probe, so they are told apart on every row."""
        prints = np.array([_prints(np.nan_to_num(self._plain(c)[:, 0])) for c in covariates])
        for later, covariate in enumerate(covariates):
            for earlier in np.flatnonzero(np.abs(prints[:later] - prints[later]) < 1e-6):
                original = covariates[int(earlier)]
                if original.name not in self.twins and self._are_twins(original, covariate):
                    self.twins[covariate.name] = original.name
                    break

    def _are_twins(self, left: Covariate, right: Covariate) -> bool:
        if not agree(self._plain(left), self._plain(right)):
            return False
        if not (left.pooled or right.pooled):
            return True
        # Two categories may differ only in the levels that their features pool.
        codes = [pd.factorize(pd.Series(self.cleaned[c.name]))[0] for c in (left, right)]
        return np.array_equal(*codes)

    def _plain(self, covariate: Covariate) -> Floats:
        return plain_features(covariate, self.cleaned, self.rows)


def _indicators_each(kinds: Iterable[Kind]) -> int:
    """Large categories share a budget, since models that read codes need no indicators."""
    sizes = np.array([len(kind.levels) for kind in kinds if isinstance(kind, Category)])
    large, most = sizes[sizes > MANY_LEVELS], MAX_LEVELS
    while most > MANY_LEVELS and large.clip(max=most).sum() > _INDICATORS:
        most -= 1
    return most


def _prints(z: Floats) -> Floats:
    """A number for each column, the same for columns that are equal up to their sign."""
    return np.abs(_wave(len(z)) @ z)


@lru_cache(maxsize=1)
def _wave(rows: int) -> Floats:
    return np.sin(np.arange(1, rows + 1) ** 1.5)


def plain_features(covariate: Covariate, cleaned: Mapping[Hashable, Any], rows: int) -> Floats:
    """Those of the column itself, without what a calendar derives from it."""
    return np.delete(standardise([covariate], cleaned, rows), covariate.derived, axis=1)


def _comparable(covariate: Covariate, cleaned: Any, d: Floats) -> Covariate:
    """Without a level for each day or number if the arms cannot be compared within those."""
    if covariate.slots is None and covariate.is_coded and settles(covariate.codes(cleaned), d):
        calendar = covariate.calendar and replace(covariate.calendar, periods=0)
        return replace(covariate, calendar=calendar, may_be_ids=False)
    return covariate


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
