"""The rows' weights and clusters, carried to the parts of a user's estimator that need them."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn import config_context, get_config
from sklearn.exceptions import UnsetMetadataPassedError
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import MetadataRequest, get_routing_for_object
from sklearn.utils.validation import has_fit_parameter

from ppci_nb.arrays import Floats, Integers
from ppci_nb.errors import InputError
from ppci_nb.learners.regression.composition import delegates, inner, parts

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
