"""Choose the penalty by held-out loss, along a warm-started path."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from ppci_nb.data.records import Floats, Integers
from ppci_nb.riesz.penalties import Penalty
from ppci_nb.riesz.problem import Objective, Problem
from ppci_nb.riesz.solvers import Status, descend, ridge_path

# Relative to the objective's curvature along a typical feature.
_PATH = 10.0 ** np.arange(2, -5.1, -0.5)
_FALLBACK = 0.03
# Held-out loss favours weights that are too flat for honest intervals.
_UNDERSMOOTHING = 0.5
_ROUGH_TOLERANCE = 1e-3
# A lasso that cannot bring every feature within this many standard deviations lacks overlap.
_MOST_FORCED_IMBALANCE = 0.5


@dataclass(frozen=True)
class Choice:
    penalty: float
    runaway: bool = False
    """Whether there are signs that, but for the penalty, the objective has no minimum."""


def choose_penalty(problem: Problem, q: float = 2.0, blind_to: Integers | None = None) -> Choice:
    """`blind_to` gives, for each feature, the one tuning fold that it was learned without.

    Other folds would flatter such a feature, so they leave it out. −1 marks one that suits all.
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
    if not folds:
        return Choice(strength(1.0))
    constant_size = whole.target[0] ** 2 / (gram[0, 0] * curvature)
    paths = [_path(fitted, q) for fitted, _ in folds]
    solutions: list[list[Floats | None]] = []
    losses: list[float] = []
    for relative in _PATH:
        penalty = strength(relative)
        solutions.append([path(penalty) for path in paths])
        losses.append(float(np.mean(list(map(_loss, folds, solutions[-1])))))
        best = int(np.argmin(losses))
        if np.isinf(losses[-1]) and q == 1:  # The lasso has no minimum from here on.
            reached = strength(_PATH[max(len(losses) - 2, 0)])
            spread = abs(whole.target[0]) * np.sqrt(unit / whole.curvature) or np.inf
            forced = best >= len(losses) - 2 and penalty > _MOST_FORCED_IMBALANCE * spread
            return Choice(max(strength(_PATH[best] * _UNDERSMOOTHING), reached), forced)
        size = constant_size + losses[0] - losses[best]
        if relative < 0.2 and (len(losses) - best > 2 or losses[-2] - losses[-1] < 1e-4 * size):
            break
    else:
        if losses[-2] - losses[-1] > 0.02 * size:
            return Choice(strength(_FALLBACK), runaway=True)
    apart = problem.training.signed and all(map(_separates, folds, solutions[best]))
    return Choice(strength(_PATH[best] * _UNDERSMOOTHING), apart)


def _loss(fold: tuple[Objective, Objective], coefficients: Floats | None) -> float:
    return np.inf if coefficients is None else fold[1].value(coefficients)


def _separates(fold: tuple[Objective, Objective], coefficients: Floats | None) -> bool:
    """Whether the held-out target's mean of f lies above f at every labeled row.

    No positive weights can then balance f. As f did not see that target, chance will not do this.
    """
    fitted, held = fold
    if coefficients is None or held.target[0] <= 0:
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


def _path(objective: Objective, q: float) -> Callable[[float], Floats | None]:
    """Solutions at falling penalties, each begun at the last. None where a lasso finds none."""
    if objective.loss.quadratic and q == 2:
        return ridge_path(objective)
    last = objective.start()

    def solution(penalty: float) -> Floats | None:
        nonlocal last
        found = descend(objective, Penalty.of(penalty, q), last, _ROUGH_TOLERANCE)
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
    own = blind_to == fold
    enlargement = np.sqrt(len(np.unique(blind_to[blind_to >= 0])))
    scales = np.append(1.0, np.where(own, enlargement, blind_to < 0))
    return sparse.diags_array(scales, format="csc")[:, np.flatnonzero(scales)]


def _narrowed(problem: Problem) -> Problem:
    """With more features than rows, rotate into the span that holds every ridge solution."""
    parts = problem.parts
    rank = sum(len(part.mass) + 2 for part in parts)
    if 1.5 * rank > len(parts[0].labeled_sum) or sparse.issparse(parts[0].features):
        return problem
    rows = np.vstack([x for p in parts for x in (p.features, p.labeled_sum, p.unlabeled_sum)])
    return problem.transformed(linalg.block_diag(1.0, np.linalg.qr(rows[:, 1:].T)[0]))
