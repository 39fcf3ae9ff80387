"""What an estimand becomes on given data: the means to debias, and what to make of them."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from ppci_nb.arrays import Integers
from ppci_nb.core.parameters import Parameter
from ppci_nb.data.points import Points
from ppci_nb.data.records import Rows, Study
from ppci_nb.errors import Message
from ppci_nb.learners.contrast import Contrast, mean_contrast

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
    are_positive: bool = False
    """Whether none of those can be negative in truth, even if some of the responses are."""
    reads_denominator: bool = False
    """Whether `parameters` get the means of the `per` column after their own, undivided."""
    has_sides: bool = False
    """Whether the weights of each sign stand, by themselves, for all that is averaged over."""
    scale: str = "difference"
    among: str = ""
    """The part of the target population that is averaged over, if not all of it."""
    notes: tuple[str, ...] = ()
    warnings: tuple[Message, ...] = ()

    @property
    def components(self) -> int:
        return len(self.differences[0])

    def component(self, points: Points) -> Integers:
        """The component whose representer is not zero at each point."""
        if self.components == 1:
            return np.zeros(len(points), dtype=np.int64)
        return points.d.astype(np.int64)


class PlainMean:
    """The mean of a response in the target, which is fitted for the sake of its nuisances."""

    names_an_arm = False
    columns = ()

    @classmethod
    def is_a_contrast(cls) -> bool:
        return False

    def bind(self, study: Study, smooth: bool) -> Question:
        response = study.response
        is_plain = response.label is None and response.per is None
        return Question(
            "Mean",
            f"the mean of {response.column}" if is_plain else response.phrase,
            lambda rows: mean_contrast(rows.points),
            means={"mean": (1.0,)},
            are_outcome_means=True,
            has_sides=True,
        )
