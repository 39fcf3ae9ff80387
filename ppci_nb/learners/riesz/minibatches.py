"""The dual objective on minibatches from both samples, as a network is trained on it."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ppci_nb.arrays import Floats, Integers
from ppci_nb.learners.features.bases import Stack
from ppci_nb.learners.features.training import Training
from ppci_nb.learners.networks.perceptron import Array, Net
from ppci_nb.learners.networks.training import BATCH, Rows, weighted_draw
from ppci_nb.learners.riesz.losses import Loss
from ppci_nb.learners.riesz.problem import arm_indicators, arm_of, labeled_mass, signed_coefficient

_KNOTS = 2048
_MAX_TERMS = 4
_MAX_HELD_OUT_POINTS = 40_000


class Dual(NamedTuple):
    """f = clip(centre + unit × output) for each arm, and the conjugate over that range.

    The conjugate is a table of Taylor series, so one compiled step serves every loss.
    """

    centre: Array
    unit: Array
    low: Array
    high: Array
    knots: Array
    series: Array
    correction: Array
    """1 / R for the non-negative correction, or zero."""
    worth: Array
    """Brings the loss to the order of one, whatever the estimand's units."""

    @classmethod
    def of(cls, loss: Loss, correction: Floats, worth: float, *arms: Floats) -> Dual:
        """`arms` are the centres, the units, and the lowest and highest values of f."""
        knots = np.linspace(arms[2].min(), arms[3].max(), _KNOTS)
        values = loss.conjugate(knots)
        # The correction needs g* ≥ 0, and a constant changes nothing else.
        series = [values - min(values.min(), 0), loss.link(knots), loss.curvature(knots) / 2]
        parts = (*arms, knots, np.column_stack(series), correction, np.array(worth))
        return cls(*(part.astype(np.float32) for part in parts))

    def clipped(self, xp: Any, outputs: Array) -> Array:
        return xp.clip(self.centre + self.unit * outputs, self.low, self.high)

    def slope(self, xp: Any, outputs: Array, slopes: Array) -> Array:
        f = self.clipped(xp, outputs)
        return self.unit * slopes * ((self.low < f) & (f < self.high))

    def conjugate(self, xp: Any, f: Array) -> Array:
        place = (f - self.knots[0]) / (self.knots[-1] - self.knots[0]) * (_KNOTS - 1)
        nearest = xp.round(place).astype(xp.int32)
        series, step = self.series[nearest], f - self.knots[nearest]
        return series[..., 0] + step * (series[..., 1] + step * series[..., 2])


class Batch(NamedTuple):
    """Inputs, and for each a coefficient on every arm's output."""

    labeled: Array
    mass: Array
    target: Array
    on_value: Array
    on_slope: Array | None


def dual_loss(net: Net, batch: Batch, dual: Dual) -> Array:
    """max(0, mean |h| b − L(s b) / R) + L(s (b / R − f)), for b = g*(f).

    NumPy scores held-out rows, which cannot be overfitted and so need no correction.
    """
    xp = net.xp
    at_labeled = dual.clipped(xp, net.outputs(batch.labeled)[0])
    outputs, slopes = net.outputs(batch.target, sloped=batch.on_slope is not None)
    at_target = dual.clipped(xp, outputs)
    reward = xp.sum(batch.on_value * at_target)
    if batch.on_slope is not None:
        reward += xp.sum(batch.on_slope * dual.slope(xp, outputs, slopes))
    cost = xp.sum(batch.mass * dual.conjugate(xp, at_labeled), axis=0)
    if xp is not np:
        least = xp.sum(batch.on_value * dual.conjugate(xp, at_target), axis=0) * dual.correction
        cost = xp.maximum(cost, least)
    return (xp.sum(cost) - reward) * dual.worth


class DualRows(Rows):
    """The labeled rows, and the rows of the target with every term of the estimand."""

    def __init__(self, training: Training, inputs: Stack) -> None:
        self.layout, sample = training.layout, training.labeled
        mass = labeled_mass(sample) / training.labeled_weight
        self.x = inputs(sample.points).astype(np.float32)
        self.mass, self.ends = mass, np.cumsum(mass)
        self.arm = arm_indicators(self.layout, sample.points).T.astype(np.float32)

        terms = training.terms
        # Terms mostly share their covariates, which are held once.
        distinct = {id(term.points.z): term.points for term in terms}
        self.z = np.array([inputs.parts[1](p) for p in distinct.values()], dtype=np.float32)
        self.source = np.array([list(distinct).index(id(term.points.z)) for term in terms])
        self.d = np.array([term.points.d for term in terms], dtype=np.float32)
        self.term_arm = np.array([arm_of(self.layout, term.points) for term in terms])
        self.is_slope = np.array([term.is_slope for term in terms])
        self.coefficient = np.array([signed_coefficient(term) for term in terms])
        self.size = np.abs(self.coefficient).sum(axis=0)
        self.target_ends = np.cumsum(self.size)

    def draw(self, rng: np.random.Generator) -> Batch:
        own, rows = weighted_draw(self.ends, rng), weighted_draw(self.target_ends, rng)[..., None]
        mass = self.arm[own] * np.float32(self.ends[-1] / BATCH)
        if len(self.source) <= _MAX_TERMS:  # Together, so that the noise in a difference cancels.
            terms = np.arange(len(self.source))
            shares = self.coefficient[terms, rows] / np.maximum(self.size[rows], 1e-300)
        else:
            ends = np.cumsum(np.abs(self.coefficient[:, rows]), axis=0)
            spots = (rng.random(rows.shape) + np.arange(_MAX_TERMS)) / _MAX_TERMS * ends[-1]
            terms = np.sum(ends[:-1] <= spots, axis=0)
            shares = np.sign(self.coefficient[terms, rows]) / _MAX_TERMS
        target = self._target(terms, rows, shares * (self.target_ends[-1] / BATCH))
        return Batch(self.x[own], mass, *target)

    def whole(self) -> Batch:
        stride = 1 + self.coefficient.size // _MAX_HELD_OUT_POINTS
        terms, rows = np.arange(len(self.source)), np.arange(0, len(self.size), stride)[:, None]
        enlarged = self.target_ends[-1] / max(self.size[rows].sum(), 1e-300)
        target = self._target(terms, rows, self.coefficient[terms, rows] * enlarged)
        return Batch(self.x, self.arm * self.mass[:, None], *target)

    def _target(self, terms: Integers, rows: Integers, coefficient: Floats) -> tuple[Array, ...]:
        """Inputs and coefficients, with the last axes of `rows` and `terms` joined into one."""
        x = self.z[self.source[terms], rows]
        if self.layout.continuous:
            x = np.concatenate([self.d[terms, rows][..., None], x], axis=-1)
        on_arm = np.eye(self.layout.arms)[self.term_arm[terms, rows]] * coefficient[..., None]
        sloped = self.is_slope[terms][..., None]

        def flat(values: Array) -> Array:
            *leading, count, each, width = values.shape
            return values.reshape(*leading, count * each, width).astype(np.float32, copy=False)

        return (
            flat(x),
            flat(on_arm * ~sloped),
            flat(on_arm * sloped) if self.is_slope.any() else None,
        )
