"""Quantiles of the outcome, and their differences between arms."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import pandas as pd

from ppci_nb.data.records import Needs, Study
from ppci_nb.errors import InputError
from ppci_nb.estimands.base import Estimand, Question
from ppci_nb.estimands.mean import Mean
from ppci_nb.estimands.treatment import ATE


@dataclass(frozen=True)
class Quantile(Estimand):
    """The value that a share `q` of the outcomes do not exceed. `q` may be a list.

    With a `treatment`, it is the quantile if everyone were treated less that if no one were, which
    is not a quantile of the effects. `treated` and `control` are as for `ATE`.
    """

    q: float | Sequence[float] = 0.5
    treatment: Hashable | None = None
    treated: Any = None
    control: Any = None

    def __post_init__(self) -> None:
        is_several = isinstance(self.q, Iterable) and not isinstance(self.q, str)
        if isinstance(self.q, Iterable) and is_several:
            object.__setattr__(self, "q", list(self.q))
        given = self.q if isinstance(self.q, list) else [self.q]
        if not given or not all(isinstance(q, Real) and 0 < float(q) < 1 for q in given):
            raise InputError(
                "q must be a number between 0 and 1, such as 0.5 for the median, or a list of "
                f"them, not {self.q!r}."
            )
        if len(set(given)) < len(given):
            raise InputError(f"q has a level twice in {self.q!r}. Give each once.")
        if self.treatment is None and not (self.treated is None and self.control is None):
            raise InputError("treated= and control= are values of a treatment. Name its column.")

    @property
    def levels(self) -> list[float]:
        return [float(q) for q in (self.q if isinstance(self.q, Sequence) else [self.q])]

    def needs(
        self, frame: pd.DataFrame, outcome: Hashable, covariates: Sequence[Hashable] | None
    ) -> Needs:
        return self.of_shares.needs(frame, outcome, covariates)

    def bind(self, study: Study, smooth: bool) -> Question:
        """What is debiased is the share of outcomes up to a threshold, in each arm."""
        return self.of_shares.bind(study, smooth)

    @property
    def of_shares(self) -> Estimand:
        return Mean() if self.treatment is None else ATE(self.treatment, self.treated, self.control)
