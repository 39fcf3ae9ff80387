"""Notes and warnings on a regression's terms."""

from collections.abc import Iterator, Mapping

import numpy as np

from ppci_nb import wording
from ppci_nb.core.imputed import glm
from ppci_nb.core.imputed.auxiliary import Imputations
from ppci_nb.core.imputed.fixed_effects import incidental_parameters
from ppci_nb.core.imputed.scopes import Model
from ppci_nb.core.influence import Influence
from ppci_nb.errors import Message
from ppci_nb.io.origin import listed, show

_MIN_UNITS, _MIN_EVENTS_PER_TERM = 8, 5


def of_centres(unsettled: Mapping[str, bool], in_products: bool) -> Iterator[Message]:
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


def of_two_classes(imputations: Imputations, family: glm.Family) -> Iterator[Message]:
    outcome = imputations.responses[0][0]
    if not outcome.is_number and len(outcome.levels) == 2 and family.name != "multinomial":
        first, second = map(show, outcome.levels)
        yield Message(
            f"Nothing says which class of {show(outcome.column)} counts as 1, so each has its "
            f"regression, and the headline is for {first}. To model {second} alone, make the "
            f"column pd.Categorical(column, [{first}, {second}], ordered=True), or recode it and "
            "its predictions as 0 and 1.",
            "reading-guide",
            column=outcome.column,
        )


def of_few_rows(influence: Influence, has_clusters: bool) -> Iterator[Message]:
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


def of_few_events(imputations: Imputations, family: glm.Family, terms: int) -> Iterator[Message]:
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


def of_small_levels(imputations: Imputations, model: Model, shown: int) -> Iterator[Message]:
    """For fixed effects that have indicators, which are all the terms but those `shown`."""
    if model.family.name in ("logistic", "multinomial") and len(model.names) > shown:
        yield from incidental_parameters(len(imputations.design.labeled), len(model.names) - shown)
