"""What a file of text or a worksheet does not declare: its row of names, and its notation."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import pyarrow as pa
import pyarrow.compute as pc

from ppci_nb.errors import InputError
from ppci_nb.io import dates
from ppci_nb.io.files.access import Options, how_to_set
from ppci_nb.io.origin import listed, show
from ppci_nb.io.spelling import MISSING_AMONG_NUMBERS, MISSING_WORDS, cast_text

Line = tuple[int, list[str]]
"""A row's line number, from one, and its trimmed cells."""

_NUMERIC = re.compile(r"[-+−$€£]*[.,]?\d[\d.,' \xa0\u202f]*(?:[eE][-+]?\d+)?%?")
_TOTAL = re.compile(r"(grand )?totals?:?|sum|summe|gesamt", re.IGNORECASE)
_RULE = re.compile(r"[-=–—]*")  # a line under the names, or a row of units with none
UNNAMED = "Unnamed: "


def usual_width(lines: Sequence[Line]) -> tuple[int, float]:
    """The commonest number of cells in a row, and the share of rows that have it."""
    widths = Counter(len(cells) for _, cells in lines if any(cells) and not is_comment(cells))
    width = max(widths, key=lambda each: (widths[each], each), default=0)
    return width, widths[width] / max(widths.total(), 1)


def is_comment(cells: Sequence[str]) -> bool:
    return (
        bool(cells)
        and cells[0].startswith("#")
        and cells[0].casefold() not in MISSING_AMONG_NUMBERS
    )


def find_header(lines: Sequence[Line], file: Options) -> tuple[int, list[str]]:
    """The header's last line (0 if the user says there is none), and the column names."""
    lines = [line for line in lines if any(line[1])]
    if not lines:
        raise InputError(
            f"{file.name} is empty. It needs a row of names, then rows of data.", code="empty-table"
        )
    width = usual_width(lines)[0]
    if file.header == 0:
        return 0, [str(place) for place in range(width)]
    if file.header is None:
        number, cells = _likeliest(lines, width, file)
    else:
        number, cells = file.header, dict(lines).get(file.header, [])
        if not cells:
            raise InputError(
                f"header={number}, but {file.name} has no names on line {number}.",
                code="no-header",
                option="header",
            )
    below = dict(lines).get(number + 1, [])
    if len(below) > 1 and all(_RULE.fullmatch(cell) for cell in below):
        number += 1
    # numpy.savetxt writes its header as a comment.
    cells = cells[1:] if cells[0] == "#" and len(cells) > width else cells
    cells = [cells[0].removeprefix("# "), *cells[1:]]
    return number, [name or f"{UNNAMED}{place}" for place, name in enumerate(cells)]


def _likeliest(lines: Sequence[Line], width: int, file: Options) -> Line:
    body = [cells for _, cells in lines[len(lines) // 2 :] if len(cells) == width][:200]
    columns = [
        [c for c in each if c.casefold() not in MISSING_AMONG_NUMBERS]
        for each in zip(*body, strict=True)
    ]
    used = [place for place, cells in enumerate(columns) if cells]
    numeric = [p for p in used if sum(map(_is_numeric, columns[p])) > len(columns[p]) / 2]

    def is_full(cells: list[str]) -> bool:
        named = sum(place < len(cells) and bool(cells[place]) for place in used)
        return named >= min(len(used), max(2, len(used) // 2 + 1))

    def is_names(cells: list[str]) -> bool:
        words = [cells[place] for place in numeric if place < len(cells)]
        words = [word for word in words if word.casefold() not in MISSING_AMONG_NUMBERS]
        return is_full(cells) and bool(words) and not any(map(_is_numeric, words))

    full = [line for line in lines if is_full(line[1])] or list(lines)
    worded = next((place for place, line in enumerate(full) if not is_names(line[1])), len(full))
    if worded == 0:
        number, cells = full[0]
        counting = [cell for cell in cells if cell]
        by_number = any(counting == [str(k + s) for k in range(len(counting))] for s in (0, 1))
        if numeric and not by_number and not any(_is_word(cells[p:][:1]) for p in numeric):
            raise InputError(
                f"{file.name} seems to have no header: line {number} holds {listed(cells, 4)}. "
                f"Pass {how_to_set('header', 0)} to number the columns from 0, or "
                f"header={number} if those are their names.",
                code="no-header",
                option="header",
            )
        return number, cells
    # Of several rows of words, titles have other widths, or stand apart, or are comments.
    choices = full[:worded]
    for keep in (
        lambda line: len(line[1]) == width,
        lambda line: not is_comment(line[1]),
        lambda line: all(line[1][place] for place in numeric[1:] if place < len(line[1])),
    ):
        choices = [line for line in choices if keep(line)] or choices
    last = choices[-1]
    others = [line for line in choices[:-1] if line[0] == last[0] - 1]
    if others and len(numeric) > 1 and others[0][1] != last[1]:
        raise InputError(
            f"In {file.name}, either line {others[0][0]} ({listed(others[0][1], 3)}) or line "
            f"{last[0]} ({listed(last[1], 3)}) could hold the column names. Delete the other, or "
            f"pass {how_to_set('header', last[0])} to skip all above that line.",
            code="ambiguous-header",
            option="header",
        )
    return others[0] if others and len(used) > 1 else last


def refuse_total(cells: Sequence[object], file: Options) -> None:
    """Refuse a last row that sums up the others, which would pass for one more unit."""
    first = next((str(cell).strip() for cell in cells if cell not in (None, "")), "")
    if _TOTAL.fullmatch(first):
        raise InputError(
            f"The last row of {file.name} begins with {first!r}, and seems to sum up the others. "
            "Delete it, so that each row is one unit.",
            code="row-of-totals",
        )


def _is_numeric(cell: str) -> bool:
    return _NUMERIC.fullmatch(cell) is not None


def _is_word(cells: list[str]) -> bool:
    return any(
        cell.casefold() not in MISSING_AMONG_NUMBERS and not _is_numeric(cell) for cell in cells
    )


# How a file writes its numbers and dates, and the way from that text to values.

_SAMPLE = 1000
_SPACES = " '’\xa0\u202f\u2009"
_CURRENCIES = "$€£¥"
_OTHER = {".": ",", ",": "."}


def _digits(decimal: str, groups: str) -> str:
    """The pattern of an unsigned number with these marks, in Western or Indian groups."""
    grouped = rf"|[1-9]\d{{0,2}}(?:[{groups}]\d{{2,3}})*[{groups}]\d{{3}}" if groups else ""
    return rf"(?:(?:\d+{grouped})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?"


_DRESS = re.compile(rf"^[-+−]?(?:[{_CURRENCIES}]\s?-?)?|\s?[%{_CURRENCIES}]$")
_FITS = {mark: re.compile(_digits(mark, _OTHER[mark] + _SPACES)) for mark in _OTHER}


@dataclass(frozen=True)
class Notation:
    """Settled once for each column, so that every chunk of a file is read alike."""

    numeric: bool = False
    decimal: str = "."
    groups: str = _SPACES
    unit: str = ""
    """A currency's sign, or the percent sign."""
    order: str | None = None

    def convert(self, cells: pa.Array) -> pa.Array:
        """Numbers if every cell is one or missing. Otherwise text, with its numbers made plain."""
        if self.numeric and self.decimal == "." and (values := _cast(cells)) is not None:
            return values
        cells = _without(pc.utf8_trim_whitespace(cells), MISSING_WORDS)
        if self.order:
            unique = pc.unique(cells).drop_null()
            plain = [dates.year_first(cell, self.order) or cell for cell in unique.to_pylist()]
            return pa.array(plain, pa.string()).take(pc.index_in(cells, unique))
        if not self.numeric:
            return cells
        cells = self._plain(cells)
        values = _cast(_without(cells, MISSING_AMONG_NUMBERS))
        return cells if values is None else values

    def _plain(self, cells: pa.Array) -> pa.Array:
        unit = rf"(?:[\s\xa0\x{{202f}}]?[{self.unit}]\s?)?" if self.unit else ""
        pattern = rf"^[-+−]?{unit}-?{_digits(self.decimal, self.groups)}{unit}$"
        plain = pc.replace_substring(cells, "−", "-")
        dropped = self.groups + self.unit.strip("%") + " \xa0\u202f"
        plain = pc.replace_substring_regex(plain, f"[{dropped}]", "")
        plain = pc.replace_substring(pc.replace_substring(plain, self.decimal, "."), "%", "e-2")
        return pc.if_else(pc.match_substring_regex(cells, pattern), plain, cells)


@dataclass(frozen=True)
class _Evidence:
    notation: Notation
    decimal: str | None = None
    """The decimal mark, where some value can be read in only one way."""
    ambiguous: str | None = None
    """A value such as 1,234."""
    looks_grouped: bool = False
    unsettled: bool = False
    """Whether the column uses both marks, so that other columns prove nothing about it."""


def find_notations(
    names: Sequence[str], columns: Sequence[pa.Array], separator: str, file: Options
) -> list[Notation]:
    """Each column's notation, from its values or else from those of the other columns."""
    found = [_examine(column, file) for column in columns]
    marks = {each.decimal for each in found} - {None}
    shared = next(iter(marks)) if len(marks) == 1 else None
    given = file.decimal or _OTHER.get(file.thousands or "")
    notations = []
    for name, each in zip(names, found, strict=True):
        decimal = given or each.decimal
        if decimal is None and each.ambiguous:
            mark = "," if "," in each.ambiguous else "."
            if file.thousands is not None:
                decimal = mark
            elif not (each.unsettled or (each.looks_grouped and (shared or ".") == mark)):
                usual = mark == "." and separator != ";" and not marks
                decimal = "." if usual else shared
            if decimal is None and file.is_used(name):
                raise InputError(
                    f"In column {show(name)} of {file.name}, {each.ambiguous!r} is ambiguous: "
                    f"'{mark}' could be the decimal mark or the thousands separator. Pass "
                    f"{how_to_set('decimal', mark)} for the first, and "
                    f"{how_to_set('thousands', mark)} for the second.",
                    code="ambiguous-numbers",
                    option="decimal",
                    column=name,
                )
        decimal = decimal or shared
        groups = _OTHER.get(decimal or "", "") if file.thousands is None else file.thousands
        notations.append(replace(each.notation, decimal=decimal or ".", groups=groups + _SPACES))
    return notations


def remarks(names: Sequence[str], notations: Sequence[Notation]) -> dict[str, str]:
    """Notes for the report, by the column that they concern."""
    return {
        name: f"The percentages in {show(name)} are read as shares: 50% is 0.5."
        for name, notation in zip(names, notations, strict=True)
        if notation.unit == "%"
    }


def _examine(column: pa.Array, file: Options) -> _Evidence:
    unique = _without(pc.utf8_trim_whitespace(pc.unique(column)), MISSING_AMONG_NUMBERS).drop_null()
    first = unique[:_SAMPLE].to_pylist()
    if first and sum(map(dates.looks_like_date, first)) > len(first) / 2:
        return _Evidence(Notation(order=file.dates or dates.order_of(unique.to_pylist())))
    bare = [_DRESS.sub("", cell) for cell in first]
    numbers = [cell for cell in bare if _FITS["."].fullmatch(cell) or _FITS[","].fullmatch(cell)]
    if len(numbers) < len(first) / 2:
        return _Evidence(Notation())
    units = Counter(sign for cell in first for sign in cell if sign in _CURRENCIES + "%")
    notation = Notation(numeric=True, unit=max(units, key=units.__getitem__, default=""))
    marked = unique.filter(pc.match_substring_regex(unique, r"[.,]"))[:_SAMPLE].to_pylist()
    votes: Counter[str] = Counter()
    ambiguous = []
    for cell in (_DRESS.sub("", cell) for cell in marked):
        fits = [mark for mark, pattern in _FITS.items() if pattern.fullmatch(cell)]
        if len(fits) == 1:
            votes[fits[0]] += 1
        elif fits:
            ambiguous.append(cell)
    # Decimals written as 1.230 would also be written as 7.000, so beside a bare 7 it is 1230.
    looks_grouped = any(cell.endswith("0") for cell in ambiguous) and any(
        cell.isdecimal() and cell != "0" for cell in numbers
    )
    if len(votes) > 1 and ambiguous:
        return _Evidence(notation, None, ambiguous[0], unsettled=True)
    decimal = max(votes, key=votes.__getitem__, default=None)
    return _Evidence(notation, decimal, next(iter(ambiguous), None), looks_grouped)


def _without(cells: pa.Array, words: frozenset[str]) -> pa.Array:
    is_listed = pc.is_in(pc.utf8_lower(cells), pa.array(sorted(words)))
    return pc.if_else(is_listed, pa.scalar(None, pa.string()), cells)


def _cast(cells: pa.Array) -> pa.Array | None:
    floats = cast_text(cells, pa.float64())
    if floats is None:
        return None
    whole = cast_text(cells, pa.int64())  # second, as it alone would take 0x1F for a number
    if whole is not None:
        return whole
    is_long = (pc.max(pc.abs(floats)).as_py() or 0) > 2**53
    # Floats would merge long ids.
    return None if is_long and pc.all(pc.utf8_is_digit(cells)).as_py() else floats
