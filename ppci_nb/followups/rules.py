"""A rule for whom to treat, as a shallow tree, and the search for the best one.

The search is exact over two levels at a time, among a few thresholds for each column. A greedy one
would miss two columns that matter only together.
"""

from __future__ import annotations

import operator
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ppci_nb import wording
from ppci_nb.arrays import Floats, Mask
from ppci_nb.data import read_table
from ppci_nb.data.encoder import frame_of
from ppci_nb.data.kinds import Kind, spell_out
from ppci_nb.io.origin import Header, Origin
from ppci_nb.io.spelling import in_order

_THRESHOLDS, _MAX_SPLITS, _MOST_NAMED = 19, 500, 8
_TESTS = {"≤": (operator.le, ">"), "=": (operator.eq, "≠")}


@dataclass(frozen=True)
class Split:
    """A gap fails every test but its own, for which `value` is None."""

    column: Hashable
    relation: str
    value: Any
    has_gaps: bool = False

    def __call__(self, rows: pd.DataFrame) -> Mask:
        column = rows[self.column]
        if self.value is None:
            return column.isna().to_numpy()
        if self.relation == "in":
            return column.isin(self.value).to_numpy()
        return _TESTS[self.relation][0](column, self.value).to_numpy(bool, na_value=False)

    def in_words(self, holds: bool) -> str:
        if self.value is None:
            return f"{self.column} is {'missing' if holds else 'known'}"
        if self.relation == "in":
            levels = wording.some_of([*map(str, self.value)], _MOST_NAMED)
            if holds:
                return f"{self.column} is one of {levels}"
            return f"{self.column} is none of {levels}{' (or missing)' * self.has_gaps}"
        value = f"{self.value:,.10g}" if isinstance(self.value, float) else self.value
        if holds:
            return f"{self.column} {self.relation} {value}"
        return f"{self.column} {_TESTS[self.relation][1]} {value}{' (or missing)' * self.has_gaps}"


@dataclass(frozen=True)
class Node:
    split: Split
    if_so: Tree
    if_not: Tree


Tree = Node | bool
"""A leaf says whether to treat."""


@dataclass(frozen=True)
class Rule:
    """Called on a frame, it gives each row's value of the treatment, as `APE(policy=)` wants."""

    tree: Tree
    treated: Any
    control: Any
    kinds: Mapping[Hashable, Kind]
    """The columns are cleaned as they were for the fit, since the tree knows only those values."""

    def __call__(self, rows: Any) -> Any:
        rows = read_table(rows)
        header = Header(rows.columns, Origin.of(rows, "the rows given to the rule"))
        cleaned = {
            name: self.kinds[name].clean(
                rows[header.require(name, "which it reads")], header.origin
            )
            for name in {split.column for path, _ in self.leaves() for split, _ in path}
        }
        treats = decide(self.tree, frame_of(cleaned, len(rows)))
        return spell_out([self.control, self.treated], treats.astype(np.int64))

    def leaves(self) -> list[tuple[list[tuple[Split, bool]], bool]]:
        """The conditions that lead to each, and its decision."""

        def walk(tree: Tree) -> list[tuple[list[tuple[Split, bool]], bool]]:
            if not isinstance(tree, Node):
                return [([], tree)]
            branches = ((True, tree.if_so), (False, tree.if_not))
            return [
                ([(tree.split, holds), *rest], leaf)
                for holds, branch in branches
                for rest, leaf in walk(branch)
            ]

        return walk(self.tree)

    def __repr__(self) -> str:
        if not isinstance(self.tree, Node):
            return "treat everybody" if self.tree else "treat nobody"
        return "treat if " + "; or if ".join(
            in_words(path) for path, treats in self.leaves() if treats
        )


def in_words(path: Sequence[tuple[Split, bool]]) -> str:
    """Of two limits on one side of a column, the later is the tighter."""
    last = {
        (
            question.column,
            question.relation if question.relation == "≤" else question.value,
            holds,
        ): (question, holds)
        for question, holds in path
    }
    return " and ".join(split.in_words(holds) for split, holds in last.values()) or "everybody"


def decide(tree: Tree, rows: pd.DataFrame) -> Mask:
    if not isinstance(tree, Node):
        return np.full(len(rows), tree)
    return np.where(tree.split(rows), decide(tree.if_so, rows), decide(tree.if_not, rows))


def splits_of(rows: pd.DataFrame, gains: Floats) -> Iterator[Split]:
    for name, column in rows.items():
        known, has_gaps = column.dropna(), bool(column.isna().any())
        if has_gaps:
            yield Split(name, "=", None)
        if column.dtype.kind not in "iufM" or known.nunique() <= 2:
            levels = known.value_counts().index[:_MAX_SPLITS].tolist()
            if len(levels) == 2 and not has_gaps:  # One test tells both apart.
                levels = in_order(levels)[1:]
            yield from (Split(name, "=", level, has_gaps) for level in levels)
            yield from (Split(name, "in", some, has_gaps) for some in _best_levels(column, gains))
            continue
        cuts = known.quantile(np.linspace(0, 1, _THRESHOLDS + 2)[1:-1], interpolation="lower")
        if (
            column.dtype.kind == "f"
            and (spread := np.ptp(cuts.to_numpy())) > 0
            and known.nunique() > 100
        ):
            cuts = cuts.round(2 - int(np.floor(np.log10(spread))))  # Round numbers read better.
        yield from (Split(name, "≤", cut, has_gaps) for cut in cuts.drop_duplicates().tolist())


def _best_levels(column: pd.Series, gains: Floats) -> Iterator[tuple[Any, ...]]:
    """Sets of the levels that gain most, or least: one split for what would take many."""
    by_level = pd.Series(gains).groupby(column.to_numpy(dtype=object), sort=False)
    sizes = by_level.size()
    # A level of few rows is drawn toward the mean, lest noise put it at an end.
    means = (by_level.sum() - sizes * gains.mean()) / (sizes + sizes.mean() / 2)
    levels = means.sort_values(kind="stable").index.tolist()
    if len(levels) > 3:
        for cut in np.unique(np.linspace(2, len(levels) - 2, _THRESHOLDS).round().astype(int)):
            yield tuple(in_order(min(levels[cut:], levels[:cut], key=len)))


class Search:
    """For the tree with the greatest sum of `gains` over the rows that it treats."""

    def __init__(self, rows: pd.DataFrame, gains: Floats, is_labeled: Mask, fewest: int) -> None:
        """Every leaf has at least `fewest` labeled rows."""
        self._gains, self._is_labeled, self._fewest = gains, is_labeled, fewest
        self._splits = list(splits_of(rows, gains))
        if len(self._splits) > _MAX_SPLITS:  # Those that do most alone are kept.
            merits = [abs((gains - gains.mean()) @ split(rows)) for split in self._splits]
            self._splits = [self._splits[k] for k in np.sort(np.argsort(merits)[-_MAX_SPLITS:])]
        self._holds = (
            np.array([split(rows) for split in self._splits], bool).reshape(-1, len(rows)).T
        )

    def best(self, inside: Mask, depth: int) -> Tree:
        gains, holds = self._gains[inside], self._holds[inside].astype(np.float32)
        leaf, counted = bool(gains.sum() > 0), holds[self._is_labeled[inside]]
        if depth == 0 or not self._splits:
            return leaf
        sums, counts = gains @ holds, counted.sum(axis=0, dtype=float)
        sides = [(sums, counts), (gains.sum() - sums, len(counted) - counts)]
        values = [one.clip(min=0) for one, _ in sides]
        if depth > 1:
            both = np.array(
                [holds.T * gains.astype(np.float32) @ holds, counted.T @ counted], float
            )
            further = [(both[0], both[1]), (sums - both[0], counts - both[1])]
            values = [
                np.maximum(v, self._after_one_more(*side, *one))
                for v, side, one in zip(values, sides, further, strict=True)
            ]
        allowed = np.minimum(sides[0][1], sides[1][1]) >= self._fewest
        if not allowed.any():
            return leaf
        place = int(np.argmax(np.where(allowed, values[0] + values[1], -np.inf)))
        if_so, if_not = (
            self.best(inside & (self._holds[:, place] == one), depth - 1) for one in (True, False)
        )
        return if_so if if_so == if_not else Node(self._splits[place], if_so, if_not)

    def _after_one_more(self, sums: Floats, counts: Floats, part: Floats, sizes: Floats) -> Floats:
        """The best value of each first split's side. `part` and `sizes` are by first and second."""
        allowed = np.minimum(sizes, counts[:, None] - sizes) >= self._fewest
        values = part.clip(min=0) + (sums[:, None] - part).clip(min=0)
        return np.where(allowed, values, 0.0).max(axis=1)
