"""Representers that are linear in a basis, in the dual coordinate of a loss."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ppci_nb.data.layout import Layout
from ppci_nb.data.records import Floats, Points
from ppci_nb.errors import InputError
from ppci_nb.features.bases import Basis
from ppci_nb.features.fitted import Fitted
from ppci_nb.features.training import Training
from ppci_nb.riesz.losses import Loss
from ppci_nb.riesz.problem import Problem, arm_problems
from ppci_nb.riesz.solvers import Status, solve
from ppci_nb.riesz.tuning import Choice, choose_penalty


@dataclass(eq=False)
class DualLinear(Fitted):
    layout: Layout
    basis: Basis
    loss: Loss
    coefficients: Floats
    """A row for each arm, starting with its intercept."""
    used: Floats
    """Zero for an arm that the estimand ignores."""
    penalties: tuple[float, ...]

    def __call__(self, points: Points) -> Floats:
        arm = self._arm(points)
        weight = self.used[arm] * self.loss.link(self._dual(points, arm))
        return weight if points.factor is None else weight * points.factor

    def slope(self, points: Points) -> Floats:
        moving = self.basis.slope(points) @ self.coefficients[0, 1:]
        return self.loss.curvature(self._dual(points, self._arm(points))) * moving

    def _arm(self, points: Points) -> Floats:
        return points.d.astype(int) if self.layout.arms > 1 else np.zeros(len(points), int)

    def _dual(self, points: Points, arm: Floats) -> Floats:
        every = self.basis(points) @ self.coefficients[:, 1:].T + self.coefficients[:, 0]
        return every[np.arange(len(points)), arm]


def fit_dual_linear(
    training: Training,
    basis: Basis,
    loss: Loss,
    penalty: float | None = None,
    shared: bool = False,
    prior: Callable[[Problem], Floats | None] | None = None,
) -> DualLinear:
    """Solve each arm's problem. `prior` gives a matrix of new features for one to be solved in."""
    rows, penalties, doubts = [], [], []
    problems = arm_problems(training, basis, loss, shared)
    used = np.array([np.any(problem.objective().target != 0) for problem in problems], dtype=float)
    for arm, problem in enumerate(problems):
        if not used[arm]:
            rows.append(np.zeros(len(problem.parts[0].labeled_sum)))
            continue
        where = _arm_name(training.layout, arm)
        if not problem.objective().solvable:
            raise InputError(
                f"No overlap: a training fold has no labeled rows{where} that bear on the "
                "estimand. Use fewer folds, or collect outcomes for such rows."
            )
        matrix = None if prior is None else prior(problem)
        if matrix is not None:
            problem = problem.transformed(matrix)
        choice = choose_penalty(problem) if penalty is None else Choice(penalty)
        objective = problem.objective()
        solution = solve(objective, choice.penalty, objective.start())
        if solution.status is Status.UNBOUNDED:
            raise InputError(
                f"No overlap: no weighting of the labeled rows{where} balances the target, so the "
                "Riesz objective has no minimum. Use a penalty or a smaller dictionary, or narrow "
                "the target population."
            )
        if solution.status is not Status.CONVERGED:
            doubts.append(
                f"The fit of the weights{where} {solution.status.value}. Raise the penalty."
            )
        if choice.runaway:
            doubts.append(
                f"Poor overlap: part of the target has no labeled rows{where} like it, so no "
                "weights balance it and the estimate extrapolates. Narrow the target population, "
                "or drop covariates that are not confounders."
            )
        rows.append(solution.coefficients if matrix is None else matrix @ solution.coefficients)
        penalties.append(choice.penalty)
    fit = DualLinear(training.layout, basis, loss, np.array(rows), used, tuple(penalties))
    fit.doubts = tuple(doubts)
    return fit


def _arm_name(layout: Layout, arm: int) -> str:
    if layout.treatment is None or layout.continuous:
        return ""
    return f" with {layout.treatment.name} = {layout.treatment.levels[arm]}"
