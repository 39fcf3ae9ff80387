"""Intervals for a ratio: on the log scale, or Fieller's where a part of it may be zero."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ppci_nb.arrays import Floats


def from_linear(estimate: ArrayLike, step: ArrayLike, floor: ArrayLike) -> Floats:
    """estimate + step, with the step taken in log(θ − floor) unless `floor` is NaN."""
    size = np.subtract(estimate, floor)
    with np.errstate(over="ignore"):
        on_logs = floor + size * np.exp(step / size)
    return np.where(np.isnan(size), np.add(estimate, step), on_logs)


def to_linear(estimate: ArrayLike, value: ArrayLike, floor: ArrayLike) -> Floats:
    """The step by which `from_linear` reaches `value`; −∞ if that is at or below the floor."""
    size = np.subtract(estimate, floor)
    with np.errstate(divide="ignore"):
        on_logs = size * np.log(np.maximum(np.subtract(value, floor), 0) / size)
    return np.where(np.isnan(size), np.subtract(value, estimate), on_logs)


@dataclass(frozen=True)
class Fieller:
    """For θ = a / b + shift, the values that a test of a − (θ − shift) b = 0 does not reject."""

    parts: Floats
    """a and b."""
    covariance: Floats
    shift: float = 0.0
    is_positive: bool = False
    """Whether neither part can be negative in truth."""

    def statistic(self, value: float) -> float:
        contrast = np.array([1.0, self.shift - value])
        gap, variance = abs(contrast @ self.parts), contrast @ self.covariance @ contrast
        return float(gap / np.sqrt(variance) if variance > 0 else np.inf if gap else 0.0)

    def confidence_set(self, critical: float) -> list[tuple[float, float]]:
        """One interval, which may be the whole line, or two rays.

        It solves (b² − z² Σ_bb) r² − 2 (ab − z² Σ_ab) r + (a² − z² Σ_aa) ≤ 0 for r = a / b.
        """
        (constant, half), (_, square) = (
            np.outer(self.parts, self.parts) - critical**2 * self.covariance
        )
        discriminant = half**2 - square * constant
        pieces = [(-np.inf, np.inf)]
        if square > 0 or (square < 0 and discriminant > 0):
            low, high = sorted((half + np.sqrt(max(discriminant, 0)) * np.array([-1, 1])) / square)
            pieces = [(low, high)] if square > 0 else [(-np.inf, low), (high, np.inf)]
        if self.is_positive and self.parts.min() >= 0:
            pieces = [(max(low, 0.0), high) for low, high in pieces if high >= 0] or pieces
        return [(float(low + self.shift), float(high + self.shift)) for low, high in pieces]
