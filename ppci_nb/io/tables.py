"""Whatever the user calls a table, as a pandas frame or as a source of chunks."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa

from ppci_nb.errors import InputError
from ppci_nb.io.files import File, PartlyUsed, find_format
from ppci_nb.io.files.columnar import to_pandas
from ppci_nb.io.limits import TOO_LARGE, check_size
from ppci_nb.io.origin import Origin
from ppci_nb.io.streams.sources import (
    UNLABELED,
    FrameSource,
    ParquetSource,
    RecodedSource,
    Source,
    TextSource,
)

T = TypeVar("T")


def read_table(source: Any) -> pd.DataFrame:
    """A whole table in memory. A pandas frame is returned as it is, so nothing may write to it."""
    if isinstance(source, pd.DataFrame):
        return source
    if isinstance(source, str | os.PathLike):
        source = File(source)
    if isinstance(source, File):
        return source.read()
    if isinstance(source, RecodedSource):
        return source.recode(read_table(source.given))
    if is_dask_frame(source):
        check_size(len(source), len(source.columns), "Holding this Dask frame", TOO_LARGE)
        return source.compute()
    if type(source).__name__ == "LazyFrame":
        source = source.collect()
    try:
        if isinstance(source, pd.Series):
            return source.to_frame()
        if isinstance(source, np.ndarray | Mapping) or _is_records(source):
            return pd.DataFrame(source)
        if hasattr(source, "to_arrow"):
            return to_pandas(source.to_arrow())
        if hasattr(source, "__arrow_c_stream__"):
            return to_pandas(pa.table(source))
    except (ValueError, TypeError, AttributeError, pa.ArrowException) as error:
        raise InputError(
            f"This {type(source).__name__} cannot be read as a table of rows and columns: "
            f"{str(error).rstrip('.')}. Pass a pandas frame.",
            code="not-a-table",
        ) from error
    raise InputError(
        "A table is a pandas, Polars or Arrow table, a NumPy array or the path of a file, not "
        f"a value of type {type(source).__name__}.",
        code="not-a-table",
    )


def open_source(source: Any) -> Source:
    """The unlabeled table, left where it is if it can be read in chunks."""
    if isinstance(source, str | os.PathLike):
        source = File(source)
    if isinstance(source, File):
        kind = find_format(source)
        if kind in ("text", "Parquet"):
            return TextSource(source) if kind == "text" else ParquetSource(source)
    if is_dask_frame(source):
        from ppci_nb.io.streams.dask_frames import DaskSource

        return DaskSource(source)
    frame = read_table(source)
    return FrameSource(frame, Origin.of(frame, UNLABELED))


def open_in_use(
    opener: Callable[[Any], T], source: Any, mentions: Iterable[str] | None
) -> tuple[T, Any]:
    """What `opener` gives, and the source that gave it.

    If a file is refused, it is tried without the columns that `mentions` does not name. None stands
    for all of them.
    """
    try:
        return opener(source), source
    except InputError:
        if mentions is None or not isinstance(source, str | os.PathLike | File):
            raise
    source = PartlyUsed.of(source, mentions)
    return opener(source), source


def is_dask_frame(source: Any) -> bool:
    return hasattr(type(source), "to_delayed") and hasattr(type(source), "columns")


def _is_records(source: Any) -> bool:
    return isinstance(source, list) and bool(source) and isinstance(source[0], Mapping)
