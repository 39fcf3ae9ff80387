"""Choose the penalty by held-out loss, along a warm-started path."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import takewhile
from typing import Any

import numpy as np
from scipy import linalg, sparse

from ppci_nb.arrays import Floats, Integers
from ppci_nb.learners.features.training import design_effects
from ppci_nb.learners.riesz.problem import Objective, Problem
from ppci_nb.learners.riesz.solvers import Penalty, Status, descend, ridge_path

# Relative to the objective's curvature along a typical feature.
_PATH = 10.0 ** np.arange(2, -5.1, -0.5)
_FALLBACK = 0.03
# Held-out loss favours weights that are too flat for honest intervals.
_UNDERSMOOTHING = 0.5
_ROUGH_TOLERANCE = 1e-3
_MAX_WARM_ITERATIONS = 30
_CLEARLY_WORSE = 0.05
# A lasso that cannot bring every feature within this many standard deviations lacks overlap.
_MAX_FORCED_IMBALANCE = 0.5


@dataclass(frozen=True)
class Choice:
    penalty: float
    runaway: bool = False
    """Whether there are signs that, but for the penalty, the objective has no minimum."""


def choose_penalty(
    problem: Problem, q: float = 2.0, blind_to: Integers | None = None, floored: bool = False
) -> Choice:
    """`blind_to` gives, for each feature, the one tuning fold that it was learned without.

    Other folds would flatter such a feature, so they leave it out. −1 marks one that suits all.
    A `floored` penalty counts for at least one labeled row, as held-out loss is erratic with few.
    """
    whole = problem.objective()
    if len(whole.target) == 1:
        return Choice(0.0)
    start = whole.start()
    curvature = float(whole.loss.curvature(start[:1])[0])
    gram = whole.gram
    variances = np.diag(gram)[1:] - gram[0, 1:] ** 2 / gram[0, 0]
    unit = curvature * max(float(variances.max()), 1e-6 * gram[0, 0])
    folds = _folds(problem, q, blind_to)
    strength = _strengths([whole, *(fitted for fitted, _ in folds)], unit, q)
    least = whole.curvature / unit / _independent_rows(problem, whole) if floored else 0.0

    def choice(relative: float, runaway: bool = False) -> Choice:
        return Choice(strength(max(relative, least)), runaway)

    if not folds:
        return choice(1.0)
    constant_size = whole.target[0] ** 2 / (gram[0, 0] * curvature)
    paths = [_path(fitted, q) for fitted, _ in folds]
    solutions: list[list[Floats]] = []
    losses: list[float] = []
    best = 0
    for step, relative in enumerate(_PATH):
        attempts = (path(strength(relative)) for path in paths)
        found = list(takewhile(lambda solution: solution is not None, attempts))
        if len(found) < len(folds):  # The lasso has no minimum from here on.
            spread = abs(whole.target[0]) * np.sqrt(unit / whole.curvature) or np.inf
            forced = best >= step - 1 and strength(relative) > _MAX_FORCED_IMBALANCE * spread
            return choice(max(_PATH[best] * _UNDERSMOOTHING, _PATH[max(step - 1, 0)]), forced)
        solutions.append(found)
        losses.append(float(np.mean([h.value(c) for (_, h), c in zip(folds, found, strict=True)])))
        best = int(np.argmin(losses))
        size = constant_size + losses[0] - losses[best]
        if relative < 0.2 and (len(losses) - best > 2 or losses[-2] - losses[-1] < 1e-4 * size):
            break
        # Past its best, a lasso only gathers features, and each step costs more than the last.
        if q < 2 and constant_size and losses[-1] - losses[best] > _CLEARLY_WORSE * size:
            break
    else:
        if losses[-2] - losses[-1] > 0.02 * size:
            return choice(_FALLBACK, runaway=True)
    apart = problem.training.signed and all(map(_separates, folds, solutions[best]))
    return choice(_PATH[best] * _UNDERSMOOTHING, apart)


def _independent_rows(problem: Problem, whole: Objective) -> float:
    """How many rows the arm is worth, given its weights and its most clustered covariate."""
    rows = whole.total_mass**2 / float(whole.mass @ whole.mass)
    if problem.training.inner_folds[0].labeled.cluster is None:
        return rows
    sample = problem.training.labeled
    return max(rows / design_effects(sample, sample.points.z).max(initial=1.0), 1.0)


def _separates(fold: tuple[Objective, Objective], coefficients: Floats) -> bool:
    """Whether the held-out target's mean of f lies above f at every labeled row.

    No positive weights can then balance f. As f did not see that target, noise will not do this.
    """
    fitted, held = fold
    if held.target[0] <= 0:
        return False
    mean = held.target @ coefficients / held.target[0]
    below = mean - 1e-6 * (abs(mean) + fitted.size / fitted.curvature)
    return all(
        np.all(part.features @ coefficients < below) for part in (*held.parts, *fitted.parts)
    )


def _strengths(objectives: list[Objective], unit: float, q: float) -> Callable[[float], float]:
    """From r to the penalty that shrinks the least balanced feature's coefficient by 1 + r."""
    if q == 2:
        return lambda relative: unit * relative
    imbalance = max(
        max(np.abs(each.at(each.start()).gradient()).max(), 1e-6 * each.size) for each in objectives
    )

    def strength(relative: float) -> float:
        shrunk = imbalance / unit / (1 + relative)
        return float(imbalance * relative / (1 + relative) / shrunk ** (q - 1))

    return strength


def _path(objective: Objective, q: float) -> Callable[[float], Any]:
    """Solutions at falling penalties, each begun at the last. None where a lasso finds none."""
    if objective.loss.quadratic and q == 2:
        return ridge_path(objective)
    last = objective.start()

    def solution(penalty: float) -> Floats | None:
        nonlocal last
        found = descend(
            objective, Penalty.of(penalty, q), last, _ROUGH_TOLERANCE, _MAX_WARM_ITERATIONS
        )
        last = found.coefficients
        return None if q == 1 and found.status is not Status.CONVERGED else last

    return solution


def _folds(
    problem: Problem, q: float, blind_to: Integers | None
) -> list[tuple[Objective, Objective]]:
    """The objectives to fit and to score, for each tuning fold."""
    if q == 2 and blind_to is None:
        problem = _narrowed(problem)
    folds = []
    for fold, (rest, held) in enumerate(problem.training.tuning_folds()):
        fair = problem if blind_to is None else problem.transformed(_selector(blind_to, fold))
        if (fitted := fair.objective(rest)).solvable:
            folds.append((fitted, fair.objective(held)))
    return folds


def _selector(blind_to: Integers, fold: int) -> Floats:
    """Keeps the features that are fair to `fold`, enlarged to stand in for those left out."""
    is_blind = blind_to == fold
    enlargement = np.sqrt(len(np.unique(blind_to[blind_to >= 0])))
    scales = np.append(1.0, np.where(is_blind, enlargement, blind_to < 0))
    return sparse.diags_array(scales, format="csc")[:, np.flatnonzero(scales)]


def _narrowed(problem: Problem) -> Problem:
    """With more features than rows, rotate into the span that holds every ridge solution."""
    parts = problem.parts
    rank = sum(len(part.mass) + 2 for part in parts)
    if 1.5 * rank > len(parts[0].labeled_sum) or sparse.issparse(parts[0].features):
        return problem
    rows = np.vstack([x for p in parts for x in (p.features, p.labeled_sum, p.unlabeled_sum)])
    return problem.transformed(linalg.block_diag(1.0, np.linalg.qr(rows[:, 1:].T)[0]))
