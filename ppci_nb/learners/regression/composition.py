"""What a user's estimator is made of, fresh copies of it, and the way of weights to its parts."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import suppress
from copy import copy, deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn import config_context, get_config
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.exceptions import UnsetMetadataPassedError
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import MetadataRequest, get_routing_for_object
from sklearn.utils.validation import has_fit_parameter

from ppci_nb.arrays import Floats, Integers
from ppci_nb.errors import InputError


def parts(model: Any) -> Iterator[Any]:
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
        yield from parts(value)


def inner(model: Any) -> Any:
    """What a pipeline, a search or a transformation of the target hands its fit on to."""
    if isinstance(model, Pipeline):
        return model.steps[-1][1]
    if isinstance(model, TransformedTargetRegressor):
        return model.regressor
    is_search = hasattr(model, "param_grid") or hasattr(model, "param_distributions")
    return getattr(model, "estimator", None) if is_search else None


def delegates(model: Any) -> list[Any]:
    """Its `inner` estimator, or the members of a vote or a stack."""
    if (wrapped := inner(model)) is not None:
        return [wrapped]
    members = getattr(model, "estimators", None)
    named = members if isinstance(members, list) else []
    return [pair[1] for pair in named if isinstance(pair, tuple) and pair[1] != "drop"]


def is_from(part: Any, *libraries: str) -> bool:
    """Whether its class, or one that it extends, is theirs. None of them need be installed."""
    return any(base.__module__.partition(".")[0] in libraries for base in type(part).__mro__)


def seeded_clone(model: Any, seed: int) -> Any:
    """An unfitted copy in which every `random_state` that the user left unset is `seed`."""
    try:
        model = deepcopy(_unfitted(model))  # The clone of a frozen estimator is itself.
    except (RuntimeError, TypeError, AttributeError) as error:
        raise InputError(
            f"This {type(model).__name__} cannot be copied, and each fold needs its own: "
            f"{str(error).rstrip('.')}. Pass one that is not fitted and holds no open resources.",
            code="bad-learner",
        ) from error
    for part in parts(model):
        if is_from(part, "catboost") and hasattr(part, "is_fitted"):
            if not part.is_fitted() and not {"random_seed", "random_state"} & {*part.get_params()}:
                part.set_params(random_state=seed)
        elif getattr(part, "random_state", 0) is None:
            part.random_state = seed
    return model


def _unfitted(model: Any) -> Any:
    try:
        return clone(model, safe=False)
    except (RuntimeError, AttributeError):
        # `clone` wants the very parameters back that it passed in, and CatBoost returns copies.
        if is_from(model, "catboost"):
            return type(model)(**model.get_params())
        if isinstance(model, Pipeline):
            fresh = copy(model)
            fresh.steps = [(name, _unfitted(step)) for name, step in model.steps]
            return fresh
        if any(name.endswith("_") for name in vars(model)):
            raise  # A copy could remember the held-out rows.
        return model


# The rows' weights and clusters, carried to the parts of a user's estimator that need them.

_WEIGHT = "sample_weight"


def bind_clusters(model: Any, cluster: NDArray[np.uint64] | None, option: str) -> None:
    """Make the clusters the groups of every splitter in `model`, which is altered.

    Without metadata routing, `groups=` would reach a search but not a stack or a `LassoCV`.
    """
    for part in list(parts(model)):
        splitter: Any = getattr(part, "cv", None)
        if isinstance(splitter, str | _ByCluster) or not hasattr(splitter, "split"):
            continue
        needs_groups = get_routing_for_object(splitter).consumes("split", ["groups"])
        may_need_groups = not type(splitter).__module__.startswith("sklearn.")
        if cluster is not None and (needs_groups or may_need_groups):
            part.cv = _ByCluster(splitter, pd.factorize(cluster)[0])
        elif needs_groups:
            raise InputError(
                f"{option}= splits by {type(splitter).__name__}, whose groups are the clusters, "
                "and its rows have none. Name a column that every table has as cluster=, or use "
                "KFold.",
                code="bad-learner",
                option=option,
            )


@dataclass(eq=False, repr=False)
class _ByCluster:
    splitter: Any
    groups: Integers

    def split(self, X: Any, y: Any = None, groups: None = None) -> Any:
        return self.splitter.split(X, y, self._groups_of(X))

    def get_n_splits(self, X: Any = None, y: Any = None, groups: None = None) -> int:
        return self.splitter.get_n_splits(X, y, self._groups_of(X))

    def _groups_of(self, X: Any) -> Integers:
        if X is None or X.shape[0] == len(self.groups):
            return self.groups
        if isinstance(X, pd.DataFrame):  # An outer splitter took these rows, with their numbers.
            return self.groups[X.index]
        raise ValueError(
            f"the clusters cannot be matched to the rows of an inner {type(self.splitter).__name__}"
            ", which is given an array of only some rows. Use KFold for the inner split"
        )


def refuse_unweighted(model: Any, option: str) -> None:
    for learner in _learners(model):
        request = _weight_request(learner)
        if request is False or not (request or has_fit_parameter(learner, _WEIGHT)):
            cause, remedy = (
                ("declines", "Give it set_fit_request(sample_weight=True).")
                if request is False
                else ("takes no", "Choose a learner that does.")
            )
            raise InputError(
                f"{option}= ({type(learner).__name__}) {cause} sample_weight, so it cannot "
                f"honour the rows' weights. {remedy}",
                code="bad-learner",
                option=option,
            )


def fit_weighted(model: Any, frame: pd.DataFrame, target: Any, weight: Floats) -> None:
    """As the user routed the weights, if they did so in full; otherwise to each last step."""
    if delegates(model) and all(map(_weight_request, _learners(model))):
        aliases = {name for name in map(_weight_request, parts(model)) if isinstance(name, str)}
        with suppress(UnsetMetadataPassedError):
            names = get_routing_for_object(model).consumes("fit", {_WEIGHT, *aliases})
            if names:
                model.fit(frame, target, **dict.fromkeys(names, weight))
                return
    for part in list(parts(model)):
        if type(part) is Pipeline:
            part.__class__ = _WeightedPipeline
    with config_context(enable_metadata_routing=False):
        model.fit(frame, target, **{_weight_keyword(model): weight})


class _WeightedPipeline(Pipeline):
    """Takes weights by their usual name, the only one that votes, stacks and scorers know."""

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None, **params: Any) -> Any:
        if sample_weight is not None:
            name, last = self.steps[-1]
            params[f"{name}__{_weight_keyword(last)}"] = sample_weight
        return super().fit(X, y, **params)


def _weight_keyword(model: Any) -> str:
    if isinstance(model, _WeightedPipeline) or (wrapped := inner(model)) is None:
        return _WEIGHT
    prefix = f"{model.steps[-1][0]}__" if isinstance(model, Pipeline) else ""
    return prefix + _weight_keyword(wrapped)


def _learners(model: Any) -> Iterator[Any]:
    """The estimators that do the learning, inside any wrappers."""
    if not (members := delegates(model)):
        yield model
    for member in members:
        yield from _learners(member)


def _weight_request(part: Any) -> bool | str | None:
    """What `set_fit_request` was told, if routing is on: yes, no, or another name."""
    if not (get_config()["enable_metadata_routing"] and hasattr(part, "get_metadata_routing")):
        return None
    with suppress(NotImplementedError):  # AdaBoost has no routing.
        routing = get_routing_for_object(part)
        if isinstance(routing, MetadataRequest):
            return routing.fit.requests.get(_WEIGHT)
        return bool(routing.consumes("fit", [_WEIGHT])) or None
    return None
