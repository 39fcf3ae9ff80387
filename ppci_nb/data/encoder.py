"""From any stretch of a raw table to `Rows`, by rules that the labeled rows settled."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd

from ppci_nb.arrays import Floats
from ppci_nb.data import design
from ppci_nb.data.covariates import Covariate, center_and_scale
from ppci_nb.data.design import read_predictions, refuse_missing
from ppci_nb.data.kinds import MISSING, UNSEEN, AllRows, Category, Kind, spell_out
from ppci_nb.data.layout import Layout, standardise
from ppci_nb.data.points import Points
from ppci_nb.data.records import Roles, Rows
from ppci_nb.data.responses import MAX_CLASSES
from ppci_nb.data.selection import Selection
from ppci_nb.data.treatment import Treatment
from ppci_nb.errors import InputError, Message
from ppci_nb.io.origin import Origin, show
from ppci_nb.io.spelling import distinct, in_order, is_missing, loosely

Columns = Mapping[Hashable, pd.Series]
"""Raw columns under the labeled table's names. Each keeps its name and index for messages."""


@dataclass(frozen=True, eq=False)
class Encoder:
    roles: Roles
    layout: Layout
    kinds: Mapping[Hashable, Kind]
    """The columns of `Rows.frame` other than the treatment."""
    predictors: tuple[Predictor, ...]
    groups: Category | None
    shown: tuple[Covariate, ...] = ()
    """Further columns that the labels may follow. Their features come after the predictions'."""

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
        owners = [predictor.column for predictor in self.predictors for _ in predictor.units]
        return [place for name in names for place, owner in enumerate(owners) if owner == name]

    def predicted(self, rows: Rows, name: Hashable) -> pd.Series:
        (predictor,) = (predictor for predictor in self.predictors if predictor.column == name)
        return predictor.restored(rows.predictions[:, self.prediction_columns([name])])

    def is_indicator(self, name: Hashable) -> bool:
        return any(
            predictor.classes is not None and name in predictor.names
            for predictor in self.predictors
        )

    def recoded(self, frame: pd.DataFrame) -> Rows:
        kinds = {name: kind for name, kind in self.kinds.items() if name in frame.columns}
        columns = {name: frame[name] for name in frame.columns}
        origin = Origin("the unlabeled rows")
        return replace(self, kinds=kinds, shown=()).unlabeled_rows(columns, 0, len(frame), origin)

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
        predictions = [
            predictor.read(columns[predictor.column], origin) for predictor in self.predictors
        ]

        further = {c.name: c.kind.clean(columns[c.name], origin) for c in self.shown}
        predictions.append(standardise(self.shown, further, size))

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
            predictions=np.hstack(predictions),
            cluster=optional(roles.cluster, design.read_clusters),
            labeling=optional(roles.labeling, design.read_labeling),
        )


def read_treatment(
    treatment: Treatment, column: pd.Series, required: bool, origin: Origin
) -> tuple[Any, Floats]:
    cleaned, d = treatment.read(column, origin)
    if required:
        design.refuse_missing(column, np.isnan(d), origin, "the treatment", "treatment")
    return cleaned, d


def needs_treatment_everywhere(roles: Roles) -> bool:
    return roles.needs.treatment_in_unlabeled or bool(roles.predictions)


def frame_of(columns: Mapping[Hashable, Any], size: int) -> pd.DataFrame:
    """A frame that owns its memory, so that nothing done to it reaches the caller's data."""
    frame = pd.DataFrame(dict(enumerate(columns.values())), index=pd.RangeIndex(size), copy=True)
    frame.columns = pd.Index(list(columns), dtype=object, tupleize_cols=False)
    return frame


# Columns of predictions, which hold numbers or classes, as standardised features.

_MIN_PROBABILITY_UNSEEN = 0.01


@dataclass(frozen=True, eq=False)
class Predictor:
    """One column. Numbers are one feature; classes have an indicator for each but the first."""

    column: Hashable
    units: tuple[tuple[float, float], ...]
    """The center and scale of each feature."""
    classes: Category | None = None

    @classmethod
    def of(cls, name: Hashable, labeled: pd.Series, all_rows: AllRows, origin: Origin) -> Predictor:
        if not _holds_classes(name, all_rows):
            return cls(name, (center_and_scale(read_predictions(labeled, origin)),))
        levels = in_order({loosely(value): value for value in distinct(labeled)[1]}.values())
        if not 0 < len(levels) <= MAX_CLASSES:
            raise InputError(
                f"The predictions {show(name)} have {len(levels):,} different words in the labeled "
                f"rows of {origin.table}. Give numbers, or from 1 to {MAX_CLASSES} classes.",
                code="too-many-levels",
                option="predictions",
                column=name,
            )
        classes = Category(tuple(levels))
        codes = classes.codes(labeled)
        # A lone class is centred on a half, so that it still differs from an unseen one.
        units = [center_and_scale(1.0 * (codes == code)) for code in range(1, len(levels))]
        return cls(name, tuple(units or [(0.5, 0.5)]), classes)

    @property
    def names(self) -> tuple[Hashable, ...]:
        if self.classes is None:
            return (self.column,)
        return tuple(
            f"{self.column} = {level}" for level in self.classes.levels[-len(self.units) :]
        )

    def read(self, column: pd.Series, origin: Origin) -> Floats:
        """(rows, features). A class that no labeled row has is zero throughout: their average."""
        center, scale = np.transpose(self.units)
        if self.classes is None:
            return (read_predictions(column, origin)[:, None] - center) / scale
        refuse_missing(column, distinct(column)[0] == MISSING, origin, "predictions", "predictions")
        codes = self.classes.codes(column)[:, None]
        indicators = codes == np.arange(len(self.classes.levels))[-len(self.units) :]
        return np.where(np.isin(codes, (MISSING, UNSEEN)), 0.0, (indicators - center) / scale)

    def restored(self, features: Floats) -> pd.Series:
        """The inverse of `read`. A class that no labeled row has comes back missing."""
        center, scale = np.transpose(self.units)
        values = features * scale + center
        if self.classes is None:
            # Rounded, so that 0 and 1 are themselves again.
            digits = 12 - int(np.ceil(np.log10(abs(center[0]) + scale[0])))
            return pd.Series(values[:, 0].round(digits), name=self.column)
        first = len(self.classes.levels) - len(self.units)
        codes = np.where(values.max(axis=1) > 0.5, first + values.argmax(axis=1), 0)
        codes = np.where(features.any(axis=1), codes, MISSING)
        return pd.Series(
            spell_out(list(self.classes.levels), codes), name=self.column, dtype=object
        )

    def remarks(self, unlabeled: Floats, labeled_rows: int) -> tuple[list[Message], list[Message]]:
        """Notes and warnings on unseen classes, given its features in some unlabeled rows."""
        share = 0.0 if self.classes is None else float(np.mean(~unlabeled.any(axis=1)))
        if share == 0:
            return [], []
        finding = Message(
            f"In {share:.1%} of the unlabeled rows, the predictions {show(self.column)} have a "
            "class that no labeled row has. Those rows count as having an average prediction.",
            "unseen-level",
            option="predictions",
            column=self.column,
        )
        if (1 - share) ** labeled_rows > _MIN_PROBABILITY_UNSEEN:
            return [finding], []
        remedy = "That is too many for chance: label some of them, or recode it."
        return [], [finding.reworded(f"{finding} {remedy}")]


def _holds_classes(name: Hashable, all_rows: AllRows) -> bool:
    kind = all_rows.kind_in_all_rows(name)
    if not isinstance(kind, Category) or kind.amounts is not None or kind.is_yes_or_no:
        return False
    return any(isinstance(loosely(level), str) and not is_missing(level) for level in kind.levels)
