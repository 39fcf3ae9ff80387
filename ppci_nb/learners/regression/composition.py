"""What a user's estimator is made of, and fresh copies of it."""

from collections.abc import Iterator, Mapping
from copy import copy, deepcopy
from typing import Any

from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.pipeline import Pipeline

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
