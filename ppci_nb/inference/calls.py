"""A call of `estimate` with its tables opened, and the studies that it describes."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import pandas as pd

from ppci_nb.data import Needs, Roles, Study, load_studies
from ppci_nb.data.outcomes import Named, Names, as_names
from ppci_nb.estimands import Estimand
from ppci_nb.inference.choices import labeling_column, make_analysis
from ppci_nb.inference.design import Analysis
from ppci_nb.io.origin import Header, Origin
from ppci_nb.io.streams.sources import Source


@dataclass(frozen=True, eq=False)
class Call:
    frame: pd.DataFrame
    second: Source | None
    estimand: Estimand
    options: Mapping[str, Any]
    """Every one, with its default if it was not given."""
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()
    """Both are for each of its studies."""

    def having(self, **options: Any) -> Call:
        return replace(self, options={**self.options, **options})

    def as_if_complete(self, frame: pd.DataFrame) -> Call:
        """The same question of rows that have every label, with no predictions and no weights."""
        listed = [self.header.find(name) for name in self.covariates or ()]
        design = (self.options["weights"], labeling_column(self.options["labeling"]))
        unused = {self.header.find(name) for name in design if name is not None}
        unused |= {name for names in self.named.predictions.values() for name in names}
        kept = frame.loc[:, [name in listed or name not in unused for name in frame.columns]]
        alone = replace(self, frame=kept, second=None)
        return alone.having(predictions=None, weights=None, labeling="auto", target="pooled")

    @cached_property
    def header(self) -> Header:
        table = "the data" if self.second is None else "the labeled table"
        origin = Origin.of(self.frame, table)
        return Header(self.frame.columns.tolist(), origin, self.frame.index.names)

    @cached_property
    def named(self) -> Named:
        return Named.of(self.header, *map(self.options.get, ("outcome", "predictions", "per")))

    @cached_property
    def covariates(self) -> Names | None:
        listed = self.options["covariates"]
        return None if listed is None else as_names(listed)

    def roles(self, outcome: Hashable, needs: Needs, predictions: Names) -> Roles:
        return Roles(
            outcome,
            needs,
            self.covariates,
            predictions,
            labeling=labeling_column(self.options["labeling"]),
            **{role: self.options[role] for role in ("cluster", "weights", "by", "per")},
        )

    def studies(self, roles: Sequence[Roles] = ()) -> list[Study]:
        """By default, one for each outcome or class."""
        roles = roles or [
            self.roles(
                outcome,
                self.estimand.needs(self.frame, outcome, self.covariates),
                self.named.predictions_of(outcome),
            )
            for outcome in self.named.outcomes
        ]
        uses_unlabeled = self.options["target"] not in ("labeled", 1)
        studies = load_studies(
            self.frame, self.second, roles, seed=self.options["seed"], uses_unlabeled=uses_unlabeled
        )
        return [
            replace(own, notes=(*own.notes, *self.notes), doubts=(*self.doubts, *own.doubts))
            for own in studies
        ]

    def analysis(self, studies: Sequence[Study] = ()) -> Analysis:
        return make_analysis(studies or self.studies(), self.estimand, self.options)
