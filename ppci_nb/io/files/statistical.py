"""The files of Stata, SPSS and SAS: their codes, value labels, encodings and missing values."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from contextlib import suppress
from typing import IO, Any, NamedTuple

import pandas as pd

from ppci_nb.errors import InputError
from ppci_nb.io.files.access import (
    Options,
    likely_encoding,
    on_a_guess,
    open_bytes,
    unpacked,
    unreadable,
)
from ppci_nb.io.files.calendars import of_sas, of_spss, of_stata
from ppci_nb.io.limits import check_reading
from ppci_nb.io.origin import show
from ppci_nb.io.value_labels import Labels, labeled_if_complete, usable


class Labeled(NamedTuple):
    frame: pd.DataFrame
    labels: dict[str, Labels]
    notes: dict[Hashable, str]


class _Content(NamedTuple):
    frame: pd.DataFrame
    stored: Mapping[str, Mapping[Any, Any]]
    """The value labels, as the file has them."""
    notes: dict[Hashable, str]


def read_stata(file: Options, most: int | None) -> Labeled:
    """With pandas, which reads .a to .z as missing."""
    with (
        open_bytes(file) as stream,
        pd.read_stata(
            stream, convert_categoricals=False, convert_dates=False, iterator=True
        ) as reader,
    ):
        names = list(reader.variable_labels())
        # pandas offers no public way to the header, or to the name of a column's set of labels.
        rows = int(reader._nobs) if most is None else min(most, int(reader._nobs))
        text = sum(width for width in reader._typlist if isinstance(width, int) and width < 2**15)
        check_reading(file.name, rows, len(names), rows * text)
        frame, sets = reader.read(rows), reader.value_labels()
        stored = {
            name: sets.get(label_set, {})
            for name, label_set in zip(names, reader._lbllist, strict=True)
        }
        formats = dict(zip(names, reader._fmtlist, strict=True))
        is_legacy = reader._encoding == "latin-1"
    content = _Content(frame, stored, {})
    return _labeled(_decoded(content, file) if is_legacy else content, formats, of_stata)


def read_spss(file: Options, most: int | None) -> Labeled:
    import pyreadstat

    with unpacked(file) as path:
        with open(path, "rb") as stream:
            is_portable = stream.read(3) != b"$FL"
        read: Any = pyreadstat.read_por if is_portable else pyreadstat.read_sav
        declared = {} if is_portable else {"user_missing": True}
        content, header = _in_any_encoding(read, path, file, most, declared)
    for name, ranges in zip(
        content.frame, map(header.missing_ranges.get, header.column_names), strict=True
    ):
        if ranges:
            content.notes[name] = (
                f"In {show(name)}, {file.name} declares {' and '.join(map(_span, ranges))} to be "
                "missing, and such values are gaps."
            )
    return _labeled(content, _formats(content, header), of_spss)


def read_sas(file: Options, most: int | None) -> Labeled:
    """A data set or a transport file. Neither holds value labels."""
    import pyreadstat

    with unpacked(file) as path:
        with open(path, "rb") as stream:
            is_transport = stream.read(6) == b"HEADER"
            if is_transport:
                _check_transport(stream, file)
        read: Any = pyreadstat.read_xport if is_transport else pyreadstat.read_sas7bdat
        content, header = _in_any_encoding(read, path, file, most, {})
    return _labeled(content, _formats(content, header), of_sas)


def _check_transport(stream: IO[bytes], file: Options) -> None:
    """It has records of 80 bytes and no count of rows, so pyreadstat reads whatever is there."""
    if stream.seek(0, 2) % 80:
        raise unreadable(file.name, EOFError("its last record is incomplete"))
    stream.seek(0)
    blocks = iter(lambda: stream.read(80 * 2**14), b"")
    if sum(block.count(b"HEADER RECORD*******MEMB") for block in blocks) > 1:
        raise InputError(
            f"{file.name} holds several data sets. Export the one to use by itself.",
            code="several-tables",
        )


def _in_any_encoding(
    read: Any, path: str, file: Options, most: int | None, of_header: Mapping[str, Any]
) -> tuple[_Content, Any]:
    """And the file's header. The encoding that a file declares is tried first."""
    import pyreadstat

    def reading(**encoding: str) -> tuple[_Content, Any]:
        header = read(path, metadataonly=True, **of_header, **encoding)[1]
        _check_size(path, header, file, most)
        # By default pyreadstat reads user-defined and extended missing values as NaN.
        frame = read(path, disable_datetime_conversion=True, row_limit=most or 0, **encoding)[0]
        return _Content(frame, header.variable_value_labels, {}), header

    if read is pyreadstat.read_por:  # It has a character table of its own.
        return reading()
    if file.encoding is None:
        with suppress(UnicodeError, pyreadstat.ReadstatError):
            return reading()
    content, header = reading(encoding="LATIN1")
    return _decoded(content, file), header


def _decoded(content: _Content, file: Options) -> _Content:
    """From text that was read a byte to a letter, as Latin-1 does."""
    frame, stored, notes = content
    columns = {name: column for name, column in frame.items() if column.dtype.kind == "O"}
    texts = [*frame.columns, *(cell for column in columns.values() for cell in column.unique())]
    texts += [part for labels in stored.values() for pair in labels.items() for part in pair]
    raw = {
        t: t.encode("latin-1", "replace") for t in texts if isinstance(t, str) and not t.isascii()
    }
    if not raw:
        return content
    encoding = file.encoding or likely_encoding(b"\n".join(raw.values()))
    # A column of fixed width may cut a letter in two, so a byte that fits none is marked.
    plain = {text: code.decode(encoding, "replace") for text, code in raw.items()}

    def again(value: Any) -> Any:
        return plain.get(value, value)

    for name, column in columns.items():
        frame[name] = column.map(again).astype(column.dtype)
    stored = {again(n): {again(c): again(w) for c, w in own.items()} for n, own in stored.items()}
    if file.encoding is None and encoding != "utf-8":
        notes = {**notes, None: on_a_guess(file, encoding)}
    return _Content(frame.rename(columns=again), stored, notes)


def _formats(content: _Content, header: Any) -> dict[str, str]:
    forms = (header.original_variable_types.get(name) or "" for name in header.column_names)
    return dict(zip(content.frame.columns, forms, strict=True))


def _check_size(path: str, header: Any, file: Options, most: int | None) -> None:
    widths = header.variable_storage_width
    rows = header.number_rows
    if not rows:  # A transport file does not say.
        with open(path, "rb") as stream:
            rows = stream.seek(0, 2) // max(sum(widths.values()), 1)
    rows = rows if most is None else min(most, rows)
    text = sum(widths[n] for n, kind in header.readstat_variable_types.items() if kind == "string")
    check_reading(file.name, rows, len(widths), rows * text)


def _labeled(
    content: _Content, formats: Mapping[str, str], dated: Callable[[pd.Series, str], pd.Series]
) -> Labeled:
    frame, stored, notes = content
    labels = {name: of_column for name in stored if (of_column := usable(stored[name]))}
    for name in frame.columns:
        frame[name] = labeled_if_complete(dated(frame[name], formats[name]), labels.get(name, {}))
    return Labeled(frame, labels, notes)


def _span(missing: Any) -> str:
    return " to ".join(dict.fromkeys(show(missing[end]) for end in ("lo", "hi")))
