"""The mean of the outcome."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import pandas as pd

from ppci_nb.core.question import PlainMean
from ppci_nb.data.records import Needs, Study
from ppci_nb.estimands.base import Estimand, Question
from ppci_nb.estimands.declaration import Feature, Words, refusing


@dataclass(frozen=True)
class Mean(Estimand):
    """The mean outcome in the target population."""

    words = Words(
        "Mean of the outcome",
        help="The outcome's mean or share in the target population. There is no treatment.",
        example="--outcome earnings --predictions predicted",
        question="What is the average or the share?",
        order=9,
    )
    refuses = refusing(Feature.LEARN_POLICY)

    def needs(
        self, frame: pd.DataFrame, outcome: Hashable, covariates: Sequence[Hashable] | None
    ) -> Needs:
        return Needs()

    def bind(self, study: Study, smooth: bool) -> Question:
        return PlainMean().bind(study, smooth)
