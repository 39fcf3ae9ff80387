"""The coefficients of a regression."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

from ppci_nb.data.records import Needs, Study
from ppci_nb.errors import InputError, did_you_mean
from ppci_nb.estimands.base import Estimand, Question
from ppci_nb.estimands.declaration import Feature, Words, choice, flag, refusing
from ppci_nb.estimands.mean import Mean

FAMILIES = ("linear", "logistic", "poisson")


@dataclass(frozen=True)
class Coefficients(Estimand):
    """The regression that would be fitted if the whole target population had labels.

    `terms` is a list of columns, or the right side of a formula such as "age * C(region)".
    `family` is "linear", "logistic" or "poisson". The model need not be true. `result.table` has
    the terms in order, and then the intercept.
    """

    terms: str | Sequence[Hashable] = flag(
        "terms",
        'The regressors: columns, or one formula in quotes, such as "a * b + C(c)". The first is '
        "the headline, and an intercept is added.",
        hint="Each gets a coefficient, and the first that you pick is the headline. An intercept "
        "is added.",
    )
    family: str = choice(
        "Linear suits an amount, logistic a yes or no, and Poisson a count.",
        FAMILIES,
        label="Kind of regression",
    )

    words = Words(
        "Regression coefficients",
        help="The regression table that labeling every row would give. It describes associations.",
        example='--outcome earnings --terms "tone * age" --predictions tone=model_tone',
        question="How does the outcome go with other columns, in a regression?",
        saved_as=("Coefficient",),
        order=11,
    )
    refuses = refusing(
        Feature.TARGET_LAW,
        Feature.LEARN_POLICY,
        per="per= divides one mean by another, and a coefficient is not a mean. Make a column of "
        "each row's ratio, and give that as the outcome.",
        sensitivity="Coefficients describe associations, so there is no assumption of no "
        "confounding to relax. For an effect, use ATE or AME.",
        who_benefits="A coefficient belongs to the whole regression, and is not an average of the "
        "rows' effects. Add an interaction to the terms, or use by= in estimate.",
    )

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
