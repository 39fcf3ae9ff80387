"""Stochastic variational inference, in coordinates where the posterior is roughly uncorrelated."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import SVI, Trace_ELBO

from ppci_nb.bayes.models.runtime import Potential, in_bursts, session
from ppci_nb.errors import Message
from ppci_nb.learners.regression.draws import Run

_STEPS = 1000
_FIRST_RATE, _LAST_RATE = 0.1, 0.004
_PROBES = 32
_MAX_DRIFT = 1.0


def run_svi(
    potential: Potential, data: Any, shape: tuple[int, int, int], rng: np.random.Generator
) -> Run:
    """Draws of `shape` (chains, draws, dimension) from independent normals fitted from zero."""
    begin, advance, fitted, gradient = _compiled(potential, shape[-1])
    with session():
        data = jax.device_put(data)
        state = begin(rng.integers(2**32), data)

    def run(steps: int) -> None:
        nonlocal state
        state = jax.block_until_ready(advance(state, steps, data))

    in_bursts("Approximating the posterior", _STEPS, run)
    with session():
        found = jax.device_get(fitted(state))
        centre, spread = found["centre"], np.exp(found["log_spread"])
        probes = spread * rng.standard_normal((_PROBES, shape[-1]))
        slopes = np.array([gradient(centre + probe, data) for probe in (*probes, *-probes)])
    # At the optimum the mean gradient is zero. Times the spread, it is the distance left to go.
    drift = np.abs(slopes.mean(axis=0)) - 3 * slopes.std(axis=0) / np.sqrt(len(slopes))
    warnings: tuple[Message, ...] = ()
    if not np.all(drift * spread < _MAX_DRIFT):
        warnings = (
            Message(
                "SVI did not converge, so its draws do not describe the model's posterior. Use "
                "ppci.Bayes(sampler='nuts').",
                "not-converged",
                option="regression",
            ),
        )
    return Run("svi", centre + spread * rng.standard_normal(shape), warnings=warnings)


@lru_cache(maxsize=4)
def _compiled(potential: Potential, dimension: int) -> tuple[Callable[..., Any], ...]:
    def model(data: Any) -> None:
        flat = dist.ImproperUniform(dist.constraints.real_vector, (), (dimension,))
        numpyro.factor("density", -potential(numpyro.sample("position", flat), data))

    def guide(data: Any) -> None:
        centre = numpyro.param("centre", jnp.zeros(dimension))
        log_spread = numpyro.param("log_spread", jnp.zeros(dimension) - 0.7)
        numpyro.sample("position", dist.Normal(centre, jnp.exp(log_spread)).to_event(1))

    def hidden_model(data: Any) -> None:
        # The potential runs a NumPyro model of its own, whose sites SVI must not count again.
        with numpyro.handlers.block(expose=["position", "density"]):
            model(data)

    def rate(step: Any) -> Any:
        return _FIRST_RATE * (_LAST_RATE / _FIRST_RATE) ** (step / _STEPS)

    svi = SVI(hidden_model, guide, numpyro.optim.Adam(rate, b2=0.99), Trace_ELBO())

    def advance(state: Any, steps: Any, data: Any) -> Any:
        return jax.lax.fori_loop(0, steps, lambda _, s: svi.stable_update(s, data)[0], state)

    begin = jax.jit(lambda seed, data: svi.init(jax.random.PRNGKey(seed), data))
    return begin, jax.jit(advance), svi.get_params, jax.jit(jax.grad(potential))
