"""Generalised linear models with canonical links, on weighted and partly imputed rows.

With regressors b and the inverse link g, β solves Σ w b (y − g(bᵀβ)) = 0. It minimises the convex
Σ w (G(bᵀβ) − y bᵀβ), where G′ = g, whose Hessian is H = Σ w g′(bᵀβ) b bᵀ.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.special import expit, logit

from ppci_nb.arrays import Floats, Index

# A coefficient that has no finite value gains about one at each step. Many more steps than this
# would take the rows that show it below the rounding error.
_MAX_STEPS, _MAX_HALVINGS = 28, 30
_SOLVED = 1e-7
_MAX_EXPONENT = 600.0

Elementwise = Callable[[Floats], Floats]


@dataclass(frozen=True)
class Family:
    name: str
    cumulant: Elementwise
    mean: Elementwise
    slope: Elementwise
    link: Elementwise
    limits: tuple[float, float]
    unit: str
    """Of a coefficient."""


def _exp(eta: Floats) -> Floats:
    return np.exp(np.minimum(eta, _MAX_EXPONENT))


_DECLARED = (
    Family(
        "linear",
        lambda eta: eta**2 / 2,
        np.asarray,
        np.ones_like,
        np.asarray,
        (-np.inf, np.inf),
        "",
    ),
    Family(
        "logistic",
        lambda eta: np.logaddexp(0, eta),
        expit,
        lambda eta: expit(eta) * expit(-eta),
        logit,
        (0.0, 1.0),
        "log odds",
    ),
    Family("poisson", _exp, _exp, _exp, np.log, (0.0, np.inf), "log of the mean"),
)
FAMILIES = {family.name: family for family in _DECLARED}


@dataclass(frozen=True, eq=False)
class Copies:
    """C completions of n rows."""

    b: Floats
    """(C, n, p)."""
    y: Floats
    """(C, n)."""
    chance: Floats
    """(C, n)."""

    def within(self, inside: Index, basis: Floats) -> Copies:
        """Only the rows `inside`, and with the regressors b @ basis."""
        return Copies(self.b[:, inside] @ basis, self.y[:, inside], self.chance[:, inside])

    def scores(self, family: Family, beta: Floats) -> Floats:
        """(n, p): each row's b (y − g), averaged over its completions."""
        residual = self.chance * (self.y - family.mean(self.b @ beta))
        return np.einsum("cn,cnp->np", residual, self.b)

    def curved(self, family: Family, beta: Floats, weight: Floats) -> Floats:
        """(C, n, p): a root of the Hessian."""
        return self.b * np.sqrt(weight * self.chance * family.slope(self.b @ beta))[..., None]

    def hessian(self, family: Family, beta: Floats, weight: Floats) -> Floats:
        root = self.curved(family, beta, weight).reshape(-1, len(beta))
        return root.T @ root

    @staticmethod
    def concatenate(parts: Sequence[Copies]) -> Copies:
        fields = ([getattr(part, name) for part in parts] for name in ("b", "y", "chance"))
        return Copies(*(np.concatenate(arrays, axis=1) for arrays in fields))


class Diverged(ArithmeticError):
    """The objective has no minimum, and falls for ever along `direction`."""

    def __init__(self, direction: Floats) -> None:
        self.direction = direction


def fit(family: Family, copies: Copies, weight: Floats, start: Floats | None = None) -> Floats:
    """Newton's method with step halving. The regressors should be about orthonormal."""
    mass = (weight * copies.chance).ravel()
    b, y = copies.b.reshape(len(mass), -1)[mass > 0], copies.y.ravel()[mass > 0]
    flat = Copies(b[None], y[None], np.ones((1, len(y))))
    mass = mass[mass > 0] / mass.sum()

    def objective(beta: Floats) -> float:
        eta = b @ beta
        return float(mass @ (family.cumulant(eta) - y * eta))

    path = [_start(family, b, y, mass) if start is None else start]
    for _ in range(_MAX_STEPS):
        beta = path[-1]
        try:
            factor = cho_factor(flat.hessian(family, beta, mass))
        except (np.linalg.LinAlgError, ValueError):
            break
        step = cho_solve(factor, mass @ flat.scores(family, beta))
        if family.name == "linear" or np.abs(b @ step).max() < _SOLVED:
            return np.asarray(beta + step)
        value = objective(beta)
        for _ in range(_MAX_HALVINGS):
            if objective(beta + step) <= value + 1e-12 * abs(value):
                break
            step = step / 2
        path.append(beta + step)
    raise Diverged(path[-1] - path[len(path) // 2])


def _start(family: Family, b: Floats, y: Floats, mass: Floats) -> Floats:
    """Weighted least squares on the link of outcomes that are pulled halfway to their mean."""
    low, high = family.limits
    eta = family.link(((y + mass @ y) / 2).clip(low + 1e-12, high - 1e-12))
    root = np.sqrt(mass * family.slope(eta))
    return np.asarray(np.linalg.lstsq(b * root[:, None], eta * root)[0], float)
