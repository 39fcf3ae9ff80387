"""Fit the regressions and the representers for each fold, on the other folds."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ppci_nb import progress
from ppci_nb.arrays import Floats, T
from ppci_nb.core.design import Design
from ppci_nb.core.folds import Split
from ppci_nb.core.known_weights import KnownRepresenter, as_assigned
from ppci_nb.core.labeling import Labeling, fit_labeling
from ppci_nb.core.labeling_pattern import LabelingPattern, fit_density_ratio
from ppci_nb.core.poststratification import Poststrata
from ppci_nb.data.layout import Feature, Layout
from ppci_nb.data.points import Points, spaced
from ppci_nb.data.records import Study
from ppci_nb.io.streams.cluster import cluster_map
from ppci_nb.learners.contrast import mean_contrast
from ppci_nb.learners.features.training import Fitted, InnerFold, Sample, Training
from ppci_nb.learners.regression import Regression

# γ is fitted to μ, which lacks the outcome's noise. This share of it is counted all the same.
_UNSEEN_SHARE = 0.5
# Under known weights the regression only lowers the variance, which more rows would hardly help.
_ENOUGH_FOR_A_TRIAL = 200_000


@dataclass(frozen=True, eq=False)
class Nuisances:
    """One fold's fits. A labeled row's residual is weighted by α × κ / π."""

    regression: Regression
    representer: Fitted
    labeling: Labeling | None = None
    """Carries the labeled rows to the whole target, when the representer does not itself."""
    surrogate: Regression | None = None
    """E[Y | X, Ŷ], to be called on `Sample.extended_points`."""
    fill: Floats | float = 0.0
    """What stands in for each covariate's missing values."""
    poststrata: Poststrata | None = None
    """With few labels, what `Scores` then does to μ or γ, and to the weights."""

    def filled(self, sample: Sample) -> Sample:
        return filled(sample, self.fill)

    @property
    def fits(self) -> dict[str, Fitted | Labeling]:
        named: dict[str, Fitted | Labeling | None] = {
            "regression": self.regression,
            "riesz": self.representer,
            "labeling": self.labeling,
            "surrogate": self.surrogate,
        }
        return {name: fit for name, fit in named.items() if fit is not None}


def fit_folds(
    designs: Sequence[Design],
    split: Split,
    inner_folds: Sequence[tuple[InnerFold, ...]],
    rng: np.random.Generator,
    repeat: int,
) -> list[list[Nuisances]]:
    """By design and fold, for designs with the same labeled rows."""
    first = designs[0]
    is_complete_trial = first.has_known_weights and first.unlabeled is None
    if is_complete_trial and len(first.labeled) > _ENOUGH_FOR_A_TRIAL:
        inner_folds = [tuple(_thinned(fold, len(one)) for fold in one) for one in inner_folds]
    wholes = [
        Training(one, design.study.layout, design.kappa, design.bounds)
        for design, one in zip(designs, inner_folds, strict=True)
    ]
    seeds = rng.integers(2**31, size=split.folds).tolist()
    has_gaps = any(_has_gaps(s) for s in (first.labeled, first.unlabeled) if s is not None)

    patterns = _labeling_patterns(designs, wholes, seeds[0])

    def fit(fold: int) -> list[Nuisances]:
        trainings = [whole.only(split.training_inner_folds(fold)) for whole in wholes]
        fill = medians(trainings[0]) if has_gaps else 0.0
        if has_gaps:
            trainings = [one.map(lambda sample: filled(sample, fill)) for one in trainings]
        by_design = dict(zip(designs, trainings, strict=True))
        fits = _Fold(by_design, patterns, wholes[0].shares, seeds[fold])
        lender = first.weighted_as[repeat][fold] if first.weighted_as else None
        return [fits.nuisances(design, fill, lender) for design in designs]

    learners = (first.regression, first.riesz)
    serial = not all(learner.thread_safe for learner in learners) or hasattr(first.labeling, "fit")
    by_fold = []
    with progress.stage("Fitting folds", split.folds) as advance:
        folds = range(split.folds)
        for fitted in map(fit, folds) if serial else cluster_map(fit, folds, lambda: advance(0)):
            by_fold.append(fitted)
            advance(1)
    return [list(by_design) for by_design in zip(*by_fold, strict=True)]


def _thinned(fold: InnerFold, count: int) -> InnerFold:
    """One of `count` inner folds."""
    rows = spaced(len(fold.labeled), _ENOUGH_FOR_A_TRIAL // count)
    return InnerFold(fold.labeled.take(rows), fold.unlabeled)


_Patterns = Mapping[tuple[int, ...], LabelingPattern | None]
"""By a study's columns of predictions."""


def _labeling_patterns(
    designs: Sequence[Design], wholes: Sequence[Training], seed: int
) -> _Patterns:
    patterns: dict[tuple[int, ...], LabelingPattern | None] = {}
    for design, whole in zip(designs, wholes, strict=True):
        if design.seeks_labeling_pattern and design.study.prediction_columns not in patterns:
            rows = whole.map(partial(filled, fill=medians(whole)))
            pattern = LabelingPattern.of(with_predictions(design, rows), seed)
            patterns[design.study.prediction_columns] = pattern
    return patterns


@dataclass(frozen=True, eq=False)
class _OutcomeFit:
    regression: Regression
    surrogate: Regression | None = None
    taught: Training | None = None
    """With predictions, all the training rows, with μ in place of their outcomes."""


class _Fold:
    """One fold's fits. Each is made once, for all the designs that can share it.

    A regression belongs to a response. Weights belong to a contrast, and probabilities of a label
    to a set of predictions; both are guided by the regressions of all the responses that they
    serve.
    """

    def __init__(
        self,
        trainings: Mapping[Design, Training],
        patterns: _Patterns,
        shares: tuple[float, float],
        seed: int,
    ) -> None:
        self._patterns = patterns
        self._trainings, self._shares, self._seed = trainings, shares, seed
        self._made: dict[Hashable, Any] = {}

    def nuisances(
        self, design: Design, fill: Floats | float, lender: Nuisances | None
    ) -> Nuisances:
        fit = self._outcome_fit(design)
        if lender is not None:
            return replace(
                lender, regression=fit.regression, surrogate=fit.surrogate, poststrata=None
            )
        labeling, representer = self._labeling(design), self._representer(design)
        return Nuisances(fit.regression, representer, labeling, fit.surrogate, fill)

    def _outcome_fit(self, design: Design) -> _OutcomeFit:
        training = self._trainings[design]

        def fit() -> _OutcomeFit:
            if design.has_surrogates:
                return _fit_with_surrogates(design, training, self._shares, self._seed)
            return _OutcomeFit(design.regression.fit(training, self._seed))

        return self._once(design.study, fit)

    def _labeling(self, design: Design) -> Labeling | None:
        if not design.has_labeling_model:
            return None
        sharing = self._sharing(design, lambda other: other.study.prediction_columns)

        def fit() -> Labeling:
            training, fits = self._trainings[design], list(map(self._outcome_fit, sharing))
            if design.has_surrogates:
                training = with_predictions(design, training)
            elif design.labeling is None:
                training = training.map(as_assigned)
            pooled = design.regression.pooled(
                [fits_of_fold.surrogate or fits_of_fold.regression for fits_of_fold in fits]
            )
            pattern = self._patterns.get(design.study.prediction_columns)
            return fit_labeling(design, training, pooled, pattern, self._seed)

        return self._once(("labeling", sharing[0]), fit)

    def _representer(self, design: Design) -> Fitted:
        if design.assignment is not None:
            return self._once(("known", design.companion), KnownRepresenter)
        sharing = self._sharing(design, lambda other: (other.companion, other.has_surrogates))

        def fit() -> Fitted:
            pooled = design.regression.pooled([self._outcome_fit(d).regression for d in sharing])
            rows = self._balanced_rows(design)
            if design.is_mean and not design.has_surrogates:  # It is the labeling's own weight.
                pattern = self._patterns.get(())
                return fit_density_ratio(design.riesz, rows, pooled, pattern, self._seed)
            return design.riesz.fit(rows, pooled, self._seed)

        return self._once(("riesz", sharing[0]), fit)

    def _balanced_rows(self, design: Design) -> Training:
        """The labeled rows; or, where π carries those to the whole target, all of its rows."""
        training, labeling, fit = (
            self._trainings[design],
            self._labeling(design),
            self._outcome_fit(design),
        )
        if labeling is None:
            return training
        if fit.surrogate is not None and fit.taught is not None:
            if not design.companion:
                return fit.taught
            return _with_outcomes_of(fit.surrogate, training.pooled(self._shares))
        if design.study.unlabeled is not None and design.study.unlabeled.has_treatment:
            return training.pooled(self._shares)
        # Only labeled rows have the treatment, so they are weighted up to the whole table.
        labeled = (inner.labeled for inner in training.inner_folds)
        weighted = (replace(sample, weight=sample.weight * labeling(sample)) for sample in labeled)
        return replace(training, inner_folds=tuple(map(InnerFold, weighted)), kappa=1.0)

    def _sharing(self, design: Design, key: Callable[[Design], Hashable]) -> list[Design]:
        alike = [other for other in self._trainings if key(other) == key(design)]
        if design.riesz.reads_outcomes:
            return [other for other in alike if other.study is design.study]
        return alike

    def _once(self, key: Hashable, make: Callable[[], T]) -> T:
        if key not in self._made:
            progress.checkpoint()
            self._made[key] = make()
        return self._made[key]


def extended_layout(study: Study) -> Layout:
    """That of `Sample.extended_points`."""
    extra = (Feature(str(name), name, "number", 0.0, 1.0) for name in study.surrogate_names)
    return replace(study.layout, features=(*study.layout.features, *extra))


def with_predictions(design: Design, training: Training) -> Training:
    """The same rows, with the predictions as further covariates."""
    return replace(
        training.map(
            lambda sample: replace(
                sample,
                contrast=mean_contrast(sample.extended_points),
                predictions=sample.predictions[:, :0],
            )
        ),
        layout=extended_layout(design.study),
    )


def _fit_with_surrogates(
    design: Design, training: Training, shares: tuple[float, float], seed: int
) -> _OutcomeFit:
    """Predictions may respond to the treatment, so they enter μ and π, but never γ or α."""
    extended = with_predictions(design, training)
    surrogate = (
        _Itself(design.study) if design.predicts_itself else design.regression.fit(extended, seed)
    )
    labeled = extended.labeled
    noise = np.average((labeled.y - surrogate(labeled.points)) ** 2, weights=labeled.weight)

    def of_surrogate(rows: Training) -> Training:
        rows = _with_outcomes_of(surrogate, rows)
        unseen = _UNSEEN_SHARE * noise * len(rows.labeled) / len(labeled)
        return replace(rows, unseen_variance=unseen)

    rows = of_surrogate(training.pooled(shares))
    # For a mean γ cancels from the estimate, and serves only to say what the predictions bought.
    alone = replace(
        training, inner_folds=tuple(InnerFold(inner.labeled) for inner in training.inner_folds)
    )
    taught = of_surrogate(alone) if design.is_mean else rows
    return _OutcomeFit(design.regression.for_fractions().fit(taught, seed), surrogate, rows)


def _with_outcomes_of(surrogate: Regression, rows: Training) -> Training:
    low, high = rows.bounds or (-np.inf, np.inf)
    return rows.map(lambda s: replace(s, y=surrogate(s.extended_points).clip(low, high)))


class _Itself(Regression):
    """μ for a response that is one of its own predictions."""

    description = "the column itself"

    def __init__(self, study: Study) -> None:
        place = study.roles.predictions.index(study.response.column)
        self._column = len(study.layout.features) + place
        self._center, self._scale = study.prediction_units[place]

    def __call__(self, points: Points) -> Floats:
        return self._center + self._scale * points.z[:, self._column]


def medians(training: Training) -> Floats:
    z = training.labeled.points.z
    seen = (column[~np.isnan(column)] for column in np.ascontiguousarray(z.T))
    return np.array([np.median(values) if len(values) else 0.0 for values in seen])


def _has_gaps(sample: Sample) -> bool:
    return bool(np.isnan(sample.points.z.sum()))


def filled(sample: Sample, fill: Floats | float) -> Sample:
    if not _has_gaps(sample):
        return sample
    filled = sample.contrast.with_covariates(lambda z: np.where(np.isnan(z), fill, z))
    return replace(sample, contrast=filled)
