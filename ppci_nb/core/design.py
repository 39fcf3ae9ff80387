"""Everything that is settled before the folds are drawn."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from ppci_nb.arrays import Floats, Integers
from ppci_nb.core.links import Link
from ppci_nb.core.question import Question
from ppci_nb.core.sampling import OneSample, TwoSamples
from ppci_nb.core.sums import Units
from ppci_nb.data.records import Rows, Study
from ppci_nb.learners.features.training import Sample
from ppci_nb.learners.regression import RegressionLearner
from ppci_nb.learners.riesz import RieszLearner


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
    aligns_rows: bool = False
    """Whether other responses are seen in other rows, so that errors are matched row by row."""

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
    def predicts_itself(self) -> bool:
        """Whether the response is a denominator that the unlabeled rows have too."""
        response = self.study.response
        return response.is_denominator and response.column in self.study.roles.predictions

    @property
    def is_mean(self) -> bool:
        """Whether the estimand is the target's mean of γ, whose own representer is one."""
        return self.study.layout.treatment is None and self.labeled.points.factor is not None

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
    def labeled_units(self) -> Units | None:
        return _units(self._places(self.study.is_labeled), self.study.labeled)

    @property
    def unlabeled_units(self) -> Callable[[Rows], Units | None]:
        """For any stretch of the unlabeled rows."""
        return partial(_units, self._places(~self.study.is_labeled))

    def _places(self, rows: Any) -> Integers | None:
        return np.flatnonzero(rows) if self.aligns_rows else None


def _units(places: Integers | None, rows: Rows) -> Units | None:
    if rows.cluster is not None or places is None:
        return rows.cluster
    return places[rows.position].astype(np.uint64)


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
        if response.label is not None and design.question.are_outcome_means:
            return [n for n, study in studies.items() if study.response.column == response.column]
        below = [n for n, study in studies.items() if study.response.is_denominator]
        in_same_rows = [n for n in below if studies[n].is_labeled is design.study.is_labeled]
        return in_same_rows or below
