"""How a paper speaks of an estimand: in its title, its table and its methods paragraph.

`Prose` is true of any estimand. One that has more to say declares a subclass as its `prose`, in its
own file and with the works that it cites. This imports only the standard library.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from ppci_nb import wording
from ppci_nb.estimands import references as works
from ppci_nb.estimands.references import Citations

_MAX_NAMED = 30


@dataclass(frozen=True, kw_only=True)
class Fit:
    """What a result, fresh or loaded, tells of itself."""

    name: str
    """Its estimand's, as saved."""
    title: str
    """From the estimand's `Words`."""
    is_effect: bool
    phrase: str
    """What the first row is, as in "the mean of y"."""
    among: str
    outcomes: Sequence[str]
    has_classes: bool
    has_denominator: bool
    is_of_risks: bool
    """Whether the means are shares."""
    terms: Sequence[str]
    leading_terms: Sequence[str]
    """Both are without their classes."""
    points: Sequence[str]
    """The leading rows' values of `at`."""
    axis: str
    """What they are values of, if they make a curve."""
    scale: str
    treatment: str | None
    covariates: Sequence[str]
    settings: Mapping[str, Any]
    """The choices that the estimand recorded."""
    predictions: Sequence[str]
    has_unlabeled: bool
    has_balancing_weights: bool
    imputation: str
    """The model that imputed the partially observed columns, if one did."""
    is_targeted: bool
    has_draws: bool
    is_adaptive: bool
    """Whether the regression is the default one."""
    instrument: Mapping[str, Any]
    """Its record, if there is one."""
    surrogacy: Mapping[str, Any]
    """Likewise."""


@dataclass(frozen=True)
class Footnote:
    mark: str
    text: str


ROUGH_SE = "the standard error is only a rough guide"


class Prose:
    is_regression: ClassVar[bool] = False
    """Whether the rows are the terms of one model, which a table sets out as regressions are."""
    is_debiased: ClassVar[bool] = True
    """False if `estimator` gives the whole method, and does not add to debiased ML."""
    has_finite_sample_term: ClassVar[bool] = True
    can_be_transported: ClassVar[bool] = True
    """False if a second table is the study itself, and no population to carry an effect to."""
    quotes_phrase: ClassVar[bool] = False
    """Whether a table must say what the effect is, since no row's name does."""
    preposition: ClassVar[str] = "of"
    """Between the subject and the outcomes in a title."""
    headline: ClassVar[str] = ""
    """What the report calls the first row, with {} for its term. By default, the estimand."""
    corrected: ClassVar[str] = "This estimator"
    caveat: ClassVar[str] = ""
    """A sentence in place of the estimand's first assumption, if that is only a caveat."""
    set_footnote: ClassVar[Footnote] = Footnote(
        "†", f"Fieller’s confidence set, since a part of the ratio is near zero; {ROUGH_SE}."
    )

    def __init__(self, fit: Fit) -> None:
        self.fit = fit

    # Titles and tables.

    @property
    def subject(self) -> str:
        """The estimand's name in full."""
        return self.fit.title

    @property
    def short_subject(self) -> str:
        name = self.fit.name
        return name if self.fit.scale == "difference" else f"{name} ({self.unit})"

    def title(self, outcomes: str) -> str:
        return wording.sentence(f"{self.subject} {self.preposition} {outcomes}")

    @property
    def unit(self) -> str:
        """Of the leading rows, unless it is the outcome's."""
        return "" if self.fit.scale == "difference" else self.fit.scale.replace("-", " ")

    @property
    def has_tests(self) -> bool:
        """Whether zero, or one for a ratio, is a value that a reader would ask about."""
        return self.fit.is_effect

    def is_tested(self, is_leading: bool) -> bool:
        return self.has_tests and is_leading

    def row_name(self, term: str, point: str, is_leading: bool) -> str:
        return f"{term} at {point}" if point else term

    def axis_label(self, outcome: str) -> str:
        """Results share an axis only if they give it the same label."""
        return f"{self.subject} for {outcome}"

    def table_notes(self) -> Iterator[str]:
        if self.fit.scale == "lift":
            yield "A lift is the ratio of two means, less one, as a percentage."
        elif self.quotes_phrase:
            yield f"The first row is {self.fit.phrase}."

    def comparison_notes(self) -> Iterator[str]:
        """For a table that has other results too."""
        yield from ()

    @property
    def plain_method(self) -> str:
        """The textbook estimator, for when nothing is cross-fitted."""
        return "the estimator for complete data"

    # The methods paragraph. Each method yields only what is true of this fit.

    def opening(self, cite: Citations) -> str:
        return f"We estimated {self.fit.phrase}{self._among}."

    def likewise(self) -> Iterator[str]:
        """Each completes "We did the same ...". Other outcomes and groups are added to these."""
        if self.fit.has_classes:
            yield "for each other class"
        if len(self.fit.leading_terms) > 1:
            yield f"for {names(self.fit.leading_terms[1:])}"

    def covariates(self) -> Iterator[str]:
        covariates = self.fit.covariates
        if not covariates:
            yield "No covariates were used."
        elif self.fit.is_effect:
            yield f"We adjusted for {names(covariates)}."
        else:
            yield f"The covariate{'s were' if covariates[1:] else ' was'} {names(covariates)}."

    def estimator(self, cite: Citations) -> Iterator[str]:
        yield from ()

    def imputation(self, cite: Citations) -> Iterator[str]:
        opening = (
            f"{self.corrected} was run on the labeled observations, weighted to the target "
            "population, and corrected in the manner of prediction-powered inference"
        )
        if self.fit.is_targeted or self.fit.has_draws:
            yield (
                f"{opening} {cite(works.PPI)}: we imputed the missing values everywhere, and added "
                "the difference between the imputed estimates in the target and in the labeled "
                "observations."
            )
        else:
            yield (
                f"{opening} {cite(works.PPI, works.PPI_TUNED)}: we imputed the missing values "
                "everywhere, and added a variance-minimising multiple of the difference between "
                "the imputed estimates in the target and in the labeled observations."
            )
        yield f"Values were imputed from {self._imputed_from}, by {self.fit.imputation}."
        yield from self.targeted_imputation(cite, "along the estimator’s score")

    def targeted_imputation(self, cite: Citations, how: str) -> Iterator[str]:
        if self.fit.is_targeted:
            yield (
                f"That model was first updated {how} by targeted maximum likelihood "
                f"{cite(works.TMLE)}."
            )

    @property
    def response(self) -> str:
        """What the outcome's regression was fitted to."""
        return "the outcome"

    def intervals(self, cite: Citations, level: str, clustered: str, distribution: str) -> str:
        return (
            f"Standard errors {self._standard_errors}{clustered}, and {level} confidence intervals "
            f"use {distribution}."
        )

    def confidence_sets(self, cite: Citations, rows: Sequence[int]) -> Iterator[str]:
        """`rows` are those whose interval inverts a test of a ratio."""
        if rows:
            yield (
                "Where a part of a ratio was near zero, we instead report the confidence set of "
                f"{cite.by_name(works.FIELLER)}."
            )

    @property
    def _standard_errors(self) -> str:
        source = "come from the estimated influence function"
        is_fitted = self.fit.is_adaptive and self.fit.has_balancing_weights
        if self.has_finite_sample_term and is_fitted and not self.fit.imputation:
            return f"{source}, with a finite-sample term for the fitting of the regression"
        return source

    @property
    def _among(self) -> str:
        return f", among {self.fit.among}" if self.fit.among else ""

    @property
    def _imputed_from(self) -> str:
        return wording.listed(["the other variables", *predictions_in(self.fit.predictions)])


class OfMeans(Prose):
    """For what is in the outcome's units or a ratio of them, with rows that this package names."""

    def row_name(self, term: str, point: str, is_leading: bool) -> str:
        starts_with_users_word = self.fit.has_classes or self.fit.has_denominator
        return term if starts_with_users_word else wording.sentence(term)

    def axis_label(self, outcome: str) -> str:
        if not self.has_tests:
            return f"share of {outcome}" if self.fit.has_classes else outcome
        return f"{self.unit} for {outcome}" if self.unit else f"effect on {outcome}"


class OfAnEffect(OfMeans):
    """For an effect that has a name in the literature, as the first row of the table."""

    preposition = "on"
    full_name: ClassVar[str]

    @property
    def subject(self) -> str:
        return self.full_name

    def title(self, outcomes: str) -> str:
        if not self.unit:
            return super().title(outcomes)
        kind = "risk ratio" if self.fit.scale == "ratio" and self.fit.is_of_risks else self.unit
        return wording.sentence(f"{kind} for the {self.subject} {self.preposition} {outcomes}")

    def opening(self, cite: Citations) -> str:
        return f"We estimated the {self.subject}, that is, {self.fit.phrase}{self._among}."

    def row_name(self, term: str, point: str, is_leading: bool) -> str:
        treatment = self.fit.treatment
        if not is_leading:
            return super().row_name(term, point, is_leading)
        if term == self.fit.name:
            return f"{term} of {treatment}" if treatment else term
        return term


class OfAComparison(OfAnEffect):
    """For an effect whose terms say what is compared, such as "1 vs 0"."""

    def row_name(self, term: str, point: str, is_leading: bool) -> str:
        if not is_leading or term == self.fit.name:
            return super().row_name(term, point, is_leading)
        kind, link = (wording.sentence(self.unit), "for") if self.unit else ("Effect", "of")
        treatment = self.fit.treatment
        return f"{kind} {link} {treatment} ({term})" if treatment else f"{kind} ({term})"


def names(columns: Sequence[str], most: int = _MAX_NAMED) -> str:
    # "and 1 more" would save nothing.
    return wording.some_of(columns, most if len(columns) > most + 2 else len(columns))


def predictions_in(columns: Sequence[str]) -> list[str]:
    """One item for a list of a model's inputs, or none."""
    return [f"the predictions in {names(columns)}"] if columns else []
