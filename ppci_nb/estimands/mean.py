"""The mean of the outcome."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import pandas as pd

from ppci_nb.core.question import PlainMean
from ppci_nb.data.records import Needs, Study
from ppci_nb.estimands.base import Estimand, Question


@dataclass(frozen=True)
class Mean(Estimand):
    """The mean outcome in the target population."""

    def needs(
        self, frame: pd.DataFrame, outcome: Hashable, covariates: Sequence[Hashable] | None
    ) -> Needs:
        return Needs()

    def bind(self, study: Study, smooth: bool) -> Question:
        return PlainMean().bind(study, smooth)
