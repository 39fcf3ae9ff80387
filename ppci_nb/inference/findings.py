"""What an analysis found, before it is turned into a report."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from ppci_nb.arrays import Floats, Integers
from ppci_nb.inference.design import Design
from ppci_nb.inference.heldout import HeldOut

if TYPE_CHECKING:
    from ppci_nb.bayes.posterior import Posterior


@dataclass(frozen=True, eq=False)
class Estimates:
    """Every reported estimate; the first is the headline."""

    labels: list[tuple[Hashable | None, str]]
    """The group (None for everyone) and the comparison ("" if there is only one)."""
    values: Floats
    covariance: Floats
    freedom: Floats
    """Degrees of freedom; infinite without clusters."""

    @property
    def se(self) -> Floats:
        return np.sqrt(np.diag(self.covariance).clip(min=0))

    def intervals(self, level: float) -> Floats:
        """A row (low, high) for each estimate."""
        tail = (1 + level) / 2
        quantile = np.where(np.isinf(self.freedom), ndtri(tail), stdtrit(self.freedom, tail))
        return self.values[:, None] + np.outer(quantile * self.se, [-1.0, 1.0])

    @property
    def p_values(self) -> Floats:
        """Two-sided, against zero."""
        size = np.abs(self.values)
        t = np.divide(size, self.se, out=np.where(size > 0, np.inf, 0.0), where=self.se > 0)
        return 2 * np.where(np.isinf(self.freedom), ndtr(-t), stdtr(self.freedom, -t))


@dataclass(frozen=True)
class VarianceParts:
    """Of the headline. The first three make up its variance but for their small covariances."""

    outcome_noise: float
    labeled_averaging: float
    unlabeled_averaging: float
    labels_alone: float
    """The variance with no unlabeled rows. It is comparable only if the samples share one law."""


@dataclass(frozen=True, eq=False)
class Replicate:
    """One draw of the folds. Arrays have an entry for each labeled row, for the headline."""

    held: HeldOut
    estimates: Estimates
    parts: VarianceParts
    headline: Floats
    """The weight of each of the question's components in the headline, denominator included."""
    residual_weight: Floats
    """The weighting estimate is the weighted mean of alpha × y."""
    fitted: Floats
    """The held-out prediction of y, after any targeting."""
    effect: Floats
    """m(x, γ), with the surrogate's term if there are predictions."""
    influence: Floats
    """Centred contributions, whose squares (summed within clusters first) give their variance."""
    alternatives: Mapping[str, float]
    """Point estimates from the same fits: 'ee', 'tmle', 'plug-in' and 'weighting'."""
    by_fold: Floats
    """The estimating equation on each fold alone."""
    reach: float
    """L(α) over the mean of α², near one for a true representer and large without overlap."""
    calibration: float | None
    """L/D, for tmle-target-law."""
    unseen_noise: Floats
    """The part of each estimate's variance that the residuals could not show."""

    @property
    def fold(self) -> Integers:
        return self.held.labeled.fold


@dataclass(frozen=True, eq=False)
class Findings:
    design: Design
    estimates: Estimates
    parts: VarianceParts
    replicates: tuple[Replicate, ...]
    models: Mapping[str, str]
    """What was fitted, under 'regression', 'riesz' and, if used, 'labeling' and 'surrogate'."""
    notes: tuple[str, ...]
    doubts: tuple[str, ...]
    """From the data, the estimand and the solvers. The report adds those of its own checks."""
    posterior: Posterior | None = None
    """With it, `estimates` come from its draws; `parts` and `replicates` describe the guide."""
