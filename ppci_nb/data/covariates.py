"""From one cleaned column to its standardised features."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ppci_nb.data.hashing import word
from ppci_nb.data.kinds import GAP, UNSEEN, Category, Kind, Number
from ppci_nb.data.records import Floats, Integers
from ppci_nb.data.spelling import distinct

MANY_LEVELS = 12
_MOST_LEVELS = 100
_RARE_BELOW = 5
_OTHER, MISSING = "(other)", "(missing)"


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


@dataclass(frozen=True, eq=False)
class Covariate:
    """A column with its features: its value or its levels, then an indicator if it has gaps."""

    name: Hashable
    kind: Kind
    features: tuple[Feature, ...]
    has_gaps: bool
    """In the labeled rows. A gap seen only elsewhere has no indicator, as none could be fitted."""
    constant: float | None = None
    """The one value of a number that never varies."""
    slots: Integers | None = None
    """For each level of a category, its index into `shown`."""
    shown: tuple[Any, ...] = ()
    """The reference level, then the level of each feature."""
    pooled: int = 0
    """How many rare levels count as one in the features. Their codes still tell them apart."""

    @property
    def is_coded(self) -> bool:
        """Whether it is a category of so many levels that it also has a column of codes."""
        return isinstance(self.kind, Category) and len(self.kind.levels) > MANY_LEVELS

    @property
    def is_empty(self) -> bool:
        """Whether no labeled row has a value, so that even its kind is unknown."""
        return self.constant is not None and bool(np.isnan(self.constant))

    def write(self, cleaned: Any, out: Floats) -> None:
        """Fill `out`, which has a row for each feature."""
        if self.slots is None:
            values = as_floats(cleaned)
            rows: list[Any] = [] if self.constant is not None else [values]
            gaps = np.isnan(values) if self.has_gaps else None
        else:
            assert isinstance(self.kind, Category)
            codes = self.kind.codes(cleaned)
            unseen = self.shown.index(_OTHER) if self.pooled else np.nan
            slots = np.append(self.slots, [unseen, np.nan])[codes]
            unknown = slots * 0
            rows = [(slots == slot) + unknown for slot in range(1, len(self.shown))]
            gaps = codes == GAP
        rows += [gaps] * self.has_gaps
        for values, feature, row in zip(rows, self.features, out, strict=True):
            np.subtract(values, feature.center, out=row)
            row /= feature.scale

    def codes(self, cleaned: Any) -> Integers:
        """A number for each level, the same in every table, even if no labeled row has it."""
        assert isinstance(self.kind, Category)
        rows, values = distinct(pd.Series(cleaned, copy=False))
        places = [self.kind.place(value) for value in values]
        codes = [
            UNSEEN - word(value) % 2**62 if place == UNSEEN else place
            for value, place in zip(values, places, strict=True)
        ]
        return np.array([*codes, GAP], dtype=np.int64)[rows]

    def unfamiliar(self, cleaned: Any) -> NDArray[np.bool_] | None:
        """Marks values of which the labeled rows have no like; None if all values have one."""
        if isinstance(self.kind, Category):
            return self.kind.codes(cleaned) == UNSEEN
        if self.constant is None:
            return None
        values = as_floats(cleaned)
        # The tolerance allows for a table stored in single precision.
        return ~np.isnan(values) & ~np.isclose(values, self.constant, rtol=1e-7, atol=0)


def describe(name: Hashable, kind: Kind, cleaned: Any, pool: bool = True) -> Covariate:
    """The covariate whose labeled values are `cleaned`. A constant one has no features."""
    if isinstance(kind, Category):
        return _describe_category(name, kind, kind.codes(cleaned), pool)
    values = as_floats(cleaned)
    seen = values[~np.isnan(values)] if np.isnan(values.sum()) else values
    if not len(seen):
        return Covariate(name, kind, (), False, constant=np.nan)
    gap = _gap_feature(name, 1 - len(seen) / len(values))
    low, high = float(seen.min()), float(seen.max())
    if isinstance(kind, Number) and {low, high} <= {0, 1}:
        kind = replace(kind, binary=True)
    if high - low <= 4 * np.spacing(max(abs(low), abs(high))):
        return Covariate(name, kind, gap, bool(gap), constant=low)
    if all(((part == low) | (part == high)).all() for part in (seen[:16], seen)):
        feature = Feature(str(name), name, "indicator", float(seen.mean()), (high - low) / 2)
    else:
        feature = Feature(str(name), name, "number", *center_and_scale(seen))
    return Covariate(name, kind, (feature, *gap), bool(gap))


def center_and_scale(values: Floats) -> tuple[float, float]:
    center = float(values.mean())
    deviations = values - center
    scale = float(np.sqrt(np.einsum("i,i->", deviations, deviations) / len(values)))
    if scale < 1e-140:  # the squares underflow
        scale = float(np.std(deviations * 1e150) / 1e150)
    return center, scale or 1.0


def as_floats(cleaned: NDArray[Any]) -> Floats:
    """Numbers as they are, and dates as days since 1970."""
    if cleaned.dtype.kind == "M":
        return (cleaned - np.datetime64(0, "us")) / np.timedelta64(1, "D")
    return cleaned.astype(np.float64, copy=False)


def _describe_category(name: Hashable, kind: Category, codes: Integers, pool: bool) -> Covariate:
    counts = np.bincount(codes[codes >= 0], minlength=len(kind.levels))
    rare = np.zeros(len(counts), dtype=bool)
    if pool and len(counts) > MANY_LEVELS:
        rare, commonest = counts < _RARE_BELOW, np.argsort(-counts, kind="stable")
        rare[commonest[_MOST_LEVELS:]] = True
        rare[commonest[0]] = False  # With no features it would be left out, codes and all.
        rare &= rare.sum() > 1
    own = np.flatnonzero(~rare).tolist()
    if len(counts) > 2 and own:
        own.insert(0, own.pop(int(counts[own].argmax())))  # the commonest is the reference
    slots = np.full(len(counts), len(own))
    slots[own] = np.arange(len(own))
    shown = [kind.levels[level] for level in own] + [_OTHER] * bool(rare.any())
    shares = np.bincount(slots, weights=counts) / max(counts.sum(), 1)
    features = [
        Feature(f"{name} = {level}", name, "indicator", float(share), 0.5)
        for level, share in zip(shown[1:], shares[1:], strict=True)
    ]
    gap = _gap_feature(name, 1 - counts.sum() / len(codes))
    return Covariate(
        name, kind, (*features, *gap), bool(gap), None, slots, tuple(shown), int(rare.sum())
    )


def _gap_feature(name: Hashable, share: float) -> tuple[Feature, ...]:
    if not 0 < share < 1:
        return ()
    return (Feature(f"{name} {MISSING}", name, "indicator", float(share), 0.5),)
