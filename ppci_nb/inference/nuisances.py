"""Fit the regression and the representer for each fold, on the other folds."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ppci_nb import progress
from ppci_nb.arrays import Floats
from ppci_nb.data.layout import Feature, Layout
from ppci_nb.data.records import Study
from ppci_nb.estimands.mean import mean_contrast
from ppci_nb.inference.design import Design
from ppci_nb.inference.folds import Split
from ppci_nb.inference.labeling import Labeling, fit_labeling
from ppci_nb.io.streams.cluster import cluster_map
from ppci_nb.learners.features.fitted import Fitted
from ppci_nb.learners.features.training import InnerFold, Sample, Training
from ppci_nb.learners.regression import Regression

# γ is fitted to μ, which lacks the outcome's noise. This share of it is counted all the same.
_UNSEEN_SHARE = 0.5


@dataclass(frozen=True, eq=False)
class Nuisances:
    """One fold's fits. A labeled row's residual is weighted by representer × labeling."""

    regression: Regression
    representer: Fitted
    labeling: Labeling | None = None
    """Carries the labeled rows to the whole target, when the representer does not itself."""
    surrogate: Regression | None = None
    """E[Y | X, Ŷ], to be called on `Sample.extended_points`."""
    fill: Floats | float = 0.0
    """What stands in for each covariate's gaps."""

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
    design: Design, split: Split, inner_folds: tuple[InnerFold, ...], rng: np.random.Generator
) -> list[Nuisances]:
    whole = Training(inner_folds, design.study.layout, design.kappa, design.bounds)
    seeds = rng.integers(2**31, size=split.folds).tolist()
    has_gaps = any(_has_gaps(s) for s in (design.labeled, design.unlabeled) if s is not None)

    def fit(fold: int) -> Nuisances:
        training = whole.only(split.training_inner_folds(fold))
        fill = medians(training) if has_gaps else 0.0
        if has_gaps:
            training = training.map(lambda sample: filled(sample, fill))
        return replace(_fit_one(design, training, whole.shares, seeds[fold]), fill=fill)

    learners = (design.regression, design.riesz)
    serial = not all(learner.thread_safe for learner in learners) or hasattr(design.labeling, "fit")
    fits = []
    with progress.stage("Fitting folds", split.folds) as advance:
        folds = range(split.folds)
        for fitted in map(fit, folds) if serial else cluster_map(fit, folds, lambda: advance(0)):
            fits.append(fitted)
            advance(1)
    return fits


def _fit_one(
    design: Design, training: Training, shares: tuple[float, float], seed: int
) -> Nuisances:
    if design.has_surrogates:
        return _fit_with_surrogates(design, training, shares, seed)
    regression = design.regression.fit(training, seed)
    if design.labeling is None:
        return Nuisances(regression, design.riesz.fit(training, regression, seed))
    labeling = fit_labeling(design, training, regression, seed)
    if design.study.unlabeled is not None and design.study.unlabeled.has_treatment:
        rows = training.pooled(shares)
    else:  # Only labeled rows have the treatment, so they are weighted up to the whole table.
        labeled = (
            replace(b.labeled, weight=b.labeled.weight * labeling(b.labeled))
            for b in training.inner_folds
        )
        rows = replace(training, inner_folds=tuple(map(InnerFold, labeled)), kappa=1.0)
    return Nuisances(regression, design.riesz.fit(rows, regression, seed), labeling)


def extended_layout(study: Study) -> Layout:
    """That of `Sample.extended_points`."""
    extra = (Feature(str(name), name, "number", 0.0, 1.0) for name in study.roles.predictions)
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
) -> Nuisances:
    """Predictions may respond to the treatment, so they enter μ and π, but never γ or α."""
    extended = with_predictions(design, training)
    surrogate = design.regression.fit(extended, seed)
    labeling = fit_labeling(design, extended, surrogate, seed)
    low, high = training.bounds or (-np.inf, np.inf)
    labeled = extended.labeled
    noise = np.average((labeled.y - surrogate(labeled.points)) ** 2, weights=labeled.weight)

    def of_surrogate(rows: Training) -> Training:
        rows = rows.map(lambda s: replace(s, y=surrogate(s.extended_points).clip(low, high)))
        unseen = _UNSEEN_SHARE * noise * len(rows.labeled) / len(labeled)
        return replace(rows, unseen_variance=unseen)

    rows = of_surrogate(training.pooled(shares))
    # For a mean γ cancels from the estimate, and serves only to say what the predictions bought.
    alone = replace(
        training,
        inner_folds=tuple(InnerFold(inner_fold.labeled) for inner_fold in training.inner_folds),
    )
    taught = of_surrogate(alone) if design.is_mean else rows
    regression = design.regression.for_fractions().fit(taught, seed)
    return Nuisances(regression, design.riesz.fit(rows, regression, seed), labeling, surrogate)


def medians(training: Training) -> Floats:
    return np.ma.median(np.ma.masked_invalid(training.labeled.points.z), axis=0).filled(0.0)


def _has_gaps(sample: Sample) -> bool:
    return bool(np.isnan(sample.points.z.sum()))


def filled(sample: Sample, fill: Floats | float) -> Sample:
    if not _has_gaps(sample):
        return sample
    filled = sample.contrast.with_covariates(lambda z: np.where(np.isnan(z), fill, z))
    return replace(sample, contrast=filled)
