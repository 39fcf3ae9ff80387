"""Which rows of a result's table a user means, by their names or positions."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ppci_nb import wording
from ppci_nb.display.topic import Records
from ppci_nb.errors import InputError, did_you_mean
from ppci_nb.ranges import is_whole
from ppci_nb.report.labels import restored

_NAMES = ("outcome", "class", "group", "term")
_KEYS = (*_NAMES, "at", "position")
_WITH_A_FIRST_ROW = {"outcome", "class", "group"}
_MAX_NAMED = 10

Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class _Reading:
    """One way to take what the user gave."""

    keys: frozenset[str]
    fits: Mask


class Rows:
    def __init__(self, records: Records) -> None:
        record = records["table"]
        self._columns: dict[str, list[Any]] = {
            key: list(map(restored, record[key])) for key in _NAMES
        }
        self._columns["at"] = [None if np.isnan(at) else float(at) for at in record["at"]]
        self._is_leading = record["is_leading"]
        self._is_everyone = self._matching("group", self._columns["group"][0])
        self._by = restored(records["provenance"]["options"]["by"])

    def __len__(self) -> int:
        return len(self._is_leading)

    def one(self, given: Any) -> int:
        """For `row=`, where a whole number is always a position."""
        readings = self._readings({"position": given} if is_whole(given) else given, "row")
        fits = reduce(np.logical_or, (reading.fits for reading in readings))
        return self._only(self._preferred(fits), given, "row")

    def pair(self, a: Any, b: Any) -> tuple[int, int]:
        """For a difference. What could be read in two ways is read as the other one is."""
        of_a, of_b = self._readings(a, "a"), self._readings(b, "b")
        pairs = [(one, other) for one in of_a for other in of_b]
        alike = [(one, other) for one, other in pairs if one.keys == other.keys]
        if len(pairs := alike or pairs) > 1:
            raise _ambiguous(a, of_a, "a") if len(of_a) > 1 else _ambiguous(b, of_b, "b")
        one, other = pairs[0]
        first, second = self._preferred(one.fits), self._preferred(other.fits)
        if alike and one.keys <= _WITH_A_FIRST_ROW:
            return self._first_counterparts(first, second, one.keys)
        return self._only(first, a, "a"), self._only(second, b, "b")

    def difference_name(self, first: int, second: int) -> str:
        """Such as "age: east − west": what the two rows share, and then what they do not."""
        shared, sides = [], (list[str](), list[str]())
        for key in ("outcome", "group", "term", "at"):
            names = self._name(key, first), self._name(key, second)
            if names[0] != names[1]:
                for side, name in zip(sides, names, strict=True):
                    side.append(name)
            elif key == "group" and self._is_everyone[first]:
                continue
            elif len(set(map(str, self._columns[key]))) > 1:
                shared.append(names[0])
        parts = [", ".join(filter(None, side)) for side in sides]
        if any(" " in part for part in parts):
            parts = [f"({part})" for part in parts]
        context = ", ".join(filter(None, shared))
        return f"{context}: {' − '.join(parts)}" if context else " − ".join(parts)

    def _name(self, key: str, row: int) -> str:
        value = self._columns[key][row]
        if key == "at":
            return "" if value is None else f"at {value:g}"
        if key == "group" and self._is_everyone[row]:
            return "all"
        if key == "group" and not isinstance(value, str):
            return f"{self._by} = {value}"
        return str(value)

    def _readings(self, given: Any, option: str) -> list[_Reading]:
        if isinstance(given, Mapping):
            if unknown := [key for key in given if key not in _KEYS]:
                raise InputError(
                    f"A row has no {unknown[0]!r}.{did_you_mean(unknown[0], _KEYS)} The keys are "
                    f"{wording.listed(_KEYS)}.",
                    code="bad-option",
                    option=option,
                )
            readings = _together([self._reading(key, name) for key, name in given.items()])
        elif isinstance(given, tuple | list):
            readings = _together([self._under_any_key(name) for name in given])
        else:
            # An event time would otherwise make most positions ambiguous.
            keys = (*_NAMES, "position") if is_whole(given) else (*_NAMES, "at")
            readings = [self._reading(key, given) for key in keys]
        # A class's share has the class as its term, and that is one reading.
        distinct = {reading.fits.tobytes(): reading for reading in reversed(readings)}
        if found := [reading for reading in reversed(distinct.values()) if reading.fits.any()]:
            return found
        known = [name for key in _NAMES for name in self._columns[key] if name is not None]
        raise InputError(
            f"{option}= cannot be {given!r}.{did_you_mean(given, known)} Give a position in "
            f"result.table, from 0 to {len(self) - 1}, or one of its outcomes, groups or terms.",
            code="unknown-row",
            option=option,
        )

    def _reading(self, key: str, name: Any) -> _Reading:
        return _Reading(frozenset([key]), self._matching(key, name))

    def _under_any_key(self, name: Any) -> _Reading:
        masks = {key: self._matching(key, name) for key in (*_NAMES, "at")}
        keys = frozenset(key for key, mask in masks.items() if mask.any())
        return _Reading(keys, reduce(np.logical_or, masks.values()))

    def _matching(self, key: str, name: Any) -> Mask:
        if key != "position":
            return np.array([_is_named(value, name) for value in self._columns[key]])
        is_inside = is_whole(name) and -len(self) <= name < len(self)
        return np.arange(len(self)) == (name % len(self) if is_inside else -1)

    def _preferred(self, fits: Mask) -> list[int]:
        """An outcome or a group stands for its effect, and a term for its value for everyone."""
        for preferred in (self._is_leading, self._is_everyone):
            if (fits & preferred).any():
                fits = fits & preferred
        return np.flatnonzero(fits).tolist()

    def _first_counterparts(
        self, first: list[int], second: list[int], keys: frozenset[str]
    ) -> tuple[int, int]:
        """The first two rows that differ only in `keys`, or else the first of each."""
        others = [column for key, column in self._columns.items() if key not in keys]
        by_rest = {str([column[row] for column in others]): row for row in reversed(second)}
        for row in first:
            if (rest := str([column[row] for column in others])) in by_rest:
                return row, by_rest[rest]
        return first[0], second[0]

    def _only(self, found: list[int], given: Any, option: str) -> int:
        if len(found) == 1:
            return found[0]
        example = tuple(
            column[found[0]]
            for key, column in self._columns.items()
            if key != "class" and column[found[0]] is not None
        )
        raise InputError(
            f"{option}={given!r} fits the rows {wording.some_of([*map(str, found)], _MAX_NAMED)} "
            f"of result.table. Give the position of one, or more of its names, as in {example!r}.",
            code="ambiguous-row",
            option=option,
        )


def _together(parts: list[_Reading]) -> list[_Reading]:
    if not parts:
        return []
    keys = frozenset(key for part in parts for key in part.keys)
    return [_Reading(keys, reduce(np.logical_and, (part.fits for part in parts)))]


def _ambiguous(given: Any, readings: list[_Reading], option: str) -> InputError:
    keys = [key for reading in readings for key in reading.keys]
    return InputError(
        f"{given!r} could be the {' or the '.join(keys)} of a row of result.table. Say which, "
        f"with {' or '.join(repr({key: given}) for key in keys)}.",
        code="ambiguous-row",
        option=option,
    )


def _is_named(value: Any, name: Any) -> bool:
    """Text names whatever prints as it, and True is not 1."""
    if value is None:
        return False
    if isinstance(value, bool) or isinstance(name, bool | np.bool_):
        return str(value) == str(name)
    if isinstance(value, float) and isinstance(name, Real):
        return abs(value - float(name)) <= 1e-12 * abs(value)
    if isinstance(value, Real) and isinstance(name, Real):
        return bool(value == name)
    if isinstance(value, str) and isinstance(name, Real):
        return False
    return str(value) == str(name)
