"""What the rest of the package sees of the data: validated, encoded and immutable."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal, Protocol

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ppci_nb.arrays import Floats, Index, Integers, T
from ppci_nb.data.kinds import Kind
from ppci_nb.data.layout import Layout, Treatment
from ppci_nb.data.points import Points, take_if_any
from ppci_nb.errors import Message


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
    reads_per: bool = False
    """Whether the `per` column is a response in its own right, and divides nothing."""


@dataclass(frozen=True)
class Roles:
    """The user's column names, by role, for one outcome."""

    outcome: Hashable
    needs: Needs
    covariates: tuple[Hashable, ...] | None = None
    predictions: tuple[Hashable, ...] = ()
    cluster: Hashable | None = None
    weights: Hashable | None = None
    by: Hashable | None = None
    labeling: Hashable | None = None
    """A column of known labeling probabilities."""
    per: Hashable | None = None
    """The denominator of a ratio metric."""
    classes: Treatment | None = None
    """The outcome's classes, if they are settled already. Even numbers may then be classes."""
    reads_codes: bool = False
    """Whether the models tell a large category's levels apart by `Points.codes`."""


@dataclass(frozen=True, eq=False)
class Derivation:
    """How a response follows from another, as 1{Y ≤ t} does from Y."""

    source: Response
    values: Callable[[Rows, Floats], Floats]
    """From some rows, and the source's values in them."""


@dataclass(frozen=True)
class Response:
    """What a study's y is: an outcome, the indicator of one of its classes, or the `per` column."""

    column: Hashable
    label: Hashable | None = None
    """The class."""
    per: Hashable | None = None
    is_for_everyone: bool = False
    """Whether its means within the groups go unused."""
    derived: Derivation | None = None

    @property
    def is_denominator(self) -> bool:
        return self.column == self.per

    @property
    def source(self) -> Response:
        """The user's own outcome or class."""
        return self if self.derived is None else self.derived.source

    @property
    def name(self) -> Hashable:
        return self.column if self.label is None else f"{self.column} = {self.label}"

    @property
    def phrase(self) -> str:
        """Completes "the effect on ..."."""
        if self.per is not None:
            return f"total {self.column} over total {self.per}"
        return str(self.column) if self.label is None else f"the share with {self.name}"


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
    """Each row's number in its table, from zero, however that table is partitioned."""
    group: Integers
    """Index into `Study.groups`, or zeros."""
    predictions: Floats
    """Standardised like covariates: the columns of `predictions=`, and then any auxiliaries."""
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
            cluster=take_if_any(self.cluster, index),
            labeling=take_if_any(self.labeling, index),
        )

    def with_predictions(self, columns: Sequence[int]) -> Rows:
        return replace(self, predictions=self.predictions[:, list(columns)])


class Codec(Protocol):
    """The rules by which a study's rows were encoded."""

    @property
    def kinds(self) -> Mapping[Hashable, Kind]:
        """How each column of `Rows.frame` but the treatment is cleaned."""
        ...

    def recoded(self, frame: pd.DataFrame) -> Rows:
        """Rows with no outcomes, from a cleaned frame with the treatment and the covariates."""
        ...

    def predicted(self, rows: Rows, name: Hashable) -> pd.Series:
        """One column of predictions, as the user gave it."""
        ...

    def predicting(self, features: Sequence[Hashable]) -> list[Hashable]:
        """The user's columns behind some of `Roles.predictions`."""
        ...

    def is_blank_flag(self, name: Hashable) -> bool:
        """Whether one of `Roles.predictions` only marks the rows that have no prediction."""
        ...

    def is_held_out(self, name: Hashable) -> bool:
        """Whether one of `Roles.predictions` was cross-fitted here, and is no user's model's."""
        ...

    def is_indicator(self, name: Hashable) -> bool:
        """Whether one of `Roles.predictions` stands for a class, and is no column of the user's."""
        ...


class Reduce(Protocol):
    def __call__(self, summarise: Callable[[Rows], T], merge: Callable[[T, T], T]) -> T:
        """One pass over all rows in bounded chunks. Both functions may be sent to workers."""
        ...


@dataclass(frozen=True, eq=False)
class Unlabeled:
    """Rows without outcomes, in memory or not."""

    size: int
    total_weight: float
    has_treatment: bool
    """Whether every row has its treatment; true when the estimand has none."""
    sample: Rows
    """All rows, or a bounded random sample that depends on the seed and positions alone."""
    mean: Floats
    """Weighted mean of each column of `z` over the rows that have it."""
    variance: Floats
    reduce: Reduce | None
    """Its rows have the predictions of every response; see `Study.prediction_columns`.

    None in the copy that a result keeps, which has only the sample.
    """


@dataclass(frozen=True)
class UnseenLevel:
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
    """Everything that is known of one response before any model is fitted."""

    response: Response
    roles: Roles
    """With each name as the labeled table spells it, and the covariates in use.

    The outcome is the response's name, and the predictions name columns of `Rows.predictions`.
    """
    is_labeled: NDArray[np.bool_]
    """For each row of `data`. Responses with the same labeled rows share this very array, and the
    encoding of their rows.
    """
    layout: Layout
    labeled: Rows
    unlabeled: Unlabeled | None
    single_table: bool
    """Whether the unlabeled rows are the rows of `data` with a missing outcome."""
    places: Integers
    """Of the labeled rows in `data`."""
    codec: Codec
    groups: tuple[Hashable, ...] = ()
    notes: tuple[str, ...] = ()
    """Sentences for the report on how the data were read, such as which level is which."""
    warnings: tuple[Message, ...] = ()
    """Sentences that become warnings."""
    unseen_levels: tuple[UnseenLevel, ...] = ()
    """Those that are beyond sampling noise, but so small that only the standard error can judge."""
    prediction_units: tuple[tuple[float, float], ...] = ()
    """The center and scale of each of `Roles.predictions`."""
    prediction_columns: tuple[int, ...] = ()
    """Which of the columns of predictions that `Unlabeled.reduce` gives are this response's."""
    auxiliaries: tuple[str, ...] = ()
    """The names of the columns of `Rows.predictions` that follow those of `Roles.predictions`."""
    auxiliary_phrases: tuple[str, ...] = ()
    """What they stand for; see `data.seen`."""

    @property
    def surrogate_names(self) -> tuple[Hashable, ...]:
        """Of all the columns of `Rows.predictions`."""
        return (*self.roles.predictions, *self.auxiliaries)

    def derived(
        self, name: str, values: Callable[[Rows, Floats], Floats], is_for_everyone: bool = False
    ) -> Study:
        """Of any function of the rows and of this study's response."""
        derivation = Derivation(self.response, values)
        return replace(
            self,
            response=Response(name, is_for_everyone=is_for_everyone, derived=derivation),
            roles=replace(self.roles, outcome=name),
            labeled=replace(self.labeled, y=values(self.labeled, self.labeled.y)),
        )
