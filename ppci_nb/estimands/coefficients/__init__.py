"""The coefficients of a regression."""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

from ppci_nb import wording
from ppci_nb.data.records import Needs, Study
from ppci_nb.errors import InputError, did_you_mean
from ppci_nb.estimands.base import Estimand, Question
from ppci_nb.estimands.declaration import Feature, Words, choice, flag, refusing
from ppci_nb.estimands.mean import Mean
from ppci_nb.estimands.prose import Prose, model_predictions, names
from ppci_nb.estimands.references import Citations
from ppci_nb.estimands.terms import INTERCEPT

FAMILIES = ("linear", "logistic", "poisson")


class _Prose(Prose):
    is_regression = True
    is_debiased = False
    corrected = "The regression"
    caveat = "The coefficients describe associations, and the model need not be correct."

    @property
    def _family(self) -> str:
        """An older file may not say."""
        return self.fit.settings.get("family", "").replace("poisson", "Poisson")

    @property
    def subject(self) -> str:
        return f"{self._family} regression".strip()

    @property
    def short_subject(self) -> str:
        return self.subject

    @property
    def unit(self) -> str:
        return {"logistic": "log odds", "Poisson": "log of the mean"}.get(self._family, "")

    @property
    def has_tests(self) -> bool:
        return True

    def is_tested(self, is_leading: bool) -> bool:
        return True

    def axis_label(self, outcome: str) -> str:
        label = f"coefficient for {outcome}"
        return f"{label} ({self.unit})" if self.unit else label

    def table_notes(self) -> Iterator[str]:
        if self.unit:
            yield f"Coefficients are on the scale of the {self.unit}."
        yield "Standard errors are robust."

    def comparison_notes(self) -> Iterator[str]:
        if self.unit:
            family = wording.sentence(self._family)
            yield f"{family} coefficients are on the scale of the {self.unit}."

    @property
    def plain_method(self) -> str:
        return "least squares" if self._family == "linear" else "maximum likelihood"

    def opening(self, cite: Citations) -> str:
        terms, outcome = self.fit.terms, self.fit.outcomes[0]
        slopes = names([term for term in terms if term != INTERCEPT]) or "a constant"
        constant = "" if INTERCEPT in terms else ", with no intercept"
        return f"We estimated a {self.subject} of {outcome} on {slopes}{constant}."

    def likewise(self) -> Iterator[str]:
        if self.fit.has_classes:
            yield "with each class as the outcome in turn"

    def covariates(self) -> Iterator[str]:
        yield from ()  # They only help to impute.

    def estimator(self, cite: Citations) -> Iterator[str]:
        if not self.fit.imputation:
            whose = " to the labeled observations" if self.fit.has_unlabeled else ""
            yield f"The regression was fitted{whose} by {self.plain_method}."

    @property
    def _standard_errors(self) -> str:
        robust = "are robust (sandwich) ones"
        return f"{robust}, corrected for leverage" if self.fit.imputation else robust

    @property
    def _imputed_from(self) -> str:
        if not self.fit.covariates:
            return super()._imputed_from
        return names([*self.fit.covariates, *model_predictions(self.fit.predictions)])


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
        if_binary="logistic",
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
    prose = _Prose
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
