"""Projection pursuit: the one direction along which an outcome is curved."""

from dataclasses import replace

import numpy as np

from ppci_nb.arrays import Floats
from ppci_nb.data.points import Points
from ppci_nb.learners.features.bases import DOSE, Affine, Columns
from ppci_nb.learners.features.smooth import Spline
from ppci_nb.learners.regression.adaptive.smoother import Smoother
from ppci_nb.learners.regression.adaptive.terms import SHARED, Term
from ppci_nb.learners.regression.evidence import FREE, Moments, maximise_evidence

_MIN_CURVATURE = 20.0
_PURSUIT_STEPS = 5


def index_terms(smoother: Smoother, knots: int) -> dict[Term, float]:
    """Curves along each arm's linear fit, as for an outcome like exp(xᵀβ), with their hurdles."""
    lines, count = Term((smoother.inputs.dense,)), len(smoother.modifiers)
    states = [smoother.terms.get(replace(lines, modifier=k)) for k in range(count)]
    slopes = [state.coefficients for state in states if state is not None]
    if not slopes or len(slopes[0]) < 2:
        return {}
    hurdles = {}
    by_arm = smoother.layout.arms > 1 and len(slopes) == count
    for modifier in range(1, count) if by_arm else [SHARED]:
        direction = slopes[SHARED] + slopes[modifier] if by_arm else slopes[SHARED]
        rows = smoother.modifiers[modifier] > 0
        x = smoother.gram.features(lines).T[rows]
        if np.std(x @ direction) < 1e-3:
            continue
        if smoother.is_linear and len(x) > 5 * x.shape[1]:
            direction = _pursue(x, smoother.y[rows], smoother.weight[rows], direction, knots)
        curve = Spline.fit(Affine(lines.basis, 0.0, direction[:, None]), smoother.points, knots)
        # The direction was fitted to these outcomes, which flatters the curve.
        hurdles[Term((curve,), kind="index")] = 3 + np.log(x.shape[1]) + smoother.freedom.sum() / 4
    return hurdles


def _pursue(x: Floats, y: Floats, weight: Floats, direction: Floats, knots: int) -> Floats:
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
        if step == 0 and weight @ bend**2 < _MIN_CURVATURE * noise:
            break
        slope = coefficients[1] + spline.slope(index) @ coefficients[2:]
        working = y - bend - coefficients[1] * index.d + slope * index.d
        moved = fit(line[:, :1], slope[:, None] * x, working)[0][1:]
        if np.std(x @ moved) < 0.1:
            break
        direction = moved
    return direction
