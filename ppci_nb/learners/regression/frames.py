"""The frames in which a user's estimator may be shown the rows, likeliest first."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from sklearn.compose import ColumnTransformer
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, OrdinalEncoder, TargetEncoder

from ppci_nb.arrays import Floats, Integers
from ppci_nb.data.covariates import Covariate
from ppci_nb.data.kinds import MISSING, Category, Date, Number, spell_out
from ppci_nb.data.layout import Layout, level_codes
from ppci_nb.data.points import Points
from ppci_nb.io.spelling import as_number, tidy, truth
from ppci_nb.learners.regression.composition import delegates, is_from, parts

Categories = Literal["as given", "as text", "as 0/1 columns"]
_TEXT_READERS = (ColumnTransformer, OneHotEncoder, OrdinalEncoder, TargetEncoder)
_HISTOGRAM_BOOSTERS = (HistGradientBoostingClassifier, HistGradientBoostingRegressor)
_FORBIDDEN_IN_NAMES = {"lightgbm": '[]{}":,\n\r\t', "xgboost": "[]<"}


@dataclass(frozen=True)
class Framing:
    layout: Layout
    categories: Categories
    forbidden: str = ""
    """Characters that a column's name must not have."""
    with_constants: bool = False

    def __call__(self, points: Points) -> pd.DataFrame:
        if self.categories == "as given":
            frame = as_given(self.layout, points)
        else:
            frame = self.layout.decode(points.d, points.z, self.categories == "as text")
        if self.categories == "as text":  # The intervals of pandas.cut are no text to CatBoost.
            frame = frame.astype({name: str for name in frame if frame[name].dtype.kind == "O"})
        if self.with_constants:
            for name, row in self.layout.constants.items():
                frame[str(name)] = row.repeat(len(frame)).set_axis(frame.index)
        return frame.set_axis(self._names(frame), axis=1) if self.forbidden else frame

    def _names(self, frame: pd.DataFrame) -> list[str]:
        names: dict[str, str] = {}
        for name in frame.columns:
            name = re.sub(f"[{re.escape(self.forbidden)}]", "_", name)
            while (key := name.replace(" ", "_")) in names:  # To LightGBM these are the same.
                name += "_"
            names[key] = name
        return list(names.values())


def framings(model: Any, layout: Layout) -> list[Framing]:
    order: tuple[Categories, ...]
    if reads_text(model):
        order = ("as given", "as text", "as 0/1 columns")
    elif _splits_on_categories(model):
        order = ("as given", "as 0/1 columns", "as text")
    else:  # Ridge would take a category of the numbers 1, 2 and 3 for an amount.
        order = ("as 0/1 columns", "as given")
    held = list(parts(model))
    forbidden = "".join(
        characters
        for library, characters in _FORBIDDEN_IN_NAMES.items()
        if any(is_from(part, library) for part in held)
    )
    # A pipeline may pick columns by their true names, and show its booster none.
    bans = ["", forbidden] if any(isinstance(part, Pipeline) for part in held) else [forbidden]
    return [
        Framing(layout, categories, ban, with_constants)
        for categories in order
        for with_constants in dict.fromkeys([False, bool(layout.constants)])
        for ban in dict.fromkeys(bans)
    ]


def reads_text(model: Any) -> bool:
    return any(isinstance(part, _TEXT_READERS) for part in parts(model))


def _splits_on_categories(model: Any) -> bool:
    """Whether only boosters, which know a category from a number, see the frame."""
    if isinstance(model, Pipeline):
        steps = (step for _, step in model.steps if step not in (None, "passthrough"))
        first = next((step for step in steps if not isinstance(step, FunctionTransformer)), None)
        return _splits_on_categories(first)
    if members := delegates(model):
        return all(map(_splits_on_categories, members))
    return isinstance(model, _HISTOGRAM_BOOSTERS) or is_from(
        model, "lightgbm", "xgboost", "catboost"
    )


# From encoded rows back to columns of the dtypes that the user gave.

_MICROSECONDS_A_DAY = 86_400e6


def as_given(layout: Layout, points: Points) -> pd.DataFrame:
    """The user's columns, and then those derived from them, which so shift no position."""
    frame = layout.decode(points.d, points.z, text=True)
    given, place, start = [], 0, 0
    if (treatment := layout.treatment) is not None:
        dtype = layout.dtypes.get(treatment.name)
        if treatment.levels:
            arms = np.nan_to_num(points.d, nan=MISSING).astype(np.int64)
            frame.isetitem(0, _levels(list(treatment.levels), arms, dtype, treatment.places))
        elif pd.api.types.is_integer_dtype(dtype):  # Any other dtype could blur a step in the dose.
            frame.isetitem(0, _numbers(frame.iloc[:, 0], dtype))
        given, place = [0], 1
    for covariate in layout.covariates:
        block = points.z[:, start : start + len(covariate.features)]
        dtype, kind, width = layout.dtypes.get(covariate.name), covariate.kind, block.shape[1]
        if isinstance(kind, Category):
            codes = _level_places(layout, covariate, points, block)
            frame.isetitem(place, _levels(list(kind.levels), codes, dtype, kind.codes))
            width = 1 + (kind.amounts is not None)
        elif covariate.constant is None:
            missing = (
                block[:, -1] > 0 if covariate.has_missing else np.zeros(len(block), dtype=bool)
            )
            frame.isetitem(place, _amounts(frame.iloc[:, place], kind, missing, dtype))
        given.append(place)
        place, start = place + width, start + block.shape[1]
    return frame.iloc[:, given + sorted(set(range(frame.shape[1])) - set(given))]


def _level_places(layout: Layout, covariate: Covariate, points: Points, block: Floats) -> Integers:
    """Indices into the category's levels. One that no labeled row has counts as missing."""
    assert isinstance(covariate.kind, Category)
    if covariate.is_coded and points.codes is not None:  # These tell the pooled levels apart.
        return np.maximum(points.codes[:, layout.coded.index(covariate)], MISSING)
    shown = [max(covariate.kind.place(level), MISSING) for level in covariate.shown]
    return np.array([*shown, MISSING])[level_codes(block, covariate)]


def _levels(
    levels: list[Any], codes: Integers, dtype: Any, places: Callable[[pd.Series], Integers]
) -> Any:
    if isinstance(dtype, pd.CategoricalDtype):
        found = places(pd.Series(dtype.categories)).tolist()
        first = {level: category for category, level in reversed(list(enumerate(found)))}
        if all(level in first for level in range(len(levels))):
            categories = np.array([*(first[level] for level in range(len(levels))), MISSING])
            return pd.Categorical.from_codes(categories[codes], dtype=dtype)
    column = pd.Series(spell_out(levels, codes))
    if pd.api.types.is_numeric_dtype(dtype) and not column.hasnans:
        return column.astype(dtype)
    is_text = all(isinstance(level, str) for level in levels)
    return column.astype(dtype) if is_text and pd.api.types.is_string_dtype(dtype) else column


def _amounts(values: pd.Series, kind: Any, missing: Any, dtype: Any) -> Any:
    if isinstance(kind, Date) and getattr(dtype, "kind", None) == "M":
        times = pd.Series(_duration(values) + np.datetime64(0, "us"))
        if kind.zone is not None:
            summer = np.ones(len(times), dtype=bool)
            times = times.dt.tz_localize(kind.zone, ambiguous=summer, nonexistent="shift_forward")
        return times.astype(dtype)
    if not isinstance(kind, Number) or dtype is None:
        return values
    if isinstance(dtype, pd.CategoricalDtype):
        return _numbered_categories(values.mask(missing), dtype)
    if dtype.kind == "m":
        return pd.Series(_duration(values)).astype(dtype)
    # Numbers that came as text stay numbers. Whole ones may be ids, which CatBoost wants as such.
    return _numbers(values, dtype if dtype.kind in "biuf" else np.dtype(np.int64))


def _duration(days: pd.Series) -> Any:
    return np.rint(days.to_numpy() * _MICROSECONDS_A_DAY).astype("timedelta64[us]")


def _numbers(values: pd.Series, dtype: Any) -> pd.Series:
    """They stay floats if the dtype cannot hold them, as with the median of a count."""
    plain = values.to_numpy()
    with np.errstate(invalid="ignore", over="ignore"):
        cast = plain.astype(getattr(dtype, "numpy_dtype", dtype))
    fits = np.allclose(cast, plain, rtol=1e-6 if dtype.kind == "f" else 0, atol=1e-12)
    return pd.Series(cast).astype(dtype) if fits else values


def _numbered_categories(values: pd.Series, dtype: pd.CategoricalDtype) -> Any:
    """A category of numbers, such as 0 and 1. Another table may bring other numbers."""
    used = dtype.categories
    known = pd.Series(used).map(_number_or_nan).to_numpy(float)
    codes, found = pd.factorize(values)
    places, new = [], list[Any]()
    for value in found:
        same = np.flatnonzero(np.isclose(known, value, rtol=1e-12, atol=1e-12))
        places.append(same[0] if len(same) else len(used) + len(new))
        if not len(same):
            number = int(value) if value.is_integer() else value
            new.append(str(number) if isinstance(used[0], str) else number)
    if new:
        dtype = pd.CategoricalDtype([*used, *new], dtype.ordered)
    return pd.Categorical.from_codes(np.array([*places, MISSING])[codes], dtype=dtype)


def _number_or_nan(category: Any) -> float:
    value = tidy(category)
    number = as_number(value)
    answer = truth(value) if number is None else number
    return np.nan if answer is None else float(answer)
