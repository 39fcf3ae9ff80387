"""The frames in which a user's estimator may be shown the rows, likeliest first."""

import re
from dataclasses import dataclass
from typing import Any, Literal

import pandas as pd
from sklearn.compose import ColumnTransformer
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, OrdinalEncoder, TargetEncoder

from ppci_nb.data.layout import Layout
from ppci_nb.data.points import Points
from ppci_nb.learners.regression.composition import delegates, is_from, parts
from ppci_nb.learners.regression.dtypes import as_given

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
        for name, row in self.layout.constants.items() if self.with_constants else ():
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
