"""`DiD`'s answer: an event study for each class, for everyone and in each group."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ppci_nb.core.answer import Along, Answer, Confounding
from ppci_nb.core.estimates import Label
from ppci_nb.core.groups import EVERYONE, Equality, zero_test
from ppci_nb.core.influence import Comparator, Influence
from ppci_nb.core.question import Question
from ppci_nb.core.readings import Linearisation, Reading
from ppci_nb.engine import Engine
from ppci_nb.errors import InputError, Message
from ppci_nb.estimands.did import premises
from ppci_nb.estimands.did.averages import Averages
from ppci_nb.estimands.did.comparisons import Plan, Rules
from ppci_nb.estimands.did.effects import Effect, Effects
from ppci_nb.estimands.did.outcomes import Outcomes
from ppci_nb.estimands.did.table import CELLS, LongTable
from ppci_nb.io.limits import check_size
from ppci_nb.io.origin import show

_CHECKS = (
    "overlap",
    "extrapolation",
    "weights",
    "balance",
    "leftover",
    "samples",
    "judge",
    "unseen",
)


@dataclass(frozen=True, eq=False)
class _Study:
    """One event study."""

    group: Hashable | None
    fitted: Effects
    averages: Averages

    @cached_property
    def labels(self) -> list[Label]:
        return self.averages.plan.labels(self.averages.outcomes.response, self.group)


class EventStudies:
    def __init__(self, engine: Engine, table: LongTable, rules: Rules) -> None:
        self._table, self._rules = table, rules
        self._engine = engine = engine.on(table.call.having(repeats=1))
        self._partial = partial = engine.observability.columns
        needed = [name for name in table.covariates if name in partial]
        self._imputations = engine.impute(
            [*CELLS, *needed] if partial or engine.is_bayesian else []
        )
        self._group = self._imputations.in_table(lambda rows, _: rows.group.astype(float)).astype(
            np.int64
        )
        self._cell = pd.factorize(table.adoption.cell * (self._group.max() + 1) + self._group)[0]
        self._has_outcome = np.ones(len(table.weight), dtype=bool)
        if table.outcome in partial:
            self._has_outcome = engine.observability.is_labeled
        groups = self._imputations.design.study.groups
        everyone = Plan.of(table.adoption, rules, table.weight, self._has_outcome)
        self._plans: dict[Hashable | None, Plan] = {None: everyone}
        self._plans |= {group: self._plan_of(code, group) for code, group in enumerate(groups)}
        rows = sum(len(plan.shares) for plan in self._plans.values())
        rows *= len(self._imputations.responses)
        check_size(len(table.weight), 4 * rows, "The event study", "Use fewer periods or groups.")

    def answer(self) -> Answer:
        table, plan = self._table, self._plans[None]
        every = Outcomes.every(self._imputations, table, self._cell)
        studies = [self._study(group, outcomes) for group in self._plans for outcomes in every]
        influence = self._engine.pooled([Linearisation.stack([*map(self._linearised, studies)])])
        trends = [_test_of_trends(influence, study) for study in studies]
        warnings = [*table.adoption.warnings]
        for study, test in zip(studies, trends, strict=True):
            found = premises.warnings(study.averages, self._has_outcome, test, len(studies))
            linear = premises.of_linear_trends(table, study.fitted.linear)
            every_one = [*study.averages.plan.warnings, *found, *linear]
            warnings += self._placed(every_one, study, warnings)
        has_predicted_covariates = bool({*self._partial} - {table.outcome})
        answer = self._engine.answer(
            influence,
            are_effects=True,
            covariates=table.covariates,
            along=Along(
                "periods since the start" if table.adoption.step == 1 else "time since the start",
                trends[0],
                self._group_time(studies),
            ),
            confounding=None
            if has_predicted_covariates
            else Confounding.stack([study.averages.confounding() for study in studies]),
            notes=[*table.adoption.notes, *table.notes, *self._notes(studies)],
            warnings=warnings,
            settings={
                "controls": "not-yet" if plan.are_not_yet else "never",
                "base": self._rules.base,
                "is_panel": table.adoption.unit is not None,
                "has_predicted_covariates": has_predicted_covariates,
            },
        )
        return self._with_comparisons(answer, studies)

    def _plan_of(self, code: int, group: Hashable) -> Plan:
        table = self._table
        weight = table.weight * (self._group == code)
        try:
            return Plan.of(table.adoption, self._rules, weight, self._has_outcome)
        except InputError as error:
            raise InputError(
                f"The rows with {table.by} = {show(group)} need treated and controls of their "
                f"own. {error}",
                code=error.code,
                option="by",
            ) from None

    def _study(self, group: Hashable | None, outcomes: Outcomes) -> _Study:
        table, plan, where = self._table, self._plans[group], ""
        if group is not None:
            covariates = tuple(name for name in table.covariates if name != table.by)
            table, where = replace(table, covariates=covariates), f" ({table.by} = {group})"
        fitted = Effects(self._engine, table, outcomes, where)
        return _Study(group, fitted, Averages(table, plan, outcomes, fitted.of(plan.comparisons)))

    def _linearised(self, study: _Study) -> Linearisation:
        averages, imputations = study.averages, self._imputations
        outcomes, is_imputed = averages.outcomes, self._partial == (self._table.outcome,)
        influence = averages.influence(has_every_label=not self._partial)
        influence = influence.over_one_table(imputations.design.kappa)

        def had_it(other: Outcomes | None) -> Comparator | None:
            if other is None:
                return None
            return compared([effect.had_it(other) for effect in averages.effects])

        def compared(effects: Sequence[Effect]) -> Comparator:
            return replace(averages, effects=effects).as_comparator()

        alone, naive = Comparator(influence.values, influence.root), None
        if is_imputed:
            is_adjusted = bool(self._table.covariates)
            alone = had_it(outcomes.labels_alone(imputations, self._cell, is_adjusted)) or alone
            naive = had_it(outcomes.naive(imputations))
        elif self._partial:
            alone = compared([effect.labels_alone or effect for effect in averages.effects])

        def readings() -> Iterator[Reading]:
            if is_imputed or not self._partial:
                slopes = averages.on_fitted - averages.on_residuals
                yield from imputations.readings_in_table(
                    outcomes.response,
                    outcomes.fitted,
                    self._table.units,
                    slopes,
                    averages.on_fitted,
                )

        return Linearisation(
            replace(influence, labels=study.labels, labels_alone=alone, naive=naive),
            influence.values - outcomes.residual @ averages.on_residuals,
            readings,
            is_corrected_by_model=is_imputed,
        )

    def _with_comparisons(self, answer: Answer, studies: Sequence[_Study]) -> Answer:
        """Their fits are checked too, and the largest cohort's is shown."""
        findings = []
        for study in studies:
            for fitted in sorted(study.fitted.answers, key=_smallest_arm, reverse=True):
                # Their notes are on columns and roles that the user never named.
                findings += [replace(found, notes=()) for found in fitted.findings]
        plain = "ridge regression" if self._table.covariates else "none, but each cell's mean"
        models = findings[0].models if findings else {"regression": plain}
        only_checks = _CHECKS if findings or self._partial else ()
        for found in answer.findings:
            notes = tuple(n for n in found.notes if getattr(n, "column", None) not in CELLS)
            findings.append(replace(found, notes=notes))
        return replace(
            answer,
            question=self._question(answer.question),
            findings=findings,
            models={**models, **answer.models},
            only_checks=only_checks,
        )

    def _group_time(self, studies: Sequence[_Study]) -> Mapping[str, Sequence[Any]]:
        table, rows = self._table, []
        for study in studies:
            label = study.labels[0]
            for effect in study.averages.effects:
                comparison, row = effect.comparison, dict[str, Any]()
                if label.label is not None:
                    row["class"] = str(label.label)
                if len(self._plans) > 1:
                    row["group"] = EVERYONE if label.group is None else str(label.group)
                for name in ("cohort", "period", "base"):
                    row[name] = table.adoption.names[getattr(comparison, name)]
                parts = [part for part in (effect.errors, effect.stand_ins) if part is not None]
                sums = [np.bincount(table.cluster[comparison.rows], part) for part in parts]
                row |= {"estimate": effect.value, "se": float(np.linalg.norm(sums))}
                rows.append(row | {"treated": len(comparison.treated)})
        return {name: [row[name] for row in rows] for name in rows[0]}

    def _question(self, of_the_mean: Question) -> Question:
        table, is_panel = self._table, self._table.adoption.unit is not None
        given = "given the covariates, " if table.covariates else ""
        controls = "not yet treated" if self._plans[None].are_not_yet else "never treated"
        within = f", overall and within each value of {table.by}" if len(self._plans) > 1 else ""
        assumptions = [
            f"Parallel trends: {given}without the treatment, {table.outcome} would have changed in "
            f"each treated cohort as it did among those {controls}{within}.",
            "No anticipation: the treatment has no effect before it starts, nor on the controls.",
        ]
        if table.covariates:
            assumptions.append(
                "Overlap: each kind of treated row has controls like it, and the treatment affects "
                "no covariate."
            )
        elif not is_panel:
            assumptions.append(
                "The mix of rows within a cohort does not change with the treatment."
            )
        outcome = self._imputations.responses[0][1].phrase
        return replace(
            of_the_mean,
            name="DiD",
            phrase=f"the average effect of the treatment on {outcome} over each cohort's treated "
            "periods",
            among=f"treated {'units' if is_panel else 'rows'}",
            assumptions=tuple(assumptions),
            are_outcome_means=False,
        )

    def _notes(self, studies: Sequence[_Study]) -> list[Message]:
        table, notes = self._table, list[Message]()
        for study in studies:
            notes += self._placed(study.averages.plan.notes, study, notes)
        if any(study.fitted.answers for study in studies):
            text = (
                "The checks show the largest cohort's first comparison. The others' can warn too."
            )
            notes.append(Message(text, "reading-guide"))
        if not table.has_clusters:
            text = (
                "Rows count as independent. If whole places were treated together, pass that "
                "column as cluster=, or the interval can be far too narrow."
            )
            notes.append(Message(text, "no-clusters", option="cluster"))
        return notes

    def _placed(
        self, messages: Sequence[Message], study: _Study, said: Sequence[Message]
    ) -> list[Message]:
        """Those not yet `said`, with the group that they are about."""
        where = "" if study.group is None else f"For {self._table.by} = {study.group}: "
        placed = (one.reworded(where + one) for one in messages if one not in said)
        return [one for one in placed if one not in said]


def _smallest_arm(answer: Answer) -> int:
    return int(np.bincount(answer.design.labeled.points.d.astype(int)).min())


def _test_of_trends(influence: Influence, study: _Study) -> Equality | None:
    before = {label for label in study.labels if label.at is not None and label.at < 0}
    rows = [row for row, label in enumerate(influence.labels) if label in before]
    hypothesis = "the trends were parallel before the treatment"
    return zero_test(hypothesis, influence.take(rows)) if rows else None
