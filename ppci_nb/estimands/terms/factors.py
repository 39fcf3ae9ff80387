"""The factors that terms multiply. Each settles on some rows, and then makes columns."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ppci_nb.arrays import Floats, Integers
from ppci_nb.data.kinds import MISSING, UNSEEN, Category
from ppci_nb.errors import InputError
from ppci_nb.estimands.terms import cells
from ppci_nb.estimands.terms.curves import Polynomial, Spline
from ppci_nb.estimands.terms.expressions import Column, Expression, finite, place_of
from ppci_nb.io.origin import listed, show
from ppci_nb.io.spelling import distinct

MOST_REGRESSORS = 500
MOST_UNASKED_LEVELS = 100


@dataclass(frozen=True)
class Plain:
    """A column by its name alone: what it holds decides what it becomes."""

    column: Hashable

    @property
    def label(self) -> str:
        return str(self.column)

    @property
    def columns(self) -> tuple[Hashable, ...]:
        return (self.column,)

    def fit(self, rows: pd.DataFrame) -> Amount | Indicators:
        column = rows[self.column]
        if pd.api.types.infer_dtype(column) == "boolean":
            return Flag(self.label, Amount(self.label, Column(self.column))).fit(rows)
        if cells.holds_numbers(column):
            return Amount(self.label, Column(self.column))
        cells.refuse_dates(column)
        if (count := column.nunique()) > MOST_UNASKED_LEVELS:
            raise InputError(
                f"The term {show(self.column)} has {count:,} levels, too many for a coefficient "
                "each. Merge them, or leave it out if it is free text or an id. To keep up to "
                f"{MOST_REGRESSORS}, write C({cells.quoted(self.column)}) in a formula.",
                code="too-many-levels",
                option="terms",
            )
        return Indicators(self.label, self.column).fit(rows)


@dataclass(frozen=True)
class Amount:
    """A number for each row, or a curve's basis in that number."""

    label: str
    expression: Expression
    curve: Polynomial | Spline | None = None

    @property
    def columns(self) -> tuple[Hashable, ...]:
        return self.expression.columns

    @property
    def names(self) -> list[str]:
        if self.curve is None:
            return [self.label]
        return [f"{self.label}[{place + 1}]" for place in range(self.curve.size)]

    @property
    def follows_the_rows(self) -> bool:
        """Whether it has a centre, a scale or knots that other rows would put elsewhere."""
        is_raw = self.curve is None or (isinstance(self.curve, Polynomial) and self.curve.is_raw)
        return self.expression.is_centred or not is_raw

    def fit(self, rows: pd.DataFrame) -> Amount:
        line = Amount(self.label, self.expression.fit(rows))
        values = line(rows)[:, 0]
        return replace(line, curve=self.curve and self.curve.fit(values, self.label))

    def __call__(self, frame: pd.DataFrame) -> Floats:
        values = finite(self.expression(frame), self.label, self.columns, frame)
        return values[:, None] if self.curve is None else self.curve(values)


@dataclass(frozen=True)
class Offset(Amount):
    """One whose coefficient is fixed at one."""


@dataclass(frozen=True)
class Indicators:
    """A column for each level, the reference included: a term drops it if others span it."""

    label: str
    source: Hashable | Amount
    reference: Any = None
    levels: tuple[Any, ...] = ()

    @property
    def columns(self) -> tuple[Hashable, ...]:
        return self.source.columns if isinstance(self.source, Amount) else (self.source,)

    @property
    def names(self) -> list[str]:
        return [f"{self.label}[{cells.level_name(level)}]" for level in self.levels]

    def fit(self, rows: pd.DataFrame) -> Indicators:
        source = self.source.fit(rows) if isinstance(self.source, Amount) else self.source
        fitted = replace(self, source=source)
        levels = cells.levels_of(fitted._values(rows))
        reference = _reference_among(levels, self.reference, self.label)
        return replace(fitted, reference=reference, levels=tuple(levels))

    def __call__(self, frame: pd.DataFrame) -> Floats:
        return np.eye(len(self.levels))[_codes(self._values(frame), self.levels)]

    def _values(self, frame: pd.DataFrame) -> pd.Series:
        if isinstance(self.source, Amount):
            return pd.Series(self.source(frame)[:, 0], name=self.label)
        return frame[self.source]


@dataclass(frozen=True)
class Flag(Indicators):
    """True or false, as a column or a comparison. Beside its reference it goes by its own name."""

    @property
    def names(self) -> list[str]:
        return [f"{self.label}[False]", f"{self.label}[True]"]

    def fit(self, rows: pd.DataFrame) -> Flag:
        assert isinstance(self.source, Amount)
        return replace(self, source=self.source.fit(rows), reference=0.0, levels=(0.0, 1.0))


@dataclass(frozen=True)
class Versus:
    """Bradley-Terry's columns: +1 for the first player and −1 for the second."""

    label: str
    columns: tuple[Hashable, Hashable]
    reference: Any = None
    players: tuple[Any, ...] = ()
    """All but the reference."""

    @property
    def names(self) -> list[str]:
        return [cells.level_name(player) for player in self.players]

    def fit(self, rows: pd.DataFrame) -> Versus:
        players = cells.levels_of(*(rows[name] for name in self.columns))
        reference = _reference_among(players, self.reference, self.label)
        players.remove(reference)
        return replace(self, reference=reference, players=tuple(players))

    def __call__(self, frame: pd.DataFrame) -> Floats:
        everyone = (*self.players, self.reference)
        first, second = (_codes(frame[name], everyone) for name in self.columns)
        signs, rows = np.zeros((len(frame), len(everyone))), np.arange(len(frame))
        signs[rows, first] = 1
        signs[rows, second] -= 1
        return signs[:, :-1]


Fitted = Amount | Indicators | Versus
Factor = Plain | Fitted


def _reference_among(levels: list[Any], asked: Any, label: str) -> Any:
    if len(levels) < 2:
        raise InputError(
            f"The term {show(label)} has only one level in the labeled rows ({listed(levels)}). "
            "Leave it out, or label rows of another level.",
            code="constant-column",
            option="terms",
        )
    if len(levels) > MOST_REGRESSORS:
        raise InputError(
            f"The term {show(label)} has {len(levels):,} levels, too many for a coefficient each. "
            f"Merge them into at most {MOST_REGRESSORS}, or leave it out.",
            code="too-many-levels",
            option="terms",
        )
    return levels[0 if asked is None else place_of(asked, levels, show(label))]


def _codes(column: pd.Series, levels: tuple[Any, ...]) -> Integers:
    codes = Category(levels).codes(column)
    if (codes == MISSING).any():
        raise cells.missing_in(column.name, int((codes == MISSING).sum()))
    if (codes == UNSEEN).any():
        first, *others = distinct(column[codes == UNSEEN])[1]
        more = f" (nor {'has' if len(others) == 1 else 'have'} {listed(others)})" if others else ""
        raise InputError(
            f"The level {show(first)} of {show(column.name)} has no labeled rows{more}, so nothing "
            "can correct its coefficient. Label some of its rows, merge it with another level, "
            "or drop those rows.",
            code="unseen-level",
            option="terms",
        )
    return codes
