"""A column that has a vector in each cell: a list, an array, or a list written out as text."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from ppci_nb.arrays import Mask, Reals
from ppci_nb.data.points import spaced
from ppci_nb.io.limits import check_size
from ppci_nb.io.origin import Origin

MAX_DIMENSIONS = 8_192
_ROWS_SEEN = 50
_WRITTEN_OUT = re.compile(r"\s*\[\s*[-+.\d][-+.\deE]*[,\s]+[-+.\d][^\[\]]*\]\s*")


def holds_vectors(column: pd.Series) -> bool:
    if column.dtype.kind != "O" or isinstance(column.dtype, pd.CategoricalDtype):
        return False
    known = np.flatnonzero(column.notna())
    cells = column.iloc[known[spaced(len(known), _ROWS_SEEN)]].tolist()
    return 2 * sum(map(_is_vector, cells)) > len(cells)


def _is_vector(cell: Any) -> bool:
    if isinstance(cell, str):
        return _WRITTEN_OUT.fullmatch(cell) is not None
    is_sequence = isinstance(cell, list | tuple | np.ndarray) and len(np.shape(cell[:1])) > 0
    return is_sequence and not any(isinstance(part, str | dict) for part in cell[:1])


def read_vectors(column: pd.Series, origin: Origin, size: int | None = None) -> tuple[Reals, Mask]:
    """(rows, dimensions), and the rows that have none. `size` is the length in another table."""
    is_missing = column.isna().to_numpy()
    vectors = [_parsed(cell) for cell in column[~is_missing].tolist()]

    def refuse(are_bad: Any, problem: str, remedy: str, code: str = "bad-vectors") -> None:
        if np.any(are_bad):
            bad = np.zeros(len(column), bool)
            bad[~is_missing] = are_bad
            shown = column.iloc[: bad.argmax() + 1].astype(object).map(_brief)
            shown = shown.set_axis(range(len(shown))).reindex(range(len(column)))
            raise origin.refuse(shown.set_axis(column.index), bad, problem, remedy, code=code)

    refuse(
        [vector is None for vector in vectors],
        "holds vectors, but some cells are not one flat list of numbers",
        "Give each row one whole vector, or leave it empty. Parquet keeps them as they are.",
    )
    lengths = np.array([np.size(vector) for vector in vectors], np.int64)  # type: ignore[arg-type]
    usual = size or int(np.bincount(lengths, minlength=1).argmax())
    refuse(
        lengths != usual,
        f"holds vectors of {usual:,} numbers, but some have another length",
        "Embed every row with the same model, or leave it empty.",
    )
    refuse(
        lengths > MAX_DIMENSIONS,
        f"has vectors of over {MAX_DIMENSIONS:,} numbers",
        "Keep their leading principal components.",
        "too-large",
    )
    check_size(len(column), usual // 2, "Reading the vectors", "Keep fewer dimensions or rows.")
    values = np.zeros((len(column), usual), np.float32)
    with np.errstate(over="ignore"):
        for row, vector in zip(np.flatnonzero(~is_missing), vectors, strict=True):
            values[row] = vector
    refuse(
        ~np.isfinite(values[~is_missing]).all(axis=1),
        "has vectors in which a number is missing or infinite",
        "Embed those rows again, or leave them empty.",
    )
    return values, is_missing


def _parsed(cell: Any) -> Any:
    if isinstance(cell, str):
        cell = cell.strip().removeprefix("[").removesuffix("]").replace(",", " ").split()
    try:
        vector = np.asarray(cell)
        vector = vector if vector.dtype.kind in "biuf" else vector.astype(np.float64)
    except (TypeError, ValueError):
        return None
    return vector if vector.ndim == 1 else None


def _brief(cell: Any) -> str:
    vector = _parsed(cell)
    return str(cell)[:40] if vector is None else f"[{len(vector):,} numbers]"
