"""Bregman losses in the dual coordinate u: a conjugate g*(u), whose slope is the weight."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ppci_nb.data.records import Floats

_MOST_EXPONENT = 100.0


class Loss(ABC):
    name: ClassVar[str]
    needs_sign: ClassVar[bool] = True
    """Whether the weights are positive, so that the representer's sign must be known."""
    quadratic: ClassVar[bool] = False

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
        """The u at which the link gives this weight."""


@dataclass(frozen=True)
class Squared(Loss):
    """Least-squares Riesz regression. Weights may take either sign."""

    name = "squared"
    needs_sign = False
    quadratic = True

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
    """Unnormalised Kullback-Leibler: entropy balancing, with weights `offset` + exp(u)."""

    offset: float = 0.0
    name = "ukl"

    def conjugate(self, u: Floats) -> Floats:
        return np.where(u < _MOST_EXPONENT, self.offset * u + self.curvature(u), np.inf)

    def link(self, u: Floats) -> Floats:
        return self.offset + self.curvature(u)

    def curvature(self, u: Floats) -> Floats:
        return np.exp(np.minimum(u, _MOST_EXPONENT))

    def inverse(self, weight: float) -> float:
        return float(np.log(max(weight - self.offset, 1e-3 * weight)))
