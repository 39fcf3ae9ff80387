"""The dual objective for f = φᵀβ, as sums over inner folds.

With a discrete treatment every arm has its own coefficients, so the objective splits into one
problem for each arm. Features are dense, or sparse as for the leaves of a forest.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ppci_nb.arrays import Floats
from ppci_nb.data.layout import Layout
from ppci_nb.data.points import Points
from ppci_nb.io.limits import check_size, chunk_rows
from ppci_nb.learners.contrast import Term
from ppci_nb.learners.features.bases import Basis
from ppci_nb.learners.features.training import InnerFold, Sample, Training
from ppci_nb.learners.riesz.losses import Loss

# Up to this many cells, one dense matrix is faster than several, or than a sparse one.
_FEW_CELLS = 100_000


@dataclass(frozen=True, eq=False)
class Part:
    """One inner fold's share of one arm's problem. The first feature is the intercept."""

    features: Floats
    mass: Floats
    """Each labeled row's weight times the size of its known factor."""
    labeled_sum: Floats
    """The sum of weight × m(x, sign × φ) over the labeled rows."""
    unlabeled_sum: Floats
    known_gram: Floats | None = None

    @cached_property
    def gram(self) -> Floats:
        if self.known_gram is not None:
            return self.known_gram
        return _gram(self.features, None if np.all(self.mass == 1) else self.mass)

    @cached_property
    def total_mass(self) -> float:
        return float(self.mass.sum())


@dataclass(frozen=True, eq=False)
class Objective:
    """mean of |factor| g*(φᵀβ) over the labeled rows, less L(sign × φ)ᵀβ."""

    loss: Loss
    parts: Sequence[Part]
    labeled_weight: float
    target: Floats

    @cached_property
    def features(self) -> Floats:
        pieces = [part.features for part in self.parts]
        if not any(map(sparse.issparse, pieces)):
            return np.vstack(pieces)
        stacked = sparse.vstack(pieces, format="csr")
        return stacked.toarray() if np.prod(stacked.shape) <= _FEW_CELLS else stacked

    @cached_property
    def mass(self) -> Floats:
        return np.concatenate([part.mass for part in self.parts]) / self.labeled_weight

    @cached_property
    def pieces(self) -> list[tuple[Floats, Floats]]:
        """Features and masses. Large parts stay apart, uncopied and nearer the cache's size."""
        cells = sum(len(part.mass) for part in self.parts) * len(self.target)
        if cells <= _FEW_CELLS or sparse.issparse(self.parts[0].features):
            return [(self.features, self.mass)]
        return [(part.features, part.mass / self.labeled_weight) for part in self.parts]

    @cached_property
    def gram(self) -> Floats:
        return sum((part.gram for part in self.parts), np.zeros(())) / self.labeled_weight

    @cached_property
    def total_mass(self) -> float:
        return sum(part.total_mass for part in self.parts) / self.labeled_weight

    @property
    def mean_weight(self) -> float:
        """What balancing the intercept makes the mean of the link."""
        return float(self.target[0] / self.total_mass)

    @property
    def solvable(self) -> bool:
        """Whether the intercept alone has a minimum."""
        low, high = self.loss.limits
        return self.total_mass > 0 and low < self.mean_weight < high

    @cached_property
    def size(self) -> float:
        """The scale of an imbalance."""
        return max(float(np.abs(self.target).max()), 1e-150)

    @cached_property
    def curvature(self) -> float:
        """The second derivative in the intercept, at the best constant."""
        return self.total_mass * float(self.loss.curvature(self.start()[:1])[0])

    def start(self) -> Floats:
        """The best constant."""
        coefficients = np.zeros(len(self.target))
        coefficients[0] = self.loss.inverse(self.mean_weight)
        return coefficients

    def at(self, coefficients: Floats) -> Position:
        return (_QuadraticPosition if self.loss.quadratic else Position)(self, coefficients)

    def value(self, coefficients: Floats) -> float:
        return self.at(coefficients).value

    def derivatives(self, coefficients: Floats) -> tuple[Floats, Floats]:
        here = self.at(coefficients)
        return here.gradient(), here.hessian()


class Position:
    """The objective at some coefficients. Its value and derivatives share one product φᵀβ."""

    def __init__(self, objective: Objective, coefficients: Floats) -> None:
        self.objective, self.coefficients = objective, coefficients
        self.value = float(self._labeled_part() - objective.target @ coefficients)

    def _labeled_part(self) -> float:
        loss = self.objective.loss
        self._rows = [(x, mass, x @ self.coefficients) for x, mass in self.objective.pieces]
        return sum(float(mass @ loss.conjugate(u)) for _, mass, u in self._rows)

    def gradient(self) -> Floats:
        """Each feature's imbalance."""
        link = self.objective.loss.link
        return sum((mass * link(u)) @ x for x, mass, u in self._rows) - self.objective.target

    def hessian(self) -> Floats:
        curvature = self.objective.loss.curvature
        if not self.coefficients[1:].any():
            return self.objective.gram * curvature(self.coefficients[:1])
        grams = [_gram(x, mass * curvature(u)) for x, mass, u in self._rows]
        return sum(grams[1:], grams[0])


class _QuadraticPosition(Position):
    def _labeled_part(self) -> float:
        self._moments = self.objective.gram @ self.coefficients
        return float(self.coefficients @ self._moments) / 2

    def gradient(self) -> Floats:
        return self._moments - self.objective.target

    def hessian(self) -> Floats:
        return self.objective.gram.copy()


@dataclass(frozen=True, eq=False)
class Problem:
    loss: Loss
    training: Training
    parts: tuple[Part, ...]
    """One for each inner fold of `training`."""

    def objective(self, inner_folds: Sequence[int] | None = None) -> Objective:
        training = self.training if inner_folds is None else self.training.only(inner_folds)
        parts = self.parts if inner_folds is None else [self.parts[i] for i in inner_folds]
        labeled, unlabeled = training.shares
        sums = [labeled * part.labeled_sum + unlabeled * part.unlabeled_sum for part in parts]
        return Objective(self.loss, parts, training.labeled_weight, np.sum(sums, axis=0))

    def transformed(self, matrix: Floats) -> Problem:
        """The problem in the features φᵀ`matrix`, of which the first must stay the intercept."""
        parts = (
            Part(p.features @ matrix, p.mass, p.labeled_sum @ matrix, p.unlabeled_sum @ matrix)
            for p in self.parts
        )
        return replace(self, parts=tuple(parts))

    def scaled(self, scales: Floats) -> Problem:
        """`transformed` by a diagonal matrix, without the dense features that it makes zero."""
        kept = np.flatnonzero(scales)
        factors = scales[kept]

        def part(p: Part) -> Part:
            gram = p.gram[np.ix_(kept, kept)] * np.outer(factors, factors)
            sums = p.labeled_sum[kept] * factors, p.unlabeled_sum[kept] * factors
            return Part(p.features.take(kept, axis=1) * factors, p.mass, *sums, gram)

        return replace(self, parts=tuple(map(part, self.parts)))


def arm_problems(
    training: Training, basis: Basis, loss: Loss, shared: bool = False, reads_arm: bool = True
) -> list[Problem]:
    """A problem for each arm. A `shared` basis is the same in every fold, so its sums are kept.

    Unless the basis `reads_arm`, it is evaluated once for all the arms of a row.
    """

    def parts(inner_fold: InnerFold) -> list[Part]:
        def compute() -> list[Part]:
            return _parts(inner_fold, basis, training, reads_arm or training.layout.continuous)

        return inner_fold.remember((Part, basis), compute) if shared else compute()

    by_arm = zip(*map(parts, training.inner_folds), strict=True)
    return [Problem(loss, training, arm) for arm in by_arm]


def arm_of(layout: Layout, points: Points) -> Any:
    return points.d.astype(np.intp) if layout.arms > 1 else np.zeros(len(points), np.intp)


def arm_indicators(layout: Layout, points: Points) -> Floats:
    """A row for each arm, with ones at its points."""
    if layout.arms == 1:
        return np.ones((1, len(points)))
    return (np.arange(layout.arms)[:, None] == points.d).astype(float)


def labeled_mass(sample: Sample) -> Floats:
    factor = sample.points.factor
    return sample.weight if factor is None else sample.weight * np.abs(factor)


def signed_coefficient(term: Term) -> Floats:
    """The term's coefficient on f in L(sign × f)."""
    factor = term.points.factor
    return term.coefficient if factor is None else term.coefficient * np.sign(factor)


def chunks(rows: int, width: int) -> Iterator[slice]:
    """Runs of rows whose features are small enough to hold. There is always one."""
    size = chunk_rows(width)
    return (slice(start, start + size) for start in range(0, max(rows, 1), size))


def _gram(features: Any, weights: Floats | None) -> Floats:
    if weights is not None:
        features = features * np.sqrt(weights)[:, None]
    if sparse.issparse(features):
        features = features.tocsr()
        return (features.T @ features).toarray()
    return features.T @ features


def _parts(inner_fold: InnerFold, basis: Basis, training: Training, reads_d: bool) -> list[Part]:
    sample, layout = inner_fold.labeled, training.layout
    values = basis(sample.points)
    width = values.shape[1] + 1
    rows = 0 if sparse.issparse(values) else sum(len(f.labeled) for f in training.inner_folds)
    what = f"A dictionary of {width:,} features"
    check_size(max(rows, 8 * width), width, what, "Choose a smaller one, or fewer covariates.")
    labeled = _sums(sample, basis, layout, width, reads_d, values)
    unlabeled = 0 * labeled
    if inner_fold.unlabeled is not None:
        unlabeled = _sums(inner_fold.unlabeled, basis, layout, width, reads_d)
    mass, arm = labeled_mass(sample), arm_of(layout, sample.points)
    insides = (np.flatnonzero((arm == code) & (mass > 0)) for code in range(layout.arms))
    return [
        Part(_with_intercept(values, inside), mass[inside], labeled[code], unlabeled[code])
        for code, inside in enumerate(insides)
    ]


def _with_intercept(values: Any, rows: Any) -> Floats:
    if sparse.issparse(values):
        return sparse.hstack([sparse.csr_array(np.ones((len(rows), 1))), values[rows]], "csr")
    features = np.empty((len(rows), values.shape[1] + 1))
    features[:, 0] = 1.0
    features[:, 1:] = values if len(rows) == len(values) else values.take(rows, axis=0)
    return features


def _sums(
    sample: Sample, basis: Basis, layout: Layout, width: int, reads_d: bool, observed: Any = None
) -> Floats:
    """The sum of weight × m(x, sign × φ), a row for each arm. φ may be known as `observed`."""

    def place(points: Points, is_slope: bool) -> tuple[int, int, bool]:
        return id(points.z), id(points.d) if reads_d else 0, is_slope

    alike: dict[tuple[int, int, bool], tuple[Term, Floats]] = {}
    for term in sample.contrast.terms:
        weights = arm_indicators(layout, term.points) * (sample.weight * signed_coefficient(term))
        key = place(term.points, term.is_slope)
        alike[key] = term, (weights + alike[key][1] if key in alike else weights)
    sums = np.zeros((layout.arms, width))
    for key, (term, weights) in alike.items():
        sums[:, 0] += 0.0 if term.is_slope else weights.sum(axis=1)
        if observed is not None and key == place(sample.points, False):
            sums[:, 1:] += weights @ observed
            continue
        for rows in chunks(len(sample), width):
            sums[:, 1:] += weights[:, rows] @ term.take(rows).values(basis)
    return sums
