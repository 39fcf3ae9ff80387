"""The default dictionary: the covariates, their curvature, and the treatment's dense directions.

The fitted regression itself is never a feature. Its error would line up with the representer's,
and the product of the two errors is the estimate's bias.
"""

from dataclasses import dataclass, replace
from functools import partial
from math import comb

import numpy as np

from ppci_nb.arrays import Floats, Integers
from ppci_nb.data.points import Points
from ppci_nb.learners.features.bases import (
    Affine,
    Basis,
    Capped,
    Columns,
    Pairs,
    Product,
    Spline,
    Squares,
    Stack,
)
from ppci_nb.learners.features.inputs import Inputs, Through
from ppci_nb.learners.features.training import Fitted, Training, design_effects
from ppci_nb.learners.regression.adaptive import Adaptive
from ppci_nb.learners.regression.base import Regression
from ppci_nb.learners.riesz.dictionaries import Aim, Dictionary
from ppci_nb.learners.riesz.dual import default_loss, fit_dual_linear
from ppci_nb.learners.riesz.imbalance import fit_by_evidence
from ppci_nb.learners.riesz.losses import Loss, Squared, described
from ppci_nb.learners.riesz.problem import Problem

_MAX_PAIRS, _MAX_PAIRS_UNBACKED = 120, 600
_MAX_SQUARES, _MAX_SPLINES = 400, 15
_MANY_ROWS = 2_000
# Sizes relative to a line's, for where all features share one penalty. The last all but escapes it.
_CURVED_SIZE, _FREE_SIZE = 0.3, 10.0
_LIMIT = 3.5
# Times the penalty that suits the weights alone: by evidence, and by held-out loss.
_RESTRAINT, _RESTRAINT_UNBACKED, _HELD_OUT_RESTRAINT = 3.5, 0.7, 8.0
# The largest prior standard deviation of a feature's effect on the log weight.
_MAX_EFFECT = 0.5
_MAX_REACH = 1.3


@dataclass(frozen=True)
class Guided(Dictionary):
    name = "adaptive"
    prose = "features chosen from the data"
    reads_arm = False

    def fit(self, training: Training, outcome_fit: Regression | None, seed: int) -> Basis:
        basis, _ = _families(training, outcome_fit)
        if not training.layout.continuous:
            return basis
        return Stack(_around_dose(training, seed, basis))

    def learn(
        self, training: Training, outcome_fit: Regression | None, seed: int, aim: Aim
    ) -> Fitted:
        backed = _is_backed(outcome_fit)
        # Groups' weights can differ in scale many times over, which only a log link expresses.
        additive = backed and not training.labeled.group.any()
        loss = aim.loss or (Squared() if additive else default_loss(training))
        is_tuned_ridge = aim.penalty is None and aim.q == 2
        if is_tuned_ridge and training.signed and not training.layout.continuous:
            restraint = _RESTRAINT if backed else _RESTRAINT_UNBACKED
            fit = fit_by_evidence(
                training, partial(_families, training, outcome_fit), loss, restraint
            )
        else:
            fit = _by_held_out_loss(
                training, self.fit(training, outcome_fit, seed), loss, aim, backed
            )
        fit.description = described(self.description, loss)
        return fit


def _families(training: Training, outcome_fit: Regression | None) -> tuple[Through, Integers]:
    """Features of the covariates, and each one's family. The first, of groups, is free."""
    points, layout, backed = training.labeled.points, training.layout, _is_backed(outcome_fit)
    found = () if outcome_fit is None else outcome_fit.discoveries
    inputs = found[0].inputs if found else Inputs.fit(layout, points)
    curved = [discovery.basis for discovery in found]
    if len(inputs.numbers) <= _MAX_SQUARES:
        curved.append(Squares(inputs.numbers))
    most_pairs = _MAX_PAIRS if len(points) >= _MANY_ROWS else 0
    if not backed:
        most_pairs = max(min(_MAX_PAIRS_UNBACKED, len(points) // 4), _MAX_PAIRS // 2)
    if comb(len(inputs.lines), 2) <= most_pairs:
        curved.append(Pairs(inputs.lines))
    if not backed and not layout.continuous and len(inputs.numbers) <= _MAX_SPLINES:
        some = inputs(points.thinned(_MANY_ROWS))
        curved.append(Stack(tuple(Spline.fit(Columns((j,)), some, 7) for j in inputs.numbers)))
    families = (
        _sized(Columns(_of_groups(training)), _FREE_SIZE),
        Columns(inputs.bounded) if inputs.rotation is None else inputs.dense,
        *(_sized(basis, _CURVED_SIZE) for basis in curved),
    )
    first = inputs(points.take(slice(1)))
    widths = [family(first).shape[1] for family in families]
    return Through(inputs, Stack(families)), np.repeat(np.arange(len(widths)), widths)


def _sized(basis: Basis, size: float) -> Basis:
    return Affine(basis, 0.0, np.array([size]))


def _is_backed(outcome_fit: Regression | None) -> bool:
    """Whether the regression is one that searches, and whose variance counts what is unbalanced.

    If so, steady weights serve best: the squared loss gives the least variable ones for a given
    balance. If not, they must be as close to the truth as they can be.
    """
    return outcome_fit is not None and outcome_fit.linearisation is not None


def _of_groups(training: Training) -> tuple[int, ...]:
    """The covariates that mark the groups, each of which needs its own total weight."""
    group, z = training.labeled.group, training.labeled.points.z
    if not group.any():
        return ()
    _, first, place = np.unique(group, return_index=True, return_inverse=True)
    return tuple(np.flatnonzero((z == z[first[place]]).all(axis=0)).tolist())


def _by_held_out_loss(
    training: Training, basis: Basis, loss: Loss, aim: Aim, backed: bool
) -> Fitted:
    sample, scales = training.labeled, None
    if sample.cluster is not None:
        scales = np.diag(np.append(1.0, design_effects(sample, basis(sample.points)) ** -0.5))
    restrained = partial(_restrained, _HELD_OUT_RESTRAINT if backed else 1.0)
    fit = fit_dual_linear(
        training,
        basis,
        loss,
        aim.penalty,
        prior=lambda problem: scales,
        q=aim.q,
        reads_arm=False,
        adjust=restrained if aim.q == 2 else None,
    )
    # So rich a dictionary often has a direction that only a few outlying rows of the target
    # lie along. Held-out loss falls for ever there, which matters only if the weights show it.
    if fit.warnings and _reach(fit, training) < _MAX_REACH:
        fit.warnings = tuple(w for w in fit.warnings if w.code != "runaway-weights")
    return fit


def _reach(representer: Fitted, training: Training) -> float:
    """L(α) over the labeled rows' mean of α², which is one when the target is balanced."""
    sample = training.labeled
    functional = sum(term.coefficient @ term.values(representer) for term in training.terms)
    return float(functional / np.average(representer(sample.points) ** 2, weights=sample.weight))


def _restrained(factor: float, problem: Problem, penalty: float) -> float:
    """`factor` times the tuned penalty, within limits."""
    whole = problem.objective()
    rows = whole.mass.sum() ** 2 / (whole.mass @ whole.mass)
    # Held-out loss alone asks for no penalty along a rare level that some fold lacks.
    least = float(whole.curvature / (rows * _MAX_EFFECT**2))
    if problem.training.layout.continuous:  # Up to where the dose's residual would feel it.
        return max(min(factor * penalty, 0.04 * _FREE_SIZE**2), penalty, least)
    return max(factor * penalty, least)


def _around_dose(training: Training, seed: int, covariates: Through) -> tuple[Basis, ...]:
    """If the dose is normal given the covariates, a slope's representer is its residual.

    Curves in the residual allow other shapes; products with it, a varying spread or a shift.
    """
    inner_folds = training.map(lambda sample: replace(sample, y=sample.points.d)).inner_folds
    expected = Adaptive().fit(Training(inner_folds, replace(training.layout, treatment=None)), seed)
    expected.linearisation = None  # It holds the rows.
    points = training.labeled.points
    residual = Affine.standardising(_Residual(expected), points)
    assert isinstance(covariates.basis, Stack)
    groups, lines, *curved = covariates.basis.parts
    bounded = Stack(
        (groups, Capped(lines, _LIMIT), *(Capped(family, _LIMIT / 2) for family in curved))
    )
    return (
        _sized(residual, _FREE_SIZE),
        Spline.fit(residual, points, 7),
        Product(residual, replace(covariates, basis=bounded)),
        _sized(replace(covariates, basis=Capped(lines, _LIMIT)), _CURVED_SIZE),
    )


@dataclass(frozen=True, eq=False)
class _Residual(Basis):
    expected: Regression

    def __call__(self, points: Points) -> Floats:
        return (points.d - self.expected(points.at(np.zeros(len(points)))))[:, None]

    def slope(self, points: Points) -> Floats:
        return np.ones((len(points), 1))
