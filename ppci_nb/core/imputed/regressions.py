"""Regressions of the labeled rows, corrected by the same regressions on imputed rows.

The target's is solved on a sample. A pass over all its rows then gives a Newton step, which leaves
an error of the order of one over the sample's size, so one pass is nearly always enough.
"""

from __future__ import annotations

import operator
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from ppci_nb.arrays import Floats, Integers
from ppci_nb.core.design import Design
from ppci_nb.core.estimates import Label
from ppci_nb.core.few_events import Events
from ppci_nb.core.imputed import glm
from ppci_nb.core.imputed.auxiliary import Imputations, over_unlabeled, plain_weights
from ppci_nb.core.imputed.controls import Controls, Linearised, corrected, in_target, least_noise
from ppci_nb.core.imputed.glm import Copies, Diverged
from ppci_nb.core.imputed.imputation import Imputation, Imputed, Predicted, complete
from ppci_nb.core.imputed.scopes import Model, OfOutcome, Sandwich, Scopes
from ppci_nb.core.influence import Comparator, FullDataInfluence, Influence
from ppci_nb.core.readings import Linearisation
from ppci_nb.core.sums import Contributions, Sums, variances
from ppci_nb.data.points import spaced
from ppci_nb.data.records import Response, Rows
from ppci_nb.data.variables import Variable
from ppci_nb.errors import InputError, Message
from ppci_nb.io.limits import check_size
from ppci_nb.io.origin import show

_SAMPLE_ROWS, _SAMPLE_CELLS = 10_000, 10_000_000
_MAX_PASSES = 8
# The most that a last step may move a labeled row's linear predictor. Its error is the square.
_LAST_STEP = 0.25
# So that the sample has every level, the labeled rows have this share of it at the least.
_LEAST_SHARE = 0.01
_MARGIN = 1e-6
# With every label, the usual sandwich stands unless leverage raises a standard error by more.
_MAX_UNDERSTATEMENT = 1.1


@dataclass(frozen=True, eq=False)
class _Fit:
    """Of the labeled rows as they are."""

    scopes: Scopes
    beta: Floats
    values: Floats
    sandwich: Sandwich
    gradients: Floats


class Regressions:
    """For each response, for everyone and in each group. Making it checks that they exist."""

    def __init__(self, imputations: Imputations, model: Model) -> None:
        self._imputations, self._model = imputations, model
        self._design, study = imputations.design, imputations.design.study
        self._rows = rows = study.labeled
        functions: Mapping[str, OfOutcome | None] = {"": None}
        functions = model.functions or functions
        responses = [
            partial(_expected, variable, response, function)
            for variable, response in imputations.responses
            for function in functions.values()
        ]
        scopes, self.notes = Scopes(model, responses, ()), list[Message]()
        if scopes.classes > 1:  # All the classes are in each group's one regression.
            scoped = [
                (r, group) for group in (None, *study.groups) for _, r in imputations.responses[1:]
            ]
            self.labels = [
                Label(r.column, r.label, group, term) for r, group in scoped for term in model.names
            ]
        else:
            self.labels = [
                Label(response.column, response.label, group, function or term)
                for _, response in imputations.responses
                for function in functions
                for group in (None, *study.groups)
                for term in model.names
            ]
        width = (3 + scopes.classes) * len(self.labels)
        check_size(len(rows), width, "The regression", "Use fewer terms or groups.")
        self._copies = scopes.copies([complete(imputations.modelled, rows, imputations.truth)])
        self._alone: _Fit | None = None
        if not model.fixed_effects or imputations.is_complete:
            self._alone = self._fit_alone(scopes)
            self._scopes = self._alone.scopes
        else:
            self._scopes = self._absorbing_in_target(scopes)
            with suppress(InputError):  # The labels may be too scattered over the levels.
                self._alone = self._fit_alone(scopes)
        absorbed = self._scopes.absorbed
        self.notes += [note for one in absorbed[:1] for note in one.notes]
        self.warnings = [w for one in absorbed[:1] for w in one.warnings(model.family)]

    def _fit_alone(self, scopes: Scopes) -> _Fit:
        rows, weight = self._rows, plain_weights(self._rows)
        if self._model.fixed_effects:
            scopes = scopes.absorbing(
                self._copies, rows.group, weight, rows.cluster, self._phrases()
            )
        fit = self._fit(
            scopes.with_bases(self._copies, rows.group, rows.weight, self._phrases()), weight
        )
        if not scopes.absorbed:
            return fit
        sandwich, factors = fit.sandwich, scopes.level_factors
        plain = factors * np.repeat(
            [one.cluster_factor for one in scopes.absorbed], len(self._model.names)
        )
        widened = replace(
            sandwich, plain=sandwich.plain * plain, corrected=sandwich.corrected * factors
        )
        return replace(fit, sandwich=widened)

    def _absorbing_in_target(self, scopes: Scopes) -> Scopes:
        """On all its rows, with the first repeat's imputed outcomes."""
        design, labeled, imputation = self._design, self._rows, self._imputations.imputation(0)
        unlabeled, limits = design.study.unlabeled, self._range_of_imputed_outcomes()
        assert unlabeled is not None
        width = len(self._model.names) + len(scopes.responses) + len(self._model.fixed_effects)
        remedy = "Use fewer terms, or a sample of the unlabeled rows."
        check_size(unlabeled.size, 3 * width, "Absorbing the fixed effects", remedy)
        score = _Score(scopes, np.empty(0), limits)

        def gathered(rows: Rows, is_labeled: bool = False) -> list[tuple[Any, ...]]:
            copies = score.copies(imputation.fitted(rows, imputation.folds(rows, is_labeled)))
            return [(copies, rows.group, rows.weight, rows.cluster)]

        others = over_unlabeled(design, gathered, operator.add, width + imputation.cost)
        copies, groups, weights, clusters = zip(*gathered(labeled, True), *others, strict=True)
        # A level that only the labeled rows have is centred on them, even if they have no weight.
        kappa, weight = max(design.kappa, 1e-9), np.concatenate(weights)
        weight[: len(labeled)] *= kappa / labeled.weight.sum()
        weight[len(labeled) :] *= (1 - kappa) / unlabeled.total_weight
        cluster = None if any(part is None for part in clusters) else np.concatenate(clusters)
        scopes = scopes.absorbing(
            Copies.concatenate(copies),
            np.concatenate(groups),
            weight,
            cluster,
            self._phrases("rows"),
        )
        return scopes.with_bases(self._copies, labeled.group, labeled.weight, self._phrases())

    def linearisations(self) -> list[Linearisation]:
        """For each draw of the folds."""
        repeats = range(len(self._imputations.solution.repeats))
        if self._imputations.is_complete:
            return [self._of_complete_rows()]
        return [self._with_imputed_rows(repeat) for repeat in repeats]

    def _of_complete_rows(self) -> Linearisation:
        fit, cluster = self._alone, self._rows.cluster
        assert fit is not None
        rows = fit.sandwich.plain
        plain, with_leverage = (variances(self._root(r)) for r in (rows, fit.sandwich.corrected))
        if np.any(with_leverage > _MAX_UNDERSTATEMENT**2 * plain):
            rows = fit.sandwich.corrected
            text = (
                "Some terms rest on few rows or clusters, so the standard errors are corrected "
                f"for leverage ({'HC3' if cluster is None else 'CR3'})."
            )
            self.notes.append(Message(text, "leverage-corrected"))
        influence = Influence.of_rows(
            fit.values, rows, 0 * rows, fit.sandwich.weights, cluster, self._design.labeled_keys
        )
        if events := self._events(self._fitted(fit)):
            influence = influence.with_events(events)
        alone = Comparator(fit.values, influence.parts.asymptotic, shares_fits=True)
        influence = replace(influence, labels_alone=alone, full_data=self._full_data(fit))
        imputations, score = self._imputations, _Score(self._scopes, fit.beta, None)
        weight = plain_weights(self._rows)
        return Linearisation(
            replace(influence, labels=self.labels),
            fit.values,
            lambda: imputations.readings(imputations.imputation(0), score, weight, fit.gradients),
            is_corrected_by_model=False,
        )

    def _with_imputed_rows(self, repeat: int) -> Linearisation:
        imputations, rows, scopes = self._imputations, self._rows, self._scopes
        weight = imputations.weight(repeat)
        fit = self._fit(scopes, weight)
        score = _Score(scopes, fit.beta, self._range_of_imputed_outcomes())
        true_scores = scopes.scores(self._copies, rows.group, fit.beta)
        imputation = imputations.targeted(repeat, score, true_scores, weight, scopes.family.limits)
        controls = self._controls(_Filler(score, imputation, True), weight)
        naive = None
        if len(controls.in_target) > 1:
            naive = Comparator(controls.in_target[1].values, controls.root(1, rows.cluster))

        def rows_of(labels: Predicted) -> Floats:
            copies = scopes.copies([complete(imputations.modelled, rows, labels)])
            return weight[:, None] * scopes.scores(copies, rows.group, fit.beta) @ fit.gradients

        weights, (variable, response) = fit.sandwich.weights, imputations.responses[0]
        events, floor = None, np.zeros(len(fit.values))
        if imputations.modelled.columns == (variable.column,):
            predicted = imputation.predicted(rows, imputation.labeled_folds)[variable.column]
            events = self._events(variable.expected(predicted, response))
        if events is None:
            floor = least_noise(imputations.helds(repeat), imputations.truth, rows_of, weights)
        # A level's imputed effect has seen its rows' labels, and cancels only at λ = 1.
        is_tuned = imputations.is_tuned and not scopes.absorbed
        influence = corrected(
            self._design,
            Linearised(fit.values, fit.sandwich.corrected),
            weights,
            controls if is_tuned else controls.first(),
            floor,
            is_tuned,
        )
        if events is not None:
            influence = influence.with_events(events)
        alone = self._labels_alone()
        return Linearisation(
            replace(influence, labels=self.labels, labels_alone=alone, naive=naive),
            controls.in_target[0].values,
            lambda: imputations.readings(imputation, score, weight, fit.gradients),
        )

    def _fitted(self, fit: _Fit) -> Floats:
        """The first regression's linear predictor in the labeled rows."""
        return next(fit.scopes.each(self._copies, self._rows.group))[2].eta(fit.beta[0])[0]

    def _labels_alone(self) -> Comparator | None:
        if self._alone is None:
            return None
        fit, rows = self._alone, self._alone.sandwich.corrected
        alone = Influence.of_rows(
            fit.values, rows, 0 * rows, fit.sandwich.weights, self._rows.cluster
        )
        if events := self._events(self._fitted(fit)):
            alone = alone.with_events(events)
        return Comparator(fit.values, alone.root)

    def _events(self, fitted: Floats) -> Events | None:
        """If the coefficients are weighted sums of one outcome that has two values."""
        model, y = self._model, self._copies.y[0]
        is_a_sum = model.family.name == "linear" and model.functions is None and y.shape[1] == 1
        if not is_a_sum or len(values := np.unique(y)) != 2:
            return None
        return Events(1.0 * (y[:, 0] > values[0]), np.ptp(values), 1 * (fitted > values.mean()))

    def _controls(self, filler: _Filler, weight: Floats) -> Controls:
        try:
            return _controls(filler, self._design, weight)
        except (_NoNaiveEstimate, Diverged, np.linalg.LinAlgError):
            pass
        try:
            return _controls(replace(filler, with_naive=False), self._design, weight)
        except (Diverged, np.linalg.LinAlgError):
            raise self._unidentified_in_target() from None

    def _range_of_imputed_outcomes(self) -> tuple[float, float] | None:
        """Just inside the family's limits, which a fitted mean may be beyond."""
        observability, (low, high) = self._imputations.modelled, self._model.family.limits
        (outcome,) = observability.outcomes
        if outcome.column not in observability.columns:
            return None
        largest = outcome.amounts.max(initial=0.0) or 1.0
        return low + _MARGIN * min(largest, 1.0), high - _MARGIN

    def _fit(self, scopes: Scopes, weight: Floats) -> _Fit:
        rows, copies, betas = self._rows, self._copies, []
        for block, inside, data in scopes.each(copies, rows.group):
            try:
                betas.append(glm.fit(scopes.family, data, weight[inside]))
            except Diverged as error:
                label = self.labels[block * len(error.direction)]
                raise glm.separation(
                    copies.b[0, inside],
                    scopes.block_bases[block] @ error.direction,
                    self._model.names,
                    show(Response(label.outcome, None if scopes.classes > 1 else label.label).name),
                    self._phrases()[block % len(scopes.bases)],
                ) from None
        beta = np.array(betas)
        return _Fit(
            scopes,
            beta,
            scopes.coefficients(beta),
            scopes.sandwich(copies, rows.group, beta, weight, rows.cluster),
            scopes.gradients(scopes.hessians(copies, rows.group, beta, weight)),
        )

    def _full_data(self, fit: _Fit) -> FullDataInfluence:
        """H⁻¹ b (y − g) at the labeled rows' fit, on the line through two typical outcomes."""
        scopes, responses = self._scopes, self._imputations.responses
        variable, codec = responses[0][0], self._design.study.codec
        ends = np.array([0.0, 1.0])
        if variable.is_number:
            y = variable.expected(self._imputations.truth[variable.column])
            ends = np.quantile(y, [0.16, 0.84], method="nearest")
            ends = ends if np.ptp(ends) > 0 else np.array([y.min(), y.max()])
        functions = (self._model.functions or {"": lambda frame, y, response: y}).values()
        of_response = np.repeat(np.eye(len(responses)), len(self.labels) // len(responses), axis=0)

        def at(frame: pd.DataFrame) -> tuple[Floats, Floats]:
            rows = codec.recoded(frame)
            ones = np.ones(len(rows))
            copies = self._model.copies([(rows.frame, ones, ones)])

            def errors(y: Floats) -> Floats:
                return (
                    scopes.scores(replace(copies, y=y[None]), rows.group, fit.beta) @ fit.gradients
                )

            if scopes.classes > 1:  # Their indicators sum to one.
                slopes = np.stack([errors(np.outer(ones, y)) for y in np.eye(scopes.classes)], -1)
                return slopes.mean(axis=-1), slopes - slopes.mean(axis=-1, keepdims=True)
            low, high = (
                errors(
                    np.transpose(
                        [f(rows.frame, end * ones, r) for _, r in responses for f in functions]
                    )
                )
                for end in ends
            )
            slopes = (high - low) / np.ptp(ends)
            return low - ends[0] * slopes, slopes[..., None] * of_response

        return FullDataInfluence([response for _, response in responses], at)

    def _root(self, rows: Floats) -> Floats:
        return Contributions.of(rows, self._rows.cluster).root()

    def _unidentified_in_target(self) -> InputError:
        """Raises the error that names a term, if the sample of the unlabeled rows shows one."""
        design = self._design
        assert design.study.unlabeled is not None
        rows = design.study.unlabeled.sample
        b = self._model.regressors(self._imputations.with_any_labels(rows))
        if design.kappa == 0:
            for scope, phrase in enumerate(self._phrases("unlabeled rows")):
                glm.orthonormal_basis(b, _in_scope(rows, scope), self._model.names, phrase)
        return InputError(
            "Separation: the regression has no finite coefficients in the target, though it has in "
            "the labeled rows. Look for extreme values of the terms in the unlabeled rows.",
            code="separation",
        )

    def _phrases(self, noun: str = "") -> list[str]:
        """The rows of each scope, in words."""
        study = self._design.study
        usual = "labeled rows" if self._imputations.observability.variables else "rows"
        rows = f"the {noun or usual}"
        return [rows, *(f"{rows} with {study.roles.by} = {show(group)}" for group in study.groups)]


def _expected(
    variable: Variable, response: Response, function: OfOutcome | None, imputed: Imputed
) -> Floats:
    if function is None:
        return variable.expected(imputed.outcomes[variable.column], response)
    return imputed.expected(lambda y: function(imputed.frame, y, response), variable, response)


def _in_scope(rows: Rows, scope: int) -> Floats:
    return rows.weight * (scope == 0 or rows.group == scope - 1)


class _NoNaiveEstimate(Exception):
    """The predictions cannot stand in for the labels."""


@dataclass(frozen=True, eq=False)
class _Score:
    """A `FullScore`, at the labeled rows' `beta`."""

    scopes: Scopes
    beta: Floats
    outcome_range: tuple[float, float] | None

    def copies(self, imputations: Iterable[Imputed]) -> Copies:
        copies = self.scopes.copies(imputations)
        if self.outcome_range is None:
            return copies
        return replace(copies, y=copies.y.clip(*self.outcome_range))

    def __call__(self, imputations: Iterable[Imputed], rows: Rows, fold: Integers) -> Floats:
        return self.scopes.scores(self.copies(imputations), rows.group, self.beta)


@dataclass(frozen=True, eq=False)
class _Filler:
    score: _Score
    imputation: Imputation
    with_naive: bool

    def __call__(self, rows: Rows, fold: Integers) -> list[Copies]:
        """For each control: by the fitted model, and with the predictions taken as true."""
        fitted = self.score.copies(self.imputation.fitted(rows, fold))
        if not self.with_naive:
            return [fitted]
        scopes, stated = self.score.scopes, self.imputation.naive(rows, fold)
        try:
            naive = None if stated is None else scopes.copies([stated])
        except InputError as error:  # As when a term takes the log of a prediction of zero.
            raise _NoNaiveEstimate from error
        low, high = scopes.family.limits
        if naive is None or naive.y.min() < low or naive.y.max() > high:
            raise _NoNaiveEstimate
        return [fitted, naive]


def _controls(fill: _Filler, design: Design, weight: Floats) -> Controls:
    """`weight` carries the labeled rows to the target."""
    scopes, rows = fill.score.scopes, design.study.labeled
    every, in_labeled = fill(rows, fill.imputation.labeled_folds), []
    for copies in every:
        beta = scopes.fit(copies, rows.group, weight, fill.score.beta)
        sandwich = scopes.sandwich(copies, rows.group, beta, weight, rows.cluster)
        in_labeled.append(Linearised(scopes.coefficients(beta), sandwich.corrected))

    share, betas = rows.weight / rows.weight.sum(), _on_a_sample(fill, design, every)
    for _ in range(_MAX_PASSES):
        scores, hessians = _evaluated(scopes, every, rows.group, betas, share)
        sums, unlabeled_hessians = _over_unlabeled(fill, design, betas)
        hessians = design.sampling.plug_in(hessians, unlabeled_hessians / sums.total[-1])
        mean = design.sampling.plug_in(share @ scores, sums.mean)
        steps = np.linalg.solve(hessians, mean.reshape(*betas.shape, 1))[..., 0]
        betas = betas + steps
        moves = (
            np.abs(data.b @ step[block]).max()
            for copies, step in zip(every, steps, strict=True)
            for block, _, data in scopes.each(copies, rows.group)
        )
        if scopes.family.name == "linear" or max(moves) < _LAST_STEP:
            break
    else:
        raise Diverged(steps[0, 0])
    gradients = block_diag(*map(scopes.gradients, hessians))
    if scopes.absorbed:
        gradients = gradients * np.tile(scopes.level_factors, len(hessians))
    labeled, unlabeled = in_target(design, scores, sums, gradients)
    pairs = zip(betas, np.hsplit(labeled, len(betas)), strict=True)
    in_whole = [Linearised(scopes.coefficients(beta), errors) for beta, errors in pairs]
    return Controls(in_labeled, in_whole, unlabeled, sums.clusters)


def _on_a_sample(fill: _Filler, design: Design, labeled: Sequence[Copies]) -> Floats:
    """(controls, B, p)."""
    study, scopes, start = design.study, fill.score.scopes, fill.score.beta
    assert study.unlabeled is not None
    width = fill.imputation.count * scopes.classes * start.shape[1] + fill.imputation.cost
    most = min(_SAMPLE_ROWS, _SAMPLE_CELLS // width)
    rows = study.unlabeled.sample.take(spaced(len(study.unlabeled.sample), most))
    kappa = max(design.kappa, _LEAST_SHARE)
    weight = np.append(
        kappa * study.labeled.weight / study.labeled.weight.sum(),
        (1 - kappa) * rows.weight / (rows.weight.sum() or 1.0),
    )
    group = np.append(study.labeled.group, rows.group)
    pairs = zip(labeled, fill(rows, fill.imputation.unlabeled_folds(rows)), strict=True)
    return np.array([scopes.fit(Copies.concatenate(pair), group, weight, start) for pair in pairs])


def _evaluated(
    scopes: Scopes, every: Sequence[Copies], group: Integers, betas: Floats, weight: Floats
) -> tuple[Floats, Floats]:
    """The scores, (n, controls B p), and the Hessians, (controls, B, p, p)."""
    pairs = list(zip(every, betas, strict=True))
    return (
        np.hstack([scopes.scores(copies, group, beta) for copies, beta in pairs]),
        np.array([scopes.hessians(copies, group, beta, weight) for copies, beta in pairs]),
    )


def _over_unlabeled(fill: _Filler, design: Design, betas: Floats) -> tuple[Sums, Floats]:
    keys = design.unlabeled_keys

    def summarise(rows: Rows) -> tuple[Sums, Floats]:
        every = fill(rows, fill.imputation.unlabeled_folds(rows))
        scores, hessians = _evaluated(fill.score.scopes, every, rows.group, betas, rows.weight)
        return Sums.of(rows, scores, keys(rows)), hessians

    copies = fill.imputation.count * fill.score.scopes.classes
    width = betas.size + copies * betas.shape[-1] + fill.imputation.cost
    return over_unlabeled(design, summarise, lambda a, b: (a[0] + b[0], a[1] + b[1]), width)
