"""Effects of one level of a discrete treatment against another."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from ppci_nb.data.layout import Treatment
from ppci_nb.data.records import Needs, Rows, Study
from ppci_nb.errors import InputError
from ppci_nb.estimands.base import Estimand, Question, causal_assumptions, treatment_of
from ppci_nb.estimands.contrast import Contrast, arm_contrast


@dataclass(frozen=True)
class ATE(Estimand):
    """The average effect of `treated` against `control`, two values of the column `treatment`.

    Values such as 0/1, no/yes and control/treated need not be named. With three or more levels
    and neither named, every pair is compared in `result.groups`; with only `control` named,
    every other level is compared with it.
    """

    treatment: Hashable
    treated: Any = None
    control: Any = None

    def needs(
        self, frame: pd.DataFrame, outcome: Hashable, covariates: Sequence[Hashable] | None
    ) -> Needs:
        return Needs(self.treatment, "discrete")

    def bind(self, study: Study, smooth: bool) -> Question:
        treatment = treatment_of(study)
        assumptions = causal_assumptions(
            treatment, "each kind of row in the target could have received either treatment"
        )
        if len(treatment.levels) > 2 and self.treated is None:
            return self._all_contrasts(study, assumptions)
        pair = _pair(treatment, self.treated, self.control)
        return Question(
            "ATE",
            _phrase(study, *pair),
            lambda rows: _difference(rows, treatment, *pair),
            assumptions,
        )

    def _all_contrasts(self, study: Study, assumptions: tuple[str, ...]) -> Question:
        treatment = treatment_of(study)
        levels, arms = treatment.levels, range(len(treatment.levels))
        if self.control is None:
            pairs = [(later, earlier) for earlier, later in combinations(arms, 2)]
        else:
            control = _code(treatment, self.control, "control")
            pairs = [(arm, control) for arm in arms if arm != control]

        def arm_means(rows: Rows) -> Contrast:
            every = arm_contrast(rows.points, np.ones((len(rows), len(arms))), arms, known=True)
            terms = (replace(term, component=arm) for arm, term in enumerate(every.terms))
            return replace(every, terms=tuple(terms))

        comparisons = {
            f"{levels[a]} vs {levels[b]}": tuple(float(arm == a) - (arm == b) for arm in arms)
            for a, b in pairs
        }
        note = (
            f"{treatment.name} has {len(levels)} levels. The headline is the first of "
            f"{len(pairs)} comparisons; name treated= and control= to put another first."
        )
        phrase = _phrase(study, *pairs[0])
        return Question("ATE", phrase, arm_means, assumptions, comparisons, notes=(note,))


@dataclass(frozen=True)
class ATT(Estimand):
    """The average effect among the rows that were treated. Unlabeled rows need the treatment."""

    treatment: Hashable
    treated: Any = None
    control: Any = None

    def needs(
        self, frame: pd.DataFrame, outcome: Hashable, covariates: Sequence[Hashable] | None
    ) -> Needs:
        return Needs(self.treatment, "discrete", treatment_in_unlabeled=True)

    def bind(self, study: Study, smooth: bool) -> Question:
        treatment = treatment_of(study)
        treated, control = _pair(treatment, self.treated, self.control)

        def among_treated(rows: Rows) -> Contrast:
            inside = (rows.points.d == treated).astype(float)
            whole = _difference(rows, treatment, treated, control)
            terms = (replace(term, coefficient=term.coefficient * inside) for term in whole.terms)
            return Contrast(whole.points, tuple(terms), inside)

        return Question(
            "ATT",
            _phrase(study, treated, control),
            among_treated,
            causal_assumptions(treatment, "each kind of treated row has controls like it"),
            among=f"rows with {treatment.name} = {treatment.levels[treated]}",
        )


def _difference(rows: Rows, treatment: Treatment, treated: int, control: int) -> Contrast:
    coefficients = np.zeros((len(rows), len(treatment.levels)))
    coefficients[:, treated], coefficients[:, control] = 1.0, -1.0
    return arm_contrast(rows.points, coefficients, (treated, control), known=True)


def _code(treatment: Treatment, value: Any, option: str) -> int:
    return int(treatment.codes([value], f"{option}=")[0])


def _pair(treatment: Treatment, treated: Any, control: Any) -> tuple[int, int]:
    two_levels = len(treatment.levels) == 2
    if treated is not None and control is not None:
        pair = _code(treatment, treated, "treated"), _code(treatment, control, "control")
    elif two_levels and treated is not None:
        pair = (code := _code(treatment, treated, "treated")), 1 - code
    elif two_levels and control is not None:
        pair = 1 - (code := _code(treatment, control, "control")), code
    elif two_levels and treatment.control_is_first:
        pair = 1, 0
    else:
        raise InputError(
            f"Column {treatment.name!r} of data has the levels "
            f"{', '.join(map(repr, treatment.levels))}, which do not tell what to compare with "
            "what. Name them with treated= and control= (--treated, --control)."
        )
    if pair[0] == pair[1]:
        raise InputError(f"treated= and control= are both {treated!r}. Name two different levels.")
    return pair


def _phrase(study: Study, treated: int, control: int) -> str:
    treatment = treatment_of(study)
    return (
        f"the average effect on {study.roles.outcome} of {treatment.name} = "
        f"{treatment.levels[treated]} against {treatment.name} = {treatment.levels[control]}"
    )
