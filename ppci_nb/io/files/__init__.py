"""Files of any supported format, told apart by their first bytes."""

from __future__ import annotations

import os
import re
import zipfile
from collections.abc import Hashable, Iterable
from contextlib import suppress
from dataclasses import dataclass, fields
from typing import Any, Literal
from unicodedata import normalize

import numpy as np
import pandas as pd

from ppci_nb.errors import InputError, did_you_mean, is_a_lock
from ppci_nb.io.files.access import Options, open_bytes, unreadable
from ppci_nb.io.files.columnar import find_pieces, read_feather
from ppci_nb.io.files.delimited import Delimited
from ppci_nb.io.files.json_lines import read_json_lines
from ppci_nb.io.files.sniffing import UNNAMED
from ppci_nb.io.files.statistical import read_sas, read_spss, read_stata
from ppci_nb.io.limits import MAX_BYTES, TOO_LARGE, check_reading
from ppci_nb.io.origin import FILE_DATE_ORDERS, FILE_INDEX, FILE_NAME, FILE_NOTES, Origin
from ppci_nb.io.value_labels import FILE_VALUE_LABELS, packed
from ppci_nb.io.writing import PathLike

Format = Literal["text", "JSON Lines", "Excel", "Parquet", "Feather", "Stata", "SPSS", "SAS"]
_SIGNATURES: dict[Format, bytes] = {
    "Parquet": rb"PAR1[\x00-\x08\x15]",
    "Feather": rb"ARROW1\x00",
    "JSON Lines": rb'(\xef\xbb\xbf)?\s*\{\s*("(\\.|[^"\\])*("\s*:|$)|\})',
    "Stata": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01",
    "SPSS": rb"\$FL[23]|[^\n]{0,80}SPSS PORT FILE",
    "SAS": rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*{3}",
}
_STATISTICAL = {"Stata": read_stata, "SPSS": read_spss, "SAS": read_sas}

APPLICABLE = {
    "text": {"separator", "decimal", "thousands", "encoding", "dates", "header"},
    "Excel": {"decimal", "thousands", "sheet", "dates", "header"},
    **{kind: {"encoding"} for kind in ("JSON Lines", *_STATISTICAL)},
}


class File(Options):
    """A file, with the options that settle how it is read. A bare path does when none is needed.

    Takes CSV and its relatives and JSON Lines (also compressed), Excel (.xlsx), Stata, SPSS, SAS,
    Feather, and a Parquet file or folder. What is left as None is found from the file, or asked.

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
        attrs: dict[Hashable, Any] = {}
        try:
            if kind == "text":
                text = Delimited(self, glance=rows is not None)
                if rows is None:
                    text.check_size()
                frame, notes = _gather(text.frames(), text.names, rows), text.notes
                attrs[FILE_DATE_ORDERS] = text.date_orders
            elif kind == "Excel":
                from ppci_nb.io.files.excel import read_workbook

                frame, notes = read_workbook(self, rows)
                attrs |= frame.attrs
            elif kind == "JSON Lines":
                frame, notes = read_json_lines(self, rows)
            elif kind == "Parquet":
                frame, attrs[FILE_INDEX] = self._read_parquet(rows)
            elif kind == "Feather":
                frame, attrs[FILE_INDEX] = read_feather(self)
            else:
                frame, labels, notes = _STATISTICAL[kind](self, rows)
                attrs[FILE_VALUE_LABELS] = labels and packed(labels)
        except InputError:
            raise
        except MemoryError as error:
            raise InputError(
                f"There is too little memory for {self.name}. {TOO_LARGE}", code="too-large"
            ) from error
        except Exception as error:  # each library has its own exceptions for a damaged file
            raise unreadable(self.name, error) from error
        margins = [str(name).startswith(UNNAMED) and c.isna().all() for name, c in frame.items()]
        frame = frame.iloc[:rows, [not margin for margin in margins]].reset_index(drop=True)
        for place, name in enumerate(frame.columns):
            if not self.is_used(name):
                frame.isetitem(place, np.nan)
        frame.attrs = {FILE_NAME: self.name, FILE_NOTES: list(notes.items())}
        frame.attrs |= {key: value for key, value in attrs.items() if value}
        return frame

    def _read_parquet(self, most: int | None) -> tuple[pd.DataFrame, list[str]]:
        pieces = find_pieces(self.location)
        first = max(pieces, key=lambda piece: piece.rows > 0)
        names = list(dict.fromkeys(first.names))
        if most is None:
            check_reading(self.name, sum(piece.rows for piece in pieces), len(names))
            size = 0
            for piece in pieces:
                size += piece.bytes_beyond_cells(MAX_BYTES - size) if piece.rows else 0
                check_reading(self.name, 0, 0, size)
        used = list(filter(self.is_used, names)) or names[:1]
        frames = (
            frame
            for piece in pieces
            if piece.rows
            for frame in piece.frames(used, most or piece.rows, Origin(piece.label, True))
        )
        frame = _gather(frames, used, most)
        return frame if used == names else frame.reindex(columns=names), list(first.index)


@dataclass(frozen=True)
class PartlyUsed(File):
    """A file whose other columns are read as empty, whatever is wrong with them."""

    mentions: str = ""
    """Any column whose name is found in this text is used."""

    @classmethod
    def of(cls, file: File | PathLike, mentions: Iterable[str]) -> PartlyUsed:
        settings = vars(file if isinstance(file, File) else File(file))
        settings = {**settings, "mentions": "\n".join(map(_plainly, mentions))}
        return cls(**settings)

    def is_used(self, column: Hashable) -> bool:
        return _plainly(str(column)) in self.mentions

    @property
    def is_all_used(self) -> bool:
        return False


def _plainly(name: str) -> str:
    return normalize("NFC", " ".join(name.split())).casefold()


def _gather(
    frames: Iterable[pd.DataFrame], names: Iterable[Hashable], most: int | None
) -> pd.DataFrame:
    parts, size = [], 0
    for frame in frames:
        parts.append(frame)
        size += len(frame)
        if most is not None and size >= most:
            break
    return pd.concat(parts) if parts else pd.DataFrame(columns=list(names))


def find_format(file: File) -> Format:
    """The file's format. An option that has no meaning for it is refused."""
    path = file.location
    if not (os.fspath(file.path) and os.path.exists(path)):
        if re.match(r"(?i)(?!file:///)\w+://", os.fspath(file.path)):
            raise InputError(
                f"{file.path} is not a local file. Download it, or pass a Dask frame.",
                code="not-a-file",
            )
        near = (
            [name for name in os.listdir(path.parent) if not is_a_lock(name)]
            if os.access(path.parent, os.R_OK) and path.parent.is_dir()
            else []
        )
        raise InputError(
            f"There is no file {os.fspath(file.path)!r}.{did_you_mean(path.name, near)}",
            code="no-such-file",
        )
    if not (path.is_file() or path.is_dir()):
        raise InputError(
            f"{file.path} is a pipe or a device, which cannot be read twice. Save it to a file.",
            code="not-a-file",
        )
    kind = "Parquet" if path.is_dir() else _sniff(file)
    for option in fields(Options)[1:]:
        if getattr(file, option.name) is not None and option.name not in APPLICABLE.get(kind, ()):
            raise InputError(
                f"The option {option.name} has no meaning for {file.name}, which is in {kind} "
                "format. Leave it out.",
                code="conflicting-options",
                option=option.name,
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
            start = stream.read(128)
    if start.startswith(b"\xd0\xcf") and (len(start) == 2 or start[2:4] == b"\x11\xe0"):
        raise InputError(
            f"{file.name} is a workbook in an old, protected or other format. Save it as .xlsx "
            "without a password, or as CSV.",
            code="unknown-format",
        )
    if start.startswith(b"**COMPRESSED**"):
        raise InputError(
            f"{file.name} is from SAS's PROC CPORT, which only SAS reads. Export the data set as "
            ".sas7bdat, or with the XPORT engine.",
            code="unknown-format",
        )
    if suffix in (".parquet", ".pq"):
        return "Parquet"
    if {".jsonl", ".ndjson"} & {part.lower() for part in file.location.suffixes[-2:]}:
        return "JSON Lines"
    return next((kind for kind, mark in _SIGNATURES.items() if re.match(mark, start)), "text")
