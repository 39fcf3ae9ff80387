"""What a paper says of a regression, and of its margins."""

from collections.abc import Iterator

from ppci_nb import wording
from ppci_nb.core.imputed.glm import FAMILIES
from ppci_nb.estimands.prose import Prose, names, predictions_in
from ppci_nb.estimands.references import Citations
from ppci_nb.estimands.terms import INTERCEPT

MARGINAL_EFFECTS, PREDICTED_MEANS = "average marginal effects", "predicted means"
RATIOS = {"odds-ratio": "odds ratio", "ratio": "rate ratio"}
"""By scale."""


class OfARegression(Prose):
    is_regression = True
    is_debiased = False
    corrected = "The regression"
    caveat = "The coefficients describe associations, and the model need not be correct."

    @property
    def _family(self) -> str:
        """An older file may not say."""
        return self.fit.settings.get("family", "").replace("poisson", "Poisson")

    @property
    def _margins(self) -> str:
        """What the rows are, if they are no coefficients."""
        return self.fit.settings.get("margins", "")

    @property
    def _ratio(self) -> str:
        """What each row is, if it was exponentiated."""
        return RATIOS.get(self.fit.scale, "")

    @property
    def subject(self) -> str:
        regression = f"{self._family} regression".strip()
        if self._ratio:
            return f"{self._ratio}s from a {regression}"
        return f"{self._margins} from a {regression}" if self._margins else regression

    @property
    def short_subject(self) -> str:
        return self._margins or self.subject

    @property
    def unit(self) -> str:
        family = FAMILIES.get(self._family.lower())
        return "" if family is None or self._margins else self._ratio or family.unit

    @property
    def has_tests(self) -> bool:
        return self._margins != PREDICTED_MEANS

    def is_tested(self, is_leading: bool) -> bool:
        return self.has_tests

    def _with_class(self, outcome: str) -> str:
        """If it has two words, of which one counts as 1."""
        return self.fit.settings.get("classes", {}).get(outcome, outcome)

    def title(self, outcomes: str) -> str:
        return super().title(self._with_class(outcomes))

    def axis_label(self, outcome: str) -> str:
        outcome = self._with_class(outcome)
        if self._ratio:
            return f"{self._ratio} for {outcome}"
        label = f"{self._margins.removesuffix('s') or 'coefficient'} for {outcome}"
        return f"{label} ({self.unit})" if self.unit else label

    def table_notes(self) -> Iterator[str]:
        if self._ratio:
            baseline = " The intercept is the baseline, and no ratio." * (
                INTERCEPT in self.fit.terms
            )
            yield f"Estimates are {self._ratio}s, with intervals from the log scale.{baseline}"
        elif self.unit:
            yield f"Coefficients are on the scale of the {self.unit}."
        if effects := self.fit.settings.get("fixed_effects"):
            yield f"Fixed effects: {names(effects)}."
        if reference := self.fit.settings.get("reference"):
            yield f"Each class is compared with {reference}."
        if not self.fit.has_draws:
            yield "Standard errors are robust."

    def comparison_notes(self) -> Iterator[str]:
        if self._ratio:
            yield f"Intervals for {self._ratio}s are from the log scale."
        elif self.unit:
            family = wording.sentence(self._family)
            yield f"{family} coefficients are on the scale of the {self.unit}."

    @property
    def plain_method(self) -> str:
        return "least squares" if self._family == "linear" else "maximum likelihood"

    def opening(self, cite: Citations) -> str:
        settings, outcome = self.fit.settings, self._with_class(self.fit.outcomes[0])
        terms = settings.get("terms", self.fit.terms)
        slopes = names([term for term in terms if term != INTERCEPT]) or "a constant"
        further = ""
        if effects := settings.get("fixed_effects"):
            further = f", with fixed effects for {names(effects)}"
        elif INTERCEPT not in terms:
            further = ", with no intercept"
        if offsets := settings.get("offsets"):
            further += f", with {names(offsets)}"
        subject = self.subject if self._margins or self._ratio else f"a {self.subject}"
        return f"We estimated {subject} of {outcome} on {slopes}{further}."

    def likewise(self) -> Iterator[str]:
        if self.fit.has_classes and self._family != "multinomial":
            yield "with each class as the outcome in turn"

    def covariates(self) -> Iterator[str]:
        yield from ()  # They only help to impute.

    def estimator(self, cite: Citations) -> Iterator[str]:
        if not self.fit.imputation:
            whose = " to the labeled observations" if self.fit.has_unlabeled else ""
            yield f"The regression was fitted{whose} by {self.plain_method}."
        elif self.fit.settings.get("fixed_effects"):
            yield "The fixed effects were estimated on all the observations of the target."
        if self._margins:
            yield (
                "Each margin is an average over the target population, and its uncertainty "
                "includes that of the regressors' distribution."
            )

    @property
    def _standard_errors(self) -> str:
        robust = "are robust (sandwich) ones"
        return f"{robust}, corrected for leverage" if self.fit.imputation else robust

    @property
    def _imputed_from(self) -> str:
        if not self.fit.covariates:
            return super()._imputed_from
        return names([*self.fit.covariates, *predictions_in(self.fit.predictions)])
