"""The *partially observed* columns: known in the labeled rows alone, and perhaps predicted."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ppci_nb import wording
from ppci_nb.arrays import Mask
from ppci_nb.data.design import refuse_missing, remedy_for_two_tables
from ppci_nb.data.outcomes import Names
from ppci_nb.data.variables import IN_EVERY_ROW, MAX_CODES, Variable
from ppci_nb.errors import InputError, Message
from ppci_nb.io.origin import Origin, listed, show
from ppci_nb.io.streams.sources import Source

_MIN_LABELS = 5


@dataclass(frozen=True, eq=False)
class Observability:
    variables: Sequence[Variable]
    outcomes: Sequence[Variable]
    """Partially observed or not. One that is so is among `variables` too."""
    predictions: Mapping[Hashable, Names]
    """The columns that predict each partially observed one."""
    is_labeled: Mask
    """For each row of the first table, whether it has every partially observed column."""
    origin: Origin
    unlabeled_origin: Origin
    notes: tuple[Message, ...]

    @classmethod
    def of(
        cls,
        frame: pd.DataFrame,
        second: Source | None,
        outcomes: Names,
        predictions: Mapping[Hashable, Names],
        target: object = "pooled",
    ) -> Observability:
        """The names are as `frame` spells them."""
        origin = Origin.of(frame, "the data" if second is None else "the labeled table")
        every = {
            name: Variable.of(frame[name], origin, 2 if name in outcomes else MAX_CODES)
            for name in (*predictions, *outcomes)
        }
        known = {name: variable.is_known(frame[name], origin) for name, variable in every.items()}
        if second is None:
            names = [name for name in every if not known[name].all()]
        else:
            is_about_outcomes = set(predictions) <= set(outcomes)
            names = [
                name
                for name in every
                if name in predictions or is_about_outcomes or not second.has_values(name)
            ]
        is_labeled = np.ones(len(frame), dtype=bool)
        for name in names:
            is_labeled &= known[name]
        _require_labels(frame, names, is_labeled, None if second is None else target, origin)
        for name in outcomes:
            if name not in names:
                refuse_missing(frame[name], ~known[name], origin, IN_EVERY_ROW)
        for name in names:
            _require_variation(every[name], frame[name][is_labeled], origin)
        notes = [
            Message(
                f"Every row has {show(name)}, so its predictions {listed(columns)} are not used.",
                "unused-predictions",
                option="predictions",
                column=name,
            )
            for name, columns in predictions.items()
            if name not in names and columns
        ]
        if partly := int(np.sum(np.any([known[name] for name in names], axis=0) & ~is_labeled)):
            notes.append(
                Message(
                    f"In {wording.count(partly, 'row')}, only some of {listed(names)} are known. "
                    "They count as unlabeled.",
                    "partly-labeled-rows",
                )
            )
        return cls(
            [every[name] for name in names],
            [_for_all_rows(every[name], name in names) for name in outcomes],
            {name: predictions.get(name, ()) for name in names},
            is_labeled,
            origin,
            origin if second is None else second.header.origin,
            tuple(notes),
        )

    @property
    def columns(self) -> Names:
        return tuple(self.predictions)

    @property
    def prediction_columns(self) -> Names:
        return tuple(dict.fromkeys(name for names in self.predictions.values() for name in names))

    def of_outcomes(self) -> Observability:
        """As if the outcomes were known in the labeled rows alone, where all rows are labeled."""
        return replace(
            self, variables=self.outcomes, predictions={v.column: () for v in self.outcomes}
        )

    def past_the_labels(self) -> Observability:
        """For when those have been read. It holds no rows, and blames the unlabeled table."""
        return replace(self, is_labeled=self.is_labeled[:0], origin=self.unlabeled_origin)

    def blanked(self, frame: pd.DataFrame) -> pd.DataFrame:
        """With the partially observed columns empty outside the labeled rows."""
        frame = frame.copy(deep=False)
        for name in self.columns:
            frame[name] = frame[name].where(self.is_labeled)
        return frame


def _for_all_rows(outcome: Variable, is_partially_observed: bool) -> Variable:
    """A numeric outcome that every row has may take other values in the unlabeled ones."""
    if is_partially_observed or not len(outcome.amounts):
        return outcome
    return Variable(outcome.column, None, outcome.amounts)


def _require_variation(variable: Variable, labeled: pd.Series, origin: Origin) -> None:
    if np.ptp(variable.read(labeled, origin), axis=0).max() == 0:
        raise InputError(
            f"Column {show(variable.column)} is constant in {origin.table}: every labeled row has "
            f"{show(labeled.iloc[0])}, so nothing can be learned of it. Check the column, or label "
            "more rows.",
            code="constant-column",
            column=variable.column,
        )


def _require_labels(
    frame: pd.DataFrame,
    names: Sequence[Hashable],
    is_labeled: Mask,
    target: object,
    origin: Origin,
) -> None:
    """`target` is the call's if it has two tables, and else None."""
    if is_labeled.sum() < _MIN_LABELS:
        having = f" with {listed(names)}" if names else ""
        raise InputError(
            f"Too few rows: {origin.table} has "
            f"{wording.count(int(is_labeled.sum()), 'row')}{having}, and at least {_MIN_LABELS} "
            "are needed. Label more rows.",
            code="too-few-rows",
        )
    if target is not None and not is_labeled.all():
        name = max(names, key=lambda name: frame[name].isna().sum())
        problem = "has missing values, though there is also an unlabeled table"
        remedy = remedy_for_two_tables(target)
        raise origin.refuse(frame[name], ~is_labeled, problem, remedy, code="missing-values")
