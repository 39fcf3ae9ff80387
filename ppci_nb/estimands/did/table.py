"""The long table of a `DiD`, with the part that each column plays."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ppci_nb.arrays import Floats, Integers
from ppci_nb.data import design, read_table
from ppci_nb.data.adoption import Adoption, varies_within
from ppci_nb.data.calls import Call, labeling_column
from ppci_nb.data.outcomes import Names
from ppci_nb.data.study import stored_index
from ppci_nb.errors import InputError
from ppci_nb.estimands import Mean
from ppci_nb.estimands.did import DiD
from ppci_nb.io.origin import listed, show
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
    cluster: Integers
    weight: Floats
    has_changing_inputs: bool
    """Whether a unit's covariates or weights depend on the period that they are read in."""
    notes: Sequence[str]

    @classmethod
    def of(cls, call: Call, estimand: DiD) -> LongTable:
        call = _stacked(call)
        frame, header, origin = call.frame, call.header, call.header.origin
        start, time = (
            header.require(estimand.start, "start="),
            header.require(estimand.time, "time="),
        )
        unit = None if estimand.unit is None else header.require(estimand.unit, "unit=")
        (outcome,), own = call.named.outcomes, [start, time, *[unit] * (unit is not None)]
        listed_ones = [header.require(name, "a covariate") for name in call.covariates or ()]
        if len({*own, outcome}) <= len(own) or {*own, outcome} & {*listed_ones}:
            raise InputError(
                f"The columns {listed([*own, outcome])} must differ, and none can be a covariate: "
                "DiD allows for the groups and the periods itself."
            )
        adoption = Adoption.of(frame, start, time, unit, origin)
        roles = (call.options["cluster"], call.options["weights"])
        cluster, weights = (None if n is None else header.require(n, "the design") for n in roles)
        if adoption.unit is not None and varies_within(frame[cluster], adoption.unit):
            raise InputError(
                f"The clusters {show(cluster)} change within a unit of {show(unit)}. Give each "
                "unit one cluster, such as the one that it starts in."
            )
        notes, covariates = list[str](), listed_ones
        if call.covariates is None:
            taken = {*own, outcome, cluster, weights, labeling_column(call.options["labeling"])}
            taken |= {name for names in call.named.predictions.values() for name in names}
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
        kept = frame.drop(columns=[name for name in own if name != cluster])
        kept[[*CELLS]] = np.column_stack([*cells, cells[0] + ", " + cells[1]])
        return cls(
            replace(call, frame=kept, estimand=Mean()),
            outcome,
            adoption,
            tuple(covariates),
            np.arange(len(frame))
            if cluster is None
            else pd.factorize(design.read_clusters(frame[cluster], origin))[0],
            np.ones(len(frame)) if weights is None else design.read_weights(frame[weights], origin),
            changing,
            notes,
        )


def _stacked(call: Call) -> Call:
    """Units and periods tie the two tables together, so both are held as one."""
    if call.options["target"] != "pooled":
        raise InputError("DiD is for the treated among all the rows. Leave target at 'pooled'.")
    if call.second is None:
        return call
    others = read_table(call.options["unlabeled"])
    others = others.rename(
        columns={name: call.header.find(name) or name for name in others.columns}
    )
    frame = pd.concat(
        [call.frame, others.drop(columns=[*call.named.outcomes], errors="ignore")],
        ignore_index=True,
    )
    return replace(call, frame=frame[call.frame.columns], second=None).having(unlabeled=None)


def _usable(
    frame: pd.DataFrame, names: Sequence[Hashable], adoption: Adoption, notes: list[str]
) -> list[Hashable]:
    """Of the columns that the default sweeps in, those that cannot undo the design."""
    marks = [name for name in names if _tells_the_cell(frame[name], adoption)]
    names = [name for name in names if name not in marks]
    if marks:
        notes.append(
            f"Not adjusted for, as it goes with the cohort or the period: {listed(marks)}."
        )
    if adoption.unit is None:
        return names
    if changing := [
        n for n in names if varies_within(frame[n], adoption.unit, but_for_missing=True)
    ]:
        notes.append(
            f"Not adjusted for, as it changes over time and may follow the outcome: "
            f"{listed(changing)}. If named in covariates, it is read in each base period."
        )
    return [name for name in names if name not in changing]


def _tells_the_cell(column: pd.Series, adoption: Adoption) -> bool:
    """As a flag for the treated does; or a place, in which all rows are treated together."""
    if not varies_within(column, adoption.cell):
        return True
    is_place = column.dtype.kind not in "fiuM"
    return is_place and not varies_within(pd.Series(adoption.cohort), distinct(column)[0])
