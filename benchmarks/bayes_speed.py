"""Time and memory of a Bayesian fit, against a fresh `MCMC.run`: python -m benchmarks.bayes_speed

Times are CPU seconds, with 1,000 labeled and 10,000 unlabeled rows.
"""

import resource
import sys
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from benchmarks.designs import DESIGNS
from benchmarks.tables import markdown
from ppci_nb.analysis import analyse, prepare
from ppci_nb.bayes.models import Bayes
from ppci_nb.learners.features.training import InnerFold, Training


def seconds(work: Callable[[], object]) -> float:
    started = time.process_time()
    work()
    return time.process_time() - started


def peak_megabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def fresh_mcmc(training: Training, spec: Bayes) -> None:
    """The same density, coordinates and settings through NumPyro's usual front end."""
    import jax
    from numpyro.infer import MCMC, NUTS

    from ppci_nb.bayes.models.builtin import WARMUP, set_up

    setup = set_up(spec, training, 0)
    starts = np.random.default_rng(0).uniform(-2, 2, (spec.chains, setup.arrays.dimension))
    with jax.enable_x64(True):
        kernel = NUTS(
            potential_fn=partial(setup.density, data=jax.device_put(setup.arrays)),
            adapt_mass_matrix=False,
            target_accept_prob=spec.target_accept,
        )
        sizes = {"num_warmup": WARMUP, "num_samples": spec.draws, "num_chains": spec.chains}
        mcmc = MCMC(kernel, **sizes, chain_method="vectorized", progress_bar=False)
        mcmc.run(jax.random.PRNGKey(0), init_params=jax.numpy.asarray(starts))
        jax.block_until_ready(mcmc.get_samples())


def main() -> None:
    sample, spec = replace(DESIGNS["smooth"], m=10_000).draw(0), Bayes()
    options = {"unlabeled": sample.unlabeled, "regression": spec, **sample.arguments}
    fit = partial(analyse, sample.data, **options)
    times = {"whole fit, cold (imports JAX and compiles)": seconds(fit)}
    times["whole fit, warm"] = float(np.median([seconds(fit) for _ in range(3)]))
    memory = peak_megabytes()
    design = prepare(sample.data, **options).designs[0]
    training = Training((InnerFold(design.labeled),), design.study.layout)
    times["sampling alone, warm"] = seconds(partial(spec.sample, training, 0))
    # The first run also compiles small helpers, which a later one would find cached.
    fresh = min(seconds(partial(fresh_mcmc, training, spec)) for _ in range(2))
    times["sampling alone, fresh MCMC.run"] = fresh
    rows = [
        {"step": step, "seconds": f"{taken:.2f}", "MCMC.run / step": f"{fresh / taken:.1f}"}
        for step, taken in times.items()
    ]
    print(markdown(rows))
    print(f"\nPeak memory of the process after four fits: {memory:.0f} MB")


if __name__ == "__main__":
    main()
