"""What a user's fitted estimator has passed over without an error."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.compose import ColumnTransformer
from sklearn.pipeline import Pipeline

from ppci_nb.data.layout import Layout
from ppci_nb.data.points import Points
from ppci_nb.errors import Message
from ppci_nb.io.origin import listed, only

_PROBE_ROWS = 20
Apply = Callable[[Callable[[pd.DataFrame], Any], Points], Any]
"""Calls a method of the estimator on the frame of some points."""


def oversights(
    model: Any, layout: Layout, points: Points, apply: Apply, option: str
) -> Iterator[Message]:
    """`option` is the keyword that gave the estimator."""
    path = list(_path(model))
    scores = (getattr(part, "best_score_", None) for part in path)
    if any(isinstance(score, float) and np.isnan(score) for score in scores):
        yield (
            Message(
                f"{option}= got no score for any candidate of its search, so it is not tuned. Set "
                "error_score='raise' to see why; an encoder may need handle_unknown='ignore'.",
                "untuned-learner",
                option=option,
            )
        )
    pipeline = next((part for part in path if isinstance(part, Pipeline) and len(part) > 1), None)
    if pipeline is None:
        return
    if layout.treatment and _ignores_treatment(pipeline[:-1].transform, layout, points, apply):
        yield (
            Message(
                f"{option}= drops the treatment {layout.treatment.name!r} before its last step, so "
                "it cannot model the effect. List the treatment in the pipeline, or give its "
                "ColumnTransformer remainder='passthrough'.",
                "learner-drops-column",
                option=option,
                column=layout.treatment.name,
            )
        )
    for part in path:
        if isinstance(part, ColumnTransformer) and (missed := _missed_columns(part, layout)):
            yield (
                Message(
                    f"{option}= drops {listed(missed)}, which its ColumnTransformer does not "
                    "select. Give it remainder='passthrough', or a selector that matches.",
                    "learner-drops-column",
                    option=option,
                    column=only(missed),
                )
            )


def _path(model: Any) -> Iterator[Any]:
    """The fitted parts through which every row passes."""
    yield model
    if isinstance(model, Pipeline):
        for _, step in model.steps:
            yield from _path(step)
    for name in ("best_estimator_", "regressor_"):
        if hasattr(model, name):
            yield from _path(getattr(model, name))


def _ignores_treatment(transform: Any, layout: Layout, points: Points, apply: Apply) -> bool:
    some = points.take(slice(_PROBE_ROWS))
    values = (points.d.min(), points.d.max()) if layout.continuous else np.unique(points.d)
    first, *others = (
        _as_frame(apply(transform, replace(some, d=np.full(len(some), value)))) for value in values
    )
    return bool(others) and all(map(first.equals, others))


def _as_frame(table: Any) -> pd.DataFrame:
    """Steps return arrays, sparse matrices, or the frames of any library."""
    return pd.DataFrame(table.toarray() if sparse.issparse(table) else np.asarray(table))


def _missed_columns(selector: ColumnTransformer, layout: Layout) -> list[str]:
    """Those that it drops, though not by the user's choice of names.

    A rule for dtypes can miss a covariate, and a list of covariates leaves out the predictions.
    """
    name, action, rest = selector.transformers_[-1]
    if (name, action) != ("remainder", "drop") or not hasattr(selector, "feature_names_in_"):
        return []
    by_rule = any(callable(columns) for _, _, columns in selector.transformers)
    covariates = {covariate.name for covariate in layout.covariates}
    watched = {own.label for own in layout.features if own.column not in covariates}
    if by_rule:
        watched |= {*map(str, covariates)}
        for own in (own for own in layout.covariates if own.slots is not None):
            watched |= {feature.label for feature in own.features[: len(own.shown) - 1]}
    rest = getattr(rest, "data", rest)  # In scikit-learn 1.6 the list itself warns when it is read.
    dropped = (own if isinstance(own, str) else selector.feature_names_in_[own] for own in rest)
    return [str(column) for column in dropped if column in watched]
