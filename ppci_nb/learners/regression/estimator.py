"""A user's scikit-learn regressor, classifier or pipeline, as a regression learner."""

from collections.abc import Callable, Iterator, Mapping
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.compose import ColumnTransformer, TransformedTargetRegressor
from sklearn.dummy import DummyRegressor
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import OneHotEncoder, OrdinalEncoder, TargetEncoder
from sklearn.utils import get_tags
from sklearn.utils.validation import has_fit_parameter

from ppci_nb.arrays import Floats
from ppci_nb.data.layout import Layout
from ppci_nb.data.points import Points
from ppci_nb.errors import InputError
from ppci_nb.io.origin import listed
from ppci_nb.learners.features.training import Sample, Training
from ppci_nb.learners.regression.adaptive import Adaptive
from ppci_nb.learners.regression.base import Regression, RegressionLearner

T = TypeVar("T")
_MAX_CLASSES = 20
_PROBE_ROWS = 20
_TEXT_READERS = (ColumnTransformer, OneHotEncoder, OrdinalEncoder, TargetEncoder)


@dataclass(frozen=True)
class Estimator(RegressionLearner):
    """The estimator sees a frame in the user's names and units, with the treatment first.

    Categories arrive as 0/1 columns, unless it is a pipeline that encodes them itself.
    """

    model: Any
    option: str = "regression="
    # Nothing is known of a user's code, and it may run threads of its own.
    thread_safe = False

    def __post_init__(self) -> None:
        kind = _kind(self.model)
        if kind not in ("classifier", "regressor"):
            raise InputError(
                f"{self.option} is a {kind.replace('_', ' ')}, which does not learn from an "
                "outcome. Use a regressor or a classifier."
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
            return Estimator(DummyRegressor())._fit(sample, layout, seed, text=False)
        if not reads_text(self.model):
            return self._fit(sample, layout, seed, text=False)
        try:
            return self._fit(sample, layout, seed, text=True)
        except InputError as refusal:
            try:  # It may scale some columns and pass the text through.
                return self._fit(sample, layout, seed, text=False)
            except InputError:
                raise refusal from refusal.__cause__

    def for_fractions(self) -> RegressionLearner:
        return Adaptive() if self.classifies else self

    def _fit(self, sample: Sample, layout: Layout, seed: int, text: bool) -> Regression:
        fit = _Predictor(seeded_clone(self.model, seed), layout, self.option, text)
        target: Any = sample.y.copy()
        if self.classifies:
            fit.classes, target = np.unique(sample.y, return_inverse=True)
            if len(fit.classes) > _MAX_CLASSES:
                raise InputError(
                    f"{self.option} is a classifier, but the outcome takes more than "
                    f"{_MAX_CLASSES} values. Use a regressor."
                )
        weights = self._weights(sample.weight)
        fit.guarded(lambda frame: fit.model.fit(frame, target, **weights), sample.points)
        if fit.classes is not None and not hasattr(fit.model, "predict_proba"):
            raise InputError(
                f"{self.option} is a classifier with no predict_proba, and its labels are not "
                "means. Wrap it in CalibratedClassifierCV, or choose another."
            )
        fit.description = _name(self.model)
        fit.doubts = fit.doubt_of_treatment(sample.points)
        return fit

    def _weights(self, weight: Floats) -> dict[str, Floats]:
        if np.ptp(weight) <= 1e-9 * weight.max():
            return {}
        prefix, model = "", self.model
        while (inner := _inner(model)) is not None:
            prefix += f"{model.steps[-1][0]}__" if isinstance(model, Pipeline) else ""
            model = inner
        # Stacking and voting hand the weights on to their members, and fail if those refuse.
        if not (has_fit_parameter(model, "sample_weight") or hasattr(model, "estimators")):
            raise InputError(
                f"{self.option} ({type(model).__name__}) takes no sample_weight, so it cannot "
                "honour the rows' weights. Choose a learner that does."
            )
        return {f"{prefix}sample_weight": weight / weight.mean()}


def seeded_clone(model: Any, seed: int) -> Any:
    """An unfitted copy in which every `random_state` that the user left unset is `seed`."""
    model = deepcopy(clone(model, safe=False))  # The clone of a frozen estimator is itself.
    for part in _parts(model):
        if getattr(part, "random_state", 0) is None:
            part.random_state = seed
    return model


def reads_text(model: Any) -> bool:
    return any(isinstance(part, _TEXT_READERS) for part in _parts(model))


def _parts(model: Any) -> Iterator[Any]:
    """The model and all that its parameters hold: steps, members, splitters and candidates."""
    if isinstance(model, type):
        return
    if isinstance(model, list | tuple):
        held = model
    elif isinstance(model, Mapping):
        held = list(model.values())
    else:
        yield model
        held = list(model.get_params(deep=False).values()) if hasattr(model, "get_params") else []
    for value in held:
        yield from _parts(value)


def _kind(model: Any) -> str:
    declared = get_tags(model).estimator_type if hasattr(model, "__sklearn_tags__") else None
    return declared or ("classifier" if hasattr(model, "predict_proba") else "regressor")


def _inner(model: Any) -> Any:
    """What a pipeline, a search or a transformation of the target hands its fit on to."""
    if isinstance(model, Pipeline):
        return model.steps[-1][1]
    if isinstance(model, TransformedTargetRegressor):
        return model.regressor
    is_search = hasattr(model, "param_grid") or hasattr(model, "param_distributions")
    return getattr(model, "estimator", None) if is_search else None


def _name(model: Any) -> str:
    inner = _inner(model)
    if inner is None:
        return type(model).__name__
    return _name(inner) + ("" if isinstance(model, Pipeline) else f" in {type(model).__name__}")


@dataclass(eq=False)
class _Predictor(Regression):
    model: Any
    layout: Layout
    option: str
    text: bool
    classes: Floats | None = None

    def guarded(self, action: Callable[[pd.DataFrame], T], points: Points) -> T:
        frame = self.layout.decode(points.d, points.z, self.text)
        try:
            return action(frame)
        except MemoryError:
            raise
        except Exception as error:
            reason = " ".join(str(error).split()).rstrip(".")
            remedy = (
                "A rare level can be absent from the training folds: give the encoder "
                "handle_unknown='ignore'."
                if "unknown categories" in reason
                else f"It is given a pandas frame with the columns {listed(frame.columns, 12)}."
            )
            raise InputError(
                f"{self.option} failed with {type(error).__name__}: {reason}. {remedy}"
            ) from error

    def doubt_of_treatment(self, points: Points) -> tuple[str, ...]:
        """A ColumnTransformer drops what it does not list, and the treatment is easily missed."""
        model, treatment = getattr(self.model, "best_estimator_", self.model), self.layout.treatment
        if treatment is None or not isinstance(model, Pipeline) or len(model) < 2:
            return ()
        some = points.take(slice(_PROBE_ROWS))
        values = range(self.layout.arms) if treatment.levels else (points.d.min(), points.d.max())
        first, *others = (
            self.guarded(model[:-1].transform, replace(some, d=np.full(len(some), float(value))))
            for value in values
        )
        if any((first != other).sum().sum() for other in others):
            return ()
        return (
            f"{self.option} drops the treatment {treatment.name!r} before its last step, so it "
            "cannot model the effect. List the treatment in the pipeline, or give its "
            "ColumnTransformer remainder='passthrough'.",
        )

    def __call__(self, points: Points) -> Floats:
        if len(points) == 0:
            return np.empty(0)
        predict = self.model.predict if self.classes is None else self.model.predict_proba
        values = self.guarded(lambda frame: np.asarray(predict(frame), dtype=float), points)
        width = 1 if self.classes is None else len(self.classes)
        if values.shape != (len(points), width) and (values.shape, width) != ((len(points),), 1):
            raise InputError(
                f"{self.option} returned predictions of shape {values.shape} for {len(points)} "
                "rows. It must return one for each row."
            )
        if not np.isfinite(values).all():
            raise InputError(
                f"{self.option} returned NaN or infinite predictions. Choose another learner."
            )
        return values.ravel() if self.classes is None else values @ self.classes
