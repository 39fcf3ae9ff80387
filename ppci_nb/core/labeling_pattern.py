"""Shapes in the probability of a label that the weights' own features may lack.

Balancing is right for the features that it has, which are those that predict the outcomes. A score
has products of them too, so the labels must not follow anything unbalanced. A classifier of who has
a label looks for such shapes, and its odds become a known factor of the weights. It reads no
outcome, so one fit serves every fold.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from scipy.special import ndtri

from ppci_nb.arrays import Floats
from ppci_nb.data.label_association import bends, z_scores
from ppci_nb.data.points import Points, spaced
from ppci_nb.learners.features.training import Fitted, InnerFold, Sample, Training
from ppci_nb.learners.regression import Regression
from ppci_nb.learners.regression.adaptive import Adaptive
from ppci_nb.learners.riesz import RieszLearner
from ppci_nb.wording import Description

_MAX_LABELED, _MIN_LABELED = 3_000, 100
_UNLABELED_PER_LABELED = 2
_MAX_SCREENED, _MAX_PAIRED = 40, 10
_FALSE_ALARM = 0.01
_TAIL_ROWS = 30


@dataclass(frozen=True, eq=False)
class LabelingPattern:
    """The target's density over the labeled rows', κ + (1 − κ) × scale × odds of no label."""

    classifier: Regression
    kappa: float
    scale: float
    most: float = np.inf
    """What the rows bear out where labels are scarcest. A logistic tail would go on rising."""

    @classmethod
    def of(cls, training: Training, seed: int) -> LabelingPattern | None:
        """None if lines in the features, which the weights have, say all that can be told."""
        if len(training.labeled) < _MIN_LABELED or not training.unlabeled_samples:
            return None
        rows = _with_label_as_outcome(training)
        sample = rows.labeled
        if sample.y.sum() > len(sample) - _MIN_LABELED or not _shows_a_shape(sample):
            return None
        classifier = Adaptive().fit(rows, seed)
        if all(kind == "line" for kind, *_ in classifier.terms) and classifier.memorised < 1:
            return None
        share = float(np.average(sample.y, weights=sample.weight))
        pattern = cls(classifier, training.kappa, share / (1 - share))
        ratio = pattern(sample.points)
        edge = np.sort(ratio[sample.y == 1])[-_TAIL_ROWS]
        in_tail = np.average(sample.y, weights=sample.weight * (ratio >= edge))
        return replace(pattern, most=max(edge, float(pattern._of_probability(np.asarray(in_tail)))))

    def __call__(self, points: Points) -> Floats:
        return self._of_probability(self.classifier(points)).clip(1e-3, self.most)

    def _of_probability(self, probability: Floats) -> Floats:
        return self.kappa + (1 - self.kappa) * self.scale * (1 / np.clip(probability, 1e-9, 1) - 1)


def fit_density_ratio(
    learner: RieszLearner,
    training: Training,
    outcome_fit: Regression,
    pattern: LabelingPattern | None,
    seed: int,
) -> Fitted:
    """The representer of a mean, with any pattern as its known factor."""
    if pattern is None:
        return learner.fit(training, outcome_fit, seed)

    def tilted(fold: InnerFold) -> InnerFold:
        points = replace(fold.labeled.points, factor=pattern(fold.labeled.points))
        contrast = replace(fold.labeled.contrast, points=points)
        return InnerFold(replace(fold.labeled, contrast=contrast), fold.unlabeled)

    training = replace(training, inner_folds=tuple(map(tilted, training.inner_folds)))
    rest = learner.fit(training, outcome_fit, seed)
    fit, words = _Tilted(rest, pattern), Description.of(rest.description)
    fit.description = Description(
        f"{words}, after a classifier",
        f"{words.prose}, starting from a classifier of which observations were labeled",
        words.kind,
    )
    fit.warnings = rest.warnings
    return fit


@dataclass(eq=False)
class _Tilted(Fitted):
    rest: Fitted
    pattern: LabelingPattern

    def __call__(self, points: Points) -> Floats:
        return self.rest(replace(points, factor=self.pattern(points)))


def _with_label_as_outcome(training: Training) -> Training:
    """A bounded number of each sample's rows. Their odds are the true ones times a constant."""
    most = min(len(training.labeled), _MAX_LABELED) // len(training.inner_folds) + 1

    def some(sample: Sample, count: int, y: float) -> Sample:
        sample = sample.take(spaced(len(sample), count))
        return replace(sample, y=np.full(len(sample), y))

    def joined(fold: InnerFold) -> InnerFold:
        parts = [some(fold.labeled, most, 1.0)]
        if fold.unlabeled is not None:
            others = some(fold.unlabeled, _UNLABELED_PER_LABELED * most, 0.0)
            parts.append(replace(others, weight=others.weight * unit))
        return InnerFold(Sample.concatenate(parts))

    others = np.concatenate([sample.weight for sample in training.unlabeled_samples])
    unit = training.labeled.weight.mean() / (others.mean() or 1.0)
    return Training(tuple(map(joined, training.inner_folds)), training.layout, 1.0, (0.0, 1.0))


def _shows_a_shape(sample: Sample) -> bool:
    """Whether a step or a product tells of the labels beyond lines. It spares most calls a fit."""
    x = np.column_stack([sample.points.d, sample.points.z]).clip(-4, 4)
    x = (x - x.mean(axis=0))[:, np.ptp(x, axis=0) > 0]
    centred = sample.y - sample.y.mean()
    strength = np.abs(centred @ x) + np.abs(centred @ np.abs(x))
    x = x[:, np.argsort(-strength)[:_MAX_SCREENED]]
    products = [first * second for first, second in combinations(x.T[:_MAX_PAIRED], 2)]
    tests = np.column_stack([bends(x), *products])
    if not tests.shape[1]:
        return False
    z = z_scores(sample.y, tests, x, sample.weight, sample.cluster)
    return bool(np.abs(z).max() > -ndtri(_FALSE_ALARM / 2 / len(z)))
