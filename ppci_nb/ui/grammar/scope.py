"""The user's variables. Names are looked up, attribute by attribute, and never evaluated."""

import sys
from collections.abc import Callable, Mapping
from importlib.util import module_from_spec, spec_from_file_location
from os import PathLike
from pathlib import Path
from types import ModuleType
from typing import Any

from ppci_nb.errors import InputError, did_you_mean
from ppci_nb.options import Option
from ppci_nb.ui.grammar.words import Quoted

MISSING: Any = object()


class Scope:
    """The variables of a notebook."""

    hint = "It takes the name of a variable; expressions are not evaluated."

    def __init__(self, variables: Mapping[str, Any]) -> None:
        self.variables = variables

    def find(self, word: str) -> Any:
        """The value of a plain or dotted name, or MISSING."""
        if isinstance(word, Quoted) or not all(part.isidentifier() for part in word.split(".")):
            return MISSING
        first, *attributes = word.split(".")
        value = self.variables.get(first, MISSING)
        for attribute in attributes:
            if value is not MISSING:
                value = getattr(value, attribute, MISSING)
        return value

    def names(self, is_wanted: Callable[[Any], bool]) -> list[str]:
        """The user's own variables whose values are wanted."""
        # Copied first, since the form asks while a cell may be assigning.
        items = list(self.variables.items())
        return sorted(name for name, value in items if name[:1] != "_" and is_wanted(value))

    def literal(self, text: str) -> str:
        """A word that means this very text, whatever variables exist."""
        return text if self.find(text) is MISSING else Quoted(text)


class ScriptScope(Scope):
    """The shell has no variables: an object is named as FILE.py:NAME, and that file is imported."""

    hint = "Name a Python object as FILE.py:NAME."

    def __init__(self) -> None:
        super().__init__({})
        self._modules: dict[str, ModuleType] = {}

    def find(self, word: str) -> Any:
        path, _, name = word.rpartition(":")
        if not path.endswith(".py"):
            return MISSING
        if path not in self._modules:
            self._modules[path] = _import_file(Path(path))
        variables = vars(self._modules[path])
        value = Scope(variables).find(name)
        if value is MISSING:
            raise InputError(
                f"{path} defines no {name!r}.{did_you_mean(name, variables)}",
                code="unknown-variable",
            )
        return value


def _import_file(path: Path) -> ModuleType:
    spec = spec_from_file_location(f"_ppci_script_{path.stem}", path)
    if spec is None or spec.loader is None or not path.is_file():
        raise InputError(f"There is no file {str(path)!r}.", code="no-such-file")
    module = module_from_spec(spec)
    # Dataclasses need the module registered. Once it is not, workers get its functions by value.
    sys.modules[spec.name] = module
    try:
        spec.loader.exec_module(module)
    finally:
        del sys.modules[spec.name]
    return module


def is_frame(value: Any) -> bool:
    """Whether this is a table. Only its type is asked, so that no user's property runs."""
    kind = type(value)
    return hasattr(kind, "columns") and hasattr(kind, "__getitem__")


def is_table(value: Any) -> bool:
    """Whether `estimate` might take this as a table."""
    named = type(value).__name__ in ("File", "ndarray", "recarray", "RecordBatch")
    return named or is_frame(value) or isinstance(value, str | PathLike | dict)


def _is_learner(value: Any) -> bool:
    return hasattr(type(value), "fit") and hasattr(type(value), "get_params")


def is_function(value: Any) -> bool:
    """Whether this is a function of the user's own, and not an import or IPython's."""
    is_plain = type(value).__name__ in ("function", "partial")
    return is_plain and getattr(value, "func", value).__module__ == "__main__"


def _is_a(value: Any, name: str) -> bool:
    return any(kind.__name__ == name for kind in type(value).__mro__)


def is_result(value: Any) -> bool:
    return _is_a(value, "Result")


def is_comparable(value: Any) -> bool:
    return is_result(value) or _is_a(value, "Combination")


def is_text(value: Any) -> bool:
    return _is_a(value, "Text") and type(value).__module__.startswith("ppci_nb")


def is_choice(value: Any) -> bool:
    return _is_a(value, "Choice")


_SUITS: dict[str, Callable[[Any], bool]] = {
    "regression": lambda value: _is_learner(value) or _is_a(value, "Bayes"),
    "riesz": lambda value: _is_a(value, "Riesz"),
    "loss": lambda value: _is_a(value, "Loss"),
    "labeling": lambda value: _is_learner(value) and hasattr(value, "predict_proba"),
}


def suits(option: Option) -> Callable[[Any], bool] | None:
    """Which variables to offer for an option, if it takes objects. Any other may still be named."""
    return is_function if option.kind in ("policy", "function") else _SUITS.get(option.name)


def column_names(table: Any) -> list[Any]:
    """The columns of a table in memory, without reading it; none for anything else."""
    if not is_frame(table):
        return []
    if hasattr(type(table), "collect_schema"):
        return list(table.collect_schema())
    return list(table.column_names if hasattr(type(table), "column_names") else table.columns)


def row_count(table: Any) -> int | None:
    """Only where it is known without computing, which it is not for a Dask frame."""
    rows = table.shape[0] if is_frame(table) and hasattr(type(table), "shape") else None
    return rows if isinstance(rows, int) else None
