"""An outcome that several raters gave, each for some of the rows."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ppci_nb import wording
from ppci_nb.arrays import Floats, Mask
from ppci_nb.data.kinds import numbers
from ppci_nb.data.outcomes import as_names
from ppci_nb.errors import InputError, Message
from ppci_nb.io.origin import Header, Origin, show
from ppci_nb.ranges import brief, is_number, is_whole

DEFAULT_NAME = "rating by "
_MAX_STEPS = 11


@dataclass(frozen=True)
class Ratings:
    """As `outcome=`: each row's mean rating, from whichever of the `raters` columns have one.

    The answer is for the mean of the whole panel. If the raters did not see alike rows, each one's
    harshness is taken out, as the rows that they share show it. `scale` is the lowest and the
    highest rating, and `name` is what the result calls the outcome.
    """

    raters: Sequence[Hashable]
    scale: tuple[float, float] | None = None
    name: str | None = None

    def __post_init__(self) -> None:
        raters = as_names(self.raters)
        if len({*raters}) < max(len(raters), 2):
            raise InputError(
                f"Ratings takes a column for each of two or more raters, not {self.raters!r}.",
                code="bad-option",
                option="outcome",
            )
        object.__setattr__(self, "raters", raters)
        if self.scale is not None:
            given = [
                np.nan if is_whole(end) and not is_number(end) else end
                for end in as_names(self.scale)
            ]
            ends = pd.to_numeric(pd.Series(given, dtype=object), errors="coerce")
            if len(ends) != 2 or not ends[0] < ends[1]:
                raise InputError(
                    f"scale= is the two ends of the ratings, such as (1, 5), not "
                    f"{brief(self.scale)}.",
                    code="bad-option",
                    option="outcome",
                )
            object.__setattr__(self, "scale", tuple(ends.tolist()))


@dataclass(frozen=True, eq=False)
class Panel:
    """With a_ir = 1/k for each of a row's k ratings, its label is Σ a_ir y_ir."""

    name: str
    raters: Sequence[Hashable]
    ratings: Floats
    """(rows, R), with NaN where there is none."""
    warnings: Sequence[Message]
    scale: tuple[float, float] | None = None
    """If it was declared."""

    @classmethod
    def of(cls, given: Ratings, frame: pd.DataFrame, bounds: Any) -> Panel:
        origin = Origin.of(frame, "the data")
        header = Header(frame.columns, origin, frame.index.names)
        raters = [header.require(name, "a rater", option="outcome") for name in given.raters]
        ratings = np.column_stack([numbers(frame[name], origin, answers=True) for name in raters])
        scale, warnings = given.scale or bounds, list[Message]()
        low, high = scale or _likely_scale(ratings[~np.isnan(ratings)])
        for name, column in zip(raters, ratings.T, strict=True):
            if (is_off := (column < low) | (column > high)).any():
                problem = f"has ratings off the scale of {low:g} to {high:g}"
                remedy = "Correct them, or list them in missing=."
                if scale is None:
                    remedy += " They are used as they are. If they are meant, give scale=."
                error = origin.refuse(frame[name], is_off, problem, remedy, code="out-of-range")
                if scale is not None:
                    raise error
                warnings.append(Message(str(error), "off-scale-ratings", column=name))
        name = given.name or DEFAULT_NAME + wording.some_of([*map(str, raters)], 4)
        return cls(name, raters, ratings, warnings, scale)

    @cached_property
    def shares(self) -> Floats:
        """(rows, R): a."""
        has = ~np.isnan(self.ratings)
        return has / has.sum(axis=1, keepdims=True).clip(min=1)

    @property
    def is_rated(self) -> Mask:
        return np.asarray(self.shares.any(axis=1))

    def labels(self, adjusted: bool = False) -> Floats:
        ratings = np.nan_to_num(self.ratings) - (self.offsets if adjusted else 0.0)
        return np.where(self.is_rated, np.sum(self.shares * ratings, axis=1), np.nan)

    @cached_property
    def _contrasts(self) -> tuple[Floats, Floats]:
        """The normal equations of the raters' offsets, within rows."""
        has = 1.0 * (self.shares > 0)
        deviations = np.nan_to_num(self.ratings - self.labels()[:, None])
        return np.diag(has.sum(axis=0)) - has.T @ self.shares, deviations.sum(axis=0)

    @property
    def is_linked(self) -> bool:
        """Whether shared rows tie every rater to every other."""
        return bool(np.linalg.matrix_rank(self._contrasts[0], 1e-8) == len(self.raters) - 1)

    @cached_property
    def offsets(self) -> Floats:
        """(R,): how much higher each rates than the panel does."""
        return np.linalg.pinv(self._contrasts[0], 1e-10) @ self._contrasts[1]

    @cached_property
    def noise(self) -> float:
        """A rating's variance about its row's mean and its rater's offset; NaN if unknown."""
        errors = np.nan_to_num(self.ratings - self.offsets - self.labels(adjusted=True)[:, None])
        df = np.sum(self.shares > 0) - self.is_rated.sum() - len(self.raters) + 1
        return float(np.sum(errors**2) / df) if df > 0 else np.nan

    @property
    def offset_covariance(self) -> Floats:
        return self.noise * np.linalg.pinv(self._contrasts[0], 1e-10)


def with_mean_rating(table: pd.DataFrame, panel: Panel, adjusted: bool = False) -> pd.DataFrame:
    """A column of that name, as `choose` adds, holds the labels of rows that no rater has."""
    table, labels = table.copy(deep=False), panel.labels(adjusted)
    if panel.name in panel.raters:
        raise InputError(
            f"name={show(panel.name)} is one of the raters. Give another.", code="name-taken"
        )
    if panel.name in table.columns:
        others = numbers(table[panel.name], Origin.of(table, "the data"), answers=True)
        labels = np.where(panel.is_rated, labels, others)
    table[panel.name] = labels
    return table


def _likely_scale(ratings: Floats) -> tuple[float, float]:
    """A short run of whole numbers that nearly all ratings are in; or else no limits."""
    values, counts = np.unique(ratings, return_counts=True)
    common = values[counts > max(0.002 * len(ratings), 1)]
    if len(ratings) < 30 or len(common) < 2 or np.any(common % 1) or np.ptp(common) >= _MAX_STEPS:
        return -np.inf, np.inf
    if counts[(values < common[0]) | (values > common[-1])].sum() > 0.05 * len(ratings):
        return -np.inf, np.inf
    # The next step may be an end that is seldom used, unless the scale ends as usual ones do.
    low = common[0] if common[0] in (0, 1) and common[-1] in (1, 5, 7, 10) else -np.inf
    high = common[-1] if common[-1] in (5, 7, 10) or common.tolist() == [0, 1] else common[-1] + 1
    return float(max(low, min(common[0] - 1, 1))), float(high)
