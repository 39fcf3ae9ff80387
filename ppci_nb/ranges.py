"""The limits on numbers and lists that users pass. Each is well above any real use.

docs/input.md states them. Only the standard library is imported, so that help is instant.
"""

import reprlib
import sys
from collections.abc import Sized
from numbers import Integral, Real
from typing import Any, TypeGuard

from ppci_nb.errors import InputError

LARGEST = 1e150
"""Of a number on the data's own scale, which must bear squaring."""
MAX_SEED = 2**32 - 1
MOST = {
    "repeats": 1_000,
    "outcome": 1_000,
    "missing": 100_000,
    "q": 1_000,
    "compare": 1_000,
    "n_labeled": 10_000,
    "n_unlabeled": 10_000,
    "benchmark": 1_000,
    "columns": 5_000,
    "sheets": 1_000,
}
"""For options by name: the largest count, or the longest list."""


def is_number(value: Any) -> TypeGuard[float]:
    """Whether it is finite as a float. A Python integer may be too large to be one."""
    if isinstance(value, Integral):
        return is_whole(value) and abs(int(value)) <= sys.float_info.max
    return isinstance(value, Real) and abs(float(value)) <= sys.float_info.max


def is_whole(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def brief(value: Any) -> str:
    """Its `repr`, short enough for a message."""
    if is_whole(value) and abs(value) >= 10**30:
        return "a number of over 30 digits"
    return _BRIEF.repr(value)


_BRIEF = reprlib.Repr()
_BRIEF.maxstring = _BRIEF.maxother = 60


def require_whole(name: str, value: Any, least: int, most: int, shown: str = "") -> None:
    """`shown` is how to spell the option, if not by its name."""
    if not (is_whole(value) and least <= value <= most):
        raise InputError(
            f"{shown or name} must be a whole number from {least} to {most:,}, not {brief(value)}.",
            code="bad-option",
            option=name,
        )


def require_few(name: str, given: Any) -> None:
    """One value passes, and so does a list of up to `MOST[name]`."""
    if isinstance(given, Sized) and not isinstance(given, str):
        count = len(given) if getattr(given, "ndim", 1) else 1
        if count > MOST[name]:
            raise InputError(
                f"The list for {name} has {count:,} items, and the limit is {MOST[name]:,}. Give "
                "fewer, or use several calls.",
                code="too-large",
                option=name,
            )
