"""NUTS and SVI, run without changing the user's JAX settings or holding up an interrupt."""

from __future__ import annotations

import ctypes
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import SVI, Trace_ELBO
from numpyro.infer.hmc import hmc

from ppci_nb import progress
from ppci_nb.arrays import Floats
from ppci_nb.errors import Message
from ppci_nb.learners.regression.draws import Run

Potential = Callable[[Any, Any], Any]
"""Minus the log density at a flat position, given the data. Equal ones share compiled code."""

LONGEST_BURST = 50
_BURST_SECONDS = 0.3
# NumPyro keeps one stack of effect handlers for all threads.
_TRACING = threading.RLock()


@contextmanager
def session() -> Iterator[None]:
    """Double precision, and one thread at a time. Convert results to NumPy inside it."""
    with _TRACING, jax.enable_x64(True):
        yield


def in_bursts(label: str, total: int, run: Callable[[int], None]) -> None:
    """Call `run(steps)` until `total` are done. Compiled code hears no interrupt within a burst."""
    done, steps = 0, 1
    with progress.stage(label, total) as advance:
        while done < total:
            steps, started = min(steps, total - done), time.perf_counter()
            with session():
                run(steps)
            if not done:
                _release_freed_memory()
            done += steps
            advance(steps)
            affordable = int(steps * _BURST_SECONDS / (time.perf_counter() - started + 1e-9))
            steps = max(min(affordable, 2 * steps, LONGEST_BURST), 1)


def jit_leanly(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit` for one shape of arguments, which hands back the memory that compiling took."""
    compiled, is_new = jax.jit(function), True

    def call(*arguments: Any) -> Any:
        nonlocal is_new
        found = compiled(*arguments)
        if is_new:
            is_new = False
            _release_freed_memory()
        return found

    return call


def _release_freed_memory() -> None:
    """Compiling frees about 150 MB, which glibc would keep. That matters on Binder's 1 GB."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


# NumPyro's No-U-Turn sampler, compiled once for each model and shape of data.

MAX_DEPTH = 10


def run_nuts(
    potential: Potential,
    data: Any,
    starts: Floats,
    *,
    draws: int,
    warmup: int,
    target_accept: float,
    adapt_mass: bool,
    rng: np.random.Generator,
) -> Run:
    """A chain from each row of `starts`. The draws do not depend on how the bursts fall."""
    begin, advance = _compiled_nuts(potential, warmup, target_accept, adapt_mass)
    with session():
        data = jax.device_put(data)
        states = [begin(start, rng.integers(2**32), data) for start in starts]
    bursts: list[list[dict[str, Any]]] = [[] for _ in starts]

    def run(steps: int) -> None:
        for chain, kept in enumerate(bursts):
            states[chain], buffers = advance(states[chain], steps, data)
            kept.append({name: np.array(buffer)[:steps] for name, buffer in buffers.items()})

    in_bursts("Sampling the regression", warmup + draws, run)
    stats = {
        name: np.stack([np.concatenate([b[name] for b in kept])[warmup:] for kept in bursts])
        for name in bursts[0][0]
    }
    stats["tree_depth"] = np.log2(stats["n_steps"].clip(min=1)).astype(np.int64) + 1
    stats["reached_max_treedepth"] = stats["n_steps"] >= 2**MAX_DEPTH - 1
    return Run("nuts", stats.pop("position"), stats)


@lru_cache(maxsize=8)
def _compiled_nuts(
    potential: Potential, warmup: int, target_accept: float, adapt_mass: bool
) -> tuple[Callable[..., Any], Callable[..., Any]]:
    # `initial` also configures `step`, so it must be traced first; `run_nuts` sees to that.
    initial, step = hmc(potential_fn_gen=lambda data: lambda position: potential(position, data))

    def begin(position: Any, seed: Any, data: Any) -> Any:
        state = initial(
            position,
            warmup,
            step_size=0.1,
            adapt_mass_matrix=adapt_mass,
            target_accept_prob=target_accept,
            trajectory_length=None,
            max_tree_depth=MAX_DEPTH,
            model_args=(data,),
            rng_key=jax.random.PRNGKey(seed),
        )
        # Weak types would turn strong in the first burst, and the second would compile again.
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.asarray(leaf).dtype), state)

    def advance(state: Any, steps: Any, data: Any) -> Any:
        def once(place: Any, carried: Any) -> Any:
            state = step(carried[0], (data,))
            return state, jax.tree.map(lambda b, x: b.at[place].set(x), carried[1], _kept(state))

        empty = jax.tree.map(lambda x: jnp.zeros((LONGEST_BURST, *x.shape), x.dtype), _kept(state))
        return jax.lax.fori_loop(0, steps, once, (state, empty))

    return jax.jit(begin), jax.jit(advance)


def _kept(state: Any) -> dict[str, Any]:
    return {
        "position": state.z,
        "diverging": state.diverging,
        "energy": state.energy,
        "lp": -state.potential_energy,
        "n_steps": state.num_steps,
        "acceptance_rate": state.accept_prob,
        "step_size": state.adapt_state.step_size,
    }


# Stochastic variational inference, in coordinates where the posterior is roughly uncorrelated.

_STEPS = 1000
_FIRST_RATE, _LAST_RATE = 0.1, 0.004
_PROBES = 32
_MAX_DRIFT = 1.0


def run_svi(
    potential: Potential, data: Any, shape: tuple[int, int, int], rng: np.random.Generator
) -> Run:
    """Draws of `shape` (chains, draws, dimension) from independent normals fitted from zero."""
    begin, advance, fitted, gradient = _compiled_svi(potential, shape[-1])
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
def _compiled_svi(potential: Potential, dimension: int) -> tuple[Callable[..., Any], ...]:
    def model(data: Any) -> None:
        flat = dist.ImproperUniform(dist.constraints.real_vector, (), (dimension,))
        numpyro.factor("density", -potential(numpyro.sample("position", flat), data))

    def guide(data: Any) -> None:
        centre = numpyro.param("centre", jnp.zeros(dimension))
        log_spread = numpyro.param("log_spread", jnp.zeros(dimension) - 0.7)
        numpyro.sample("position", dist.Normal(centre, jnp.exp(log_spread)).to_event(1))

    def blocked_model(data: Any) -> None:
        # The potential runs another NumPyro model, whose sites SVI must not count again.
        with numpyro.handlers.block(expose=["position", "density"]):
            model(data)

    def rate(step: Any) -> Any:
        return _FIRST_RATE * (_LAST_RATE / _FIRST_RATE) ** (step / _STEPS)

    svi = SVI(blocked_model, guide, numpyro.optim.Adam(rate, b2=0.99), Trace_ELBO())

    def advance(state: Any, steps: Any, data: Any) -> Any:
        return jax.lax.fori_loop(0, steps, lambda _, s: svi.stable_update(s, data)[0], state)

    begin = jax.jit(lambda seed, data: svi.init(jax.random.PRNGKey(seed), data))
    return begin, jax.jit(advance), svi.get_params, jax.jit(jax.grad(potential))
