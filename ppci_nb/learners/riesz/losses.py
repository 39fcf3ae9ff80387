"""Bregman losses in the dual coordinate u: a conjugate g*(u), whose slope is the weight."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy.special import expit, logit

from ppci_nb.arrays import Floats
from ppci_nb.learners.arguments import require_number
from ppci_nb.wording import Description

_MAX_EXPONENT = 100.0


class Loss(ABC):
    name: ClassVar[str]
    full_name: ClassVar[str] = ""
    """For a paper, if `name` is an abbreviation."""
    quadratic: ClassVar[bool] = False

    @property
    def limits(self) -> tuple[float, float]:
        """The weights lie between these."""
        return 0.0, np.inf

    @property
    def needs_sign(self) -> bool:
        """Whether the weights are positive, so that the representer's sign must be known."""
        return self.limits[0] >= 0

    def settled(self, mean_weight: float) -> Loss:
        """This loss with any open setting scaled to the weights that it is to fit."""
        return self

    @abstractmethod
    def conjugate(self, u: Floats) -> Floats:
        """g*(u), infinite outside its domain."""

    @abstractmethod
    def link(self, u: Floats) -> Floats:
        """g*′(u), the weight."""

    @abstractmethod
    def curvature(self, u: Floats) -> Floats:
        """g*″(u)."""

    @abstractmethod
    def inverse(self, weight: float) -> float:
        """The u at which the link gives this weight, which lies within the limits."""


@dataclass(frozen=True)
class Squared(Loss):
    """Least-squares Riesz regression. The weights are u itself, and may take either sign."""

    name = "squared"
    quadratic = True

    @property
    def limits(self) -> tuple[float, float]:
        return -np.inf, np.inf

    def conjugate(self, u: Floats) -> Floats:
        return u * u / 2

    def link(self, u: Floats) -> Floats:
        return u

    def curvature(self, u: Floats) -> Floats:
        return np.ones_like(u)

    def inverse(self, weight: float) -> float:
        return weight


@dataclass(frozen=True)
class UKL(Loss):
    """Unnormalised Kullback-Leibler: entropy balancing, with weights `offset` + exp(u).

    An offset of kappa gives kappa + (1 − kappa) × a density ratio. For an ATE on labeled rows
    alone, an offset of 1 gives the inverse of a logistic propensity score.
    """

    offset: float = 0.0
    name = "ukl"
    full_name = "unnormalised Kullback–Leibler"

    def __post_init__(self) -> None:
        require_number(self, "offset", least=0)

    @property
    def limits(self) -> tuple[float, float]:
        return self.offset, np.inf

    def conjugate(self, u: Floats) -> Floats:
        return np.where(u < _MAX_EXPONENT, self.offset * u + self.curvature(u), np.inf)

    def link(self, u: Floats) -> Floats:
        return self.offset + self.curvature(u)

    def curvature(self, u: Floats) -> Floats:
        return np.exp(np.minimum(u, _MAX_EXPONENT))

    def inverse(self, weight: float) -> float:
        return float(np.log(weight - self.offset))


@dataclass(frozen=True)
class Power(Loss):
    """Basu's power divergence, with weights (1 + ωu)₊^(1/ω) for ω = `omega`.

    It tends to UKL as ω falls to 0, and at ω = 1 is the squared loss with no negative weights.
    """

    omega: float = 0.5
    name = "power"

    def __post_init__(self) -> None:
        require_number(self, "omega", most=1_000)

    def conjugate(self, u: Floats) -> Floats:
        return self._power(u, 1 + 1 / self.omega) / (1 + self.omega)

    def link(self, u: Floats) -> Floats:
        return self._power(u, 1 / self.omega)

    def curvature(self, u: Floats) -> Floats:
        return self._power(u, 1 / self.omega - 1)

    def inverse(self, weight: float) -> float:
        return float(np.expm1(self.omega * np.log(weight)) / self.omega)

    def _power(self, u: Floats, exponent: float) -> Floats:
        inside = self.omega * u > -1
        logarithm = exponent * np.log1p(np.where(inside, self.omega * u, 0.0))
        return np.where(inside, np.exp(np.minimum(logarithm, 3 * _MAX_EXPONENT)), 0.0)


@dataclass(frozen=True)
class _Bounded(Loss):
    bound: float | None = None
    _default_multiple: ClassVar[float]

    def __post_init__(self) -> None:
        require_number(self, "bound", optional=True)

    @property
    def limits(self) -> tuple[float, float]:
        return 0.0, self.bound or np.inf

    def settled(self, mean_weight: float) -> Loss:
        return replace(self, bound=self.bound or self._default_multiple * mean_weight)


@dataclass(frozen=True)
class BKL(_Bounded):
    """Binary Kullback-Leibler, with weights exp(u) / (1 − exp(u)) for negative u.

    A new row can reach u = 0, where its weight would be infinite. So the weights stop at `bound`,
    by default 10 times their mean, and the conjugate runs straight from there.
    """

    name = "bkl"
    full_name = "binary Kullback–Leibler"
    _default_multiple = 10.0

    def conjugate(self, u: Floats) -> Floats:
        inside = self._inside(u)
        return self.link(u) * (u - inside) - np.log(-np.expm1(inside))

    def link(self, u: Floats) -> Floats:
        inside = self._inside(u)
        return -np.exp(inside) / np.expm1(inside)

    def curvature(self, u: Floats) -> Floats:
        weight = self.link(u)
        return weight * (1 + weight) * (u == self._inside(u))

    def inverse(self, weight: float) -> float:
        return float(-np.log1p(1 / weight))

    def _inside(self, u: Floats) -> Floats:
        return np.minimum(u, self.inverse(self.limits[1]))


@dataclass(frozen=True)
class PU(_Bounded):
    """The positive-unlabeled loss, with weights `bound` × expit(u).

    By default the bound is 20 times the mean weight.
    """

    name = "pu"
    full_name = "positive-unlabeled"
    _default_multiple = 20.0

    def conjugate(self, u: Floats) -> Floats:
        return self.limits[1] * (np.maximum(u, 0) + np.log1p(np.exp(-np.abs(u))))

    def link(self, u: Floats) -> Floats:
        return self.limits[1] * expit(u)

    def curvature(self, u: Floats) -> Floats:
        tail = np.exp(-np.abs(u))
        return self.limits[1] * tail / (1 + tail) ** 2

    def inverse(self, weight: float) -> float:
        return float(logit(weight / self.limits[1]))


def described(model: str, loss: Loss, remark: str = "") -> Description:
    """Of weights that fit `model` under `loss`. Its kind is the loss's name."""
    model, full_name = Description.of(model), loss.full_name or loss.name
    return Description(
        f"{model}, {loss.name} loss{remark}",
        f"{model.prose} and the {full_name} loss{remark}",
        loss.name,
    )
