"""NumPyro's No-U-Turn sampler, compiled once for each model and shape of data."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.hmc import hmc

from ppci_nb.arrays import Floats
from ppci_nb.bayes.models.runtime import LONGEST_BURST, Potential, in_bursts, session
from ppci_nb.learners.regression.draws import Run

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
    begin, advance = _compiled(potential, warmup, target_accept, adapt_mass)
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
def _compiled(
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
