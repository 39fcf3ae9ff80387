"""Parquet files and folders, as stretches of row groups that can be read independently."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from ppci_nb.errors import InputError
from ppci_nb.io.files.text import unreadable
from ppci_nb.io.origin import Header, Origin
from ppci_nb.io.spelling import as_number

_PIECE_ROWS = 500_000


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

    def frames(
        self, columns: Sequence[Hashable], rows: int, origin: Origin
    ) -> Iterator[pd.DataFrame]:
        """Batches under the names in `columns`, whatever this file's own letter case."""
        header, keys = Header(self.names, origin), dict(self.keys)
        own = {name: header.require(name, "which other files have") for name in columns}
        stored = [name for name in own.values() if name not in keys]
        start = self.first_row
        with _opened(self.path, self.label) as parquet:
            batches = parquet.iter_batches(rows, list(self.groups), stored, use_threads=False)
            for batch in batches:
                index = pd.RangeIndex(start, start + batch.num_rows)
                start += batch.num_rows
                found = to_pandas(batch.replace_schema_metadata()).set_axis(index) if stored else {}
                values = {
                    name: keys[its] if its in keys else found[its] for name, its in own.items()
                }  # type: ignore[index]
                yield pd.DataFrame(values, index=index, copy=False)


def find_pieces(root: Path) -> list[Piece]:
    """All pieces in order, with part-10 after part-9. Only the files' footers are read."""
    paths = [root]
    if root.is_dir():
        if (root / "_delta_log").is_dir():
            raise InputError(
                f"{root.name} is a Delta table, whose files may hold deleted rows. Export it as "
                "plain Parquet, or pass it as a Dask frame."
            )
        paths = sorted(filter(lambda path: _is_part(path, root), root.rglob("*")), key=_naturally)
        if not paths:
            raise InputError(f"The folder {root.name} holds no Parquet files. Pass a file in it.")
    return [piece for path in paths for piece in _pieces(path, root)]


def to_pandas(table: pa.Table | pa.RecordBatch) -> pd.DataFrame:
    return table.to_pandas(date_as_object=False, use_threads=False)


def _pieces(path: Path, root: Path) -> Iterator[Piece]:
    label = path.relative_to(root.parent).as_posix()
    folders = [part.split("=", 1) for part in path.relative_to(root).parts[:-1] if "=" in part]
    with _opened(path, label) as parquet:
        stored = [
            n for n in parquet.schema_arrow.names if not re.match("__(index_level|null_dask)_", n)
        ]
        typed = frozenset(field.name for field in parquet.schema_arrow if _is_typed(field.type))
        sizes = [parquet.metadata.row_group(k).num_rows for k in range(parquet.num_row_groups)]
    keys = tuple((name, _key(value)) for name, value in folders if name not in stored)
    names = (*stored, *dict(keys))
    groups: list[int] = []
    first = rows = 0
    for group, size in enumerate(sizes):
        if groups and rows + size > _PIECE_ROWS:
            yield Piece(path, label, tuple(groups), first, rows, names, keys, typed)
            groups, first, rows = [], first + rows, 0
        groups.append(group)
        rows += size
    yield Piece(path, label, tuple(groups), first, rows, names, keys, typed)


def _is_typed(kind: pa.DataType) -> bool:
    return pa.types.is_primitive(kind) and not pa.types.is_time(kind)


@contextmanager
def _opened(path: Path, label: str) -> Iterator[pq.ParquetFile]:
    try:
        # Without these settings a whole row group is held at once, however large.
        with pq.ParquetFile(
            path, pre_buffer=False, buffer_size=1 << 20, page_checksum_verification=True
        ) as parquet:
            yield parquet
    except (OSError, pa.ArrowException) as error:
        raise unreadable(label, error) from error


def _is_part(path: Path, root: Path) -> bool:
    parts = path.relative_to(root).parts
    hidden = any(part.startswith(("_", ".")) and "=" not in part for part in parts)
    if hidden or not path.is_file():
        return False
    if path.suffix.lower() in (".parquet", ".parq", ".pq"):
        return True
    with open(path, "rb") as stream:
        return stream.read(4) == b"PAR1"


def _naturally(path: Path) -> list[Any]:
    parts = re.split(r"([0-9]+)", path.as_posix())
    return [(int(part), part) if place % 2 else part for place, part in enumerate(parts)]


def _key(text: str) -> Any:
    if text == "__HIVE_DEFAULT_PARTITION__":
        return None
    number = as_number(unquote(text))
    return unquote(text) if number is None else number
