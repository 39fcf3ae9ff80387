"""The effect on a late outcome, from an experiment that has only early measures of it."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ppci_nb import wording
from ppci_nb.arrays import Floats
from ppci_nb.core.answer import Answer
from ppci_nb.core.estimation import Solution
from ppci_nb.core.question import PlainMean
from ppci_nb.core.surrogates import WeightedSums, direct_effect, index_of, with_first_table
from ppci_nb.data import read_table
from ppci_nb.data.calls import Call
from ppci_nb.data.design import refuse_missing
from ppci_nb.data.outcomes import as_names
from ppci_nb.data.records import Needs, Study
from ppci_nb.errors import InputError, Message
from ppci_nb.estimands.base import Engine, Estimand
from ppci_nb.estimands.declaration import (
    NEED_A_CONTRAST,
    Words,
    control_arm,
    flag,
    number,
    refusing,
    treated_arm,
    treatment_column,
)
from ppci_nb.estimands.prose import OfAComparison, names
from ppci_nb.estimands.references import Citations, Reference
from ppci_nb.estimands.treatment import ATE
from ppci_nb.io.origin import Header
from ppci_nb.io.spelling import distinct
from ppci_nb.io.streams.sources import FrameSource
from ppci_nb.ranges import is_number

_INDEX = Reference(
    ("Athey, S.", "Chetty, R.", "Imbens, G. W.", "Kang, H."),
    2019,
    "The surrogate index: Combining short-term proxies to estimate long-term treatment effects "
    "more rapidly and precisely",
    "NBER Working Paper 26463",
)


class _Prose(OfAComparison):
    full_name = "average treatment effect"
    headline = "Effect through the surrogates"
    can_be_transported = False

    def title(self, outcomes: str) -> str:
        return f"Effect on {outcomes} through a surrogate index"

    def axis_label(self, outcome: str) -> str:
        return f"{super().axis_label(outcome)}, through the surrogates"

    def table_notes(self) -> Iterator[str]:
        yield (
            f"Surrogates: {names(self.fit.settings['surrogates'])}. They are assumed to carry all "
            "of the effect, and to predict the outcome alike in both tables."
        )
        yield from self._bypass()

    def comparison_notes(self) -> Iterator[str]:
        yield "A surrogate index assumes that its surrogates carry all of the effect."

    def confidence_sets(self, cite: Citations, rows: Sequence[int]) -> Iterator[str]:
        yield from self._bypass()

    def _bypass(self) -> Iterator[str]:
        if (bounds := self.fit.surrogacy.get("bounds")) is not None:
            interval = wording.interval(bounds[0], bounds[1], bounds[1] - bounds[0])
            yield (
                f"If up to {self.fit.surrogacy['direct']:g} of the effect bypasses the surrogates, "
                f"the interval of the first estimate is {interval}."
            )

    def estimator(self, cite: Citations) -> Iterator[str]:
        yield (
            "The unlabeled observations were the experiment, in which the effect was estimated "
            f"on a surrogate index {cite(_INDEX)}: the outcome as predicted, in the labeled "
            f"observations, from {names(self.fit.settings['surrogates'])} and any covariates. The "
            "standard error "
            "includes both samples."
        )


@dataclass(frozen=True)
class SurrogateIndex(Estimand):
    """The effect of `treatment` in an experiment that has the `surrogates` but not the outcome.

    The first table has the outcome and the surrogates, and needs no treatment. The second is the
    experiment. The surrogates must carry all of the effect, which is tested if some rows have both
    the treatment and the outcome. `direct` widens the interval for an effect that they miss.
    """

    treatment: Hashable = treatment_column(
        "arms", hint="In the experiment, which is the second table."
    )
    surrogates: Hashable | Sequence[Hashable] = flag(
        "columns", "The early measures, which both tables have.", may_be_covariate=False
    )
    _: KW_ONLY
    direct: float | None = number(
        "The largest effect, in the outcome's units, that may bypass the surrogates.",
        None,
        advanced=True,
    )
    treated: Any = treated_arm()
    control: Any = control_arm()

    words = Words(
        "Long-run effect from surrogates",
        help="An experiment's effect on a late outcome, from early measures and an older table.",
        example="--outcome year_4 --treatment trained --surrogates year_1 year_2 --unlabeled trial",
        question="What will the effect be in the long run?",
        is_causal=True,
        order=15,
    )
    prose = _Prose
    refuses = refusing(
        *NEED_A_CONTRAST,
        sensitivity="What may fail here is that the surrogates carry all of the effect. State how "
        "far with direct=.",
        classes="The index predicts an amount. Give a column of no and yes for each class.",
        bayes="The estimate rests on two regressions in two tables, and a posterior would cover "
        "one. Use the default regression.",
        predicted_inputs="The first table has the outcome and the experiment has the treatment, so "
        "neither has rows to correct a further prediction by. List it among the surrogates.",
        target="The answer is for the population behind the experiment. Leave target out.",
    )

    def __post_init__(self) -> None:
        if not as_names(self.surrogates):
            raise InputError("Name at least one surrogate.", code="bad-option", option="surrogates")
        if self.direct is not None and not (is_number(self.direct) and self.direct >= 0):
            raise InputError(
                f"direct= is a size, from zero up, not {self.direct!r}.",
                code="bad-option",
                option="direct",
            )

    def refuse_options(self, options: Mapping[str, Any]) -> None:
        is_implied = options["target"] == "unlabeled"
        super().refuse_options({**options, "target": "pooled"} if is_implied else options)
        if options["unlabeled"] is None:
            raise InputError(
                "SurrogateIndex needs two tables: first the rows that have the outcome, and then "
                "the experiment. If the experiment itself has some outcomes, use ATE, with the "
                "surrogates as predictions=.",
                code="missing-option",
                option="unlabeled",
            )

    def implied(self, header: Header, options: Mapping[str, Any]) -> dict[str, Any]:
        return {"target": "unlabeled"}

    def estimate(self, engine: Engine) -> Answer:
        tables = _Tables.of(engine.call, self)
        plain = engine.on(tables.history(PlainMean()))
        (study,) = plain.call.studies([tables.roles(plain.call, ())])
        held_out, index = index_of(plain.cross_fit([study]))
        covariates = [
            name for name in study.roles.covariates or () if name not in tables.surrogates
        ]
        effect = ATE(self.treatment, self.treated, self.control)
        of_index = engine.on(tables.experiment(effect, index, covariates)).table_of_means()
        assert of_index.solution is not None
        weights, into = _weights(of_index)
        columns = {f"weight {number}": column for number, column in enumerate(weights.T)}
        engine = engine.on(tables.history(WeightedSums([*columns]), columns))
        solution = engine.cross_fit(engine.call.studies([tables.roles(engine.call, [*columns])]))
        # The means go by contrast and then by scope, and the table's rows the other way.
        rows, scopes = of_index.solution.analysis.designs[0].study.labeled, len(study.groups) + 1
        spread = np.einsum("tc,sr->stcr", into, np.eye(scopes)).reshape(scopes * len(into), -1)
        weighted = engine.means(solution).linear(spread)
        mass = rows.weight[:, None] * of_index.solution.analysis.designs[0].scopes.T[rows.group]
        plain_sums = (weights * index[:, None]).T @ (mass / mass.sum(axis=0))
        keys = np.arange(len(index), len(index) + len(held_out), dtype=np.uint64)
        influence = with_first_table(
            of_index.influence, weighted, weighted.values - spread @ plain_sums.ravel(), keys
        )
        test = tables.test(solution, of_index, held_out, index)
        answer = engine.answer(
            influence,
            question=self._question(of_index, tables),
            treatment=of_index.treatment,
            covariates=of_index.covariates,
            are_effects=True,
            warnings=list(_of_default_covariates(tables, of_index.covariates)),
            partly_observed=[tables.outcome],
            settings={"surrogates": list(map(str, tables.surrogates))},
            surrogacy={"test": test, "direct": self.direct},
            in_place_of_missing_at_random=f"One outcome model: given the surrogates and the "
            f"covariates, {tables.outcome} has the same mean in both tables.",
        )
        return replace(
            answer,
            findings=[*answer.findings, *of_index.findings],
            names_of_fits={answer.design: f"first table's weighted sum of {tables.outcome}"}
            | {one.design: "each arm's mean" for one in answer.findings[1:]}
            | {one.design: "the index in the experiment" for one in of_index.findings},
        )

    def _question(self, of_index: Answer, tables: _Tables) -> Any:
        surrogacy = (
            f"Surrogacy: {of_index.treatment} moves {tables.outcome} only through "
            f"{wording.some_of([*map(str, tables.surrogates)], 8)}."
        )
        question = of_index.question
        return replace(
            question, name="SurrogateIndex", assumptions=(*question.assumptions, surrogacy)
        )


def _of_default_covariates(tables: _Tables, covariates: Sequence[Hashable]) -> Iterator[Message]:
    """Such tables mostly have more early measures than were named, and no check tells them."""
    if tables.call.covariates is None and covariates:
        yield Message(
            f"No covariates were named, so {wording.some_of([*map(str, covariates)], 6)} are taken "
            "to be from before the treatment. One that came after it hides part of the effect. "
            "List the covariates, and put any later measure among the surrogates.",
            "default-covariates",
            option="covariates",
        )


def _weights(of_index: Answer) -> tuple[Floats, Floats]:
    """The experiment's weights for C contrasts, (n, C), and the map from those to a scope's rows.

    The contrasts are each other arm less the first comparison's control, and then that control.
    """
    assert of_index.solution is not None
    helds = [repeat.helds[0] for repeat in of_index.solution.repeats]
    question, rows = of_index.question, helds[0].design.study.labeled
    riesz, arm = (
        np.abs(np.mean([held.residual_weight for held in helds], axis=0)),
        rows.points.d.astype(int),
    )
    arms = [int(np.argmax(np.abs(weights))) for weights in question.means.values()]
    by_arm = riesz[:, None] * (arm[:, None] == arms)
    for group in np.unique(rows.group):  # So that a constant cancels from every difference.
        own = rows.group == group
        by_arm[own] /= np.average(by_arm[own], axis=0, weights=rows.weight[own])
    identity = np.eye(len(arms))
    of_means = np.array([*(one.solve(identity) for one in question.parameters), *identity])
    treated, control = int(of_means[0].argmax()), int(of_means[0].argmin())
    others = [treated, *(place for place in range(len(arms)) if place not in (treated, control))]
    contrasts = np.vstack([identity[others] - identity[control], identity[control]])
    return by_arm @ contrasts.T, of_means @ np.linalg.inv(contrasts)


@dataclass(frozen=True, eq=False)
class _Tables:
    """The calls on each of the two."""

    call: Call
    second: pd.DataFrame
    header: Header
    """Of the second."""
    outcome: Hashable
    treatment: Hashable
    surrogates: Sequence[Hashable]

    @classmethod
    def of(cls, call: Call, estimand: SurrogateIndex) -> _Tables:
        """A model's predictions are further surrogates."""
        assert call.second is not None
        (outcome,), second, header = (
            call.named.outcomes,
            read_table(call.options["unlabeled"]),
            call.second.header,
        )
        given = [*as_names(estimand.surrogates), *call.named.predictions_of(outcome)]
        surrogates = [
            *dict.fromkeys(
                call.header.require(name, "a surrogate", option="surrogates") for name in given
            )
        ]
        for frame, table in ((call.frame, call.header), (second, header)):
            for name in surrogates:
                column = frame[table.require(name, "a surrogate", option="surrogates")]
                refuse_missing(
                    column, distinct(column)[0] < 0, table.origin, "a surrogate", "surrogates"
                )
        treatment = header.require(estimand.treatment, "the treatment", option="treatment")
        return cls(call, second, header, outcome, treatment, surrogates)

    def history(self, estimand: Any, columns: Mapping[str, Floats] | None = None) -> Call:
        """From the first table to the second, which has the further `columns`."""
        call, columns = self.call, columns or {}
        unread = [self.treatment, call.options["propensity"]]
        call = call.without(
            {call.header.find(name) for name in unread if isinstance(name, str | int)} - {None}
        )
        second = FrameSource(self.second.assign(**columns), self.header.origin)
        call = replace(
            call,
            frame=call.frame.assign(**dict.fromkeys(columns, 1.0)),
            second=second,
            estimand=estimand,
            shown=None,
        )
        listed = call.covariates and [
            *dict.fromkeys([*map(self.call.header.find, call.covariates), *self.surrogates])
        ]
        return call.having(
            predictions=None,
            propensity=None,
            covariates=None if listed is None else listed or self.surrogates,
        )

    def roles(self, call: Call, carried: Sequence[Hashable]) -> Any:
        return call.roles(
            self.outcome, Needs(covariates=tuple(self.surrogates), carried=tuple(carried)), ()
        )

    def experiment(self, effect: ATE, index: Floats, covariates: Sequence[Hashable]) -> Call:
        frame = self.second.drop(columns=self.header.spellings(self.outcome))
        frame[self.outcome], options = index, self.call.options
        design = {
            role: options[role] if self.header.has(options[role]) else None
            for role in ("cluster", "weights")
        }
        alone = {
            "unlabeled": None,
            "target": "pooled",
            "predictions": None,
            "missing": None,
            "bounds": None,
        }
        options = {**options, **design, **alone, "covariates": list(covariates)}
        return Call(frame, None, effect, options, keys_rows=True)

    def test(
        self, solution: Solution, of_index: Answer, held_out: Floats, index: Floats
    ) -> dict[str, Any] | None:
        """In the experiment's rows with the outcome; or else the first table's with an arm."""
        study: Study = solution.analysis.designs[0].study
        experiment, (treated, control) = of_index.design.study, _first_pair(of_index)
        treatment = experiment.layout.treatment
        assert treatment is not None and study.unlabeled is not None
        if (
            self.header.has(self.outcome)
            and (given := self.second[self.header.find(self.outcome)]).notna().any()
        ):
            variable = Engine(self.call).observability.outcomes[0]
            rows, y = study.unlabeled.sample, np.full(len(given), np.nan)
            known = variable.is_known(given, self.header.origin)
            amounts = replace(variable, classes=None) if len(variable.amounts) else variable
            y[known] = amounts.expected(amounts.read(given[known], self.header.origin))
            residual, arm, where = (
                (y - index)[rows.position],
                experiment.labeled.points.d[rows.position],
                "the experiment",
            )
        elif self.call.header.has(self.treatment):
            rows, residual, where = study.labeled, study.labeled.y - held_out, "the first table"
            given = self.call.frame[self.call.header.find(self.treatment)]
            arm = treatment.places(given).astype(float)
        else:
            return None
        used = np.flatnonzero(~np.isnan(residual) & np.isin(arm, [treated, control]))
        rows = rows.take(used)
        found = direct_effect(
            residual[used], 1.0 * (arm[used] == treated), rows.points.z, rows.weight, rows.cluster
        )
        return found and {**found, "where": where}


def _first_pair(of_index: Answer) -> tuple[int, int]:
    """The codes of the first comparison's arms."""
    question = of_index.question
    signs = np.sum([np.array(weights) for weights in question.means.values()], axis=0)
    difference = np.array(question.differences[0]) * signs
    return int(difference.argmax()), int(difference.argmin())
