"""The scale on which TMLE moves a regression: link(γ*) = link(γ) + ε α."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from ppci_nb.arrays import Floats

# A prediction beyond a bound is first brought this far inside it, in units of the link's `size`.
_EDGE = 1e-6
_MAX_LOG = 50.0


class Link:
    """The identity, which is the paper's linear fluctuation."""

    is_linear = True
    size = 1.0
    """That of a typical outcome."""

    def inside(self, values: Floats) -> Floats:
        """The nearest values at which the link is finite."""
        return values

    def __call__(self, values: Floats) -> Floats:
        return values

    def inverse(self, eta: Floats) -> Floats:
        return eta

    def rate(self, values: Floats) -> Floats | float:
        """The derivative of the inverse, where that has these values."""
        return 1.0

    def move(self, values: Floats, push: Floats) -> Floats:
        """γ* for a push of ε α."""
        return self.inverse(self(self.inside(values)) + push)

    def move_slope(
        self, values: Floats, push: Floats, slopes: Floats, push_slopes: Floats
    ) -> Floats:
        """The derivative of γ* in the dose, by the chain rule."""
        inside = self.inside(values)
        on_link = (inside == values) * slopes / self.rate(inside) + push_slopes
        return self.rate(self.move(values, push)) * on_link


@dataclass(frozen=True)
class Logit(Link):
    """For an outcome between `low` and `low + size`."""

    low: float
    size: float = 1.0
    is_linear = False

    def inside(self, values: Floats) -> Floats:
        return values.clip(self.low + _EDGE * self.size, self.low + (1 - _EDGE) * self.size)

    def __call__(self, values: Floats) -> Floats:
        return logit((values - self.low) / self.size)

    def inverse(self, eta: Floats) -> Floats:
        return self.low + self.size * expit(eta)

    def rate(self, values: Floats) -> Floats:
        return (values - self.low) * (1 - (values - self.low) / self.size)


@dataclass(frozen=True)
class Log(Link):
    """For counts and amounts: an outcome of at least `low`, whose mean is `low + size`."""

    low: float
    size: float = 1.0
    is_linear = False

    def inside(self, values: Floats) -> Floats:
        return values.clip(min=self.low + _EDGE * self.size)

    def __call__(self, values: Floats) -> Floats:
        return np.log((values - self.low) / self.size)

    def inverse(self, eta: Floats) -> Floats:
        return self.low + self.size * np.exp(eta.clip(max=_MAX_LOG))

    def rate(self, values: Floats) -> Floats:
        return values - self.low


def link_between(low: float, high: float, y: Floats) -> Link:
    """For outcomes y whose range may have two ends, a lower one, or none."""
    if np.isfinite(high):
        return Logit(low, high - low)
    return Log(low, float(y.mean() - low)) if np.isfinite(low) else Link()
