"""The coefficients of a regression."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

from ppci_nb.data.records import Needs, Study
from ppci_nb.errors import InputError, did_you_mean
from ppci_nb.estimands.base import Estimand, Question
from ppci_nb.estimands.mean import Mean

FAMILIES = ("linear", "logistic", "poisson")


@dataclass(frozen=True)
class Coefficients(Estimand):
    """The regression that would be fitted if the whole target population had labels.

    `terms` is a list of columns, or the right side of a formula such as "age * C(region)".
    `family` is "linear", "logistic" or "poisson". The model need not be true. `result.table` has
    the terms in order, and then the intercept.
    """

    terms: str | Sequence[Hashable]
    family: str = "linear"

    def __post_init__(self) -> None:
        if not (isinstance(self.family, str) and self.family in FAMILIES):
            raise InputError(
                f"family cannot be {self.family!r}.{did_you_mean(self.family, FAMILIES)} It takes "
                f"{', '.join(FAMILIES)}."
            )
        if isinstance(self.terms, str):
            return
        unordered = set | frozenset | Mapping | pd.DataFrame
        if isinstance(self.terms, unordered) or not isinstance(self.terms, Iterable):
            raise InputError(
                "terms must be a list of columns' names, or a formula such as 'a + b', not a "
                f"{type(self.terms).__name__}."
            )
        object.__setattr__(self, "terms", list(self.terms))

    def needs(
        self, frame: pd.DataFrame, outcome: Hashable, covariates: Sequence[Hashable] | None
    ) -> Needs:
        return Needs()

    def bind(self, study: Study, smooth: bool) -> Question:
        """Only a mean is cross-fitted, for its regression and its weights."""
        return Mean().bind(study, smooth)
