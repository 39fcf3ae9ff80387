"""A rough Gaussian fit, from which the sampler's coordinates are made.

The sampler sees the exact posterior whatever is found here. A good fit only makes that posterior
look like independent standard normals, so that trajectories are short.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cho_factor, cho_solve
from scipy.special import softmax

from ppci_nb.arrays import Floats, Integers
from ppci_nb.bayes.models.likelihoods import Likelihood

MIN_NOISE = 1e-10
"""A variance. Without a floor, an outcome with no noise would have no posterior."""
SCALE_FREEDOM = 3.0
"""Of the half-Student-t priors on scales."""
_ROUNDS = 12
_LARGEST_SCALE = 30.0
_GRID = np.linspace(0.0025, 0.9975, 200)


@dataclass(frozen=True, eq=False)
class Problem:
    """Coefficients are normal about zero, with the scale of their group or else `free_scale`."""

    design: Floats
    y: Floats
    weight: Floats
    likelihood: Likelihood
    offset: float
    group: Integers
    prior_scale: Floats
    """The scale of each group's prior on its own scale."""
    in_horseshoe: NDArray[np.bool_]
    """For these groups that prior is half-Cauchy, and `prior_scale` guesses the global scale."""
    free_scale: float


@dataclass(frozen=True, eq=False)
class Geometry:
    coefficients: Floats
    information: Floats
    pull: Floats
    """The data tell of each coefficient as would one measurement of pull / information."""
    correlation_root: Floats
    unit: Floats
    centre: Floats
    spread: Floats
    """A group's scale is unit × |sinh(v)|, where v has about this centre and spread.

    Unlike a logarithm, this leaves no funnel where the scale may be zero.
    """
    noise: float


def uncorrelating(design: Floats, weight: Floats, group: Integers) -> Floats:
    """A rotation within each group that makes its columns orthogonal. It changes no prior."""
    rotation = np.eye(len(group))
    for number in np.unique(group[group >= 0]):
        own = np.flatnonzero(group == number)
        columns = design[:, own]
        rotation[np.ix_(own, own)] = np.linalg.eigh(columns.T @ (columns * weight[:, None]))[1]
    return rotation


def approximate(problem: Problem) -> Geometry:
    """Alternate reweighted least squares with the posterior of each scale given the others."""
    x, y, weight, group = problem.design, problem.y, problem.weight, problem.group
    family, link = problem.likelihood.family, problem.likelihood.link
    variances = np.maximum(problem.prior_scale**2, 1 / len(group))
    eta, noise, gram = link.start(y), float(np.var(y)) + MIN_NOISE, None
    for _ in range(_ROUNDS):
        rate = np.maximum(link.rate(eta), 1e-6)
        residual = y - link.mean(eta)
        precision = weight * rate**2 * family.precision(residual, rate, noise)
        if gram is None or not problem.likelihood.is_quadratic:
            gram = x.T @ (x * (noise * precision)[:, None])
        prior = np.append(variances, problem.free_scale**2)[group]
        root = np.sqrt(np.minimum(prior, 1e12 * noise / (np.diag(gram) + 1e-300)))
        identity = np.eye(len(root))
        shrunk = cho_solve(cho_factor(identity + gram / noise * np.outer(root, root)), identity)
        working = eta - problem.offset + residual / rate
        coefficients = root * (shrunk @ (root * (x.T @ (precision * working))))
        left = np.diag(shrunk)
        information = np.maximum(1 / left - 1, 1e-12) / root**2
        pull = coefficients / (left * root**2)
        eta = problem.offset + x @ coefficients
        if family.parameters:
            residual = y - link.mean(eta)
            squares = noise * weight @ (family.precision(residual, rate, noise) * residual**2)
            noise = float(squares) / max(weight.sum() - np.sum(1 - left), 1.0) + MIN_NOISE
        unit, centre, spread = _scales(problem, information, pull)
        variances = unit**2 * np.sinh(np.hypot(centre, spread)) ** 2
    correlation = shrunk / np.sqrt(np.outer(left, left))
    correlation_root = np.linalg.cholesky(correlation + 1e-13 * identity)
    return Geometry(coefficients, information, pull, correlation_root, unit, centre, spread, noise)


def _scales(problem: Problem, information: Floats, pull: Floats) -> tuple[Floats, Floats, Floats]:
    """Each group's posterior on a grid, as if its coefficients were measured independently."""
    prior_scale = problem.prior_scale[:, None]
    members = problem.group == np.arange(len(prior_scale))[:, None]
    best = np.max(members * information, axis=1, initial=0.0)[:, None]
    unit = 1 / np.sqrt(best + 1 / prior_scale**2)
    v = _GRID * np.arcsinh(_LARGEST_SCALE / unit)
    variance = (unit * np.sinh(v)) ** 2
    own = members.T @ variance
    signal = own * information[:, None]
    evidence = 0.5 * members @ (pull[:, None] ** 2 * own / (1 + signal) - np.log1p(signal))
    freedom = np.where(problem.in_horseshoe, 1.0, SCALE_FREEDOM)[:, None]
    prior = -(freedom + 1) / 2 * np.log1p(variance / prior_scale**2 / freedom)
    chance = softmax(evidence + prior + np.log(np.cosh(v)), axis=1)
    centre = np.sum(chance * v, axis=1)
    spread = np.sqrt(np.sum(chance * (v - centre[:, None]) ** 2, axis=1))
    return unit[:, 0], centre, np.maximum(spread, v[:, 0])
