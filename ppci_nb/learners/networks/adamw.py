"""The only compiled code: a run of AdamW steps, in single precision.

Minibatches have a fixed shape, so it is compiled once for all folds and sample sizes.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from ppci_nb.learners.networks.perceptron import Net, Weights

_AVERAGING = 0.06


class State(NamedTuple):
    weights: Weights
    average: Weights
    """A running mean of the weights, which is less noisy than they are."""
    optimiser: Any


def begin(weights: Weights) -> State:
    zeros = jax.tree.map(np.zeros_like, weights)
    return State(weights, weights, optax.ScaleByAdamState(np.zeros((), np.int32), zeros, zeros))


def averaged(state: State) -> Weights:
    return jax.tree.map(np.array, state.average)


@partial(jax.jit, static_argnames=("loss", "activation"))
def advance(
    state: State,
    batches: Any,
    constants: Any,
    rate: float,
    decay: float,
    loss: Callable[[Net, Any, Any], Any],
    activation: str,
) -> State:
    """A step for each entry along the first axis of `batches`."""
    gradient = jax.grad(lambda w, batch: loss(Net(jnp, w, activation), batch, constants))

    def step(state: State, batch: Any) -> tuple[State, None]:
        direction, optimiser = optax.scale_by_adam().update(
            gradient(state.weights, batch), state.optimiser
        )
        weights = jax.tree.map(
            lambda w, d: w - rate * (d + decay * w * (w.ndim > 1)), state.weights, direction
        )
        average = optax.incremental_update(weights, state.average, _AVERAGING)
        return State(weights, average, optimiser), None

    return jax.lax.scan(step, state, batches)[0]
