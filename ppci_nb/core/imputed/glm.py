"""Generalised linear models with canonical links, on weighted and partly imputed rows.

With regressors b and the inverse link g, β solves Σ w b (y − g(bᵀβ)) = 0. It minimises the convex
Σ w (G(bᵀβ) − y bᵀβ), where G′ = g, whose Hessian is H = Σ w g′(bᵀβ) b bᵀ. Any offset is added
to bᵀβ. A multinomial regression is a Poisson one of each class, with means scaled to sum to one.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.special import expit, log_softmax, logit

from ppci_nb import wording
from ppci_nb.arrays import Floats, Index
from ppci_nb.core.sums import Units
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
    Family("multinomial", _exp, _exp, _exp, np.log, (0.0, 1.0), "log odds"),
)
FAMILIES = {family.name: family for family in _DECLARED}


@dataclass(frozen=True, eq=False)
class Copies:
    """C imputations of n rows."""

    b: Floats
    """(C, n, p)."""
    y: Floats
    """(C, n); or (C, n, J) for J responses, until one is picked."""
    probability: Floats
    """(C, n)."""
    offset: Floats
    """(C, n)."""
    levels: Units | None = None
    """(n, F): of any fixed effects."""
    classes: int = 1
    """If several, each imputation has a run of so many copies, one for each class."""

    def take(self, rows: Index) -> Copies:
        arrays = (values[:, rows] for values in (self.b, self.y, self.probability, self.offset))
        return Copies(*arrays, None if self.levels is None else self.levels[rows], self.classes)  # type: ignore[call-arg,arg-type]

    def of_response(self, response: int) -> Copies:
        return replace(self, y=self.y[..., response])

    def of_all_classes(self) -> Copies:
        """With p coefficients for each response but the first, which is their reference."""
        (count, rows, classes), terms = self.y.shape, self.b.shape[-1]
        b = np.zeros((count, classes, rows, classes - 1, terms))
        for place in range(1, classes):
            b[:, place, :, place - 1] = self.b
        y = self.y.transpose(0, 2, 1).reshape(count * classes, rows)
        probability = np.repeat(self.probability, classes, axis=0)
        return Copies(
            b.reshape(*y.shape, (classes - 1) * terms), y, probability, 0 * y, None, classes
        )

    def eta(self, beta: Floats) -> Floats:
        """(C, n): the linear predictor; or for classes, the log of each one's probability."""
        eta = self.b @ beta + self.offset
        if self.classes == 1:
            return eta
        return log_softmax(self._by_class(eta), axis=1).reshape(eta.shape)

    def scores(self, family: Family, beta: Floats) -> Floats:
        """(n, p): each row's b (y − g), averaged over its imputations."""
        residual = self.probability * (self.y - family.mean(self.eta(beta)))
        return np.einsum("cn,cnp->np", residual, self.b)

    def curved(self, family: Family, beta: Floats, weight: Floats) -> Floats:
        """(C, n, p): a root of the Hessian."""
        b, slope = self.b, family.slope(self.eta(beta))
        if self.classes > 1:
            means = self._by_class(slope[..., None] * b).sum(axis=1)
            b = b - np.repeat(means, self.classes, axis=0)
        return b * np.sqrt(weight * self.probability * slope)[..., None]

    def hessian(self, family: Family, beta: Floats, weight: Floats) -> Floats:
        root = self.curved(family, beta, weight).reshape(-1, len(beta))
        return root.T @ root

    @staticmethod
    def concatenate(parts: Sequence[Copies]) -> Copies:
        def joined(name: str, axis: int = 1) -> Any:
            return np.concatenate([getattr(part, name) for part in parts], axis=axis)

        levels = None if parts[0].levels is None else joined("levels", 0)
        return Copies(joined("b"), joined("y"), joined("probability"), joined("offset"), levels)

    def _by_class(self, values: Floats) -> Floats:
        return values.reshape(len(values) // self.classes, self.classes, *values.shape[1:])


class Diverged(ArithmeticError):
    """The objective has no minimum, and falls for ever along `direction`."""

    def __init__(self, direction: Floats) -> None:
        self.direction = direction


def fit(family: Family, copies: Copies, weight: Floats, start: Floats | None = None) -> Floats:
    """Newton's method with step halving. The regressors should be about orthonormal."""
    copies, weight = copies.take(weight > 0), weight[weight > 0] / weight.sum()
    mass = weight * copies.probability

    def objective(beta: Floats) -> float:
        eta = copies.eta(beta)
        return float(np.vdot(mass, family.cumulant(eta) - copies.y * eta))

    path = [_start(family, copies, mass) if start is None else start]
    for _ in range(_MAX_STEPS):
        beta = path[-1]
        try:
            factor = cho_factor(copies.hessian(family, beta, weight))
        except (np.linalg.LinAlgError, ValueError):
            break
        step = cho_solve(factor, weight @ copies.scores(family, beta))
        if family.name == "linear" or np.abs(copies.b @ step)[mass > 0].max() < _SOLVED:
            return np.asarray(beta + step)
        value = objective(beta)
        for _ in range(_MAX_HALVINGS):
            if objective(beta + step) <= value + 1e-12 * abs(value):
                break
            step = step / 2
        path.append(beta + step)
    raise Diverged(path[-1] - path[len(path) // 2])


def starting_predictor(family: Family, y: Floats, mass: Floats) -> Floats:
    """The link of outcomes that are pulled halfway to their mean."""
    low, high = family.limits
    return family.link(((y + np.vdot(mass, y)) / 2).clip(low + 1e-12, high - 1e-12))


def _start(family: Family, copies: Copies, mass: Floats) -> Floats:
    if copies.classes > 1 or family.name == "linear" or copies.levels is not None:
        return np.zeros(copies.b.shape[-1])
    eta = starting_predictor(family, copies.y, mass)
    root = np.sqrt(mass * family.slope(eta))
    b, target = copies.b * root[..., None], (eta - copies.offset) * root
    return np.asarray(np.linalg.lstsq(b.reshape(root.size, -1), target.ravel())[0], float)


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
    movement = np.abs(direction).reshape(-1, len(names)).max(axis=0) * b.std(axis=0)
    involved = [names[j] for j in np.argsort(-movement) if movement[j] > _INVOLVED * movement.max()]
    terms = f"the term{'s' * (len(involved) > 1)} {listed(involved or names)}"
    return InputError(
        f"Separation: {terms} can predict {outcome} perfectly in some of "
        f"{rows}, so the coefficient is infinite. Label more such rows, merge levels, leave the "
        "term out, or use family='linear'.",
        code="separation",
        option="terms",
    )
