"""The one-step posterior of estimates that are given by their influence and their `Reading`s.

For a draw μ_d of the regression and exponential masses m_d, which normalise to Dirichlet weights,

    θ_d = θ̂ + Σ_units (m_d − 1) c + Σ_points m_d s (μ_d − μ̂),

with c each unit's contribution and s the estimates' slopes in μ̂. That is one Newton step in the
estimating equation under μ_d and m_d. The finite-sample term adds normal errors.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ppci_nb import progress
from ppci_nb.arrays import Floats
from ppci_nb.bayes.posterior import Sampled, require_finite, student_factors
from ppci_nb.bayes.scores import dirichlet_masses
from ppci_nb.core.influence import Draws, Influence
from ppci_nb.core.readings import Linearisation
from ppci_nb.core.sums import Units, by_cluster
from ppci_nb.data.hashing import mix
from ppci_nb.learners.regression.draws import BLOCK_ROWS

# Beyond this many units, they share masses at random, which leaves the covariance unbiased.
_MAX_MASSES = 2**16


def posterior_of_linearised(
    repeats: Sequence[Linearisation], sampled: Sampled, seed: int
) -> Influence:
    """The draws take the repeats in turn."""
    guide = Influence.pooled([repeat.influence for repeat in repeats])
    rng = np.random.default_rng([seed, 0, 2])
    keys = rng.integers(2**64, size=sampled.count, dtype=np.uint64)
    shares = (rng.permutation(len(keys)) + 0.5) / len(keys)
    corrected, plug_in = np.empty((2, len(keys), len(guide.values)))
    # Each outcome has other normal errors, and the same masses.
    rng = np.random.default_rng([seed, 0, 5, sampled.number])
    with progress.stage("Correcting the draws", len(repeats)) as advance:
        for turn, repeat in enumerate(repeats[: len(keys)]):
            chosen = slice(turn, None, len(repeats))
            corrected[chosen], plug_in[chosen] = _drawn(repeat, sampled, chosen, keys, seed)
            unkeyed = repeat.influence.errors.independent
            corrected[chosen] += rng.standard_normal((len(keys[chosen]), len(unkeyed))) @ unkeyed
            advance(1)
    require_finite(corrected)
    centre = corrected.mean(axis=0)
    spread = corrected - centre
    draws = Draws(centre + spread * student_factors(guide.df, shares), plug_in)
    return guide.with_posterior(centre, spread, draws)


def _drawn(
    repeat: Linearisation, sampled: Sampled, chosen: slice, keys: Units, seed: int
) -> tuple[Floats, Floats]:
    """The corrected and the plug-in draws, each (chosen draws, P)."""
    influence, keys = repeat.influence, keys[chosen]
    by_key = influence.errors.by_key
    assert by_key is not None, "the engine keys the rows of a Bayesian fit"
    are_many = len(by_key) > _MAX_MASSES

    def shared(units: Units) -> Units:
        return mix(units, 0) % np.uint64(_MAX_MASSES) if are_many else units

    corrected, plug_in = (np.tile(v, (len(keys), 1)) for v in (influence.values, repeat.plug_in))
    summed = by_cluster(by_key.to_numpy(), shared(by_key.index.to_numpy()))
    for block in _blocks(len(summed)):
        some = summed.iloc[block]
        corrected += (dirichlet_masses(some.index.to_numpy(), keys, seed) - 1) @ some.to_numpy()
    for reading in repeat.readings():
        regression, fill = sampled.regressions[reading.study]
        if regression is None:
            continue
        z = reading.points.z
        stand_ins = np.pad(fill, (0, z.shape[1] - len(fill)))
        points = replace(reading.points, z=np.where(np.isnan(z), stand_ins, z))
        for block in _blocks(len(points)):
            moved = regression(points.take(block)).T[chosen] - reading.fitted[block]
            plug_in += moved @ reading.plug_in_slopes[block]
            masses = dirichlet_masses(shared(reading.units[block]), keys, seed)
            corrected += (masses * moved) @ reading.slopes[block]
    return corrected, plug_in


def _blocks(size: int) -> list[slice]:
    return [slice(start, start + BLOCK_ROWS) for start in range(0, size, BLOCK_ROWS)]
