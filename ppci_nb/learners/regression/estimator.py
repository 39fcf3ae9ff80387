"""A user's scikit-learn regressor, classifier or pipeline, as a regression learner."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.compose import ColumnTransformer
from sklearn.dummy import DummyRegressor
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags

from ppci_nb.arrays import Floats
from ppci_nb.data.layout import Layout
from ppci_nb.data.points import Points
from ppci_nb.errors import InputError, Message
from ppci_nb.io.origin import listed, only
from ppci_nb.learners.features.training import Sample, Training
from ppci_nb.learners.regression.adaptive import Adaptive
from ppci_nb.learners.regression.base import Regression, RegressionLearner
from ppci_nb.learners.regression.composition import (
    bind_clusters,
    fit_weighted,
    inner,
    refuse_unweighted,
    seeded_clone,
)
from ppci_nb.learners.regression.frames import Framing, framings

T = TypeVar("T")
_MAX_CLASSES = 20
_MAX_REASON = 600


@dataclass(frozen=True)
class Estimator(RegressionLearner):
    """The estimator sees a frame in the user's names and units, with the treatment first.

    It is fitted to the first of its `framings` that it accepts.
    """

    model: Any
    option: str = "regression"
    # Nothing is known of a user's code, and it may run threads of its own.
    thread_safe = False

    def __post_init__(self) -> None:
        kind = _kind(self.model)
        if kind not in ("classifier", "regressor"):
            raise InputError(
                f"{self.option}= is a {kind.replace('_', ' ')}, which does not learn from an "
                "outcome. Use a regressor or a classifier.",
                code="bad-learner",
                option=self.option,
            )

    @property
    def may_memorise(self) -> bool:  # type: ignore[override]
        return not type(self.model).__module__.startswith("sklearn.linear_model")

    @property
    def classifies(self) -> bool:
        return _kind(self.model) == "classifier"

    def fit(self, training: Training, seed: int) -> Regression:
        sample, layout = training.labeled, training.layout
        # Estimators refuse a frame with no columns, and classifiers a single class.
        if (not layout.features and layout.treatment is None) or (
            self.classifies and np.ptp(sample.y) == 0
        ):
            return Estimator(DummyRegressor())._fit(sample, [Framing(layout, "as text")], seed)
        return self._fit(sample, framings(self.model, layout), seed)

    def for_fractions(self) -> RegressionLearner:
        return Adaptive() if self.classifies else self

    def _fit(self, sample: Sample, choices: list[Framing], seed: int) -> Regression:
        classes, target = self._target(sample.y)
        is_weighted = np.ptp(sample.weight) > 1e-9 * sample.weight.max()
        if is_weighted:
            refuse_unweighted(self.model, self.option)
        failures: list[_Failure] = []
        for framing in choices:
            frame = framing(sample.points)
            if any(frame.equals(failure.frame) for failure in failures):
                continue
            model = seeded_clone(self.model, seed)
            bind_clusters(model, sample.cluster, self.option)
            try:
                if is_weighted:
                    weight = sample.weight / sample.weight.mean()
                    fit_weighted(model, frame.copy(), target.copy(), weight)
                else:
                    model.fit(frame.copy(), target.copy())
            except MemoryError:
                raise
            except Exception as error:
                failures.append(_Failure(error, frame, framing))
            else:
                fit = _Predictor(
                    model, framing, self.option, _level_counts(frame, framing), classes
                )
                return self._checked(fit, sample.points)
        raise _refusal(self.option, failures) from failures[0].error

    def _target(self, y: Floats) -> tuple[Floats | None, Any]:
        if not self.classifies:
            return None, y
        classes, codes = np.unique(y, return_inverse=True)
        if len(classes) > _MAX_CLASSES:
            raise InputError(
                f"{self.option}= is a classifier, but the outcome takes more than "
                f"{_MAX_CLASSES} values. Use a regressor.",
                code="bad-learner",
                option=self.option,
            )
        return classes, codes

    def _checked(self, fit: _Predictor, points: Points) -> Regression:
        if fit.classes is not None and not hasattr(fit.model, "predict_proba"):
            raise InputError(
                f"{self.option}= is a classifier with no predict_proba, and its labels are not "
                "means. Wrap it in CalibratedClassifierCV, or choose another.",
                code="bad-learner",
                option=self.option,
            )
        fit.description = _name(self.model)
        found = oversights(fit.model, fit.framing.layout, points, fit.apply, self.option)
        fit.warnings = tuple(found)
        return fit


def _kind(model: Any) -> str:
    declared = None
    with suppress(AttributeError):  # A mixin has no tags without BaseEstimator.
        declared = get_tags(model).estimator_type if hasattr(model, "__sklearn_tags__") else None
    return declared or ("classifier" if hasattr(model, "predict_proba") else "regressor")


def _name(model: Any) -> str:
    if (wrapped := inner(model)) is None:
        return type(model).__name__
    return _name(wrapped) + ("" if isinstance(model, Pipeline) else f" in {type(model).__name__}")


@dataclass(frozen=True, eq=False)
class _Failure:
    error: Exception
    frame: pd.DataFrame
    framing: Framing

    @property
    def reason(self) -> str:
        words = " ".join(str(self.error).split()).rstrip(".")
        if len(words) > _MAX_REASON:  # A search quotes a whole traceback, with the cause last.
            words = f"{words[: _MAX_REASON // 3]} ... {words[-2 * _MAX_REASON // 3 :]}"
        return f"{type(self.error).__name__}: {words}"


def _refusal(option: str, failures: list[_Failure]) -> InputError:
    """Any attempt may hold the true cause, as another may have stumbled over the frame first."""
    first = failures[0]
    remedy = (
        "A rare level can be absent from the training folds: give the encoder "
        "handle_unknown='ignore'."
        if "unknown categories" in first.reason
        else f"It is given a pandas frame with the columns {listed(first.frame.columns, 12)}."
    )
    said = f"{first.error} {first.error.__cause__}"
    absent = [name for name in map(str, first.framing.layout.dtypes) if name not in first.frame]
    if named := [name for name in absent if repr(name) in said]:
        remedy += (
            f" Do not name {listed(named)} in it: a covariate that repeats another is left out, "
            "as are weights and clusters, and not every fit has the predictions or the treatment."
        )
    others = {
        failure.reason: failure.framing.categories
        for failure in failures
        if failure.reason != first.reason
    }
    retries = (f" With categories {how}, it failed with {why}." for why, how in others.items())
    return InputError(
        f"{option}= failed with {first.reason}. {remedy}{''.join(retries)}",
        code="learner-failed",
        option=option,
    )


def _level_counts(frame: pd.DataFrame, framing: Framing) -> dict[str, pd.Series]:
    """For each covariate that is a category, the rows of each level in it, commonest first."""
    covariates = frame.iloc[:, int(framing.layout.treatment is not None) :]
    named = {
        str(covariate.name)
        for covariate in framing.layout.covariates
        if covariate.slots is not None
    }
    return {
        name: column.value_counts(dropna=False).loc[lambda rows: rows > 0]
        for name, column in covariates.items()
        if name in named or column.dtype.kind == "O"
    }


@dataclass(eq=False)
class _Predictor(Regression):
    model: Any
    framing: Framing
    option: str
    level_counts: dict[str, pd.Series]
    classes: Floats | None

    def apply(self, method: Callable[[pd.DataFrame], T], points: Points) -> T:
        frame = self.framing(points)
        try:
            try:
                return method(frame.copy())
            except Exception:
                if (familiar := self._with_familiar_levels(frame)).equals(frame):
                    raise
                return method(familiar)
        except MemoryError:
            raise
        except Exception as error:
            raise _refusal(self.option, [_Failure(error, frame, self.framing)]) from error

    def _with_familiar_levels(self, frame: pd.DataFrame) -> pd.DataFrame:
        """A level that the training folds lack becomes the commonest, as with 0/1 columns."""
        familiar = frame.copy()
        for name, counts in self.level_counts.items():
            places = counts.index.astype(object).get_indexer(frame[name].astype(object))
            levels = counts.index.take(np.maximum(places, 0))
            familiar[name] = pd.Series(levels, dtype=levels.dtype)
        return familiar

    def __call__(self, points: Points) -> Floats:
        if len(points) == 0:
            return np.empty(0)
        predict = self.model.predict if self.classes is None else self.model.predict_proba
        values = self.apply(lambda frame: np.asarray(predict(frame), dtype=float), points)
        width = 1 if self.classes is None else len(self.classes)
        if values.shape != (len(points), width) and (values.shape, width) != ((len(points),), 1):
            raise InputError(
                f"{self.option}= returned predictions of shape {values.shape} for {len(points)} "
                "rows. It must return one for each row.",
                code="learner-failed",
                option=self.option,
            )
        if not np.isfinite(values).all():
            raise InputError(
                f"{self.option}= returned NaN or infinite predictions. Choose another learner.",
                code="learner-failed",
                option=self.option,
            )
        return values.ravel() if self.classes is None else values @ self.classes


# What a user's fitted estimator has passed over without an error.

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
    watched = {feature.label for feature in layout.features if feature.column not in covariates}
    if by_rule:
        watched |= {*map(str, covariates)}
        for category in (
            covariate for covariate in layout.covariates if covariate.slots is not None
        ):
            watched |= {feature.label for feature in category.features[: len(category.shown) - 1]}
    rest = getattr(rest, "data", rest)  # In scikit-learn 1.6 the list itself warns when it is read.
    dropped = (
        column if isinstance(column, str) else selector.feature_names_in_[column] for column in rest
    )
    return [str(column) for column in dropped if column in watched]
