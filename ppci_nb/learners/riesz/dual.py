"""Representers that are linear in a basis, in the dual coordinate of a loss."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ppci_nb.arrays import Floats, Integers
from ppci_nb.data.layout import Layout
from ppci_nb.data.points import Points
from ppci_nb.errors import InputError, Message
from ppci_nb.learners.features.bases import Basis
from ppci_nb.learners.features.training import Fitted, Training
from ppci_nb.learners.riesz.losses import UKL, Loss, Squared
from ppci_nb.learners.riesz.problem import Objective, Problem, arm_of, arm_problems, chunks
from ppci_nb.learners.riesz.solvers import Status, solve
from ppci_nb.learners.riesz.tuning import Choice, choose_penalty


class Learned(Basis):
    """A basis of which some features were learned from the rows that they are to balance."""

    @property
    @abstractmethod
    def blind_to(self) -> Integers:
        """For each feature, the tuning fold that it was learned without, or −1 if it suits all."""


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
    reach: Floats | None = None
    """For each arm, the f beyond which the link continues along its tangent."""

    def __call__(self, points: Points) -> Floats:
        arm = arm_of(self.layout, points)
        f = self._dual(points, arm)
        if self.reach is None:
            weight = self.used[arm] * self.loss.link(f)
        else:
            seen = np.minimum(f, self.reach[arm])
            weight = self.used[arm] * (
                self.loss.link(seen) + self.loss.curvature(seen) * (f - seen)
            )
            weight = np.minimum(weight, self.loss.limits[1])
        return weight if points.factor is None else weight * points.factor

    def slope(self, points: Points) -> Floats:
        moving = self._times_slopes(self.basis.slope, points)[:, 0]
        return self.loss.curvature(self._dual(points, arm_of(self.layout, points))) * moving

    def _dual(self, points: Points, arm: Integers) -> Floats:
        every = self._times_slopes(self.basis, points)
        return every[np.arange(len(points)), arm] + self.coefficients[arm, 0]

    def _times_slopes(self, features: Callable[[Points], Floats], points: Points) -> Floats:
        slopes = np.ascontiguousarray(self.coefficients[:, 1:].T)
        runs = chunks(len(points), len(slopes))
        return np.vstack([features(points.take(rows)) @ slopes for rows in runs])


def default_loss(training: Training) -> Loss:
    return UKL() if training.signed else Squared()


def settle(problems: Sequence[Problem]) -> tuple[Loss, Floats]:
    """The loss with its open settings filled in, and ones for the arms that the estimand uses."""
    objectives = [problem.objective() for problem in problems]
    used = np.array([np.any(objective.target != 0) for objective in objectives], dtype=float)
    largest = max((each.mean_weight for each in objectives if each.total_mass > 0), default=0.0)
    loss = problems[0].loss.settled(largest if largest > 0 else 1.0)
    for arm in np.flatnonzero(used):
        where = arm_phrase(problems[0].training.layout, int(arm))
        require_solvable(replace(objectives[arm], loss=loss), where)
    return loss, used


def fit_dual_linear(
    training: Training,
    basis: Basis,
    loss: Loss,
    penalty: float | None = None,
    shared: bool = False,
    prior: Callable[[Problem], Floats | None] | None = None,
    q: float = 2.0,
    reads_arm: bool = True,
    adjust: Callable[[Problem, float], float] | None = None,
) -> DualLinear:
    """Solve each arm's problem. `prior` gives a matrix of new features for one to be solved in.

    `adjust` has the last word on a penalty that was chosen from the data.
    """
    problems = arm_problems(training, basis, loss, shared, reads_arm)
    loss, used = settle(problems)
    rows = np.zeros((len(problems), len(problems[0].parts[0].labeled_sum)))
    blind_to = basis.blind_to if isinstance(basis, Learned) else None
    if blind_to is not None and np.all(blind_to < 0):
        blind_to = None
    floored = training.signed and adjust is None
    penalties, warnings = [], []
    for arm in np.flatnonzero(used).tolist():
        problem = replace(problems[arm], loss=loss)
        matrix = None if prior is None else prior(problem)
        if matrix is not None:
            problem = problem.transformed(matrix)
        choice = (
            choose_penalty(problem, q, blind_to, floored) if penalty is None else Choice(penalty)
        )
        if penalty is None and adjust is not None:
            choice = replace(choice, penalty=adjust(problem, choice.penalty))
        where = arm_phrase(training.layout, arm)
        coefficients, arm_warnings = solve_arm(problem, choice, q, where)
        rows[arm] = coefficients if matrix is None else matrix @ coefficients
        penalties.append(choice.penalty)
        warnings += arm_warnings
    fit = DualLinear(training.layout, basis, loss, rows, used, tuple(penalties))
    fit.warnings = tuple(warnings)
    # Beyond the labeled rows, an exponential link would give one outlying new row any weight.
    if penalty is None and training.signed and not loss.quadratic:
        fit.reach = np.array(list(map(_largest_dual, problems, rows)))
    return fit


def _largest_dual(problem: Problem, coefficients: Floats) -> float:
    duals = np.concatenate([part.features @ coefficients for part in problem.parts])
    return float(duals.max()) if len(duals) else 0.0


def solve_arm(
    problem: Problem, choice: Choice, q: float, where: str
) -> tuple[Floats, list[Message]]:
    objective, loss = problem.objective(), problem.loss
    solution = solve(objective, choice.penalty, objective.start(), q=q)
    if solution.status is Status.UNBOUNDED:
        raise unbounded(loss, where, choice.penalty)
    warnings = [runaway(where)] if choice.runaway else []
    if solution.status is Status.NOT_CONVERGED:
        warnings.append(not_converged(where))
    if loss not in (Squared(), UKL()):  # These two have no edge that a weight can reach.
        weights = loss.link(objective.features @ solution.coefficients)
        owner = f"the {loss.name} loss"
        warnings += at_edges(weights, objective.mass, loss.limits, owner, where)
    return solution.coefficients, warnings


# What users are told when weights cannot be fitted, or may mislead.

_NEAR_CEILING = 0.8
_MAX_WEIGHT_AT_CEILING = 0.05
_MAX_SHARE_AT_FLOOR = 0.1


def arm_phrase(layout: Layout, arm: int) -> str:
    if layout.treatment is None or layout.continuous:
        return ""
    return f" with {layout.treatment.name} = {layout.treatment.levels[arm]}"


def require_solvable(objective: Objective, where: str) -> None:
    if objective.solvable:
        return
    if objective.total_mass == 0 or objective.mean_weight == 0:
        raise no_rows(where)
    low, high = objective.loss.limits
    raise InputError(
        f"The {objective.loss.name} loss gives weights between {low:.3g} and {high:.3g}, but those "
        f"of the labeled rows{where} must average {objective.mean_weight:.3g}. Widen its limits, "
        "or use loss='auto'.",
        code="weights-out-of-range",
        option="loss",
    )


def no_rows(where: str) -> InputError:
    return InputError(
        f"No overlap: a training fold has no labeled rows{where} that bear on the estimand, or "
        "no such rows of the target. Use fewer folds, or collect outcomes for such rows.",
        code="no-overlap",
    )


def unbounded(loss: Loss, where: str, penalty: float) -> InputError:
    high = loss.limits[1]
    below = f" with weights below {high:.3g}" if np.isfinite(high) else ""
    within = f" to within the lasso's penalty of {penalty:.3g}" if penalty else ""
    return InputError(
        f"No overlap: no weighting of the labeled rows{where} balances the target{within}{below}, "
        "so the Riesz objective is unbounded and has no minimum. Use a larger penalty or a smaller "
        "dictionary, or narrow the target population.",
        code="no-overlap",
    )


def not_converged(where: str) -> Message:
    return Message(
        f"The fit of the weights{where} did not converge, so they may not balance the target. "
        "Raise the penalty, or use a smaller dictionary.",
        "not-converged",
        option="riesz",
    )


def runaway(where: str) -> Message:
    return Message(
        f"Poor overlap: part of the target has no labeled rows{where} like it, so no weights "
        "balance it and the estimate extrapolates. Narrow the target population, or drop "
        "covariates that are not confounders.",
        "runaway-weights",
    )


def at_edges(
    weights: Floats, mass: Floats, limits: tuple[float, float], owner: str, where: str
) -> list[Message]:
    """Warnings on weights that press against the limits of `owner`, such as "the pu loss"."""
    (low, high), warnings = limits, []
    total = mass * np.abs(weights)
    floor = max(low, 0.0)
    ceiling = weights > floor + _NEAR_CEILING * (high - floor)
    if total @ ceiling > _MAX_WEIGHT_AT_CEILING * total.sum():
        warnings.append(
            Message(
                f"Weights of labeled rows{where} press against the upper bound of {owner}, so they "
                "may be too small and the interval too narrow. Raise its bound=, and check "
                "overlap.",
                "weights-at-bound",
            )
        )
    if mass @ (weights <= low + 0.01 * floor) > _MAX_SHARE_AT_FLOOR * mass.sum():
        warnings.append(
            Message(
                f"Over {_MAX_SHARE_AT_FLOOR:.0%} of the labeled rows{where} have weights at the "
                f"lower edge of {owner}, {low:.3g}. If the target has rows like them, use "
                "loss='ukl'.",
                "weights-at-bound",
            )
        )
    return warnings
