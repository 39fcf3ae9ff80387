"""A file with the options that settle how it is read, and its bytes and text under them."""

from __future__ import annotations

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import tempfile
import zipfile
import zlib
from collections.abc import Hashable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import KW_ONLY, dataclass
from numbers import Integral
from pathlib import Path
from typing import IO, Any

from ppci_nb.errors import InputError
from ppci_nb.io.dates import DAY_FIRST, MONTH_FIRST
from ppci_nb.io.limits import check_reading
from ppci_nb.io.origin import listed
from ppci_nb.io.writing import unwritable
from ppci_nb.ranges import brief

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
        self._check(
            "header", is_line and 0 <= int(self.header or 0) <= 10**9, "a line's number, or 0"
        )

    def _check(self, name: str, valid: bool, expected: str) -> None:
        if getattr(self, name) is not None and not valid:
            raise InputError(
                f"{name} must be {expected}, not {brief(getattr(self, name))}.",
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

    def is_used(self, column: Hashable) -> bool:
        """A fault in a column that is not used need not stop the reading."""
        return True

    @property
    def is_all_used(self) -> bool:
        return True


def how_to_set(option: str, value: str | int) -> str:
    flag = f"'{value}'" if isinstance(value, str) and set(value) & set(" ;|") else value
    return f"ppci.File(path, {option}={value!r}) or --{option} {flag}"


def _is_encoding(name: object) -> bool:
    try:
        return isinstance(name, str) and isinstance(codecs.decode(b"", name), str)
    except (LookupError, ValueError, TypeError):
        return False


# From a file's bytes to text: compression and character encoding.

_BLOCK = 1 << 20
_CONTROLS = bytes([*range(9), *range(14, 26)])
_MARKS = (  # UTF-32's mark begins with UTF-16's, so it comes first
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
    ((codecs.BOM_UTF8,), "utf-8-sig"),
)
_COMMON_PAGES = ["cp1250", "cp1251", "cp1252", "cp1253", "cp1255", "cp1256", "cp874", "koi8_r"]
_COMMON_PAGES += ["cp932", "gb18030", "cp949", "big5", "euc_jp", "mac_roman", "cp850"]


@contextmanager
def open_bytes(file: Options) -> Iterator[IO[bytes]]:
    """The decompressed bytes. Compression is told by the first bytes, whatever the name says."""
    try:
        with open(file.location, "rb") as raw:
            start = raw.read(10)
            raw.seek(0)
            with _decompressed(raw, start, file) as stream:
                yield stream
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise unreadable(file.name, error) from error


@contextmanager
def unpacked(file: Options) -> Iterator[str]:
    """The path of the decompressed file, for readers that jump about in it."""
    with open_bytes(file) as stream:
        if isinstance(stream, io.BufferedReader):
            yield str(file.location)
            return
        with tempfile.TemporaryDirectory() as folder:
            with open(path := f"{folder}/unpacked", "wb", buffering=0) as copy:
                while block := stream.read(_BLOCK):
                    check_reading(file.name, 0, 0, copy.tell() + len(block))
                    try:
                        while block:
                            block = block[copy.write(block) :]
                    except OSError as error:
                        raise unwritable(f"an unpacked copy of {file.name}", error) from error
            yield path


def unreadable(name: str, error: BaseException) -> InputError:
    cause = " ".join(str(getattr(error, "strerror", None) or error).split())[:200].rstrip(".")
    remedy = "It may be damaged or cut short: save or copy it again."
    if isinstance(error, PermissionError):
        remedy = "Close the program that holds it, or change its permissions."
    return InputError(
        f"Cannot read {name}: {cause or type(error).__name__}. {remedy}", code="unreadable-file"
    )


def _decompressed(raw: IO[bytes], start: bytes, file: Options) -> Any:
    if start.startswith(b"\x1f\x8b"):
        return gzip.open(raw)
    if re.match(rb"BZh\d1AY&SY", start):
        return bz2.open(raw)
    if start.startswith(b"\xfd7zXZ"):
        return lzma.open(raw)
    if not start.startswith(b"PK\x03\x04"):
        return raw
    archive = zipfile.ZipFile(raw)
    members = [name for name in archive.namelist() if not re.search(r"/$|^__MACOSX/", name)]
    if len(members) != 1:
        raise InputError(
            f"{file.name} holds {listed(members)}. Unpack it and pass one file.",
            code="several-tables",
        )
    try:
        return archive.open(members[0])
    except (RuntimeError, NotImplementedError) as error:
        raise InputError(
            f"Cannot unpack {file.name}: {error}. Unpack it first.", code="unreadable-file"
        ) from error


@contextmanager
def open_text(file: Options, encoding: str) -> Iterator[IO[str]]:
    """The text, with every kind of line end read as a newline."""
    with open_bytes(file) as stream:
        try:
            yield io.TextIOWrapper(stream, encoding, "strict" if file.is_all_used else "replace")
        except UnicodeError as error:
            raise wrong_encoding(file, encoding) from error


def wrong_encoding(file: Options, encoding: str) -> InputError:
    return InputError(
        f"{file.name} is not all in the encoding {encoding}. Name its encoding, as in "
        f"{how_to_set('encoding', 'cp1252')}.",
        code="wrong-encoding",
        option="encoding",
    )


def on_a_guess(file: Options, encoding: str) -> str:
    return (
        f"{file.name} is not in UTF-8, and is read as {encoding}. If names look wrong, name its "
        f"encoding, as in {how_to_set('encoding', 'cp1251')}."
    )


def likely_encoding(block: bytes) -> str:
    return "utf-8" if _is_mostly_utf8(block) else _code_page(block)


def find_encoding(file: Options, blocks: int) -> tuple[str, bool]:
    """The encoding, as up to `blocks` megabytes show it, and whether it is a guess."""
    if file.encoding:
        return file.encoding, False
    with open_bytes(file) as stream:
        block = stream.read(_BLOCK)
        for marks, encoding in _MARKS:
            if block.startswith(marks):
                return encoding, False
        even, odd = block[:2000:2].count(0), block[1:2000:2].count(0)
        if max(even, odd) > len(block[:2000]) / 8 > 4 * min(even, odd):
            return "utf-16-le" if odd > even else "utf-16-be", False
        if len(block.translate(None, _CONTROLS)) < 0.99 * len(block):
            raise InputError(
                f"{file.name} is not a table in a known format. Save it as CSV, Parquet, "
                "Feather, Excel (.xlsx), Stata, SPSS or SAS.",
                code="unknown-format",
            )
        decoder = codecs.getincrementaldecoder("utf-8")()
        has_utf8 = False
        for _ in range(blocks):
            try:
                has_utf8 |= not decoder.decode(block, final=not block).isascii()
            except UnicodeDecodeError as error:
                if has_utf8 or _is_mostly_utf8(block):
                    if file.is_all_used:
                        raise _mixture(block, file) from error
                    break
                return _code_page(block + stream.readline(_BLOCK)), True
            if not block:
                break
            block = stream.read(_BLOCK)
    return "utf-8", False


def _is_mostly_utf8(block: bytes) -> bool:
    text = block.decode(errors="replace")
    invalid = text.count("\ufffd")
    return len(text) - len(text.encode("ascii", "ignore")) - invalid > 2 * invalid


def _mixture(block: bytes, file: Options) -> InputError:
    """For a file that is UTF-8 but for a few bytes: any one reading would split its levels."""
    cell = re.findall("[^\n\r,;\t]{0,30}\ufffd[^\n\r,;\t]{0,30}", block.decode(errors="replace"))
    return InputError(
        f"{file.name} mixes UTF-8 with another encoding, as in {listed(cell[:1])}. Correct that "
        f"text, or choose one with {how_to_set('encoding', 'cp1252')}.",
        code="wrong-encoding",
        option="encoding",
    )


def _code_page(block: bytes) -> str:
    """A wrong guess can misspell names and levels, but cannot change a number."""
    words = re.findall(rb"[^\n\r,;\t]*[\x80-\xff][^\n\r,;\t]*", block[:_BLOCK]) or [block]
    sample = b"\n".join(list(dict.fromkeys(words))[:500])
    # Western European text has few accented letters in a row; other scripts have little else.
    if not re.search(rb"[\x80-\xff]{4}", sample):
        with suppress(UnicodeDecodeError):
            block.decode("cp1252")
            return "cp1252"
    from charset_normalizer import from_bytes

    for match in from_bytes(sample, cp_isolation=_COMMON_PAGES):
        with suppress(UnicodeDecodeError):
            block.decode(match.encoding)
            return match.encoding
    return "latin-1"
