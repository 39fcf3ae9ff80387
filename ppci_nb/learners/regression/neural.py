"""An ensemble of small networks, with an output for each arm."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import expit, logit

from ppci_nb.arrays import Floats
from ppci_nb.data.points import Points
from ppci_nb.learners.features.bases import Basis
from ppci_nb.learners.features.training import Training
from ppci_nb.learners.networks.fitting import BATCH, Rows, train, weighted_draw
from ppci_nb.learners.networks.perceptron import Ensemble, Net, Network, network_inputs
from ppci_nb.learners.regression.base import Regression, RegressionLearner, outcome_scale
from ppci_nb.wording import Description


@dataclass(frozen=True)
class Neural(RegressionLearner):
    """Least squares, or the logistic loss for a binary or bounded outcome."""

    network: Network = field(default_factory=Network)
    members: int | None = None
    smooth = True
    thread_safe = False

    def fit(self, training: Training, seed: int) -> "NetworkRegression":
        sample, bounds = training.labeled, training.bounds
        center, spread = outcome_scale(sample.y, sample.weight)
        offset = 0.0
        if bounds is not None:
            offset = float(logit(np.clip((center - bounds[0]) / np.ptp(bounds), 1e-4, 1 - 1e-4)))
            center, spread = bounds[0], float(np.ptp(bounds))
        inputs = network_inputs(training.layout, sample.points)
        ensemble = train(
            self.network,
            training,
            inputs,
            lambda part: _Outcomes(part, inputs, center, spread),
            _squared_error if bounds is None else _cross_entropy,
            np.float32(offset),
            seed,
            self.members,
        )
        fit = NetworkRegression(ensemble, center, spread, None if bounds is None else offset)
        fit.description = Description(
            f"neural network, {ensemble.activation}, stopped early",
            f"neural networks ({ensemble.activation}) with early stopping",
        )
        return fit


@dataclass(eq=False)
class NetworkRegression(Regression):
    ensemble: Ensemble
    center: float
    spread: float
    log_odds: float | None
    """What is added to the output of a logistic network."""

    def __call__(self, points: Points) -> Floats:
        return self.center + self.spread * self._standardised(points)

    def slope(self, points: Points) -> Floats:
        slope = self.spread * self.ensemble.slope(points)[:, 0]
        if self.log_odds is None:
            return slope
        share = self._standardised(points)
        return slope * share * (1 - share)

    def _standardised(self, points: Points) -> Floats:
        every = self.ensemble(points)
        output = every[np.arange(len(points)), points.d.astype(int) if every.shape[1] > 1 else 0]
        return output if self.log_odds is None else expit(self.log_odds + output)


class _Outcomes(Rows):
    def __init__(self, training: Training, inputs: Basis, center: float, spread: float) -> None:
        sample, arms = training.labeled, training.layout.arms
        arm = np.eye(arms)[sample.points.d.astype(int)] if arms > 1 else np.ones((len(sample), 1))
        columns = inputs(sample.points), arm, (sample.y[:, None] - center) / spread
        self.x, self.arm, self.y = (column.astype(np.float32) for column in columns)
        self.weight, self.ends = sample.weight, np.cumsum(sample.weight)

    def draw(self, rng: np.random.Generator) -> Any:
        rows = weighted_draw(self.ends, rng)
        return self.x[rows], self.arm[rows] / BATCH, self.y[rows]

    def whole(self) -> Any:
        return self.x, self.arm * (self.weight / self.ends[-1])[:, None], self.y


def _squared_error(net: Net, batch: Any, offset: Any) -> Any:
    x, share, y = batch
    return net.xp.sum(share * (net.outputs(x)[0] - y) ** 2)


def _cross_entropy(net: Net, batch: Any, offset: Any) -> Any:
    x, share, y = batch
    log_odds = offset + net.outputs(x)[0]
    return net.xp.sum(share * (net.xp.logaddexp(0.0, log_odds) - y * log_odds))
