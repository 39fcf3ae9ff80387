"""The means of the partly observed columns, which are cross-fitted for their nuisances' sake.

With V all that every row has, they give E[L | V] for each such column L, and the weights r(V) that
carry the labeled rows to the target.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, reduce

import numpy as np
import pandas as pd

from ppci_nb.arrays import Floats, Integers, T
from ppci_nb.core.answer import Judged
from ppci_nb.core.choices import make_analysis, outcome_bounds
from ppci_nb.core.design import Analysis, Design
from ppci_nb.core.estimation import Solution
from ppci_nb.core.findings import Findings
from ppci_nb.core.heldout import HeldOut
from ppci_nb.core.imputed.fluctuation import FullScore, TargetedImputation, score_slopes
from ppci_nb.core.imputed.imputation import Imputation, Predicted, complete, true_values
from ppci_nb.core.links import Link, link_between
from ppci_nb.core.question import PlainMean
from ppci_nb.core.readings import Reading
from ppci_nb.core.sums import Units
from ppci_nb.data.calls import Call
from ppci_nb.data.observability import Observability
from ppci_nb.data.points import Points, spaced
from ppci_nb.data.records import Needs, Response, Rows, Study
from ppci_nb.data.variables import MAX_CODES, Variable
from ppci_nb.errors import InputError, Message
from ppci_nb.io.limits import chunk_rows
from ppci_nb.io.origin import Origin, listed, show
from ppci_nb.io.spelling import in_order
from ppci_nb.learners.contrast import mean_contrast
from ppci_nb.learners.features.training import Sample

# The squared loss can give a weight below zero, under which a likelihood has no maximum.
_LEAST_WEIGHT = 1e-3
# Of the unlabeled rows at which posterior draws are read. The draws' spread counts their sampling.
_MAX_READ_ROWS, _MAX_READ_CELLS = 20_000, 20_000_000


class Imputations:
    """The models of a call's partly observed columns. Nothing is fitted until it is asked for.

    If every row has every column, the outcomes stand in for them, and little is fitted.
    """

    def __init__(
        self,
        call: Call,
        observability: Observability,
        needed: Sequence[Hashable],
        by: Hashable | None,
        solve: Callable[[Analysis], Solution],
        levels: Sequence[Hashable] = (),
    ) -> None:
        """`needed` are the columns that the estimate reads, and `levels` any fixed effects'."""
        self.call, self.observability, self._solve = call, observability, solve
        self.modelled = observability if observability.variables else observability.of_outcomes()
        self.analysis = auxiliary_means(call, observability, needed, by, levels)
        self.design = self.analysis.designs[0]
        self.truth = true_values(self.modelled, call.frame)

    @cached_property
    def solution(self) -> Solution:
        return self._solve(self.analysis)

    @property
    def is_complete(self) -> bool:
        """Whether the target has no rows to impute."""
        return self.design.unlabeled is None

    @property
    def responses(self) -> list[tuple[Variable, Response]]:
        """The outcomes that are numbers, and each class of the others."""
        outcomes = self.modelled.outcomes
        return [(variable, response) for variable in outcomes for response in variable.responses]

    def helds(self, repeat: int) -> list[HeldOut]:
        return self.solution.repeats[repeat].helds

    def weight(self, repeat: int) -> Floats:
        """(n,): each labeled row's sampling weight times r(V), scaled to sum to one."""
        held = self.helds(repeat)[0]
        weights = held.labeled.share
        if held.unlabeled is not None:
            weights = weights * held.residual_weight.clip(min=_LEAST_WEIGHT)
        return weights / weights.sum()

    def imputation(self, repeat: int) -> Imputation:
        return Imputation.of(self.modelled, self.helds(repeat), self.truth)

    @property
    def is_tuned(self) -> bool:
        """Whether the imputation's weight λ is estimated. TMLE and a posterior take it whole."""
        return self.design.method == "ee" and not self.design.regression.has_posterior

    def targeted(
        self,
        repeat: int,
        score: FullScore,
        true_scores: Floats,
        weight: Floats,
        limits: tuple[float, float] = (-np.inf, np.inf),
    ) -> Imputation:
        """Moved along `score` under TMLE, and else as it was fitted. `limits` bound outcomes."""
        imputation = self.imputation(repeat)
        if self.design.method == "ee":
            return imputation
        amounts = [variable for variable in self.modelled.variables if not variable.levels]
        links = {variable.column: self.link(variable, limits) for variable in amounts}
        labeled = self.design.study.labeled, self.helds(repeat)[0].labeled.fold
        return TargetedImputation.solving(imputation, score, links, labeled, weight, true_scores)

    def link(self, variable: Variable, limits: tuple[float, float] = (-np.inf, np.inf)) -> Link:
        """The scale on which TMLE keeps an amount within its limits, or the user's bounds."""
        if variable.column not in self.call.named.outcomes:
            return Link()
        if (given := self.call.options["bounds"]) is not None:
            outcome_bounds(self.studies_of(variable)[0], given)  # Refuses values outside them.
            limits = given
        return link_between(*limits, self.truth[variable.column])

    def studies_of(self, variable: Variable) -> list[Study]:
        """One for an amount, or for the second of two classes; and else one for each class."""
        studies = (design.study for design in self.analysis.designs)
        return [study for study in studies if study.response.column == variable.column]

    def with_any_labels(self, rows: Rows) -> pd.DataFrame:
        """With the labeled rows' own labels, over and over."""
        cycled = np.arange(len(rows)) % len(self.design.labeled)
        labels = {name: values[cycled] for name, values in self.truth.items()}
        return complete(self.modelled.past_the_labels(), rows, labels).frame

    @cached_property
    def labeled_outcomes(self) -> Predicted:
        """Whether every row has them or not."""
        return complete(self.modelled, self.design.study.labeled, self.truth).outcomes

    def in_table(self, values: Callable[[Rows, bool], Floats]) -> Floats:
        """For each row of a single table, in order. `values` is told if its rows are labeled."""
        study = self.design.study
        of_labeled = values(study.labeled, True)
        every = np.empty((len(study.is_labeled), *of_labeled.shape[1:]), of_labeled.dtype)
        every[study.is_labeled] = of_labeled
        for places, found in self._of_unlabeled(lambda rows: values(rows, False)):
            every[places] = found
        return every

    def readings_in_table(
        self, response: Response, fitted: Floats, units: Units, slopes: Floats, plug_in: Floats
    ) -> Iterator[Reading]:
        """From one response's `fitted` values in a single table, and (rows, P) slopes in them."""
        (variable,) = (one for one in self.modelled.variables if one.column == response.column)
        studies, offset, scale = self.studies_of(variable), 0.0, 1.0
        if len(variable.levels) == 2:  # The one model is of the second class.
            offset, second = variable.expected(np.eye(2), response)
            scale = second - offset
        study = studies[variable.levels.index(response.label)] if studies[1:] else studies[0]
        first = self.design.study
        labeled = np.flatnonzero(first.is_labeled), points_of(first.labeled)
        for places, points in (labeled, *self._of_unlabeled(points_of)):
            modelled = (fitted[places] - offset) / scale
            scaled = (scale * rows[places] for rows in (slopes, plug_in))
            yield Reading(study, points, units[places], modelled, *scaled)

    def _of_unlabeled(self, summarise: Callable[[Rows], T]) -> list[tuple[Integers, T]]:
        """For each stretch of a single table's unlabeled rows, with their places in the table."""
        if self.is_complete:
            return []
        study = self.design.study
        places, width = np.flatnonzero(~study.is_labeled), study.labeled.points.z.shape[1]
        found = over_unlabeled(
            self.design, lambda rows: [(rows.position, summarise(rows))], operator.add, width
        )
        return [(places[position], summary) for position, summary in found]

    def readings(
        self, imputation: Imputation, score: FullScore, weight: Floats, gradients: Floats
    ) -> Iterator[Reading]:
        """Of the estimates [E_target ū + Σ w (U − ū)] @ `gradients`, which is (Q, P)."""
        design, labeled = self.design, self.design.study.labeled
        in_target = design.kappa * labeled.weight / labeled.weight.sum()
        in_target = weight if self.is_complete else in_target
        strata = [(labeled, imputation.labeled_folds, in_target, in_target - weight)]
        if design.unlabeled is not None and design.study.unlabeled is not None:
            sample = design.study.unlabeled.sample
            most = min(_MAX_READ_ROWS, _MAX_READ_CELLS // gradients.shape[0])
            rows = sample.take(spaced(len(sample), most))
            in_target = (1 - design.kappa) * rows.weight / (rows.weight.sum() or 1.0)
            strata.append((rows, imputation.unlabeled_folds(rows), in_target, in_target))
        for rows, fold, in_target, in_estimate in strata:
            predicted = self.truth if self.is_complete else imputation.predicted(rows, fold)
            slopes = score_slopes(imputation, score, rows, fold, predicted)
            points, units = points_of(rows), design.units(rows, rows is labeled)
            for variable in self.modelled.variables:
                means, toward = predicted[variable.column], slopes[variable.column] @ gradients
                if len(variable.levels) == 2:
                    means, toward = means[:, 1:], toward[:, 1:] - toward[:, :1]
                for place, study in enumerate(self.studies_of(variable)):
                    scaled = (mass[:, None] * toward[:, place] for mass in (in_estimate, in_target))
                    yield Reading(study, points, units, means[:, place], *scaled)

    def judged(self) -> Iterator[Judged | Message]:
        """Each column of predictions beside its truth, or a note on why it cannot be."""
        for variable in self.observability.variables:
            truth, names = (
                self.truth[variable.column],
                self.observability.predictions[variable.column],
            )
            yield from judgements(self.design, variable, truth, names, self.weight(0))
            yield from unmatched(self.design, variable, names)


def points_of(rows: Rows) -> Points:
    """At which a regression on everything that the rows show is read."""
    return Sample.of(rows, mean_contrast(rows.points)).extended_points


def auxiliary_means(
    call: Call,
    observability: Observability,
    needed: Sequence[Hashable],
    by: Hashable | None = None,
    levels: Sequence[Hashable] = (),
) -> Analysis:
    _refuse_idle_predictions(call, needed)
    modelled = observability if observability.variables else observability.of_outcomes()
    visible = tuple(dict.fromkeys(name for name in needed if name not in modelled.columns))
    call = replace(call, estimand=PlainMean()).having(by=by, per=None, bounds=None)
    if not observability.variables:
        needs = Needs(covariates=visible, carried=tuple(n for n in levels if n not in visible))
        if not getattr(call.options["regression"], "has_posterior", False):
            call = call.having(regression="linear")
        call = call.having(covariates=visible, riesz="linear", loss="auto", labeling="auto")
        call = call.having(folds=1, repeats=1)
    else:
        call = call.with_categories([name for name in levels if name not in visible])
        visible = tuple(dict.fromkeys([*visible, *levels]))
        call = _for_imputing(call, observability, visible)
        predictions = {*call.named.prediction_columns}
        idle = tuple(predictions - {*observability.prediction_columns})
        needs = Needs(covariates=visible, carried=idle)
    roles = [
        replace(call.roles(v.column, needs, modelled.prediction_columns), classes=v.classes)
        for v in modelled.variables
    ]
    return make_analysis(call, call.studies(roles))


def _for_imputing(call: Call, observability: Observability, visible: Sequence[Hashable]) -> Call:
    if call.options["folds"] == 1:
        raise InputError(
            f"With folds=1, the model of {listed(observability.columns)} would be judged on the "
            "rows that it was fitted to, and the interval be too narrow. Use two folds or more.",
            code="unsupported",
            option="folds",
        )
    if call.covariates is not None:
        given = (call.header.require(name, "a covariate") for name in call.covariates)
        others = [name for name in given if name not in (*observability.columns, *visible)]
        call = call.having(covariates=[*visible, *others])
    if call.options["loss"] == "auto" and call.options["riesz"] == "auto":
        call = call.having(loss="ukl")
    return replace(call, frame=observability.blanked(call.frame))


def _refuse_idle_predictions(call: Call, needed: Sequence[Hashable]) -> None:
    for column, names in call.named.predictions.items():
        if column not in needed:
            raise InputError(
                f"predictions= has predictions of {show(column)}, which is not an outcome, the "
                "treatment, a covariate or a term. Give it one of those roles, or leave it out.",
                code="bad-option",
                option="predictions",
                column=column,
            )
        if used := [name for name in names if name in needed]:
            raise InputError(
                f"Column {show(used[0])} cannot both predict {show(column)} and be used in its own "
                f"right. Use {show(column)} in its place.",
                code="column-in-two-roles",
                option="predictions",
                column=used[0],
            )


def plain_weights(rows: Rows) -> Floats:
    """(n,): those that an analyst would use on the labeled rows alone, scaled to sum to one."""
    weights = rows.weight if rows.labeling is None else rows.weight / rows.labeling
    return weights / weights.sum()


def judgements(
    design: Design, variable: Variable, truth: Floats, names: Sequence[Hashable], weight: Floats
) -> list[Judged]:
    """For each of these columns of predictions that is on the variable's own scale."""
    study, found = design.study, []
    as_classes, classes = variable, truth
    if variable.classes is None and len(variable.amounts) <= MAX_CODES:
        as_classes = variable.as_classes()
        classes = as_classes.sure_of(np.searchsorted(variable.amounts, truth[:, 0]))
    for name in names:
        predictions = study.codec.predicted(study.labeled, name)
        is_given = predictions.notna().to_numpy()
        for coded, known in ((as_classes, classes), (variable, truth)):
            if is_given.any() and (stated := coded.at_its_word(predictions)) is not None:
                found.append(
                    Judged(
                        coded,
                        name,
                        known,
                        stated,
                        weight * is_given,
                        float(weight @ ~is_given / weight.sum()),
                    )
                )
                break
    return found


def unmatched(design: Design, variable: Variable, names: Sequence[Hashable]) -> Iterator[Message]:
    """For the predictions of classes that are spelled otherwise than the labels are."""
    if variable.classes is None:
        return
    for name in names:
        predictions = design.study.codec.predicted(design.study.labeled, name)
        seen = predictions.dropna().unique().tolist()
        are_classes = predictions.dtype.kind != "f" or (
            not variable.is_number and len(seen) <= len(variable.levels)
        )
        if seen and are_classes and variable.at_its_word(predictions) is None:
            yield Message(
                f"The predictions in {show(name)} are {listed(in_order(seen), 4)}, and the labels "
                f"in {show(variable.column)} are {listed(variable.levels, 4)}. The estimate uses "
                "them all the same, but their accuracy, and any answer with them taken as true, "
                "need the same values in both. Recode one column, as with Series.map.",
                "unmatched-predictions",
                option="predictions",
                column=name,
            )


def judged_means(findings: Sequence[Findings]) -> Iterator[Judged | Message]:
    """For fits of plain means: each outcome's predictions, from the designs of its classes."""
    by_outcome: dict[Hashable, list[Findings]] = {}
    for found in findings:
        study = found.design.study
        if found.design.has_predictions and study.response.per is study.response.derived is None:
            by_outcome.setdefault(study.response.column, []).append(found)
    for column, classes in by_outcome.items():
        design, held = classes[0].design, classes[0].replicates[0].held
        y = np.column_stack([found.design.study.labeled.y for found in classes])
        levels = [found.design.study.response.label for found in classes]
        values = y[:, 0] if levels == [None] else np.array(levels, object)[y.argmax(axis=1)]
        labels, origin = pd.Series(values, name=column), Origin("the data")
        variable, weight = (
            Variable.of(labels, origin, 2),
            held.labeled.share * held.residual_weight.clip(min=_LEAST_WEIGHT),
        )
        if np.ptp(y, axis=0).any():
            names = design.study.codec.predicting(design.study.roles.predictions)
            yield from judgements(design, variable, variable.read(labels, origin), names, weight)
            yield from unmatched(design, variable, names)


def over_unlabeled(
    design: Design, summarise: Callable[[Rows], T], merge: Callable[[T, T], T], width: int
) -> T:
    """One pass, in small pieces. `width` is about how many numbers `summarise` holds for a row."""
    source, size = design.study.unlabeled, chunk_rows(width)
    columns = design.study.prediction_columns
    assert source is not None and source.reduce is not None

    def in_pieces(rows: Rows) -> T:
        rows, starts = rows.with_predictions(columns), range(0, len(rows), size)
        return reduce(merge, (summarise(rows.take(slice(at, at + size))) for at in starts))

    return source.reduce(in_pieces, merge)
