"""CSV and its relatives, read a block at a time."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from typing import IO

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from ppci_nb import wording
from ppci_nb.errors import InputError
from ppci_nb.io.files.access import (
    Options,
    find_encoding,
    how_to_set,
    on_a_guess,
    open_bytes,
    open_text,
    wrong_encoding,
)
from ppci_nb.io.files.sniffing import (
    UNNAMED,
    Line,
    find_header,
    find_notations,
    is_comment,
    refuse_total,
    remarks,
    usual_width,
)
from ppci_nb.io.limits import check_reading

BLOCK_CHARACTERS = 1 << 22
_MAX_LINE, _MAX_FIELDS = 1 << 25, 1_000_000
_NUMBER_CHARACTERS = 25
_HEAD_LINES = 300
_SCANNED_MEGABYTES = 256
# A comma comes late, because it may be the decimal mark of a file with any other separator.
_SEPARATORS = ("\t", ";", "|", ",")


class Delimited:
    """A text file whose dialect, names and notation are settled from its beginning."""

    def __init__(self, file: Options, glance: bool = False) -> None:
        self.file = file
        self.encoding, guessed = find_encoding(file, 8 if glance else _SCANNED_MEGABYTES)
        self.notes: dict[Hashable, str] = {}
        if guessed:
            self.notes[None] = on_a_guess(file, self.encoding)
        with open_text(file, self.encoding) as stream:
            head = list(islice(io.StringIO(_block(stream, file).lstrip("\ufeff")), _HEAD_LINES))
        if head and re.match(r"\s*(\[\s*($|\{)|\{|<[?!]|<html)", head[0]):
            raise InputError(
                f"{file.name} looks like JSON or markup, not a table. Read it with pandas and "
                "pass the frame, or save it as CSV or with one JSON object on each line.",
                code="unknown-format",
            )
        if any(line.count(mark) > _MAX_FIELDS for line in head for mark in _SEPARATORS):
            raise _too_long(file, f"{_MAX_FIELDS:,} fields")
        declared = re.fullmatch(r'"?sep=(.)"?\n', head[0]) if head else None
        if declared:
            head[0] = "\n"
        self.separator = file.separator or (declared[1] if declared else _separator(head))
        lines = list(_split(head, self.separator))
        self._header_line, self.names = find_header(lines, file)
        self._skipped = 1 if declared else 0
        body = [cells for number, cells in lines if number > self._header_line and any(cells)]
        if _has_row_names(body, len(self.names), head[-1]):
            self.names.insert(0, f"{UNNAMED}0")
        self._skipped = max(self._skipped, self._header_line)
        blocks = self._cells()
        first = next(blocks, [pa.array([], pa.string())] * len(self.names))
        self._notations = find_notations(self.names, first, self.separator, file)
        self.notes.update(remarks(self.names, self._notations).items())
        found = zip(self.names, self._notations, strict=True)
        self.date_orders = [(name, notation.order) for name, notation in found if notation.order]

    def frames(self, columns: Sequence[Hashable] | None = None) -> Iterator[pd.DataFrame]:
        """The rows in blocks, indexed by their position among the file's rows of data."""
        places = [p for p, name in enumerate(self.names) if columns is None or name in columns]
        start = 0
        for cells in self._cells():
            if not self.file.is_all_used:
                cells = list(map(self._if_used, self.names, cells))
            converted = {p: self._notations[p].convert(cells[p]).to_pandas() for p in places}
            frame = pd.DataFrame(converted, index=pd.RangeIndex(len(cells[0])))
            frame.columns = pd.Index([self.names[place] for place in places])
            frame.index += start
            start += len(frame)
            yield frame

    def _if_used(self, name: Hashable, cells: pa.Array) -> pa.Array:
        """Bytes that fit no letter were let through, and must not reach a column in use."""
        if not self.file.is_used(name):
            return pa.nulls(len(cells), pa.string())
        if pc.any(pc.match_substring(cells, "\ufffd")).as_py():
            raise wrong_encoding(self.file, self.encoding)
        return cells

    def check_size(self) -> None:
        """Refuse a file too large to hold, from a count of its lines that parses nothing."""
        width, lines, fields, size = len(self.names), 0, 0, 0
        with open_bytes(self.file) as stream:
            while block := stream.read(BLOCK_CHARACTERS):
                lines += block.count(b"\n") or block.count(b"\r")
                fields += block.count(self.separator.encode())
                size += len(block)
                # Blank lines, and breaks within quotes, add lines but no fields.
                rows = min(lines, fields // (width - 1)) if width > 1 else lines
                check_reading(self.file.name, rows, width, size - _NUMBER_CHARACTERS * rows * width)

    def _cells(self) -> Iterator[list[pa.Array]]:
        with open_text(self.file, self.encoding) as stream:
            for _ in range(self._skipped):
                _line(stream, self.file)
            line, text = self._skipped, _block(stream, self.file).lstrip("\ufeff")
            while text:
                following = _block(stream, self.file)
                if not following:
                    text = text.rstrip("\x1a")  # the end-of-file mark of DOS
                cells = self._regular(text) or self._irregular(text, line, not following)
                if len(cells[0]):
                    if not following:
                        refuse_total([column[-1].as_py() for column in cells], self.file)
                    yield cells
                line, text = line + text.count("\n"), following

    def _regular(self, text: str) -> list[pa.Array] | None:
        """Arrow's parser is many times faster, for a block that needs no judgement."""
        if self.separator == " " or "\n#" in text or text.startswith("#"):
            return None
        if '"' in text and (f'{self.separator} "' in text or text.count('"') % 2):
            return None
        names = [str(place) for place in range(len(self.names))]
        encoded = text.encode()
        with suppress(pa.ArrowInvalid):
            table = arrow_csv.read_csv(
                pa.BufferReader(encoded),
                arrow_csv.ReadOptions(
                    column_names=names, use_threads=False, block_size=len(encoded) + 1
                ),
                arrow_csv.ParseOptions(delimiter=self.separator, newlines_in_values=True),
                arrow_csv.ConvertOptions(
                    column_types=dict.fromkeys(names, pa.string()),
                    strings_can_be_null=True,
                    null_values=[""],
                ),
            )
            columns = [column.combine_chunks() for column in table.columns]
            blank = None
            for column in columns:
                empty = pc.fill_null(pc.utf8_is_space(column), True)
                blank = empty if blank is None else pc.and_(blank, empty)
                if not pc.any(blank).as_py():
                    return columns
            return [column.filter(pc.invert(blank)) for column in columns]
        return None

    def _irregular(self, text: str, before: int, is_last: bool) -> list[pa.Array]:
        width = len(self.names)
        lines = [line for line in _split(io.StringIO(text), self.separator) if any(line[1])]
        while is_last and lines and width > 1 and _is_footnote(lines[-1][1]):
            lines.pop()
        rows = []
        for number, cells in lines:
            if len(cells) >= width and not any(cells[width:]):
                rows.append(cells[:width])
            elif not is_comment(cells):
                if len(cells) < width and all(
                    n.startswith(UNNAMED) for n in self.names[len(cells) :]
                ):
                    rows.append(cells + [""] * (width - len(cells)))
                    continue
                raise InputError(
                    f"Line {before + number:,} of {self.file.name} has "
                    f"{wording.count(len(cells), 'field')}, but the header has {width}. Complete "
                    "the line, close any open quote, and quote values that hold "
                    f"{self.separator!r}; or, if that is not the separator, pass "
                    f"{how_to_set('separator', ';')} with the right one.",
                    code="malformed-file",
                )
        if lines and "\n" in lines[-1][1][-1] and text.count('"') % 2:
            raise InputError(
                f"A quote in {self.file.name} is never closed, and takes in all lines down to "
                f"line {before + lines[-1][0]:,}. Close it or remove it.",
                code="malformed-file",
            )
        return [pa.array([row[place] for row in rows], pa.string()) for place in range(width)]


def _block(stream: IO[str], file: Options) -> str:
    """Whole lines, ending outside quotes unless a quote is never closed."""
    parts = [stream.read(BLOCK_CHARACTERS), _line(stream, file)]
    quotes, size = sum(part.count('"') for part in parts), 0
    while quotes % 2 and parts[-1] and len(parts) < 1000 and size < _MAX_LINE:
        parts.append(_line(stream, file))
        quotes, size = quotes + parts[-1].count('"'), size + len(parts[-1])
    return "".join(parts)


def _line(stream: IO[str], file: Options) -> str:
    line = stream.readline(_MAX_LINE)
    if len(line) == _MAX_LINE:
        raise _too_long(file, f"{_MAX_LINE:,} characters")
    return line


def _too_long(file: Options, limit: str) -> InputError:
    return InputError(
        f"A line of {file.name} is beyond the limit of {limit}. Each row of a table needs a line "
        "of its own: check how the file was written.",
        code="too-large",
    )


def _split(lines: Sequence[str] | IO[str], separator: str) -> Iterator[Line]:
    source = (line.strip(" \n") + "\n" for line in lines) if separator == " " else lines
    reader = csv.reader(source, delimiter=separator, skipinitialspace=True)
    try:
        for cells in reader:
            yield reader.line_num, [cell.strip() for cell in cells]
    except csv.Error:  # a field of over 128 kB, which an open quote makes
        yield reader.line_num, ["\n"]


def _separator(head: Sequence[str]) -> str:
    """The separator that gives the most rows one width, preferring one that a header shares."""

    def merit(separator: str) -> tuple[bool, bool, float]:
        lines = list(_split(head, separator))
        width, share = usual_width(lines)
        named = any(
            len(cells) >= width and sum(any(map(str.isalpha, cell)) for cell in cells) > 1
            for _, cells in lines[:50]
        )
        fits = width > 1 and share >= 0.5
        return fits, fits and named, min(share, 0.9) * fits

    rows = [line.strip() for line in head if line.strip()]
    one_name = len(rows) > 1 and not any(separator in rows[0] for separator in _SEPARATORS)
    if one_name and all(re.fullmatch(r"-?\d+(,\d+)?", row) for row in rows[1:]):
        return "\t"  # one column, with decimal commas if any
    best = max(_SEPARATORS, key=merit)
    if merit(best)[0]:
        return best
    return (
        " "
        if merit(" ")[1] and re.search(r"\d", rows[-1])
        else max(_SEPARATORS, key="".join(head).count)
    )


def _has_row_names(body: Sequence[list[str]], names: int, line: str) -> bool:
    """Whether each row begins with a quoted name that the header lacks, as R writes them."""
    wider = bool(body) and all(len(cells) == names + 1 for cells in body)
    if not (wider and line.startswith('"') and any(cells[-1] for cells in body)):
        return False
    return len({cells[0] for cells in body}) == len(body)


def _is_footnote(cells: list[str]) -> bool:
    return len(cells) == 1 and " " in cells[0] and "\n" not in cells[0] and cells[0][0].isalpha()
