"""The coefficients of a regression."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from ppci_nb import wording
from ppci_nb.core.answer import Answer, Contest
from ppci_nb.data.calls import Call
from ppci_nb.data.records import Needs
from ppci_nb.errors import InputError, did_you_mean
from ppci_nb.estimands.base import Engine, Estimand, Influence
from ppci_nb.estimands.coefficients.margins import margins_of
from ppci_nb.estimands.coefficients.prose import (
    MARGINAL_EFFECTS,
    PREDICTED_MEANS,
    RATIOS,
    OfARegression,
)
from ppci_nb.estimands.coefficients.regression import Regression
from ppci_nb.estimands.declaration import Feature, Words, choice, flag, refusing
from ppci_nb.estimands.terms import INTERCEPT, Terms, parse_terms
from ppci_nb.estimands.terms.factors import Versus
from ppci_nb.io.origin import Header, Origin

FAMILIES = ("linear", "logistic", "poisson", "multinomial")
SCALES = ("coefficient", "odds-ratio", "ratio")
_FAMILIES_OF_A_SCALE = {"odds-ratio": ("logistic", "multinomial"), "ratio": ("poisson",)}
# Beyond it, powers of the ratio leave the range of floats.
_MAX_LOG = 150


@dataclass(frozen=True)
class Coefficients(Estimand):
    """The regression that would be fitted if the whole target population had labels.

    `terms` is a list of columns, or the right side of a formula such as "age * C(region)". Fixed
    effects follow a bar, as in "x + z | author + year", and "offset(log(days))" has no coefficient.
    `family` is "linear", "logistic", "poisson" or "multinomial". The model need not be true.
    `result.table` has the terms in order, and then the intercept. Classes get a regression each,
    against the rest; or if multinomial, one for all, against the first class.

    `scale` exponentiates the table: "odds-ratio" after a logistic or multinomial regression, and
    "ratio" for the rate ratios of a Poisson one.
    """

    terms: str | Sequence[Hashable] = flag(
        "terms",
        'The regressors: columns, or one formula in quotes, such as "a * b + C(c) | author". The '
        "first is the headline. An intercept is added, or else the fixed effects after a bar.",
        hint="Each gets a coefficient, and the first that you pick is the headline. An intercept "
        "is added.",
    )
    family: str = choice(
        "Linear suits an amount, logistic a yes or no, Poisson a count, and multinomial classes.",
        FAMILIES,
        if_binary="logistic",
        label="Kind of regression",
    )
    scale: str = choice(
        "Odds ratios suit a logistic or multinomial regression, and (rate) ratios a Poisson one.",
        SCALES,
        kw_only=True,
    )

    words = Words(
        "Regression coefficients",
        help="The regression table that labeling every row would give. It describes associations.",
        example='--outcome earnings --terms "tone * age" --predictions tone=model_tone',
        question="How does the outcome go with other columns, in a regression?",
        saved_as=("Coefficient", "Marginal effect", "Predicted mean", "Odds ratio", "Rate ratio"),
        order=11,
    )
    prose = OfARegression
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
        for name, choices in (("family", FAMILIES), ("scale", SCALES)):
            if not (isinstance(given := getattr(self, name), str) and given in choices):
                raise InputError(
                    f"{name} cannot be {given!r}.{did_you_mean(given, choices)} It takes "
                    f"{', '.join(choices)}.",
                    code="bad-option",
                    option=name,
                )
        if self.family not in _FAMILIES_OF_A_SCALE.get(self.scale, FAMILIES):
            raise InputError(
                f"A {self.family} regression has no scale={self.scale!r}. A logistic or a "
                "multinomial one takes 'odds-ratio', and a Poisson one 'ratio'.",
                code="bad-option",
                option="scale",
            )
        if isinstance(self.terms, str):
            return
        unordered = set | frozenset | Mapping | pd.DataFrame
        if isinstance(self.terms, unordered) or not isinstance(self.terms, Iterable):
            raise InputError(
                "terms must be a list of columns' names, or a formula such as 'a + b', not a "
                f"{type(self.terms).__name__}.",
                code="bad-option",
                option="terms",
            )
        object.__setattr__(self, "terms", list(self.terms))

    def needs(
        self, frame: pd.DataFrame, outcome: Hashable, covariates: Sequence[Hashable] | None
    ) -> Needs:
        terms = self._parsed(frame)
        return Needs(covariates=(*dict.fromkeys([*terms.columns, *terms.level_columns]),))

    def players(self, frame: pd.DataFrame) -> tuple[Hashable, ...]:
        factors = (factor for product in self._parsed(frame).products for factor in product)
        return tuple(name for one in factors if isinstance(one, Versus) for name in one.columns)

    def prepared(self, call: Call) -> Call:
        if self.family != "multinomial":
            return call
        named = call.named
        coded = [name for name in named.outcomes if call.frame[name].nunique() > 2]
        return call.with_codes_as_classes([n for y in coded for n in (y, *named.predictions_of(y))])

    @property
    def ties_rows(self) -> bool:  # type: ignore[override]
        return isinstance(self.terms, str) and "|" in self.terms

    @property
    def streams_one_table(self) -> bool:
        return True

    def for_margins(self, at: Any) -> Estimand:
        return _Margins(self.terms, self.family, at)

    @property
    def error_scale(self) -> Literal["linear", "logistic"] | None:
        if self.family in ("poisson", "multinomial"):
            return None
        return "logistic" if self.family == "logistic" else "linear"

    def estimate(self, engine: Engine) -> Answer:
        regression = Regression.fit(engine, self.terms, self.family)
        influence, first = regression.shown, regression.names[0]
        labels = [
            replace(label, is_leading=label.term != INTERCEPT or label.term == first)
            for label in influence.labels
        ]
        contests = [
            Contest(np.array(contest.places), (*contest.players, contest.reference))
            for contest in regression.regressors.contests
        ]
        unit = regression.model.family.unit
        what = f"the coefficient of {first}" + (f" ({unit})" if unit else "")
        influence = replace(influence, labels=labels)
        if self.scale == "coefficient":
            answer = _answer(engine, regression, influence, "Coefficient", what, slice(1, None))
            return replace(answer, contests=contests)
        _refuse_ratios(influence, has_contests=bool(contests))
        name, what = wording.sentence(RATIOS[self.scale]), f"the {RATIOS[self.scale]} of {first}"
        answer = _answer(engine, regression, influence.exponentiated(), name, what, slice(1, None))
        return replace(
            answer,
            estimates=answer.estimates.as_ratios(),
            question=replace(answer.question, scale=self.scale),
        )

    def _parsed(self, frame: pd.DataFrame) -> Terms:
        return parse_terms(self.terms, Header(frame.columns, Origin.of(frame, "the data")))


@dataclass(frozen=True)
class _Margins(Coefficients):
    at: Any = None

    def estimate(self, engine: Engine) -> Answer:
        regression = Regression.fit(engine, self.terms, self.family)
        influence, notes = margins_of(engine, regression, self.at)
        first = influence.labels[0].term
        name, what = "Marginal effect", f"the average marginal effect of {first}"
        if self.at is not None:
            name, what = "Predicted mean", f"the average prediction at {first}"
        answer = _answer(engine, regression, influence, name, what, others=slice(0))
        kind = MARGINAL_EFFECTS if self.at is None else PREDICTED_MEANS
        return replace(
            answer,
            title="" if self.at is None else f"{name} ({wording.shortened(first)})",
            are_effects=self.at is None,
            notes=[*answer.notes, *notes],
            settings={**answer.settings, "margins": kind, "terms": regression.names},
            unplanned="Ask it of the regression's own result.",
        )


def _refuse_ratios(influence: Influence, has_contests: bool) -> None:
    if has_contests:
        raise InputError(
            "The scores of versus() are ranked as log odds. Leave scale= out, and use "
            "result.combine for the odds of one player against another.",
            code="unsupported",
            option="scale",
        )
    if abs(influence.values[row := int(np.abs(influence.values).argmax())]) > _MAX_LOG:
        raise InputError(
            f"The coefficient of {influence.labels[row].term} is {influence.values[row]:.3g}, too "
            "far from zero to show as a ratio. Centre or rescale the terms, as with center(year).",
            code="out-of-range",
            option="scale",
        )


def _answer(
    engine: Engine,
    regression: Regression,
    influence: Influence,
    name: str,
    what: str,
    others: slice,
) -> Answer:
    """`what` is its first row. Its phrase names the `others` among the terms."""
    settings, (outcome, response) = regression.settings, regression.imputations.responses[0]
    answer = engine.answer(
        influence,
        are_effects=True,
        notes=regression.notes,
        warnings=regression.warnings,
        settings=settings,
    )
    regressed = replace(response, label=influence.labels[0].label).name
    if outcome.is_number and not len(outcome.amounts):
        regressed = f"{outcome.column} = {outcome.levels[1]}"
        settings = {**settings, "classes": {str(outcome.column): regressed}}
        answer = replace(answer, outcome_class=regressed, settings=settings)
    if "reference" in settings and name in ("Coefficient", "Odds ratio"):
        regressed = f"{regressed} against {response.label}"
    company = [wording.shortened(term) for term in regression.names[others] if term != INTERCEPT]
    company = company if len(company) <= 4 else [f"{len(company)} other terms"]
    company += settings.get("offsets", [])
    if effects := settings.get("fixed_effects"):
        company.append(f"fixed effects for {wording.listed(effects)}")
    family = settings["family"].replace("pois", "Pois")
    question = replace(
        answer.question,
        name=name,
        phrase=f"{what} in the {family} regression of {regressed}"
        + (f" that also has {wording.listed(company)}" if company else ""),
        assumptions=(
            "The coefficients describe associations: they are the ones that this regression "
            "would give if every row had its labels. The model need not be true.",
        ),
        are_outcome_means=False,
    )
    return replace(answer, question=question)
