"""One table with missing outcomes that is too large to hold. Its unlabeled rows are streamed."""

from __future__ import annotations

import os
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ppci_nb.arrays import Mask
from ppci_nb.data.chosen_rows import LABEL_CHANCE, has_label
from ppci_nb.data.outcomes import as_names
from ppci_nb.data.recoding import Recoding, declared_missing
from ppci_nb.errors import InputError
from ppci_nb.io.files import File, find_format
from ppci_nb.io.origin import Origin
from ppci_nb.io.streams.remaining import RemainingRows, gather
from ppci_nb.io.streams.sources import Source
from ppci_nb.io.tables import is_dask_frame, open_source

_MANY_CELLS, _BYTES_PER_CELL = 20_000_000, 8


def split_if_long(
    data: Any, options: Mapping[str, Any]
) -> tuple[pd.DataFrame, RemainingRows] | None:
    """The labeled rows and the others, which lack the outcomes; or None to read it whole."""
    if options["unlabeled"] is not None or isinstance(options["predictions"], Mapping):
        return None
    file = File(data) if isinstance(data, str | os.PathLike) else data
    with suppress(InputError):  # Reading it whole will say what is wrong.
        if (source := _if_long(file)) is not None:
            return _split(source, file, options)
    return None


def _if_long(data: Any) -> Source | None:
    kind = find_format(data) if isinstance(data, File) else None
    if kind == "text":
        is_long = data.location.stat().st_size > _MANY_CELLS * _BYTES_PER_CELL
        return open_source(data) if is_long else None
    if kind != "Parquet" and not is_dask_frame(data):
        return None
    source = open_source(data)
    rows = source.count(source.header.names[:1]) or 0
    return source if rows * len(source.header.names) > _MANY_CELLS else None


def _split(
    source: Source, data: Any, options: Mapping[str, Any]
) -> tuple[pd.DataFrame, RemainingRows] | None:
    header, named = source.header, [*as_names(options["outcome"]), *as_names(options["per"])]
    outcomes = [header.find(name) if isinstance(name, str) else None for name in named]
    if None in outcomes or header.has(LABEL_CHANCE):
        return None
    columns = list(header.names)
    recoding = Recoding(declared_missing(options["missing"], header, {}))
    labeled, places, size = gather(source, columns, partial(_has_any, recoding, outcomes))
    is_shared = _labels(recoding, outcomes, labeled).all()
    if not is_shared or not 0 < len(places) < size - 1:
        return None
    labeled.attrs = data.read(1).attrs if isinstance(data, File) else {}
    others = [name for name in columns if name not in outcomes]
    return labeled, RemainingRows(source, places, size, others)


def _labels(recoding: Recoding, outcomes: Sequence[Hashable], frame: pd.DataFrame) -> Mask:
    """(outcomes, rows)."""
    recoded = recoding(frame[list(outcomes)])
    return np.array([has_label(recoded[name], Origin("the data")) for name in outcomes])


def _has_any(recoding: Recoding, outcomes: Sequence[Hashable], frame: pd.DataFrame) -> Mask:
    return np.asarray(_labels(recoding, outcomes, frame).any(axis=0))
