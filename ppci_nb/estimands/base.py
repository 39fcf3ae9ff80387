"""An estimand as the user states it, and the question that it becomes on given data."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import pandas as pd

from ppci_nb.core.question import Question
from ppci_nb.data.layout import Treatment
from ppci_nb.data.records import Needs, Study
from ppci_nb.estimands.declaration import Declared
from ppci_nb.io.origin import Header


class Estimand(Declared, ABC):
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
