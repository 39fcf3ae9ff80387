"""The factor that carries labeled rows to the whole target: κ / π(x) in a single table."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np

from ppci_nb.arrays import Floats
from ppci_nb.core.design import Design
from ppci_nb.core.labeling_pattern import LabelingPattern, fit_density_ratio
from ppci_nb.core.sums import by_cluster
from ppci_nb.data.points import Points
from ppci_nb.errors import InputError, Message
from ppci_nb.learners.contrast import mean_contrast
from ppci_nb.learners.features.training import Sample, Training
from ppci_nb.learners.regression import Regression, RegressionLearner
from ppci_nb.learners.regression.adaptive import Adaptive
from ppci_nb.wording import Description

_MAX_STANDARD_ERRORS = 4.0


@dataclass(frozen=True)
class Labeling:
    ratio: Callable[[Sample], Floats]
    description: str
    warnings: tuple[Message, ...] = ()
    has_pattern: bool = False
    """Whether a classifier found that the labels follow some shape."""

    def __call__(self, sample: Sample) -> Floats:
        return self.ratio(sample)


def balanced(weights: str) -> Description:
    """The prose of a labeling is a whole sentence."""
    return Description(
        f"balanced directly, {weights}",
        "The weights that carry the labeled observations to the target population were estimated "
        f"by balancing, using {Description.of(weights).prose}.",
        "balanced",
    )


def fit_labeling(
    design: Design,
    training: Training,
    outcome_fit: Regression,
    pattern: LabelingPattern | None,
    seed: int,
) -> Labeling:
    choice, column = design.labeling, design.study.roles.labeling
    if choice is None:
        ratio = fit_density_ratio(design.riesz, training, outcome_fit, pattern, seed)
        return Labeling(
            lambda sample: ratio(mean_contrast(sample.extended_points).points),
            balanced(ratio.description),
            ratio.warnings,
            pattern is not None,
        )
    if column is not None:
        source = Description(f"column {column!r}", f"as recorded in {column}")
        return _known(design, lambda sample: np.asarray(sample.labeling), source)
    if isinstance(choice, Real):
        probability = float(choice)
        source = Description(f"{probability:g}", f"at {probability:g}")
        return _known(design, lambda sample: np.full(len(sample), probability), source)
    if isinstance(choice, str):
        return _classified(design, training, Adaptive(), seed)
    from ppci_nb.learners.regression.estimator import Estimator  # This imports scikit-learn.

    is_model = hasattr(choice, "fit") and not isinstance(choice, type)
    if not (is_model and (learner := Estimator(choice, "labeling")).classifies):
        given = "a class" if isinstance(choice, type) else f"this {type(choice).__name__}"
        raise InputError(
            "labeling= must be a classifier with predict_proba such as LogisticRegression(), a "
            f"probability, or the name of a column of probabilities, not {given}.",
            code="bad-learner",
            option="labeling",
        )
    return _classified(design, training, learner, seed)


def _known(
    design: Design, probabilities_of: Callable[[Sample], Floats], source: Description
) -> Labeling:
    kappa = design.kappa
    warnings: tuple[Message, ...] = ()
    if _contradicted(design, probabilities_of):
        warnings = (
            Message(
                f"labeling= ({source}) does not match the data, where {kappa:.3g} of rows have an "
                "outcome. Give each row's probability of having one, or leave labeling at 'auto'.",
                "labeling-mismatch",
            ),
        )
    prose = f"The probability of being labeled was taken as known, {source.prose}."
    description = Description(f"known, {source}", prose, "known")
    return Labeling(lambda sample: kappa / probabilities_of(sample), description, warnings)


def _contradicted(design: Design, probabilities_of: Callable[[Sample], Floats]) -> bool:
    """Whether S − π strays from zero beyond sampling noise, on average or along π."""
    strata = [stratum for stratum in (design.labeled, design.unlabeled) if stratum is not None]
    probability = np.concatenate([probabilities_of(stratum) for stratum in strata])
    seen = np.arange(len(probability)) < len(design.labeled)
    weight = np.concatenate([stratum.weight for stratum in strata]) * np.where(
        seen, 1, _thinning(design)
    )
    along = probability - np.average(probability, weights=weight)
    errors = (weight * (seen - probability))[:, None] * np.column_stack([np.ones(len(seen)), along])
    noise = np.linalg.norm(errors, axis=0)
    if clusters := [stratum.cluster for stratum in strata if stratum.cluster is not None]:
        # A quota in each cluster leaves its sum no noise at all, but for rounding.
        together = by_cluster(errors, np.concatenate(clusters)).to_numpy()
        noise = np.maximum(noise, np.linalg.norm(together, axis=0))
    return bool(np.any(np.abs(errors.sum(axis=0)) > _MAX_STANDARD_ERRORS * noise))


def _thinning(design: Design) -> float:
    """How many unlabeled rows each one in their sample stands for; one unless they are many."""
    unlabeled = design.study.unlabeled
    assert unlabeled is not None, "labeling probabilities are refused without unlabeled rows"
    return unlabeled.total_weight / float(unlabeled.sample.weight.sum() or 1.0)


def _classified(
    design: Design, training: Training, learner: RegressionLearner, seed: int
) -> Labeling:
    unlabeled, kappa, thinning = design.study.unlabeled, design.kappa, _thinning(design)
    sees_treatment = unlabeled is not None and unlabeled.has_treatment

    def visible(sample: Sample) -> Points:
        points = sample.extended_points
        return points if sees_treatment else points.at(np.zeros(len(points)))

    rows = replace(
        training.pooled((1.0, 1.0)).map(
            lambda s: replace(s, contrast=mean_contrast(visible(s)), y=1.0 - np.isnan(s.y))
        ),
        layout=training.layout if sees_treatment else replace(training.layout, treatment=None),
        bounds=(0.0, 1.0),
    )
    classifier = learner.fit(rows, seed)

    def ratio(sample: Sample) -> Floats:
        probability = classifier(visible(sample))
        if np.any(probability <= 0):
            raise InputError(
                "No overlap: the labeling classifier gives a labeled row no probability of being "
                "labeled. Use a smoother classifier, or labeling='direct'.",
                code="no-overlap",
                option="labeling",
            )
        return kappa * (1 + thinning * (1 - probability) / probability)

    model = Description.of(classifier.description)
    prose = f"The probability of being labeled was estimated by {model.prose}."
    description = Description(f"classifier, {model}", prose, "classifier")
    return Labeling(ratio, description, classifier.warnings)
