"""A density ratio between distant samples, by score matching along a bridge between them.

After Choi, Meng, Song and Ermon (2022), "Density ratio estimation via infinitesimal
classification". With p_t running from the labeled rows' density to the target's, the log ratio is
the integral over t of the time score ∂ₜ log p_t. For a score θ_tᵀ(φ − E_t φ), the squared error is
least, after integration by parts, where

    Cov_t(φ) θ_t = d/dt E_t φ.

So each step of the bridge is a ridge regression, and none evaluates an exponential.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ppci_nb.arrays import Floats
from ppci_nb.data.layout import Layout
from ppci_nb.data.points import Points
from ppci_nb.errors import InputError
from ppci_nb.io.limits import check_size
from ppci_nb.learners.arguments import require_whole
from ppci_nb.learners.contrast import mean_contrast
from ppci_nb.learners.features.bases import Basis, numeric_inputs
from ppci_nb.learners.features.training import Fitted, InnerFold, Sample, Training
from ppci_nb.learners.regression.base import Regression
from ppci_nb.learners.riesz.dictionaries import Aim, Dictionary
from ppci_nb.learners.riesz.losses import UKL
from ppci_nb.learners.riesz.problem import arm_of
from ppci_nb.learners.riesz.registry import dictionary_of
from ppci_nb.learners.riesz.telescope import blend, resampled
from ppci_nb.wording import Description

_PENALTIES = np.geomspace(1e-4, 10, 16)
_MAX_PAIRS = 4_000


@dataclass(frozen=True)
class Infinitesimal(Dictionary):
    """The log of each weight is linear in `dictionary`, and fitted along a bridge of `steps`."""

    dictionary: Any = "linear"
    steps: int = 16
    name = "infinitesimal"
    _inner: Dictionary = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        require_whole(self, "steps", 2, 1_000)
        object.__setattr__(self, "_inner", dictionary_of(self.dictionary))
        if self._inner.name in ("neural", "embedding", "matching", "forest", self.name):
            raise InputError(
                f"A bridge needs fixed features, and {self._inner.name!r} learns its own. Use "
                "'linear', 'polynomial', 'spline', 'fourier' or 'nystroem'.",
                code="bad-option",
                option="dictionary",
            )

    def fit(self, training: Training, outcome_fit: Regression | None, seed: int) -> Basis:
        return self._inner.fit(training, outcome_fit, seed)

    def learn(
        self, training: Training, outcome_fit: Regression | None, seed: int, aim: Aim
    ) -> Fitted:
        if training.layout.continuous or not training.signed:
            raise InputError(
                "riesz='infinitesimal' fits density ratios, so it is for means and for effects of "
                "a treatment with a few levels. Leave riesz at 'auto'.",
                code="unsupported",
                option="riesz",
            )
        if aim.loss not in (None, UKL()) or aim.q != 2:
            raise InputError(
                "riesz='infinitesimal' has a loss of its own, with a ridge. Leave loss at 'auto'.",
                code="conflicting-options",
                option="loss",
            )
        basis, rng = self.fit(training, outcome_fit, seed), np.random.default_rng(seed)
        # For a mean, the labeled rows' part of the target needs no fitting.
        labeled_share = training.kappa if training.layout.treatment is None else 0.0
        if training.layout.treatment is None and training.shares[1] == 0:
            labeled_share = 1.0
        rows = [
            _log_ratio(training, basis, arm, labeled_share, self.steps, aim.penalty, rng)
            for arm in range(training.layout.arms)
        ]
        fit = _Ratio(training.layout, basis, np.array(rows), labeled_share)
        features, how = self._inner.description, f"score matching in {self.steps} steps"
        fit.description = Description(f"{features}, {how}", f"{features.prose}, {how}")
        return fit


@dataclass(eq=False)
class _Ratio(Fitted):
    layout: Layout
    basis: Basis
    coefficients: Floats
    """For each arm: a scale, the largest log ratio, an intercept, and the slopes."""
    labeled_share: float

    def __call__(self, points: Points) -> Floats:
        assert points.factor is not None
        of_arm = self.coefficients[arm_of(self.layout, points)]
        log = of_arm[:, 2] + np.einsum("np,np->n", self.basis(points), of_arm[:, 3:])
        # Past the labeled rows it goes on along its tangent, lest one new row get any weight.
        ratio = np.exp(seen := np.minimum(log, of_arm[:, 1])) * (1 + log - seen)
        return points.factor * (self.labeled_share + of_arm[:, 0] * ratio)


def _log_ratio(
    training: Training,
    basis: Basis,
    arm: int,
    labeled_share: float,
    steps: int,
    penalty: float | None,
    rng: np.random.Generator,
) -> Floats:
    """One row of `_Ratio.coefficients`."""
    layout, shares = (
        training.layout,
        (training.shares[0] if labeled_share == 0 else 0.0, training.shares[1]),
    )
    ends = [_ends(layout, fold, arm, shares) for fold in training.inner_folds]
    near, far = (Sample.concatenate(side) for side in zip(*ends, strict=True))
    width = basis(training.labeled.points.take(slice(1))).shape[1]
    if not (near.weight.any() and far.weight.any()):
        return np.zeros(3 + width)
    check_size(len(ends) * steps * width, width, "The bridge", "Use fewer features or steps.")
    numeric = np.isin(range(len(layout.features)), numeric_inputs(layout))
    usable = [InnerFold(*pair) for pair in ends if all(end.weight.any() for end in pair)]
    means, products = map(
        np.array,
        zip(
            *(
                _moments(fold, basis, steps, numeric, rng)
                for fold in usable or [InnerFold(near, far)]
            ),
            strict=True,
        ),
    )
    if penalty is None:
        penalty = _best_penalty(means, products)
    centre, covariance, change = _steps(means.mean(axis=0), products.mean(axis=0))
    slopes = np.linalg.solve(covariance + (penalty + 1e-9) * np.eye(width), change[..., None])[
        ..., 0
    ]
    intercept, slopes = -np.sum(slopes * centre), slopes.sum(axis=0)
    scale = far.weight.sum() / (near.weight.sum() / training.labeled_weight)
    return np.array([scale, intercept + (basis(near.points) @ slopes).max(), intercept, *slopes])


def _ends(
    layout: Layout, rows: InnerFold, arm: int, shares: tuple[float, float]
) -> tuple[Sample, Sample]:
    """The arm's labeled rows; and the target, weighted as the estimand reads that arm there."""
    labeled, pieces = rows.labeled, []
    for sample, share in zip((labeled, rows.unlabeled), shares, strict=True):
        for term in () if sample is None else sample.contrast.terms:
            assert sample is not None and term.points.factor is not None
            mass = np.divide(
                term.coefficient,
                term.points.factor,
                out=0 * term.coefficient,
                where=term.points.factor != 0,
            )
            weight = share * sample.weight * mass * (arm_of(layout, term.points) == arm)
            pieces.append(replace(sample, contrast=mean_contrast(term.points), weight=weight))
    assert labeled.points.factor is not None
    inside = (arm_of(layout, labeled.points) == arm) & (labeled.points.factor != 0)
    near = replace(labeled, contrast=mean_contrast(labeled.points)).take(np.flatnonzero(inside))
    far = Sample.concatenate(pieces)
    return near, far.take(np.flatnonzero(far.weight))


def _moments(
    ends: InnerFold, basis: Basis, steps: int, numeric: Any, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """E_t φ and E_t φ φᵀ at each of the bridge's steps + 1 times."""
    assert ends.unlabeled is not None
    size = max(len(ends.labeled), min(len(ends.unlabeled), _MAX_PAIRS))
    # The same pairs cross the whole bridge, so that a step's change in the mean has little noise.
    start, end = (resampled(side, size, rng).points for side in (ends.labeled, ends.unlabeled))
    coins, means, products = rng.random((size, 1)), [], []
    for share in np.linspace(0, 1, steps + 1):
        features = basis(blend(start, end, share, numeric, coins))
        means.append(features.mean(axis=0))
        products.append(features.T @ features / size)
    return np.array(means), np.array(products)


def _steps(means: Floats, products: Floats) -> tuple[Floats, Floats, Floats]:
    """For each step: the mean and the covariance halfway, and the change in the mean."""
    covariance = products - means[:, :, None] * means[:, None, :]
    return (
        (means[1:] + means[:-1]) / 2,
        (covariance[1:] + covariance[:-1]) / 2,
        np.diff(means, axis=0),
    )


def _best_penalty(means: Floats, products: Floats) -> float:
    """By the same squared error, in held-out inner folds."""
    losses = np.zeros(len(_PENALTIES))
    for held in range(len(means) if len(means) > 1 else 0):
        others = np.arange(len(means)) != held
        _, covariance, change = _steps(means[others].mean(axis=0), products[others].mean(axis=0))
        _, theirs, their_change = _steps(means[held], products[held])
        sizes, axes = np.linalg.eigh(covariance)
        along = np.einsum("tpq,tp->tq", axes, change) / (sizes + _PENALTIES[:, None, None])
        slopes = np.einsum("tpq,ltq->ltp", axes, along)
        losses += np.einsum("ltp,tpq,ltq->l", slopes, theirs, slopes, optimize=True) / 2
        losses -= np.einsum("ltp,tp->l", slopes, their_change)
    return float(_PENALTIES[np.argmin(losses)])
