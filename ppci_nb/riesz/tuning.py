"""Choose the penalty by held-out loss, along a warm-started path."""

from dataclasses import dataclass

import numpy as np

from ppci_nb.riesz.problem import Problem
from ppci_nb.riesz.solvers import solve

# Relative to the objective's curvature along a typical feature.
_PATH = 10.0 ** np.arange(2, -5.1, -0.5)
_FALLBACK = 0.03
# Held-out loss favours weights that are too flat for honest intervals.
_UNDERSMOOTHING = 0.5


@dataclass(frozen=True)
class Choice:
    penalty: float
    runaway: bool = False
    """Held-out loss kept falling as the penalty vanished, as it does without overlap."""


def choose_penalty(problem: Problem) -> Choice:
    whole = problem.objective()
    if len(whole.target) == 1:
        return Choice(0.0)
    start = whole.start()
    curvature = float(whole.loss.curvature(start[:1])[0])
    gram = whole.gram
    variances = np.diag(gram)[1:] - gram[0, 1:] ** 2 / gram[0, 0]
    unit = curvature * max(float(variances.max()), 1e-6 * gram[0, 0])
    folds = [
        (fitted, problem.objective(held))
        for rest, held in problem.training.tuning_folds()
        if (fitted := problem.objective(rest)).solvable
    ]
    if not folds:
        return Choice(unit)
    constant_size = whole.target[0] ** 2 / (gram[0, 0] * curvature)
    coefficients = [fitted.start() for fitted, _ in folds]
    losses: list[float] = []
    for relative in _PATH:
        coefficients = [
            solve(fitted, unit * relative, warm, tolerance=1e-3).coefficients
            for (fitted, _), warm in zip(folds, coefficients, strict=True)
        ]
        held_out = [held.value(c) for (_, held), c in zip(folds, coefficients, strict=True)]
        losses.append(float(np.mean(held_out)))
        best = int(np.argmin(losses))
        size = constant_size + losses[0] - losses[best]
        if relative < 0.2 and (len(losses) - best > 2 or losses[-2] - losses[-1] < 1e-4 * size):
            break
    else:
        if losses[-2] - losses[-1] > 0.02 * size:
            return Choice(unit * _FALLBACK, runaway=True)
    return Choice(unit * _PATH[best] * _UNDERSMOOTHING)
