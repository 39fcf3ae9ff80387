"""The outcome's distribution given the linear predictor η, on a scale where priors make sense."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import stats
from scipy.special import expit, logit

from ppci_nb.arrays import Floats
from ppci_nb.errors import InputError
from ppci_nb.learners.features.training import Training
from ppci_nb.learners.regression.base import outcome_scale

_MAX_LOG = 300.0
_LOGIT_AS_PROBIT = 0.346
"""Normal noise of variance v flattens a logistic curve by √(1 + 0.346 v)."""


class Link:
    """From η to the standardised mean. This one is the identity."""

    prior_scale = 1.0
    """How large an effect on η is unsurprising."""

    def mean(self, eta: Floats) -> Floats:
        return eta

    def traced_mean(self, eta: Any) -> Any:
        return eta

    def rate(self, eta: Floats) -> Floats:
        return np.ones_like(eta)

    def start(self, y: Floats) -> Floats:
        """A finite η near each standardised outcome."""
        return y

    def averaged(self, variance: Floats) -> tuple[Floats | float, Floats | float]:
        """The factor and the shift of η that average the mean over normal noise in η."""
        return 1.0, 0.0


class _Logit(Link):
    prior_scale = 2.0

    def mean(self, eta: Floats) -> Floats:
        return expit(eta)

    def traced_mean(self, eta: Any) -> Any:
        return jax.nn.sigmoid(eta)

    def rate(self, eta: Floats) -> Floats:
        return (mean := expit(eta)) * (1 - mean)

    def start(self, y: Floats) -> Floats:
        return logit(0.1 + 0.8 * y)

    def averaged(self, variance: Floats) -> tuple[Floats | float, Floats | float]:
        return 1 / np.sqrt(1 + _LOGIT_AS_PROBIT * variance), 0.0


class _Log(Link):
    def mean(self, eta: Floats) -> Floats:
        return np.exp(np.minimum(eta, _MAX_LOG))

    def traced_mean(self, eta: Any) -> Any:
        return jnp.exp(eta)

    def rate(self, eta: Floats) -> Floats:
        return self.mean(eta)

    def start(self, y: Floats) -> Floats:
        return np.log(y + 0.1)

    def averaged(self, variance: Floats) -> tuple[Floats | float, Floats | float]:
        return 1.0, variance / 2


IDENTITY, LOGIT, LOG = Link(), _Logit(), _Log()


class Family(ABC):
    name: str
    parameters: tuple[str, ...] = ()
    """Positive parameters besides the mean."""

    @abstractmethod
    def log_density(self, y: Any, eta: Any, link: Link, sites: Mapping[str, Any]) -> Any:
        """Of each standardised outcome up to a constant, in JAX."""

    @abstractmethod
    def distribution(self, mean: Floats, sites: Mapping[str, Floats]) -> Any:
        """The same distribution in SciPy."""

    @abstractmethod
    def precision(self, residual: Floats, rate: Floats, noise: float) -> Floats:
        """Each row's weight in reweighted least squares, where `noise` is a variance."""


class _Gaussian(Family):
    name, parameters = "Gaussian", ("sigma",)

    def log_density(self, y: Any, eta: Any, link: Link, sites: Mapping[str, Any]) -> Any:
        return dist.Normal(link.traced_mean(eta), sites["sigma"]).log_prob(y)

    def distribution(self, mean: Floats, sites: Mapping[str, Floats]) -> Any:
        return stats.norm(mean, sites["sigma"])

    def precision(self, residual: Floats, rate: Floats, noise: float) -> Floats:
        return np.full(len(residual), 1 / noise)


class _StudentT(Family):
    name, parameters = "Student-t", ("sigma", "nu")

    def log_density(self, y: Any, eta: Any, link: Link, sites: Mapping[str, Any]) -> Any:
        nu, sigma = sites["nu"], sites["sigma"]
        at_centre = dist.StudentT(nu, 0.0, sigma).log_prob(0.0)
        return at_centre - (nu + 1) / 2 * jnp.log1p(((y - link.traced_mean(eta)) / sigma) ** 2 / nu)

    def distribution(self, mean: Floats, sites: Mapping[str, Floats]) -> Any:
        return stats.t(sites["nu"], mean, sites["sigma"])

    def precision(self, residual: Floats, rate: Floats, noise: float) -> Floats:
        typical_nu = 5
        return (typical_nu + 1) / (typical_nu * noise + residual**2)


class _Bernoulli(Family):
    name = "Bernoulli"

    def log_density(self, y: Any, eta: Any, link: Link, sites: Mapping[str, Any]) -> Any:
        return y * eta - jax.nn.softplus(eta)

    def distribution(self, mean: Floats, sites: Mapping[str, Floats]) -> Any:
        return stats.bernoulli(mean.clip(1e-15, 1 - 1e-15))

    def precision(self, residual: Floats, rate: Floats, noise: float) -> Floats:
        return 1 / rate


class _Poisson(_Bernoulli):
    name = "Poisson"

    def log_density(self, y: Any, eta: Any, link: Link, sites: Mapping[str, Any]) -> Any:
        # Measured from the saturated fit, which keeps the precision of large counts.
        return y * (eta - jnp.log(jnp.maximum(y, 1.0))) + y - jnp.exp(eta)

    def distribution(self, mean: Floats, sites: Mapping[str, Floats]) -> Any:
        return stats.poisson(mean.clip(1e-300, 1e18))


GAUSSIAN, STUDENT_T, BERNOULLI, POISSON = _Gaussian(), _StudentT(), _Bernoulli(), _Poisson()


@dataclass(frozen=True)
class Likelihood:
    """The outcome is `origin` + `unit` × a variable of this family."""

    family: Family
    link: Link
    origin: float
    unit: float

    @classmethod
    def of(cls, name: str, training: Training) -> Likelihood:
        y, bounds = training.labeled.y, training.bounds
        values = np.unique(y)
        if name == "poisson":
            if len(odd := values[(values < 0) | (values != np.rint(values))]):
                raise InputError(
                    f"likelihood='poisson' needs counts, and the outcome takes the value "
                    f"{odd[0]:g}. Use 'gaussian' or 'student-t'.",
                    code="wrong-likelihood",
                    option="regression",
                )
            return cls(POISSON, LOG, 0.0, 1.0)
        if name == "bernoulli" or (name == "auto" and len(values) == 2):
            if len(values) != 2:
                raise InputError(
                    f"likelihood='bernoulli' needs an outcome with two values, and this one has "
                    f"{len(values):,}. Use 'gaussian', with bounds= for a share.",
                    code="wrong-likelihood",
                    option="regression",
                )
            return cls(BERNOULLI, LOGIT, float(values[0]), float(values[1] - values[0]))
        family = STUDENT_T if name == "student-t" else GAUSSIAN
        if bounds is not None and len(values) != 2:
            return cls(family, LOGIT, bounds[0], bounds[1] - bounds[0])
        return cls(family, IDENTITY, *outcome_scale(y, training.labeled.weight))

    @property
    def is_quadratic(self) -> bool:
        """Whether a Gram matrix is sufficient, so that sampling never visits the rows."""
        return self.family is GAUSSIAN and self.link is IDENTITY

    def observe(
        self, y: Floats, eta: Floats, sites: Mapping[str, Floats], rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """The log likelihood of outcomes in the user's units, and simulated outcomes."""
        distribution, standard = (
            self.family.distribution(self.link.mean(eta), sites),
            (y - self.origin) / self.unit,
        )
        simulated = self.origin + self.unit * distribution.rvs(eta.shape, random_state=rng)
        if self.family.parameters:
            return distribution.logpdf(standard) - np.log(self.unit), simulated
        return distribution.logpmf(np.rint(standard)), simulated
