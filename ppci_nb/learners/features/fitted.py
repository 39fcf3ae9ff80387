"""What every learner returns."""

from abc import ABC, abstractmethod

from ppci_nb.arrays import Floats
from ppci_nb.data.points import Points
from ppci_nb.errors import Message


class Fitted(ABC):
    """A fitted function of the treatment and the covariates."""

    description: str = ""
    """What was fitted and chosen, for the report."""
    warnings: tuple[Message, ...] = ()

    @abstractmethod
    def __call__(self, points: Points) -> Floats: ...

    def slope(self, points: Points) -> Floats:
        """The derivative in the standardised dose, if the learner declares itself smooth."""
        raise TypeError(f"{type(self).__name__} is not smooth")
