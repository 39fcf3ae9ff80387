"""Difference-in-differences."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ppci_nb.data.records import Needs, Rows, Study
from ppci_nb.errors import InputError
from ppci_nb.estimands.base import Estimand, Question, treatment_of
from ppci_nb.estimands.declaration import Feature, Words, choice, column, refusing
from ppci_nb.estimands.mean import Mean
from ppci_nb.estimands.prose import OfMeans
from ppci_nb.estimands.references import DML, Citations, Reference
from ppci_nb.io.origin import Header
from ppci_nb.learners.contrast import Contrast, arm_means

CONTROLS, BASES = ("never", "not-yet"), ("previous", "last")


_GROUP_TIME = Reference(
    ("Callaway, B.", "Sant’Anna, P. H. C."),
    2021,
    "Difference-in-differences with multiple time periods",
    "Journal of Econometrics, 225(2), 200–230",
)


class _Prose(OfMeans):
    is_debiased = False
    has_finite_sample_term = False
    preposition = "for"

    @property
    def subject(self) -> str:
        return "difference-in-differences effect on the treated"

    def row_name(self, term: str, point: str, is_leading: bool) -> str:
        return f"{super().row_name(term, point, is_leading)} {point}".rstrip()

    def table_notes(self) -> Iterator[str]:
        yield "Event time 0 is the first treated period."

    @property
    def plain_method(self) -> str:
        return "regression adjustment" if self.fit.covariates else "differences of means"

    def likewise(self) -> Iterator[str]:
        if self.fit.has_classes:
            yield "for each other class"

    def estimator(self, cite: Citations) -> Iterator[str]:
        settings = self.fit.settings  # An older file may have none.
        controls = {"never": "those never treated", "not-yet": "those not yet treated"}
        yield (
            f"Following {cite.by_name(_GROUP_TIME)}, we compared the change in each treated cohort "
            f"and period with {controls[settings['controls']] if settings else 'controls'}, and "
            "averaged these effects overall and by time since the start of treatment."
        )
        if settings:
            base = "the one before" if settings["base"] == "previous" else "the last untreated one"
            kind = "a panel" if settings["is_panel"] else "repeated cross-sections"
            yield f"The data were {kind}; a period before treatment was compared with {base}."
        if self.fit.has_balancing_weights:
            yield f"Comparisons were made by debiased machine learning {cite(DML)}."
        elif self.fit.covariates:
            yield "Comparisons were adjusted by ridge regression."
        else:
            yield "Each comparison was a difference of means."

    def imputation(self, cite: Citations) -> Iterator[str]:
        yield (
            f"Outcomes were predicted from {self._imputed_from} by {self.fit.imputation}, and "
            "these predictions were corrected by the weighted residuals of the labeled "
            "observations in each cohort and period."
        )

    @property
    def response(self) -> str:
        return "the change in the outcome" if self.fit.settings.get("is_panel") else "the outcome"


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
        may_be_covariate=False,
    )
    time: Hashable = column(
        "The column of the period, as numbers or dates.",
        holds="period",
        label="Period",
        may_be_covariate=False,
    )
    unit: Hashable | None = column(
        "The column of the unit that is followed over time, if any is.",
        None,
        may_be_covariate=False,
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
        hints={
            "covariates": "Trends need be parallel only given these. One that is constant in a "
            "comparison, or only names its rows, is left out of it."
        },
        is_causal=True,
        is_for_a_subgroup=True,
        order=8,
    )
    prose = _Prose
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
