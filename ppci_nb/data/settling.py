"""A column's kind, from all its rows, so that it does not depend on which of them are labeled."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ppci_nb.data.kinds import Category, Date, Kind, Number, infer_kind
from ppci_nb.io.cells import is_typed
from ppci_nb.io.origin import FILE_DATE_ORDERS
from ppci_nb.io.spelling import distinct, loosely
from ppci_nb.io.streams.sources import Source

_MAX_VALUES = 10_000
"""A column with more different values is judged by this many rows, spread over the table."""


@dataclass(frozen=True, eq=False)
class AllRows:
    """The first table whole, and what can be read cheaply of the second."""

    frame: pd.DataFrame
    second: Mapping[Hashable, pd.Series]
    date_orders: Mapping[Hashable, str]
    """As either file showed them. Reading a file rewrites the dates that do."""

    @classmethod
    def of(cls, frame: pd.DataFrame, source: Source | None, names: Collection[Hashable]) -> AllRows:
        orders = dict(frame.attrs.get(FILE_DATE_ORDERS, ()))
        if source is None:
            return cls(frame, {}, orders)
        spellings = {name: source.header.spellings(name) for name in names}
        theirs = {name: found[0] for name, found in spellings.items() if len(found) == 1}
        # Numbers in both tables leave nothing to settle.
        unsettled = {
            name: other
            for name, other in theirs.items()
            if not (is_typed(frame[name].dtype) and source.is_typed(other))
        }
        seen = source.preview(list(dict.fromkeys(unsettled.values()))) if unsettled else {}
        second = {name: seen[other] for name, other in unsettled.items() if other in seen}
        shown = dict(source.date_orders)
        return cls(frame, second, {n: shown[o] for n, o in theirs.items() if o in shown} | orders)

    def kind(self, name: Hashable, labeled: pd.Series) -> Kind:
        """A category has only the levels of `labeled`, and the count of all."""
        if is_typed(labeled.dtype) and name not in self.second:
            kind = infer_kind(labeled)
        else:
            kind = self.kind_in_all_rows(name)
        if isinstance(kind, Date) and kind.order is None:
            return replace(kind, order=self.date_orders.get(name))
        return _within(kind, labeled) if isinstance(kind, Category) else kind

    def kind_in_all_rows(self, name: Hashable) -> Kind:
        first = self.frame[name]
        own = infer_kind(_thinned(first), mixed=True)
        if name not in self.second:
            return own
        second = self.second[name]
        other = infer_kind(_thinned(second), mixed=True)
        if isinstance(own, Date) and isinstance(other, Date):
            return replace(own, order=own.order or other.order)
        if first.dtype.kind == "M" or _is_respelled(own, other):
            return own
        both = pd.concat([first.astype(object), second.astype(object)], ignore_index=True)
        is_declared = isinstance(first.dtype, pd.CategoricalDtype) and isinstance(own, Category)
        kind = infer_kind(_thinned(both), mixed=True)
        if is_declared and not isinstance(kind, Category):
            return Category(tuple(distinct(_thinned(both))[1]))
        return kind


def _is_respelled(own: Kind, other: Kind) -> bool:
    """Whether the second table has the first's numbers, as numbers or as words for them.

    Words other than yes and no are then refused, which tells that the tables do not match.
    """
    if not isinstance(own, Number) or isinstance(other, Number):
        return isinstance(own, Number)
    if not isinstance(other, Category):
        return False
    spelled = {isinstance(loosely(level), str) for level in other.levels}
    return other.is_yes_or_no or len(spelled) == 1


def _thinned(column: pd.Series) -> pd.Series:
    if len(column) <= _MAX_VALUES or is_typed(column.dtype):
        return column
    spread = column.iloc[np.linspace(0, len(column) - 1, _MAX_VALUES).astype(np.int64)]
    return spread if len(distinct(spread)[1]) > _MAX_VALUES / 2 else column


def _within(kind: Category, labeled: pd.Series) -> Kind:
    values = distinct(labeled)[1]
    if kind.is_yes_or_no:
        if {0, 1} <= set(map(kind.place, values)):
            return kind
        values = [value for value in values if kind.place(value) >= 0][:1]
    if not values:
        return Number()
    return replace(kind, levels=tuple(values), all_levels=len(set(map(loosely, kind.levels))))
