"""From the user's tables to a `Call`, whose columns are recoded as their roles ask."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from ppci_nb.data import read_table
from ppci_nb.data.calls import Call, labeling_column
from ppci_nb.data.chosen_rows import LABEL_CHANCE, LABEL_CHOSEN
from ppci_nb.data.kinds import holds_amounts
from ppci_nb.data.long_table import split_if_long
from ppci_nb.data.outcomes import as_names
from ppci_nb.data.ratings import Panel, Ratings, with_mean_rating
from ppci_nb.data.recoding import (
    Recoding,
    check_keys,
    declared_missing,
    missing_codes_note,
    on_coded_outcome,
    recode_second,
)
from ppci_nb.data.texts.declaration import texts_among, with_plain_names
from ppci_nb.data.treatment import MAX_ARMS
from ppci_nb.errors import InputError, Message
from ppci_nb.io.origin import FILE_NOTES, show
from ppci_nb.io.spelling import distinct, loosely, side
from ppci_nb.io.streams.sources import FrameSource
from ppci_nb.io.tables import open_in_use, open_source
from ppci_nb.io.value_labels import are_numbers, labels_in

_UNUSED_ID = -(10**15)  # Below any survey's ids, and still exact as a float.


def open_tables(
    data: Any, estimand: Any, options: Mapping[str, Any], is_kept: bool, may_stream: bool = False
) -> Call:
    """A table that `is_kept` goes back to the user, so all its columns must be read."""
    options, texts = with_plain_names(options)
    second: Any = None
    mentions, missing = None, options["missing"]
    if options["covariates"] is not None and not is_kept:
        named = [value for name, value in options.items() if name != "unlabeled"]
        mentions = [LABEL_CHANCE, LABEL_CHOSEN, *_words([named, vars(estimand)])]
    unlabeled, places = options["unlabeled"], None
    if may_stream and (split := split_if_long(data, options)):
        given, second = split
        places = second.places
    else:
        given = open_in_use(read_table, data, mentions)[0]
    if unlabeled is not None:
        second, unlabeled = open_in_use(open_source, unlabeled, mentions)
        options = {**options, "unlabeled": unlabeled}
    call = Call(given, second, estimand, options, places=places)
    header, labels = call.header, labels_in(given)
    check_keys(missing, header, None if second is None else second.header)
    categories = [
        header.require(name, "categorical=", option="categorical")
        for name in as_names(options["categorical"])
    ]
    recoding = Recoding(declared_missing(missing, header, labels), categories=categories)
    call = replace(call, frame=recoding(given), texts=texts_among(texts, options, given, header))
    if any(isinstance(one, Ratings) for one in as_names(options["outcome"])):
        call, given = _with_mean_ratings(call, given)
    if labels:
        amounts = [
            name
            for name in _amounts(call)
            if are_numbers(labels.get(name, {})) and name not in categories
        ]
        recoding = replace(recoding, to_codes={name: labels[name] for name in amounts})
        call = replace(call, frame=recoding(given))
    outcomes = _found(call, as_names(call.options["outcome"]))
    for name in (name for name in outcomes if name in categories):
        if holds_amounts(call.frame[name]) and call.frame[name].notna().any():
            raise InputError(
                f"categorical= names the outcome {show(name)}, but an outcome of numbers is an "
                "amount. For the share of each class, write the classes as words.",
                code="conflicting-options",
                option="categorical",
                column=name,
            )
    if (
        second is not None
        and (recoded := recode_second(second, unlabeled, call.frame, missing)) != second
    ):
        # An estimand that stacks the two tables reads the second from the options.
        table = recoded.frame if isinstance(recoded, FrameSource) else recoded
        call = replace(call, second=recoded).having(unlabeled=table)
    notes = list(missing_codes_note(given, recoding.missing_codes, header.origin))
    warnings = call.suspected_codes(call.frame, _responses(call), header.origin)
    read = [*given.attrs.get(FILE_NOTES, ()), *(() if second is None else second.notes)]
    warnings += [note for _, note in read if isinstance(note, Message)]
    warnings += [warning for panel in call.panels for warning in panel.warnings]
    for name in (name for name in outcomes if name in recoding.to_codes):
        more = on_coded_outcome(call.frame[name], labels[name])
        notes, warnings = notes + more[0], warnings + more[1]
    call = replace(call, given=given, recoding=recoding, on_codes=(tuple(notes), tuple(warnings)))
    return _with_own_clusters(call) if call.is_only_in_second("cluster") else call


def _with_own_clusters(call: Call) -> Call:
    """Each row of the first table is a cluster of its own, beside a survey that has clusters."""
    name, frame = call.options["cluster"], call.frame.copy(deep=False)
    if loosely(name) in map(loosely, [*(call.covariates or ()), call.options["by"]]):
        return call  # Made-up ids cannot be adjusted for, so the column is reported as absent.
    frame[name] = _UNUSED_ID - np.arange(len(frame))
    remark = Message(
        f"The labeled table has no column {show(name)}, so its rows count as independent. If they "
        "come in clusters, the interval may be far too narrow: give that table the column too.",
        "unclustered-table",
        option="cluster",
        column=name,
    )
    # A trial is recruited apart from its population. Rows that are pooled were likely drawn alike.
    if call.options["target"] in ("unlabeled", 0):
        return replace(call, frame=frame, notes=(*call.notes, remark))
    return replace(call, frame=frame, warnings=(*call.warnings, remark))


def _with_mean_ratings(call: Call, given: pd.DataFrame) -> tuple[Call, pd.DataFrame]:
    """Each `Ratings` becomes a further column, of the call's table and of the given one."""
    frame, outcomes, panels = call.frame, [], []
    for outcome in as_names(call.options["outcome"]):
        if isinstance(outcome, Ratings):
            panels.append(panel := Panel.of(outcome, call.frame, call.options["bounds"]))
            frame, given = with_mean_rating(frame, panel), with_mean_rating(given, panel)
        outcomes.append(panel.name if isinstance(outcome, Ratings) else outcome)
    return replace(call, frame=frame, panels=panels).having(outcome=outcomes), given


def _words(value: Any) -> Iterator[str]:
    """All in it that could be a column's name."""
    if isinstance(value, str | Integral):
        yield str(value)
    elif isinstance(value, Ratings):
        yield from _words(vars(value))
    elif isinstance(value, Mapping):
        yield from _words(list(value.items()))
    elif isinstance(value, list | tuple | set | pd.Index | np.ndarray):
        yield from (word for part in value for word in _words(part))


def _found(call: Call, names: Iterable[Any]) -> list[Hashable]:
    """A name that fits no column is refused later, with its role; or is yet to be labeled."""
    found = (call.header.find(n) for n in names if n is not None and isinstance(n, Hashable))
    return [name for name in found if name is not None]


def _responses(call: Call) -> list[Hashable]:
    return _found(call, [*as_names(call.options["outcome"]), call.options["per"]])


def _amounts(call: Call) -> list[Hashable]:
    """The columns whose role calls for their codes. All others go by their labels."""
    options, frame, responses = call.options, call.frame, _responses(call)
    names = [name for name in responses if not _says_yes_or_no(call, name)]
    predictions = options["predictions"]
    if isinstance(predictions, Mapping):
        of_responses = [
            found for key, found in predictions.items() if call.header.find(key) in responses
        ]
        predictions = [name for found in of_responses for name in as_names(found)]
    declared = _found(call, as_names(options["categorical"]))
    if all(name in names and name not in declared for name in responses):
        names += as_names(predictions)
    names += [options["weights"], labeling_column(options["labeling"])]
    names += call.estimand.period_columns
    with suppress(InputError):
        needs = call.estimand.needs(frame, next(iter(responses), None), call.covariates)
        for name in _found(call, [needs.treatment]):
            if needs.kind == "continuous" or frame[name].nunique() > MAX_ARMS:
                names.append(name)
    return _found(call, names)


def _says_yes_or_no(call: Call, name: Hashable) -> bool:
    """Surveys store yes as 1 and no as 2, which as amounts would reverse every effect."""
    labels, found = labels_in(call.frame).get(name, {}), distinct(call.frame[name])[1]
    codes = {code for code, word in labels.items() if word in found}
    return len(codes) == 2 and codes != {0, 1} and set(map(side, found)) == {0, 1}
