"""What a learner of the representer is."""

from abc import ABC, abstractmethod

from ppci_nb.learners.features.fitted import Fitted
from ppci_nb.learners.features.training import Training
from ppci_nb.learners.regression.base import Regression


class RieszLearner(ABC):
    thread_safe: bool = True
    reads_outcomes: bool = False
    """Whether it learns features from one outcome, so that its weights suit no other."""

    @property
    @abstractmethod
    def smooth(self) -> bool:
        """Whether its fits have exact slopes in the dose."""

    @abstractmethod
    def fit(self, training: Training, outcome_fit: Regression | None, seed: int) -> Fitted:
        """The whole representer, `Points.factor` included.

        `outcome_fit` is the regression fitted on the same rows. Without one, `training` may have no
        outcomes.
        """
