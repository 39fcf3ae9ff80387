"""Learn how a user's function uses a table, by calling it."""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import pandas as pd

from ppci_nb.errors import InputError

OfRows = Callable[[pd.DataFrame], Any]


def call(function: OfRows, frame: pd.DataFrame, role: str) -> Any:
    """The function's answer on a copy of the frame; its failure is reported as bad input."""
    try:
        return function(frame.copy())
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{role} failed with {type(error).__name__}: {error}. It is called with a pandas "
            f"frame that has the columns {', '.join(map(repr, frame.columns[:12]))}"
            f"{', ...' if frame.shape[1] > 12 else ''}."
        ) from error


def columns_read(function: OfRows, frame: pd.DataFrame, role: str) -> tuple[Hashable, ...]:
    """The columns without which the function fails or answers differently."""
    whole = call(function, frame, role)

    def needed(names: list[Hashable]) -> list[Hashable]:
        try:
            if _same(whole, function(frame.drop(columns=names))):
                return []
        except Exception:  # Any failure shows that one of the columns is read.
            pass
        half = len(names) // 2
        return names if half == 0 else needed(names[:half]) + needed(names[half:])

    return tuple(needed(list(frame.columns)))


def require_row_wise(function: OfRows, frame: pd.DataFrame, role: str) -> None:
    """Refuse a function whose answer for a row depends on the other rows, or on chance.

    It is applied to each table and each chunk apart, so it would mean something else in each.
    """
    head = frame.iloc[:400]
    whole = np.asarray(function(head))
    order = np.argsort(whole.reshape(len(head), -1)[:, -1], kind="stable")
    for piece in np.array_split(order, min(4, len(order))):
        if not _same(whole[piece], function(head.iloc[piece])):
            raise InputError(
                f"{role} gives a row different answers depending on the other rows, or at random. "
                "Compute thresholds such as a median beforehand, and return probabilities in "
                "place of random draws."
            )


def _same(left: Any, right: Any) -> bool:
    left, right = np.asarray(left), np.asarray(right)
    if left.shape != right.shape:
        return False
    if left.dtype.kind == right.dtype.kind == "f":
        noise = 1e-9 * np.max(np.abs(left), initial=0, where=np.isfinite(left))
        return bool(np.allclose(left, right, rtol=1e-9, atol=noise, equal_nan=True))
    return pd.DataFrame(np.atleast_1d(left)).equals(pd.DataFrame(np.atleast_1d(right)))
