"""Minimise the dual objective plus a penalty on all coefficients but the intercept."""

from dataclasses import dataclass
from enum import Enum

import numpy as np
from scipy.linalg import lapack

from ppci_nb.data.records import Floats
from ppci_nb.riesz.problem import Objective

_MOST_ITERATIONS = 100


class Status(Enum):
    CONVERGED = "converged"
    NOT_CONVERGED = "did not converge"
    UNBOUNDED = "has no minimum"


@dataclass(frozen=True)
class Solution:
    coefficients: Floats
    status: Status


def solve(objective: Objective, penalty: float, start: Floats, tolerance: float = 1e-9) -> Solution:
    """Damped Newton steps under a ridge penalty, until no imbalance exceeds its due by much."""
    ridge = np.full(len(start), penalty)
    ridge[0] = 0.0
    enough = tolerance * max(np.abs(objective.target).max(), 1e-300)

    def total(coefficients: Floats) -> float:
        return objective.value(coefficients) + ridge @ coefficients**2 / 2

    coefficients, value = start, total(start)
    for _ in range(_MOST_ITERATIONS):
        gradient, hessian = objective.derivatives(coefficients)
        gradient += ridge * coefficients
        if np.abs(gradient).max() <= enough:
            return Solution(coefficients, Status.CONVERGED)
        hessian.flat[:: len(start) + 1] += ridge + 1e-13 * hessian[0, 0]
        _, step, failed = lapack.dposv(hessian, gradient)
        if failed:
            break
        for length in 0.5 ** np.arange(40):
            trial = total(coefficients - length * step)
            if trial <= value - 1e-4 * length * (gradient @ step) + 1e-14 * abs(value):
                coefficients, value = coefficients - length * step, trial
                break
        else:
            break
    return Solution(coefficients, Status.NOT_CONVERGED if penalty > 0 else Status.UNBOUNDED)
