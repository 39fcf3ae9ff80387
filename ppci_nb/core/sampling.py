"""How the rows were sampled, which settles the influence function of a debiased mean.

In both cases the target gives the share κ to the labeled rows, and

    μ̂ = mean over labeled rows of [α (Y − γ) + κ m]  +  (1 − κ) mean over unlabeled rows of m.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ppci_nb.arrays import Floats


@dataclass(frozen=True)
class Centres:
    """What is taken from each part of the score to give the influence function."""

    correction: Floats
    labeled: Floats
    unlabeled: Floats


@dataclass(frozen=True)
class TwoSamples:
    """Samples of fixed sizes n and m. By Theorem 3.1, each has its own influence function,

        ψ = α (Y − γ) + κ (m − μ_labeled)        ψ̃ = (1 − κ) (m − μ_unlabeled),

    and the covariance is Cov(ψ) / n + Cov(ψ̃) / m, the bound of equation (3).
    """

    kappa: float

    def plug_in(self, labeled: Floats, unlabeled: Floats) -> Floats:
        """The target's mean, from each sample's."""
        return self.kappa * labeled + (1 - self.kappa) * unlabeled

    def centres(self, correction: Floats, labeled: Floats, unlabeled: Floats) -> Centres:
        """From the mean of α (Y − γ), and each sample's mean of m."""
        return Centres(correction, labeled, unlabeled)

    def reweighted(self, correction: Floats, labeled: Floats, unlabeled: Floats) -> Floats:
        """μ̂ from sums under random weights, with each sum of the weights in the last column."""
        means = (sums[..., :-1] / sums[..., -1:] for sums in (labeled, unlabeled))
        return self.plug_in(*means) + correction / labeled[..., -1:]


class OneSample(TwoSamples):
    """One table of N rows, in which it is random who has a label S. By Theorem 6.1,

        ψ = (S / κ) α (Y − γ) + m − μ,

    where α / κ is the paper's α / π. The covariance is Cov(ψ) / N, the bound of equation (32).
    """

    def centres(self, correction: Floats, labeled: Floats, unlabeled: Floats) -> Centres:
        mean = self.plug_in(labeled, unlabeled) + correction
        return Centres(np.zeros_like(correction), mean, mean)

    def reweighted(self, correction: Floats, labeled: Floats, unlabeled: Floats) -> Floats:
        sums = labeled + unlabeled
        return (sums[..., :-1] + correction / self.kappa) / sums[..., -1:]
