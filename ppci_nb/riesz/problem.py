"""The dual objective for f = φᵀβ, as sums over blocks of rows.

With a discrete treatment every arm has its own coefficients, so the objective splits into one
problem for each arm.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ppci_nb.data.layout import Layout
from ppci_nb.data.records import Floats, Points
from ppci_nb.features.bases import Basis
from ppci_nb.features.training import Block, Sample, Training
from ppci_nb.riesz.losses import Loss


@dataclass(frozen=True, eq=False)
class Part:
    """One block's share of one arm's problem. The first feature is the intercept."""

    features: Floats
    mass: Floats
    """Each labeled row's weight times the size of its known factor."""
    labeled_sum: Floats
    """The sum of weight × m(x, sign × φ) over the labeled rows."""
    unlabeled_sum: Floats

    @cached_property
    def gram(self) -> Floats:
        scaled = self.features * np.sqrt(self.mass)[:, None]
        return scaled.T @ scaled


@dataclass(frozen=True, eq=False)
class Objective:
    """mean of |factor| g*(φᵀβ) over the labeled rows, less L(sign × φ)ᵀβ."""

    loss: Loss
    parts: Sequence[Part]
    labeled_weight: float
    target: Floats

    @cached_property
    def features(self) -> Floats:
        return np.vstack([part.features for part in self.parts])

    @cached_property
    def mass(self) -> Floats:
        return np.concatenate([part.mass for part in self.parts]) / self.labeled_weight

    @cached_property
    def gram(self) -> Floats:
        return np.sum([part.gram for part in self.parts], axis=0) / self.labeled_weight

    @property
    def solvable(self) -> bool:
        """Whether the intercept alone has a minimum."""
        return self.mass.sum() > 0 and (self.target[0] > 0 or not self.loss.needs_sign)

    def start(self) -> Floats:
        """The best constant."""
        coefficients = np.zeros(len(self.target))
        coefficients[0] = self.loss.inverse(self.target[0] / self.mass.sum())
        return coefficients

    def value(self, coefficients: Floats) -> float:
        if self.loss.quadratic:
            return float(coefficients @ (self.gram @ coefficients / 2 - self.target))
        labeled = self.mass @ self.loss.conjugate(self.features @ coefficients)
        return float(labeled - self.target @ coefficients)

    def derivatives(self, coefficients: Floats) -> tuple[Floats, Floats]:
        """The gradient, which is each feature's imbalance, and the Hessian."""
        if self.loss.quadratic:
            return self.gram @ coefficients - self.target, self.gram.copy()
        u = self.features @ coefficients
        scaled = self.features * np.sqrt(self.mass * self.loss.curvature(u))[:, None]
        return (self.mass * self.loss.link(u)) @ self.features - self.target, scaled.T @ scaled


@dataclass(frozen=True, eq=False)
class Problem:
    loss: Loss
    training: Training
    parts: tuple[Part, ...]
    """One for each block of `training`."""

    def objective(self, blocks: Sequence[int] | None = None) -> Objective:
        training = self.training if blocks is None else self.training.only(blocks)
        parts = self.parts if blocks is None else [self.parts[i] for i in blocks]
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


def arm_problems(
    training: Training, basis: Basis, loss: Loss, shared: bool = False
) -> list[Problem]:
    """A problem for each arm. A `shared` basis is the same in every fold, so its sums are kept."""

    def parts(block: Block) -> list[Part]:
        def compute() -> list[Part]:
            return _parts(block, basis, training.layout)

        return block.remember((Part, basis), compute) if shared else compute()

    by_arm = zip(*map(parts, training.blocks), strict=True)
    return [Problem(loss, training, arm) for arm in by_arm]


def arm_indicators(layout: Layout, points: Points) -> Floats:
    """A row for each arm, with ones at its points."""
    if layout.arms == 1:
        return np.ones((1, len(points)))
    return (np.arange(layout.arms)[:, None] == points.d).astype(float)


def _parts(block: Block, basis: Basis, layout: Layout) -> list[Part]:
    sample = block.labeled
    points = sample.points
    features = np.column_stack([np.ones(len(points)), basis(points)])
    mass = sample.weight * (1.0 if points.factor is None else np.abs(points.factor))
    labeled = _sums(sample, basis, layout)
    unlabeled = 0 * labeled if block.unlabeled is None else _sums(block.unlabeled, basis, layout)
    insides = arm_indicators(layout, points) * mass > 0
    return [
        Part(features[inside], mass[inside], labeled[arm], unlabeled[arm])
        for arm, inside in enumerate(insides)
    ]


def _sums(sample: Sample, basis: Basis, layout: Layout) -> Floats:
    sums = []
    for term in sample.contrast.terms:
        sign = 1.0 if term.points.factor is None else np.sign(term.points.factor)
        weights = arm_indicators(layout, term.points) * (sample.weight * term.coefficient * sign)
        intercept = weights.sum(axis=1) * (not term.is_slope)
        sums.append(np.column_stack([intercept, weights @ term.values(basis)]))
    return np.sum(sums, axis=0)
