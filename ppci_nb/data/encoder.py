"""From any stretch of a raw table to `Rows`, by rules that the labeled rows settled."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd

from ppci_nb import wording
from ppci_nb.arrays import Floats
from ppci_nb.data import design
from ppci_nb.data.covariates import Covariate, center_and_scale
from ppci_nb.data.design import read_predictions
from ppci_nb.data.kinds import MISSING, AllRows, Category, Kind, spell_out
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

    def predicting(self, features: Sequence[Hashable]) -> list[Hashable]:
        return [one.column for one in self.predictors if one.names[0] in features]

    def is_blank_flag(self, name: Hashable) -> bool:
        return any(one.has_flag and name == one.names[-1] for one in self.predictors)

    def is_held_out(self, name: Hashable) -> bool:
        return any(one.is_held_out and name in one.names for one in self.predictors)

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
HELD_OUT_PREDICTIONS = "ppci_held_out"
"""The key in `attrs` of the columns of predictions that were learned from texts."""
BLANK = 2.0**-200
"""The feature of a missing number: the average to any model, yet unlike a prediction of that."""


@dataclass(frozen=True, eq=False)
class Predictor:
    """One column. Numbers are one feature; classes have an indicator for each but the first.

    A row with no prediction gets the average one. If some labeled rows have none, a last feature
    marks such rows, so that the models can tell how they differ.
    """

    column: Hashable
    units: tuple[tuple[float, float], ...]
    """The center and scale of each feature."""
    classes: Category | None = None
    has_flag: bool = False
    is_held_out: bool = False
    """Whether it was learned here, from a text, and so cannot have seen a row's own label."""

    @classmethod
    def of(cls, name: Hashable, labeled: pd.Series, all_rows: AllRows, origin: Origin) -> Predictor:
        classes = None
        if _holds_classes(name, all_rows):
            classes = _classes(labeled, origin)
            codes = classes.codes(labeled)
            is_blank, count = codes == MISSING, len(classes.levels)
            # A lone class is centred on a half, so that it still differs from an unseen one.
            units = [center_and_scale(1.0 * (codes[~is_blank] == code)) for code in range(1, count)]
            units = units or [(0.5, 0.5)]
        else:
            values = read_predictions(labeled, origin)
            if (is_blank := np.isnan(values)).all():
                raise _no_predictions(name, origin)
            units = [center_and_scale(values[~is_blank])]
        flag = [(float(is_blank.mean()), 0.5)] * bool(is_blank.any())
        is_held_out = name in all_rows.frame.attrs.get(HELD_OUT_PREDICTIONS, ())
        return cls(name, (*units, *flag), classes, bool(flag), is_held_out)

    @property
    def names(self) -> tuple[Hashable, ...]:
        flag = [f"{self.column} (missing)"] * self.has_flag
        if self.classes is None:
            return (self.column, *flag)
        return (
            *(f"{self.column} = {level}" for level in self.classes.levels[-self._width :]),
            *flag,
        )

    def read(self, column: pd.Series, origin: Origin) -> Floats:
        """(rows, features). A class that no labeled row has is zero throughout: their average."""
        center, scale = np.transpose(self.units[: self._width])
        if self.classes is None:
            values = read_predictions(column, origin)[:, None]
            is_blank = np.isnan(values)
            features = np.where(is_blank, BLANK, (values - center) / scale)
        else:
            codes = self.classes.codes(column)[:, None]
            indicators = codes == np.arange(len(self.classes.levels))[-self._width :]
            is_blank = codes == MISSING
            features = np.where(codes < 0, BLANK * is_blank, (indicators - center) / scale)
        if not self.has_flag:
            return features
        return np.hstack([features, (is_blank - self.units[-1][0]) / self.units[-1][1]])

    def restored(self, features: Floats) -> pd.Series:
        """The inverse of `read`. A class that no labeled row has comes back missing."""
        (center, scale), features = (
            np.transpose(self.units[: self._width]),
            features[:, : self._width],
        )
        values = np.where(features == BLANK, np.nan, features * scale + center)
        if self.classes is None:
            # Rounded, so that 0 and 1 are themselves again.
            digits = 12 - int(np.ceil(np.log10(abs(center[0]) + scale[0])))
            return pd.Series(values[:, 0].round(digits), name=self.column)
        first = len(self.classes.levels) - self._width
        codes = np.where(values.max(axis=1) > 0.5, first + values.argmax(axis=1), 0)
        codes = np.where(np.any(np.abs(features) > BLANK, axis=1), codes, MISSING)
        return pd.Series(
            spell_out(list(self.classes.levels), codes), name=self.column, dtype=object
        )

    def remarks(self, unlabeled: Floats, labeled_rows: int) -> tuple[list[Message], list[Message]]:
        """Notes and warnings on what no labeled row has, given its features in unlabeled rows."""
        notes, warnings, name = list[Message](), list[Message](), show(self.column)
        features = unlabeled[:, : self._width]
        blank = float(np.mean(features[:, 0] == BLANK))
        unseen = 0.0 if self.classes is None else float(np.mean(~features.any(axis=1)))
        if self.has_flag:
            text = (
                f"The predictions {name} are missing in {wording.percent(self.units[-1][0])} of "
                f"the labeled rows and {wording.percent(blank)} of the others. Those rows are "
                "kept, and "
                "their own labels tell how they differ."
            )
            notes.append(Message(text, "missing-predictions", column=self.column))
        for share, what, code in (
            (unseen, "have a class that no labeled row has", "unseen-level"),
            (
                blank * (not self.has_flag),
                "are missing, as in no labeled row",
                "missing-predictions",
            ),
        ):
            text = (
                f"In {share:.1%} of the unlabeled rows, the predictions {name} {what}. Those rows "
                "count as having an average prediction."
            )
            if (1 - share) ** labeled_rows <= _MIN_PROBABILITY_UNSEEN:
                text += " That is too many for chance: label some of them, or recode it."
                warnings.append(Message(text, code, option="predictions", column=self.column))
            elif share:
                notes.append(Message(text, code, option="predictions", column=self.column))
        return notes, warnings

    @property
    def _width(self) -> int:
        """Of the features but the flag."""
        return len(self.units) - self.has_flag


def _classes(labeled: pd.Series, origin: Origin) -> Category:
    levels = in_order({loosely(value): value for value in distinct(labeled)[1]}.values())
    if not levels:
        raise _no_predictions(labeled.name, origin)
    if len(levels) > MAX_CLASSES:
        raise InputError(
            f"The predictions {show(labeled.name)} have {len(levels):,} different words in the "
            f"labeled rows of {origin.table}. Give numbers, or from 1 to {MAX_CLASSES} classes.",
            code="too-many-levels",
            option="predictions",
            column=labeled.name,
        )
    return Category(tuple(levels))


def _no_predictions(name: Hashable, origin: Origin) -> InputError:
    return InputError(
        f"The predictions {show(name)} are missing in every labeled row of {origin.table}, so "
        "nothing tells how they err. Predict the labeled rows too.",
        code="missing-values",
        option="predictions",
        column=name,
    )


def _holds_classes(name: Hashable, all_rows: AllRows) -> bool:
    kind = all_rows.kind_in_all_rows(name)
    if not isinstance(kind, Category) or kind.amounts is not None or kind.is_yes_or_no:
        return False
    return any(isinstance(loosely(level), str) and not is_missing(level) for level in kind.levels)
