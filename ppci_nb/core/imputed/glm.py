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

from ppci_nb import wording
from ppci_nb.arrays import Floats, Index
from ppci_nb.errors import InputError
from ppci_nb.io.origin import listed, show

# A coefficient that has no finite value gains about one at each step. Many more steps than this
# would take the rows that show it below the rounding error.
_MAX_STEPS, _MAX_HALVINGS = 28, 30
_SOLVED = 1e-7
_MAX_EXPONENT = 600.0
_COLLINEAR, _INVOLVED = 1e-9, 0.05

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
    """C imputations of n rows."""

    b: Floats
    """(C, n, p)."""
    y: Floats
    """(C, n); or (C, n, J) for J responses, until `within` picks one."""
    probability: Floats
    """(C, n)."""

    def within(self, inside: Index, basis: Floats, response: int) -> Copies:
        """One response in the rows `inside`, with the regressors b @ basis."""
        b, y = self.b[:, inside] @ basis, self.y[..., response][:, inside]
        return Copies(b, y, self.probability[:, inside])

    def scores(self, family: Family, beta: Floats) -> Floats:
        """(n, p): each row's b (y − g), averaged over its imputations."""
        residual = self.probability * (self.y - family.mean(self.b @ beta))
        return np.einsum("cn,cnp->np", residual, self.b)

    def curved(self, family: Family, beta: Floats, weight: Floats) -> Floats:
        """(C, n, p): a root of the Hessian."""
        return self.b * np.sqrt(weight * self.probability * family.slope(self.b @ beta))[..., None]

    def hessian(self, family: Family, beta: Floats, weight: Floats) -> Floats:
        root = self.curved(family, beta, weight).reshape(-1, len(beta))
        return root.T @ root

    @staticmethod
    def concatenate(parts: Sequence[Copies]) -> Copies:
        fields = ([getattr(part, name) for part in parts] for name in ("b", "y", "probability"))
        return Copies(*(np.concatenate(arrays, axis=1) for arrays in fields))


class Diverged(ArithmeticError):
    """The objective has no minimum, and falls for ever along `direction`."""

    def __init__(self, direction: Floats) -> None:
        self.direction = direction


def fit(family: Family, copies: Copies, weight: Floats, start: Floats | None = None) -> Floats:
    """Newton's method with step halving. The regressors should be about orthonormal."""
    mass = (weight * copies.probability).ravel()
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


def orthonormal_basis(b: Floats, weight: Floats, names: Sequence[str], rows: str) -> Floats:
    """(p, p): T such that the columns of b @ T are orthonormal. `rows` says which rows b has."""
    b = b[weight > 0] * np.sqrt(weight[weight > 0] / weight.sum())[:, None]
    norms = np.linalg.norm(b, axis=0)
    if empty := [name for name, norm in zip(names, norms, strict=True) if norm == 0]:
        raise InputError(
            f"The term {listed(empty)} is zero in all {rows}, so nothing tells its coefficient. "
            "Label some rows that have it, merge it with another level, or leave it out.",
            code="unidentified-term",
            option="terms",
        )
    if len(b) <= len(names):
        raise InputError(
            f"Too few rows: there are {wording.count(len(names), 'term')}, and {rows} number only "
            f"{len(b)}. Label more rows, or use fewer terms.",
            code="too-few-rows",
            option="terms",
        )
    # The intercept goes first, so that a constant term is blamed and not it.
    order = np.roll(np.arange(len(names)), int(names[-1] == "Intercept"))
    triangle = np.asarray(np.linalg.qr((b / norms)[:, order], mode="r"))
    for place in np.flatnonzero(np.abs(np.diag(triangle)) < _COLLINEAR):
        makeup = np.linalg.solve(triangle[:place, :place], triangle[:place, place])
        others = [names[j] for j in order[:place][np.abs(makeup) > 1e-6]]
        how = "constant" if others == ["Intercept"] else f"collinear with {listed(others)}"
        raise InputError(
            f"The term {show(names[order[place]])} is {how} in {rows}, so its coefficient cannot "
            "be told apart. Leave one of them out.",
            code="unidentified-term",
            option="terms",
        )
    basis = np.empty_like(triangle)
    basis[order] = np.linalg.inv(triangle)
    return basis / norms[:, None]


def separation(
    b: Floats, direction: Floats, names: Sequence[str], outcome: str, rows: str
) -> InputError:
    """For a likelihood that rises for ever along `direction`."""
    movement = np.abs(direction) * b.std(axis=0)
    involved = [names[j] for j in np.argsort(-movement) if movement[j] > _INVOLVED * movement.max()]
    terms = f"the term{'s' * (len(involved) > 1)} {listed(involved or names)}"
    return InputError(
        f"Separation: {terms} can predict {outcome} perfectly in some of "
        f"{rows}, so the coefficient is infinite. Label more such rows, merge levels, leave the "
        "term out, or use family='linear'.",
        code="separation",
        option="terms",
    )
