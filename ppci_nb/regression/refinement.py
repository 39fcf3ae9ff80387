"""Fit the parameters that a smoother's terms are not linear in: directions and thresholds."""

from dataclasses import replace

import numpy as np

from ppci_nb.data.records import Floats, Points
from ppci_nb.features.bases import DOSE, Box, Columns
from ppci_nb.features.smooth import Spline
from ppci_nb.regression.evidence import FREE, Moments, maximise_evidence
from ppci_nb.regression.smoother import Effect, Smoother

LEAST_REGION_ROWS = 12
_LEAST_CURVATURE = 20.0
_PURSUIT_STEPS = 5


def pursue(x: Floats, y: Floats, weight: Floats, direction: Floats, knots: int) -> Floats:
    """Gauss-Newton steps towards the direction β for which y is some curve in xᵀβ.

    Where y is not clearly curved along the given direction, that direction is kept.
    """
    root, size = np.sqrt(weight)[:, None], float(weight.sum())

    def fit(free: Floats, penalised: Floats, response: Floats) -> tuple[Floats, float]:
        design, target = root * np.column_stack([free, penalised]), root[:, 0] * response
        moments = Moments(design.T @ design, design.T @ target, float(target @ target), size)
        groups = np.repeat([FREE, 1], [free.shape[1], penalised.shape[1]])
        posterior = maximise_evidence(moments, groups, np.full(2, 0.1), 0.1, iterations=6)
        return posterior.coefficients, posterior.noise

    for step in range(_PURSUIT_STEPS):
        direction = direction / np.std(x @ direction)
        index = Points(x @ direction, np.empty((len(x), 0)))
        spline = Spline.fit(Columns((DOSE,)), index, knots)
        line, curves = np.column_stack([np.ones(len(x)), index.d]), spline(index)
        coefficients, noise = fit(line, curves, y)
        bend = curves @ coefficients[2:]
        if step == 0 and weight @ bend**2 < _LEAST_CURVATURE * noise:
            break
        slope = coefficients[1] + spline.slope(index) @ coefficients[2:]
        working = y - bend - coefficients[1] * index.d + slope * index.d
        moved = fit(line[:, :1], slope[:, None] * x, working)[0][1:]
        if np.std(x @ moved) < 0.1:
            break
        direction = moved
    return direction


def recut(smoother: Smoother, number: int) -> Effect:
    """A region with each threshold moved to its posterior mean, given the rest of the fit."""
    effect = smoother.effects[number]
    assert isinstance(effect.basis, Box)
    points, conditions = smoother.points, list(effect.basis.conditions)
    height = smoother.modifiers @ smoother.coefficients[:, smoother.owner == number][:, 0]
    without = smoother.eta - height * effect.values[:, 0]
    gain = smoother.log_likelihood(without + height) - smoother.log_likelihood(without)
    for place, (j, _, above) in enumerate(conditions):
        others = Box((*conditions[:place], *conditions[place + 1 :], (j, -np.inf, True)))
        rows = np.flatnonzero(others(points)[:, 0])
        rows = rows[np.argsort(points.z[rows, j])]
        z, below = points.z[rows, j], np.cumsum(gain[rows])[:-1]
        gaps = np.flatnonzero(np.diff(z) > 0)
        gaps = gaps[(len(z) - 1 - gaps if above else gaps + 1) >= LEAST_REGION_ROWS]
        if len(gaps):
            fits = -below[gaps] if above else below[gaps]
            chances = np.exp(fits - fits.max())
            cut = np.average((z[gaps] + z[gaps + 1]) / 2, weights=chances)
            conditions[place] = (j, float(cut), above)
    box = Box(tuple(conditions))
    return replace(effect, basis=box, values=box(points))
