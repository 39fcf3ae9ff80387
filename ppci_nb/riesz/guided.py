"""The default dictionary: the covariates, their curvature, and the shapes the regression found.

The fitted regression itself is never a feature. Its error would line up with the representer's,
and the product of the two errors is the estimate's bias.
"""

from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations

import numpy as np

from ppci_nb.data.records import Floats, Points
from ppci_nb.features.bases import (
    DOSE,
    Affine,
    Basis,
    Columns,
    Monomials,
    Product,
    Stack,
    numeric_inputs,
)
from ppci_nb.features.clustering import design_effects
from ppci_nb.features.fitted import Fitted
from ppci_nb.features.smooth import Capped, Spline, Tamed
from ppci_nb.features.training import Training
from ppci_nb.regression.adaptive import Adaptive
from ppci_nb.regression.base import Regression
from ppci_nb.riesz.dictionaries import Aim, Dictionary
from ppci_nb.riesz.dual import default_loss, fit_dual_linear
from ppci_nb.riesz.losses import Squared
from ppci_nb.riesz.problem import Problem
from ppci_nb.riesz.verdicts import arm_phrase, runaway

_LIMIT = 3.5
_MOST_COVARIATES = 400
_MOST_SQUARES = 50
_MOST_INTERACTING = 10
_MOST_SPLINES = 15
_MANY_ROWS = 2_000
_CURVED_SIZE = 0.4
# A feature this large all but escapes the penalty.
_FREE_SIZE = 10.0
# Times the penalty that suits the weights alone, when the regression shares their work.
_RESTRAINT = 8.0
# The largest prior standard deviation of a feature's effect on the log weight.
_MOST_EFFECT = 0.5
_MOST_REACH = 1.3


@dataclass(frozen=True)
class Guided(Dictionary):
    name = "adaptive"
    reads_arm = False

    def fit(self, training: Training, guide: Regression | None, seed: int) -> Basis:
        points, layout = training.labeled.points, training.layout
        chosen = _least_balanced(training)
        numeric = set(numeric_inputs(layout)) - {DOSE}
        covariates = Capped(Tamed.fit(Columns(chosen), points), _LIMIT)
        curved = [(i, i) for i, j in enumerate(chosen) if j in numeric][:_MOST_SQUARES]
        sizes = [_CURVED_SIZE] * len(curved)
        rich = not _is_backed(guide) or len(points) >= _MANY_ROWS
        if rich and len(chosen) <= _MOST_INTERACTING:
            curved += combinations(range(len(chosen)), 2)
            sizes += [_CURVED_SIZE / 2] * (len(curved) - len(sizes))
        parts: list[Basis] = [
            covariates,
            Affine.standardising(Monomials(covariates, curved), points, np.array(sizes)),
        ]
        if rich and len(numeric) <= _MOST_SPLINES and not layout.continuous:
            splines = Stack(tuple(Spline.fit(Columns((j,)), points, 7) for j in sorted(numeric)))
            parts.append(Affine(Capped(splines, _LIMIT), 0.0, np.array([_CURVED_SIZE])))
        if of_groups := _of_groups(training):
            parts.append(Affine(Columns(of_groups), 0.0, np.array([_FREE_SIZE])))
        if layout.continuous:
            parts = _around_dose(training, seed, parts)
        for found in () if guide is None else guide.discoveries:
            spread = np.sqrt(found(points).var(axis=0).sum()) or 1.0
            unit = Affine(found, found(points).mean(axis=0), np.array([1 / spread]))
            parts.append(Affine(Capped(unit, _LIMIT), 0.0, np.array([_CURVED_SIZE])))
        return Stack(tuple(parts))

    def learn(self, training: Training, guide: Regression | None, seed: int, aim: Aim) -> Fitted:
        backed, basis = _is_backed(guide), self.fit(training, guide, seed)
        # Groups' weights can differ in scale many times over, which only a log link expresses.
        additive = backed and not training.labeled.group.any()
        loss = aim.loss or (Squared() if additive else default_loss(training))
        features = basis(training.labeled.points)
        clustering = design_effects(training.labeled, features)
        fit = fit_dual_linear(
            training,
            basis,
            loss,
            aim.penalty,
            prior=partial(_favour_imbalanced, features.var(axis=0), clustering),
            q=aim.q,
            reads_arm=self.reads_arm,
            adjust=partial(_restrained, _RESTRAINT if backed else 1.0) if aim.q == 2 else None,
        )
        fit.description = f"{self.name} dictionary, {loss.name} loss"
        # So rich a dictionary often has a direction that only a few outlying rows of the target
        # lie along. Held-out loss falls for ever there, which matters only if the weights show it.
        if fit.doubts and _reach(fit, training) < _MOST_REACH:
            arms = (arm_phrase(training.layout, arm) for arm in range(training.layout.arms))
            harmless = set(map(runaway, arms))
            fit.doubts = tuple(doubt for doubt in fit.doubts if doubt not in harmless)
        return fit


def _reach(representer: Fitted, training: Training) -> float:
    """L(α) over the labeled rows' mean of α², which is one when the target is balanced."""
    sample = training.labeled
    functional = sum(term.coefficient @ term.values(representer) for term in training.terms)
    return float(functional / np.average(representer(sample.points) ** 2, weights=sample.weight))


def _favour_imbalanced(variances: Floats, clustering: Floats, problem: Problem) -> Floats | None:
    """Penalise most the features that are no further out of balance than chance leaves some."""
    whole = problem.objective()
    if len(whole.target) == 1 or whole.target[0] == 0:
        return None
    gap = whole.target[1:] / whole.target[0] - whole.gram[0, 1:] / whole.gram[0, 0]
    excess = _rows(problem) * gap**2 / (clustering * variances + 1e-12) - 2 * np.log(len(gap)) - 1
    favour = 1 + excess.clip(0, 2 * len(gap)) / 2
    return np.diag(np.sqrt([1.0, *(favour / favour.max() / clustering)]))


def _is_backed(guide: Regression | None) -> bool:
    """Whether the variance will count what the weights leave to the regression.

    If so, steady weights serve best: the squared loss gives the least variable ones for a given
    balance. If not, they must be as close to the truth as they can be.
    """
    return guide is not None and guide.linearisation is not None


def _restrained(factor: float, problem: Problem, penalty: float) -> float:
    """`factor` times the tuned penalty, within limits."""
    if problem.training.layout.continuous:  # Up to where the dose's residual would feel it.
        return min(factor * penalty, max(penalty, 0.04 * _FREE_SIZE**2))
    # Held-out loss alone asks for no penalty if some rare level is absent from an arm.
    least = problem.objective().curvature / (_rows(problem) * _MOST_EFFECT**2)
    return max(factor * penalty, least)


def _rows(problem: Problem) -> float:
    mass = problem.objective().mass
    return float(mass.sum() ** 2 / (mass @ mass))


def _least_balanced(training: Training) -> tuple[int, ...]:
    """All the covariates, or of very many those that most tell the arms or the samples apart."""
    layout, sample = training.layout, training.labeled
    if len(layout.features) <= _MOST_COVARIATES:
        return tuple(range(len(layout.features)))
    d, z = sample.points.d, sample.points.z
    target = training.pooled(training.shares).labeled
    centred = z - np.average(target.points.z, axis=0, weights=target.weight)
    sides = [d == arm for arm in range(layout.arms)] if layout.arms > 1 else [1 + 0 * d, d]
    gaps = np.max([np.abs(side @ centred) / (np.linalg.norm(side) or 1) for side in sides], axis=0)
    return tuple(sorted(np.argsort(-gaps, kind="stable")[:_MOST_COVARIATES].tolist()))


def _of_groups(training: Training) -> tuple[int, ...]:
    """The covariates that mark the groups, each of which needs its own total weight."""
    group, z = training.labeled.group, training.labeled.points.z
    if not group.any():
        return ()
    _, first, place = np.unique(group, return_index=True, return_inverse=True)
    return tuple(np.flatnonzero((z == z[first[place]]).all(axis=0)).tolist())


def _around_dose(training: Training, seed: int, covariates: list[Basis]) -> list[Basis]:
    """If the dose is normal given the covariates, a slope's representer is its residual.

    Curves in the residual allow other shapes; products with it, a varying spread or a shift.
    """
    blocks = training.map(lambda sample: replace(sample, y=sample.points.d)).blocks
    expected = Adaptive().fit(Training(blocks, replace(training.layout, treatment=None)), seed)
    points = training.labeled.points
    residual = Affine.standardising(_Residual(expected), points)
    return [
        Affine(residual, 0.0, np.array([_FREE_SIZE])),
        Affine(Spline.fit(residual, points, 7), 0.0, np.array([1.0])),
        Product(residual, Stack(tuple(covariates))),
        Affine(covariates[0], 0.0, np.array([_CURVED_SIZE])),
    ]


@dataclass(frozen=True, eq=False)
class _Residual(Basis):
    expected: Regression

    def __call__(self, points: Points) -> Floats:
        return (points.d - self.expected(points.at(np.zeros(len(points)))))[:, None]

    def slope(self, points: Points) -> Floats:
        return np.ones((len(points), 1))
