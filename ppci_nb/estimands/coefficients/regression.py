"""From a formula and a family to the model that the engine fits."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ppci_nb.core.imputed import glm
from ppci_nb.core.imputed.auxiliary import Imputations
from ppci_nb.core.imputed.fixed_effects import FixedEffect
from ppci_nb.core.imputed.scopes import Model
from ppci_nb.core.influence import Influence
from ppci_nb.data.kinds import Category
from ppci_nb.data.variables import Variable
from ppci_nb.engine import Engine
from ppci_nb.errors import InputError, Message
from ppci_nb.estimands.coefficients import remarks
from ppci_nb.estimands.terms import Regressors, Terms, parse_terms
from ppci_nb.estimands.terms.cells import refuse_missing_cells
from ppci_nb.estimands.terms.factors import MOST_REGRESSORS, MOST_UNASKED_LEVELS
from ppci_nb.estimands.terms.regressors import effect_label
from ppci_nb.io.origin import listed, show
from ppci_nb.io.spelling import distinct, in_order, is_missing, loosely


@dataclass(frozen=True, eq=False)
class Regression:
    """Of one outcome."""

    terms: Terms
    """As they were written."""
    model: Model
    regressors: Regressors
    imputations: Imputations
    influence: Influence
    """Of all the model's coefficients, with those of any fixed effects' indicators."""

    @classmethod
    def fit(cls, engine: Engine, written: str | Sequence[Hashable], family_name: str) -> Regression:
        call, partial = engine.call, engine.observability.columns
        terms, (outcome,) = parse_terms(written, call.header), engine.observability.outcomes
        if outcome.column in (*terms.columns, *terms.level_columns):
            raise InputError(
                f"Column {show(outcome.column)} cannot be both the outcome and a term.",
                code="column-in-two-roles",
                option="terms",
                column=outcome.column,
            )
        for name in (*terms.columns, *terms.level_columns):
            if name not in partial:
                refuse_missing_cells(call.frame[name])
        family = _family_for(outcome, family_name, terms)
        hidden = [name for name in terms.level_columns if name in partial]
        imputations = engine.impute(
            [*terms.columns, *hidden], [n for n in terms.level_columns if n not in hidden]
        )
        fitted = terms.with_indicators(_not_absorbed(terms, family, imputations))
        regressors = _regressors(fitted, imputations, call.frame)
        offset = regressors.offset if terms.offsets else None
        model = Model(family, regressors, regressors.names, None, offset, fitted.fixed_effects)
        return cls(terms, model, regressors, imputations, engine.regress(model))

    @property
    def names(self) -> list[str]:
        """Of the terms in the table: no fixed effects, and no intercept beside them."""
        if not self.terms.fixed_effects:
            return list(self.regressors.names)
        hidden = ("Intercept", *(f"{effect_label(name)}[" for name in self.terms.level_columns))
        return [n for n in self.regressors.names if n != hidden[0] and not n.startswith(hidden[1:])]

    @property
    def shown(self) -> Influence:
        """The table's rows, by class and then by group."""
        labels, names = self.influence.labels, set(self.names)
        classes = list(dict.fromkeys(label.label for label in labels))
        rows = [row for row, label in enumerate(labels) if label.term in names]
        rows.sort(key=lambda row: classes.index(labels[row].label))
        return self.influence if rows == [*range(len(labels))] else self.influence.take(rows)

    @property
    def settings(self) -> dict[str, Any]:
        found = {
            "family": self.model.family.name,
            "fixed_effects": [" × ".join(map(str, one)) for one in self.terms.fixed_effects],
            "offsets": [offset.label for offset in self.terms.offsets],
        }
        if self.model.family.name == "multinomial":
            found["reference"] = str(self.imputations.responses[0][1].name)
        return {name: value for name, value in found.items() if value}

    @property
    def notes(self) -> list[Message]:
        return [
            *remarks.of_centres(self._unsettled, in_products=False),
            *remarks.of_two_classes(self.imputations, self.model.family),
        ]

    @property
    def warnings(self) -> list[Message]:
        has_clusters = self.imputations.call.options["cluster"] is not None
        return [
            *remarks.of_centres(self._unsettled, in_products=True),
            *remarks.of_few_rows(self.shown, has_clusters),
            *remarks.of_few_events(self.imputations, self.model.family, len(self.model.names)),
            *remarks.of_small_levels(self.imputations, self.model, len(self.names)),
        ]

    @property
    def _unsettled(self) -> dict[str, bool]:
        return self.terms.settled_by(self.imputations.observability.columns)


def _family_for(outcome: Variable, name: str, terms: Terms) -> glm.Family:
    if name != "multinomial":
        _check_range(outcome, glm.FAMILIES[name])
        return glm.FAMILIES[name]
    if terms.offsets:
        raise InputError(
            "An offset would move every class alike, which changes nothing in a multinomial "
            "regression. Make it a term, or leave it out.",
            code="unsupported",
            option="terms",
        )
    if len(outcome.levels) == 2 and outcome.is_number:
        return _family_for(outcome, "logistic", terms)
    if outcome.is_number:
        raise InputError(
            f"family='multinomial' needs an outcome of classes, and {show(outcome.column)} holds "
            "amounts. Bin it first, or use family='linear'.",
            code="out-of-range",
            option="family",
            column=outcome.column,
        )
    return glm.FAMILIES[name]


def _not_absorbed(terms: Terms, family: glm.Family, imputations: Imputations) -> list[FixedEffect]:
    """The fixed effects that need an indicator, and so labels, for each level.

    With labels missing, absorbing is exact only where the levels' effects cancel from the score:
    in a linear model of regressors that every row has, and for one effect in a Poisson model.
    """
    frame, effects = imputations.call.frame, list(terms.fixed_effects)
    if not effects or (imputations.is_complete and family.name != "multinomial"):
        return []
    predicted = [
        name
        for name in (*terms.columns, *terms.level_columns)
        if name in imputations.observability.columns
    ]
    if family.name == "linear" and not predicted:
        return []
    sizes = {effect: len(frame[list(effect)].drop_duplicates()) for effect in effects}
    if family.name == "poisson" and not predicted:
        effects.remove(max(sizes, key=lambda effect: sizes[effect]))
    labeled = imputations.with_any_labels(imputations.design.study.labeled)
    unlabeled = sum(sizes[e] - len(labeled[list(e)].drop_duplicates()) for e in effects)
    if (count := sum(sizes[effect] for effect in effects)) > MOST_REGRESSORS or unlabeled > 0:
        why, remedy = f"family={family.name!r}", "Use family='linear', which needs none"
        if predicted:
            why, remedy = f"the predicted term {listed(predicted, 1)}", "Use coarser fixed effects"
        raise InputError(
            f"With {why}, each level of the fixed effects needs labels of its own, and there can "
            f"be {MOST_REGRESSORS} levels at most. There are {count:,}, of which {unlabeled:,} "
            f"have no label. {remedy}; or merge levels.",
            code="unsupported",
            option="terms",
        )
    return effects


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
