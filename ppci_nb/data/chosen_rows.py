"""The record of a random choice of rows to label, in one column, and how `estimate` honours it.

A probability is written to 11 decimals, and its 14th is 1 if the row was chosen, or 2 if that was
with its cluster. So the table tells which chosen rows were left unlabeled, however it is sorted.
A second column would do that too, but would pass for a covariate that gives the labeling away.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ppci_nb import wording
from ppci_nb.arrays import Floats, Mask
from ppci_nb.data.calls import Call, labeling_column
from ppci_nb.data.missing_codes import without_remembered
from ppci_nb.data.variables import Variable
from ppci_nb.errors import Message
from ppci_nb.io.origin import Origin, listed, show

LABEL_CHANCE = "label_chance"
_DECIMALS, _MARKED_DECIMAL = 11, 14


@dataclass(frozen=True, eq=False)
class Draw:
    """Over all waves so far. Both arrays have an entry for each row."""

    probability: Floats
    is_chosen: Mask
    is_of_clusters: bool = False

    @classmethod
    def read(cls, column: pd.Series) -> Draw | None:
        """None if `column` was not written by `Draw.column`. Rows added since then are NaN."""
        values = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
        known = values[~np.isnan(values)]
        if np.any((known <= 0) | (known > 1)):
            return None
        marks = np.round(values * 10.0**_MARKED_DECIMAL) % 10 ** (_MARKED_DECIMAL - _DECIMALS)
        if np.any(marks > 2) or not np.any(marks > 0):
            return None
        return cls(values.round(_DECIMALS), (marks > 0) | (values == 1), bool(np.any(marks == 2)))

    def column(self) -> Floats:
        """A probability of one needs no mark."""
        step = 10.0**-_DECIMALS
        probability = self.probability.round(_DECIMALS).clip(
            step, np.where(self.is_chosen, 1, 1 - step)
        )
        marks = (2 if self.is_of_clusters else 1) * (self.is_chosen & (probability < 1))
        return (probability + 10.0**-_MARKED_DECIMAL * marks).round(_MARKED_DECIMAL)


def chosen_rows(probabilities: pd.Series) -> Mask:
    return (
        (probabilities == 1).to_numpy()
        if (draw := Draw.read(probabilities)) is None
        else draw.is_chosen
    )


def has_label(column: pd.Series, origin: Origin) -> Mask:
    column = without_remembered(column)
    if not column.notna().any():
        return np.zeros(len(column), dtype=bool)
    variable = Variable.of(column, origin)
    if variable.classes is not None and not variable.levels:  # Only words for missing.
        return np.zeros(len(column), dtype=bool)
    return np.asarray(variable.is_known(column, origin))


# How `estimate` treats a table whose labeled rows `choose` drew.


def honouring_draw(call: Call) -> Call:
    """Use the recorded probabilities, and warn of each way that the labels depart from the draw."""
    labeling, named = call.options["labeling"], labeling_column(call.options["labeling"])
    asked = None if named is None else call.header.find(named)
    recorded = call.header.find(LABEL_CHANCE)
    name = asked if asked is not None and Draw.read(call.frame[asked]) else recorded
    if name is None or not _holds_probabilities(call.frame[name]):
        return call
    wanted = (*call.named.responses, *call.named.predicted_inputs)
    known = {column: has_label(call.frame[column], call.header.origin) for column in wanted}
    known = {column: mask for column, mask in known.items() if not mask.all()}
    frame, draw = call.frame.copy(deep=False), Draw.read(call.frame[name])
    frame[name] = pd.to_numeric(frame[name]) if draw is None else draw.probability
    is_whole_table = bool(known) and call.second is None and call.options["target"] == "pooled"
    is_selection = bool(known) or draw is None or draw.is_chosen.all()
    warnings = list(_of_forgotten_clusters(call, draw)) if is_selection else []
    if not (is_whole_table and (asked == name or labeling == "auto")):
        if is_selection:
            warnings += _of_unused_probabilities(frame[name])
        call = replace(call, frame=frame, warnings=tuple(warnings))
        return call if known or call.second is not None else _without_probabilities(call, name)
    note = Message(
        f"The labeled rows were drawn with the chances in {show(name)}.",
        "reading-guide",
        column=name,
    )
    if draw is not None:  # Rounded probabilities no longer say which rows were chosen.
        is_skipped = draw.is_chosen & ~np.all(list(known.values()), axis=0)
        is_extra = ~draw.is_chosen & np.any(list(known.values()), axis=0)
        frame[name] = _given_response(draw, is_skipped)
        if is_extra.any():
            for column in known:
                frame[column] = frame[column].where(draw.is_chosen)
        warnings += departures(frame.index, is_skipped, is_extra, draw)
    elif name == recorded:
        warnings += _of_rounded_record(frame[name], np.all(list(known.values()), axis=0))
    return replace(call, frame=frame, notes=(note,), warnings=tuple(warnings)).having(labeling=name)


def _holds_probabilities(column: pd.Series) -> bool:
    values = pd.to_numeric(column, errors="coerce")
    return bool(values.count() == column.count() > 0 and values.dropna().between(0, 1).all())


def _without_probabilities(call: Call, name: Hashable) -> Call:
    """Where every row has its label, they are neither weights nor a covariate."""
    roles = (*(call.covariates or ()), *call.named.responses, call.options["weights"])
    if name not in map(call.header.find, roles):
        call = replace(call, frame=call.frame.drop(columns=[name]))
    return call.having(labeling="auto") if call.options["labeling"] == name else call


def departures(index: pd.Index, is_skipped: Mask, is_extra: Mask, draw: Draw) -> Iterator[Message]:
    if skipped := int(is_skipped.sum()):
        yield (
            Message(
                f"Of the {draw.is_chosen.sum():,} chosen rows, {skipped:,} "
                f"{'has' if skipped == 1 else 'have'} no label (at {listed(index[is_skipped], 4)} "
                "in the index). They count as missing by chance. If they were skipped for what "
                "they say, as hard cases are, the estimate is biased. Label them.",
                "skipped-labels",
            )
        )
    if extra := int(is_extra.sum()):
        yield (
            Message(
                f"There are labels in {wording.count(extra, 'row')} that the draw did not choose "
                f"(at {listed(index[is_extra], 4)} in the index). Their chances are unknown, so "
                "they are left out. To use every label, assuming that the covariates explain which "
                "rows have one, pass labeling='direct'.",
                "unchosen-labels",
            )
        )


def _of_rounded_record(probabilities: pd.Series, is_labeled: Mask) -> Iterator[Message]:
    """One wave has a fixed size, which its probabilities sum to. Several have about that."""
    expected, found = float(probabilities.sum()), int(is_labeled.sum())
    noise = 3 * np.sqrt(float((probabilities * (1 - probabilities)).sum()))
    is_one_wave = abs(expected - round(expected)) < 1e-3
    if (is_one_wave and found < expected - 0.5) or abs(found - expected) > noise:
        yield Message(
            f"The probabilities in {show(probabilities.name)} add up to {expected:,.0f} labels, "
            f"and there are {found:,}. If chosen rows were skipped for what they say, the estimate "
            "is biased. The column has been rounded, so it no longer tells which rows were chosen. "
            "Label them all, and save the table with every digit.",
            "skipped-labels",
            column=probabilities.name,
        )


def _given_response(draw: Draw, is_skipped: Mask) -> Floats:
    """The probability of a label, if rows are skipped at random, sure rows at another rate."""
    probability = draw.probability.copy()
    for alike in (draw.probability == 1, draw.probability < 1):
        if (answered := np.sum(draw.is_chosen & ~is_skipped & alike)) > 0:
            probability[alike] *= answered / np.sum(draw.is_chosen & alike)
    return probability


def _of_forgotten_clusters(call: Call, draw: Draw | None) -> Iterator[Message]:
    if draw is not None and draw.is_of_clusters and call.options["cluster"] is None:
        yield (
            Message(
                "The labeled rows were drawn as whole clusters, and this call takes them for "
                "independent, so its interval may be far too narrow. Pass cluster= here too.",
                "forgotten-clusters",
                option="cluster",
            )
        )


def _of_unused_probabilities(probabilities: pd.Series) -> Iterator[Message]:
    if probabilities.max() > probabilities.min():
        name = show(probabilities.name)
        yield (
            Message(
                f"The labeled rows were drawn with the unequal chances in {name}, which this call "
                "does not use, so the estimate may lean to the rows that were likelier to be "
                f"drawn. Pass the whole table, with labeling={name} and target='pooled'.",
                "unused-label-probabilities",
                option="labeling",
                column=probabilities.name,
            )
        )
