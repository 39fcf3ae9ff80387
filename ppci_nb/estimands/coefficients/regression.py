"""`Coefficients`: the regression of the labeled rows, corrected by that of imputed rows."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ppci_nb import wording
from ppci_nb.arrays import Floats
from ppci_nb.core.estimates import Estimates, Label
from ppci_nb.core.estimation import Repeat, VarianceParts, solve
from ppci_nb.core.findings import Answer, answer_of
from ppci_nb.core.imputed import glm
from ppci_nb.core.imputed.auxiliary import (
    auxiliary_means,
    every_judgement,
    plain_weights,
    target_weights,
)
from ppci_nb.core.imputed.controls import (
    Controls,
    Corrected,
    Linearised,
    corrected,
    least_noise,
    over_repeats,
)
from ppci_nb.core.imputed.identification import orthonormal_basis, separation
from ppci_nb.core.imputed.imputation import Imputation, Predicted, complete, true_beliefs
from ppci_nb.core.imputed.regressions import imputed_regressions
from ppci_nb.core.imputed.sandwich import Sandwich
from ppci_nb.core.imputed.scopes import Scopes
from ppci_nb.core.problem import Comparator, Contest, Derived, Judged, Problem
from ppci_nb.core.sums import Contributions, Units, variances
from ppci_nb.data import Rows
from ppci_nb.data.calls import Call
from ppci_nb.data.hidden import Observability
from ppci_nb.errors import InputError
from ppci_nb.estimands import Coefficients, Question
from ppci_nb.estimands.terms import INTERCEPT, Regressors, Terms, parse_terms
from ppci_nb.estimands.terms.cells import refuse_gaps
from ppci_nb.io.limits import check_size
from ppci_nb.io.origin import listed, show
from ppci_nb.io.spelling import distinct

# With every label, the usual sandwich stands unless leverage raises a standard error by more.
_MAX_UNDERSTATEMENT = 1.1
_MIN_UNITS, _MIN_EVENTS_PER_TERM = 8, 5


@dataclass(frozen=True, eq=False)
class _Fit:
    """Of the labeled rows as they are."""

    beta: Floats
    values: Floats
    sandwich: Sandwich


@dataclass(frozen=True, eq=False)
class _Found:
    repeats: Sequence[Corrected]
    units: Floats
    """How many equally informative rows or clusters each coefficient rests on."""
    notes: Sequence[str] = ()
    labels_alone: Comparator | None = None
    naive: Comparator | None = None
    judged: Sequence[Judged] = ()


class Regression(Problem):
    def __init__(self, call: Call, estimand: Coefficients) -> None:
        terms, (outcome,) = parse_terms(estimand.terms, call.header), call.named.outcomes
        if outcome in terms.columns:
            raise InputError(f"Column {show(outcome)} cannot be both the outcome and a term.")
        self._hidden = hidden = Observability.of(
            call.frame, call.second, (outcome,), call.named.predictions
        )
        by = call.options["by"]
        if by is not None and call.header.find(by) in hidden.columns:
            raise InputError(
                f"by={show(by)} must be known in every row. For its levels' own slopes, cross it "
                "with the terms in a formula."
            )
        for name in terms.columns:
            if name not in hidden.columns:
                refuse_gaps(call.frame[name])
        self._unsettled = terms.settled_by(hidden.columns)
        self._family = glm.FAMILIES[estimand.family]
        self._check_outcome()
        self._analysis = auxiliary_means(call, hidden, (*terms.columns, outcome), by)
        self.designs = self._analysis.designs
        self._rows = self.designs[0].study.labeled
        self._truth = true_beliefs(hidden, call.frame)
        if not hidden.variables:  # The outcome is then the auxiliary response, and no covariate.
            self._rows = replace(self._rows, frame=self._rows.frame.copy(deep=False))
            self._rows.frame[outcome] = call.frame[outcome].array
        filled = complete(hidden, self._rows, self._truth)
        regressors = self._regressors(terms, filled.frame, call.frame)
        self._names, groups = regressors.names, self.designs[0].study.groups
        width = len(self._names) * (len(groups) + 1)
        check_size(len(self._rows), 4 * width, "The regression", "Use fewer terms or groups.")
        self._scopes = Scopes(self._family, regressors, hidden.outcomes[0], ())
        self._copies = self._scopes.copies([filled])
        b, weight, group = self._copies.b[0], self._rows.weight, self._rows.group
        bases = [
            orthonormal_basis(b, weight * (scope == 0 or group == scope - 1), self._names, rows)
            for scope, rows in enumerate(self._phrases())
        ]
        self._scopes = replace(self._scopes, bases=bases)
        self._alone = self._fit(plain_weights(self._rows))

    def answer(self) -> Derived:
        auxiliary = answer_of(solve(self._analysis))
        is_complete = auxiliary.design.unlabeled is None
        found = self._of_complete_rows() if is_complete else self._with_imputed_rows(auxiliary)
        values, root = over_repeats(found.repeats)
        labels = self._labels()
        df = np.maximum(found.units - 1, 1.0)
        parts = np.mean([own.parts(np.eye(len(values))) for own in found.repeats], axis=0)
        if found.labels_alone is not None:
            parts[:, 3] = found.labels_alone.se**2
        return Derived(
            auxiliary.solution,
            Estimates.normal(labels, values, root, df),
            auxiliary.findings,
            asked=self._question(),
            sampled=auxiliary.design,
            variance_parts=[VarianceParts(*row) for row in parts.tolist()],
            contributions=np.mean([own.contributions[:, 0] for own in found.repeats], axis=0),
            labels_alone=found.labels_alone,
            naive=found.naive,
            judged=found.judged,
            contests=[
                Contest(np.array(own.places), (*own.players, own.reference))
                for own in self._scopes.regressors.contests
            ],
            only_checks=("copies", "size") if is_complete else None,
            notes=[*self._hidden.notes, *found.notes, *self._of_centres(in_products=False)],
            warnings=[
                *self._hidden.warnings,
                *self._of_centres(in_products=True),
                *self._warnings(labels, found.units),
            ],
            hidden=self._hidden.columns,
            settings={"family": self._family.name},
        )

    def score_of_any_rows(self) -> tuple[list[Label], Callable[[Rows, float], Floats]]:
        """The table's rows; and H⁻¹ b (y − g) at the labeled rows' fit, for any rows and y."""
        scopes, beta, weight = self._scopes, self._alone.beta, plain_weights(self._rows)
        gradients = scopes.gradients(scopes.hessians(self._copies, self._rows.group, beta, weight))

        def score(rows: Rows, y: float) -> Floats:
            ones = np.ones((1, len(rows)))
            copies = glm.Copies(scopes.regressors(rows.frame)[None], y * ones, ones)
            return scopes.scores(copies, rows.group, beta) @ gradients

        return self._labels(), score

    def _of_complete_rows(self) -> _Found:
        sandwich, cluster = self._alone.sandwich, self._rows.cluster
        rows, notes = sandwich.plain, []
        if np.any(self._se(sandwich.corrected) > _MAX_UNDERSTATEMENT * self._se(rows)):
            rows = sandwich.corrected
            notes.append(
                "Some terms rest on few rows or clusters, so the standard errors are corrected "
                f"for leverage ({'HC3' if cluster is None else 'CR3'})."
            )
        found = Corrected.uncontrolled(Linearised(self._alone.values, rows), cluster)
        return _Found([found], sandwich.units, notes)

    def _with_imputed_rows(self, auxiliary: Answer) -> _Found:
        fits, every, repeats = zip(*map(self._corrected, auxiliary.solution.repeats), strict=True)
        units = np.mean([fit.sandwich.units for fit in fits], axis=0)
        if (theirs := every[0].unlabeled.by_unit) is not None:
            units = np.minimum(units, len(theirs))
        weight = target_weights(auxiliary.solution.repeats[0].debiased[0].fit.held)
        return _Found(
            repeats,
            units,
            labels_alone=Comparator(self._alone.values, self._se(self._alone.sandwich.corrected)),
            naive=_at_their_word(every[0], self._rows.cluster),
            judged=every_judgement(auxiliary.design, self._hidden, self._truth, weight),
        )

    def _se(self, rows: Floats) -> Floats:
        return np.sqrt(variances(Contributions.of(rows, self._rows.cluster).root()))

    def _corrected(self, repeat: Repeat) -> tuple[_Fit, Controls, Corrected]:
        helds, rows, scopes = [own.fit.held for own in repeat.debiased], self._rows, self._scopes
        weight = target_weights(helds[0])
        own, imputation = self._fit(weight), Imputation.of(self._hidden, helds, self._truth)
        try:
            controls = imputed_regressions(scopes, imputation, helds[0], weight, own.beta)
        except (glm.Diverged, np.linalg.LinAlgError):
            raise self._unidentified_in_target() from None
        gradients = scopes.gradients(scopes.hessians(self._copies, rows.group, own.beta, weight))

        def rows_of(beliefs: Predicted) -> Floats:
            copies = scopes.copies([complete(self._hidden, rows, beliefs)])
            return weight[:, None] * scopes.scores(copies, rows.group, own.beta) @ gradients

        floor = least_noise(helds, self._truth, rows_of, own.sandwich.rows)
        linearised = Linearised(own.values, own.sandwich.corrected)
        return own, controls, corrected(linearised, controls, rows.cluster, floor)

    def _fit(self, weight: Floats) -> _Fit:
        scopes, rows, betas = self._scopes, self._rows, []
        for (scope, inside, own), phrase in zip(
            scopes.each(self._copies, rows.group), self._phrases(), strict=True
        ):
            try:
                betas.append(glm.fit(self._family, own, weight[inside]))
            except glm.Diverged as error:
                b, direction = self._copies.b[0, inside], scopes.bases[scope] @ error.direction
                outcome = show(scopes.outcome.column)
                raise separation(b, direction, self._names, outcome, phrase) from None
        beta = np.array(betas)
        sandwich = scopes.sandwich(self._copies, rows.group, beta, weight, rows.cluster)
        return _Fit(beta, scopes.coefficients(beta), sandwich)

    def _unidentified_in_target(self) -> InputError:
        """Raises the error that names a term, if the sample of the unlabeled rows shows one."""
        design = self.designs[0]
        assert design.study.unlabeled is not None
        rows = design.study.unlabeled.sample
        b = self._scopes.regressors(self._with_any_labels(rows))
        for scope, phrase in enumerate(
            self._phrases("unlabeled rows") if design.kappa == 0 else ()
        ):
            weight = rows.weight * (scope == 0 or rows.group == scope - 1)
            orthonormal_basis(b, weight, self._names, phrase)
        return InputError(
            "Separation: the regression has no finite coefficients in the target, though it has in "
            "the labeled rows. Look for extreme values of the terms in the unlabeled rows."
        )

    def _regressors(self, terms: Terms, labeled: pd.DataFrame, given: pd.DataFrame) -> Regressors:
        """Centres and knots come from all rows, lest the terms depend on which have labels."""
        design = self.designs[0]
        regressors = terms.fit(_with_declared_levels(labeled, given, terms.columns))
        if design.study.unlabeled is None or design.kappa == 1:
            return regressors
        others = self._with_any_labels(design.study.unlabeled.sample)
        regressors(others)  # Refuses a level that has no labels.
        every_row = pd.concat([labeled, others], ignore_index=True, join="inner")
        return terms.fit(_with_declared_levels(every_row, given, terms.columns))

    def _with_any_labels(self, rows: Rows) -> pd.DataFrame:
        """With the labeled rows' values of the hidden columns, over and over."""
        cycled = np.arange(len(rows)) % len(self._rows)
        beliefs = {name: values[cycled] for name, values in self._truth.items()}
        return complete(self._hidden.past_the_labels(), rows, beliefs).frame

    def _phrases(self, noun: str = "") -> list[str]:
        """The rows of each scope, in words."""
        study = self.designs[0].study
        rows = f"the {noun or ('labeled rows' if self._hidden.variables else 'rows')}"
        return [rows, *(f"{rows} with {study.roles.by} = {show(group)}" for group in study.groups)]

    def _check_outcome(self) -> None:
        (outcome,), (low, high) = self._hidden.outcomes, self._family.limits
        if not outcome.is_number and len(outcome.levels) > 1:
            raise InputError(
                f"The outcome {show(outcome.column)} has the classes {listed(outcome.levels)}, and "
                "a regression needs numbers, or no and yes. Make a column that is 1 for one class "
                "and 0 for the rest."
            )
        if len(seen := outcome.amounts) and (seen[0] < low or seen[-1] > high):
            raise InputError(
                f"family={self._family.name!r} needs an outcome "
                f"{'from 0 to 1' if high == 1 else 'of zero or more'}, and {show(outcome.column)} "
                f"runs from {seen[0]:g} to {seen[-1]:g}. Recode it, or use family='linear'."
            )

    def _labels(self) -> list[Label]:
        outcome, first = self._scopes.outcome.column, self._names[0]
        return [
            Label(outcome, None, group, name, name != INTERCEPT or name == first)
            for group in (None, *self.designs[0].study.groups)
            for name in self._names
        ]

    def _question(self) -> Question:
        family, (first, *others) = self._family, self._names
        others = [wording.shortened(name) for name in others if name != INTERCEPT]
        company = wording.listed(others) if len(others) <= 4 else f"{len(others)} other terms"
        outcome = self._scopes.outcome
        regressed = f"{outcome.column}" + (
            "" if len(outcome.amounts) else f" = {outcome.levels[1]}"
        )
        return replace(
            self.designs[0].question,
            name="Coefficient",
            phrase=f"the coefficient of {first}"
            + (f" ({family.unit})" if family.unit else "")
            + f" in the {family.name.replace('pois', 'Pois')} regression of {regressed}"
            + (f" that also has {company}" if others else ""),
            assumptions=(
                "The coefficients describe associations: they are the ones that this regression "
                "would give if every row had its labels. The model need not be true.",
            ),
            are_outcome_means=False,
        )

    def _of_centres(self, in_products: bool) -> Iterator[str]:
        if names := [name for name, own in self._unsettled.items() if own == in_products]:
            moved = "the terms that it multiplies" if in_products else "its own coefficients"
            yield (
                f"The centre or the knots of {listed(names)} come from the labeled rows alone, and "
                f"count as fixed. With every label they would differ, and so would {moved} and "
                "the intercept. To choose them yourself, write as in I(x - 40)."
            )

    def _warnings(self, labels: Sequence[Label], units: Floats) -> Iterator[str]:
        if len(scarce := np.flatnonzero(units < _MIN_UNITS)):
            names = [
                labels[row].term + ("" if labels[row].group is None else f" in {labels[row].group}")
                for row in scarce[np.argsort(units[scarce], kind="stable")]
            ]
            noun = "labeled row" if self._rows.cluster is None else "cluster"
            yield (
                f"Small sample: the coefficient{'s' * (len(names) > 1)} of {listed(names)} rest"
                f"{'s' * (len(names) == 1)} on as few as {wording.count(units.min(), noun)}, so "
                "the interval there is rough and may be too narrow. Label more such rows, or merge "
                "levels."
            )
        y = self._copies.y[0, self._rows.weight > 0]
        events = int(min(np.sum(y != 0), np.sum(y != self._family.limits[1])))
        if self._family.name != "linear" and events < _MIN_EVENTS_PER_TERM * len(self._names):
            yield (
                f"Small sample: there are {wording.count(events, 'labeled row')} with the rarer "
                f"outcome for {wording.count(len(self._names), 'term')}, so the coefficients are "
                "biased away from zero. Label more rows, or use fewer terms."
            )


def _at_their_word(controls: Controls, cluster: Units | None) -> Comparator | None:
    if len(controls.in_target) < 2:
        return None
    return Comparator(controls.in_target[1].values, np.sqrt(variances(controls.root(1, cluster))))


def _with_declared_levels(
    cleaned: pd.DataFrame, given: pd.DataFrame, names: Sequence[Hashable]
) -> pd.DataFrame:
    """Cleaning keeps a pandas category's values, but not that it is one, nor its order."""
    cleaned = cleaned.copy(deep=False)
    for name in names:
        if isinstance(dtype := given[name].dtype, pd.CategoricalDtype):
            levels = distinct(pd.Series(dtype.categories))[1]
            if cleaned[name].isin(levels).all():
                cleaned[name] = pd.Categorical(cleaned[name], levels, dtype.ordered)
    return cleaned
