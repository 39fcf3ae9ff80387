"""What a learner of the representer is."""

from abc import ABC, abstractmethod

from ppci_nb.features.fitted import Fitted
from ppci_nb.features.training import Training
from ppci_nb.regression.base import Regression


class RieszLearner(ABC):
    thread_safe: bool = True

    @property
    @abstractmethod
    def smooth(self) -> bool:
        """Whether its fits have exact slopes in the dose."""

    @abstractmethod
    def fit(self, training: Training, guide: Regression | None, seed: int) -> Fitted:
        """The whole representer, `Points.factor` included.

        `guide` is the regression fitted on the same rows. Without one, `training` may have no
        outcomes.
        """
