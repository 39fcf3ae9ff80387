"""The differences between ArviZ 0.x and 1.x. ArviZ is imported on first use."""

import os
import tempfile
import threading
import warnings
from collections.abc import Mapping, Sequence
from functools import cache
from importlib import import_module
from types import ModuleType
from typing import Any

from ppci_nb.errors import InputError

_IMPORTING = threading.Lock()
_CACHE = "XDG_CACHE_HOME"


@cache
def arviz() -> ModuleType:
    """The installed ArviZ, imported without 0.23's notice about 1.0."""
    with _IMPORTING, warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        # Matplotlib remembers its cache folder, so it must not see the spare one.
        import_module("matplotlib.pyplot")
        try:
            return import_module("arviz")
        except OSError:
            return _imported_with_spare_cache()


def _imported_with_spare_cache() -> ModuleType:
    """0.23 writes the date of its notice to the user's cache folder, and fails if it cannot."""
    usual = os.environ.get(_CACHE)
    try:
        with tempfile.TemporaryDirectory() as spare:
            os.environ[_CACHE] = spare
            return import_module("arviz")
    except OSError as error:
        raise InputError(
            f"ArviZ cannot be imported: {error}. Give it a cache folder that it can write to.",
            code="missing-package",
        ) from error
    finally:
        os.environ.pop(_CACHE, None)
        if usual is not None:
            os.environ[_CACHE] = usual


def is_legacy() -> bool:
    return arviz().__version__.startswith("0.")


def build(
    groups: Mapping[str, Mapping[str, Any]],
    coords: Mapping[str, Any] | None = None,
    dims: Mapping[str, Sequence[str]] | None = None,
    attrs: Mapping[str, Any] | None = None,
) -> Any:
    """ArviZ's own container: `InferenceData` on 0.x, a `DataTree` on 1.x.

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
