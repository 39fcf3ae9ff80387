"""The mean of the outcome."""

from collections.abc import Iterator
from dataclasses import dataclass

from ppci_nb.core.question import PlainMean
from ppci_nb.data.records import Study
from ppci_nb.estimands.base import Estimand, Question
from ppci_nb.estimands.declaration import Feature, Words, refusing
from ppci_nb.estimands.prose import OfMeans, names
from ppci_nb.estimands.references import Citations


class _Prose(OfMeans):
    @property
    def subject(self) -> str:
        return "share of each class" if self.fit.has_classes else "mean"

    def opening(self, cite: Citations) -> str:
        fit = self.fit
        if not fit.has_classes or len(fit.outcomes) > 1:
            return super().opening(cite)
        return f"We estimated the share of each class of {fit.outcomes[0]} ({names(fit.terms)})."

    def likewise(self) -> Iterator[str]:
        yield from ()  # Its terms are its classes.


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
    prose = _Prose
    refuses = refusing(Feature.LEARN_POLICY)

    def bind(self, study: Study, smooth: bool) -> Question:
        return PlainMean().bind(study, smooth)
