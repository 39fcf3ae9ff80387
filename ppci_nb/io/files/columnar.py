"""Arrow's formats: Feather, and Parquet as stretches of row groups that are read independently."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from ppci_nb.errors import InputError
from ppci_nb.io.files.access import Options, unpacked, unreadable
from ppci_nb.io.limits import check_reading
from ppci_nb.io.origin import Header, Origin
from ppci_nb.io.spelling import as_number

_PIECE_ROWS = 500_000
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"
_BARE_PART = re.compile(r"part-[\w-]+|\d{6}_\d+")  # as Spark and Hive name theirs
_VERSIONED = {
    "_delta_log": "a Delta",
    "metadata/*.metadata.json": "an Iceberg",
    ".hoodie": "a Hudi",
}


@dataclass(frozen=True)
class Piece:
    path: Path
    label: str
    """The file's path within its folder."""
    groups: tuple[int, ...]
    first_row: int
    """Within its file."""
    rows: int
    names: tuple[str, ...]
    keys: tuple[tuple[str, Any], ...]
    """The columns that folders named `column=value` stand for."""
    typed: frozenset[str]
    """The columns that are stored as numbers or as times."""
    index: tuple[str, ...]
    """The columns that pandas stored as a frame's index."""

    def bytes_beyond_cells(self, most: int) -> int:
        """What its text and lists take once unpacked. The count stops above `most`."""
        with _opened(self.path, self.label) as parquet:
            groups = [parquet.metadata.row_group(group) for group in self.groups]
            chunks = [group.column(k) for group in groups for k in range(group.num_columns)]
            texts = [field.name for field in parquet.schema_arrow if _is_text(field.type)]
        size = sum(
            max(chunk.total_uncompressed_size, 8 * chunk.num_values) for chunk in chunks
        ) - 8 * sum(group.num_rows * group.num_columns for group in groups)
        if size > most or not texts:
            return size
        # A long text that repeats is stored once, so the footer does not show its cost.
        repeated = 0
        with _opened(self.path, self.label, read_dictionary=texts) as parquet:
            for batch in parquet.iter_batches(row_groups=list(self.groups), columns=texts):
                for column in batch.columns:
                    lengths = pc.binary_length(column.dictionary).take(column.indices)
                    repeated += pc.sum(lengths).as_py() or 0
                if repeated > most:
                    break
        return max(size, repeated)

    def frames(
        self, columns: Sequence[Hashable], rows: int, origin: Origin
    ) -> Iterator[pd.DataFrame]:
        """Batches under the names in `columns`, whatever their letter case in this file."""
        header, keys = Header(self.names, origin), dict(self.keys)
        spelled = {name: header.require(name, "which other files have") for name in columns}
        stored = [name for name in spelled.values() if name not in keys]
        start = self.first_row
        with _opened(self.path, self.label) as parquet:
            batches = parquet.iter_batches(rows, list(self.groups), stored, use_threads=False)
            for batch in batches:
                index = pd.RangeIndex(start, start + batch.num_rows)
                start += batch.num_rows
                found = to_pandas(batch.replace_schema_metadata()).set_axis(index) if stored else {}
                values = {
                    name: keys[its] if its in keys else found[its] for name, its in spelled.items()
                }  # type: ignore[index]
                yield pd.DataFrame(values, index=index, copy=False)


def find_pieces(root: Path) -> list[Piece]:
    """All pieces in order, with part-10 after part-9. Only the files' footers are read."""
    paths = [root]
    if root.is_dir():
        for mark, kind in _VERSIONED.items():
            if any(root.glob(mark)):
                raise InputError(
                    f"{root.name} is {kind} table, whose files may hold deleted rows. Export it "
                    "as plain Parquet, or pass it as a Dask frame.",
                    code="unknown-format",
                )
        paths = sorted(_parts(root, ()), key=_naturally)
        if not paths:
            raise InputError(
                f"The folder {root.name} holds no Parquet files. Pass a file in it.",
                code="no-such-file",
            )
    folders = _folder_keys(paths, root)
    return [piece for path in paths for piece in _pieces(path, root, folders[path])]


def to_pandas(table: pa.Table | pa.RecordBatch) -> pd.DataFrame:
    return table.to_pandas(date_as_object=False, use_threads=False)


def is_column(name: str) -> bool:
    """An index with no name is stored under one of these."""
    return not re.match("__(index_level|null_dask)_", name)


def index_names(schema: pa.Schema) -> list[str]:
    stored = (schema.pandas_metadata or {}).get("index_columns", ())
    return [name for name in stored if isinstance(name, str) and is_column(name)]


def _pieces(path: Path, root: Path, folders: dict[str, Any]) -> Iterator[Piece]:
    label = path.relative_to(root.parent).as_posix()
    with _opened(path, label) as parquet:
        stored = list(filter(is_column, parquet.schema_arrow.names))
        index = tuple(index_names(parquet.schema_arrow))
        typed = frozenset(field.name for field in parquet.schema_arrow if _is_typed(field.type))
        sizes = [parquet.metadata.row_group(k).num_rows for k in range(parquet.num_row_groups)]
    keys = tuple((name, value) for name, value in folders.items() if name not in stored)
    names = (*stored, *dict(keys))
    groups: list[int] = []
    first = rows = 0
    for group, size in enumerate(sizes):
        if groups and rows + size > _PIECE_ROWS:
            yield Piece(path, label, tuple(groups), first, rows, names, keys, typed, index)
            groups, first, rows = [], first + rows, 0
        groups.append(group)
        rows += size
    yield Piece(path, label, tuple(groups), first, rows, names, keys, typed, index)


def _is_typed(kind: pa.DataType) -> bool:
    return pa.types.is_primitive(kind) and not pa.types.is_time(kind)


def _is_text(kind: pa.DataType) -> bool:
    return kind in (pa.string(), pa.large_string(), pa.binary(), pa.large_binary())


@contextmanager
def _opened(path: Path, label: str, **options: Any) -> Iterator[pq.ParquetFile]:
    try:
        with pq.ParquetFile(
            path,
            # Without these two a whole row group is held at once, however large.
            pre_buffer=False,
            buffer_size=1 << 20,
            page_checksum_verification=True,
            # Spark's times, such as 9999-12-31, would wrap around as nanoseconds.
            coerce_int96_timestamp_unit="us",
            **options,
        ) as parquet:
            yield parquet
    except (OSError, pa.ArrowException) as error:
        raise unreadable(label, error) from error


def _parts(folder: Path, above: tuple[Path, ...]) -> Iterator[Path]:
    """Links are followed, as by PyArrow."""
    if folder.resolve() in above:
        raise InputError(
            f"{folder} links to a folder that holds it. Remove the link.", code="unreadable-file"
        )
    try:
        for path in folder.iterdir():
            is_key = "=" in path.name and not path.is_file()
            if path.name.startswith(".") or (path.name.startswith("_") and not is_key):
                continue
            if not path.exists():
                raise InputError(
                    f"{path} is a link to nothing. Mend it or remove it.", code="unreadable-file"
                )
            if path.is_dir():
                yield from _parts(path, (*above, folder.resolve()))
            elif path.is_file() and _is_part(path):
                yield path
    except OSError as error:
        raise unreadable(str(error.filename or folder), error) from error


def _is_part(path: Path) -> bool:
    if path.suffix.lower() in (".parquet", ".parq", ".pq") or _BARE_PART.fullmatch(path.name):
        return True
    with open(path, "rb") as stream:
        return stream.read(4) == b"PAR1"


def _naturally(path: Path) -> list[Any]:
    parts = re.split(r"([0-9]+)", path.as_posix())
    return [(int(part), part) if place % 2 else part for place, part in enumerate(parts)]


def _folder_keys(paths: Sequence[Path], root: Path) -> dict[Path, dict[str, Any]]:
    """What each file's folders say. A column holds numbers only if all its values are numbers."""
    keys = {
        path: {
            unquote(name): None if text == _NO_VALUE else unquote(text)
            for name, equals, text in (p.partition("=") for p in path.relative_to(root).parts[:-1])
            if equals
        }
        for path in paths
    }
    worded = {
        name
        for folders in keys.values()
        for name, text in folders.items()
        if text and as_number(text) is None
    }
    return {
        path: {name: text if name in worded else as_number(text) for name, text in folders.items()}
        for path, folders in keys.items()
    }


# Feather files, which are Arrow's native format.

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
