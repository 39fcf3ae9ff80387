"""The smooth, linear and sparse models: from training rows to draws of the regression."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd

from ppci_nb.arrays import Floats, Integers
from ppci_nb.bayes.models.columns import Terms, linear_terms, smooth_terms
from ppci_nb.bayes.models.density import Arrays, Density, Problem, approximate, shown, uncorrelating
from ppci_nb.bayes.models.likelihoods import IDENTITY, Likelihood
from ppci_nb.bayes.models.samplers import run_nuts, run_svi, session
from ppci_nb.bayes.models.settings import Settings
from ppci_nb.data.points import Points
from ppci_nb.learners.features.training import Training
from ppci_nb.learners.regression.base import information_weights
from ppci_nb.learners.regression.draws import RegressionDraws, Run
from ppci_nb.wording import Description, listed

_MAX_NUTS_ROWS = 20_000
_MAX_CLUSTER_EFFECTS = 200
_FREE_SCALE = 2.5
_EXPECTED_SIGNALS = 5
WARMUP, _SPARSE_WARMUP = 150, 400
_NAMES = {"smooth": "splines and interactions", "linear": "linear", "sparse": "sparse linear"}


@dataclass(frozen=True, eq=False)
class Setup:
    """A model on its data, ready for a sampler."""

    terms: Terms
    problem: Problem
    rotation: Floats
    """From the sampled coefficients to those of the terms, and then of any clusters."""
    groups: list[str]
    density: Density
    arrays: Arrays


def set_up(spec: Settings, training: Training, seed: int) -> Setup:
    rows, likelihood = training.labeled, Likelihood.of(spec.likelihood, training)
    terms = smooth_terms(training, seed) if spec.model == "smooth" else linear_terms(training)
    design, group, groups = terms.basis(rows.points) @ terms.mixing, terms.group, terms.groups
    weight, size = information_weights(rows.weight), likelihood.link.prior_scale
    # A group as a whole is expected to move η by about `size`, however many columns it has.
    totals = np.bincount(group + 1, np.mean(design**2, axis=0), len(groups) + 1)[1:]
    prior_scale = size / np.sqrt(np.maximum(totals, 1.0))
    if spec.model == "sparse":
        groups = [label for label, g in zip(terms.labels, group, strict=True) if g >= 0]
        group = np.where(group < 0, -1, np.cumsum(group >= 0) - 1)
        expected = min(_EXPECTED_SIGNALS, len(groups) / 2)
        global_scale = size * expected / max(len(groups) - expected, 0.5) / np.sqrt(weight.sum())
        prior_scale = np.full(len(groups), global_scale)
    in_horseshoe = np.full(len(groups), spec.model == "sparse")
    if (clusters := _cluster_columns(training)) is not None:
        design = np.hstack([design, clusters])
        group = np.append(group, np.full(clusters.shape[1], len(groups)))
        groups, prior_scale = [*groups, "clusters"], np.append(prior_scale, size)
        in_horseshoe = np.append(in_horseshoe, False)

    rotation = uncorrelating(design, weight, group)
    y = (rows.y - likelihood.origin) / likelihood.unit
    offset = float(likelihood.link.start(np.asarray(np.average(y, weights=weight))))
    priors = (group, prior_scale, in_horseshoe, _FREE_SCALE * size)
    problem = Problem(design @ rotation, y, weight, likelihood, offset, *priors)
    arrays = Arrays.of(problem, approximate(problem))
    density = Density(likelihood.family, likelihood.link)
    return Setup(terms, problem, rotation, groups, density, arrays)


def sample(spec: Settings, training: Training, seed: int) -> RegressionDraws:
    setup, rng = set_up(spec, training, seed), np.random.default_rng(seed)
    density, arrays, likelihood = setup.density, setup.arrays, setup.problem.likelihood
    slow = len(training.labeled) > _MAX_NUTS_ROWS and not likelihood.is_quadratic
    if spec.sampler == "svi" or (spec.sampler == "auto" and slow and not spec.tunes_nuts):
        run = run_svi(density, arrays, (spec.chains, spec.draws, arrays.dimension), rng)
    else:
        sparse = spec.model == "sparse"
        run = run_nuts(
            density,
            arrays,
            rng.uniform(-2, 2, (spec.chains, arrays.dimension)),
            draws=spec.draws,
            warmup=spec.warmup or (_SPARSE_WARMUP if sparse else WARMUP),
            target_accept=spec.target_accept,
            adapt_mass=sparse,
            rng=rng,
        )
    draws = _Draws(setup, run, training.labeled.y)
    model, family = _NAMES[str(spec.model)], f"{likelihood.family.name} likelihood"
    parts = [family, "cluster effects"] if "cluster_effect" in draws.parameters else [family]
    draws.description = Description(
        ", ".join([f"Bayesian {model}", *parts]), f"a Bayesian {model} model with a {listed(parts)}"
    )
    return draws


def _cluster_columns(training: Training) -> Floats | None:
    """Indicators for random intercepts. Without them γ would soak up a few clusters' noise."""
    if (cluster := training.labeled.cluster) is None:
        return None
    codes, names = pd.factorize(cluster)
    if len(names) > min(_MAX_CLUSTER_EFFECTS, len(codes) / 2):
        return None
    return np.eye(len(names))[codes]


@partial(jax.jit, static_argnums=0)
def _parameters(density: Density, positions: Any, arrays: Arrays) -> dict[str, Any]:
    return jax.vmap(lambda position: shown(density.parameters(position, arrays)[0]))(positions)


class _Draws(RegressionDraws):
    def __init__(self, setup: Setup, run: Run, y: Floats) -> None:
        self.run, self._setup, self._y = run, setup, y
        terms, problem = setup.terms, setup.problem
        self._likelihood = likelihood = problem.likelihood
        with session():
            flat = run.positions.reshape(-1, run.positions.shape[-1])
            self._sites = jax.device_get(_parameters(setup.density, flat, setup.arrays))
        self._rotated = self._sites["coefficient"][:, : len(problem.group)]
        beta, effects = np.hsplit(self._rotated @ setup.rotation.T, [len(terms.labels)])
        beta[:, 0] += problem.offset
        scale = self._sites["scale"][:, : len(setup.groups)]

        # γ is the mean over clusters, not the mean in a typical one.
        factor, shift = likelihood.link.averaged(scale[:, -1] ** 2) if effects.size else (1.0, 0.0)
        self._coefficients = terms.mixing @ beta.T * factor
        self._coefficients[0] += shift
        if likelihood.link is IDENTITY:  # In the outcome's units, which saves two passes.
            self._coefficients *= likelihood.unit
            self._coefficients[0] += likelihood.origin

        named = self._sites | {"coefficient": beta, "scale": scale, "cluster_effect": effects}
        if "sigma" in named:
            named["sigma"] = named["sigma"] * likelihood.unit
        self.parameters = {
            name: values.reshape(*run.positions.shape[:2], *values.shape[1:])
            for name, values in named.items()
            if values.size
        }
        self.axes = {"coefficient": ("column", terms.labels), "scale": ("term", setup.groups)}

    def __call__(self, points: Points) -> Floats:
        likelihood, eta = self._likelihood, self._eta(points)
        if likelihood.link is IDENTITY:
            return eta
        return likelihood.origin + likelihood.unit * likelihood.link.mean(eta)

    def slope(self, points: Points) -> Floats:
        likelihood, slopes = self._likelihood, self._setup.terms.basis.slope(points)
        if likelihood.link is IDENTITY:
            return slopes @ self._coefficients
        rate = likelihood.unit * likelihood.link.rate(self._eta(points))
        return slopes @ self._coefficients * rate

    def observe(self, rows: Integers, rng: np.random.Generator) -> tuple[Floats, Floats]:
        problem = self._setup.problem
        eta = problem.offset + problem.design[rows] @ self._rotated.T
        return self._likelihood.observe(self._y[rows, None], eta, self._sites, rng)

    def _eta(self, points: Points) -> Floats:
        return self._setup.terms.basis(points) @ self._coefficients
