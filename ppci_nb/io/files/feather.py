"""Feather files, which are Arrow's own format."""

from __future__ import annotations

import numpy as np
import pandas as pd
import pyarrow as pa

from ppci_nb.io.files.options import Options
from ppci_nb.io.files.parquet import index_names, is_column, to_pandas
from ppci_nb.io.files.text import unpacked
from ppci_nb.io.limits import check_reading

_BLOCK = 1 << 22
_LZ4, _ZSTD = 0x184D2204, 0xFD2FB528


def read_feather(file: Options) -> tuple[pd.DataFrame, list[str]]:
    """The table, and those of its columns that pandas stored as the index."""
    from pyarrow import dataset

    with unpacked(file) as path:
        described = dataset.dataset(path, format="ipc")
        rows, columns = described.count_rows(), len(described.schema)
        check_reading(file.name, rows, columns, _unpacked_bytes(path) - 8 * rows * columns)
        with pa.OSFile(path) as stream:
            table = pa.ipc.open_file(stream).read_all()
    kept = [place for place, name in enumerate(table.column_names) if is_column(name)]
    return to_pandas(table.select(kept).replace_schema_metadata()), index_names(table.schema)


def _unpacked_bytes(path: str) -> int:
    """A compressed buffer starts at a multiple of 8 bytes, with its length and its codec's mark."""
    stored = expanded = 0
    with open(path, "rb") as stream:
        last = b""
        while block := stream.read(_BLOCK):
            words = np.frombuffer(last + block, "<u8", (len(last) + len(block)) // 8)
            lengths = words[:-1][np.isin(words[1:] & np.uint64(0xFFFFFFFF), (_LZ4, _ZSTD))]
            expanded += int(lengths[lengths < 2**40].sum())
            stored, last = stored + len(block), block[-8:]
    return max(stored, expanded)
