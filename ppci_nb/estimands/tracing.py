"""Turn a user's m(rows, gamma) into the frames that it asks about and their coefficients."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ppci_nb.arrays import Floats
from ppci_nb.errors import InputError, did_you_mean
from ppci_nb.estimands.probing import call, identical
from ppci_nb.io.origin import show

Gamma = Callable[[pd.DataFrame], Floats]
Map = Callable[[pd.DataFrame, Gamma], Any]
ROLE = "The functional m"
_SIZES = (1.0, -1e3, 1e9, 1e-3)


@dataclass(frozen=True, eq=False)
class Trace:
    """m(rows, gamma) is the sum of coefficient × gamma(asked frame)."""

    rows: pd.DataFrame
    asked: list[pd.DataFrame]
    coefficients: Floats
    """A row for each asked frame."""

    def altered(self) -> list[Hashable]:
        names = dict.fromkeys(name for frame in self.asked for name in _changed(self.rows, frame))
        for name in names:
            if name not in self.rows:
                raise InputError(
                    f"{ROLE} gives gamma a column {show(name)} that the regression does not have."
                    f"{did_you_mean(name, self.rows.columns)} Alter the table's own columns only.",
                    code="unknown-column",
                    option="m",
                )
        return list(names)


def trace(m: Map, rows: pd.DataFrame) -> Trace:
    """Answer one call of gamma at a time with ones, and the others with zeros."""
    asked = _run(m, rows, np.zeros((0, len(rows))))[1]
    if not asked:
        raise InputError(f"{ROLE} never calls gamma.", code="bad-function", option="m")
    answers = np.eye(len(asked))[:, :, None]
    return Trace(rows, asked, np.array([_run(m, rows, answer)[0] for answer in answers]))


def linear_trace(m: Map, rows: pd.DataFrame) -> Trace:
    """A trace that is known to reproduce m on answers that it was not made with."""
    traced = trace(m, rows)
    answers = np.random.default_rng(0).uniform(-1, 1, traced.coefficients.shape)
    if not np.isfinite(_run(m, rows, 2 + answers)[0]).all():
        raise InputError(
            f"{ROLE} is not finite in every row, or is not linear in gamma. Fill the gaps in any "
            "column that it multiplies by.",
            code="bad-function",
            option="m",
        )
    with np.errstate(all="ignore"):
        expected = np.sum(traced.coefficients * answers, axis=0)
        noise = 1e-9 * np.abs(traced.coefficients).sum(axis=0)
        for size in _SIZES:
            values, asked = _run(m, rows, size * answers)
            if not (
                np.all(np.isfinite(noise) & (np.abs(values / size - expected) <= noise))
                and len(asked) == len(traced.asked)
                and not any(map(_changed, asked, traced.asked))
            ):
                raise InputError(
                    f"{ROLE} is not linear in gamma: for each row it must be a weighted sum of "
                    "gamma's values for that row, with no constant, product, ratio or threshold.",
                    code="bad-function",
                    option="m",
                )
    return traced


def _run(m: Map, rows: pd.DataFrame, answers: Floats) -> tuple[Floats, list[pd.DataFrame]]:
    """The value of m, and what it asked, when the calls of gamma get `answers` in turn."""
    asked: list[pd.DataFrame] = []

    def gamma(frame: pd.DataFrame) -> Floats:
        if not isinstance(frame, pd.DataFrame) or len(frame) != len(rows):
            raise InputError(
                f"{ROLE} must call gamma with a frame of all the rows. To leave some out, "
                "multiply by a 0/1 column.",
                code="bad-function",
                option="m",
            )
        asked.append(frame.copy())
        return np.zeros(len(rows)) + (answers[len(asked) - 1] if len(asked) <= len(answers) else 0)

    with np.errstate(all="ignore"):
        values = call(lambda frame: np.asarray(m(frame, gamma), dtype=float), rows, ROLE)
    if values.shape != (len(rows),):
        raise InputError(
            f"{ROLE} must return one number for each row, not an array of shape {values.shape}. "
            "The averaging is done for you.",
            code="bad-function",
            option="m",
        )
    return values, asked


def _changed(before: pd.DataFrame, after: pd.DataFrame) -> list[Hashable]:
    if before.equals(after):
        return []
    return [
        name
        for name, column in after.items()
        if name not in before
        or not (column.equals(before[name]) or identical(column, before[name]))
    ]
