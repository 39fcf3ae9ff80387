"""Difference-in-differences."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ppci_nb.data.records import Needs, Rows, Study
from ppci_nb.errors import InputError
from ppci_nb.estimands.base import Estimand, Question, treatment_of
from ppci_nb.estimands.declaration import Feature, Words, choice, column, refusing
from ppci_nb.estimands.mean import Mean
from ppci_nb.io.origin import Header
from ppci_nb.learners.contrast import Contrast, arm_means

CONTROLS, BASES = ("never", "not-yet"), ("previous", "last")


@dataclass(frozen=True)
class DiD(Estimand):
    """The effect on the treated, from a table with a row for each unit and period.

    `time` is the column of the period, as numbers or dates. `start` has each row's first treated
    period, with 0 or a gap for never. With no `unit`, the rows are repeated cross-sections.
    `result.table` has the overall effect, and then one for each time since the start, in `at`.

    `controls` are those "never" treated, or those "not-yet" treated too. A period before the
    treatment is compared with the "previous" one, or with the "last" untreated one.
    """

    start: Hashable = column(
        "The column of the first treated period; 0 or empty for never.",
        holds="period",
        label="First treated period",
    )
    time: Hashable = column(
        "The column of the period, as numbers or dates.", holds="period", label="Period"
    )
    unit: Hashable | None = column(
        "The column of the unit that is followed over time, if any is.",
        None,
        hint="What is followed over time. Leave it out for cross-sections.",
    )
    _: KW_ONLY
    controls: str = choice(
        "Those never treated, or those not yet treated too.", CONTROLS, advanced=True
    )
    base: str = choice(
        "An untreated period is compared with the previous one, or the last untreated one.",
        BASES,
        advanced=True,
        label="Base period",
    )

    words = Words(
        "Difference-in-differences",
        help="The effect on the treated, from how their outcomes changed beside those of the "
        "untreated.",
        example="--outcome earnings --start first_year --time year --unit county",
        question="What changed after some groups began a treatment?",
        hints={"covariates": "Trends need be parallel only given these."},
        is_causal=True,
        order=8,
    )
    refuses = refusing(
        Feature.TARGET_LAW,
        Feature.LEARN_POLICY,
        per="Trends that are parallel in two columns need not be in their ratio. Make a column of "
        "the ratio, and give that as the outcome.",
        target="DiD is for the treated among all the rows, since units and periods tie the labeled "
        "rows to the others. Leave target at 'pooled'.",
        who_benefits="A DiD averages comparisons of cohorts and periods, in which a row may be "
        "both a control and treated, so no row has one effect to explain. Use by= in estimate.",
    )

    def __post_init__(self) -> None:
        for name, choices in (("controls", CONTROLS), ("base", BASES)):
            if not (isinstance(value := getattr(self, name), str) and value in choices):
                raise InputError(f"{name} cannot be {value!r}. It takes {', '.join(choices)}.")

    def implied(self, header: Header, options: Mapping[str, Any]) -> dict[str, Any]:
        if self.unit is None or options["cluster"] is not None:
            return {}
        return {"cluster": header.require(self.unit, "the unit")}

    def needs(
        self, frame: pd.DataFrame, outcome: Hashable, covariates: Sequence[Hashable] | None
    ) -> Needs:
        names = (self.start, self.time, self.unit)
        return Needs(carried=tuple(name for name in names if name is not None))

    def bind(self, study: Study, smooth: bool) -> Question:
        return Mean().bind(study, smooth)


@dataclass(frozen=True)
class SignedArms(Estimand):
    """Σ sign × γ(arm, Z) among the rows of the last arm: one cohort's effect in one period.

    In a panel it is the ATT of the change. For cross-sections there are four arms, and the
    representer is ±P(last arm | Z) / P(own arm | Z).
    """

    column: Hashable
    signs: Mapping[str, float]

    def needs(
        self, frame: pd.DataFrame, outcome: Hashable, covariates: Sequence[Hashable] | None
    ) -> Needs:
        return Needs(self.column, "discrete", treatment_in_unlabeled=True)

    def bind(self, study: Study, smooth: bool) -> Question:
        levels = treatment_of(study).levels
        signs, last = np.array([self.signs[own] for own in levels]), levels.index([*self.signs][-1])

        def contrast(rows: Rows) -> Contrast:
            inside, whole = (rows.points.d == last).astype(float), arm_means(rows.points, signs)
            terms = (replace(term, coefficient=term.coefficient * inside) for term in whole.terms)
            return Contrast(whole.points, tuple(terms), inside)

        ones = (1.0,) * len(levels)
        return Question("DiD", "", contrast, means={"effect": ones}, differences=(ones,))
