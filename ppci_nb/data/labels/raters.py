"""A sheet of ratings, taken apart so that each rater's go to their own column."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from ppci_nb.arrays import Mask
from ppci_nb.data.ratings import DEFAULT_NAME
from ppci_nb.errors import InputError
from ppci_nb.io.origin import Header, listed, show
from ppci_nb.io.sheets import Sheet
from ppci_nb.io.sheets.layout import LABEL, WHO


def by_rater(sheet: Sheet, who: str | None, table: Header) -> list[Sheet]:
    """The sheet itself, unless it asks for a mean rating. `who` gave the rows that name nobody."""
    for asked in sheet.labels.columns:
        if raters := sheet.raters.get(asked) or _in_the_name(asked, table):
            parts = _parts(sheet, asked, Header(raters, table.origin), who)
            return [own for part in parts for own in by_rater(part, who, table)]
    return [sheet]


def _in_the_name(asked: str, table: Header) -> Sequence[Hashable]:
    """A sheet may have lost its list of raters, and the first releases wrote none."""
    if not asked.startswith(DEFAULT_NAME):
        return ()
    names = re.split(", | and ", asked.removeprefix(DEFAULT_NAME))
    return names if len(names) > 1 and all(map(table.has, names)) else ()


def _parts(sheet: Sheet, asked: str, raters: Header, who: str | None) -> list[Sheet]:
    names = [own or who for own in sheet.who]
    found = [None if name is None else raters.find(name) for name in names]
    for name, rater, label in zip(names, found, sheet.labels[asked], strict=True):
        if rater is None and label is not None:
            given = "nobody is named" if name is None else f"{show(name)} is none of them"
            raise InputError(
                f"The ratings in {sheet.origin.table} each belong in one rater's column, of "
                f"{listed(raters.names, 12)}, and {given}. Say whose they are with who=, one name "
                f"for each sheet; in a column {WHO!r}; or by renaming the column "
                f"{show(LABEL + asked)}, as to {show(LABEL + str(raters.names[0]))}.",
                code="missing-option" if name is None else "bad-option",
                option="who",
            )
    columns = np.array([str(raters.names[0] if rater is None else rater) for rater in found])
    return [_part(sheet, asked, name, columns == name) for name in dict.fromkeys(columns.tolist())]


def _part(sheet: Sheet, asked: str, rater: str, is_own: Mask) -> Sheet:
    return replace(
        sheet,
        labels=sheet.labels[is_own].rename(columns={asked: rater}),
        positions=sheet.positions[is_own],
        who=[*compress(sheet.who, is_own)],
        offered={rater if name == asked else name: text for name, text in sheet.offered.items()},
    )
