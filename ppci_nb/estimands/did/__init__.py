"""Difference-in-differences."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from ppci_nb.arrays import Floats
from ppci_nb.core.answer import Answer
from ppci_nb.core.estimates import Label
from ppci_nb.core.influence import FullDataInfluence
from ppci_nb.data.calls import Call
from ppci_nb.data.records import Needs, Response
from ppci_nb.errors import InputError
from ppci_nb.estimands.base import Engine, Estimand
from ppci_nb.estimands.declaration import Feature, Words, choice, column, refusing
from ppci_nb.estimands.did.comparisons import Plan, Rules
from ppci_nb.estimands.did.event_study import EventStudies
from ppci_nb.estimands.did.table import CELLS, LongTable
from ppci_nb.estimands.prose import OfMeans
from ppci_nb.estimands.references import DML, Citations, Reference
from ppci_nb.io.origin import Header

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
    corrected = "Each comparison"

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
        if self.fit.settings.get("has_predicted_covariates"):
            yield from super().imputation(cite)
            return
        yield (
            f"Outcomes were predicted from {self._imputed_from} by {self.fit.imputation}, and "
            "these predictions were corrected by the weighted residuals of the labeled "
            "observations in each cohort and period."
        )
        yield from self.targeted_imputation(cite, "in each cohort and period")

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
    sensitivity_caveat = (
        "The hidden variable is one without which the trends are not parallel, and the variation "
        "is that of the outcome's change if the rows are a panel."
    )
    ties_rows = True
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
                raise InputError(
                    f"{name} cannot be {value!r}. It takes {', '.join(choices)}.",
                    code="bad-option",
                    option=name,
                )

    def implied(self, header: Header, options: Mapping[str, Any]) -> dict[str, Any]:
        if self.unit is None or options["cluster"] is not None:
            return {}
        return {"cluster": header.require(self.unit, "the unit")}

    def needs(
        self, frame: pd.DataFrame, outcome: Hashable, covariates: Sequence[Hashable] | None
    ) -> Needs:
        return Needs(carried=self.columns)

    @property
    def is_of_an_assignment(self) -> bool:
        return False

    def estimate(self, engine: Engine) -> Answer:
        return EventStudies(engine, LongTable.of(engine.call, self._rules), self._rules).answer()

    def adjusted_for(self, call: Call) -> Sequence[Hashable]:
        return LongTable.of(call, self._rules).covariates

    def for_choosing(self, call: Call, label_weight: Floats | None) -> Call:
        """A row's outcome is foretold from its cohort and period, and not from its unit."""
        return replace(LongTable.of(call, self._rules).call, estimand=_OfCells())

    def full_data(self, engine: Engine) -> tuple[Sequence[Label], FullDataInfluence]:
        """As if there were no covariates, so that the estimates are weighted sums."""
        table = LongTable.of(engine.call, self._rules)
        frame, share = table.call.frame, (table.weight / table.weight.sum()).clip(min=1e-300)
        plan = Plan.of(table.adoption, self._rules, table.weight, np.ones(len(frame), dtype=bool))
        slopes, every = plan.row_weights(table.weight) / share[:, None], []

        def of_response(response: Response, y: Floats) -> FullDataInfluence:
            centres = pd.Series(y).groupby(table.adoption.cell).transform("mean").to_numpy()

            def at(some: pd.DataFrame) -> tuple[Floats, Floats]:
                places = frame.index.get_indexer(some.index)
                return -slopes[places] * centres[places, None], slopes[places, :, None]

            return FullDataInfluence([response], at)

        for variable in engine.observability.outcomes:
            truth = variable.read(frame[variable.column], table.call.header.origin)
            every += [of_response(r, variable.expected(truth, r)) for r in variable.responses]
        influence = FullDataInfluence.stack(every)
        return [row for response in influence.responses for row in plan.labels(response)], influence

    @property
    def error_scale(self) -> Literal["linear"]:
        return "linear"

    @property
    def _rules(self) -> Rules:
        return Rules(self.start, self.time, self.unit, self.controls, self.base)


class _OfCells(Estimand):
    def needs(
        self, frame: pd.DataFrame, outcome: Hashable, covariates: Sequence[Hashable] | None
    ) -> Needs:
        return Needs(covariates=CELLS)
