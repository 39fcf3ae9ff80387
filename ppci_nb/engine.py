"""All that an estimand may ask for, on the data and under the options of one call.

An estimand says what to estimate. Groups, clusters, weights, repeats, several outcomes, targeting
and posterior draws happen here, and each request comes back as an `Influence`.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ppci_nb import wording
from ppci_nb.arrays import Floats, Mask
from ppci_nb.bayes.linearised import posterior_of_linearised
from ppci_nb.bayes.posterior import Sampled, disagreement, posterior_of_means, with_model
from ppci_nb.core.answer import Answer, Confounding, Judged
from ppci_nb.core.cells.requests import (
    LevelMeans,
    debiased_totals,
    pseudo_outcomes,
    small_groups_of_means,
    small_groups_of_moments,
)
from ppci_nb.core.choices import make_analysis, require_one_target
from ppci_nb.core.design import Analysis
from ppci_nb.core.estimates import Estimates
from ppci_nb.core.estimation import Solution, solve
from ppci_nb.core.findings import Findings, findings_of
from ppci_nb.core.imputed import effects
from ppci_nb.core.imputed.auxiliary import Imputations, judged_means
from ppci_nb.core.imputed.moments import Moment, model_of_moments
from ppci_nb.core.imputed.regressions import Regressions
from ppci_nb.core.imputed.scopes import Model
from ppci_nb.core.influence import Influence
from ppci_nb.core.labeling import balanced
from ppci_nb.core.projection import Basis, DoseScores, averaged_projection
from ppci_nb.core.readings import Linearisation
from ppci_nb.core.row_scores import RowScores
from ppci_nb.core.shares import as_shares
from ppci_nb.core.survival.responses import Responses, responses_of
from ppci_nb.core.table import Table
from ppci_nb.core.these_rows import of_these_rows
from ppci_nb.data.calls import Call
from ppci_nb.data.chosen_rows import has_label
from ppci_nb.data.observability import Observability
from ppci_nb.data.records import Study
from ppci_nb.errors import InputError, Message
from ppci_nb.io.origin import listed, show

_BOOTSTRAP = Message(
    "Nothing here rests on imputed labels, so the Bayesian model drops out of the correction. The "
    "draws are a Bayesian bootstrap, and the model shows only in the plug-in posterior.",
    "bayesian-bootstrap",
)
_NOT_A_SAMPLE = (
    "With target='rows', the rows are the whole population, and no sample that could grow or be "
    "confounded. Fit again without it."
)


@dataclass
class _Fitted:
    """What an engine has been asked for so far, which its answer reports."""

    solution: Solution | None = None
    findings: list[Findings] = field(default_factory=list)
    imputations: Imputations | None = None
    sampled: Sampled | None = None
    disagreement: list[Message] = field(default_factory=list)
    warnings: list[Message] = field(default_factory=list)
    notes: list[Message] = field(default_factory=list)


class Solver:
    """Every fit goes through one, so that a dry run can stop before the first."""

    def prepared(self, analysis: Analysis) -> None:
        """Told of each contrast's analysis when it has been checked."""

    def __call__(self, analysis: Analysis) -> Solution:
        return solve(analysis)


class Engine:
    """One serves one outcome; or all the outcomes of a `table_of_means`."""

    def __init__(self, call: Call, solver: Solver | None = None, number: int = 0) -> None:
        """`number` is the outcome's place among the call's."""
        self._solver, self._number, self._fitted = solver or Solver(), number, _Fitted()
        self.is_bayesian = bool(getattr(call.options["regression"], "has_posterior", False))
        self.call, self._declared = call, call.estimand.columns

    def on(self, call: Call, reads: Sequence[Hashable] = ()) -> Engine:
        """A fresh engine, for another table or another question. Its moments may name `reads`."""
        engine = Engine(call, self._solver, self._number)
        engine._declared = (*engine._declared, *reads)
        return engine

    def for_each_outcome(self) -> Iterator[Engine]:
        """Their rows are keyed, so that `Answer.stack` finds their estimates' covariances."""
        call, outcomes = self.call, self.call.named.outcomes
        if len(outcomes) == 1:
            yield self.on(replace(call, keys_rows=call.keys_rows or self.is_bayesian))
            return
        seen = [has_label(call.frame[name], call.header.origin) for name in outcomes]
        if any(not np.array_equal(rows, seen[0]) for rows in seen):
            require_one_target(call.options["target"])
        for number, outcome in enumerate(outcomes):
            is_spared = bool(seen[number].all()) and not np.all(seen)
            yield Engine(call.of_one_outcome(outcome, is_spared), self._solver, number)

    # Means of anything that a row's columns and its labels give.

    def debias(self, **moments: Moment) -> Influence:
        """Each moment's mean in the target, for everyone and by group. Its name is its term."""
        imputations, model = self._impute_for_moments(), model_of_moments(moments, self.call.header)
        influence, by = self.regress(model), self.call.small_groups
        if by is None or model.functions is None:
            return influence
        return replace(
            influence, small_groups=small_groups_of_moments(imputations, model.functions, by)
        )

    def pseudo_outcomes(self) -> tuple[pd.DataFrame, Floats, Floats]:
        """Every row of the target, its share of it, and that share times its debiased outcome.

        Sums of the last over any rows estimate the outcome's total there, so they give what a
        moment needs to know beforehand, such as the distribution of a score in each class.
        """
        return debiased_totals(self._impute_for_moments())

    def completed_outcome(self, columns: Sequence[Hashable]) -> tuple[Floats, list[Findings]]:
        """μ + (S / π)(Y − μ) for each row of a single table, given `columns` too; and its fits."""
        imputations = self.impute(columns)
        return pseudo_outcomes(imputations), findings_of(imputations.solution)

    def survival_responses(self, study: Study, happened: Mask, at: Floats) -> Responses:
        """Of the labeled rows, whose outcomes are times that may be censored."""
        return responses_of(self.analysis([study]).designs[0], happened, at, self._solver)

    def as_shares(self, influence: Influence, bounds: Floats) -> Estimates:
        """Within the `bounds`, (P, 2). Between zero and one, intervals are skewed as a share's."""
        is_exact = self.call.of_these_rows and self.impute(()).is_complete
        return influence.estimates if is_exact else as_shares(influence, bounds)

    def means_by_level(self, column: Hashable) -> Influence:
        """The outcome's mean at each level of a column, which is its term; also by group.

        The levels share their models, and each corrects them by its own labels.
        """
        call, by = self.call, self.call.options["by"]
        scopes = [[column]] if by is None else [[column], [call.header.require(by, "by="), column]]
        self.call = replace(call.with_categories(scopes[-1]), keys_rows=True)
        self._impute((*scopes[-1], *call.named.outcomes), None)
        every = [LevelMeans.of(self.impute(()), columns) for columns in scopes]
        self._fitted.notes += _of_unlabeled_levels(column, every)
        return self.pooled([Linearisation.stack([means.linearisation() for means in every])])

    def impute(self, columns: Sequence[Hashable], levels: Sequence[Hashable] = ()) -> Imputations:
        """The models of the outcome, and of those `columns` that only the labeled rows have.

        `levels` are the columns of fixed effects, which are categories whatever they hold.
        """
        if self._fitted.imputations is None:
            call, by = self.call, self.call.options["by"]
            if by is not None and call.header.find(by) in self.observability.columns:
                raise InputError(
                    f"by={show(by)} must be known in every row. For its levels' own slopes, cross "
                    "it with the terms in a formula.",
                    code="missing-values",
                    option="by",
                )
            listed = [call.header.find(name) for name in call.covariates or ()]
            helping = [name for name in call.named.predicted_inputs if name in listed]
            self._impute((*columns, *helping, *call.named.outcomes), by, levels)
        assert self._fitted.imputations is not None
        return self._fitted.imputations

    def regress(self, model: Model) -> Influence:
        """The coefficients that the whole target would give, of the columns given to `impute`."""
        regressions = Regressions(self.impute(()), model)
        repeats = regressions.linearisations()
        self._fitted.notes += regressions.notes
        self._fitted.warnings += regressions.warnings
        if self.call.of_these_rows:
            helds = self.impute(()).helds
            repeats = [
                replace(one, influence=of_these_rows(one.influence, helds(number)))
                for number, one in enumerate(repeats)
            ]
        if len(repeats) == 1:  # Another outcome's repeats must each find their match.
            repeats *= self.call.options["repeats"] if self.call.keys_rows else 1
        return self.pooled(repeats)

    # Means of a regression at altered rows, as the call's estimand binds them to its studies.

    def table_of_means(
        self, studies: Sequence[Study] = (), weighted_as: Solution | None = None
    ) -> Answer:
        """For all the outcomes at once, which share their folds and their weights.

        Those may be the weights of an earlier solution, for the same rows and the same contrast.
        """
        solution = self.cross_fit(studies, weighted_as)
        means, table = self.means(solution), Table(solution.analysis)
        if self._fitted.imputations is not None:
            naive = effects.naive_means(self._fitted.imputations, self._contrast_call, solution)
            means = replace(means, naive=naive)
        if self.call.small_groups is not None:
            means = replace(
                means, small_groups=small_groups_of_means(solution, self.call.small_groups)
            )
        influence = table.influence(means)
        estimates = table.estimates(means, influence)
        if (bounds := self.call.options["bounds"]) is not None:
            estimates = replace(estimates, limits=table.limits_of_means(bounds))
        return self.answer(
            influence,
            estimates=estimates,
            question=solution.analysis.designs[0].question,
            jacobian=table.jacobian(solution.influence.values),
            are_effects=not solution.analysis.designs[0].is_mean,
            bounds=table.bounds,
        )

    @cached_property
    def studies(self) -> list[Study]:
        """One for each outcome or class. With predicted inputs, they have only the labeled rows."""
        call = self._contrast_call
        studies = call.studies()
        if self._has_predicted_inputs:
            roles, needs = studies[0].roles, studies[0].roles.needs
            read = [
                *self.call.named.responses,
                needs.treatment,
                roles.by,
                *(roles.covariates or ()),
            ]
            read += map(self.call.header.find, self.call.covariates or ())
            read += [*needs.covariates, *needs.carried]
            self._impute([name for name in read if name is not None], None)
        elif self.call.named.predicted_inputs:
            notes = self.observability.notes
            studies = [replace(study, notes=(*study.notes, *notes)) for study in studies]
        return studies

    def analysis(self, studies: Sequence[Study] = ()) -> Analysis:
        """Of the `studies`, or of others derived from them. It fits nothing."""
        analysis = make_analysis(self._contrast_call, studies or self.studies)
        self._solver.prepared(analysis)
        return analysis

    def cross_fit(
        self, studies: Sequence[Study] = (), weighted_as: Solution | None = None
    ) -> Solution:
        analysis, imputations = self.analysis(studies), self._fitted.imputations
        if imputations is not None:  # The labeled rows are weighted up to the target.
            weight = np.mean([imputations.weight(r) for r in range(analysis.repeats)], axis=0)
            analysis = self.analysis(effects.reweighted(studies or self.studies, weight))
        if weighted_as is not None:
            fits = [repeat.helds[0].nuisances for repeat in weighted_as.repeats]
            analysis = Analysis([replace(one, weighted_as=fits) for one in analysis.designs])
        return self._solver(analysis)

    def means(self, solution: Solution) -> Influence:
        """The solution's K means, as the target has them."""
        fitted = self._adopt(solution)
        if fitted.imputations is None:
            if self.call.of_these_rows:
                every = [of_these_rows(one.influence, one.helds) for one in solution.repeats]
                return Influence.pooled(every)
            if not self.is_bayesian:
                return solution.influence
            fitted.sampled = Sampled.of(solution.analysis, self._number)
            means, fitted.findings = posterior_of_means(solution, fitted.findings, fitted.sampled)
            return means
        repeats = []
        for number, repeat in enumerate(solution.repeats):
            found = effects.with_imputed_rows(
                fitted.imputations, number, repeat, repeat.influence, effects.debiased_means(repeat)
            )
            means = effects.with_finite_sample_term(found.influence, repeat)
            if self.call.of_these_rows:
                means = of_these_rows(means, fitted.imputations.helds(number))
            repeats.append(replace(found, influence=means))
        return self.pooled(repeats)

    def project(
        self, solution: Solution, basis: Basis, combinations: Floats
    ) -> tuple[Influence, Confounding | None]:
        """The mean outcome along the dose, as coefficients of a basis: by response, then scope.

        With them comes what bounds a confounder's bias in some `combinations` of the basis.
        """
        fitted, repeats, confounding = self._adopt(solution), [], []
        for number, repeat in enumerate(solution.repeats):
            projected = [DoseScores(fit).projected(basis, combinations) for fit in repeat.debiased]
            confounding.append(Confounding.stack([bounds for _, bounds in projected]))
            found = Linearisation.stack([curve for curve, _ in projected])
            if fitted.imputations is not None:
                scopes = solution.analysis.designs[0].scopes
                averaged = averaged_projection(basis, scopes, combinations.shape[1])
                found = effects.with_imputed_rows(
                    fitted.imputations, number, repeat, found.influence, averaged
                )
            repeats.append(found)
        fitted.notes += RowScores.of(solution, 0).notes
        return self.pooled(repeats), None if fitted.imputations else confounding[0]

    # The end of every request, and the answer.

    def pooled(self, repeats: Sequence[Linearisation]) -> Influence:
        """Over the repeats; and with a Bayesian regression, from its draws."""
        cross_fitted, fitted = Influence.pooled([r.influence for r in repeats]), self._fitted
        if not self.is_bayesian:
            return cross_fitted
        if fitted.sampled is None:
            modelled = fitted.imputations or fitted.solution
            assert modelled is not None
            fitted.sampled = Sampled.of(modelled.analysis, self._number)
        drawn = posterior_of_linearised(repeats, fitted.sampled, self.call.options["seed"])
        if not repeats[0].is_corrected_by_model:
            fitted.notes.append(_BOOTSTRAP)
        if not fitted.disagreement:
            fitted.disagreement = disagreement(cross_fitted.estimates, drawn.values[0], drawn.se[0])
        return drawn

    def answer(self, influence: Influence, **details: Any) -> Answer:
        """With all that was fitted on the way. `details` are fields of `Answer`.

        `notes` and `warnings` are added to the engine's.
        """
        fitted, imputations = self._fitted, self._fitted.imputations
        imputing = [] if imputations is None else findings_of(imputations.solution)
        findings = [*fitted.findings, *imputing]
        if fitted.sampled is not None:
            assert influence.draws is not None
            plug_in = influence.draws.plug_in[:, 0]
            findings = [with_model(found, fitted.sampled, plug_in) for found in findings]
        design, notes, warnings = (
            findings[0].design,
            [*fitted.notes],
            [*fitted.warnings, *fitted.disagreement],
        )
        treatment = design.study.layout.treatment
        known: dict[str, Any] = {
            "call": self.call,
            "influence": influence,
            "question": replace(design.question),
            "findings": findings,
            "sampling_design": design,
            "models": {**findings[0].models, **_first_labeling(findings)},
            "covariates": [covariate.name for covariate in design.study.layout.covariates],
            "treatment": None if treatment is None else treatment.name,
            "solution": fitted.solution,
            "unplanned": _NOT_A_SAMPLE if self.call.of_these_rows else "",
        }
        judged: list[Judged | Message] = []
        if imputations is not None:
            observability, models = imputations.observability, findings[-len(imputing)].models
            notes = [*observability.notes, *notes]
            known |= {
                "sampling_design": imputations.design,
                "imputes": True,
                "partly_observed": observability.columns,
                "models": {
                    **(findings[0].models if fitted.findings else {}),
                    **_models_of(imputations, models, self.is_bayesian),
                },
            }
            if not imputations.is_complete:
                judged = list(imputations.judged())
            elif not fitted.findings:
                known["only_checks"] = ("copies", "size")
        elif treatment is None and design.question.are_outcome_means:
            judged = list(judged_means(findings))
        known["judged"] = [one for one in judged if isinstance(one, Judged)]
        notes += [one for one in judged if isinstance(one, Message)]
        details["notes"] = [*dict.fromkeys([*notes, *details.get("notes", ())])]
        details["warnings"] = [*warnings, *details.get("warnings", ())]
        if "estimates" not in details:
            details["estimates"] = influence.estimates
        return Answer(**known | details)

    @cached_property
    def observability(self) -> Observability:
        call = self.call
        return Observability.of(
            call.frame,
            call.second,
            call.named.responses,
            call.named.predictions,
            call.options["target"],
        )

    @cached_property
    def _has_predicted_inputs(self) -> bool:
        """Whether a treatment or a covariate is known only in the labeled rows."""
        named = self.call.named
        return bool(named.predicted_inputs and {*self.observability.columns} - {*named.responses})

    @cached_property
    def _contrast_call(self) -> Call:
        call, named = self.call, self.call.named
        if not named.predicted_inputs:
            return call
        observability = self.observability
        if self._has_predicted_inputs:
            labeled = call.as_if_complete(call.frame.iloc[np.flatnonzero(observability.is_labeled)])
            return replace(labeled, left_out=call.frame[~observability.is_labeled])
        # Every row has the predicted inputs. Their predictions are still no covariates.
        idle = {name for key in named.predicted_inputs for name in named.predictions[key]}
        idle -= {*observability.prediction_columns, *map(call.header.find, call.covariates or ())}
        kept = call.frame.loc[:, [name not in idle for name in call.frame.columns]]
        return replace(call, frame=kept).having(predictions=dict(observability.predictions))

    def _impute_for_moments(self) -> Imputations:
        call = self.call
        read = [call.header.require(name, "which the estimand reads") for name in self._declared]
        # A column that is read is a covariate, and so predicts the outcome already.
        predictions = call.named.predictions.items()
        others = {column: [n for n in names if n not in read] for column, names in predictions}
        self.call = replace(call.having(predictions=others), keys_rows=True)
        swept = self.call.named.predicted_inputs if call.covariates is None else ()
        return self.impute([*read, *swept])

    def _impute(
        self, needed: Sequence[Hashable], by: Hashable | None, levels: Sequence[Hashable] = ()
    ) -> None:
        call = replace(self.call, keys_rows=self.call.keys_rows or self.is_bayesian)
        self._fitted.imputations = Imputations(
            call, self.observability, needed, by, self._solver, levels
        )

    def _adopt(self, solution: Solution) -> _Fitted:
        self._fitted.solution, self._fitted.findings = solution, findings_of(solution)
        return self._fitted


def _of_unlabeled_levels(column: Hashable, every: Sequence[LevelMeans]) -> Iterator[Message]:
    """Refuses a level that has no labels at all."""
    if unlabeled := [level for (level,) in every[0].unlabeled]:
        raise InputError(
            f"No row with {show(column)} = {listed(unlabeled, 4)} has a label, so nothing tells "
            "how the predictions err there. Label some of those rows, or drop them.",
            code="no-overlap",
            column=column,
        )
    if cells := [f"{level} in {group}" for one in every[1:] for group, level in one.unlabeled]:
        yield Message(
            f"There is no label, and so no estimate, for {wording.some_of(cells, 4)}.",
            "groups-without-labels",
            option="by",
        )


def _first_labeling(findings: Sequence[Findings]) -> dict[str, str]:
    """The first response may need no model of its labels, as when every row has it."""
    models = [found.models["labeling"] for found in findings if "labeling" in found.models]
    return {"labeling": models[0]} if models else {}


def _models_of(
    imputations: Imputations, fitted: Mapping[str, str], is_bayesian: bool
) -> dict[str, str]:
    model = fitted.get("surrogate", fitted["regression"])
    if imputations.is_complete:
        return {"plug-in": model} if is_bayesian else {}
    return {"imputation": model, "labeling": fitted.get("labeling", balanced(fitted["riesz"]))}
