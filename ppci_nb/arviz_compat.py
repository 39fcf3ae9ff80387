"""The differences between ArviZ 0.23 and 1.x. ArviZ is imported on first use."""

import threading
import warnings
from collections.abc import Mapping, Sequence
from functools import cache
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

_IMPORTING = threading.Lock()
_SHORTEST_TAIL = 5


@cache
def arviz() -> ModuleType:
    """The installed ArviZ, imported without 0.23's notice about 1.0."""
    with _IMPORTING, warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        return import_module("arviz")


def is_legacy() -> bool:
    return arviz().__version__.startswith("0.")


def build(
    groups: Mapping[str, Mapping[str, Any]],
    coords: Mapping[str, Any] | None = None,
    dims: Mapping[str, Sequence[str]] | None = None,
    attrs: Mapping[str, Any] | None = None,
) -> Any:
    """ArviZ's own container: `InferenceData` on 0.23, a `DataTree` on 1.x.

    Arrays of draws have the shape (chain, draw, ...), and `dims` names their further axes.
    `attrs` go on the container and on each group.
    """
    contents = {name: dict(arrays) for name, arrays in groups.items() if arrays}
    axes = {
        "coords": dict(coords or {}),
        "dims": {name: list(names) for name, names in (dims or {}).items()},
    }
    from_dict = arviz().from_dict
    built = from_dict(**contents, **axes) if is_legacy() else from_dict(contents, **axes)
    # netCDF has no boolean attributes.
    storable = {k: int(v) if isinstance(v, bool) else v for k, v in (attrs or {}).items()}
    for part in (built, *(built[name] for name in contents)):
        part.attrs.update(storable)
    return built


def pareto_tail_length(count: int) -> int:
    """How many of the largest of `count` weights decide their Pareto k, the cut-off included."""
    return min(int(np.ceil(min(count / 5, 3 * np.sqrt(count)))) + 1, count)


def pareto_k(weights: ArrayLike) -> float | None:
    """The shape of the upper tail of the positive weights. Above 0.7 their mean is unreliable.

    None if there is no tail to fit: too few weights, or ties among the largest, as in a trial.
    """
    values = np.asarray(weights, dtype=np.float64)
    values = np.sort(values[values > 0])
    tail = values[len(values) - pareto_tail_length(len(values)) :]
    distinct = np.count_nonzero(np.diff(tail) > 1e-9 * tail[1:])
    if distinct <= max(_SHORTEST_TAIL, len(tail) // 2):
        return None
    logs = np.log(values)
    with np.errstate(all="ignore"):
        if is_legacy():
            shape = arviz().psislw(logs)[1]
        else:  # 1.x expects log likelihoods, which are minus the log weights.
            shape = import_module("arviz_stats.base").array_stats.psislw(-logs)[1]
    return float(shape) if np.isfinite(shape) else None
