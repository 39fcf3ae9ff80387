"""The files of Stata, SPSS and SAS: their codes, value labels and missing values."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import IO, Any, NamedTuple

import pandas as pd

from ppci_nb.errors import InputError
from ppci_nb.io.files.access import Options, open_bytes, unpacked, unreadable
from ppci_nb.io.limits import check_reading
from ppci_nb.io.origin import show
from ppci_nb.io.value_labels import Labels, labeled_if_complete, usable


class Labeled(NamedTuple):
    frame: pd.DataFrame
    labels: dict[str, Labels]
    notes: dict[Hashable, str]


def read_stata(file: Options, most: int | None) -> Labeled:
    """With pandas, which knows all of Stata's kinds of date. It reads .a to .z as missing."""
    with (
        open_bytes(file) as stream,
        pd.read_stata(stream, convert_categoricals=False, iterator=True) as reader,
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
    return _labeled(frame, stored, {})


def read_spss(file: Options, most: int | None) -> Labeled:
    import pyreadstat

    with unpacked(file) as path:
        header = pyreadstat.read_sav(path, metadataonly=True, user_missing=True)[1]
        frame = _read(pyreadstat.read_sav, path, header, file, most)
    notes: dict[Hashable, str] = {
        name: f"In {show(name)}, {file.name} declares {' and '.join(map(_span, ranges))} to be "
        "missing, and such values are gaps."
        for name, ranges in header.missing_ranges.items()
    }
    return _labeled(frame, header.variable_value_labels, notes)


def read_sas(file: Options, most: int | None) -> Labeled:
    """A data set or a transport file. Neither holds value labels."""
    import pyreadstat

    with unpacked(file) as path:
        with open(path, "rb") as stream:
            is_transport = stream.read(6) == b"HEADER"
            if is_transport:
                _check_transport(stream, file)
        read: Any = pyreadstat.read_xport if is_transport else pyreadstat.read_sas7bdat
        header = read(path, metadataonly=True)[1]
        return Labeled(_read(read, path, header, file, most), {}, {})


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


def _read(read: Any, path: str, header: Any, file: Options, most: int | None) -> pd.DataFrame:
    """By default pyreadstat reads user-defined and extended missing values as NaN."""
    widths = header.variable_storage_width
    rows = header.number_rows
    if not rows:  # A transport file does not say.
        with open(path, "rb") as stream:
            rows = stream.seek(0, 2) // max(sum(widths.values()), 1)
    rows = rows if most is None else min(most, rows)
    text = sum(widths[n] for n, kind in header.readstat_variable_types.items() if kind == "string")
    check_reading(file.name, rows, len(widths), rows * text)
    return read(path, dates_as_pandas_datetime=True, row_limit=most or 0)[0]


def _labeled(
    frame: pd.DataFrame, stored: Mapping[str, Mapping[Any, Any]], notes: dict[Hashable, str]
) -> Labeled:
    labels = {name: of_column for name in stored if (of_column := usable(stored[name]))}
    for name, of_column in labels.items():
        frame[name] = labeled_if_complete(frame[name], of_column)
    return Labeled(frame, labels, notes)


def _span(missing: Any) -> str:
    return " to ".join(dict.fromkeys(show(missing[end]) for end in ("lo", "hi")))
