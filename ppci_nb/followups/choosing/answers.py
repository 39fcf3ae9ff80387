"""The answers to offer for each column that is to be filled in."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import pandas as pd

from ppci_nb.data.chosen_rows import has_label
from ppci_nb.data.labels.answers import Answers, by_column, declared_answers, likely_answers
from ppci_nb.data.responses import MAX_CLASSES
from ppci_nb.followups.choosing.pool import Pool
from ppci_nb.io.spelling import loosely, tidy


def answers_of(
    pool: Pool, given: Any, later: pd.DataFrame | None = None
) -> dict[Hashable, Answers]:
    """From `answers=`; or else from the labels so far, the predictions and the question.

    `later` is the table with more labels. It adds classes, and leaves the others as they were.
    """
    kinds = by_column(given, pool.asked.header, pool.columns)
    offered = {name: _for_column(pool, name, kind) for name, kind in kinds.items()}
    for name, answers in offered.items():
        if later is None or not answers.is_open:
            continue
        labels = later[name][has_label(later[name], pool.asked.header.origin)]
        classes = [*map(tidy, labels.unique())]
        if not answers.values and any(isinstance(loosely(label), str) for label in classes):
            answers = replace(answers, values=classes[:1])
        for label in classes if answers.values and len(classes) <= MAX_CLASSES else ():
            answers = answers if answers.find(label) is not None else answers.having(label)
        offered[name] = answers
    return offered


def _for_column(pool: Pool, name: Hashable, kind: Any) -> Answers:
    call = pool.asked  # Its frame has no missing codes.
    is_outcome = name in call.named.outcomes
    if kind is None and (is_outcome and call.estimand.needs_a_binary_outcome):
        kind = "yes-no"
    predictions = [call.frame[column] for column in call.named.predictions.get(name, ())]
    is_guessed = kind is None or (isinstance(kind, str) and kind == "yes-no")
    answers, labels = Answers(is_open=True), call.frame[name]
    bounds = call.options["bounds"] if is_outcome else None
    for panel in (panel for panel in call.panels if panel.name == name):
        # A rater gives one rating, and no mean.
        labels, bounds = pd.Series(panel.ratings.ravel(), name=name), panel.scale
    if is_guessed:
        answers = likely_answers(labels, next(iter(predictions), None), call.header.origin)
    if kind is not None:
        answers = declared_answers(kind, answers)
    elif name == pool.treatment and not answers.values and call.frame[name].isna().all():
        answers = Answers([1, 0], is_open=True)
    if bounds is None:
        return answers
    return replace(answers, bounds=tuple(bounds), is_open=answers.is_open and bool(answers.values))
