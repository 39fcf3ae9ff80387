"""Minimise the dual objective plus a penalty on all coefficients but the intercept."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from ppci_nb.arrays import Floats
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


# The penalty λ‖β‖_q^q / q on all coefficients but the first, and a Newton step under each q.

# A coefficient below this has underflowed, as happens for q just above 1.
_VANISHED = 1e-290

Step = tuple[Callable[[float], Floats], float]
"""The coefficients after a share of the step, and the first-order decrease over all of it."""


@dataclass(frozen=True)
class Penalty:
    """Any q above 1, and the parent of the special cases."""

    strength: float
    q: float

    @staticmethod
    def of(strength: float, q: float) -> Penalty:
        if q == 2 or strength == 0:
            return _Ridge(strength, 2.0)
        return _Lasso(strength, 1.0) if q == 1 else Penalty(strength, q)

    def value(self, coefficients: Floats) -> float:
        return self.strength * float(np.sum(np.abs(coefficients[1:]) ** self.q)) / self.q

    def slope(self, coefficients: Floats, gradient: Floats) -> Floats:
        """The subgradient that comes nearest to cancelling `gradient`."""
        size = np.abs(coefficients)
        most = self.strength * np.maximum(size, _VANISHED) ** (self.q - 1)
        slope = np.where(
            size > _VANISHED, np.sign(coefficients) * most, np.clip(-gradient, -most, most)
        )
        slope[0] = 0.0
        return slope

    def step(self, coefficients: Floats, gradient: Floats, hessian: Floats) -> Step:
        """Newton's step in β + slope / h, for the Hessian's diagonal h.

        For q < 2 the penalty's curvature is infinite at zero, where a step in β itself stalls.
        In this coordinate both β and the slope have bounded derivatives.
        """
        h, slope = np.diag(hessian), self.slope(coefficients, gradient)
        residual = gradient + slope
        size = np.maximum(np.abs(coefficients), _VANISHED)
        share = h / (h + self.strength * (self.q - 1) * size ** (self.q - 2))
        share[0] = 1.0
        root = np.sqrt(share)
        system = hessian * np.outer(root, root) + np.diag(h * (1 - share))
        move = -root * solve_definite(system, root * residual)
        joint, joint_move = coefficients + slope / h, move - (residual + hessian @ move) / h

        def after(length: float) -> Floats:
            moved = joint + length * joint_move
            moved[1:] = self._proximal(moved[1:], self.strength / h[1:])
            return moved

        return after, float(-residual @ move)

    def _proximal(self, joint: Floats, pull: Floats) -> Floats:
        """The x with |x| + pull |x|^(q − 1) = |joint|, by Newton's method from above on log |x|."""
        goal, log_pull = np.log(np.maximum(np.abs(joint), _VANISHED)), np.log(pull)
        log_size = np.minimum(goal, (goal - log_pull) / (self.q - 1))
        for _ in range(60):
            total = np.logaddexp(log_size, log_pull + (self.q - 1) * log_size)
            linear_share = np.exp(log_size - total)
            log_size -= (total - goal) / (linear_share + (self.q - 1) * (1 - linear_share))
            if np.all(total - goal < 1e-13):
                break
        return np.sign(joint) * np.exp(log_size)


class _Ridge(Penalty):
    def value(self, coefficients: Floats) -> float:
        return self.strength * float(coefficients[1:] @ coefficients[1:]) / 2

    def slope(self, coefficients: Floats, gradient: Floats) -> Floats:
        slope = self.strength * coefficients
        slope[0] = 0.0
        return slope

    def step(self, coefficients: Floats, gradient: Floats, hessian: Floats) -> Step:
        residual, stride = gradient + self.slope(coefficients, gradient), len(gradient) + 1
        hessian.flat[stride::stride] += self.strength
        move = solve_definite(hessian, residual)
        return lambda length: coefficients - length * move, float(residual @ move)


class _Lasso(Penalty):
    def step(self, coefficients: Floats, gradient: Floats, hessian: Floats) -> Step:
        """To the exact minimum of the quadratic model, whose zeros are exact too."""
        goal = self._minimise_model(coefficients, gradient, hessian)
        decrease = gradient @ (coefficients - goal) + self.value(coefficients) - self.value(goal)
        return lambda length: (1 - length) * coefficients + length * goal, float(decrease)

    def _minimise_model(self, start: Floats, gradient: Floats, hessian: Floats) -> Floats:
        """An active-set method: solve with the signs fixed, and stop where one would change."""
        x, signs, stationary = start.copy(), np.sign(start), False
        for _ in range(20 + 4 * len(x)):
            signs[0] = 0.0
            slope = gradient + hessian @ (x - start)
            excess = np.where(signs == 0, np.abs(slope) - self.strength * (1 + 1e-12), 0.0)
            excess[0] = 0.0
            if stationary:
                worst = np.argsort(-excess)[: 1 + np.count_nonzero(signs) // 2]
                entering = worst[excess[worst] > 0]
                if len(entering) == 0:
                    break
                signs[entering] = -np.sign(slope[entering])
            move = self._move(x, signs, slope, hessian)
            if stationary and not np.any(signs[x == 0]):
                break
            shrinking = np.flatnonzero(signs * (x + move) < 0)
            reach = -x[shrinking] / move[shrinking]
            stationary = len(shrinking) == 0
            if stationary:
                x = x + move
                if _is_flat(move, hessian):  # The model falls for ever this way.
                    break
            else:
                # Going on past the first change of sign drops many features at once, if it pays.
                lengths = reach.min(), float(np.median(reach)), 1.0
                ends = [_stopped(x, move, length, shrinking, reach) for length in lengths]
                x = min(ends, key=partial(self._model, x, slope, hessian))
            signs = np.sign(x)
        return x

    def _model(self, origin: Floats, slope: Floats, hessian: Floats, x: Floats) -> float:
        return float((x - origin) @ (slope + hessian @ (x - origin) / 2)) + self.value(x)

    def _move(self, x: Floats, signs: Floats, slope: Floats, hessian: Floats) -> Floats:
        """The move with these signs, less any newcomer that would start the wrong way."""
        while True:
            active = np.append(0, np.flatnonzero(signs))
            move = np.zeros(len(x))
            move[active] = -solve_definite(
                hessian[np.ix_(active, active)], (slope + self.strength * signs)[active]
            )
            wrong = (x == 0) & (signs * move < 0)
            if not wrong.any():
                return move
            signs[wrong] = 0.0


def _stopped(x: Floats, move: Floats, length: float, shrinking: Any, reach: Floats) -> Floats:
    """A share of the move, in which each shrinking coefficient stops once it reaches zero."""
    moved = x + length * move
    moved[shrinking[reach <= length]] = 0.0
    return moved


def _is_flat(move: Floats, hessian: Floats) -> bool:
    return bool(move @ hessian @ move < 1e-11 * (np.diag(hessian) @ move**2))


def solve_definite(matrix: Floats, vector: Floats) -> Floats:
    """Solve by Cholesky's method, with as much damping as rounding makes necessary."""
    _, solution, failed = lapack.dposv(matrix, vector)
    for damping in (1e-11, 1e-7, 1e-3):
        if not failed:
            break
        _, solution, failed = lapack.dposv(matrix + np.diag(damping * np.diag(matrix)), vector)
    return np.zeros_like(vector) if failed else solution
