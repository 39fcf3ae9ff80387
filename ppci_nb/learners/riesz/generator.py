"""A loss from a user's convex generator g, with derivatives by automatic differentiation.

At u = g′(a) the link is a and its slope is 1 / g″(a). JAX gives these once, on a fine grid of a.
The link is their cubic Hermite interpolant and the conjugate is its exact integral, so that
fitting runs in NumPy and the three agree to rounding.
"""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from typing import Any

import numpy as np
from scipy.interpolate import CubicHermiteSpline, PPoly

from ppci_nb.arrays import Floats
from ppci_nb.errors import InputError
from ppci_nb.jax_support import require_jax
from ppci_nb.learners.riesz.losses import BKL, Loss

_NODES = 8000
_REACH = 16.0
"""The grid runs out to exp(_REACH), and to within exp(−_REACH) of a finite end."""


class Generator(Loss):
    """The Bregman loss of a strictly convex `g`, a function of one weight written in JAX.

    `Generator(lambda a: a * jnp.log(a) - a)` is UKL. `domain` is the pair between which the
    weights lie: by default the whole line if `g` is convex on it, and else the positive numbers
    at which it is finite.
    """

    name = "custom"

    def __init__(self, g: Callable[[Any], Any], domain: tuple[float, float] | None = None) -> None:
        if not callable(g):
            raise InputError(
                f"Generator takes a convex function of one weight, not {g!r}.",
                code="bad-option",
                option="loss",
            )
        self.g, self.domain = g, domain
        tried = [(-np.inf, np.inf), (0.0, np.inf)] if domain is None else [_checked(domain)]
        for ends in tried:
            grid = _grid(*ends)
            weight, value, u, bend = _evaluate(g, grid)
            whole_line = domain is None and ends[0] < 0
            if _is_convex(u, bend) and not (whole_line and weight[0] > -1):
                break
        else:
            raise InputError(
                f"The generator is not finite and strictly convex between {ends[0]:g} and "
                f"{ends[1]:g}. Check it, or say where it is with Generator(g, domain=(low, high)).",
                code="bad-option",
                option="loss",
            )
        # Where g stops being finite short of an end, that is where the weights stop.
        low = ends[0] if weight[0] == grid[0] else weight[0]
        high = ends[1] if weight[-1] == grid[-1] else weight[-1]
        self._limits = float(low), float(high)
        distinct = np.diff(np.maximum.accumulate(u), prepend=-np.inf) > 1e-13 * np.abs(u)
        weight, value, u, bend = (column[distinct] for column in (weight, value, u, bend))
        self._weights, self._span = weight, (u[0], u[-1])
        self._link = CubicHermiteSpline(u, weight, _monotone_slopes(u, weight, bend))
        middle = int(np.argmin(np.abs(weight - 1)))
        self._conjugate = _integral(self._link, middle, weight[middle] * u[middle] - value[middle])

    def __repr__(self) -> str:
        domain = "" if self.domain is None else f", domain={self.domain!r}"
        return f"Generator({getattr(self.g, '__name__', 'g')}{domain})"

    @property
    def limits(self) -> tuple[float, float]:
        return self._limits

    def settled(self, mean_weight: float) -> Loss:
        """Bound the weights as BKL does if, like it, they become infinite at a finite u."""
        bound = BKL().settled(mean_weight).limits[1]
        if np.isfinite(self._limits[1]) or not 0 < mean_weight < self._weights[-1] / 1e3:
            return self
        edge = self.inverse(bound)
        if self._span[1] - edge > edge - self.inverse(mean_weight):
            return self
        bounded = copy(self)
        bounded._limits, bounded._span = (self._limits[0], bound), (self._span[0], edge)
        return bounded

    def conjugate(self, u: Floats) -> Floats:
        inside = np.clip(u, *self._span)
        return self._conjugate(inside) + self._link(inside) * (u - inside)

    def link(self, u: Floats) -> Floats:
        return self._link(np.clip(u, *self._span))

    def curvature(self, u: Floats) -> Floats:
        inside = np.clip(u, *self._span)
        return np.maximum(self._link(inside, 1), 0) * (u == inside)

    def inverse(self, weight: float) -> float:
        u = float(np.interp(weight, self._weights, self._link.x))
        inside = self._weights[0] < weight < self._weights[-1]
        return u - float((self._link(u) - weight) / self._link(u, 1)) if inside else u


def _checked(domain: Any) -> tuple[float, float]:
    try:
        low, high = map(float, domain)
    except (TypeError, ValueError):
        low = high = np.nan
    if not low < high:
        raise InputError(
            f"domain= must be two numbers, the lower first, not {domain!r}.",
            code="bad-option",
            option="domain",
        )
    return low, high


def _grid(low: float, high: float) -> Floats:
    steps = np.linspace(-_REACH, _REACH, _NODES)
    if np.isinf(low):
        return np.sinh(steps) if np.isinf(high) else high - np.exp(-steps)
    return low + (np.exp(steps) if np.isinf(high) else (high - low) / (1 + np.exp(-steps)))


def _evaluate(g: Callable[[Any], Any], grid: Floats) -> Floats:
    """Rows of a, g, g′ and g″, at the nodes where all are finite."""
    require_jax("A loss from your own generator", "The named losses do not.")
    import jax

    def derivatives(weight: Any) -> Any:
        return weight, *jax.value_and_grad(g)(weight), jax.grad(jax.grad(g))(weight)

    try:
        with jax.enable_x64(True):
            table = np.array(jax.jit(jax.vmap(derivatives))(grid))
    except Exception as error:
        reason = str(error).strip().partition("\n")[0]
        raise InputError(
            "The generator must map one number to one number using jax.numpy, but "
            f"differentiating it raised {type(error).__name__}: {reason}",
            code="bad-option",
            option="loss",
        ) from error
    return table[:, np.all(np.abs(table) < 1e40, axis=0)]


def _is_convex(u: Floats, bend: Floats) -> bool:
    if len(u) < 100:
        return False
    rounding = 1e-9 * (np.abs(u[1:]) + np.abs(u[:-1]))
    rising = np.diff(u) > rounding
    return bool(np.all(np.diff(u) >= -rounding) and rising.sum() >= 100 and np.median(bend) >= 0)


def _monotone_slopes(u: Floats, weight: Floats, bend: Floats) -> Floats:
    """1 / g″, held within the three secants under which a Hermite cubic cannot turn back."""
    secants = np.diff(weight) / np.diff(u)
    most = 3 * np.minimum(np.append(secants, secants[-1]), np.append(secants[0], secants))
    return 1 / np.maximum(bend, 1 / most)


def _integral(link: PPoly, node: int, value: float) -> PPoly:
    """The antiderivative with this value at a node, summed outwards from it to keep precision."""
    integral = link.antiderivative()
    integral.c[-1] = 0.0
    areas = np.polyval(integral.c, np.diff(link.x))
    before = -np.cumsum(areas[:node][::-1])[::-1]
    integral.c[-1] = value + np.concatenate([before, [0.0], np.cumsum(areas[node:])])[:-1]
    return integral
