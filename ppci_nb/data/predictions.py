"""Columns of predictions, which hold numbers or classes, as standardised features."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ppci_nb.arrays import Floats
from ppci_nb.data.covariates import center_and_scale
from ppci_nb.data.design import read_predictions, refuse_gaps
from ppci_nb.data.kinds import GAP, UNSEEN, Category, spell_out
from ppci_nb.data.responses import MAX_CLASSES
from ppci_nb.data.settling import AllRows
from ppci_nb.errors import InputError, Message
from ppci_nb.io.origin import Origin, show
from ppci_nb.io.spelling import distinct, in_order, is_gap, loosely

_BY_CHANCE = 0.01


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
        refuse_gaps(column, distinct(column)[0] == GAP, origin, "predictions", "predictions")
        codes = self.classes.codes(column)[:, None]
        indicators = codes == np.arange(len(self.classes.levels))[-len(self.units) :]
        return np.where(np.isin(codes, (GAP, UNSEEN)), 0.0, (indicators - center) / scale)

    def restored(self, features: Floats) -> pd.Series:
        """The inverse of `read`. A class that no labeled row has comes back as a gap."""
        center, scale = np.transpose(self.units)
        values = features * scale + center
        if self.classes is None:
            # Rounded, so that 0 and 1 are themselves again.
            digits = 12 - int(np.ceil(np.log10(abs(center[0]) + scale[0])))
            return pd.Series(values[:, 0].round(digits), name=self.column)
        first = len(self.classes.levels) - len(self.units)
        codes = np.where(values.max(axis=1) > 0.5, first + values.argmax(axis=1), 0)
        codes = np.where(features.any(axis=1), codes, GAP)
        return pd.Series(
            spell_out(list(self.classes.levels), codes), name=self.column, dtype=object
        )

    def remarks(self, unlabeled: Floats, labeled_rows: int) -> tuple[list[Message], list[Message]]:
        """Notes and doubts on unseen classes, given its features in some unlabeled rows."""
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
        if (1 - share) ** labeled_rows > _BY_CHANCE:
            return [finding], []
        remedy = "That is too many for chance: label some of them, or recode it."
        return [], [finding.reworded(f"{finding} {remedy}")]


def _holds_classes(name: Hashable, all_rows: AllRows) -> bool:
    kind = all_rows.kind_in_all_rows(name)
    if not isinstance(kind, Category) or kind.amounts is not None or kind.is_yes_or_no:
        return False
    return any(isinstance(loosely(level), str) and not is_gap(level) for level in kind.levels)
