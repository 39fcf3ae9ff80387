"""`DiD`: each cohort's effect in each period, and their averages.

An average is θ = Σ_c w_c θ_c, with w_c in proportion to the comparison's treated rows. Those
shares are estimated too, so a treated row of c contributes its part of w_c (θ_c − θ) as well.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ppci_nb import wording
from ppci_nb.arrays import Floats, Integers
from ppci_nb.core.estimates import Estimates
from ppci_nb.core.estimation import VarianceParts, solve
from ppci_nb.core.findings import Findings, answer_of
from ppci_nb.core.groups import Equality, wald_test
from ppci_nb.core.imputed.auxiliary import auxiliary_means, every_judgement, target_weights
from ppci_nb.core.labeling import balanced
from ppci_nb.core.problem import Along, Derived, Problem
from ppci_nb.core.sums import compact_root, effective_size
from ppci_nb.data.calls import Call
from ppci_nb.data.hidden import Observability
from ppci_nb.errors import InputError, Message
from ppci_nb.estimands import Question
from ppci_nb.estimands.did import DiD
from ppci_nb.estimands.did.comparisons import Comparison, Plan
from ppci_nb.estimands.did.effects import Effect, Effects
from ppci_nb.estimands.did.outcomes import Outcomes
from ppci_nb.estimands.did.premises import warnings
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
    "holes",
)


class Differences(Problem):
    def __init__(self, call: Call, estimand: DiD) -> None:
        self._estimand, self._table = estimand, LongTable.of(call, estimand)
        call, outcome = self._table.call, self._table.outcome
        self._hidden = hidden = Observability.of(
            call.frame, None, (outcome,), call.named.predictions
        )
        if not hidden.outcomes[0].is_number:
            raise InputError(
                f"The outcome {show(outcome)} holds classes, and DiD needs numbers, or no and yes. "
                "Make a column that is 1 for one class and 0 for the rest."
            )
        self._plan = Plan.of(self._table.adoption, estimand, self._table.weight, hidden.is_labeled)
        check_size(len(call.frame), len(self._plan.shares), "The event study", "Use fewer periods.")
        self._analysis = auxiliary_means(
            call.having(repeats=1), hidden, (outcome, *(CELLS if hidden.variables else ()))
        )
        self.designs, self.covariates = self._analysis.designs, self._table.covariates

    def answer(self) -> Derived:
        table, plan, hidden = self._table, self._plan, self._hidden
        auxiliary = answer_of(solve(self._analysis))
        held = auxiliary.solution.repeats[0].debiased[0].fit.held
        labels = table.call.frame[table.outcome].iloc[np.flatnonzero(hidden.is_labeled)]
        truth = hidden.outcomes[0].read(labels, hidden.origin)
        fitted = Effects(table, outcomes := Outcomes.of(truth, table.weight, hidden, held))
        by_place = dict(fitted.of(plan.comparisons))
        effects = [by_place[place] for place in range(len(by_place))]
        estimates, contributions = self._averaged(effects, outcomes)
        answers = sorted(
            fitted.answers,
            key=lambda own: -np.bincount(own.design.labeled.points.d.astype(int)).min(),
        )
        # Their notes are on columns and roles that the user never named.
        findings = [replace(own, notes=()) for answer in answers for own in answer.findings]
        (imputing,) = auxiliary.findings
        imputing = replace(imputing, notes=tuple(n for n in imputing.notes if CELLS[2] not in n))
        trends = _test_of_trends(estimates, plan.event_times)
        return Derived(
            (answers or [auxiliary])[0].solution,
            estimates,
            [*findings, imputing],
            asked=self._question(),
            sampled=auxiliary.design,
            variance_parts=[VarianceParts(0, 0, 0, np.nan, 0)] * len(estimates.values),
            contributions=contributions[hidden.is_labeled],
            judged=every_judgement(
                held.design, hidden, {table.outcome: truth}, target_weights(held)
            ),
            along=Along(
                "periods since the start" if table.adoption.step == 1 else "time since the start",
                trends,
                self._group_time(effects),
            ),
            models=self._models(findings, imputing),
            covariates=None if findings else table.covariates,
            only_checks=_CHECKS if findings or hidden.variables else (),
            notes=[
                *table.adoption.notes,
                *table.notes,
                *plan.notes,
                *hidden.notes,
                *self._notes(fitted),
            ],
            warnings=[
                *table.adoption.warnings,
                *plan.warnings,
                *warnings(table, plan, hidden.is_labeled, effects, trends),
            ],
            hidden=hidden.columns,
            settings={
                "controls": "not-yet" if plan.are_not_yet else "never",
                "base": self._estimand.base,
                "is_panel": table.adoption.unit is not None,
            },
        )

    def _averaged(self, effects: Sequence[Effect], outcomes: Outcomes) -> tuple[Estimates, Floats]:
        """The table, and each row's contribution to the overall effect."""
        table, plan = self._table, self._plan
        values, clusters = plan.shares @ [own.value for own in effects], table.cluster.max() + 1
        rows, stand_ins = np.zeros((len(table.cluster), len(values))), dict[int, Floats]()
        for own, effect, shares in zip(plan.comparisons, effects, plan.shares.T, strict=True):
            used, weight = np.flatnonzero(shares), table.weight[own.treated]
            rows[np.ix_(own.rows, used)] += np.outer(effect.errors, shares[used])
            rows[own.treated] += np.outer(weight / weight.sum(), shares * (effect.value - values))
            if effect.stand_ins is not None:
                borrowed = np.bincount(table.cluster[own.rows], effect.stand_ins, clusters)
                stand_ins[own.cohort] = stand_ins.get(own.cohort, 0.0) + np.outer(borrowed, shares)
        by_cluster, side = np.zeros((clusters, len(values))), np.zeros(clusters, dtype=np.int64)
        np.add.at(by_cluster, table.cluster, rows)
        side[table.cluster] = table.adoption.cohort
        errors = np.vstack([by_cluster, *stand_ins.values()])
        side = np.append(side, np.full(len(errors) - clusters, -1))
        labels = plan.labels(table.outcome)
        df = np.array([_degrees_of_freedom(own**2, side) for own in errors.T])
        if outcomes.error_size:
            unseen = outcomes.unseen_variance(plan.row_weights(table.weight), table.adoption.cell)
            errors = np.vstack([errors, np.diag(np.sqrt(unseen))])
        return Estimates.normal(labels, values, compact_root(errors), df), rows[:, 0]

    def _group_time(self, effects: Sequence[Effect]) -> Mapping[str, Sequence[Any]]:
        table, every = self._table, self._plan.comparisons

        def se(own: Comparison, effect: Effect) -> float:
            parts = [effect.errors, *[effect.stand_ins] * (effect.stand_ins is not None)]
            return float(np.linalg.norm([np.bincount(table.cluster[own.rows], p) for p in parts]))

        periods = {
            name: [table.adoption.names[getattr(own, name)] for own in every]
            for name in ("cohort", "period", "base")
        }
        return periods | {
            "estimate": [own.value for own in effects],
            "se": list(map(se, every, effects)),
            "treated": [len(own.treated) for own in every],
        }

    def _question(self) -> Question:
        table, is_panel = self._table, self._table.adoption.unit is not None
        given = "given the covariates, " * bool(table.covariates)
        controls = "not yet treated" if self._plan.are_not_yet else "never treated"
        assumptions = [
            f"Parallel trends: {given}without the treatment, {table.outcome} would have changed in "
            f"each treated cohort as it did among those {controls}.",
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
        return replace(
            self.designs[0].question,
            name="DiD",
            phrase=f"the average effect of the treatment on {table.outcome} over each cohort's "
            "treated periods",
            among=f"treated {'units' if is_panel else 'rows'}",
            assumptions=tuple(assumptions),
            are_outcome_means=False,
        )

    def _models(self, findings: Sequence[Findings], auxiliary: Findings) -> Mapping[str, str]:
        plain = "ridge regression" if self._table.covariates else "none, but each cell's mean"
        models, own = (
            dict(findings[0].models) if findings else {"regression": plain},
            auxiliary.models,
        )
        if self._hidden.variables:
            models["imputation"] = own.get("surrogate", own["regression"])
            models["labeling"] = own.get("labeling", balanced(own["riesz"]))
        return models

    def _notes(self, fitted: Effects) -> Iterator[str]:
        table = self._table
        if fitted.linear:
            names = [table.adoption.names[own] for own in sorted(fitted.linear)]
            yield (
                f"Those first treated in {wording.shortened(wording.listed(names), 80)}, or their "
                "controls, are too few to cross-fit. Their trends are taken to be linear in the "
                "covariates."
            )
        if fitted.answers:
            yield Message(
                "The checks show the largest cohort's first comparison. The others' can warn too.",
                "reading-guide",
            )
        if table.call.options["cluster"] is None:
            yield (
                "Rows count as independent. If whole places were treated together, pass that "
                "column as cluster=, or the interval can be far too narrow."
            )


def _degrees_of_freedom(squares: Floats, side: Integers) -> float:
    """Satterthwaite's, over the cohorts. Kish's size of n squared normal errors is near n / 3."""
    parts = [own for own in (squares[side == each] for each in np.unique(side)) if own.any()]
    counts = np.array([min(np.count_nonzero(own), 3 * effective_size(own)) for own in parts])
    shares = np.array([own.sum() for own in parts]) / (squares.sum() or 1.0)
    return float(1 / np.sum(shares**2 / np.maximum(counts - 1, 1))) if parts else 1.0


def _test_of_trends(estimates: Estimates, event_times: Floats) -> Equality | None:
    if not len(rows := 1 + np.flatnonzero(event_times < 0)):
        return None
    before = estimates.take(rows.tolist())
    hypothesis = "the trends were parallel before the treatment"
    return wald_test(hypothesis, before.values, before.covariance, float(np.median(before.df)))
