"""The meaning of each encoded column, and the way between user's columns and encoded ones."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Literal

import pandas as pd

from ppci_nb.data.records import Floats, Integers, Points


@dataclass(frozen=True)
class Feature:
    """One column of `Points.z`, equal to (value - center) / scale.

    Both come from the labeled covariates. A number has unit variance there. A column with two
    values is an indicator, whose scale is half their distance, so a rare one is not inflated.
    """

    label: str
    """For the report, such as `age`, `region = north` or `income (missing)`."""
    column: Hashable
    kind: Literal["number", "indicator"]
    center: float
    scale: float


@dataclass(frozen=True)
class Treatment:
    """A discrete treatment is coded by its index in `levels`; a dose is standardised."""

    name: Hashable
    levels: tuple[Any, ...] = ()
    """The user's own values; empty for a dose."""
    control_is_first: bool = True
    """False when the values do not tell which level is the control, as with 'a' and 'b'."""
    center: float = 0.0
    scale: float = 1.0

    def codes(self, values: Any, source: str) -> Integers:
        """The codes of a sequence of levels in any spelling; `source` is named in the error."""
        raise NotImplementedError


@dataclass(frozen=True)
class Layout:
    features: tuple[Feature, ...]
    treatment: Treatment | None = None

    @property
    def continuous(self) -> bool:
        return self.treatment is not None and not self.treatment.levels

    @property
    def arms(self) -> int:
        """The number of levels of a discrete treatment, and otherwise one."""
        return max(len(self.treatment.levels), 1) if self.treatment else 1

    def encode(self, frame: pd.DataFrame) -> Points:
        """The points of a frame like `Rows.frame`, whose values may have been altered."""
        raise NotImplementedError

    def decode(self, d: Floats, z: Floats, text: bool = False) -> pd.DataFrame:
        """A frame for a user's learner: the treatment, then the covariates, in the user's units.

        Names are strings. Categories are 0/1 columns, or with `text` one column of their levels.
        """
        raise NotImplementedError
