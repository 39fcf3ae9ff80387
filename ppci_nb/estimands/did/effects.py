"""Each comparison's effect, with every row's contribution to its error.

With covariates the engine debiases it as any ATT. With none it is a difference of means. A group
too small to be cross-fitted is compared with a ridge regression of the others on the covariates,
and on the shapes that the default regression finds in those others. So are the middling groups of
a design with very many comparisons, which then share their shapes.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ppci_nb import progress
from ppci_nb.arrays import Floats, Integers
from ppci_nb.core.answer import Answer
from ppci_nb.core.influence import Influence
from ppci_nb.core.small_samples import leverage_factor
from ppci_nb.core.sums import effective_size
from ppci_nb.data.calls import Call, labeling_column
from ppci_nb.data.design import read_clusters
from ppci_nb.data.records import Needs, Rows, Study
from ppci_nb.errors import InputError
from ppci_nb.estimands.base import Engine, Estimand, Question, treatment_of
from ppci_nb.estimands.did.comparisons import Comparison
from ppci_nb.estimands.did.outcomes import Outcomes, PseudoOutcomes
from ppci_nb.estimands.did.table import LongTable
from ppci_nb.estimands.mean import Mean
from ppci_nb.io.origin import listed
from ppci_nb.learners.contrast import Contrast, arm_means, mean_contrast
from ppci_nb.learners.features.training import InnerFold, Sample, Training
from ppci_nb.learners.regression.adaptive import Adaptive

_MIN_ROWS, _MIN_CLUSTERS = 15, 8
_RIDGE = 1.0
_MANY_COMPARISONS, _MIDDLING_COHORT, _ROWS_PER_COVARIATE = 100, 300, 20
_SHARED_PATTERNS = 3
_MIN_ROWS_FOR_SHAPES, _TUNING_FOLDS = 50, 4
# Of the untreated rows' effective number, under the regression's weights, over the cohort's size.
_MIN_RELATIVE_SIZE = 0.25
_ARM, _CLUSTER, _WEIGHT = "DiD group", "DiD cluster", "DiD weight"


@dataclass(frozen=True)
class SignedArms(Estimand):
    """Σ sign × γ(arm, Z) among the rows of the last arm: one cohort's effect in one period.

    In a panel it is the ATT of the change. For cross-sections there are four arms, and the
    representer is ±P(last arm | Z) / P(own arm | Z).
    """

    signs: Mapping[str, float]

    def needs(
        self, frame: pd.DataFrame, outcome: Hashable, covariates: Sequence[Hashable] | None
    ) -> Needs:
        return Needs(_ARM, "discrete", treatment_in_unlabeled=True)

    def bind(self, study: Study, smooth: bool) -> Question:
        levels = treatment_of(study).levels
        signs, last = np.array([self.signs[arm] for arm in levels]), levels.index([*self.signs][-1])

        def contrast(rows: Rows) -> Contrast:
            inside, whole = (rows.points.d == last).astype(float), arm_means(rows.points, signs)
            terms = (replace(term, coefficient=term.coefficient * inside) for term in whole.terms)
            return Contrast(whole.points, tuple(terms), inside)

        ones = (1.0,) * len(levels)
        return Question("DiD", "", contrast, means={"effect": ones}, differences=(ones,))


@dataclass(frozen=True, eq=False)
class Effect:
    """Arrays have an entry for each of the comparison's rows."""

    comparison: Comparison
    outcomes: PseudoOutcomes
    value: float
    errors: Floats
    noise: Floats
    """The part of `errors` that only more labels would shrink."""
    weights: Floats
    """On the pseudo-outcomes."""
    residual: Floats
    """Of the pseudo-outcomes, about their regression on the arm and the covariates."""
    stand_ins: Floats | None = None
    """Like `errors`, if the cohort is one cluster: the controls' errors stand in for its own."""
    is_extrapolated: bool = False
    labels_alone: Effect | None = None
    """With predicted covariates."""

    def had_it(self, outcomes: Outcomes) -> Effect:
        """Other outcomes, under the same weights and regression."""
        arm, other = self.comparison.arm, outcomes.of_comparison(self.comparison)
        change = self.weights * (other.values - self.outcomes.values)
        centres = np.bincount(arm, change) / np.bincount(arm, self.weights)
        errors = self.errors + change - self.weights * centres[arm]
        return replace(self, value=self.value + change.sum(), errors=errors)


class Effects:
    """Of one response, for everyone or in one group."""

    def __init__(
        self, engine: Engine, table: LongTable, outcomes: Outcomes, where: str = ""
    ) -> None:
        """`where` follows a comparison's name."""
        self._engine, self._table, self._outcomes, self._where = engine, table, outcomes, where
        partial = engine.observability.columns
        self._predicted = [name for name in table.covariates if name in partial]
        self.answers: list[Answer] = []
        """Of those that were cross-fitted."""
        self.linear: set[int] = set()
        """The cohorts that were too small for that, and with too few rows to show a shape."""

    def of(self, comparisons: Sequence[Comparison]) -> list[Effect]:
        """Those with the same rows share their folds and their weights."""
        table, unit = self._table, self._table.adoption.unit
        if self._predicted:
            each = progress.each("Comparing cohorts", comparisons)
            return list(map(self._with_predicted_covariates, each))
        alike: dict[tuple[bytes, bytes], list[Comparison]] = {}
        for one in comparisons:
            rows = one.rows if unit is None or table.has_changing_inputs else unit[one.rows]
            alike.setdefault((rows.tobytes(), one.arm.tobytes()), []).append(one)
        are_many = len(comparisons) > _MANY_COMPARISONS and table.call.has_default_models
        sets = progress.each("Comparing cohorts", alike.values())
        found = {e.comparison: e for some in sets for e in self._of_same_rows(some, are_many)}
        return [found[one] for one in comparisons]

    def _of_same_rows(self, some: Sequence[Comparison], are_many: bool) -> Iterator[Effect]:
        table, first = self._table, some[0]
        every = [self._outcomes.of_comparison(one) for one in some]
        z = np.empty((len(first.rows), 0))
        shapes = [z] * len(some)
        if table.covariates:
            can_cross_fit = self._is_large(first, slice(None))
            can_cross_fit &= all(np.ptp(one.values) for one in every)
            sizes = np.bincount(first.arm)
            may_share = are_many and len(some) > _SHARED_PATTERNS and sizes[-1] < _MIDDLING_COHORT
            study = None if can_cross_fit and not may_share else self._encoded(first)
            if study is None or (can_cross_fit and not _suits_a_line(study, sizes)):
                yield from self._cross_fitted(some, every)
                return
            z, values = np.nan_to_num(study.labeled.points.z), [one.values for one in every]
            if may_share:
                patterns = _leading_patterns(np.column_stack(values), first.arm)
                shapes = [np.hstack([self._shapes(study, first, y) for y in patterns])] * len(some)
            else:
                shapes = [self._shapes(study, *pair) for pair in zip(some, values, strict=True)]
        weight, cluster = table.weight[first.rows], table.cluster[first.rows]
        for comparison, outcomes, found in zip(some, every, shapes, strict=True):
            yield _linear(comparison, outcomes, np.hstack([z, found]), weight, cluster)

    def _encoded(self, comparison: Comparison) -> Study:
        noise = np.random.default_rng(0).normal(size=len(comparison.rows))
        call = replace(self._call(comparison, {"a stand-in outcome": noise}), estimand=Mean())
        return call.studies()[0]

    def _shapes(self, study: Study, comparison: Comparison, y: Floats) -> Floats:
        """(rows, features): the curves, steps and products that each arm but the last shows."""
        rows, found = study.labeled, []
        points = replace(rows.points, z=np.nan_to_num(rows.points.z))
        whole = Sample.of(replace(rows, y=y), mean_contrast(points))
        has_shapes = len(study.layout.features) > 1 or any(
            feature.kind == "number" for feature in study.layout.features
        )
        for arm in range(len(comparison.signs) - 1) if has_shapes else ():
            sample = whole.take(np.flatnonzero(comparison.arm == arm))
            if len(sample) < _MIN_ROWS_FOR_SHAPES:
                self.linear.add(comparison.cohort)
            elif np.ptp(sample.y) > 0:
                folds = (sample.take(slice(at, None, _TUNING_FOLDS)) for at in range(_TUNING_FOLDS))
                training = Training(tuple(map(InnerFold, folds)), study.layout)
                fit = Adaptive().fit(training, self._table.call.options["seed"])
                found += [basis(points) for kind, _, basis in fit.terms if kind != "line"]
                if fit.memorised == 1:  # It took trees, which are no terms.
                    found.append(fit(points)[:, None] / sample.y.std())
        return np.hstack([points.z[:, :0], *found])

    def _is_large(self, comparison: Comparison, among: slice | Integers) -> bool:
        arm, arms = comparison.arm[among], len(comparison.signs)
        if np.bincount(arm, minlength=arms).min() < _MIN_ROWS:
            return False
        clusters = pd.Series(self._table.cluster[comparison.rows][among]).groupby(arm).nunique()
        return bool(clusters.min() >= max(_MIN_CLUSTERS, self._table.call.options["folds"]))

    def _cross_fitted(
        self, some: Sequence[Comparison], every: Sequence[PseudoOutcomes]
    ) -> Iterator[Effect]:
        columns = {self._name(one): y.values for one, y in zip(some, every, strict=True)}
        answer = self._engine.on(self._with_arms(some[0], columns)).table_of_means()
        self.answers.append(answer)
        for row, (comparison, outcomes) in enumerate(zip(some, every, strict=True)):
            found, errors = answer.influence, answer.influence.contributions(row)
            weights, fitted = _weights_and_fit(answer, row)
            yield Effect(
                comparison,
                outcomes,
                float(found.values[row]),
                self._sized(comparison, errors, found.se[row]),
                weights * outcomes.scatter,
                weights,
                outcomes.values - fitted,
            )

    def _with_predicted_covariates(self, comparison: Comparison) -> Effect:
        """The engine corrects the estimate of the rows that have them, and any labeled outcome."""
        outcomes = self._outcomes.of_comparison(comparison)
        is_labeled = self._engine.observability.is_labeled[comparison.rows]
        labeled = np.flatnonzero(is_labeled & ~np.isnan(outcomes.values))
        if not self._is_large(comparison, labeled):
            raise InputError(
                f"Too few labels: to adjust for {listed(self._predicted)}, "
                f"{self._name(comparison)} needs {_MIN_ROWS} labeled rows, from {_MIN_CLUSTERS} "
                "clusters, in both the cohort and its controls. In a panel, label a unit in every "
                "period.",
                code="too-few-rows",
                option="predictions",
            )
        call = self._with_predictions(comparison, outcomes.values)
        engine = self._engine.on(call)
        solution = engine.cross_fit()
        primary = solution.analysis.primary(0)
        found, alone = engine.means(solution).linear(primary), solution.influence.linear(primary)
        self.answers.append(answer := engine.answer(found))
        noise, weights, of_labels = np.zeros((3, len(comparison.rows)))
        (rows,) = found.labeled
        noise[labeled] = rows.errors[0] @ rows.into[:, 0]
        weights[labeled], of_labels[labeled] = (
            _weights_and_fit(answer, 0)[0],
            alone.contributions(0),
        )
        errors = self._sized(comparison, _by_row(found, call), found.se[0])
        effect = Effect(comparison, outcomes, found.values[0], errors, noise, weights, 0 * noise)
        of_labels = self._sized(comparison, of_labels, alone.se[0])
        return replace(
            effect, labels_alone=replace(effect, value=alone.values[0], errors=of_labels)
        )

    def _sized(self, comparison: Comparison, errors: Floats, se: float) -> Floats:
        """Stretched to the engine's standard error, which has its finite-sample terms."""
        seen = np.linalg.norm(np.bincount(self._table.cluster[comparison.rows], errors))
        return errors * se / (seen or 1.0)

    def _name(self, comparison: Comparison) -> str:
        cohort, period = (
            self._table.adoption.names[t] for t in (comparison.cohort, comparison.period)
        )
        return f"{self._outcomes.response.name} of cohort {cohort} in {period}{self._where}"

    def _with_predictions(self, comparison: Comparison, y: Floats) -> Call:
        given, name = self._table.call, self._name(comparison)
        call = self._with_arms(comparison, {name: y})
        predictions = {column: list(given.named.predictions[column]) for column in self._predicted}
        read = [column for columns in predictions.values() for column in columns]
        labeling = given.options["labeling"]
        if np.isnan(y).any() and comparison.later is not None:
            labeling = "auto"  # No known probability is that of a label in both periods.
        if (probabilities := labeling_column(labeling)) is not None:
            read.append(given.header.require(probabilities, "the labeling probabilities"))
        for column in read:
            call.frame[column] = given.frame[column].array[comparison.rows]
        periods = {"before": comparison.rows, "after": comparison.later}
        for column in given.named.predictions_of(self._table.outcome) if np.isnan(y).any() else ():
            for when, rows in periods.items():
                if rows is not None:
                    call.frame[f"{column}, {when}"] = given.frame[column].array[rows]
                    predictions.setdefault(name, []).append(f"{column}, {when}")
        shown = given.shown and given.shown.take(comparison.rows)
        call = replace(call, keys_rows=True, shown=shown)
        return call.having(predictions=predictions, labeling=labeling, repeats=1)

    def _with_arms(self, comparison: Comparison, outcomes: Mapping[str, Floats]) -> Call:
        call = self._call(comparison, outcomes)
        call.frame[_ARM] = np.array([*comparison.signs])[comparison.arm]
        return call

    def _call(self, comparison: Comparison, outcomes: Mapping[str, Floats]) -> Call:
        table, rows = self._table, comparison.rows
        frame = table.call.frame.iloc[rows][list(table.covariates)].assign(**outcomes)
        cluster, weight = table.cluster[rows], table.weight[rows]
        roles = {
            "cluster": _CLUSTER if len(np.unique(cluster)) < len(cluster) else None,
            "weights": _WEIGHT if np.ptp(weight) > 0 else None,
        }
        for name, values in zip(roles.values(), (cluster, weight), strict=True):
            if name is not None:
                frame[name] = values
        call = Call(frame, None, SignedArms(comparison.signs), table.call.options)
        if self._engine.is_bayesian:  # The draws are of the outcome's model in the whole table.
            call = call.having(regression="auto")
        return call.having(
            outcome=[*outcomes],
            covariates=None if table.call.covariates is None else table.covariates,
            predictions=None,
            labeling="auto",
            bounds=None,
            by=None,
            **roles,
        )


def _suits_a_line(study: Study, sizes: Integers) -> bool:
    """Whether the controls suffice for a regression that is hardly shrunk and has all levels."""
    layout = study.layout
    return not layout.coded and sizes[:-1].min() >= _ROWS_PER_COVARIATE * max(
        len(layout.features), 5
    )


def _leading_patterns(outcomes: Floats, arm: Integers) -> Floats:
    """(patterns, rows): the principal components of outcomes, (rows, comparisons), within arms.

    A trend that bends with the covariates shows more plainly in these than in any one period.
    """
    centred = outcomes - pd.DataFrame(outcomes).groupby(arm).transform("mean").to_numpy()
    return np.linalg.svd(centred, full_matrices=False)[0][:, :_SHARED_PATTERNS].T


def _weights_and_fit(answer: Answer, number: int) -> tuple[Floats, Floats]:
    """Of one design's labeled rows, over the repeats."""
    replicates = answer.findings[number].replicates
    weights = np.mean([one.held.labeled.share * one.residual_weight for one in replicates], axis=0)
    return weights, np.mean([one.fitted for one in replicates], axis=0)


def _by_row(effect: Influence, call: Call) -> Floats:
    """The contributions of labeled and unlabeled rows alike. A cluster's rows share its sum."""
    units = np.arange(len(call.frame), dtype=np.uint64)
    if call.options["cluster"] is not None:
        units = read_clusters(call.frame[_CLUSTER], call.header.origin)
    assert effect.errors.by_key is not None
    sums = effect.errors.by_key.reindex(units).to_numpy()[:, 0]
    _, place, counts = np.unique(units, return_inverse=True, return_counts=True)
    return sums / counts[place]


def _linear(
    comparison: Comparison, outcomes: PseudoOutcomes, z: Floats, weight: Floats, cluster: Integers
) -> Effect:
    """Each other arm's regression is read at the cohort's covariates, so it is a weighted mean."""
    y, signs = outcomes.values, [*comparison.signs.values()]
    is_last = comparison.arm == len(signs) - 1
    share = weight[is_last] / weight[is_last].sum()
    weights, residual, correction, stand_ins = np.zeros((4, len(y)))
    effect, sizes, is_lone = y[is_last], [], _for_few(cluster[is_last]) == 0
    for arm, sign in enumerate(signs[:-1]):
        inside = comparison.arm == arm
        mass = weight[inside] / weight[inside].mean()
        centre = np.average(z[inside], axis=0, weights=mass)
        x, there = z[inside] - centre, z[is_last] - centre
        solver = np.linalg.solve(x.T * mass @ x + _RIDGE * np.eye(len(centre)), x.T * mass)
        level, slopes = np.average(y[inside], weights=mass), solver @ y[inside]
        effect = effect + sign * (level + there @ slopes)
        implied = mass / mass.sum() + share @ there @ solver
        weights[inside], residual[inside] = sign * implied, y[inside] - level - x @ slopes
        leverage = np.einsum("np,pn->n", x, solver)
        correction[inside] = leverage_factor(leverage) * _for_few(cluster[inside])
        sizes.append(effective_size(implied) / min(effective_size(mass), effective_size(share)))
        if is_lone and arm < len(signs) // 2:  # The arms of the controls come first.
            stand_ins[inside] = np.sqrt(len(np.unique(cluster[inside])))
    value = float(share @ effect)
    weights[is_last], residual[is_last] = share, effect - value
    correction[is_last] = _for_few(cluster[is_last])
    errors = weights * residual * correction
    return Effect(
        comparison,
        outcomes,
        value,
        errors,
        weights * outcomes.scatter * correction,
        weights,
        residual,
        stand_ins * errors if is_lone else None,
        min(sizes) < _MIN_RELATIVE_SIZE,
    )


def _for_few(cluster: Integers) -> float:
    """Makes up for errors taken about their own mean. One cluster shows none of its own."""
    count = len(np.unique(cluster))
    return float(np.sqrt(count / (count - 1))) if count > 1 else 0.0
