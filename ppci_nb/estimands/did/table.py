"""The long table of a `DiD`, with the part that each column plays."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ppci_nb.arrays import Floats, Integers
from ppci_nb.core.sums import Units
from ppci_nb.data import design, read_table
from ppci_nb.data.adoption import Adoption, varies_within
from ppci_nb.data.calls import Call, labeling_column
from ppci_nb.data.chosen_rows import has_label
from ppci_nb.data.outcomes import Names
from ppci_nb.data.panel_columns import of_other_periods
from ppci_nb.data.seen import Shown, is_in_every_row
from ppci_nb.data.study import stored_index
from ppci_nb.errors import InputError, Message
from ppci_nb.estimands.did.comparisons import Rules
from ppci_nb.estimands.mean import Mean
from ppci_nb.io.origin import FILE_DATE_ORDERS, listed, show, stacked
from ppci_nb.io.spelling import distinct

CELLS = ("the cohort", "the period", "the cohort and period")


@dataclass(frozen=True, eq=False)
class LongTable:
    call: Call
    """For the outcome's mean. In its frame, `CELLS` take the place of the estimand's columns."""
    outcome: Hashable
    adoption: Adoption
    covariates: Names
    """Those that the comparisons adjust for."""
    by: Hashable | None
    units: Units
    """What is sampled as a whole: each row's cluster, or else the row."""
    cluster: Integers
    """The same, numbered from zero."""
    weight: Floats
    has_changing_inputs: bool
    """Whether a unit's covariates or weights depend on the period that they are read in."""
    notes: Sequence[Message]

    @classmethod
    def of(cls, call: Call, rules: Rules) -> LongTable:
        call = _stacked(call)
        frame, header, origin = call.frame, call.header, call.header.origin
        start, time = (
            header.require(rules.start, "start="),
            header.require(rules.time, "time="),
        )
        unit = None if rules.unit is None else header.require(rules.unit, "unit=")
        outcomes, design_columns = (
            call.named.outcomes,
            [n for n in (start, time, unit) if n is not None],
        )
        outcome = outcomes[0]
        listed_ones = [header.require(name, "a covariate") for name in call.covariates or ()]
        if len({*design_columns, outcome}) <= len(design_columns) or {*design_columns, outcome} & {
            *listed_ones
        }:
            raise InputError(
                f"The columns {listed([*design_columns, outcome])} must differ, and none can be a "
                "covariate: DiD allows for the groups and the periods itself.",
                code="column-in-two-roles",
            )
        adoption = Adoption.of(frame, start, time, unit, origin)
        roles = (call.options[role] for role in ("cluster", "weights", "by"))
        cluster, weights, by = (
            None if n is None else header.require(n, "the design") for n in roles
        )
        units = np.arange(len(frame), dtype=np.uint64)
        if cluster is not None:
            units = design.read_clusters(frame[cluster], origin)
        if adoption.unit is not None and varies_within(pd.Series(units), adoption.unit):
            raise InputError(
                f"The clusters {show(cluster)} change within a unit of {show(unit)}. Give each "
                "unit one cluster, such as the one that it starts in.",
                code="varying-within-unit",
                option="cluster",
                column=cluster,
            )
        if by is not None and adoption.unit is not None and varies_within(frame[by], adoption.unit):
            raise InputError(
                f"The groups {show(by)} change within a unit of {show(unit)}, so a change in the "
                "outcome belongs to no one group. Use each unit's group before the treatment.",
                code="varying-within-unit",
                option="by",
                column=by,
            )
        notes, covariates = list[Message](), listed_ones
        if call.covariates is None:
            taken = {
                *design_columns,
                *outcomes,
                cluster,
                weights,
                labeling_column(call.options["labeling"]),
            }
            taken |= {*call.named.prediction_columns}
            taken |= {*stored_index(frame, [n for n in frame if n not in taken], notes)}
            covariates = _usable(frame, [n for n in frame if n not in taken], adoption, notes)
        read = [*covariates, *[weights] * (weights is not None)]
        changing = adoption.unit is not None and any(
            varies_within(frame[n], adoption.unit) for n in read
        )
        cohorts = np.array(
            [f"cohort {adoption.name_of(g)}" for g in range(adoption.never + 1)], object
        )
        periods = np.array([f"period {name}" for name in adoption.names], object)
        cells = cohorts[adoption.cohort], periods[adoption.period]
        kept = frame.drop(columns=[name for name in design_columns if name not in (cluster, by)])
        kept[[*CELLS]] = np.column_stack([*cells, cells[0] + ", " + cells[1]])
        return cls(
            replace(call, frame=kept, estimand=Mean(), shown=_shown(call, covariates, adoption)),
            outcome,
            adoption,
            tuple(covariates),
            by,
            units,
            pd.factorize(units)[0],
            np.ones(len(frame)) if weights is None else design.read_weights(frame[weights], origin),
            changing,
            notes,
        )

    @property
    def has_clusters(self) -> bool:
        return self.call.options["cluster"] is not None


def _shown(call: Call, covariates: Sequence[Hashable], adoption: Adoption) -> Shown | None:
    """In a panel, a row's label may follow what its unit's other rows show."""
    outcome, shown = call.named.outcomes[0], call.shown
    if shown is None or adoption.unit is None:
        return shown
    is_labeled = has_label(call.frame[outcome], call.header.origin)
    if is_labeled.all() and not call.named.predicted_inputs:
        return shown
    read = {name: call.frame[name] for name in (*covariates, outcome)} | {**shown.columns}
    for name in {*call.named.predicted_inputs} & {*read}:
        del read[name]
    known = {name: distinct(read[name])[0] >= 0 for name in shown.columns if name in read}
    partial = {name: has for name, has in known.items() if not is_in_every_row(~has, is_labeled)}
    made = of_other_periods(read, partial | {outcome: is_labeled}, adoption)
    return replace(shown, columns={**shown.columns, **made}, of_other_rows=[*made])


def _stacked(call: Call) -> Call:
    """Units and periods tie the two tables together, so both are held as one."""
    if call.second is None:
        return call
    others = read_table(call.options["unlabeled"])
    others = others.rename(
        columns={name: call.header.find(name) or name for name in others.columns}
    )
    labels = [*call.named.outcomes, *call.named.predicted_inputs]
    origins = call.header.origin, call.second.header.origin
    frame = stacked([call.frame, others.drop(columns=labels, errors="ignore")], origins)
    frame.attrs[FILE_DATE_ORDERS] = call.frame.attrs.get(FILE_DATE_ORDERS, ())
    shown = call.shown
    if shown is not None and shown.columns:
        columns = stacked([pd.DataFrame(shown.columns), others[[*shown.columns]]], origins)
        shown = replace(shown, columns=dict(columns.items()))
    call = replace(call, frame=frame[call.frame.columns], second=None, shown=shown)
    return call.having(unlabeled=None)


def _usable(
    frame: pd.DataFrame, names: Sequence[Hashable], adoption: Adoption, notes: list[Message]
) -> list[Hashable]:
    """Of the columns that the default sweeps in, those that cannot undo the design."""
    marks = [name for name in names if _tells_the_cell(frame[name], adoption)]
    names = [name for name in names if name not in marks]
    if marks:
        notes.append(
            Message(
                f"Not adjusted for, as it goes with the cohort or the period: {listed(marks)}.",
                "covariate-left-out",
                option="covariates",
            )
        )
    if adoption.unit is None:
        return names
    if changing := [
        n for n in names if varies_within(frame[n], adoption.unit, but_for_missing=True)
    ]:
        notes.append(
            Message(
                f"Not adjusted for, as it changes over time and may follow the outcome: "
                f"{listed(changing)}. If named in covariates, it is read in each base period.",
                "covariate-left-out",
                option="covariates",
            )
        )
    return [name for name in names if name not in changing]


def _tells_the_cell(column: pd.Series, adoption: Adoption) -> bool:
    """As a flag for the treated does; or a place, in which all rows are treated together."""
    if not varies_within(column, adoption.cell):
        return True
    is_place = column.dtype.kind not in "fiuM"
    return is_place and not varies_within(pd.Series(adoption.cohort), distinct(column)[0])
