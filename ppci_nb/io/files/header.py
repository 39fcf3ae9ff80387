"""Find the row of column names, below any title and above the data."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence

from ppci_nb.errors import InputError
from ppci_nb.io.files.options import Options, how_to_set
from ppci_nb.io.origin import listed
from ppci_nb.io.spelling import NUMERIC_GAPS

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
    return bool(cells) and cells[0].startswith("#") and cells[0].casefold() not in NUMERIC_GAPS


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
    columns = [[c for c in each if c.casefold() not in NUMERIC_GAPS] for each in zip(*body)]  # noqa: B905
    used = [place for place, cells in enumerate(columns) if cells]
    numeric = [p for p in used if sum(map(_is_numeric, columns[p])) > len(columns[p]) / 2]

    def is_full(cells: list[str]) -> bool:
        named = sum(place < len(cells) and bool(cells[place]) for place in used)
        return named >= min(len(used), max(2, len(used) // 2 + 1))

    def is_names(cells: list[str]) -> bool:
        words = [cells[place] for place in numeric if place < len(cells)]
        words = [word for word in words if word.casefold() not in NUMERIC_GAPS]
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
    rivals = [line for line in choices[:-1] if line[0] == last[0] - 1]
    if rivals and len(numeric) > 1 and rivals[0][1] != last[1]:
        raise InputError(
            f"In {file.name}, either line {rivals[0][0]} ({listed(rivals[0][1], 3)}) or line "
            f"{last[0]} ({listed(last[1], 3)}) could hold the column names. Delete the other, or "
            f"pass {how_to_set('header', last[0])} to skip all above that line.",
            code="ambiguous-header",
            option="header",
        )
    return rivals[0] if rivals and len(used) > 1 else last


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
    return any(cell.casefold() not in NUMERIC_GAPS and not _is_numeric(cell) for cell in cells)
