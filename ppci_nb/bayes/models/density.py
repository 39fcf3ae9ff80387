"""The built-in NumPyro model, and the change of variables under which it is sampled."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpy.typing import NDArray
from numpyro.infer.util import log_density
from scipy.linalg import cho_factor, cho_solve
from scipy.special import softmax

from ppci_nb.arrays import Floats, Integers
from ppci_nb.bayes.models.likelihoods import Family, Likelihood, Link

SCALE_DF = 3.0
"""Of the half-Student-t priors on scales."""
_SLAB_DF, _SLAB_SCALE = 4.0, 2.0
_MIN_SCALE = 1e-6


class Gram(NamedTuple):
    """All that a Gaussian likelihood needs, measured from `origin` to keep its precision."""

    origin: Any
    xx: Any
    xr: Any
    rr: Any
    size: Any


class Table(NamedTuple):
    design: Any
    y: Any
    weight: Any
    offset: Any


class Arrays(NamedTuple):
    """The data and the geometry, padded to a few standard shapes so that compiled code is reused.

    A padded coefficient or scale meets no data, and merely follows its prior.
    """

    rows: Gram | Table
    group: Any
    prior_scale: Any
    free_scale: Any
    in_horseshoe: Any
    global_scale: Any
    information: Any
    pull: Any
    correlation_root: Any
    unit: Any
    centre: Any
    spread: Any
    log_centre: dict[str, Any]
    log_spread: dict[str, Any]

    @classmethod
    def of(cls, problem: Problem, geometry: Geometry) -> Arrays:
        in_horseshoe = problem.in_horseshoe
        global_scale = problem.prior_scale[in_horseshoe].max() if in_horseshoe.any() else 1.0
        # The horseshoe's local scales are relative to its global scale.
        relative = np.where(in_horseshoe, global_scale, 1.0)
        width, groups = _rounded_up(len(problem.group)), _rounded_up(len(problem.prior_scale))
        x, weight = _padded(problem.design, width), problem.weight
        if problem.likelihood.is_quadratic:
            residual = problem.y - problem.offset - problem.design @ geometry.coefficients
            weighted = x.T * weight
            squares = weight @ (residual**2 + MIN_NOISE)
            origin = _padded(geometry.coefficients, width)
            rows: Gram | Table = Gram(
                origin, weighted @ x, weighted @ residual, squares, weight.sum()
            )
        else:
            size = _rounded_up(len(weight))
            y, padded_weight = _padded(problem.y, size), _padded(weight, size)
            rows = Table(_padded(x.T, size).T, y, padded_weight, np.float64(problem.offset))
        root = np.eye(width)
        root[: len(problem.group), : len(problem.group)] = geometry.correlation_root
        noise_spread = 1 / np.sqrt(2 * max(weight.sum() - len(problem.group) / 2, 4))
        logs = {"sigma": (np.log(geometry.noise) / 2, noise_spread), "nu": (1.5, 0.3)}
        logs = {name: logs[name] for name in problem.likelihood.family.parameters}
        if in_horseshoe.any():
            logs |= {"global_scale": (np.log(global_scale), 0.4), "slab": (0.0, 0.5)}
        return cls(
            rows,
            _padded(problem.group, width, -1),
            _padded(problem.prior_scale / relative, groups, 1.0),
            np.float64(problem.free_scale),
            _padded(in_horseshoe, groups),
            np.float64(global_scale),
            _padded(geometry.information, width),
            _padded(geometry.pull, width),
            root,
            _padded(geometry.unit / relative, groups, 1.0),
            _padded(geometry.centre, groups),
            _padded(geometry.spread, groups, 0.8),
            {name: np.float64(centre) for name, (centre, _) in logs.items()},
            {name: np.float64(spread) for name, (_, spread) in logs.items()},
        )

    @property
    def dimension(self) -> int:
        return len(self.group) + len(self.unit) + len(self.log_centre)


@dataclass(frozen=True)
class Density:
    """Called with a position and the arrays, it gives the potential energy."""

    family: Family
    link: Link

    def model(self, data: Arrays) -> None:
        size = self.link.prior_scale
        priors = {
            "sigma": lambda: _half_t(1.0),
            "nu": lambda: dist.Gamma(2.0, 0.1),
            "global_scale": lambda: dist.HalfCauchy(data.global_scale),
            "slab": lambda: dist.InverseGamma(_SLAB_DF / 2, _SLAB_DF / 2),
        }
        sites = {name: numpyro.sample(name, priors[name]()) for name in data.log_centre}
        df = jnp.where(data.in_horseshoe, 1.0, SCALE_DF)
        sites["scale"] = numpyro.sample("scale", _half_t(data.prior_scale, df))
        beta = numpyro.sample("coefficient", dist.Normal(0.0, _prior_sd(sites, data, size)))
        if isinstance(rows := data.rows, Gram):
            squares = rows.rr + _quadratic(beta - rows.origin, rows)
            fit = -rows.size * jnp.log(sites["sigma"]) - squares / (2 * sites["sigma"] ** 2)
        else:
            eta = rows.offset + rows.design @ beta
            fit = rows.weight @ self.family.log_density(rows.y, eta, self.link, shown(sites))
        numpyro.factor("outcome", fit)

    def parameters(self, position: Any, data: Arrays) -> tuple[dict[str, Any], Any]:
        """The model's parameters at a position, and the log Jacobian up to a constant."""
        width, groups = len(data.group), len(data.unit)
        logs = {
            name: data.log_centre[name] + data.log_spread[name] * position[width + groups + place]
            for place, name in enumerate(sorted(data.log_centre))
        }
        sites = {name: jnp.exp(value) for name, value in logs.items()}
        rising = jnp.exp(data.centre + data.spread * position[width : width + groups])
        sites["scale"] = data.unit * jnp.sqrt((rising - 1 / rising) ** 2 / 4 + _MIN_SCALE**2)
        # Each coefficient is centred and scaled by its approximate posterior given the scales.
        variance = 1 / (_prior_sd(sites, data, self.link.prior_scale) ** -2 + data.information)
        standard = data.correlation_root @ position[:width]
        sites["coefficient"] = variance * data.pull + jnp.sqrt(variance) * standard
        jacobian = jnp.log(rising + 1 / rising).sum() + jnp.log(variance).sum() / 2
        return sites, jacobian + sum(logs.values())

    def __call__(self, position: Any, data: Arrays) -> Any:
        parameters, jacobian = self.parameters(position, data)
        return -log_density(self.model, (data,), {}, parameters)[0] - jacobian


def shown(sites: dict[str, Any]) -> dict[str, Any]:
    """Student's t has a mean only above one degree of freedom, so its site holds ν − 1."""
    return sites | {"nu": sites["nu"] + 1} if "nu" in sites else sites


def _prior_sd(sites: dict[str, Any], data: Arrays, size: float) -> Any:
    scale = sites["scale"]
    if "slab" in sites:
        local = sites["global_scale"] * scale
        regularised = local / jnp.sqrt(1 + local**2 / (sites["slab"] * (_SLAB_SCALE * size) ** 2))
        scale = jnp.where(data.in_horseshoe, regularised, scale)
    return jnp.append(scale, data.free_scale)[data.group]


def _half_t(scale: Any, df: Any = SCALE_DF) -> dist.Distribution:
    return dist.FoldedDistribution(dist.StudentT(df, 0.0, scale))


def _quadratic(change: Any, rows: Gram) -> Any:
    """The change in the sum of squares, written so that its gradient needs no second product."""
    moved = jax.lax.stop_gradient(rows.xx @ change)
    return (2 * change - jax.lax.stop_gradient(change)) @ moved - 2 * change @ rows.xr


def _rounded_up(size: int) -> int:
    """To 16, 32, 48, 64, 96, 128, 192 and so on."""
    step = max(2 ** (max(size - 1, 1).bit_length() - 2), 16)
    return max(-(-size // step), 1) * step


def _padded(values: Any, size: int, fill: float = 0) -> Any:
    """Along the last axis."""
    widths = [(0, 0)] * (values.ndim - 1) + [(0, size - values.shape[-1])]
    return np.pad(values, widths, constant_values=fill)


# A rough Gaussian fit, from which the sampler's coordinates are made.
#
# The sampler sees the exact posterior whatever is found here. A good fit only makes that posterior
# look like independent standard normals, so that trajectories are short.

MIN_NOISE = 1e-10
"""A variance. Without a floor, an outcome with no noise would have no posterior."""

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
    """For each group, the scale of the prior on the group's scale."""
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
        members = np.flatnonzero(group == number)
        columns = design[:, members]
        rotation[np.ix_(members, members)] = np.linalg.eigh(
            columns.T @ (columns * weight[:, None])
        )[1]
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
    prior_variance = members.T @ variance
    signal = prior_variance * information[:, None]
    evidence = (
        0.5 * members @ (pull[:, None] ** 2 * prior_variance / (1 + signal) - np.log1p(signal))
    )
    df = np.where(problem.in_horseshoe, 1.0, SCALE_DF)[:, None]
    prior = -(df + 1) / 2 * np.log1p(variance / prior_scale**2 / df)
    posterior = softmax(evidence + prior + np.log(np.cosh(v)), axis=1)
    centre = np.sum(posterior * v, axis=1)
    spread = np.sqrt(np.sum(posterior * (v - centre[:, None]) ** 2, axis=1))
    return unit[:, 0], centre, np.maximum(spread, v[:, 0])
