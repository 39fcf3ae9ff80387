"""Minimise the dual objective plus a penalty on all coefficients but the intercept."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum

import numpy as np
from scipy import sparse

from ppci_nb.arrays import Floats
from ppci_nb.learners.riesz.penalties import Penalty
from ppci_nb.learners.riesz.problem import Objective

_MAX_ITERATIONS = 200
_LENGTHS = (0.5 ** np.arange(70)).tolist()
_JITTER = 1e-13
# Coefficients this many times the natural unit of u mean nothing in double precision.
_DIVERGED = 1e10


class Status(Enum):
    CONVERGED = "converged"
    NOT_CONVERGED = "did not converge"
    UNBOUNDED = "has no minimum"


@dataclass(frozen=True)
class Solution:
    coefficients: Floats
    status: Status


def solve(
    objective: Objective, penalty: float, start: Floats, tolerance: float = 1e-9, q: float = 2.0
) -> Solution:
    """`descend`, and if that fails, find out whether there was a minimum to reach.

    With q > 1 any penalty guarantees one. Otherwise there is one just if some weights that the
    loss allows leave no feature further out of balance than the penalty.
    """
    solution = descend(objective, Penalty.of(penalty, q), start, tolerance, _MAX_ITERATIONS)
    if solution.status is Status.CONVERGED or (penalty > 0 and q > 1):
        return solution
    unbounded = least_imbalance(objective) > penalty + 1e-7 * np.abs(objective.target).max()
    return Solution(solution.coefficients, Status.UNBOUNDED) if unbounded else solution


def descend(
    objective: Objective, penalty: Penalty, start: Floats, tolerance: float, iterations: int
) -> Solution:
    """Damped Newton steps, until no imbalance differs from its due by `tolerance`, relatively."""
    enough, unit = tolerance * objective.size, objective.size / objective.curvature
    here = objective.at(start)
    value = here.value + penalty.value(start)
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(iterations):
            coefficients, gradient = here.coefficients, here.gradient()
            if np.abs(gradient + penalty.slope(coefficients, gradient)).max() <= enough:
                return Solution(coefficients, Status.CONVERGED)
            if coefficients @ coefficients > (_DIVERGED * unit) ** 2:
                break
            hessian = here.hessian()
            hessian.flat[:: len(start) + 1] += _JITTER * objective.curvature
            after, decrease = penalty.step(coefficients, gradient, hessian)
            rounding = 1e-14 * (abs(value) + unit * objective.size)
            for length in _LENGTHS:
                trial = objective.at(after(length))
                reached = trial.value + penalty.value(trial.coefficients)
                if reached <= value - 1e-4 * length * decrease + rounding:
                    here, value = trial, reached
                    break
            else:
                break
    return Solution(here.coefficients, Status.NOT_CONVERGED)


def ridge_path(objective: Objective) -> Callable[[float], Floats]:
    """The squared loss's solution at any ridge penalty, from one eigendecomposition."""
    gram, target = objective.gram, objective.target
    means = gram[0, 1:] / gram[0, 0]
    variances, directions = np.linalg.eigh(gram[1:, 1:] - np.outer(means, gram[0, 1:]))
    variances, along = np.maximum(variances, 0), (target[1:] - target[0] * means) @ directions

    def solution(penalty: float) -> Floats:
        slopes = directions @ (along / (variances + penalty))
        return np.concatenate([[target[0] / gram[0, 0] - means @ slopes], slopes])

    return solution


def least_imbalance(objective: Objective) -> float:
    """The smallest largest imbalance that weights within the loss's limits can leave.

    A linear programme in the weights; NaN if even that fails.
    """
    from scipy.optimize import linprog

    limits, size = objective.loss.limits, objective.size
    if np.isinf(limits).all():  # Free weights reach the span of the Gram matrix, which is smaller.
        reach = sparse.csr_array(objective.gram / objective.total_mass)
        bounds = np.tile(limits, (len(objective.target), 1))
    else:
        reach = sparse.csr_array(objective.features).T.tocsr()
        bounds = np.outer(objective.mass / size, limits)
    target, slack = objective.target / size, np.ones((reach.shape[0] - 1, 1))
    answer = linprog(
        np.append(np.zeros(len(bounds)), 1.0),
        A_ub=sparse.block_array([[reach[1:], -slack], [-reach[1:], -slack]]),
        b_ub=np.concatenate([target[1:], -target[1:]]),
        A_eq=sparse.hstack([reach[:1], sparse.csr_array((1, 1))]),
        b_eq=target[:1],
        bounds=np.vstack([bounds, [0.0, np.inf]]),
    )
    return float(answer.fun) * size if answer.success else np.nan
