"""What the rest of the package sees of the data: validated, encoded and immutable."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal, Protocol

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ppci_nb.arrays import Floats, Index, Integers, T

if TYPE_CHECKING:
    from ppci_nb.data.layout import Layout


@dataclass(frozen=True)
class Needs:
    """What an estimand asks of the tables."""

    treatment: Hashable | None = None
    kind: Literal["discrete", "continuous", "either"] = "either"
    treatment_in_unlabeled: bool = False
    covariates: tuple[Hashable, ...] = ()
    """Adjusted for whatever `covariates=` says, such as the columns that a policy reads."""
    carried: tuple[Hashable, ...] = ()
    """Kept in `Rows.frame` without becoming covariates."""


@dataclass(frozen=True)
class Roles:
    """The user's column names, by role."""

    outcome: Hashable
    needs: Needs
    covariates: tuple[Hashable, ...] | None = None
    predictions: tuple[Hashable, ...] = ()
    cluster: Hashable | None = None
    weights: Hashable | None = None
    by: Hashable | None = None
    labeling: Hashable | None = None
    """A column of known labeling probabilities."""


@dataclass(frozen=True, eq=False)
class Points:
    """Places at which a regression or a representer is evaluated."""

    d: Floats
    """The arm's code, the standardised dose, or zero with no treatment. NaN where unknown."""
    z: Floats
    """Standardised covariates, a column per `Layout.features`. NaN marks a gap until filled."""
    factor: Floats | None = None
    """The known factor of the representer here, which carries its sign. None if unknown."""
    codes: Integers | None = None
    """Each row's level in each of `Layout.coded`, which `z` shows only for the commonest levels.

    Equal codes mean equal levels, and nothing more. Points that share `z` share these too.
    """

    def __len__(self) -> int:
        return len(self.d)

    def take(self, index: Index) -> Points:
        return Points(
            self.d[index], self.z[index], _take(self.factor, index), _take(self.codes, index)
        )

    def thinned(self, most: int) -> Points:
        return self if len(self) <= most else self.take(spaced(len(self), most))

    def at(self, d: Floats, factor: Floats | None = None) -> Points:
        """The same covariates under other treatments."""
        return Points(d, self.z, factor, self.codes)


@dataclass(frozen=True, eq=False)
class Rows:
    """Encoded rows of one table. Every array has one entry for each row."""

    frame: pd.DataFrame
    """The treatment, covariates and carried columns, cleaned, in the user's names and units."""
    points: Points
    y: Floats
    """In the user's units; NaN in unlabeled rows."""
    weight: Floats
    """Sampling weights as given, or ones."""
    position: Integers
    """Each row's number in its own table, from zero, however that table is partitioned."""
    group: Integers
    """Index into `Study.groups`, or zeros."""
    predictions: Floats
    """Standardised like covariates; no columns without `predictions=`."""
    cluster: NDArray[np.uint64] | None = None
    """A hash of the cluster's id, equal across the tables."""
    labeling: Floats | None = None

    def __len__(self) -> int:
        return len(self.y)

    def take(self, index: Index) -> Rows:
        return replace(
            self,
            frame=self.frame.iloc[index],
            points=self.points.take(index),
            y=self.y[index],
            weight=self.weight[index],
            position=self.position[index],
            group=self.group[index],
            predictions=self.predictions[index],
            cluster=_take(self.cluster, index),
            labeling=_take(self.labeling, index),
        )


class Unlabeled(Protocol):
    """Rows without outcomes, in memory or not."""

    size: int
    total_weight: float
    has_treatment: bool
    """Whether every row has its treatment; true when the estimand has none."""
    sample: Rows
    """All rows, or a bounded random sample that depends on the seed and positions alone."""
    mean: Floats
    """Weighted mean of each column of `z` over all rows, gaps left out."""
    variance: Floats

    def reduce(self, summarise: Callable[[Rows], T], merge: Callable[[T, T], T]) -> T:
        """One pass over all rows in bounded chunks. Both functions may be sent to workers."""
        ...


@dataclass(frozen=True)
class Hole:
    """Unlabeled rows that have, in one column, what no labeled row has."""

    column: Hashable
    rows: int
    share: float
    """Of the unlabeled rows' weight."""
    finding: str
    remedy: str
    of_levels: bool = False


@dataclass(frozen=True, eq=False)
class Study:
    """Everything that is known before any model is fitted."""

    roles: Roles
    """With each name as the labeled table spells it, and the covariates in use."""
    layout: Layout
    labeled: Rows
    unlabeled: Unlabeled | None
    single_table: bool
    """Whether the unlabeled rows are the rows of `data` with a missing outcome."""
    groups: tuple[Hashable, ...] = ()
    notes: tuple[str, ...] = ()
    """Sentences for the report on how the data were read, such as which level is which."""
    doubts: tuple[str, ...] = ()
    """Sentences that become warnings."""
    holes: tuple[Hole, ...] = ()
    """Those that are beyond chance, but so small that it takes the standard error to judge them."""
    prediction_units: tuple[tuple[float, float], ...] = ()
    """The center and scale of each column of `Rows.predictions`."""


def spaced(size: int, most: int) -> Integers:
    """At most `most` of `size` rows: evenly spread, but at no fixed step, as rows may cycle."""
    if size <= most:
        return np.arange(size)
    jitter = np.arange(most) * 0.6180339887498949 % 1
    edges = np.arange(most + 1) * size // most
    return edges[:-1] + (jitter * np.diff(edges)).astype(np.int64)


def _take(values: NDArray[Any] | None, index: Index) -> NDArray[Any] | None:
    return None if values is None else values[index]
