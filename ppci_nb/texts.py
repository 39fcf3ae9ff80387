"""A step before any estimand: each text becomes columns of numbers, as its role asks.

As a prediction it becomes a held-out prediction of each label. As a covariate it becomes its
dimensions. Where those are counts, too many to adjust for, it becomes their leading components and
held-out scores of the outcome and the treatment, which catch a single word that confounds.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ppci_nb import wording
from ppci_nb.arrays import Floats, Integers
from ppci_nb.data import read_table
from ppci_nb.data.calls import Call
from ppci_nb.data.design import read_clusters
from ppci_nb.data.encoder import HELD_OUT_PREDICTIONS
from ppci_nb.data.hashing import mix
from ppci_nb.data.texts.declaration import TextUse
from ppci_nb.data.texts.encoding import Encoded, encode
from ppci_nb.data.variables import Variable
from ppci_nb.errors import InputError, Message
from ppci_nb.io.origin import Header, Origin, show
from ppci_nb.io.streams.sources import UNLABELED, FrameSource
from ppci_nb.learners.text import FOLDS, components, held_out_predictions

_MIN_LABELS = 20
_LABELS_PER_COMPONENT, _COMPONENTS = 10, (8, 64)
_FOLD_STREAM = 2**42

Columns = dict[str, Floats]


def with_texts_read(call: Call) -> Call:
    """With the new columns in the texts' roles, and in their place in both tables."""
    if not call.texts:
        return call
    tables = _Tables(call)
    predictions = {label: list(names) for label, names in call.named.predictions.items()}
    covariates = [call.header.require(name, "a covariate") for name in call.covariates or ()]
    made: Columns = {}
    uses: list[TextUse] = []
    notes, warnings = list[Message](), list[Message]()
    for name, text in call.texts.items():
        labels = [label for label, names in predictions.items() if name in names]
        _refuse_two_roles(call, name, name in covariates and bool(labels))
        encoded, columns = encode(text, tables.columns(name, "a text")), Columns()
        for label in labels:
            columns |= (of_label := tables.predictions(encoded, name, label))
            predictions[label] = _replaced(predictions[label], name, of_label)
            if not of_label:
                notes.append(_of_too_few_labels(name, label))
        if not labels:
            columns = tables.covariates(encoded, name)
            covariates = _replaced(covariates, name, columns)
        if columns:
            uses.append(TextUse(str(name), [*map(str, labels)], encoded.description, [*columns]))
        (notes if labels else warnings).extend(_of_truncation(encoded, name, not labels))
        made |= columns
    listed: Any = predictions
    if not isinstance(call.options["predictions"], Mapping):
        listed = [*dict.fromkeys(name for names in predictions.values() for name in names)] or None
    call = tables.call_with(made).having(
        predictions=listed, covariates=None if call.covariates is None else covariates
    )
    return replace(
        call,
        texts={},
        text_uses=uses,
        notes=(*call.notes, *(use.note for use in uses), *notes),
        warnings=(*call.warnings, *warnings),
    )


class _Tables:
    """Both of a call's tables in memory. Arrays have the first's rows, and then the second's."""

    def __init__(self, call: Call) -> None:
        self._call, self._frames = call, [(call.frame, call.header)]
        if call.second is not None:
            second = read_table(call.options["unlabeled"])
            header = Header(second.columns.tolist(), Origin.of(second, UNLABELED))
            self._frames.append((second, header))
        self._fold = self._folds()

    def columns(self, name: Hashable, role: str) -> list[tuple[pd.Series, Origin]]:
        return [
            (frame[header.require(name, role)], header.origin) for frame, header in self._frames
        ]

    def predictions(self, encoded: Encoded, name: Hashable, label: Hashable) -> Columns:
        """On the label's own scale; none while there are too few labels to learn from."""
        column, origin = self._call.frame[label], self._call.header.origin
        if column.count() < _MIN_LABELS:
            return {}
        variable = Variable.of(column, origin, 2)
        has_both = variable.is_known(column, origin) & ~encoded.is_missing[: len(column)]
        if len(known := np.flatnonzero(has_both)) < _MIN_LABELS:
            return {}
        y, names = variable.read(column.iloc[known], origin), [f"{label}"]
        if variable.is_number:
            y = variable.expected(y)[:, None]
        else:
            y, names = y[:, 1:], [f"{label} = {level}" for level in variable.levels[1:]]
        if not names:
            return {}
        predicted = held_out_predictions(encoded, known, y, self._fold).clip(y.min(0), y.max(0))
        predicted[encoded.is_missing] = np.nan
        return {f"{one} (from {name})": p for one, p in zip(names, predicted.T, strict=True)}

    def covariates(self, encoded: Encoded, name: Hashable) -> Columns:
        """A row with no text is given the average, and a last column marks it."""
        call, scores = self._call, Columns()
        if sparse.issparse(encoded.matrix):
            labels = min(call.frame[outcome].count() for outcome in call.named.outcomes)
            count = int(np.clip(labels // _LABELS_PER_COMPONENT, *_COMPONENTS))
            values = components(encoded, count, call.options["seed"])
            for column in (*call.named.outcomes, *self._treatment()):
                scores |= self.predictions(encoded, name, column)
        else:
            values = encoded.features(slice(None))
        columns = {f"{name} [{j + 1}]": column for j, column in enumerate(values.T)} | scores
        if (is_missing := encoded.is_missing).any():
            for key, known in columns.items():
                columns[key] = np.where(is_missing, known[~is_missing].mean(), known)
            columns[f"{name} (missing)"] = 1.0 * is_missing
        return columns

    def call_with(self, made: Columns) -> Call:
        call, frames, start = self._call, [], 0
        for frame, header in self._frames:
            if taken := [name for name in made if name in header.names]:
                raise InputError(
                    f"Column {show(taken[0])} has the name of one that is made from a text. "
                    "Rename it.",
                    code="duplicate-column",
                    column=taken[0],
                )
            rows, start = slice(start, start + len(frame)), start + len(frame)
            kept = frame.loc[:, ~frame.columns.isin([*map(header.find, call.texts)])]
            added = pd.DataFrame({name: column[rows] for name, column in made.items()}, frame.index)
            frames.append(pd.concat([kept, added], axis=1))
            frames[-1].attrs = {**frame.attrs, HELD_OUT_PREDICTIONS: frozenset(made)}
        if call.second is None:
            return replace(call, frame=frames[0])
        second = FrameSource(frames[1], call.second.header.origin)
        return replace(call, frame=frames[0], second=second).having(unlabeled=frames[1])

    def _treatment(self) -> list[Hashable]:
        call = self._call
        with suppress(InputError):  # The fit itself will say what is wrong.
            needs = call.estimand.needs(call.frame, call.named.outcomes[0], ())
            if needs.treatment is not None:
                return [call.header.require(needs.treatment, "the treatment")]
        return []

    def _folds(self) -> Integers:
        """By position, or by cluster where there are enough of those to fill the folds."""
        cluster = self._call.options["cluster"]
        units = np.arange(sum(len(frame) for frame, _ in self._frames), dtype=np.uint64)
        start = 0
        for frame, header in self._frames:
            if cluster is not None and (found := header.find(cluster)) is not None:
                units[start : start + len(frame)] = read_clusters(frame[found], header.origin)
            start += len(frame)
        # Numbered by first appearance, so that renaming the clusters changes nothing.
        numbers = pd.factorize(units)[0]
        shift = mix(numbers // FOLDS, self._call.options["seed"] + _FOLD_STREAM) % np.uint64(FOLDS)
        return (numbers + shift.astype(np.int64)) % FOLDS


def _replaced(names: list[Hashable], name: Hashable, columns: Columns) -> list[Hashable]:
    return [new for old in names for new in (columns if old == name else [old])]


def _refuse_two_roles(call: Call, name: Hashable, is_in_both: bool) -> None:
    if is_in_both:
        raise InputError(
            f"The text {show(name)} cannot be both a covariate and a prediction. It is a "
            "prediction if the label was read from it, or if it was written after the treatment.",
            code="column-in-two-roles",
            option="covariates",
            column=name,
        )
    others = [call.options[role] for role in ("cluster", "weights", "by")]
    others += [*call.named.responses, *call.named.predicted_inputs, *call.estimand.columns]
    if name in (call.header.find(other) for other in others if other is not None):
        raise InputError(
            f"Column {show(name)} is read as a text, and so can have no other role. If it holds "
            "categories, list it in categorical=.",
            code="column-in-two-roles",
            column=name,
        )


def _of_too_few_labels(name: Hashable, label: Hashable) -> Message:
    return Message(
        f"The text {show(name)} is not used yet: to learn {show(label)} from it takes "
        f"{_MIN_LABELS} labels.",
        "unused-predictions",
        column=name,
    )


def _of_truncation(encoded: Encoded, name: Hashable, is_covariate: bool) -> Iterator[Message]:
    if encoded.truncated:
        loss = "adjusted for" if is_covariate else "of help, though the interval holds"
        yield Message(
            f"The encoder read only the beginning of {wording.count(encoded.truncated, 'text')} "
            f"in {show(name)}, so the rest is not {loss}. Use the default encoder, or a model that "
            "reads longer texts.",
            "truncated-texts",
            column=name,
        )
