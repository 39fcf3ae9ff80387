"""From any stretch of a raw table to `Rows`, by rules that the labeled rows settled."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd

from ppci_nb.arrays import Floats
from ppci_nb.data import design
from ppci_nb.data.kinds import Category, Kind
from ppci_nb.data.layout import Layout, standardise
from ppci_nb.data.points import Points
from ppci_nb.data.predictions import Predictor
from ppci_nb.data.records import Roles, Rows
from ppci_nb.data.selection import Selection
from ppci_nb.data.settling import AllRows
from ppci_nb.data.treatment import Treatment
from ppci_nb.io.origin import Origin

Columns = Mapping[Hashable, pd.Series]
"""Raw columns under the labeled table's names. Each keeps its own name and index for messages."""


@dataclass(frozen=True, eq=False)
class Encoder:
    roles: Roles
    layout: Layout
    kinds: Mapping[Hashable, Kind]
    """The columns of `Rows.frame` other than the treatment."""
    predictors: tuple[Predictor, ...]
    groups: Category | None

    @classmethod
    def of(
        cls,
        roles: Roles,
        treatment: Treatment | None,
        selection: Selection,
        labeled: Columns,
        all_rows: AllRows,
        origin: Origin,
    ) -> Encoder:
        active = tuple(selection.active())
        layout = Layout(tuple(f for c in active for f in c.features), treatment, active)
        kinds = {
            name: covariate.kind
            for name, covariate in selection.covariates.items()
            if not covariate.is_empty or name in roles.needs.covariates
        }
        for name in roles.needs.carried:
            if name not in kinds and name != roles.needs.treatment:
                kinds[name] = all_rows.kind(name, labeled[name])
        predictors = tuple(
            Predictor.of(name, labeled[name], all_rows, origin) for name in roles.predictions
        )
        groups = None
        if roles.by is not None:
            groups = design.sorted_groups(
                labeled[roles.by], cast(Category, kinds[roles.by]), origin
            )
        return cls(roles, layout, kinds, predictors, groups)

    def prediction_columns(self, names: Collection[Hashable]) -> list[int]:
        """The places in `Rows.predictions` of these columns' features."""
        owners = [own.column for own in self.predictors for _ in own.units]
        return [place for name in names for place, owner in enumerate(owners) if owner == name]

    def predicted(self, rows: Rows, name: Hashable) -> pd.Series:
        (predictor,) = (own for own in self.predictors if own.column == name)
        return predictor.restored(rows.predictions[:, self.prediction_columns([name])])

    def is_indicator(self, name: Hashable) -> bool:
        return any(own.classes is not None and name in own.names for own in self.predictors)

    def recoded(self, frame: pd.DataFrame) -> Rows:
        kinds = {name: kind for name, kind in self.kinds.items() if name in frame.columns}
        columns = {name: frame[name] for name in frame.columns}
        origin = Origin("the unlabeled rows")
        return replace(self, kinds=kinds).unlabeled_rows(columns, 0, len(frame), origin)

    def unlabeled_rows(self, columns: Columns, start: int, size: int, origin: Origin) -> Rows:
        cleaned = {name: kind.clean(columns[name], origin) for name, kind in self.kinds.items()}
        z = standardise(self.layout.covariates, cleaned, size)
        return self.rows(columns, cleaned, z, np.full(size, np.nan), start, origin)

    def rows(
        self,
        columns: Columns,
        cleaned: Mapping[Hashable, Any],
        z: Floats,
        y: Floats,
        start: int,
        origin: Origin,
    ) -> Rows:
        """Complete the rows whose covariates are already cleaned and standardised."""
        roles, size = self.roles, len(y)
        shown: dict[Hashable, Any] = {}
        treatment = self.layout.treatment
        d = np.zeros(size) if treatment is None else np.full(size, np.nan)
        if treatment is not None and treatment.name in columns:
            required = needs_treatment_everywhere(roles) or not np.isnan(y[0])
            shown[treatment.name], d = read_treatment(
                treatment, columns[treatment.name], required, origin
            )
        for name, kind in self.kinds.items():
            shown[name] = cleaned[name] if name in cleaned else kind.clean(columns[name], origin)
        predictions = [own.read(columns[own.column], origin) for own in self.predictors]

        def optional(name: Hashable | None, read: Any, default: Any = None) -> Any:
            return read(columns[name], origin) if name is not None and name in columns else default

        return Rows(
            frame=frame_of(shown, size),
            points=Points(d, z, codes=self.layout.codes(cleaned)),
            y=y,
            weight=optional(roles.weights, design.read_weights, np.ones(size)),
            position=np.arange(start, start + size, dtype=np.int64),
            group=(
                np.zeros(size, dtype=np.int64)
                if self.groups is None
                else design.read_groups(columns[roles.by], self.groups, origin)
            ),
            predictions=np.hstack([np.empty((size, 0)), *predictions]),
            cluster=optional(roles.cluster, design.read_clusters),
            labeling=optional(roles.labeling, design.read_labeling),
        )


def read_treatment(
    treatment: Treatment, column: pd.Series, required: bool, origin: Origin
) -> tuple[Any, Floats]:
    cleaned, d = treatment.read(column, origin)
    if required:
        design.refuse_gaps(column, np.isnan(d), origin, "the treatment", "treatment")
    return cleaned, d


def needs_treatment_everywhere(roles: Roles) -> bool:
    return roles.needs.treatment_in_unlabeled or bool(roles.predictions)


def frame_of(columns: Mapping[Hashable, Any], size: int) -> pd.DataFrame:
    """A frame that owns its memory, so that nothing done to it reaches the caller's data."""
    frame = pd.DataFrame(dict(enumerate(columns.values())), index=pd.RangeIndex(size), copy=True)
    frame.columns = pd.Index(list(columns), dtype=object, tupleize_cols=False)
    return frame
