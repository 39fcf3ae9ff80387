"""What an analysis found: the table, its influence, and the fits to check."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ppci_nb.arrays import Floats, Integers
from ppci_nb.core.design import Design
from ppci_nb.core.estimates import Estimates
from ppci_nb.core.estimation import Solution
from ppci_nb.core.findings import Findings
from ppci_nb.core.groups import Equality
from ppci_nb.core.influence import Influence, VarianceParts
from ppci_nb.core.question import Question
from ppci_nb.data.calls import Call
from ppci_nb.data.variables import Variable
from ppci_nb.errors import Message
from ppci_nb.learners.regression.draws import RegressionDraws


@dataclass(frozen=True, eq=False)
class Judged:
    """One column of predictions beside the truth, in the labeled rows."""

    variable: Variable
    name: Hashable
    truth: Floats
    predicted: Floats
    """Both are predictive distributions of the variable."""
    weight: Floats
    """Carries the labeled rows to the target; zero in a row that has no prediction."""
    missing: float = 0.0
    """The share of the rows that have none."""


@dataclass(frozen=True, eq=False)
class Contest:
    """The rows of the table that are players' scores. A further, last player's score is zero."""

    rows: Integers
    players: Sequence[str]
    group: Hashable | None = None
    lowest_wins: bool = False


@dataclass(frozen=True, eq=False)
class Along:
    """The rows of the table that have an `at` are a curve."""

    axis: str
    equality: Equality | None
    """That it is flat; for an event study, that it is zero before the treatment."""
    group_time: Mapping[str, Sequence[Any]] | None = None
    """For an event study, the columns of a table of each cohort's effect in each period."""


@dataclass(frozen=True, eq=False)
class Confounding:
    """For each row of the table, what bounds the bias from a hidden confounder: √(σ² ν²)."""

    sigma2: Floats
    """The mean squared residual."""
    nu2: Floats
    """The mean square of the Riesz representer."""
    scale_se: Floats
    """The standard error of the root of their product."""
    covariance: Floats
    """Of that root's error with the estimate's."""
    exposed: str
    """What the confounder would have to move besides the outcome."""

    @classmethod
    def of(
        cls, mass: Floats, squares: Floats, riesz_squares: Floats, errors: Floats, exposed: str
    ) -> Confounding:
        """From each unit's sums of mass, mass × residual² and mass × α², and its contribution.

        Each is (units, P). The mass is that of the rows that bear on each estimate.
        """
        whole, square, riesz = (sums.sum(axis=0) for sums in (mass, squares, riesz_squares))
        share = mass / whole.clip(min=1e-300)
        rows = riesz * (squares - share * square) + square * (riesz_squares - share * riesz)
        rows /= 2 * np.sqrt(square * riesz).clip(min=1e-300)
        se, covariance = np.linalg.norm(rows, axis=0), np.sum(rows * errors, axis=0)
        return cls(square / whole.clip(min=1e-300), riesz * whole, se, covariance, exposed)

    @classmethod
    def stack(cls, every: Sequence[Confounding]) -> Confounding:
        names = ("sigma2", "nu2", "scale_se", "covariance")
        arrays = {name: np.concatenate([getattr(one, name) for one in every]) for name in names}
        return cls(**arrays, exposed=every[0].exposed)


@dataclass(frozen=True, eq=False, kw_only=True)
class Answer:
    """`Engine.answer` fills in what it knows, and an estimand adds the rest."""

    call: Call
    """As it was asked, for one outcome if they were found one by one."""
    influence: Influence
    estimates: Estimates
    """The same rows, with intervals of whatever shape suits them."""
    question: Question
    """Unless `is_table_of_means`, only its words apply."""
    findings: Sequence[Findings]
    """For each design that was fitted. The checks show the first."""
    sampling_design: Design
    """The one whose rows and target are the answer's."""
    models: Mapping[str, str]
    covariates: Sequence[Hashable]
    treatment: Hashable | None = None
    solution: Solution | None = None
    """The debiased means that the table is a function of, if it is one."""
    jacobian: Floats | None = None
    """(P, K): of that function."""
    imputes: bool = False
    """Whether it is an estimate for fully labeled rows, corrected by imputed ones."""
    partly_observed: Sequence[Hashable] = ()
    """The columns that only the labeled rows have."""
    are_effects: bool = False
    """Whether no effect is a value that its leading rows could have."""
    confounding: Confounding | None = None
    """For rows that have no `jacobian`."""
    judged: Sequence[Judged] = ()
    contests: Sequence[Contest] = ()
    levels: Hashable | None = None
    """The column whose levels are the terms."""
    along: Along | None = None
    survival: Estimates | None = None
    """The points of each arm's curve."""
    surrogacy: Mapping[str, Any] | None = None
    """Its test, if any rows allow one, and the direct effect that the user allows for."""
    title: str = ""
    """What the report calls the first row, if the question's name would not do."""
    outcome_class: str = ""
    """Such as "tone = polite", if an outcome of two words was taken for a number."""
    is_known_by_title: bool = False
    """Whether the question's name alone would mislead, even as the name of a summary's row."""
    names_of_fits: Mapping[Design, str] = field(default_factory=dict)
    """What the report calls a further design, if its response's name would not do."""
    dropouts: Mapping[Hashable, int] = field(default_factory=dict)
    """By outcome, the rows that count as labeled in the designs, though it was imputed there."""
    further_assumptions: Sequence[str] = ()
    only_checks: Collection[str] | None = None
    notes: Sequence[str] = ()
    warnings: Sequence[Message] = ()
    bounds: Floats | None = None
    """(P, 2): the values that each row can have."""
    unplanned: str = ""
    """Why `plan` and `sensitivity` do not apply to this answer, though they do to its estimand."""
    unbounded: str | None = None
    """The reason for `sensitivity`, if it is another. It is empty if that does apply."""
    in_place_of_missing_at_random: str = ""
    """The assumption that ties the labeled rows to the others, if it is another."""
    settings: Mapping[str, Any] = field(default_factory=dict)
    """The estimand's own choices that a methods section states."""
    stacked: Sequence[Answer] = ()
    """Each outcome's answer, if they were found one by one. All else is then the first's."""

    @classmethod
    def stack(cls, every: Sequence[Answer]) -> Answer:
        if len(every) == 1:
            return every[0]
        influence = Influence.stack([one.influence for one in every])
        estimates = Estimates.stack([one.estimates for one in every], influence.covariance)
        return replace(
            every[0],
            influence=influence,
            estimates=estimates,
            partly_observed=[*dict.fromkeys(name for one in every for name in one.partly_observed)],
            bounds=np.vstack([one.limits for one in every]),
            stacked=every,
        )

    @property
    def limits(self) -> Floats:
        unbounded = np.tile([-np.inf, np.inf], (len(self.estimates.values), 1))
        return unbounded if self.bounds is None else self.bounds

    @property
    def by_outcome(self) -> Sequence[Answer]:
        return self.stacked or [self]

    @property
    def design(self) -> Design:
        return self.findings[0].design

    @property
    def is_table_of_means(self) -> bool:
        """Whether the rows are the parameters and the means of the designs' own question."""
        return self.question is self.design.question

    @property
    def is_direct(self) -> bool:
        """Whether they are, and each row's own score stands behind them too."""
        return self.is_table_of_means and not self.imputes

    @property
    def primary_is_checked(self) -> bool:
        """Whether the table's first row is the very effect that the first `Findings` describe."""
        if not self.is_direct or self.solution is None or self.jacobian is None:
            return False
        return np.allclose(self.jacobian[:1], self.solution.analysis.primary(0), 0, 1e-12)

    @property
    def parts(self) -> list[VarianceParts]:
        return self.influence.variance_parts

    @property
    def posterior(self) -> RegressionDraws | None:
        """Of the first Bayesian regression."""
        drawn = (found.regression_draws for one in self.by_outcome for found in one.findings)
        return next((draws for draws in drawn if draws is not None), None)
