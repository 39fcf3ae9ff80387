"""The meaning of each encoded column, and the way between user's columns and encoded ones."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ppci_nb.arrays import Floats, Integers
from ppci_nb.data.covariates import MISSING_LEVEL, Covariate, Feature
from ppci_nb.data.kinds import Category, spell_out
from ppci_nb.data.points import Points
from ppci_nb.data.treatment import Treatment
from ppci_nb.errors import InputError
from ppci_nb.io.origin import Origin, listed, show

__all__ = ["Feature", "Layout", "Treatment", "standardise"]

_TILE = 512
_ALTERED = Origin("the rows at which the regression is evaluated")


@dataclass(frozen=True)
class Layout:
    features: tuple[Feature, ...]
    treatment: Treatment | None = None
    covariates: tuple[Covariate, ...] = ()
    """The columns that `features` come from, in the same order."""
    open_ended: frozenset[Hashable] = frozenset()
    """The categories in which unlabeled rows have unseen levels."""
    dtypes: Mapping[Hashable, Any] = field(default_factory=dict, compare=False)
    """Those of the labeled table's columns, as the user gave them."""
    constants: Mapping[Hashable, pd.Series] = field(default_factory=dict, compare=False)
    """One row of each covariate that never varies. It has no features, but may be named."""

    def remembering(
        self, columns: Mapping[Hashable, pd.Series], covariates: Iterable[Covariate]
    ) -> Layout:
        """With what a user's learner needs to know of the raw columns, and encoding loses."""
        return replace(
            self,
            dtypes={name: column.dtype for name, column in columns.items()},
            constants={c.name: columns[c.name].take([0]) for c in covariates if not c.features},
        )

    @property
    def continuous(self) -> bool:
        return self.treatment is not None and not self.treatment.levels

    @property
    def arms(self) -> int:
        """The number of levels of a discrete treatment, and otherwise one."""
        return max(len(self.treatment.levels), 1) if self.treatment else 1

    @property
    def coded(self) -> tuple[Covariate, ...]:
        """The covariates with many levels, days or ids: a column of `Points.codes` each."""
        return tuple(covariate for covariate in self.covariates if covariate.is_coded)

    def codes(self, cleaned: Mapping[Hashable, Any]) -> Integers | None:
        columns = [covariate.codes(cleaned[covariate.name]) for covariate in self.coded]
        return np.column_stack(columns) if columns else None

    def encode(self, frame: pd.DataFrame) -> Points:
        """The points of a frame like `Rows.frame`, whose values may have been altered."""
        for covariate in self.covariates:
            if covariate.name not in frame.columns:
                raise InputError(
                    f"The covariate {show(covariate.name)} is absent from {_ALTERED.table}. "
                    "Keep every column, as rows.assign(...) does.",
                    code="unknown-column",
                    column=covariate.name,
                )
        cleaned = {c.name: c.kind.clean(frame[c.name], _ALTERED) for c in self.covariates}
        for covariate in self.covariates:
            if isinstance(covariate.kind, Category) and covariate.name not in self.open_ended:
                unseen = covariate.unfamiliar(cleaned[covariate.name])
                if unseen is not None and unseen.any():
                    problem, remedy = "has unknown levels", f"Use {listed(covariate.kind.levels)}."
                    raise _ALTERED.refuse(
                        frame[covariate.name], unseen, problem, remedy, code="unknown-level"
                    )
        if self.treatment is None:
            d = np.zeros(len(frame))
        elif self.treatment.name in frame.columns:
            d = self.treatment.read(frame[self.treatment.name], _ALTERED)[1]
        else:
            d = np.full(len(frame), np.nan)
        z = standardise(self.covariates, cleaned, len(frame))
        return Points(d, z, codes=self.codes(cleaned))

    def decode(self, d: Floats, z: Floats, text: bool = False) -> pd.DataFrame:
        """A frame for a user's learner: the treatment, then the covariates, in the user's units.

        Names are strings. Categories are 0/1 columns, or with `text` one column of their levels.
        """
        columns = self._decode_treatment(d, text)
        categories = {c.name: c for c in self.covariates if text and c.slots is not None}
        for place, feature in enumerate(self.features):
            category = categories.get(feature.column)
            if category is None:
                columns.append((feature.label, _restore(z[:, place], feature)))
            elif feature is category.features[0]:
                block = z[:, place : place + len(category.features)]
                columns.append((str(category.name), _levels(block, category)))
            if category is not None and feature.kind == "number":
                columns.append((feature.label, _restore(z[:, place], feature)))
        named: dict[str, Any] = {}
        for label, values in columns:
            while label in named:
                label += "_"
            named[label] = values
        return pd.DataFrame(named, index=pd.RangeIndex(len(d)))

    def _decode_treatment(self, d: Floats, text: bool) -> list[tuple[str, Any]]:
        if self.treatment is None:
            return []
        name, levels = str(self.treatment.name), self.treatment.levels
        if not levels:
            return [(name, _restore(d, self.treatment))]
        codes = np.where(np.isnan(d), -1, d).astype(np.int64)
        if all(isinstance(level, int | float) for level in levels):
            return [(name, np.array([*levels, np.nan], dtype=np.float64)[codes])]
        if text:
            return [(name, spell_out(list(levels), codes))]
        if len(levels) == 2:
            return [(name, d)]
        return [(f"{name} = {levels[arm]}", (d == arm) + 0 * d) for arm in range(1, len(levels))]


def standardise(
    covariates: Sequence[Covariate], cleaned: Mapping[Hashable, Any], rows: int
) -> Floats:
    """The features of cleaned columns, as one C-contiguous matrix."""
    transposed = np.empty((sum(len(covariate.features) for covariate in covariates), rows))
    start = 0
    for covariate in covariates:
        stop = start + len(covariate.features)
        covariate.write(cleaned[covariate.name], transposed[start:stop])
        start = stop
    z = np.empty(transposed.shape[::-1])
    for start in range(0, rows, _TILE):  # a whole transposition would miss the cache
        z[start : start + _TILE] = transposed[:, start : start + _TILE].T
    return z


def _restore(standardised: Floats, units: Feature | Treatment) -> Floats:
    values = standardised * units.scale + units.center
    whole = np.rint(values) + 0.0
    rounding = 4 * np.finfo(float).eps * (abs(units.center) + np.abs(values))
    return np.where(np.abs(values - whole) <= rounding, whole, values)


def level_codes(block: Floats, category: Covariate) -> Integers:
    """Each row's place in `shown`, or one past it if missing. A filled-in row has the commonest."""
    shares = np.nan_to_num(block / 2 + [feature.center for feature in category.features])
    indicators = shares[:, : len(category.shown) - 1]
    codes = np.column_stack([1 - indicators.sum(axis=1), indicators]).argmax(axis=1)
    if category.has_missing:
        codes[shares[:, -1] > 0.5] = len(category.shown)
    return codes


def _levels(block: Floats, category: Covariate) -> Any:
    levels = [*category.shown, MISSING_LEVEL] if category.has_missing else list(category.shown)
    if len({isinstance(level, str) for level in levels}) > 1:
        levels = [str(level) for level in levels]  # encoders refuse a mix of numbers and text
    return spell_out(levels, level_codes(block, category))
