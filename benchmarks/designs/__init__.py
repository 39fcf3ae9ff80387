"""Simulated studies whose truth is known. A design makes a `Study` from a random generator."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

import ppci_nb as ppci

Generator = np.random.Generator
Frame = pd.DataFrame
Sampler = Callable[[Generator, int], Frame]
"""Draws so many rows."""

EFFECT = {"outcome": "y", "estimand": ppci.ATE("d")}
MEAN = {"outcome": "y", "estimand": ppci.Mean()}
LINEAR = {"regression": "linear", "riesz": "linear"}


@dataclass(frozen=True)
class Study:
    call: Mapping[str, Any]
    """The arguments of `fit`, tables included."""
    truth: Any
    """Of the answer's first row, or first rows; or a function of those rows."""
    fit: Callable[..., Any] = ppci.estimate
    read: Callable[[Any], Frame] = lambda result: result.table
    """The rows to score, from what `fit` gave."""
    is_joint: bool = False
    """Whether the study is covered only if every row is."""
    oracle: tuple[float, float] | None = None
    """The estimate and standard error of one who knows the true regression and weights."""
    unit: float = 1.0
    """Of errors and widths, so that unlike studies can be averaged."""
    traits: Mapping[str, Any] = field(default_factory=dict)
    """Go into the study's record."""


Design = Callable[[Generator], Study]


def normals(rng: Generator, size: int, count: int) -> Frame:
    return Frame(rng.normal(size=(size, count)), columns=[f"x{j + 1}" for j in range(count)])


def coin_flips(rng: Generator, chance: Any) -> np.ndarray:
    return (rng.random(len(chance)) < np.asarray(chance)).astype(float)


def hide(rows: Frame, is_labeled: Any, *columns: str) -> Frame:
    return rows.assign(**{name: rows[name].where(is_labeled) for name in columns or ["y"]})
