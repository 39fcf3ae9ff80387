"""What every problem here is, and what it answers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from ppci_nb.arrays import Floats, Integers
from ppci_nb.core.design import Design
from ppci_nb.core.estimation import VarianceParts
from ppci_nb.core.findings import Answer
from ppci_nb.core.groups import Equality
from ppci_nb.core.question import Question
from ppci_nb.data.variables import Variable


class Problem(ABC):
    """Making one checks the data, and fits nothing."""

    designs: Sequence[Design]
    """The auxiliary means."""
    covariates: Sequence[Hashable] | None = None
    """What will be adjusted for, if the auxiliary means do not tell it."""

    @abstractmethod
    def answer(self) -> Derived: ...


@dataclass(frozen=True, eq=False)
class Comparator:
    """Another way to the table's rows. Each array is (P,), with NaN where it has no answer."""

    values: Floats
    se: Floats
    caveat: str = ""


@dataclass(frozen=True, eq=False)
class Judged:
    """One column of predictions beside the truth, in the labeled rows."""

    variable: Variable
    name: Hashable
    truth: Floats
    predicted: Floats
    """Both are beliefs about the variable."""
    weight: Floats
    """Carries the labeled rows to the target."""


@dataclass(frozen=True, eq=False)
class Contest:
    """The rows of the table that are players' scores. The last player's score is zero."""

    rows: Integers
    players: Sequence[str]


@dataclass(frozen=True, eq=False)
class Along:
    """The rows of the table that have an `at` are a curve."""

    axis: str
    equality: Equality | None
    """That it is flat; for an event study, that it is zero before the treatment."""
    group_time: Mapping[str, Sequence[Any]] | None = None
    """For an event study, the columns of a table of each cohort's effect in each period."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Derived(Answer):
    """An answer whose `solution` and `findings` are about auxiliary means."""

    asked: Question
    """Only its words apply."""
    sampled: Design
    """The one that has the unlabeled rows."""
    variance_parts: list[VarianceParts]
    contributions: Floats
    """(labeled rows,): to the error of the table's first row."""
    labels_alone: Comparator | None = None
    naive: Comparator | None = None
    """The predictions taken as true."""
    judged: Sequence[Judged] = ()
    contests: Sequence[Contest] = ()
    along: Along | None = None
    models: Mapping[str, str] | None = None
    """What was fitted, if the auxiliary means do not tell it."""
    covariates: Sequence[Hashable] | None = None
    """Likewise, what was adjusted for."""
    only_checks: Collection[str] | None = None
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    hidden: Sequence[Hashable] = ()
    """The columns that only the labeled rows have."""
    settings: Mapping[str, Any] = field(default_factory=dict)
    """The estimand's own choices that a methods section states."""

    @property
    def question(self) -> Question:
        return self.asked

    @property
    def sampling_design(self) -> Design:
        return self.sampled

    @property
    def parts(self) -> list[VarianceParts]:
        return self.variance_parts

    @property
    def estimate_alone(self) -> float:
        return float("nan" if self.labels_alone is None else self.labels_alone.values[0])

    @property
    def influence(self) -> Floats:
        return self.contributions

    @property
    def primary_is_checked(self) -> bool:
        return False
