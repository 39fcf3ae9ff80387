"""What is done to both tables before any role is read: `missing=`, `categorical=`, value labels."""

from __future__ import annotations

import re
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ppci_nb import wording
from ppci_nb.data.kinds import DECLARED_CATEGORIES, holds_amounts, numbers
from ppci_nb.data.missing_codes import DECLARED_MISSING, holds, spellings, suspicion, with_missing
from ppci_nb.data.outcomes import as_names
from ppci_nb.data.treatment import Treatment
from ppci_nb.errors import InputError, Message
from ppci_nb.io.origin import Header, Origin, show
from ppci_nb.io.spelling import control_among, side
from ppci_nb.io.streams.sources import FrameSource, RecodedSource, Source
from ppci_nb.io.value_labels import Labels, as_codes, as_labels, labeled_if_complete, labels_in
from ppci_nb.wording import listed

MissingCodes = Mapping[Hashable, frozenset[Any]]


@dataclass(frozen=True, eq=False)
class Recoding:
    """For one table, by that table's spelling of each column. It never writes to the table."""

    missing_codes: MissingCodes = field(default_factory=dict)
    to_codes: Mapping[Hashable, Labels] = field(default_factory=dict)
    to_labels: Mapping[Hashable, Labels] = field(default_factory=dict)
    categories: Collection[Hashable] = ()

    def __call__(self, frame: pd.DataFrame) -> pd.DataFrame:
        names = {*self.missing_codes, *self.to_codes, *self.to_labels, *self.categories}
        if not names and DECLARED_MISSING not in frame.attrs:
            return frame
        recoded = frame.copy(deep=False)
        recoded.attrs = {
            key: value for key, value in frame.attrs.items() if key != DECLARED_MISSING
        }
        if self.categories:
            recoded.attrs[DECLARED_CATEGORIES] = frozenset(self.categories)
        for place, name in enumerate(frame.columns):
            if name in names and (new := self._column(old := frame.iloc[:, place])) is not old:
                recoded.isetitem(place, new)
        return recoded

    def _column(self, given: pd.Series) -> pd.Series:
        name, column = given.name, given
        if name in self.missing_codes:
            column = with_missing(column, holds(column, self.missing_codes[name]))
        if name in self.to_codes:
            column = as_codes(column, self.to_codes[name])
        elif name in self.to_labels:
            column = as_labels(column, self.to_labels[name])
        elif column is not given:  # The only values with no label may have been the codes.
            column = labeled_if_complete(column, labels_in(given).get(name, {}))
        if name in self.categories and not isinstance(column.dtype, pd.CategoricalDtype):
            column = column.astype("category")
        return column


def codes_as_classes(names: Collection[Hashable], frame: pd.DataFrame) -> pd.DataFrame:
    frame = frame.copy(deep=False)
    for name in (name for name in names if name in frame and holds_amounts(frame[name])):
        codes = numbers(frame[name], Origin.of(frame, "the data"))
        if not np.nansum(codes % 1):
            words = {code: f"class {code:.0f}" for code in np.unique(codes[~np.isnan(codes)])}
            frame[name] = pd.Series(codes, frame.index).map(words).astype(object)
    return frame


def check_keys(missing: Any, header: Header, other: Header | None) -> None:
    if not isinstance(missing, Mapping):
        return
    for name in missing:
        if other is None or not other.has(name):
            header.require(name, "a key of missing=", option="missing")


def declared_missing(
    missing: Any, header: Header, labels: Mapping[Hashable, Labels]
) -> MissingCodes:
    """By column, the spellings of its codes."""
    codes: dict[Hashable, tuple[Any, ...]] = {}
    for name, declared in _by_column(missing, header):
        codes[name] = codes.get(name, ()) + declared
    return {
        name: spellings(declared, labels.get(name, {}))
        for name, declared in codes.items()
        if declared
    }


def vouched_for(missing: Any, header: Header) -> set[Hashable]:
    """The columns that are declared to have no codes."""
    return {name for name, codes in _by_column(missing, header) if not codes}


def _by_column(missing: Any, header: Header) -> Iterator[tuple[Hashable, tuple[Any, ...]]]:
    if isinstance(missing, Mapping):
        for key, codes in missing.items():
            yield from ((name, as_names(codes)) for name in header.spellings(key))
    elif missing is not None:
        yield from ((name, as_names(missing)) for name in header.names)


def recode_second(source: Source, given: Any, first: pd.DataFrame, missing: Any) -> Source:
    """It gets codes where the recoded first table has codes, and labels where that has labels."""
    header = Header(first.columns.tolist(), Origin("the labeled table"))
    ours = labels_in(first)
    theirs = labels_in(source.frame) if isinstance(source, FrameSource) else {}
    labels: dict[Hashable, Labels] = dict(theirs)
    to_codes, to_labels = {}, {}
    for name in source.header.names if ours or theirs else ():
        found = header.spellings(name)
        if len(found) == 1 and (both := {**ours.get(found[0], {}), **theirs.get(name, {})}):
            labels[name] = both
            if holds_amounts(first[found[0]]):
                to_codes[name] = both
            else:
                to_labels[name] = both
    recode = Recoding(declared_missing(missing, source.header, labels), to_codes, to_labels)
    if not (recode.missing_codes or to_codes or to_labels):
        return source
    if isinstance(source, FrameSource):
        return FrameSource(recode(source.frame), source.header.origin)
    return RecodedSource(source, given, recode)


# What the report says about missing codes and value labels.

_OF_A_SCALE = re.compile(
    r"(?i)\d|agree|satisf|likely|\b(very|somewhat|strongly|extremely|slightly|not at all|never"
    r"|always|often|poor|good|bad|low|high|mild|severe|worse|better|less|more|none)\b"
)
_SHOWN = 7


def suspected_codes(
    frame: pd.DataFrame,
    names: Iterable[Hashable],
    labels: Mapping[Hashable, Labels],
    origin: Origin,
) -> Iterator[Message]:
    for name in names:
        if name in frame.columns and isinstance(column := frame[name], pd.Series):
            value_labels = labels.get(name, {})
            column = as_codes(column, value_labels)
            with suppress(InputError):  # It is refused where its role is read.
                if column.dtype.kind != "m" and holds_amounts(column):
                    yield from filter(
                        None, [suspicion(name, numbers(column, origin), value_labels, origin)]
                    )


def missing_codes_note(
    given: pd.DataFrame, missing_codes: MissingCodes, origin: Origin
) -> Iterator[Message]:
    """A code for all columns may hit a real value, so the note says where it did."""
    counts = {
        n: int(holds(column, missing_codes[n]).sum())
        for n, column in given.items()
        if n in missing_codes
    }
    hit = [f"{count:,} in {show(name)}" for name, count in counts.items() if count]
    if len(hit) > 20:
        hit[20:] = [f"some in {wording.count(len(hit) - 20, 'other column')}"]
    if missing_codes:
        yield Message(
            f"Values of {origin.table} that missing= makes gaps: {listed(hit) or 'none'}.",
            "declared-missing-codes",
            option="missing",
        )


def on_coded_outcome(column: pd.Series, labels: Labels) -> tuple[list[Message], list[Message]]:
    """Notes and warnings on an outcome whose codes are used in place of its labels."""
    codes = np.unique(column.dropna()).tolist() if column.dtype.kind in "iuf" else []
    if not codes or not all(code in labels for code in codes):
        return [], []
    words = [labels[code] for code in codes]
    pairs = [f"{show(code)} is {show(labels[code])}" for code in codes]
    if len(pairs) > _SHOWN:
        pairs[_SHOWN:] = ["so on"]
    finding = f"The outcome {show(column.name)} is used by its codes: {listed(pairs)}."
    if len(codes) == 2 and side(words[0]) == 1 and side(words[1]) == 0:
        return [], [
            Message(
                f"{finding} So a higher value means {show(words[1])}.",
                "reversed-codes",
                option="outcome",
                column=column.name,
            )
        ]
    if len(codes) <= 2 or sum(bool(_OF_A_SCALE.search(word)) for word in words) >= 2:
        return [Message(finding, "coded-outcome", option="outcome", column=column.name)], []
    return [], [
        Message(
            f"{finding} If these are classes and no scale, a mean of them means nothing: pass "
            f"categorical={[column.name]!r} for the share of each.",
            "classes-as-amounts",
            option="outcome",
            column=column.name,
        )
    ]


def on_coded_treatment(treatment: Treatment) -> Iterator[Message]:
    if treatment.stored == (0, 1) and control_among(treatment.levels) == 1:
        zero, one = map(show, treatment.levels)
        yield (
            Message(
                f"In the treatment {show(treatment.name)}, {zero} is stored as 0 and so is the "
                f"control, though {one} reads like one. To compare them the other way, pass "
                f"control={one} to the estimand.",
                "reversed-codes",
                option="treatment",
                column=treatment.name,
            )
        )
