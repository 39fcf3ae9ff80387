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
from ppci_nb.inference.sums import by_cluster
from ppci_nb.regression import Regression, RegressionLearner
from ppci_nb.regression.adaptive import Adaptive
from ppci_nb.regression.estimator import Estimator

_MOST_STANDARD_ERRORS = 4.0


@dataclass(frozen=True)
class Labeling:
    ratio: Callable[[Sample], Floats]
    description: str
    doubts: tuple[str, ...] = ()

    def __call__(self, sample: Sample) -> Floats:
        return self.ratio(sample)


def fit_labeling(design: Design, training: Training, guide: Regression, seed: int) -> Labeling:
    choice, column = design.labeling, design.study.roles.labeling
    if choice is None:
        ratio = design.riesz.fit(training, guide, seed)
        return Labeling(
            lambda sample: ratio(mean_contrast(sample.extended_points).points),
            f"balanced directly, {ratio.description}",
            ratio.doubts,
        )
    if column is not None:
        return _known(design, lambda sample: np.asarray(sample.labeling), f"column {column!r}")
    if isinstance(choice, Real):
        chance = float(choice)
        return _known(design, lambda sample: np.full(len(sample), chance), f"{chance:g}")
    if isinstance(choice, str):
        return _classified(design, training, Adaptive(), seed)
    is_model = hasattr(choice, "fit") and not isinstance(choice, type)
    if not (is_model and (learner := Estimator(choice, "labeling=")).classifies):
        given = "a class" if isinstance(choice, type) else f"this {type(choice).__name__}"
        raise InputError(
            "labeling= must be a classifier with predict_proba such as LogisticRegression(), a "
            f"probability, or the name of a column of probabilities, not {given}."
        )
    return _classified(design, training, learner, seed)


def _known(design: Design, chances: Callable[[Sample], Floats], source: str) -> Labeling:
    """True probabilities weight the labeled rows up to the size of the table, within chance."""
    labeled, kappa = design.labeled, design.kappa
    chance = chances(labeled)
    stands_for = kappa * labeled.weight / labeled.weight.sum() / chance
    errors = stands_for * np.sqrt(1 - chance)
    if labeled.cluster is not None:
        errors = by_cluster(errors, labeled.cluster).to_numpy()
    doubts: tuple[str, ...] = ()
    if abs(stands_for.sum() - 1) > _MOST_STANDARD_ERRORS * np.linalg.norm(errors):
        doubts = (
            f"labeling= ({source}) does not match the data, where {kappa:.3g} of rows have an "
            f"outcome: it weights them up to {stands_for.sum():.3g} times the table. Give each "
            "row's chance of having an outcome, or leave labeling at 'auto'.",
        )
    return Labeling(lambda sample: kappa / chances(sample), f"known, {source}", doubts)


def _classified(
    design: Design, training: Training, learner: RegressionLearner, seed: int
) -> Labeling:
    unlabeled, kappa = design.study.unlabeled, design.kappa
    assert unlabeled is not None, "labeling probabilities are refused without unlabeled rows"
    sees_treatment = unlabeled.has_treatment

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
    # Of very many unlabeled rows only a sample is classified, which lowers their odds this much.
    thinning = unlabeled.total_weight / float(unlabeled.sample.weight.sum() or 1.0)

    def ratio(sample: Sample) -> Floats:
        chance = classifier(visible(sample))
        if np.any(chance <= 0):
            raise InputError(
                "No overlap: the labeling classifier gives a labeled row no chance of being "
                "labeled. Use a smoother classifier, or labeling='direct'."
            )
        return kappa * (1 + thinning * (1 - chance) / chance)

    return Labeling(ratio, f"classifier, {classifier.description}", classifier.doubts)
