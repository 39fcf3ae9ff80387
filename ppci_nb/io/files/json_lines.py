"""JSON Lines: an object on each line. A nested field becomes a column such as `judge.score`."""

from __future__ import annotations

import io
import json
from collections.abc import Hashable, Iterator
from typing import Any

import pandas as pd

from ppci_nb.errors import InputError, Message
from ppci_nb.io.files.access import Options, find_encoding, open_text
from ppci_nb.io.limits import check_reading

_LINES_BETWEEN_CHECKS, _LARGEST_EXACT = 10_000, 2**53


def read_json_lines(file: Options, most: int | None) -> tuple[pd.DataFrame, dict[Hashable, str]]:
    """A last line that was cut short, as by a run that was stopped, is left out with a warning."""
    columns: dict[str, list[Any]] = {}
    rows, size, broken = 0, 0, None
    with open_text(file, file.encoding or _encoding(file)) as stream:
        assert isinstance(stream, io.TextIOWrapper)
        stream.reconfigure(errors="surrogateescape")  # So that a bad letter spoils only its line.
        for number, line in enumerate(stream, 1):
            if not (text := line.strip("\ufeff\0 \t\r\n")):
                continue
            if broken is not None:
                raise _bad_line(file, *broken)
            try:
                record = json.loads(text.encode())
            except (ValueError, RecursionError) as error:
                broken = number, f"is not valid JSON ({getattr(error, 'msg', 'or not in UTF-8')})"
                continue
            if not isinstance(record, dict):
                raise _bad_line(file, number, "is no object of named fields")
            for name, value in _fields(record):
                column = columns.setdefault(name, [])
                if len(column) > rows:
                    raise _bad_line(file, number, f"has the field {name!r} twice, once nested")
                column += [None] * (rows - len(column))
                column.append(value)
            rows, size = rows + 1, size + len(text)
            if rows == most:
                break
            if rows % _LINES_BETWEEN_CHECKS == 0 or len(columns) > _LINES_BETWEEN_CHECKS:
                check_reading(file.name, rows, len(columns), size)
    if broken is not None and not rows:
        raise _bad_line(file, *broken)
    # A field that is null where the others have an object says nothing by itself.
    parents = {
        name.rsplit(".", depth)[0] for name in columns for depth in range(1, name.count(".") + 1)
    }
    frame = pd.DataFrame(
        {
            name: _typed(values + [None] * (rows - len(values)))
            for name, values in columns.items()
            if name not in parents or any(value is not None for value in values)
        }
    )
    if broken is None:
        return frame, {}
    text = (
        f"Line {broken[0]:,} of {file.name}, its last, is cut short and is left out. If the run "
        "that wrote it stopped early, the rows that it did not reach are missing too."
    )
    return frame, {None: Message(text, "cut-short")}


def _encoding(file: Options) -> str:
    """JSON is Unicode. A letter that a last line cuts in two must not make it another encoding."""
    found = find_encoding(file, 0)[0]
    return "utf-8" if found == "utf-8-sig" else found


def _fields(record: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """A list of one value is that value, and any other list stays as its text."""
    for name, value in record.items():
        while isinstance(value, list) and len(value) == 1:
            (value,) = value
        if isinstance(value, dict):
            yield from _fields(value, f"{prefix}{name}.")
        elif isinstance(value, list):
            yield prefix + name, json.dumps(value, ensure_ascii=False) if value else None
        else:
            yield prefix + name, value


def _typed(values: list[Any]) -> pd.Series:
    """Floats would merge long ids."""
    is_long = any(isinstance(value, int) and abs(value) > _LARGEST_EXACT for value in values)
    return pd.Series(values, dtype=object if is_long and None in values else None)


def _bad_line(file: Options, number: int, problem: str) -> InputError:
    return InputError(
        f"Line {number:,} of {file.name} {problem}. Each line must be one object, such as "
        '{"id": 1, "score": 0.5}. Mend that line, or delete it.',
        code="malformed-file",
    )
