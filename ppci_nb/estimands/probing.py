"""Learn how a user's function uses a table, by calling it."""

from collections.abc import Callable, Hashable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from ppci_nb.data import clean_head
from ppci_nb.data.treatment import Treatment, infer_treatment
from ppci_nb.errors import InputError
from ppci_nb.io.origin import Header, Origin, listed

OfRows = Callable[[pd.DataFrame], Any]
_PROBE_ROWS = 400


class Preview:
    """The labeled table before its columns have roles."""

    def __init__(self, frame: pd.DataFrame, outcome: Hashable) -> None:
        self.header = Header(frame.columns, Origin.of(frame, "the data"))
        self.outcome = self.header.require(outcome, "the outcome")
        self._frame, self._labeled = frame, np.flatnonzero(frame[self.outcome].notna())
        if not len(self._labeled):
            raise InputError(
                f"The outcome {outcome!r} has no values in the data. Label some rows.",
                code="too-few-rows",
                option="outcome",
            )
        self.rows = clean_head(
            frame.iloc[self._labeled[scattered(len(self._labeled))]], _PROBE_ROWS
        )

    def as_treatment(self, name: Hashable) -> Treatment | None:
        """How the column would be read as a treatment, if it can be one."""
        with suppress(InputError):
            column = self._frame[name].iloc[self._labeled]
            return infer_treatment(column, "either", self.header.origin)
        return None


def scattered(size: int) -> np.ndarray:
    """A few rows from all over a table, whose first rows may all be alike."""
    return np.sort(np.random.default_rng(0).choice(size, min(size, _PROBE_ROWS), replace=False))


def call(function: OfRows, frame: pd.DataFrame, role: str) -> Any:
    """The function's answer on a copy of the frame; its failure is reported as bad input."""
    try:
        return function(frame.copy())
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(
            f"{role} failed with {type(error).__name__}: {str(error).rstrip('.')}. It is called "
            f"with a pandas frame that has the columns {listed(frame.columns, 12)}.",
            code="bad-function",
        ) from error


def columns_read(
    function: OfRows, frame: pd.DataFrame, role: str, treatment: Hashable | None
) -> tuple[Hashable, ...]:
    """The columns without which the function fails or answers differently."""
    whole = call(function, frame, role)

    def agrees(other: pd.DataFrame) -> bool:
        try:
            return same(whole, function(other.copy()))
        except Exception:  # Any failure shows that the difference matters.
            return False

    def needed(names: list[Hashable]) -> list[Hashable]:
        if agrees(frame.drop(columns=names)):
            return []
        half = len(names) // 2
        return names if half == 0 else needed(names[:half]) + needed(names[half:])

    if not agrees(frame):
        raise _not_row_wise(role)
    # Later frames have the treatment first.
    if not agrees(frame.iloc[:, np.argsort([n != treatment for n in frame], kind="stable")]):
        raise InputError(
            f"{role} picks columns by their position. Pick them by name.", code="bad-function"
        )
    return tuple(needed(list(frame.columns)))


def require_row_wise(function: OfRows, frame: pd.DataFrame, role: str) -> None:
    """Refuse a function whose answer for a row depends on the other rows, or on chance.

    It is applied to each table and each chunk apart, so it would mean something else in each.
    """

    def answer(rows: np.ndarray) -> np.ndarray:
        return np.asarray(call(function, frame.iloc[rows].reset_index(drop=True), role))

    rows = scattered(len(frame))
    whole = answer(rows)
    order = np.argsort(whole.reshape(len(rows), -1)[:, -1], kind="stable")
    for piece in np.array_split(order, min(4, len(order))):
        if not same(whole[piece], answer(rows[piece])):
            raise _not_row_wise(role)


def same(left: Any, right: Any) -> bool:
    """Whether two arrays hold the same values and gaps, whatever their types."""
    left, right = np.asarray(left), np.asarray(right)
    if left.shape != right.shape:
        return False
    if left.dtype.kind == right.dtype.kind == "f":
        noise = 1e-9 * np.max(np.abs(left), initial=0, where=np.isfinite(left))
        return bool(np.allclose(left, right, rtol=0, atol=noise, equal_nan=True))
    return identical(left, right)


def identical(left: Any, right: Any) -> bool:
    left, right = np.asarray(left), np.asarray(right)
    known = ~np.asarray(pd.isna(left))
    return np.array_equal(known, ~np.asarray(pd.isna(right))) and np.array_equal(
        left[known], right[known]
    )


def _not_row_wise(role: str) -> InputError:
    return InputError(
        f"{role} gives a row different answers depending on the other rows, or at random. "
        "Compute a median, a mean or a rank beforehand, and return probabilities in place of "
        "random draws.",
        code="bad-function",
    )
