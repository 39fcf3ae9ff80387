"""Files of any supported format, told apart by their first bytes."""

from __future__ import annotations

import os
import re
import zipfile
from collections.abc import Hashable, Iterable
from contextlib import suppress
from dataclasses import fields
from typing import Literal

import pandas as pd
import pyarrow as pa

from ppci_nb.errors import InputError, did_you_mean
from ppci_nb.io.files.delimited import Delimited
from ppci_nb.io.files.header import UNNAMED
from ppci_nb.io.files.options import Options
from ppci_nb.io.files.parquet import find_pieces, to_pandas
from ppci_nb.io.files.text import open_bytes, unreadable
from ppci_nb.io.files.workbook import read_workbook
from ppci_nb.io.limits import check_size
from ppci_nb.io.origin import FILE_DATE_ORDERS, FILE_NAME, FILE_NOTES, Origin

Format = Literal["text", "Excel", "Parquet", "Feather", "Stata"]
TOO_LARGE = (
    "Keep the rows with an outcome here, and pass the others as unlabeled, which is streamed."
)

APPLICABLE = {
    "text": {"separator", "decimal", "thousands", "encoding", "dates", "header"},
    "Excel": {"decimal", "thousands", "sheet", "dates", "header"},
}


class File(Options):
    """A file, with the options that settle how it is read. A bare path does when none is needed.

    Takes CSV and its relatives (also compressed), Excel (.xlsx), Stata, Feather, and a Parquet
    file or folder. Whatever is left as None is found from the file, or asked for.

    Args:
        separator: One character, "tab" or "space".
        decimal: "." or ",".
        thousands: ",", ".", "space", "'" or "none".
        encoding: Such as "cp1252".
        sheet: A worksheet's name, or its number from 1.
        dates: "day-first" or "month-first", for dates such as 01/02/2024.
        header: The line of the column names, from 1. With 0, columns are numbered from 0.
    """

    def read(self, rows: int | None = None) -> pd.DataFrame:
        """The table as a pandas frame: all of it, or its first `rows` rows."""
        kind = find_format(self)
        notes: dict[Hashable, str] = {}
        date_orders: list[tuple[str, str]] = []
        try:
            if kind == "text":
                text = Delimited(self, glance=rows is not None)
                frame, notes = self._gather(text.frames(), text.names, rows), text.notes
                date_orders = text.date_orders
            elif kind == "Excel":
                frame, notes = read_workbook(self, rows)
            elif kind == "Parquet":
                frame = self._read_parquet(rows)
            elif kind == "Stata":
                frame = self._read_stata(rows)
            else:
                with open_bytes(self) as stream:
                    frame = to_pandas(pa.ipc.open_file(stream).read_all())
        except (InputError, MemoryError):
            raise
        except Exception as error:  # each library has its own exceptions for a damaged file
            raise unreadable(self.name, error) from error
        margins = [str(name).startswith(UNNAMED) and c.isna().all() for name, c in frame.items()]
        frame = frame.iloc[:rows, [not margin for margin in margins]].reset_index(drop=True)
        frame.attrs = {FILE_NAME: self.name, FILE_NOTES: list(notes.items())}
        if date_orders:
            frame.attrs[FILE_DATE_ORDERS] = date_orders
        return frame

    def _gather(
        self, frames: Iterable[pd.DataFrame], names: Iterable[Hashable], most: int | None
    ) -> pd.DataFrame:
        parts, size = [], 0
        for frame in frames:
            parts.append(frame)
            size += len(frame)
            check_size(size, frame.shape[1], f"Reading {self.name} whole", TOO_LARGE)
            if most is not None and size >= most:
                break
        return pd.concat(parts) if parts else pd.DataFrame(columns=list(names))

    def _read_parquet(self, most: int | None) -> pd.DataFrame:
        pieces = find_pieces(self.location)
        names = list(dict.fromkeys(max(pieces, key=lambda piece: piece.rows > 0).names))
        if most is None:
            size = sum(piece.rows for piece in pieces)
            check_size(size, len(names), f"Reading {self.name} whole", TOO_LARGE)
        frames = (
            frame
            for piece in pieces
            if piece.rows
            for frame in piece.frames(names, most or piece.rows, Origin(piece.label, True))
        )
        return self._gather(frames, names, most)

    def _read_stata(self, most: int | None) -> pd.DataFrame:
        """Value labels replace the numbers of a column only where every value has one."""

        def read(labels: bool) -> pd.DataFrame:
            with (
                open_bytes(self) as stream,
                pd.read_stata(stream, convert_categoricals=labels, iterator=True) as reader,
            ):
                return reader.read(most)

        frame = read(labels=False)
        with suppress(ValueError):  # two values share a label
            for name, column in read(labels=True).select_dtypes("category").items():
                if all(isinstance(level, str) for level in column.cat.categories):
                    frame[name] = column
        return frame


def find_format(file: File) -> Format:
    """The file's format. An option that has no meaning for it is refused."""
    path = file.location
    if not (os.fspath(file.path) and os.path.exists(path)):
        if "://" in os.fspath(file.path):
            raise InputError(f"{file.path} is not a local file. Download it, or pass a Dask frame.")
        near = (
            os.listdir(path.parent)
            if os.access(path.parent, os.R_OK) and path.parent.is_dir()
            else []
        )
        raise InputError(
            f"There is no file {os.fspath(file.path)!r}.{did_you_mean(path.name, near)}"
        )
    if not (path.is_file() or path.is_dir()):
        raise InputError(
            f"{file.path} is a pipe or a device, which cannot be read twice. Save it to a file."
        )
    kind = "Parquet" if path.is_dir() else _sniff(file)
    for option in fields(file)[1:]:
        if getattr(file, option.name) is not None and option.name not in APPLICABLE.get(kind, ()):
            raise InputError(
                f"The option {option.name} has no meaning for {file.name}, which is in {kind} "
                "format. Leave it out."
            )
    return kind


def _sniff(file: File) -> Format:
    suffix = file.location.suffix.lower()
    with suppress(OSError, zipfile.BadZipFile), zipfile.ZipFile(file.location) as archive:
        if "xl/workbook.xml" in archive.namelist():
            return "Excel"
    start = b"\xd0\xcf"
    if suffix not in (".ods", ".xlsb"):
        with open_bytes(file) as stream:
            start = stream.read(16)
    if start.startswith(b"\xd0\xcf") and (len(start) == 2 or start[2:4] == b"\x11\xe0"):
        raise InputError(
            f"{file.name} is a workbook in an old, protected or other format. Save it as .xlsx "
            "without a password, or as CSV."
        )
    if re.match(rb"PAR1[\x00-\x08\x15]", start) or suffix in (".parquet", ".pq"):
        return "Parquet"
    if start.startswith(b"ARROW1\0"):
        return "Feather"
    if re.match(rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01", start):
        return "Stata"
    return "text"
