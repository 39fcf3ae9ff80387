"""The record of a random choice of rows to label, and how `estimate` honours it.

`label_chance` has each row's probability of having been chosen. `label_chosen` is 1 if it was, 2 if
that was with its cluster, and otherwise 0. So the table tells which chosen rows were left
unlabeled, however it is sorted. Both are empty in rows that were added since.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ppci_nb import wording
from ppci_nb.arrays import Floats, Integers, Mask
from ppci_nb.data.calls import Call, labeling_column
from ppci_nb.data.missing_codes import without_remembered
from ppci_nb.data.variables import Variable
from ppci_nb.errors import Message
from ppci_nb.io.origin import Header, Origin, listed, show
from ppci_nb.io.spelling import distinct

LABEL_CHANCE, LABEL_CHOSEN = "label_chance", "label_chosen"
_DECIMALS, _MARKED_DECIMAL = 11, 14
_BY_CHANCE = 1e-3


@dataclass(frozen=True, eq=False)
class Draw:
    """Over all waves so far. Both arrays have an entry for each row."""

    probability: Floats
    """NaN for a row that was added since."""
    is_chosen: Mask
    is_of_clusters: bool = False

    @classmethod
    def read(cls, table: pd.DataFrame, name: Hashable = LABEL_CHANCE) -> Draw | None:
        """With the probabilities in the column `name`. None if the table has no such record."""
        header = Header(table.columns, Origin.of(table, "the table"))
        if (found := header.find(name)) is None:
            return None
        is_its_partner = header.find(LABEL_CHANCE) in (None, found)
        chosen = chosen_column(table) if is_its_partner else None
        return cls.of(_floats(table[found]), None if chosen is None else _floats(table[chosen]))

    @classmethod
    def of(cls, probability: Floats, chosen: Floats | None) -> Draw | None:
        """Where `chosen` is lacking, it is read as first released: from the 14th decimal."""
        if np.any((probability < 0) | (probability > 1)):
            return None
        marks = np.round(probability * 10.0**_MARKED_DECIMAL) % 10 ** (_MARKED_DECIMAL - _DECIMALS)
        if chosen is not None:
            marks = np.where(np.isnan(chosen), np.where(marks > 2, 0, marks), chosen)
        elif np.any(marks > 2) or not np.any(marks > 0):
            return None
        is_chosen = (marks > 0) | ((probability == 1) & (chosen is None or np.isnan(chosen)))
        is_known = ~np.isnan(probability)
        return cls(probability.round(_DECIMALS), is_chosen & is_known, bool(np.any(marks == 2)))

    def columns(self) -> tuple[Floats, Floats]:
        """`label_chance` and `label_chosen`."""
        step = 10.0**-_DECIMALS
        highest = np.where(self.is_chosen, 1, 1 - step)
        chosen = (2.0 if self.is_of_clusters else 1.0) * self.is_chosen
        probability = self.probability.round(_DECIMALS).clip(step, highest)
        return probability, np.where(np.isnan(probability), np.nan, chosen)

    def write_to(self, table: pd.DataFrame) -> None:
        header = Header(table.columns, Origin.of(table, "the table"))
        probability, chosen = self.columns()
        table[header.find(LABEL_CHANCE) or LABEL_CHANCE] = probability
        table[header.find(LABEL_CHOSEN) or LABEL_CHOSEN] = (
            chosen if np.isnan(chosen).any() else chosen.astype(np.int8)
        )

    def at(self, rows: Integers) -> Draw:
        """Of these rows. One that it does not have, as -1, counts as added since."""
        rows = np.where(rows < len(self.probability), rows, -1)
        probability, is_chosen = (
            np.append(self.probability, np.nan),
            np.append(self.is_chosen, False),
        )
        return Draw(probability[rows], is_chosen[rows], self.is_of_clusters)

    def joined(self, other: Draw | None) -> Draw | None:
        """The later of two records of the same waves; None if each has a wave that the other lacks.

        A row's probability only grows from wave to wave.
        """
        if other is None:
            return self
        in_both = ~np.isnan(self.probability + other.probability)
        only_here, only_there = self.is_chosen & ~other.is_chosen, other.is_chosen & ~self.is_chosen
        if np.any(only_here & in_both) and np.any(only_there & in_both):
            return None
        probability = np.fmax(self.probability, other.probability)
        if not only_there.any():  # The other may only have been rounded.
            probability = np.where(in_both, self.probability, probability)
        is_of_clusters = self.is_of_clusters or other.is_of_clusters
        return Draw(probability, self.is_chosen | other.is_chosen, is_of_clusters)


def chosen_column(table: pd.DataFrame) -> Hashable | None:
    """The table's spelling of `label_chosen`, if it has that column as we write it."""
    name = Header(table.columns, Origin.of(table, "the table")).find(LABEL_CHOSEN)
    if name is None:
        return None
    codes = _floats(table[name].dropna())
    return name if len(codes) and np.isin(codes, (0, 1, 2)).all() else None


def lasting_columns(table: pd.DataFrame, asked: Iterable[Hashable]) -> pd.DataFrame:
    """Those that labeling leaves as they are, by which a row can be told later."""
    return table.drop(columns=[*asked, LABEL_CHANCE, LABEL_CHOSEN], errors="ignore")


def _floats(column: pd.Series) -> Floats:
    return pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)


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
    name = asked if asked is not None and Draw.read(call.frame, asked) else recorded
    draw = None if name is None else Draw.read(call.frame, name)
    if (chosen := chosen_column(call.frame)) is not None:  # It would give the labeling away.
        call = _without(call, chosen)
        if name is None and labeling == "auto":
            call = replace(call, warnings=(_of_lost_probabilities(chosen),))
    if name is None or not _holds_probabilities(call.frame[name]):
        return call
    wanted = (*call.named.responses, *call.named.predicted_inputs)
    known = {column: has_label(call.frame[column], call.header.origin) for column in wanted}
    known = {column: mask for column, mask in known.items() if not mask.all()}
    frame = call.frame.copy(deep=False)
    frame[name] = pd.to_numeric(frame[name]) if draw is None else draw.probability
    is_whole_table = bool(known) and call.second is None and call.options["target"] == "pooled"
    is_selection = bool(known) or draw is None or draw.is_chosen.all()
    warnings = list(_of_forgotten_clusters(call, draw)) if is_selection else []
    if not (is_whole_table and (asked == name or labeling == "auto")):
        if is_selection:
            warnings += _of_unused_probabilities(frame[name])
        call = replace(call, frame=frame, warnings=tuple(warnings))
        return call if known or call.second is not None else _without_probabilities(call, name)
    if draw is not None:
        _refuse_rows_never_drawn_from(frame[name], call.header.origin)
    note = Message(
        f"The labeled rows were drawn with the chances in {show(name)}.",
        "reading-guide",
        column=name,
    )
    if draw is not None:
        is_skipped = draw.is_chosen & ~np.all(list(known.values()), axis=0)
        is_extra = ~draw.is_chosen & np.any(list(known.values()), axis=0)
        frame[name] = _given_response(draw, is_skipped)
        if is_extra.any():
            for column in known:
                frame[column] = frame[column].where(draw.is_chosen)
        warnings += departures(frame.index, is_skipped, is_extra, draw)
    elif name == recorded:
        warnings += _of_incomplete_record(frame[name], np.all(list(known.values()), axis=0))
    return replace(call, frame=frame, notes=(note,), warnings=tuple(warnings)).having(labeling=name)


def _holds_probabilities(column: pd.Series) -> bool:
    values = pd.to_numeric(column, errors="coerce")
    return bool(values.count() == column.count() > 0 and values.dropna().between(0, 1).all())


def _without_probabilities(call: Call, name: Hashable) -> Call:
    """Where every row has its label, they are neither weights nor a covariate."""
    call = _without(call, name)
    return call.having(labeling="auto") if call.options["labeling"] == name else call


def _without(call: Call, name: Hashable) -> Call:
    """Unless the call gives that column a role."""
    roles = [*(call.covariates or ()), *call.named.responses, *call.estimand.columns]
    roles += [call.options["weights"], call.options["by"]]
    if name in map(call.header.find, roles):
        return call
    return replace(call, frame=call.frame.drop(columns=[name]))


def _refuse_rows_never_drawn_from(probabilities: pd.Series, origin: Origin) -> None:
    if (is_new := probabilities.isna().to_numpy()).any():
        raise origin.refuse(
            probabilities,
            is_new,
            "is empty in rows that were added after the draw",
            "Choose again, which gives them their chance of a label; or drop them, to estimate "
            "for the earlier rows.",
            code="missing-values",
            option="labeling",
        )


def _of_lost_probabilities(chosen: Hashable) -> Message:
    return Message(
        f"The table has {show(chosen)} but no {LABEL_CHANCE!r}, so the probabilities with which "
        "its rows were drawn are not used, and the estimate may lean to the likelier rows. Keep "
        "both columns.",
        "unused-label-probabilities",
        option="labeling",
        column=chosen,
    )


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


def _of_incomplete_record(probabilities: pd.Series, is_labeled: Mask) -> Iterator[Message]:
    """One wave has a fixed size, which its probabilities sum to. Several have about that."""
    expected, found = float(probabilities.sum()), int(is_labeled.sum())
    noise = 3 * np.sqrt(float((probabilities * (1 - probabilities)).sum()))
    is_one_wave = abs(expected - round(expected)) < 1e-3
    if (is_one_wave and found < expected - 0.5) or abs(found - expected) > noise:
        yield Message(
            f"The probabilities in {show(probabilities.name)} add up to {expected:,.0f} labels, "
            f"and there are {found:,}. If chosen rows were skipped for what they say, the estimate "
            f"is biased. With no column {LABEL_CHOSEN!r}, the table does not tell which rows were "
            "chosen. Label them all, and keep that column.",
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
    if draw is None or not draw.is_of_clusters or call.options["cluster"] is not None:
        return
    if not _has_one_row_of_each_cluster(call.frame, draw):
        yield (
            Message(
                "The labeled rows were drawn as whole clusters, and this call takes them for "
                "independent, so its interval may be far too narrow. Pass cluster= here too.",
                "forgotten-clusters",
                option="cluster",
            )
        )


def _has_one_row_of_each_cluster(table: pd.DataFrame, draw: Draw) -> bool:
    """As one system's rows have: a column is constant, and no rows were drawn together.

    The record does not name the clusters' column, so each that could be it is tried.
    """
    is_a_slice, rate = False, draw.is_chosen.mean()
    for _, column in lasting_columns(table, ()).items():
        groups = distinct(column)[0]
        if groups.min(initial=0) < 0:
            continue
        if not groups.any():
            is_a_slice = True
            continue
        sizes, chosen = np.bincount(groups), np.bincount(groups, draw.is_chosen)
        whole = sizes[(sizes > 1) & (chosen == sizes)]
        # A few repeats may be drawn together by chance. With most rows chosen, nothing tells.
        may_be_chance = rate <= 0.5 and rate ** np.sum(whole - 1) > _BY_CHANCE
        if whole.sum() > chosen[sizes > 1].sum() / 2 and not may_be_chance:
            return False
    return is_a_slice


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
