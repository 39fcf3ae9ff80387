"""The options that settle how a file is read, and how messages name them."""

from __future__ import annotations

import codecs
import os
import re
from dataclasses import KW_ONLY, dataclass
from numbers import Integral
from pathlib import Path

from ppci_nb.errors import InputError
from ppci_nb.io.dates import DAY_FIRST, MONTH_FIRST

_NAMED_MARKS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "none": ""}


@dataclass(frozen=True)
class Options:
    path: str | os.PathLike[str]
    _: KW_ONLY
    separator: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None
    dates: str | None = None
    header: int | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.path, str | os.PathLike):
            raise InputError(
                f"File takes a path, not a {type(self.path).__name__}.", code="not-a-file"
            )
        for name in ("separator", "decimal", "thousands"):
            if isinstance(mark := getattr(self, name), str):
                object.__setattr__(self, name, _NAMED_MARKS.get(mark.lower(), mark))
        if isinstance(self.header, str) and self.header.isdecimal():
            object.__setattr__(self, "header", int(self.header))
        one_byte = [chr(code) for code in range(1, 128) if chr(code) not in '"\r\n']
        self._check("separator", self.separator in one_byte, "one character, 'tab' or 'space'")
        self._check("decimal", self.decimal in (".", ","), "'.' or ','")
        marks = [mark for mark in (".", ",", " ", "'", "") if mark != self.decimal]
        self._check("thousands", self.thousands in marks, f"one of {marks[:-1]} or 'none'")
        self._check("encoding", _is_encoding(self.encoding), "a name such as 'utf-8' or 'cp1252'")
        self._check("sheet", isinstance(self.sheet, str | Integral), "a name, or a number from 1")
        orders = (DAY_FIRST, MONTH_FIRST)
        self._check("dates", self.dates in orders, " or ".join(map(repr, orders)))
        is_line = isinstance(self.header, Integral) and not isinstance(self.header, bool)
        self._check("header", is_line and int(self.header or 0) >= 0, "a line's number, or 0")

    def _check(self, name: str, valid: bool, expected: str) -> None:
        if getattr(self, name) is not None and not valid:
            raise InputError(
                f"{name} must be {expected}, not {getattr(self, name)!r}.",
                code="bad-option",
                option=name,
            )

    @property
    def location(self) -> Path:
        path = os.fspath(self.path)
        if local := re.match(r"(?i)file://(localhost)?(?=/)", path):
            from urllib.request import url2pathname

            path = url2pathname(path[local.end() :])
        return Path(os.path.abspath(os.path.expanduser(path)))

    @property
    def name(self) -> str:
        return self.location.name


def how_to_set(option: str, value: str | int) -> str:
    flag = f"'{value}'" if isinstance(value, str) and set(value) & set(" ;|") else value
    return f"ppci.File(path, {option}={value!r}) or --{option} {flag}"


def _is_encoding(name: object) -> bool:
    try:
        return isinstance(name, str) and isinstance(codecs.decode(b"", name), str)
    except (LookupError, ValueError, TypeError):
        return False
