"""How a file writes its numbers and dates, and the way from that text to values."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import pyarrow as pa
import pyarrow.compute as pc

from ppci_nb.errors import InputError
from ppci_nb.io import dates
from ppci_nb.io.cells import cast_text
from ppci_nb.io.files.options import Options, how_to_set
from ppci_nb.io.origin import show
from ppci_nb.io.spelling import GAPS, NUMERIC_GAPS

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
        """Numbers if every cell is one or a gap. Otherwise text, with its numbers made plain."""
        if self.numeric and self.decimal == "." and (values := _cast(cells)) is not None:
            return values
        cells = _without(pc.utf8_trim_whitespace(cells), GAPS)
        if self.order:
            unique = pc.unique(cells).drop_null()
            plain = [dates.year_first(cell, self.order) or cell for cell in unique.to_pylist()]
            return pa.array(plain, pa.string()).take(pc.index_in(cells, unique))
        if not self.numeric:
            return cells
        cells = self._plain(cells)
        values = _cast(_without(cells, NUMERIC_GAPS))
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
    """Each column's notation, from its own values or else from those of the other columns."""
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
            if decimal is None:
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
    unique = _without(pc.utf8_trim_whitespace(pc.unique(column)), NUMERIC_GAPS).drop_null()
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


def _without(cells: pa.Array, gaps: frozenset[str]) -> pa.Array:
    is_gap = pc.is_in(pc.utf8_lower(cells), pa.array(sorted(gaps)))
    return pc.if_else(is_gap, pa.scalar(None, pa.string()), cells)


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
