"""The debiased means of every design under one draw of the folds, and their joint errors."""

from __future__ import annotations

import operator
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from scipy.linalg import block_diag

from ppci_nb.arrays import Floats
from ppci_nb.core.design import Analysis, Design
from ppci_nb.core.finite_sample import finite_sample_variance
from ppci_nb.core.inflation import inflation
from ppci_nb.core.means import (
    Targeted,
    means_jacobian,
    means_of,
    row_effects,
    row_weights,
    spread,
)
from ppci_nb.core.scores import Update
from ppci_nb.core.sums import Contributions, Sums, variances
from ppci_nb.core.unseen_noise import trace_of_noise, unseen_noise
from ppci_nb.data.study import clusters_by_group
from ppci_nb.errors import InputError


@dataclass(frozen=True, eq=False)
class Debiased:
    """One design's means, and its labeled rows' contributions to their error."""

    fit: Targeted
    means: Floats
    """(S C,)."""
    jacobian: Floats
    """(S C, raw means)."""
    unlabeled_centre: Floats
    """(raw means,)."""
    noise: Floats
    """(n, S C): through the residuals."""
    averaging: Floats
    """(n, S C): through m(X, γ)."""
    alone: Floats
    """(n, S C): in all, if there were no unlabeled rows and no predictions."""
    means_alone: Floats
    """(S C,): the means that those would give."""
    allowance: Floats
    """(S, combinations): what finite samples add to the variance."""
    unseen_noise: Floats
    """(S, combinations): the part of that which the residuals could not show."""

    @classmethod
    def of(cls, fit: Targeted, unlabeled_mean: Floats | None) -> Debiased:
        held, design, labeled = fit.held, fit.held.design, fit.held.labeled
        share = labeled.share
        fitted = labeled.gather(lambda scores, fold: scores.fitted(fit.updates[fold]))
        residual, weights = labeled.sample.y - fitted, row_weights(held)
        effects, corrections = (
            row_effects(design, labeled, fit.updates),
            weights * residual[:, None],
        )
        correction, labeled_mean = share @ corrections, share @ effects
        unlabeled_mean = labeled_mean if unlabeled_mean is None else unlabeled_mean
        raw = design.sampling.plug_in(labeled_mean, unlabeled_mean)
        if design.method == "ee":  # TMLE has moved γ until the correction is not needed.
            raw = raw + correction
        means, jacobian = means_of(design, raw), means_jacobian(design, raw)
        centres = design.sampling.centres(correction, labeled_mean, unlabeled_mean)

        def contributions(values: Floats, centre: Floats) -> Floats:
            return share[:, None] * ((values - centre) @ jacobian.T)

        noise = contributions(corrections, centres.correction)
        averaging = design.kappa * contributions(effects, centres.labeled)
        if design.has_surrogates:
            scores = _without_surrogates(fit)
            raw_alone = share @ scores
            alone = contributions(scores, raw_alone)
        else:
            raw_alone = labeled_mean + correction
            alone = noise + contributions(effects, labeled_mean)
        along = np.kron(np.eye(len(design.scopes)), design.combinations)
        shares = share[:, None] * (weights @ jacobian.T)
        unseen = unseen_noise(held, residual, shares @ along.T)
        allowance = (
            finite_sample_variance(held, residual, noise @ along.T, along @ jacobian) + unseen
        )
        return cls(
            fit,
            means,
            jacobian,
            centres.unlabeled,
            noise + trace_of_noise(held, residual, shares),
            averaging,
            alone,
            means + jacobian @ (raw_alone - raw),
            *(values.reshape(len(design.scopes), -1) for values in (allowance, unseen)),
        )

    @property
    def design(self) -> Design:
        return self.fit.held.design

    def along(self, root: Floats) -> Floats:
        """(S, combinations): the variances that a root of its means gives."""
        by_scope = root.reshape(len(root), len(self.design.scopes), -1)
        return np.sum((by_scope @ self.design.combinations.T) ** 2, axis=0)

    @cached_property
    def inflated_noise(self) -> Floats:
        """`noise`, widened by the allowance, which cancels between responses as the noise does."""
        root = Contributions.of(self.noise, self.design.labeled.cluster).root()
        seen = self.along(root)
        wanted = np.maximum(seen + self.allowance, seen / 2)
        return self.noise @ inflation(root, self.design.combinations, wanted)


def _without_surrogates(fit: Targeted) -> Floats:
    """(n, raw means): the labeled rows' scores, m(X, γ) + α (Y − γ)."""
    labeled, sample = fit.held.labeled, fit.held.labeled.sample
    scores = labeled.gather(
        lambda scores, fold: (
            scores.plug_in(Update())
            + scores.in_own_component(
                scores.riesz * (scores.sample.y - scores.regression(Update()))
            )
        )
    )
    return spread(scores, sample.contrast.denominator, sample.group, fit.held.design.groups)


@dataclass(frozen=True, eq=False)
class Errors:
    """Roots of covariances of all K means."""

    total: Floats
    """With the allowances for finite samples."""
    asymptotic: Floats
    """Without them: that of the influence function."""
    noise: Floats
    labeled_averaging: Floats
    unlabeled_averaging: Floats
    labels_alone: Floats

    @classmethod
    def of(
        cls, analysis: Analysis, every: Sequence[Debiased], sums: Sequence[Sums | None]
    ) -> Errors:
        """`sums` has the unlabeled rows of each of `analysis.samples`."""
        identity = np.eye(analysis.places[-1].stop)
        clustered = analysis.designs[0].labeled.cluster is not None
        beyond = Contributions(identity[:0])
        into = [
            np.vstack([identity[analysis.places[number]] for number in sample])
            for sample in analysis.samples
        ]
        for sample, summed, placed in zip(analysis.samples, sums, into, strict=True):
            if summed is not None:
                centre = np.concatenate([every[number].unlabeled_centre for number in sample])
                jacobian = block_diag(*(every[number].jacobian for number in sample))
                share = 1 - every[sample[0]].design.kappa
                beyond += summed.contributions(centre, share * jacobian.T) @ placed

        def labeled(rows: Iterable[Floats]) -> Contributions:
            by_design = list(rows)
            parts = (
                Contributions.of(
                    np.hstack([by_design[number] for number in sample]),
                    every[sample[0]].design.labeled_units,
                )
                @ place
                for sample, place in zip(analysis.samples, into, strict=True)
            )
            return reduce(operator.add, parts)

        asymptotic = (labeled(own.noise + own.averaging for own in every) + beyond).root(clustered)
        if not np.isfinite(variances(asymptotic)).all():
            raise InputError(
                "No overlap: the weights or the regression overflow at some rows of the target. "
                "Look for extreme covariate values, or use the default riesz= and regression=."
            )
        total = (labeled(own.inflated_noise + own.averaging for own in every) + beyond).root(
            clustered
        )
        # What is left to add is the noise's covariance with the rest, and the factor for clusters.
        for own, place in zip(every, analysis.places, strict=True):
            plain = own.along(asymptotic[:, place])
            wanted = plain * for_few_clusters(own.design) + own.allowance
            # A negative allowance is sized by the noise, which can exceed a variance that cancels.
            wanted = np.maximum(wanted, plain / 2)
            total[:, place] @= inflation(total[:, place], own.design.combinations, wanted)
        return cls(
            total,
            asymptotic,
            labeled(own.noise for own in every).root(clustered),
            labeled(own.averaging for own in every).root(clustered),
            beyond.root(clustered),
            labeled(own.alone for own in every).root(clustered),
        )


def for_few_clusters(design: Design) -> Floats | float:
    """(S, 1): each scope's own G / (G − 1), over that of all the labeled clusters."""
    rows = design.study.labeled
    if rows.cluster is None or not design.study.groups:
        return 1.0
    everyone = len(np.unique(rows.cluster[rows.weight > 0]))
    counts = np.append(everyone, clusters_by_group(rows, design.groups))
    factors = counts / (counts - 1)
    return factors[:, None] / factors[0]
