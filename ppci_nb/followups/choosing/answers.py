"""The answers to offer for each column that is to be filled in."""

from collections import Counter
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import pandas as pd

from ppci_nb.data.chosen_rows import has_label
from ppci_nb.data.labels.answers import Answers, by_column, declared_answers, likely_answers
from ppci_nb.data.responses import MAX_CLASSES
from ppci_nb.followups.choosing.pool import Pool
from ppci_nb.io.spelling import loosely, tidy

_SHARE_OF_FAILURES = 0.1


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
    elif is_outcome and call.estimand.needs_a_binary_outcome:
        if answers.are_numbers or answers.is_yes_or_no:
            answers = declared_answers("yes-no", answers)
        elif predictions and not isinstance(labels.dtype, pd.CategoricalDtype):
            answers = _without_failures(answers, labels, predictions[0])
    elif name == pool.treatment and not answers.values and call.frame[name].isna().all():
        answers = Answers([1, 0], is_open=True)
    if kind is None and is_outcome and pool.players and [*answers.values] == [1, 0]:
        answers = replace(answers, values=[1, 0.5, 0])
    if bounds is None:
        return answers
    return replace(answers, bounds=tuple(bounds), is_open=answers.is_open and bool(answers.values))


def _without_failures(answers: Answers, labels: pd.Series, predictions: pd.Series) -> Answers:
    """Beside a model's two classes, rare answers such as "Refused" are none to offer."""
    counts = Counter(loosely(tidy(word)) for word in predictions.dropna())
    classes = dict(counts.most_common(2))
    if sum(classes.values()) < (1 - _SHARE_OF_FAILURES) * counts.total():
        return answers
    kept = {*classes, *(loosely(tidy(label)) for label in labels.dropna())}
    return replace(answers, values=[value for value in answers.values if loosely(value) in kept])
