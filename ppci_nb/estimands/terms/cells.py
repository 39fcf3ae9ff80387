"""A term's column, read as numbers or as levels."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from ppci_nb import wording
from ppci_nb.arrays import Floats
from ppci_nb.errors import InputError
from ppci_nb.io.origin import show
from ppci_nb.io.spelling import as_number, distinct, in_order, truth

_NUMBERS = ("boolean", "integer", "floating", "mixed-integer-float", "decimal", "empty")


def holds_numbers(column: pd.Series) -> bool:
    if column.dtype == object:
        return pd.api.types.infer_dtype(column) in _NUMBERS
    return column.dtype.kind in "biuf"


def refuse_dates(column: pd.Series) -> None:
    if column.dtype.kind in "Mm" or pd.api.types.infer_dtype(column) in ("date", "datetime"):
        raise InputError(
            f"Column {show(column.name)} holds dates, which cannot be a term as they are. Make a "
            "column of numbers from it, such as the year or the days since a start, or write "
            f"C({quoted(column.name)}) for an indicator of each date.",
            code="not-numeric",
            option="terms",
            column=column.name,
        )


def missing_in(name: Hashable, count: int) -> InputError:
    return InputError(
        f"Column {show(name)} is in a term, but has {wording.count(count, 'missing value')}. "
        f"Fill them, drop those rows, or give predictions={{{show(name)}: its_prediction}} if a "
        "model predicts it.",
        code="missing-values",
        option="terms",
        column=name,
    )


def refuse_missing_cells(column: pd.Series) -> None:
    if gaps := int(column.isna().sum()):
        raise missing_in(column.name, gaps)


def read_numbers(column: pd.Series) -> Floats:
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes, levels = distinct(column)
        if None not in (amounts := [as_number(level) for level in levels]):
            return np.array([*amounts, np.nan], dtype=np.float64)[codes]
    if not holds_numbers(column):
        refuse_dates(column)
        name, example = quoted(column.name), show(column.iloc[0] if len(column) else "a")
        raise InputError(
            f"Column {show(column.name)} holds categories, where a term needs numbers. Use it on "
            f"its own, or pick a level, as in I({name} == {example}).",
            code="not-numeric",
            option="terms",
            column=column.name,
        )
    return column.to_numpy(dtype=np.float64)


def levels_of(*columns: pd.Series) -> list[Any]:
    """Those that occur: in a categorical's order, no before yes, or else sorted."""
    found = dict.fromkeys(level for column in columns for level in distinct(column)[1])
    dtype = columns[0].dtype
    if len(columns) == 1 and isinstance(dtype, pd.CategoricalDtype):
        return [level for level in distinct(pd.Series(dtype.categories))[1] if level in found]
    if len(found) == 2 and set(map(truth, found)) == {0, 1}:
        return sorted(found, key=lambda level: truth(level) == 1)
    return in_order(found)


def level_name(level: Any) -> str:
    if isinstance(level, float):
        return repr(level).removesuffix(".0")
    return str(level).removesuffix(" 00:00:00")


def quoted(name: Hashable) -> str:
    """A column's name as it is written in a formula."""
    return str(name) if str(name).replace(".", "_").isidentifier() else f"`{name}`"
