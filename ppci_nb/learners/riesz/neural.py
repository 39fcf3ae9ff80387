"""Networks for the representer: trained end to end, or frozen and used as a dictionary."""

from dataclasses import dataclass, fields

import numpy as np

from ppci_nb.arrays import Floats
from ppci_nb.data.layout import Layout
from ppci_nb.data.points import Points
from ppci_nb.errors import InputError, Message
from ppci_nb.learners.features.bases import Affine, Basis, Monomials, Stack
from ppci_nb.learners.features.fitted import Fitted
from ppci_nb.learners.features.settings import refusal, require_number
from ppci_nb.learners.features.training import Training
from ppci_nb.learners.networks.perceptron import Ensemble, Observability, network_inputs
from ppci_nb.learners.networks.settings import Network
from ppci_nb.learners.networks.training import train
from ppci_nb.learners.regression import neural as outcome
from ppci_nb.learners.regression.base import Regression
from ppci_nb.learners.riesz import verdicts
from ppci_nb.learners.riesz.dictionaries import Aim, Dictionary
from ppci_nb.learners.riesz.dual import default_loss, settle
from ppci_nb.learners.riesz.losses import Loss
from ppci_nb.learners.riesz.minibatches import Dual, DualRows, dual_loss
from ppci_nb.learners.riesz.problem import arm_of, arm_problems, labeled_mass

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
        inputs, hidden = weights.ensemble.inputs, Stack(tuple(map(Observability, ensembles)))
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
        fit.description = f"neural network, {fit.ensemble.activation}, {fit.loss.name} loss"
        sample, warnings = training.labeled, []
        sizes, arms = np.abs(fit.sizes(sample.points)), arm_of(fit.layout, sample.points)
        for arm in np.flatnonzero(fit.used).tolist():
            limits = -np.inf, float(fit.loss.link(fit.dual.high.astype(float))[arm])
            mass, where = labeled_mass(sample) * (arms == arm), verdicts.arm_phrase(fit.layout, arm)
            warnings += verdicts.at_edges(sizes, mass, limits, "the network", where)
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
            raise verdicts.no_rows("")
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
