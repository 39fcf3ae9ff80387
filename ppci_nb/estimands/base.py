"""An estimand as the user states it, and the question that it becomes on given data."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ppci_nb.arrays import Integers
from ppci_nb.data.layout import Treatment
from ppci_nb.data.points import Points
from ppci_nb.data.records import Needs, Rows, Study
from ppci_nb.estimands.contrast import Contrast
from ppci_nb.estimands.parameters import Parameter
from ppci_nb.io.origin import Header

Weights = tuple[float, ...]
"""On components."""


@dataclass(frozen=True)
class Question:
    """An estimand bound to a study's columns and levels.

    Its contrast has one component, or one for each arm. Each is debiased; `means` are sums of
    them, and `parameters` are functions of those.
    """

    name: str
    phrase: str
    """Completes "This is ...", as in "the average effect on y of d = 1 against d = 0"."""
    contrast: Callable[[Rows], Contrast]
    assumptions: tuple[str, ...] = ()
    means: Mapping[str, Weights] = field(default_factory=dict)
    """By their terms in the table. If none is given, the one component is reported as `name`."""
    parameters: tuple[Parameter, ...] = ()
    """Reported ahead of the means."""
    differences: tuple[Weights, ...] = ((1.0,),)
    """The linear effects that the weights are fitted for. The checks examine the first."""
    companions: tuple[Question, ...] = ()
    """Contrasts that need weights of their own. In `means`, their components follow these."""
    are_outcome_means: bool = False
    """Whether each of `means` is a mean outcome, as a slope is not. Only those can be divided."""
    reads_denominator: bool = False
    """Whether `parameters` get the means of the `per` column after their own, undivided."""
    scale: str = "difference"
    among: str = ""
    """The part of the target population that is averaged over, if not all of it."""
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()

    @property
    def components(self) -> int:
        return len(self.differences[0])

    def component(self, points: Points) -> Integers:
        """The component whose representer is not zero at each point."""
        if self.components == 1:
            return np.zeros(len(points), dtype=np.int64)
        return points.d.astype(np.int64)


class Estimand(ABC):
    def implied(self, header: Header, options: Mapping[str, Any]) -> dict[str, Any]:
        """The options that follow from its own columns."""
        return {}

    @abstractmethod
    def needs(
        self, frame: pd.DataFrame, outcome: Hashable, covariates: Sequence[Hashable] | None
    ) -> Needs:
        """The columns to read, given the labeled table."""

    @abstractmethod
    def bind(self, study: Study, smooth: bool) -> Question:
        """`smooth` says whether both learners give exact derivatives in the dose."""


def treatment_of(study: Study) -> Treatment:
    assert study.layout.treatment is not None, "the estimand's needs name a treatment"
    return study.layout.treatment


def frames_of(study: Study) -> list[pd.DataFrame]:
    """The labeled rows, and the sample of any unlabeled rows."""
    return [study.labeled.frame, *([study.unlabeled.sample.frame] if study.unlabeled else [])]


def causal_assumptions(treatment: Treatment, overlap: str) -> tuple[str, ...]:
    return (
        f"No hidden confounding: given the covariates, {treatment.name} is as good as random.",
        f"No covariate is itself affected by {treatment.name}, and no row by another's treatment.",
        f"Overlap: {overlap}.",
    )
