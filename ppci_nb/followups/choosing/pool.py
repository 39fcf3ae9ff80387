"""The table to choose from: what a label is, what it costs, and what was drawn before."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ppci_nb import wording
from ppci_nb.arrays import Floats, Integers, Mask
from ppci_nb.data import Needs, design
from ppci_nb.data.calls import Call, labeling_column
from ppci_nb.data.chosen_rows import LABEL_CHANCE, Draw, chosen_column, has_label
from ppci_nb.data.kinds import DECLARED_CATEGORIES, numbers
from ppci_nb.data.missing_codes import remembered
from ppci_nb.data.outcomes import Names, as_names
from ppci_nb.data.points import spaced
from ppci_nb.errors import InputError, Message, did_you_mean
from ppci_nb.io.origin import Header, Origin, listed, show
from ppci_nb.io.row_keys import RowKey
from ppci_nb.io.spelling import distinct
from ppci_nb.ranges import brief, is_number
from ppci_nb.texts import with_texts_read

_MAX_STANDARD_ERRORS = 4.0
_LIKENESS_OF_A_SLIP = 0.8
"""High, since a new column is no error."""
PROSE_LETTERS, _PROSE_ROWS = 30, 500


@dataclass(frozen=True, eq=False)
class Pool:
    """Arrays have an entry for each row."""

    asked: Call
    """As the user made it, but with an empty column for each label that the table lacked."""
    call: Call
    """With only the columns that a model may read."""
    columns: Names
    """Those to fill in."""
    treatment: Hashable | None
    needed: Names
    """The columns that the estimate reads, whatever `covariates=` says."""
    is_labeled: Mask
    earlier: Draw
    unit: Integers
    """What is drawn as a whole: the row's cluster, or else the row."""
    cost_option: Any
    cost: Floats
    weight: Floats
    notes: Sequence[Message]
    key: Hashable | None
    """The column that names each row."""

    @classmethod
    def of(cls, call: Call, cost: Any, key: Any = None) -> Pool:
        _refuse_unsupported(call)
        asked, notes = _with_label_columns(call)
        call = with_texts_read(asked)
        table, header = call.frame, call.header
        needs = _needs(call)
        treatment = (
            None if needs.treatment is None else header.require(needs.treatment, "the treatment")
        )
        needed, known = _needed(call, needs), _known_labels(call, treatment)
        is_labeled = np.all(list(known.values()), axis=0)
        probabilities = _column_of_probabilities(call)
        earlier = _earlier_draw(call, probabilities, is_labeled, notes)

        def read(role: str, reader: Any, default: Any) -> Any:
            if (name := call.options[role]) is None:
                return default
            return reader(table[header.require(name, f"{role}=")], header.origin)

        named = {*needed, *map(header.find, call.covariates or ())}
        named |= {*call.named.prediction_columns}
        named |= {header.find(call.options[role]) for role in ("cluster", "weights")}
        # A column that varies only in the chosen rows, as a coder's name does, would reveal them.
        untouched = np.flatnonzero(~is_labeled & ~earlier.is_chosen)
        unread = {
            name
            for name, column in table.items()
            if is_prose(column) or _is_constant(column.iloc[untouched])
        }
        costs = header.find(cost) if isinstance(cost, Hashable) and cost is not None else None
        if costs is not None and costs not in named and call.covariates is None:
            notes.append(
                Message(
                    f"The costs {show(costs)} are no covariate here. They would be one in "
                    "estimate, unless you name the covariates.",
                    "covariate-left-out",
                )
            )
        key = None if key is None else RowKey.of(table, key).column
        unread = {*unread, costs, key} - named | {probabilities, chosen_column(table), *call.raters}
        frame = table.loc[:, [name not in unread for name in table.columns]]
        return cls(
            asked,
            replace(call, frame=frame).having(labeling="auto", method="ee", repeats=1, bounds=None),
            tuple(known),
            treatment,
            needed,
            is_labeled,
            earlier,
            pd.factorize(read("cluster", design.read_clusters, np.arange(len(table))))[0],
            cost,
            _costs(call, cost),
            read("weights", design.read_weights, np.ones(len(table))),
            notes,
            key,
        )

    @cached_property
    def table(self) -> pd.DataFrame:
        """The user's own, with no value recoded, and with the empty columns of `asked`."""
        asked = self.asked
        if asked.given is None:
            return asked.frame
        table = asked.given.copy(deep=False)
        for name in asked.frame.columns[table.shape[1] :]:
            table[name] = asked.frame[name]
        codes = {name: asked.recoding.missing_codes.get(name, ()) for name in self.columns}
        table.attrs = {**asked.frame.attrs, **remembered(codes)}
        table.attrs.pop(DECLARED_CATEGORIES, None)
        return table

    def restated(self, from_labels: bool) -> Pool:
        """For a call whose influence function is linear in its outcomes."""
        probability = np.where(self.earlier.is_chosen, self.earlier.probability, 1.0)
        weight = self.is_labeled * self.weight / probability if from_labels else None
        call = self.call.estimand.for_choosing(self.call, weight)
        if call is self.call:
            return self
        replaced = {*self.call.named.outcomes} - {*call.named.outcomes}
        added = [name for name in call.named.outcomes if name not in self.call.named.outcomes]
        columns = (*added, *(name for name in self.columns if name not in replaced))
        return replace(self, call=call, columns=columns, needed=_needed(call, _needs(call)))

    def with_table(self, table: pd.DataFrame) -> Pool:
        """For the same rows with more labels."""
        asked = replace(self.asked, frame=self.asked.recoding(table), given=table)
        return Pool.of(asked, self.cost_option, self.key)

    def __len__(self) -> int:
        return len(self.table)

    @cached_property
    def has_clusters(self) -> bool:
        return bool(self.unit.max() + 1 < len(self))

    @cached_property
    def players(self) -> Names:
        return self.asked.estimand.players(self.asked.frame)

    @cached_property
    def compared(self) -> Names:
        """The columns with the arms, systems or players, to which whoever labels must be blind."""
        found = map(self.asked.header.find, self.asked.estimand.swaying_columns)
        names = dict.fromkeys([self.treatment, *found, *self.players])
        return tuple(name for name in names if name is not None and name not in self.columns)

    def by_unit(self, values: Floats) -> Floats:
        """Sums of (rows, ...) over each unit."""
        if not self.has_clusters:
            return values
        sums = np.zeros((self.unit.max() + 1, *values.shape[1:]))
        np.add.at(sums, self.unit, values)
        return sums


def _is_constant(column: pd.Series) -> bool:
    """A glance at the first rows spares most columns a pass over all."""
    return len(column) > 1 and all(
        np.ptp(distinct(cells)[0]) == 0 for cells in (column.iloc[:100], column)
    )


def is_prose(column: pd.Series) -> bool:
    """Whether it holds text to be read, which a model uses only if it is named."""
    cells = column.iloc[spaced(len(column), _PROSE_ROWS)].dropna()
    if not len(cells) or pd.api.types.infer_dtype(cells.astype(object)) != "string":
        return False
    return bool(cells.str.len().mean() > PROSE_LETTERS and cells.nunique() > len(cells) / 2)


def _refuse_unsupported(call: Call) -> None:
    if call.second is not None or call.options["target"] != "pooled":
        raise InputError(
            "Rows are chosen from one table, which is also the target population. Stack the "
            "labeled and the unlabeled rows, and leave out unlabeled= and target=.",
            code="unsupported",
        )
    if not len(call.frame):
        raise InputError(f"There are no rows in {call.header.origin.table}.", code="empty-table")


def _with_label_columns(call: Call) -> tuple[Call, list[Message]]:
    """Before the first wave, a column of labels need not exist."""
    predictions = call.options["predictions"]
    wanted = [
        *as_names(call.options["outcome"]),
        *(predictions if isinstance(predictions, dict) else ()),
    ]
    stated = predictions.values() if isinstance(predictions, dict) else [predictions]
    in_use = [*(name for one in stated for name in as_names(one)), *(call.covariates or ())]
    frame, notes = with_empty_columns(call.frame, wanted, in_use)
    return replace(call, frame=frame), notes


def with_empty_columns(
    table: pd.DataFrame, wanted: Sequence[Hashable], in_use: Sequence[Hashable]
) -> tuple[pd.DataFrame, list[Message]]:
    """Those that it lacks. None is taken for a misspelling of a column that is `in_use`."""
    header = Header(table.columns, Origin.of(table, "the data"), table.index.names)
    absent = [name for name in wanted if not header.has(name)]
    for name in absent if header.has(LABEL_CHANCE) else ():
        remedy = "If the chosen rows are to have it too, add it as an empty column."
        header.require(name, "to be labeled", remedy)
    frame, notes = table.copy(deep=False), []
    others = [name for name in header.names if name not in in_use]
    for name in dict.fromkeys(absent):
        frame[name] = pd.Series(None, frame.index, dtype=object)
        notes.append(
            Message(
                f"There was no column {show(name)}, so an empty one is added for the labels."
                + did_you_mean(name, others, _LIKENESS_OF_A_SLIP),
                "new-label-column",
            )
        )
    return frame, notes


def _needs(call: Call) -> Needs:
    """An estimand may try a policy on the labeled rows, so all rows pass for labeled."""
    frame, outcome = call.frame.copy(deep=False), call.named.outcomes[0]
    frame[outcome] = np.arange(len(frame)) % 2
    return call.estimand.needs(frame, outcome, call.covariates)


def _needed(call: Call, needs: Needs) -> Names:
    names = [*call.named.responses, *call.named.predicted_inputs]
    names += [needs.treatment, call.options["by"], *needs.covariates, *needs.carried]
    found = (call.header.require(n, "which the estimand reads") for n in names if n is not None)
    return tuple(dict.fromkeys(found))


def _known_labels(call: Call, treatment: Hashable | None) -> dict[Hashable, Mask]:
    """For each column that is to be filled in, the rows that have it."""
    frame, origin = call.frame, call.header.origin
    wanted = (*call.named.responses, *call.named.predicted_inputs)
    known = {name: has_label(frame[name], origin) for name in wanted}
    known = {name: mask for name, mask in known.items() if not mask.all()}
    if not known:
        raise InputError(
            f"Every row has {listed(wanted)} already, so there is nothing to label. Leave it empty "
            "in the rows that have no label.",
            code="nothing-to-label",
        )
    if treatment is not None and treatment not in known:
        has_it = frame[treatment].notna().to_numpy()
        if np.any(has_it & ~np.any(list(known.values()), axis=0)):
            design.refuse_missing(frame[treatment], ~has_it, origin, "the treatment")
        elif not has_it.all():
            known[treatment] = has_it
    return known


def _column_of_probabilities(call: Call) -> Hashable | None:
    recorded, named = call.header.find(LABEL_CHANCE), labeling_column(call.options["labeling"])
    if recorded is not None or named is None:
        return recorded
    return call.header.require(named, "the labeling probabilities")


def _earlier_draw(
    call: Call, name: Hashable | None, is_labeled: Mask, notes: list[Message]
) -> Draw:
    """A label with no known probability stands for its row alone, as if sure to be drawn."""
    labeling, is_chosen = call.options["labeling"], is_labeled
    probability, is_of_clusters = np.full(len(is_labeled), np.nan), False
    if name is not None and (draw := Draw.read(call.frame, name)) is not None:
        probability, is_chosen, is_of_clusters = (
            draw.probability,
            draw.is_chosen,
            draw.is_of_clusters,
        )
    elif name is not None:
        column = call.frame[name]
        probability = numbers(column, call.header.origin)
        design.read_labeling(
            column[~np.isnan(probability) & (is_labeled | (probability != 0))], call.header.origin
        )
        _check_plausible(f"The probabilities in {show(name)}", probability, is_labeled)
    elif isinstance(labeling, Real):
        probability = np.full(len(is_labeled), float(labeling))
        _check_plausible(f"At labeling={labeling:g}, the probabilities", probability, is_labeled)
    is_unknown = np.isnan(probability)
    if count := int(np.sum(is_unknown & is_labeled)):
        hint = (
            f" If they were a simple random sample, pass labeling={count / len(probability):.4g}, "
            "and the interval will be narrower."
        )
        notes.append(
            Message(
                f"The probabilities behind {wording.count(count, 'existing label')} are unknown, "
                "so each stands for its own row alone, and otherwise only trains the models."
                + (hint if is_unknown.all() else ""),
                "unknown-label-probabilities",
            )
        )
    is_chosen = np.where(is_unknown, is_labeled, is_chosen)
    return Draw(np.where(is_unknown, is_labeled, probability), is_chosen, is_of_clusters)


def _check_plausible(subject: str, probability: Floats, is_labeled: Mask) -> None:
    known = ~np.isnan(probability)
    probability, is_labeled = probability[known], is_labeled[known]
    spread = np.sqrt(probability @ (1 - probability))
    if abs(probability.sum() - is_labeled.sum()) > _MAX_STANDARD_ERRORS * spread:
        raise InputError(
            f"{subject} add up to {probability.sum():,.0f} labels, and there are "
            f"{is_labeled.sum():,}. Give each row's probability of having been labeled so far, or "
            "leave the probabilities out.",
            code="implausible-probabilities",
            option="labeling",
        )


def _costs(call: Call, cost: Any) -> Floats:
    """From a column's name, or one number for all rows."""
    frame, origin = call.frame, call.header.origin
    if isinstance(cost, Real) and not isinstance(cost, bool) and not call.header.has(str(cost)):
        if not (is_number(cost) and float(cost) > 0):
            raise InputError(
                f"cost= must be a column, or a number above zero, not {brief(cost)}.",
                code="bad-option",
                option="cost",
            )
        return np.full(len(frame), float(cost))
    if cost is None:
        return np.ones(len(frame))
    column = frame[call.header.require(cost, "the costs")]
    costs = numbers(column, origin)
    if not (costs > 0).all():
        problem = "holds the costs, and has values that are missing or not above zero"
        raise origin.refuse(column, ~(costs > 0), problem, "Give every row its cost.")
    return costs
