"""The factor that carries labeled rows to the whole target: κ / π(x) in a single table."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np

from ppci_nb.data.records import Floats, Points
from ppci_nb.errors import InputError
from ppci_nb.estimands.mean import mean_contrast
from ppci_nb.features.training import Sample, Training
from ppci_nb.inference.design import Design
from ppci_nb.regression import Regression, RegressionLearner
from ppci_nb.regression.adaptive import Adaptive
from ppci_nb.regression.estimator import Estimator

_MOST_SURPRISE = 4.0


@dataclass(frozen=True)
class Labeling:
    ratio: Callable[[Sample], Floats]
    description: str
    doubts: tuple[str, ...] = ()

    def __call__(self, sample: Sample) -> Floats:
        return self.ratio(sample)


def fit_labeling(design: Design, training: Training, guide: Regression, seed: int) -> Labeling:
    choice, kappa = design.labeling, design.kappa
    if choice is None:
        ratio = design.riesz.fit(training, guide, seed)
        return Labeling(
            lambda sample: ratio(mean_contrast(sample.extended_points).points),
            f"balanced directly, {ratio.description}",
            ratio.doubts,
        )
    if design.study.roles.labeling is not None:
        return Labeling(
            lambda sample: kappa / np.asarray(sample.labeling),
            f"known, from column {design.study.roles.labeling}",
        )
    if isinstance(choice, Real):
        return _constant(design, float(choice))
    if isinstance(choice, str):
        return _classified(design, training, Adaptive(), seed)
    if not hasattr(choice, "predict_proba"):
        raise InputError(f"labeling= must be a classifier with predict_proba, not {choice!r}.")
    return _classified(design, training, Estimator(choice, "labeling="), seed)


def _constant(design: Design, chance: float) -> Labeling:
    study, kappa = design.study, design.kappa
    assert study.unlabeled is not None
    size = len(study.labeled) + study.unlabeled.size
    share = len(study.labeled) / size
    doubts: tuple[str, ...] = ()
    if abs(share - chance) > _MOST_SURPRISE * np.sqrt(chance * (1 - chance) / size):
        doubts = (
            f"labeling={chance:g} does not match the data, where {share:.3g} of rows have an "
            "outcome. Correct it, or leave labeling at 'auto'.",
        )
    return Labeling(
        lambda sample: np.full(len(sample), kappa / chance), f"known, {chance:g}", doubts
    )


def _classified(
    design: Design, training: Training, learner: RegressionLearner, seed: int
) -> Labeling:
    sees_treatment = design.study.unlabeled is not None and design.study.unlabeled.has_treatment

    def visible(sample: Sample) -> Points:
        points = sample.extended_points
        return points if sees_treatment else Points(np.zeros(len(points)), points.z)

    rows = replace(
        training.pooled((1.0, 1.0)).map(
            lambda s: replace(s, contrast=mean_contrast(visible(s)), y=1.0 - np.isnan(s.y))
        ),
        layout=training.layout if sees_treatment else replace(training.layout, treatment=None),
        bounds=(0.0, 1.0),
    )
    classifier = learner.fit(rows, seed)
    labeled_share, unlabeled_share = training.shares
    kappa = design.kappa

    def ratio(sample: Sample) -> Floats:
        chance = classifier(visible(sample))
        if np.any(chance <= 0):
            raise InputError(
                "No overlap: the labeling classifier gives a labeled row no chance of being "
                "labeled. Use a smoother classifier, or labeling='direct'."
            )
        # By the odds, so that it holds when only a sample of the unlabeled rows was classified.
        return kappa * (1 + unlabeled_share / labeled_share * (1 - chance) / chance)

    return Labeling(ratio, f"classifier, {classifier.description}")
