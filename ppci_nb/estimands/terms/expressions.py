"""Arithmetic on columns, as a tree that is interpreted. It is all in floats, so none is slow."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ppci_nb import wording
from ppci_nb.arrays import Floats
from ppci_nb.data.kinds import Category
from ppci_nb.errors import InputError, did_you_mean
from ppci_nb.estimands.terms.cells import holds_numbers, levels_of, read_numbers, refuse_dates
from ppci_nb.io.origin import listed, show


class Expression:
    @property
    def columns(self) -> tuple[Hashable, ...]:
        return ()

    @property
    def is_centred(self) -> bool:
        return False

    @property
    def is_logical(self) -> bool:
        """Whether it is true or false, which makes it a factor of two levels."""
        return False

    def fit(self, rows: pd.DataFrame) -> Expression:
        return self

    def __call__(self, frame: pd.DataFrame) -> Floats:
        raise NotImplementedError


@dataclass(frozen=True)
class Constant(Expression):
    value: float

    def __call__(self, frame: pd.DataFrame) -> Floats:
        return np.full(len(frame), self.value)


@dataclass(frozen=True)
class Column(Expression):
    name: Hashable

    @property
    def columns(self) -> tuple[Hashable, ...]:
        return (self.name,)

    def __call__(self, frame: pd.DataFrame) -> Floats:
        return read_numbers(frame[self.name])


@dataclass(frozen=True)
class Operation(Expression):
    function: np.ufunc
    arguments: tuple[Expression, ...]

    @property
    def columns(self) -> tuple[Hashable, ...]:
        return tuple(name for argument in self.arguments for name in argument.columns)

    @property
    def is_centred(self) -> bool:
        return any(argument.is_centred for argument in self.arguments)

    @property
    def is_logical(self) -> bool:
        return all(signature.endswith(("?", "O")) for signature in self.function.types)

    def fit(self, rows: pd.DataFrame) -> Expression:
        return replace(self, arguments=tuple(each.fit(rows) for each in self.arguments))

    def __call__(self, frame: pd.DataFrame) -> Floats:
        arguments = [argument(frame) for argument in self.arguments]
        with np.errstate(all="ignore"):
            values = self.function(*arguments).astype(np.float64, copy=False)
        # A comparison would turn the log of a negative number into a plain False.
        for argument in arguments:
            values[~np.isfinite(argument)] = np.nan
        return values


@dataclass(frozen=True)
class HasLevel(Expression):
    name: Hashable
    level: Any
    is_logical = True

    @property
    def columns(self) -> tuple[Hashable, ...]:
        return (self.name,)

    def fit(self, rows: pd.DataFrame) -> Expression:
        levels = levels_of(rows[self.name])
        return replace(self, level=levels[place_of(self.level, levels, show(self.name))])

    def __call__(self, frame: pd.DataFrame) -> Floats:
        return 1.0 * (Category((self.level,)).codes(frame[self.name]) == 0)


@dataclass(frozen=True)
class Agree(Expression):
    """Whether two columns are equal, be they numbers or text."""

    first: Hashable
    second: Hashable
    is_logical = True

    @property
    def columns(self) -> tuple[Hashable, ...]:
        return self.first, self.second

    def __call__(self, frame: pd.DataFrame) -> Floats:
        first, second = frame[self.first], frame[self.second]
        if holds_numbers(first) or holds_numbers(second):
            return (read_numbers(first) == read_numbers(second)).astype(np.float64)
        refuse_dates(first)
        refuse_dates(second)
        return (first.to_numpy(dtype=object) == second.to_numpy(dtype=object)).astype(np.float64)


@dataclass(frozen=True)
class Centred(Expression):
    label: str
    inner: Expression
    is_scaled: bool
    centre: float = 0.0
    spread: float = 1.0

    @property
    def columns(self) -> tuple[Hashable, ...]:
        return self.inner.columns

    @property
    def is_centred(self) -> bool:
        return True

    def fit(self, rows: pd.DataFrame) -> Expression:
        inner = self.inner.fit(rows)
        values = finite(inner(rows), self.label, self.columns, rows)
        if self.is_scaled and np.ptp(values) == 0:
            raise InputError(
                f"The term {show(self.label)} cannot be scaled: it has one value in all the "
                "labeled rows. Leave it out, or label rows in which it differs.",
                code="constant-column",
                option="terms",
            )
        spread = float(values.std(ddof=1)) if self.is_scaled else 1.0
        return replace(self, inner=inner, centre=float(values.mean()), spread=spread)

    def __call__(self, frame: pd.DataFrame) -> Floats:
        return (self.inner(frame) - self.centre) / self.spread


def finite(
    values: Floats, label: str, columns: tuple[Hashable, ...], frame: pd.DataFrame
) -> Floats:
    """The values of the term `label`, in one or more columns, unless some are not finite."""
    if np.isfinite(values).all():
        return values
    bad = ~np.isfinite(values.reshape(len(frame), -1)).all(axis=1)
    row = int(bad.argmax())
    where = " and ".join(
        f"{name} is {show(frame[name].iloc[row])}" for name in dict.fromkeys(columns)
    )
    raise InputError(
        f"The term {show(label)} is not finite in {wording.count(int(bad.sum()), 'row')}, as where "
        f"{where}. Drop those rows, or change the term: log1p(x), for one, allows zeros.",
        code="not-finite",
        option="terms",
    )


def place_of(level: Any, levels: list[Any], owner: str) -> int:
    """Where a level that a formula names is among those of the labeled rows."""
    place = Category(tuple(levels)).place(level)
    if place < 0:
        hint = did_you_mean(level, levels) or f" Name one of {listed(levels, 12)}."
        raise InputError(
            f"The level {show(level)} of {owner} has no labeled rows.{hint}",
            code="unseen-level",
            option="terms",
        )
    return place
