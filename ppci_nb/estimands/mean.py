"""The mean of the outcome."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ppci_nb.data.points import Points
from ppci_nb.data.records import Needs, Study
from ppci_nb.estimands.base import Estimand, Question
from ppci_nb.estimands.contrast import Contrast, Term


@dataclass(frozen=True)
class Mean(Estimand):
    """The mean outcome in the target population."""

    def needs(
        self, frame: pd.DataFrame, outcome: Hashable, covariates: Sequence[Hashable] | None
    ) -> Needs:
        return Needs()

    def bind(self, study: Study, smooth: bool) -> Question:
        response = study.response
        is_plain = response.label is None and response.per is None
        return Question(
            "Mean",
            f"the mean of {response.column}" if is_plain else response.phrase,
            lambda rows: mean_contrast(rows.points),
            means={"mean": (1.0,)},
            are_outcome_means=True,
        )


def mean_contrast(points: Points) -> Contrast:
    """m(x, f) = f(x), whose representer is the density ratio of target to labeled rows."""
    ones = np.ones(len(points))
    positive = replace(points, factor=ones)
    return Contrast.of(positive, Term(positive, ones))
