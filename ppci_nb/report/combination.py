"""The answer of `Result.combine`: any smooth function of the table, by the delta method."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from ppci_nb import wording
from ppci_nb.arrays import Floats
from ppci_nb.core.tails import critical_value
from ppci_nb.display.topic import Record, Records
from ppci_nb.errors import InputError

_STEP = 1e-4
_ROUNDING = 1e-6
_TRIALS = 2_000
# In nine trials of ten, the function must be within this share of the interval's width of its
# tangent. A ratio fails once its denominator is within about five standard errors of zero.
_MAX_BENDING = 0.15
_BENT = (
    "The function is far from linear over the values that the estimates could take, as a ratio is "
    "when its denominator may be near zero, so this interval cannot be relied on. Combine on "
    "another scale, such as the log of a ratio or a difference."
)
_UNSURE_RATIO = (
    "The function uses a ratio of which a part may be zero, so this interval cannot be relied on. "
    "Combine the means behind that ratio instead."
)
_OPEN_ENDED = (
    "The function uses a quantile whose interval has no end on one side, so this interval cannot "
    "be relied on. Label more rows, or choose a level nearer the middle."
)
_AT_AN_ATOM = (
    "The function uses a quantile at which many outcomes are tied, and whose error is far from "
    "normal, so this interval cannot be relied on. Work from the table's simultaneous intervals."
)


@dataclass(frozen=True, repr=False)
class Combination:
    """A function of a result's estimates. `ci` is at `level`, and `warnings` say if it may fail."""

    estimate: float
    se: float
    ci: tuple[float, float]
    level: float
    warnings: list[str]

    def __repr__(self) -> str:
        line = (
            f"{wording.number(self.estimate, self.se)}, {wording.level(self.level)} interval "
            f"{wording.interval(*self.ci, self.se)}, standard error {wording.number(self.se)}"
        )
        return "\n".join([line, *(f"! {warning}" for warning in self.warnings)])


def combine(records: Records, function: Callable[[Floats], Any], level: float) -> Combination:
    if not callable(function):
        raise InputError(
            "combine takes a function of the estimates, such as lambda t: t[1] / t[2]."
        )
    record = records["table"]
    values, errors = record["columns"]["estimate"], np.nan_to_num(record["columns"]["se"])
    estimate = _one_number(function, values)
    gradient = _gradient(function, values, errors)
    used = np.flatnonzero(gradient)
    variance = gradient[used] @ record["covariance"][np.ix_(used, used)] @ gradient[used]
    if not np.isfinite([estimate, *gradient]).all():
        raise InputError("The function is not finite at the estimates, or right beside them.")
    if np.isnan(variance):
        raise InputError(
            "This result was saved in format version 1, which has no covariance between its rows. "
            "Run ppci.estimate again."
        )
    # Errors that cancel leave only rounding, of the size of the terms that cancelled.
    rounding = _ROUNDING * np.abs(gradient) @ errors
    se = float(np.sqrt(variance)) if variance > rounding**2 else 0.0
    margin = se * float(critical_value(level, record["df"][used].min(initial=np.inf)))
    ci, warnings = (estimate - margin, estimate + margin), []
    tails = [(1 - level) / 2, (1 + level) / 2]
    if "table" in records.get("posterior", {}):
        drawn = _at_each(function, records["posterior"]["table"].reshape(-1, len(values)))
        if np.isfinite(drawn).all():
            low, high = np.quantile(drawn, tails, method="hazen").tolist() if se else ci
            ci = low, high
    if any(own["row"] in used for own in record["fieller"]):
        warnings.append(_UNSURE_RATIO)
    elif any(_depends_on(function, values, row) for row in record.get("at_atoms", ())):
        warnings.append(_AT_AN_ATOM)
    elif any(_depends_on(function, values, row) for row in _open_ended(record)):
        warnings.append(_OPEN_ENDED)
    else:
        steps = _normal_errors(np.nan_to_num(record["covariance"]), errors)
        exact, linear = _at_each(function, values + steps), estimate + steps @ gradient
        bending = np.quantile(np.nan_to_num(np.abs(exact - linear), nan=1e300), 0.9)
        if bending > _MAX_BENDING * 2 * margin + 10 * rounding + 1e-12 * abs(estimate):
            warnings.append(_BENT)
    return Combination(estimate, se, ci, level, warnings)


def _open_ended(record: Record) -> list[int]:
    ends = np.array([record["columns"]["low"], record["columns"]["high"]])
    return np.flatnonzero(np.isinf(ends).any(axis=0) & ~np.isnan(record["at"])).tolist()


def _one_number(function: Callable[[Floats], Any], values: Floats) -> float:
    with np.errstate(all="ignore"):
        answer = function(values.copy())
    number = np.asarray(answer).item() if np.size(answer) == 1 else None
    if not isinstance(number, Real):
        raise InputError(
            f"The function must give one number, and gave {wording.shortened(repr(answer))}."
        )
    return float(number)


def _at_each(function: Callable[[Floats], Any], points: Floats) -> Floats:
    """NaN where the function is undefined."""
    values = np.full(len(points), np.nan)
    for place, point in enumerate(points):
        with suppress(ArithmeticError, ValueError):
            values[place] = _one_number(function, point)
    return values


def _depends_on(function: Callable[[Floats], Any], values: Floats, row: int) -> bool:
    """Even where the row's standard error is zero, and so its gradient was not taken."""
    moved = values + np.eye(len(values))[row] * _STEP * (abs(values[row]) or 1.0)
    return bool(np.diff(_at_each(function, np.array([values, moved]))).item() != 0)


def _gradient(function: Callable[[Floats], Any], values: Floats, errors: Floats) -> Floats:
    """By central differences, over a small part of each standard error."""
    gradient = np.zeros(len(values))
    for row in np.flatnonzero(errors):
        points = np.tile(values, (2, 1))
        points[:, row] += max(_STEP * errors[row], 1e-8 * abs(values[row])) * np.array([-1, 1])
        gradient[row] = (np.diff(_at_each(function, points)) / np.diff(points[:, row])).item()
    return gradient


def _normal_errors(covariance: Floats, errors: Floats) -> Floats:
    """(trials, P), the same in every call."""
    scale = np.where(errors > 0, errors, 1.0)
    spread, axes = np.linalg.eigh(covariance / np.outer(scale, scale))
    root = axes * np.sqrt(np.where(spread > _ROUNDING**2, spread, 0.0))
    return np.random.default_rng(0).standard_normal((_TRIALS, len(errors))) @ root.T * errors
