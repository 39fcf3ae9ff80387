"""Everything that is settled before the folds are drawn."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ppci_nb.arrays import Floats, Integers
from ppci_nb.core.links import Link
from ppci_nb.core.question import Question
from ppci_nb.core.sampling import OneSample, TwoSamples
from ppci_nb.core.sums import Units
from ppci_nb.data.assignment import Assignment
from ppci_nb.data.hashing import mix
from ppci_nb.data.records import Rows, Study
from ppci_nb.io.streams.remaining import places_of_the_rest
from ppci_nb.learners.features.training import Sample
from ppci_nb.learners.regression import RegressionLearner
from ppci_nb.learners.riesz import RieszLearner

# The sketch of that many keys errs by 0.2% in the unlabeled part of a standard error.
_MAX_KEYS = 2**17


@dataclass(frozen=True, eq=False)
class Design:
    """One response under one contrast, and how its means are to be estimated."""

    study: Study
    question: Question
    regression: RegressionLearner
    riesz: RieszLearner
    method: str
    sampling: TwoSamples
    labeling: Any
    """None to fit the labeled rows' representer directly; else the source of π."""
    bounds: tuple[float, float] | None
    """The range of a binary or bounded outcome."""
    link: Link
    folds: int
    repeats: int
    level: float
    seed: int
    companion: int = 0
    """Zero for the estimand's own contrast, and from one for its companions."""
    keys_rows: bool = False
    """Whether its errors will be matched row by row with those of other fits."""
    has_default_weights: bool = False
    """Whether the user named no learner of the weights or of the labeling."""
    is_reported: bool = False
    """Whether its means are the answer's own, and no step toward an imputation or a quantile."""
    of_these_rows: bool = False
    """Whether the target is exactly the rows in hand, and no population behind them."""
    assignment: Assignment | None = None
    """If the arms' probabilities are known, so that the representer is too."""
    left_out: pd.DataFrame | None = None
    """See `Call.left_out`."""
    weighted_as: Sequence[Sequence[Any]] = ()
    """By repeat and fold, the `Nuisances` of another response, whose weights it takes."""

    @property
    def kappa(self) -> float:
        return self.sampling.kappa

    @property
    def one_sample(self) -> bool:
        """Whether the target is a single table as a whole, so that κ is itself random."""
        return isinstance(self.sampling, OneSample)

    @cached_property
    def labeled(self) -> Sample:
        return Sample.of(self.study.labeled, self.question.contrast(self.study.labeled))

    @cached_property
    def unlabeled(self) -> Sample | None:
        """The bounded sample of the unlabeled rows, if they play any part."""
        if self.study.unlabeled is None or self.kappa == 1:
            return None
        rows = self.study.unlabeled.sample
        return Sample.of(rows, self.question.contrast(rows))

    @property
    def has_surrogates(self) -> bool:
        return self.study.labeled.predictions.shape[1] > 0

    @property
    def has_labeling_model(self) -> bool:
        """Whether a weight of its own carries the labeled rows to the target."""
        is_left_over = self.assignment is not None and self.unlabeled is not None
        return self.labeling is not None or self.has_surrogates or is_left_over

    @property
    def has_known_weights(self) -> bool:
        """Whether the estimate is unbiased whatever the regressions are."""
        is_given = self.study.roles.labeling is not None or isinstance(self.labeling, Real)
        return self.assignment is not None and (self.unlabeled is None or is_given)

    @property
    def risks_only_selection(self) -> bool:
        """Whether the arms were randomised, so only which rows are labeled may be confounded."""
        return self.assignment is not None and not self.has_known_weights

    @property
    def has_predictions(self) -> bool:
        """Whether some of those are the user's, and not all auxiliaries."""
        return bool(self.study.roles.predictions)

    @property
    def predicts_itself(self) -> bool:
        """Whether the response is a denominator that the unlabeled rows have too."""
        response = self.study.response
        return response.is_denominator and response.column in self.study.roles.predictions

    @property
    def is_mean(self) -> bool:
        """Whether the estimand is the target's mean of γ, whose own representer is one."""
        return self.study.layout.treatment is None and self.labeled.points.factor is not None

    @property
    def seeks_labeling_pattern(self) -> bool:
        """Whether it fits a weight that is one over the probability of a label, and no more."""
        is_fitted = self.has_default_weights and self.labeling is None and not self.weighted_as
        is_plain = self.has_surrogates or (self.is_mean and self.study.single_table)
        return is_fitted and is_plain and self.unlabeled is not None

    @cached_property
    def has_two_values(self) -> bool:
        """Whether it reports on an outcome that is a yes or a no, and that labels must tell."""
        if not self.is_reported or self.bounds is None or self.predicts_itself:
            return False
        return bool(np.isin(self.study.labeled.y, self.bounds).all())

    @cached_property
    def is_nonnegative(self) -> bool:
        return bool(self.study.labeled.y.min() >= 0)

    @property
    def ties_arms(self) -> bool:
        """Whether both arms take one step, as in the paper, to debias only their difference."""
        is_one_effect = self.question.components > 1 and len(self.question.differences) == 1
        return is_one_effect and self.method == "tmle-target-law"

    @property
    def groups(self) -> int:
        return max(len(self.study.groups), 1)

    @property
    def parts(self) -> tuple[int, int]:
        """The groups and the components, each pair of which has a score equation."""
        return self.groups, self.question.components

    @property
    def raw_means(self) -> int:
        return self.groups * (self.question.components + 1)

    @cached_property
    def scopes(self) -> Floats:
        """(S, G): the groups in each scope."""
        return np.vstack([np.ones(self.groups), np.eye(self.groups)[: len(self.study.groups)]])

    @cached_property
    def combinations(self) -> Floats:
        """(D, C): the question's differences, and then each component alone."""
        alone = map(tuple, np.eye(self.question.components))
        return np.array(list(dict.fromkeys([*self.question.differences, *alone])))

    @property
    def labeled_keys(self) -> Units | None:
        """Each row's place in the first table, if rows are to be matched."""
        return self.study.places.astype(np.uint64) if self.keys_rows else None

    @property
    def unlabeled_keys(self) -> Callable[[Rows], Units | None]:
        """For any stretch of the unlabeled rows. It holds no data, as workers may be sent it."""
        study = self.study
        if not self.keys_rows or study.unlabeled is None:
            return _no_keys
        if study.single_table:
            return partial(_places_in_table, study.places)
        return partial(_places_after, len(study.is_labeled), study.unlabeled.size)

    def units(self, rows: Rows, is_labeled: bool) -> Units:
        """What is sampled as a whole: each row's cluster, or else the row."""
        if rows.cluster is not None:
            return rows.cluster
        keys = self.labeled_keys if is_labeled else self.unlabeled_keys(rows)
        return mix(np.arange(len(rows)), is_labeled) if keys is None else keys


def _no_keys(rows: Rows) -> None:
    return None


def _places_in_table(places: Integers, rows: Rows) -> Units:
    return places_of_the_rest(places, rows.position).astype(np.uint64)


def _places_after(start: int, size: int, rows: Rows) -> Units:
    """A long table's rows share keys at random: a sketch, whose covariances are unbiased."""
    if size <= _MAX_KEYS:
        return (start + rows.position).astype(np.uint64)
    return np.uint64(start) + mix(rows.position, 0) % np.uint64(_MAX_KEYS)


@dataclass(frozen=True, eq=False)
class Analysis:
    """The designs of one call: for each response its own contrast, and then the companions."""

    designs: Sequence[Design]

    @property
    def repeats(self) -> int:
        return self.designs[0].repeats

    @property
    def level(self) -> float:
        return self.designs[0].level

    @cached_property
    def responses(self) -> list[int]:
        """The first design of each."""
        return [number for number, design in enumerate(self.designs) if not design.companion]

    @cached_property
    def samples(self) -> list[list[int]]:
        """The designs that share their labeled rows, and so their folds."""
        by_rows: dict[int, list[int]] = {}
        for number, design in enumerate(self.designs):
            by_rows.setdefault(id(design.study.is_labeled), []).append(number)
        return list(by_rows.values())

    @cached_property
    def places(self) -> list[slice]:
        """Of each design's S C means among all K."""
        sizes = [len(design.scopes) * design.question.components for design in self.designs]
        stops = np.cumsum(sizes).tolist()
        return [slice(stop - size, stop) for size, stop in zip(sizes, stops, strict=True)]

    def primary(self, number: int) -> Floats:
        """(1, K): one design's first difference for everyone, as weights on all the means."""
        weights, start = self.designs[number].combinations[0], self.places[number].start
        gradient = np.zeros((1, self.places[-1].stop))
        gradient[0, start : start + len(weights)] = weights
        return gradient

    def denominators(self, first: int) -> list[int]:
        """The responses by the sum of whose means this one's are divided.

        That is `per`; or all the classes, whose shares then sum to exactly one.
        """
        design, studies = self.designs[first], {n: self.designs[n].study for n in self.responses}
        response = design.study.response
        if (
            response.label is not None
            and response.per is None
            and design.question.are_outcome_means
        ):
            return [n for n, study in studies.items() if study.response.column == response.column]
        below = [n for n, study in studies.items() if study.response.is_denominator]
        in_same_rows = [n for n in below if studies[n].is_labeled is design.study.is_labeled]
        return in_same_rows or below
