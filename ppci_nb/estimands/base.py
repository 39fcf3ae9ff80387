"""An estimand as the user states it, and the question that it becomes on given data."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ppci_nb.arrays import Integers
from ppci_nb.data.layout import Treatment
from ppci_nb.data.records import Needs, Points, Rows, Study
from ppci_nb.estimands.contrast import Contrast


@dataclass(frozen=True)
class Question:
    """An estimand bound to a study's columns and levels."""

    name: str
    phrase: str
    """Completes "This is ...", as in "the average effect on y of d = 1 against d = 0"."""
    contrast: Callable[[Rows], Contrast]
    assumptions: tuple[str, ...] = ()
    comparisons: Mapping[str, tuple[float, ...]] = field(default_factory=lambda: {"": (1.0,)})
    """What is reported, as weights on the components; the first is the headline.

    There is one component, or one for each arm.
    """
    among: str = ""
    """The part of the target population that is averaged over, if not all of it."""
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()

    @property
    def components(self) -> int:
        return len(next(iter(self.comparisons.values())))

    def component(self, points: Points) -> Integers:
        """The component whose representer is not zero at each point."""
        if self.components == 1:
            return np.zeros(len(points), dtype=np.int64)
        return points.d.astype(np.int64)


class Estimand(ABC):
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
