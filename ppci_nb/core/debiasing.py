"""The debiased means of every design under one draw of the folds, and their joint errors."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from ppci_nb.arrays import Floats
from ppci_nb.core.design import Analysis, Design
from ppci_nb.core.few_events import Cells, Events
from ppci_nb.core.few_labels import events_of
from ppci_nb.core.finite_sample import finite_sample_variance, trace_of_noise, unseen_noise
from ppci_nb.core.inflation import inflation
from ppci_nb.core.influence import Comparator, FullDataInfluence, Influence, LabeledRows, Parts
from ppci_nb.core.means import (
    Targeted,
    means_jacobian,
    means_of,
    row_effects,
    row_weights,
    spread,
)
from ppci_nb.core.scores import Scores, Update
from ppci_nb.core.sums import Contributions, Sums, variances
from ppci_nb.data.study import clusters_by_group
from ppci_nb.errors import InputError
from ppci_nb.learners.features.training import Sample
from ppci_nb.learners.riesz.problem import arm_of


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
    residual_part: Floats
    """(n, S C): through the residuals."""
    plug_in_part: Floats
    """(n, S C): through m(X, γ)."""
    weights: Floats | None
    """(n, S C): on the residuals; kept only with clusters, `events` or keyed rows."""
    alone: Floats
    """(n, S C): in all, if there were no unlabeled rows and no predictions."""
    means_alone: Floats
    """(S C,): the means that those would give."""
    finite_sample: Floats
    """(S, combinations): what finite samples add to the variance."""
    unseen_noise: Floats
    """(S, combinations): the part of that which the residuals could not show."""
    events: Events | None
    unseen_alone: Floats | None
    """(S C,): what few events add to the variances of `alone`, if not what they add to ours."""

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
        raw_alone, alone = _labels_alone(fit, effects + corrections)
        along = np.kron(np.eye(len(design.scopes)), design.combinations)
        shares = share[:, None] * (weights @ jacobian.T)
        events = events_of(held, fitted)
        if events is None:
            unseen = unseen_noise(held, residual, shares @ along.T)
        else:
            cells = Cells.of(events, shares @ along.T, noise @ along.T, labeled.sample.cluster)
            unseen = cells.unseen_variance
        finite_sample = (
            finite_sample_variance(held, residual, noise @ along.T, along @ jacobian) + unseen
        )
        is_defined = np.all(raw_alone.reshape(design.groups, -1)[:, -1] > 1e-12)
        alone = alone @ (means_jacobian(design, raw_alone) if is_defined else jacobian).T
        unseen_alone = None
        if events is not None and design.has_surrogates:
            uncut = replace(events, cell=0 * events.cell, leverage=0.0)
            unseen_alone = Cells.of(uncut, shares, alone, labeled.sample.cluster).unseen_variance
        return cls(
            fit,
            means,
            jacobian,
            centres.unlabeled,
            noise + trace_of_noise(held, residual, shares),
            averaging,
            shares if design.keys_rows or labeled.sample.cluster is not None or events else None,
            alone,
            means_of(design, raw_alone) if is_defined else means + jacobian @ (raw_alone - raw),
            finite_sample.reshape(len(design.scopes), -1),
            unseen.reshape(len(design.scopes), -1),
            events,
            unseen_alone,
        )

    @property
    def design(self) -> Design:
        return self.fit.held.design

    def along(self, root: Floats) -> Floats:
        """(S, combinations): the variances that a root of its means gives."""
        by_scope = root.reshape(len(root), len(self.design.scopes), -1)
        return np.sum((by_scope @ self.design.combinations.T) ** 2, axis=0)

    @cached_property
    def inflated_residual_part(self) -> Floats:
        """Widened by the finite-sample term, which cancels between responses as residuals do."""
        root = Contributions.of(self.residual_part, self.design.labeled.cluster).root()
        seen = self.along(root)
        wanted = np.maximum(seen + self.finite_sample, seen / 2)
        return self.residual_part @ inflation(root, self.design.combinations, wanted)


def _labels_alone(fit: Targeted, scores: Floats) -> tuple[Floats, Floats]:
    """The raw means that the labeled rows would give by themselves, and their contributions.

    They are weighted by r = κ / π, and their scores are m(X, γ) + α (Y − γ). Under those weights α
    is their own representer. A fitted r counts only as far as it differs between the arms, as no
    gain is quoted if the samples differ otherwise. Where one fit stands for α r, it is that
    of the labeled rows as they are, and so are the `scores`, (n, raw means).
    """
    labeled, sample = fit.held.labeled, fit.held.labeled.sample
    mass = labeled.share
    if fit.held.nuisances[0].labeling is not None:
        fitted = labeled.gather(lambda one, fold: one.fitted_inverse_labeling)
        if sample.labeling is None:  # Fitted weights would bring in what the predictions know.
            arm = arm_of(fit.held.design.study.layout, sample.points)
            fitted = (np.bincount(arm, mass * fitted) / np.bincount(arm, mass).clip(min=1e-300))[
                arm
            ]
        mass = mass * fitted / (mass @ fitted)
        plain = labeled.gather(
            lambda one, fold: (
                one.plug_in(Update())
                + one.in_own_component(one.riesz * (one.sample.y - one.regression(Update())))
            )
        )
        scores = spread(plain, sample.contrast.denominator, sample.group, fit.held.design.groups)
    mean = mass @ scores
    return mean, mass[:, None] * (scores - mean)


def joint_influence(
    analysis: Analysis, every: Sequence[Debiased], sums: Sequence[Sums | None]
) -> Influence:
    """Of all K means. `sums` has the unlabeled rows of each of `analysis.samples`."""
    identity = np.eye(analysis.places[-1].stop)
    into = [
        np.vstack([identity[analysis.places[number]] for number in sample])
        for sample in analysis.samples
    ]
    unlabeled = Contributions(identity[:0])
    for sample, summed, placed in zip(analysis.samples, sums, into, strict=True):
        if summed is not None:
            centre = np.concatenate([every[number].unlabeled_centre for number in sample])
            jacobian = block_diag(*(every[number].jacobian for number in sample))
            share = 1 - every[sample[0]].design.kappa
            unlabeled += summed.contributions(centre, share * jacobian.T) @ placed

    def labeled(rows_of: Callable[[Debiased], Floats]) -> Contributions:
        by_sample = []
        for sample, placed in zip(analysis.samples, into, strict=True):
            design = analysis.designs[sample[0]]
            rows = np.hstack([rows_of(every[number]) for number in sample])
            contributions = Contributions.of(rows, design.labeled.cluster, design.labeled_keys)
            by_sample.append(contributions @ placed)
        return reduce(operator.add, by_sample)

    asymptotic = (labeled(lambda fit: fit.residual_part + fit.plug_in_part) + unlabeled).root()
    if not np.isfinite(variances(asymptotic)).all():
        raise InputError(
            "No overlap: the weights or the regression overflow at some rows of the target. "
            "Look for extreme covariate values, or use the default riesz= and regression=.",
            code="no-overlap",
        )
    errors = (
        labeled(lambda fit: fit.inflated_residual_part + fit.plug_in_part) + unlabeled
    ).final()
    # What is left to add is the residuals' covariance with the rest, and the factor for clusters.
    root, changes = errors.root(), []
    for debiased, place in zip(every, analysis.places, strict=True):
        plain = debiased.along(asymptotic[:, place])
        wanted = plain * for_few_clusters(debiased.design) + debiased.finite_sample
        # A negative term is sized by the residuals, which can exceed a variance that cancels.
        wanted = np.maximum(wanted, plain / 2)
        changes.append(inflation(root[:, place], debiased.design.combinations, wanted))
    change = block_diag(*changes)
    return Influence(
        (),
        np.concatenate([debiased.means for debiased in every]),
        errors @ change if analysis.designs[0].keys_rows else Contributions(root @ change),
        Parts(
            labeled(lambda fit: fit.residual_part).root(),
            labeled(lambda fit: fit.plug_in_part).root(),
            unlabeled.root(),
            asymptotic,
            root @ change,
        ),
        [
            LabeledRows(
                (debiased.residual_part, debiased.plug_in_part),
                debiased.weights,
                debiased.design.labeled.cluster,
                identity[place],
                id(debiased.design.study.is_labeled),
                events=debiased.events,
                has_df=debiased.design.labeled.cluster is not None,
            )
            for debiased, place in zip(every, analysis.places, strict=True)
        ],
        min((summed.clusters for summed in sums if summed is not None), default=np.inf),
        _comparator(every, labeled(lambda fit: fit.alone).root()),
        full_data=_full_data(analysis, every),
    )


def _comparator(every: Sequence[Debiased], root: Floats) -> Comparator:
    """Of the labels alone."""
    values = np.concatenate([debiased.means_alone for debiased in every])
    unseen = [debiased.unseen_alone for debiased in every if debiased.unseen_alone is not None]
    if len(unseen) < len(every):
        return Comparator(values, root, shares_fits=True)
    return Comparator(values, np.vstack([root, np.diag(np.sqrt(np.concatenate(unseen)))]))


def _full_data(analysis: Analysis, every: Sequence[Debiased]) -> FullDataInfluence:
    """m(X, γ) + α (y − γ) for each design, under its first fold's fits."""
    responses = [analysis.designs[first].study.response for first in analysis.responses]

    def at(frame: pd.DataFrame) -> tuple[Floats, Floats]:
        rows = analysis.designs[0].study.codec.recoded(frame)
        offset = np.zeros((len(rows), analysis.places[-1].stop))
        slopes, peers = np.zeros((*offset.shape, len(responses))), list[Scores]()
        for debiased, place in zip(every, analysis.places, strict=True):
            design = debiased.design
            sample = Sample.of(rows, design.question.contrast(rows))
            scores = Scores(design.question, sample, debiased.fit.held.nuisances[0], peers)
            peers.append(scores)
            riesz = scores.in_own_component(scores.riesz)
            rest = scores.plug_in(Update()) - riesz * scores.regression(Update())[:, None]
            rest = spread(rest, sample.contrast.denominator, sample.group, design.groups)
            offset[:, place] = rest @ debiased.jacobian.T
            slopes[:, place, responses.index(design.study.response)] = (
                spread(riesz, 0.0, sample.group, design.groups) @ debiased.jacobian.T
            )
        return offset, slopes

    return FullDataInfluence(responses, at)


def for_few_clusters(design: Design) -> Floats | float:
    """(S, 1): each scope's own G / (G − 1), over that of all the labeled clusters."""
    rows = design.study.labeled
    if rows.cluster is None or not design.study.groups:
        return 1.0
    everyone = len(np.unique(rows.cluster[rows.weight > 0]))
    counts = np.append(everyone, clusters_by_group(rows, design.groups))
    factors = counts / (counts - 1)
    return factors[:, None] / factors[0]
