"""What is done to both tables before any role is read: `missing=`, `categorical=`, value labels."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from ppci_nb.data.kinds import DECLARED_CATEGORIES, holds_amounts
from ppci_nb.data.missing_codes import DECLARED_GAPS, holds, spellings, with_gaps
from ppci_nb.data.outcomes import as_names
from ppci_nb.io.origin import Header, Origin
from ppci_nb.io.streams.recoded import RecodedSource
from ppci_nb.io.streams.sources import FrameSource, Source
from ppci_nb.io.value_labels import Labels, as_codes, as_labels, labeled_if_complete, labels_in

Gaps = Mapping[Hashable, frozenset[Any]]


@dataclass(frozen=True, eq=False)
class Recoding:
    """For one table, by its own spelling of each column. It never writes to the table."""

    gaps: Gaps = field(default_factory=dict)
    to_codes: Mapping[Hashable, Labels] = field(default_factory=dict)
    to_labels: Mapping[Hashable, Labels] = field(default_factory=dict)
    categories: Collection[Hashable] = ()

    def __call__(self, frame: pd.DataFrame) -> pd.DataFrame:
        names = {*self.gaps, *self.to_codes, *self.to_labels, *self.categories}
        if not names and DECLARED_GAPS not in frame.attrs:
            return frame
        recoded = frame.copy(deep=False)
        recoded.attrs = {key: own for key, own in frame.attrs.items() if key != DECLARED_GAPS}
        if self.categories:
            recoded.attrs[DECLARED_CATEGORIES] = frozenset(self.categories)
        for place, name in enumerate(frame.columns):
            if name in names and (new := self._column(old := frame.iloc[:, place])) is not old:
                recoded.isetitem(place, new)
        return recoded

    def _column(self, given: pd.Series) -> pd.Series:
        name, column = given.name, given
        if name in self.gaps:
            column = with_gaps(column, holds(column, self.gaps[name]))
        if name in self.to_codes:
            column = as_codes(column, self.to_codes[name])
        elif name in self.to_labels:
            column = as_labels(column, self.to_labels[name])
        elif column is not given:  # The only values with no label may have been the codes.
            column = labeled_if_complete(column, labels_in(given).get(name, {}))
        if name in self.categories and not isinstance(column.dtype, pd.CategoricalDtype):
            column = column.astype("category")
        return column


def check_keys(missing: Any, header: Header, other: Header | None) -> None:
    for name in missing if isinstance(missing, Mapping) else ():
        if other is None or not other.has(name):
            header.require(name, "a key of missing=", option="missing")


def declared_gaps(missing: Any, header: Header, labels: Mapping[Hashable, Labels]) -> Gaps:
    """By column, the spellings of its codes."""
    codes: dict[Hashable, tuple[Any, ...]] = {}
    for name, own in _by_column(missing, header):
        codes[name] = codes.get(name, ()) + own
    return {name: spellings(own, labels.get(name, {})) for name, own in codes.items() if own}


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
    recode = Recoding(declared_gaps(missing, source.header, labels), to_codes, to_labels)
    if not (recode.gaps or to_codes or to_labels):
        return source
    if isinstance(source, FrameSource):
        return FrameSource(recode(source.frame), source.header.origin)
    return RecodedSource(source, given, recode)
