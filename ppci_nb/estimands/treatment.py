"""Effects of one level of a discrete treatment against another."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from ppci_nb.core.parameters import SCALES, check_scale, comparison
from ppci_nb.data.layout import Treatment
from ppci_nb.data.records import Needs, Rows, Study
from ppci_nb.errors import InputError, Message
from ppci_nb.estimands.base import Estimand, Question, causal_assumptions, treatment_of
from ppci_nb.estimands.declaration import (
    Feature,
    Words,
    control_arm,
    refusing,
    scale_of_comparison,
    treated_arm,
    treatment_column,
)
from ppci_nb.estimands.prose import OfAComparison
from ppci_nb.learners.contrast import Contrast, arm_means
from ppci_nb.ranges import brief, is_number, is_whole


class _ATEProse(OfAComparison):
    full_name = "average treatment effect"


@dataclass(frozen=True)
class ATE(Estimand):
    """The average effect of `treated` against `control`, two values of the column `treatment`.

    Values such as 0/1, no/yes and control/treated need not be named. With three or more levels
    and neither named, every pair is compared in `result.groups`; with only `control` named,
    every other level is compared with it.

    `scale` is "difference", "ratio", "lift" (the ratio less one) or "odds-ratio". Each arm's mean
    follows the effect in `result.table`.
    """

    treatment: Hashable = treatment_column("arms")
    treated: Any = treated_arm()
    control: Any = control_arm()
    scale: str = scale_of_comparison()

    words = Words(
        "Average treatment effect",
        help="How the mean outcome would differ if everyone were treated rather than no one.",
        example="--outcome earnings --treatment trained",
        question="Does a treatment change the outcome?",
        order=1,
    )
    prose = _ATEProse
    refuses = refusing()

    def __post_init__(self) -> None:
        check_scale(self.scale)

    @property
    def takes_small_groups(self) -> bool:
        return True

    def needs(
        self, frame: pd.DataFrame, outcome: Hashable, covariates: Sequence[Hashable] | None
    ) -> Needs:
        return Needs(self.treatment, "discrete")

    def bind(self, study: Study, smooth: bool) -> Question:
        treatment = treatment_of(study)
        assumptions = causal_assumptions(
            treatment, "each kind of row in the target could have received either treatment"
        )
        if len(treatment.levels) == 2 or self.treated is not None:
            pairs = [_pair(treatment, self.treated, self.control)]
            return _comparing("ATE", study, pairs, self.scale, assumptions)
        arms = range(len(treatment.levels))
        if self.control is None:
            pairs = [(later, earlier) for earlier, later in combinations(arms, 2)]
        else:
            control = _code(treatment, self.control, "control")
            pairs = [(arm, control) for arm in arms if arm != control]
        note = Message(
            f"{treatment.name} has {len(arms)} levels. The headline is the first of "
            f"{len(pairs)} comparisons; name treated= and control= to put another first.",
            "reading-guide",
        )
        return replace(_comparing("ATE", study, pairs, self.scale, assumptions), notes=(note,))


class _ATTProse(OfAComparison):
    full_name = "average treatment effect on the treated"
    preposition = "for"

    def row_name(self, term: str, point: str, is_leading: bool) -> str:
        name = super().row_name(term, point, is_leading)
        return name if is_leading else f"{name}, among the treated"


@dataclass(frozen=True)
class ATT(Estimand):
    """The average effect among the rows that were treated. Unlabeled rows need the treatment.

    `scale` is as for `ATE`. The two means are both among the treated rows.
    """

    treatment: Hashable = treatment_column("arms")
    treated: Any = treated_arm()
    control: Any = control_arm()
    scale: str = scale_of_comparison()

    words = Words(
        "Effect on the treated",
        help="The average effect among those who were treated.",
        example="--outcome earnings --treatment trained",
        question="Did a treatment change the outcome of those who got it?",
        is_for_a_subgroup=True,
        order=2,
    )
    prose = _ATTProse
    refuses = refusing(Feature.LEARN_POLICY)

    def __post_init__(self) -> None:
        check_scale(self.scale)

    @property
    def takes_small_groups(self) -> bool:
        return True

    def needs(
        self, frame: pd.DataFrame, outcome: Hashable, covariates: Sequence[Hashable] | None
    ) -> Needs:
        return Needs(self.treatment, "discrete", treatment_in_unlabeled=True)

    def bind(self, study: Study, smooth: bool) -> Question:
        treatment = treatment_of(study)
        treated, control = _pair(treatment, self.treated, self.control)
        assumptions = causal_assumptions(treatment, "each kind of treated row has controls like it")
        everyone = _comparing("ATT", study, [(treated, control)], self.scale, assumptions)

        def among_treated(rows: Rows) -> Contrast:
            inside, whole = (rows.points.d == treated).astype(float), everyone.contrast(rows)
            terms = (replace(term, coefficient=term.coefficient * inside) for term in whole.terms)
            return Contrast(whole.points, tuple(terms), inside)

        among = f"rows with {treatment.name} = {treatment.levels[treated]}"
        return replace(everyone, contrast=among_treated, among=among)


def _comparing(
    name: str,
    study: Study,
    pairs: Sequence[tuple[int, int]],
    scale: str,
    assumptions: tuple[str, ...],
) -> Question:
    """The means of the arms in these (treated, control) pairs, and each pair's comparison."""
    treatment = treatment_of(study)
    levels, signs = treatment.levels, np.ones(len(treatment.levels))
    arms = list(range(len(levels)))
    if len(pairs) == 1:  # The representer is then that of the effect itself.
        arms = list(pairs[0])
        signs = np.eye(len(levels))[arms].T @ [1.0, -1.0]
    of_arm = np.diag(signs)
    treated, control = (f"{treatment.name} = {levels[arm]}" for arm in pairs[0])
    return Question(
        name,
        f"the average effect on {study.response.phrase} of {treated} against {control}"
        + SCALES[scale],
        lambda rows: arm_means(rows.points, signs),
        assumptions,
        means={f"mean at {treatment.name} = {levels[arm]}": tuple(of_arm[arm]) for arm in arms},
        parameters=tuple(
            comparison(f"{levels[a]} vs {levels[b]}", arms.index(a), arms.index(b), scale)
            for a, b in pairs
        ),
        differences=tuple(tuple(of_arm[a] - of_arm[b]) for a, b in pairs),
        are_outcome_means=True,
        scale=scale,
        has_sides=True,
    )


def _code(treatment: Treatment, value: Any, option: str) -> int:
    if is_whole(value) and not is_number(value):  # It would overflow in pandas 2.
        value = brief(value)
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
            "what. Name them with treated= and control= (--treated, --control).",
            code="missing-option",
            option="treated",
            column=treatment.name,
        )
    if pair[0] == pair[1]:
        raise InputError(
            f"treated= and control= are both {treated!r}. Name two different levels.",
            code="bad-option",
            option="control",
        )
    return pair
