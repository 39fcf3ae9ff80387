"""Networks for the representer: trained end to end, or frozen and used as a dictionary."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np

from ppci_nb.arrays import Floats, Integers
from ppci_nb.data.layout import Layout
from ppci_nb.data.points import Points
from ppci_nb.errors import InputError, Message
from ppci_nb.learners.arguments import refusal, require_number
from ppci_nb.learners.features.bases import Affine, Basis, Monomials, Stack
from ppci_nb.learners.features.training import Fitted, Training
from ppci_nb.learners.networks.fitting import BATCH, Rows, train, weighted_draw
from ppci_nb.learners.networks.perceptron import (
    Array,
    Ensemble,
    HiddenLayer,
    Net,
    Network,
    network_inputs,
)
from ppci_nb.learners.regression import neural as outcome
from ppci_nb.learners.regression.base import Regression
from ppci_nb.learners.riesz.dictionaries import Aim, Dictionary
from ppci_nb.learners.riesz.dual import arm_phrase, at_edges, default_loss, no_rows, settle
from ppci_nb.learners.riesz.losses import Loss, described
from ppci_nb.learners.riesz.problem import (
    arm_indicators,
    arm_of,
    arm_problems,
    labeled_mass,
    signed_coefficient,
)

_BOUND_IN_TYPICAL_WEIGHTS = 20.0
_NEAR = 1e-3


@dataclass(eq=False)
class _NetworkWeights(Fitted):
    layout: Layout
    ensemble: Ensemble
    loss: Loss
    dual: Dual
    used: Floats

    def __call__(self, points: Points) -> Floats:
        weight = self.sizes(points)
        return weight if points.factor is None else weight * points.factor

    def sizes(self, points: Points) -> Floats:
        arm = arm_of(self.layout, points)
        f = self.dual.clipped(np, self.ensemble(points))[np.arange(len(points)), arm]
        return self.used[arm] * self.loss.link(f)

    def slope(self, points: Points) -> Floats:
        outputs = self.ensemble(points)
        moving = self.dual.slope(np, outputs, self.ensemble.slope(points))
        return (self.loss.curvature(self.dual.clipped(np, outputs)) * moving)[:, 0]


@dataclass(frozen=True, kw_only=True)
class Embedding(Network, Dictionary):
    """The last hidden layers of a network for the weights and one for the outcome, frozen.

    The weights are then a convex fit on these features and the columns. Without outcomes the
    second network is left out. The settings are those of `Neural`.
    """

    name = "embedding"
    prose = "embedding features"
    reads_outcomes = True
    reads_arm = False
    thread_safe = False

    @property
    def smooth(self) -> bool:  # type: ignore[override]
        return self.activation != "relu"

    def fit(self, training: Training, outcome_fit: Regression | None, seed: int) -> Basis:
        settings = {each.name: getattr(self, each.name) for each in fields(Network)}
        sample = training.labeled
        weights = Neural(**settings).train(training, default_loss(training), seed, members=1)
        ensembles = [weights.ensemble]
        if outcome_fit is not None and not np.isnan(sample.y).any():
            learner = outcome.Neural(Network(**settings), members=1)
            ensembles.append(learner.fit(training, seed + 1).ensemble)
        inputs, hidden = weights.ensemble.inputs, Stack(tuple(map(HiddenLayer, ensembles)))
        values, columns = hidden(sample.points), inputs(sample.points).shape[1]
        # One scale for all, as standardising would magnify units that are nearly always off.
        scale = np.sqrt(columns / max(values.var(axis=0).sum(), 1e-12))
        return Stack((inputs, Affine(hidden, values.mean(axis=0), np.array([scale]))))


@dataclass(frozen=True, kw_only=True)
class Neural(Network, Dictionary):
    """Clipped networks, trained on the dual objective with minibatches from both samples.

    One is trained for each tuning fold. They stop together once `patience` epochs have not lowered
    the held-out loss, and are averaged. With `patience=None` a single one trains on all the rows
    for all its `epochs`. An epoch draws at least 2,048 rows. The optimiser is AdamW, and there is
    no `penalty`. `activation="auto"` is "relu", or "silu" with a continuous treatment.

    Weights are clipped at `bound`, by default 20 times their typical size. `nonnegative` applies
    the non-negative correction for that bound; by default, wherever the weights' sign is known.
    """

    bound: float | None = None
    nonnegative: bool | None = None
    name = "neural"
    thread_safe = False

    def __post_init__(self) -> None:
        super().__post_init__()
        require_number(self, "bound", optional=True)
        if not isinstance(self.nonnegative, bool | None):
            raise refusal(self, "nonnegative", "True or False", optional=True)

    @property
    def smooth(self) -> bool:  # type: ignore[override]
        return self.activation != "relu"

    def fit(self, training: Training, outcome_fit: Regression | None, seed: int) -> Basis:
        raise TypeError("A network trained end to end has no fixed basis")

    def learn(
        self, training: Training, outcome_fit: Regression | None, seed: int, aim: Aim
    ) -> Fitted:
        fit = self.train(training, aim.loss or default_loss(training), seed)
        fit.description = described(f"neural network, {fit.ensemble.activation}", fit.loss)
        sample, warnings = training.labeled, []
        sizes, arms = np.abs(fit.sizes(sample.points)), arm_of(fit.layout, sample.points)
        for arm in np.flatnonzero(fit.used).tolist():
            limits = -np.inf, float(fit.loss.link(fit.dual.high.astype(float))[arm])
            mass, where = labeled_mass(sample) * (arms == arm), arm_phrase(fit.layout, arm)
            warnings += at_edges(sizes, mass, limits, "the network", where)
        if fit.ensemble.still_improving:
            warnings.append(
                Message(
                    "The network for the weights did not converge: its held-out loss was still "
                    f"falling after {self.epochs} epochs. Raise its epochs=, and check overlap.",
                    "not-converged",
                    option="riesz",
                )
            )
        fit.warnings = tuple(warnings)
        return fit

    def train(
        self, training: Training, loss: Loss, seed: int, members: int | None = None
    ) -> _NetworkWeights:
        if self.nonnegative and not training.signed:
            raise InputError(
                "The non-negative correction needs weights of known sign, and the sign of this "
                "estimand's weights is unknown. Leave nonnegative at None.",
                code="unsupported",
                option="riesz",
            )
        inputs = network_inputs(training.layout, training.labeled.points)
        loss, used, dual = self._ranges(training, inputs, loss)
        ensemble = train(
            self,
            training,
            inputs,
            lambda rows: DualRows(rows, inputs),
            dual_loss,
            dual,
            seed,
            members,
        )
        return _NetworkWeights(training.layout, ensemble, loss, dual, used)

    def _ranges(self, training: Training, inputs: Basis, loss: Loss) -> tuple[Loss, Floats, Dual]:
        """Centre, scale and clip each arm's output to suit the size of its weights."""
        points = training.labeled.points
        squares = [(j, j) for j in range(inputs(points.take(slice(1))).shape[1])]
        probes = Affine.standardising(Stack((inputs, Monomials(inputs, squares))), points)
        problems = arm_problems(training, probes, loss, reads_arm=False)
        loss, used = settle(problems)
        objectives = [
            problems[arm if use else used.argmax()].objective() for arm, use in enumerate(used)
        ]
        if not used.any():
            raise no_rows("")
        mean = np.array([each.mean_weight for each in objectives])
        # Weights of unknown sign average zero, but are as large as the moments that they match.
        moments = np.array([each.size / each.total_mass for each in objectives])
        typical = mean if training.signed else 2 * moments
        bound = (
            np.full_like(mean, self.bound) if self.bound else _BOUND_IN_TYPICAL_WEIGHTS * typical
        )
        if np.any(bound <= np.abs(mean)):
            raise InputError(
                f"The weights must average {np.abs(mean).max():.3g}, so bound={self.bound:g} "
                "cannot represent them. Raise it.",
                code="weights-out-of-range",
                option="riesz",
            )
        low, high = loss.limits
        lowest = np.maximum(-bound, low + _NEAR * (mean - low)) if np.isfinite(low) else -bound
        highest = np.minimum(bound, high - _NEAR * (high - mean)) if np.isfinite(high) else bound
        centre, *ends = (np.array([loss.inverse(w) for w in ws]) for ws in (mean, lowest, highest))
        unit = typical / np.maximum(loss.curvature(centre), 1e-6)
        corrected = training.signed and self.nonnegative is not False
        worth = 1 / float(np.max(unit * typical * [each.total_mass for each in objectives]))
        return loss, used, Dual.of(loss, corrected / highest, worth, centre, unit, *ends)


# The dual objective on minibatches from both samples, as a network is trained on it.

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
        labeled, rows = (
            weighted_draw(self.ends, rng),
            weighted_draw(self.target_ends, rng)[..., None],
        )
        mass = self.arm[labeled] * np.float32(self.ends[-1] / BATCH)
        if len(self.source) <= _MAX_TERMS:  # Together, so that the noise in a difference cancels.
            terms = np.arange(len(self.source))
            shares = self.coefficient[terms, rows] / np.maximum(self.size[rows], 1e-300)
        else:
            ends = np.cumsum(np.abs(self.coefficient[:, rows]), axis=0)
            spots = (rng.random(rows.shape) + np.arange(_MAX_TERMS)) / _MAX_TERMS * ends[-1]
            terms = np.sum(ends[:-1] <= spots, axis=0)
            shares = np.sign(self.coefficient[terms, rows]) / _MAX_TERMS
        target = self._target(terms, rows, shares * (self.target_ends[-1] / BATCH))
        return Batch(self.x[labeled], mass, *target)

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
