"""A user's scikit-learn regressor, classifier or pipeline, as a regression learner."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import clone, is_classifier
from sklearn.compose import ColumnTransformer
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import OneHotEncoder, OrdinalEncoder, TargetEncoder
from sklearn.utils.validation import has_fit_parameter

from ppci_nb.data.layout import Layout
from ppci_nb.data.records import Floats, Points
from ppci_nb.errors import InputError
from ppci_nb.features.training import Training
from ppci_nb.regression.adaptive import Adaptive
from ppci_nb.regression.base import Regression, RegressionLearner

_MOST_CLASSES = 20
_TEXT_READERS = (ColumnTransformer, OneHotEncoder, OrdinalEncoder, TargetEncoder)


@dataclass(frozen=True)
class Estimator(RegressionLearner):
    """The estimator sees a frame in the user's names and units, with the treatment first.

    Categories arrive as 0/1 columns, unless it is a pipeline that starts by encoding them.
    """

    model: Any
    option: str = "regression="
    # Nothing is known of a user's code, and it may run threads of its own.
    thread_safe = False

    def fit(self, training: Training, seed: int) -> Regression:
        sample, model = training.labeled, seeded_clone(self.model, seed)
        fit = _Predictor(model, training.layout, self.option, reads_text(model))
        target = sample.y
        if _is_classifier(model):
            fit.classes, target = np.unique(sample.y, return_inverse=True)
            if len(fit.classes) > _MOST_CLASSES or not hasattr(model, "predict_proba"):
                raise InputError(
                    f"{self.option} is a classifier, which needs predict_proba and an outcome with "
                    f"few values; this one has {len(fit.classes)}. Use a regressor."
                )
        weights = self._weights(model, sample.weight)
        fit.guarded(lambda: model.fit(fit.frame(sample.points), target, **weights))
        fit.description = type(_last_step(model)).__name__
        return fit

    def for_fractions(self) -> RegressionLearner:
        return Adaptive() if _is_classifier(self.model) else self

    def _weights(self, model: Any, weight: Floats) -> dict[str, Floats]:
        if np.ptp(weight) <= 1e-9 * weight.max():
            return {}
        prefix = ""
        while isinstance(model, Pipeline):
            prefix, model = f"{prefix}{model.steps[-1][0]}__", model.steps[-1][1]
        if not (has_fit_parameter(model, "sample_weight") or hasattr(model, "param_grid")):
            raise InputError(
                f"{self.option} ({type(model).__name__}) takes no sample_weight, so it cannot "
                "honour the rows' weights. Choose a learner that does."
            )
        return {f"{prefix}sample_weight": weight / weight.mean()}


def seeded_clone(model: Any, seed: int) -> Any:
    """An unfitted copy in which every `random_state` that the user left unset is `seed`."""
    model = clone(model, safe=False)
    if hasattr(model, "get_params"):
        for name, value in model.get_params().items():
            if name.rpartition("__")[2] == "random_state" and value is None:
                model.set_params(**{name: seed})
            elif getattr(value, "shuffle", False) and getattr(value, "random_state", 0) is None:
                value.random_state = seed  # A splitter has no parameters of its own to set.
    return model


def reads_text(model: Any) -> bool:
    while isinstance(model, Pipeline) or hasattr(model, "param_grid"):
        model = model.steps[0][1] if isinstance(model, Pipeline) else model.estimator
    return isinstance(model, _TEXT_READERS)


def _is_classifier(model: Any) -> bool:
    if hasattr(model, "__sklearn_tags__"):
        return is_classifier(model)
    return hasattr(model, "predict_proba")


def _last_step(model: Any) -> Any:
    return _last_step(model.steps[-1][1]) if isinstance(model, Pipeline) else model


@dataclass(eq=False)
class _Predictor(Regression):
    model: Any
    layout: Layout
    option: str
    text: bool
    classes: Floats | None = None

    def frame(self, points: Points) -> Any:
        return self.layout.decode(points.d, points.z, self.text)

    def guarded(self, action: Any) -> Any:
        try:
            return action()
        except (ValueError, TypeError, KeyError) as error:
            reason = " ".join(str(error).split())
            raise InputError(
                f"{self.option} failed with {type(error).__name__}: {reason}"
            ) from error

    def __call__(self, points: Points) -> Floats:
        if len(points) == 0:
            return np.empty(0)
        predict = self.model.predict if self.classes is None else self.model.predict_proba
        values = self.guarded(lambda: np.asarray(predict(self.frame(points)), dtype=float))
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
