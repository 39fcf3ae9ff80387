"""The coefficients of a regression."""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from ppci_nb import wording
from ppci_nb.core.answer import Answer, Contest
from ppci_nb.core.imputed import glm
from ppci_nb.core.imputed.auxiliary import Imputations
from ppci_nb.core.imputed.regressions import Model
from ppci_nb.data.kinds import Category
from ppci_nb.data.records import Needs, Response
from ppci_nb.data.variables import Variable
from ppci_nb.errors import InputError, Message, did_you_mean
from ppci_nb.estimands.base import Engine, Estimand, Influence
from ppci_nb.estimands.declaration import Feature, Words, choice, flag, refusing
from ppci_nb.estimands.prose import Prose, model_predictions, names
from ppci_nb.estimands.references import Citations
from ppci_nb.estimands.terms import INTERCEPT, Regressors, Terms, parse_terms
from ppci_nb.estimands.terms.cells import refuse_missing_cells
from ppci_nb.estimands.terms.factors import MOST_UNASKED_LEVELS
from ppci_nb.io.origin import Header, Origin, listed, show
from ppci_nb.io.spelling import distinct, in_order, is_missing, loosely

_MIN_UNITS, _MIN_EVENTS_PER_TERM = 8, 5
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
        if not self.fit.has_draws:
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
    the terms in order, and then the intercept. Classes get a regression each, against the rest.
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
                f"{', '.join(FAMILIES)}.",
                code="bad-option",
                option="family",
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
        terms = parse_terms(self.terms, Header(frame.columns, Origin.of(frame, "the data")))
        return Needs(covariates=tuple(terms.columns))

    @property
    def error_scale(self) -> Literal["linear", "logistic"] | None:
        if self.family == "poisson":
            return None
        return "logistic" if self.family == "logistic" else "linear"

    def estimate(self, engine: Engine) -> Answer:
        call, family, partial = engine.call, glm.FAMILIES[self.family], engine.observability.columns
        terms, (outcome,) = parse_terms(self.terms, call.header), engine.observability.outcomes
        if outcome.column in terms.columns:
            raise InputError(
                f"Column {show(outcome.column)} cannot be both the outcome and a term.",
                code="column-in-two-roles",
                option="terms",
                column=outcome.column,
            )
        for name in terms.columns:
            if name not in partial:
                refuse_missing_cells(call.frame[name])
        _check_range(outcome, family)
        imputations = engine.impute(terms.columns)
        regressors = _regressors(terms, imputations, call.frame)
        influence = engine.regress(Model(family, regressors, regressors.names))
        first = regressors.names[0]
        labels = [
            replace(label, is_leading=label.term != INTERCEPT or label.term == first)
            for label in influence.labels
        ]
        unsettled = terms.settled_by(partial)
        answer = engine.answer(
            replace(influence, labels=labels),
            are_effects=True,
            contests=[
                Contest(np.array(contest.places), (*contest.players, contest.reference))
                for contest in regressors.contests
            ],
            notes=[*_of_centres(unsettled, in_products=False)],
            warnings=[
                *_of_centres(unsettled, in_products=True),
                *_of_few_rows(influence, has_clusters=call.options["cluster"] is not None),
                *_of_few_events(imputations, family, len(regressors.names)),
            ],
            settings={"family": family.name},
        )
        question = replace(
            answer.question,
            name="Coefficient",
            phrase=_phrase(family, regressors.names, *imputations.responses[0]),
            assumptions=(
                "The coefficients describe associations: they are the ones that this regression "
                "would give if every row had its labels. The model need not be true.",
            ),
            are_outcome_means=False,
        )
        return replace(answer, question=question)


def _check_range(outcome: Variable, family: glm.Family) -> None:
    (low, high), seen = family.limits, outcome.amounts
    if len(seen) and (seen[0] < low or seen[-1] > high):
        raise InputError(
            f"family={family.name!r} needs an outcome "
            f"{'from 0 to 1' if high == 1 else 'of zero or more'}, and {show(outcome.column)} "
            f"runs from {seen[0]:g} to {seen[-1]:g}. Recode it, or use family='linear'.",
            code="out-of-range",
            option="family",
            column=outcome.column,
        )


def _regressors(terms: Terms, imputations: Imputations, given: pd.DataFrame) -> Regressors:
    """Centres and knots come from all rows, lest the terms depend on which have labels."""
    study = imputations.design.study
    labeled = imputations.with_any_labels(study.labeled)
    regressors = terms.fit(_with_declared_levels(labeled, given, terms.columns))
    if study.unlabeled is None or imputations.is_complete:
        return regressors
    others = imputations.with_any_labels(study.unlabeled.sample)
    regressors(others)  # Refuses a level that has no labels.
    every_row = pd.concat([labeled, others], ignore_index=True, join="inner")
    return terms.fit(_with_declared_levels(every_row, given, terms.columns))


def _with_declared_levels(
    cleaned: pd.DataFrame, given: pd.DataFrame, columns: Sequence[Hashable]
) -> pd.DataFrame:
    """Cleaning keeps a column's values, but not that they are codes, flags or a pandas category."""
    cleaned = cleaned.copy(deep=False)
    for name in columns:
        if (levels := _declared_levels(given[name])) is not None:
            codes = Category(tuple(levels)).codes(cleaned[name])
            if (codes >= 0).all():
                cleaned[name] = pd.Categorical.from_codes(codes, pd.Index(levels, dtype=object))
        elif pd.api.types.infer_dtype(given[name]) == "boolean" and cleaned[name].notna().all():
            cleaned[name] = cleaned[name].astype(bool)
    return cleaned


def _declared_levels(column: pd.Series) -> list[Any] | None:
    """A category's, in its order; or the values of a text column of codes, such as '01'."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return list(distinct(pd.Series(column.dtype.categories))[1])
    if pd.api.types.infer_dtype(column) != "string" or column.nunique() > MOST_UNASKED_LEVELS:
        return None
    levels = [level for level in distinct(column)[1] if not is_missing(level)]
    return in_order(levels) if all(isinstance(loosely(level), int) for level in levels) else None


def _phrase(family: glm.Family, terms: Sequence[str], outcome: Variable, response: Response) -> str:
    first, *others = terms
    others = [wording.shortened(name) for name in others if name != INTERCEPT]
    company = wording.listed(others) if len(others) <= 4 else f"{len(others)} other terms"
    regressed = response.name
    if outcome.is_number and not len(outcome.amounts):
        regressed = f"{outcome.column} = {outcome.levels[1]}"
    return (
        f"the coefficient of {first}"
        + (f" ({family.unit})" if family.unit else "")
        + f" in the {family.name.replace('pois', 'Pois')} regression of {regressed}"
        + (f" that also has {company}" if others else "")
    )


def _of_centres(unsettled: Mapping[str, bool], in_products: bool) -> Iterator[Message]:
    """`unsettled` says, for each term with a centre from the labels, if it is in a product."""
    if terms := [name for name, is_in_one in unsettled.items() if is_in_one == in_products]:
        moved = "the terms that it multiplies" if in_products else "its own coefficients"
        yield Message(
            f"The centre or the knots of {listed(terms)} come from the labeled rows alone, and "
            f"count as fixed. With every label they would differ, and so would {moved} and "
            "the intercept. To choose them yourself, write as in I(x - 40).",
            "centre-from-labels",
            option="terms",
        )


def _of_few_rows(influence: Influence, has_clusters: bool) -> Iterator[Message]:
    units = np.minimum(influence.units, influence.unlabeled_clusters)
    if len(scarce := np.flatnonzero(units < _MIN_UNITS)):
        labels = [influence.labels[row] for row in scarce[np.argsort(units[scarce], kind="stable")]]
        terms = list(dict.fromkeys(label.term + label.in_group for label in labels))
        subject = "coefficients of {} rest" if terms[1:] else "coefficient of {} rests"
        fewest = wording.count(units.min(), "cluster" if has_clusters else "labeled row")
        yield Message(
            f"Small sample: the {subject.format(listed(terms))} on as few as {fewest}, so the "
            "interval there is rough and may be too narrow. Label more such rows, or merge levels.",
            "small-sample",
        )


def _of_few_events(imputations: Imputations, family: glm.Family, terms: int) -> Iterator[Message]:
    if family.name == "linear":
        return
    counts, rows = [], imputations.design.study.labeled
    for variable, response in imputations.responses:
        y = variable.expected(imputations.labeled_outcomes[variable.column], response)
        for inside in imputations.design.scopes[:, rows.group] * rows.weight > 0:
            counts.append(min(np.sum(y[inside] != 0), np.sum(y[inside] != family.limits[1])))
    if (events := int(min(counts))) < _MIN_EVENTS_PER_TERM * terms:
        where = "" if events == counts[0] else ", in one of the classes or groups,"
        yield Message(
            f"Small sample: there are{where} {wording.count(events, 'labeled row')} with the rarer "
            f"outcome for {wording.count(terms, 'term')}, so the coefficients are biased away from "
            "zero. Label more rows, or use fewer terms.",
            "small-sample",
        )
