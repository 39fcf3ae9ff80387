"""Projection pursuit: the one direction along which an outcome is curved."""

import numpy as np

from ppci_nb.data.records import Floats, Points
from ppci_nb.features.bases import DOSE, Columns
from ppci_nb.features.smooth import Spline
from ppci_nb.regression.evidence import FREE, Moments, maximise_evidence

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
