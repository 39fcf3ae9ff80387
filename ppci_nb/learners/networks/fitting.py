"""Train a network for each tuning fold, and stop them together on their held-out loss."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from ppci_nb import progress
from ppci_nb.arrays import Floats, Integers
from ppci_nb.errors import InputError
from ppci_nb.io.limits import check_size
from ppci_nb.jax_support import require_jax
from ppci_nb.learners.features.bases import Stack
from ppci_nb.learners.features.training import Training
from ppci_nb.learners.networks.perceptron import Ensemble, Net, Network, initial_weights

STEPS, BATCH = 16, 128
"""The shape of the rows that one compiled call takes. An epoch is at least one such call."""


class Rows(ABC):
    """Some inner folds of the training rows, as a loss takes them."""

    @abstractmethod
    def draw(self, rng: np.random.Generator) -> Any:
        """Arrays that hold STEPS minibatches along their first axis."""

    @abstractmethod
    def whole(self) -> Any:
        """All the rows as one batch."""


def weighted_draw(ends: Floats, rng: np.random.Generator) -> Integers:
    """STEPS × BATCH rows, by their cumulative weights, each about its due number of times."""
    grid = (rng.random() + np.arange(STEPS * BATCH)) * (ends[-1] / (STEPS * BATCH))
    rows = np.minimum(np.searchsorted(ends, grid, side="right"), len(ends) - 1)
    return rng.permutation(rows).reshape(STEPS, BATCH)


def train(
    network: Network,
    training: Training,
    inputs: Stack,
    rows: Callable[[Training], Rows],
    loss: Callable[[Net, Any, Any], Any],
    constants: Any,
    seed: int,
    members: int | None = None,
) -> Ensemble:
    """`loss(net, batch, constants)` is a module-level function that runs in NumPy and in JAX."""
    require_jax("A neural network", "The default learners do not.", "optax")
    from ppci_nb.learners.networks.adamw import advance, averaged, begin

    layout, rng = training.layout, np.random.default_rng(seed)
    sizes = [len(layout.features) + layout.continuous, *[network.width] * network.depth]
    what, most = f"A network of width {network.width}", max(sizes) * network.depth
    check_size(max(len(training.labeled), 20 * most), network.width, what, "Make it narrower.")
    activation = network.activation_for(layout)
    folds = [] if network.patience is None else list(training.tuning_folds())[:members]
    fitting = [rows(training.only(rest)) for rest, _ in folds] or [rows(training)]
    held_out = [rows(training.only(held)).whole() for _, held in folds]
    states = [begin(initial_weights(sizes, layout.arms, rng)) for _ in fitting]
    rates = float(network.learning_rate), float(network.weight_decay)
    # With too few clusters to hold any out, nothing would stop it, so it trains briefly.
    epochs = network.epochs if folds or network.patience is None else min(network.epochs, 2)
    best, least, waited = None, np.inf, 0
    with progress.stage("Training a network", None) as report:
        for _ in range(epochs):
            for _ in range(max(len(training.labeled) // (STEPS * BATCH), 1)):
                states = [
                    advance(state, part.draw(rng), constants, *rates, loss, activation)
                    for state, part in zip(states, fitting, strict=True)
                ]
            weights = [averaged(state) for state in states]
            report(1)
            if not all(np.isfinite(each.head).all() for each in weights):
                break
            score = sum(
                float(loss(Net(np, each, activation), batch, constants))
                for each, batch in zip(weights, held_out, strict=False)
            )
            waited += 1
            if score < least or not held_out:
                best, least, waited = weights, score, 0
            if waited == network.patience:
                break
    if best is None:
        raise InputError(
            "The network's training diverged. Lower its learning_rate.", code="learner-failed"
        )
    return Ensemble(inputs, best, activation, still_improving=bool(held_out) and waited == 0)
