"""From held-out scores to estimates and their covariance."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import astuple, replace

import numpy as np

from ppci_nb.arrays import Floats, Integers
from ppci_nb.data.counts import clusters_by_group
from ppci_nb.errors import InputError
from ppci_nb.inference import targeting
from ppci_nb.inference.design import Design
from ppci_nb.inference.findings import Estimates, Findings, Replicate, VarianceParts
from ppci_nb.inference.finite_sample import carryover
from ppci_nb.inference.heldout import HeldOut
from ppci_nb.inference.means import ratios, reported, row_values, spread
from ppci_nb.inference.scores import Update
from ppci_nb.inference.sums import Contributions, Sums, by_cluster
from ppci_nb.inference.unseen_noise import unseen_noise

_MAX_MISCALIBRATION = 1.25


def solve(held: HeldOut, updates: Sequence[Update], sums: Sums | None) -> Replicate:
    """θ = mean of α (Y − γ) + κ m over labeled rows, plus (1 − κ) mean of m over unlabeled."""
    design, labeled = held.design, held.labeled
    sample, share, kappa = labeled.sample, labeled.share, design.kappa
    fitted = labeled.gather(lambda scores, fold: scores.fitted(updates[fold]))
    residual = sample.y - fitted
    weights = _in_own_total(held, held.residual_weight)
    corrections, values = weights * residual[:, None], row_values(design, labeled, updates)
    means = share @ values, (share @ values if sums is None else sums.mean)
    plug_in = kappa * means[0] + (1 - kappa) * means[1]
    totals = plug_in + share @ corrections if design.method == "ee" else plug_in
    estimates, gradients = ratios(design, totals)

    # In a single table, which rows are labeled is random too, so both sides share one centre.
    centres = (plug_in + share @ corrections,) * 2 if design.one_sample else means
    noise = share[:, None] * corrections
    noise -= 0.0 if design.one_sample else np.outer(share, noise.sum(axis=0))
    averaging = kappa * share[:, None] * (values - centres[0])
    nothing = Contributions(np.zeros((len(totals),) * 2))
    beyond = nothing if sums is None else sums.contributions(centres[1], 1 - kappa)
    contributions = Contributions.of(noise + averaging, sample.cluster) + beyond
    unseen = unseen_noise(held, residual, share[:, None] * (weights @ gradients.T))
    extra = carryover(held, residual, noise @ gradients.T, gradients) + unseen
    covariance = gradients @ contributions.covariance @ gradients.T
    covariance = _inflated(covariance, extra + np.diag(covariance) * _for_few_clusters(design))
    if not np.isfinite(covariance).all():
        raise InputError(
            "No overlap: the weights or the regression overflow at some rows of the target. Look "
            "for extreme covariate values, or use the default riesz= and regression=."
        )

    first, outside = gradients[0], np.diag(gradients @ beyond.covariance @ gradients.T)

    def variance(rows: Floats) -> float:
        return float(Contributions.of(rows[:, None], sample.cluster).covariance[0, 0])

    headline = first[: design.question.components]
    to_headline = np.tile([*headline, 0.0], design.groups)
    adjusted = float(extra[0])
    alone = noise @ first + share * ((values - means[0]) @ first)
    parts = VarianceParts(
        variance(noise @ first) + adjusted,
        variance(averaging @ first),
        float(outside[0]),
        variance(_without_surrogates(held, headline, first) if design.has_surrogates else alone)
        + adjusted,
    )
    alpha = weights @ to_headline
    return Replicate(
        held,
        Estimates(
            reported(design),
            estimates,
            covariance,
            _with_unlabeled(_freedom(held, weights, gradients), sums, outside, covariance),
        ),
        parts,
        headline,
        alpha,
        fitted,
        values @ to_headline,
        (noise + averaging) @ first,
        *_alternatives(held, headline, alpha, float(estimates[0])),
        targeting.calibration_ratio(held) if design.method == "tmle-target-law" else None,
        unseen,
    )


def _inflated(covariance: Floats, extra: Floats) -> Floats:
    """With `extra` added to the variances, and the correlations kept."""
    variances = np.diag(covariance)
    change = np.divide(extra, variances, out=0 * extra, where=variances > 0)
    # A negative term is sized by the noise, which can exceed a variance whose parts cancel.
    stretch = np.sqrt(1 + change.clip(min=-0.5))
    return covariance * np.outer(stretch, stretch)


def _for_few_clusters(design: Design) -> Floats | float:
    """The share by which a group's own G / (G − 1) exceeds that of all the labeled clusters."""
    rows = design.study.labeled
    if rows.cluster is None or not design.study.groups:
        return 0.0
    counts = np.append(
        len(np.unique(rows.cluster[rows.weight > 0])), clusters_by_group(rows, design.groups)
    )
    factors = counts / (counts - 1)
    return np.repeat(factors / factors[0] - 1, len(design.question.comparisons))


def _in_own_total(held: HeldOut, values: Floats) -> Floats:
    sample, question = held.labeled.sample, held.design.question
    by_component = np.eye(question.components)[question.component(sample.points)] * values[:, None]
    return spread(by_component, 0.0, sample.group, held.design.groups)


def _without_surrogates(held: HeldOut, headline: Floats, gradient: Floats) -> Floats:
    """The labeled rows' centred contributions if there were no predictions and no other rows."""
    labeled, sample = held.labeled, held.labeled.sample
    score = labeled.gather(
        lambda scores, fold: (
            scores.plug_in(Update()) @ headline
            + headline[scores.component]
            * scores.riesz
            * (scores.sample.y - scores.regression(Update()))
        )
    )
    score += gradient[len(headline)] * sample.contrast.denominator
    return labeled.share * (score - labeled.share @ score)


def _freedom(held: HeldOut, weights: Floats, gradients: Floats) -> Floats:
    """The effective number of clusters less one, by how unevenly the weights fall on them."""
    cluster = held.labeled.sample.cluster
    if cluster is None:
        return np.full(len(gradients), np.inf)
    leverage = held.labeled.share[:, None] * np.abs(weights @ gradients.T)
    # Between the extremes of independent rows and of identical rows in a cluster.
    size = by_cluster(leverage, cluster).to_numpy() * np.sqrt(
        by_cluster(leverage**2, cluster).to_numpy()
    )
    return np.maximum(size.sum(axis=0) ** 2 / (np.sum(size**2, axis=0) + 1e-300) - 1, 1.0)


def _with_unlabeled(
    freedom: Floats, sums: Sums | None, outside: Floats, covariance: Floats
) -> Floats:
    """Satterthwaite's rule, where the variance `outside` rests on few unlabeled clusters."""
    if sums is None or sums.clusters is None:
        return freedom
    sizes, total = sums.clusters.to_numpy()[:, -1], np.diag(covariance)
    own = max(sizes.sum() ** 2 / (sizes @ sizes) - 1, 1.0)
    share = np.divide(outside, total, out=np.zeros(len(total)), where=total > 0).clip(0, 1)
    return np.minimum(freedom, 1 / ((1 - share) ** 2 / freedom + share**2 / own))


def _alternatives(
    held: HeldOut, headline: Floats, alpha: Floats, estimate: float
) -> tuple[dict[str, float], Floats, float]:
    """Other estimates from the same fits, the estimates by fold, and the representer's reach.

    They use the sample of the unlabeled rows, and are moved by what the chosen method gains from
    all of those rows.
    """
    design, labeled, folds = held.design, held.labeled, held.split.folds
    targeted = targeting.updates(held, "tmle")[0]
    correction = alpha * (
        labeled.sample.y - labeled.gather(lambda scores, fold: scores.fitted(Update()))
    )
    means, by_fold = np.zeros(4), _fold_means(labeled.fold, labeled.share, correction, folds)
    for stratum, kappa in held.strata:
        columns = stratum.gather(
            lambda scores, fold: np.column_stack(
                [
                    scores.plug_in(Update()) @ headline,
                    scores.effects(Update()) @ headline,
                    scores.effects(targeted) @ headline,
                    scores.of_representer() @ headline**2,
                ]
            )
        )
        means += kappa * (stratum.share @ columns)
        by_fold += kappa * _fold_means(stratum.fold, stratum.share, columns[:, 1], folds)
    found = {"ee": means[1] + labeled.share @ correction, "tmle": means[2], "plug-in": means[0]}
    gained = estimate - found.get(design.method, estimate)
    alternatives = {name: float(value + gained) for name, value in found.items()}
    alternatives["weighting"] = float(labeled.share @ (alpha * labeled.sample.y))
    direction = labeled.gather(lambda scores, fold: scores.riesz * headline[scores.component])
    return alternatives, by_fold, float(means[3] / (labeled.share @ (alpha * direction) or 1.0))


def _fold_means(fold: Integers, share: Floats, values: Floats, folds: int) -> Floats:
    sizes = np.bincount(fold, share, folds)
    overall = np.full(folds, share @ values)
    return np.divide(np.bincount(fold, share * values, folds), sizes, out=overall, where=sizes > 0)


def combine(design: Design, replicates: Sequence[Replicate]) -> Findings:
    """Average over the repeats, and add their scatter to the average covariance."""
    every = [replicate.estimates for replicate in replicates]
    values = np.array([estimates.values for estimates in every])
    scatter = values - values.mean(axis=0)
    estimates = replace(
        every[0],
        values=values.mean(axis=0),
        covariance=np.mean([e.covariance for e in every], axis=0)
        + scatter.T @ scatter / len(every),
        freedom=np.mean([e.freedom for e in every], axis=0),
    )
    parts = VarianceParts(*np.mean([astuple(r.parts) for r in replicates], axis=0).tolist())
    fits = [nuisances.fits for replicate in replicates for nuisances in replicate.held.nuisances]
    models = {
        name: Counter(f[name].description for f in fits).most_common(1)[0][0] for name in fits[0]
    }
    doubts = [*design.study.doubts, *design.question.doubts, *_calibration_doubts(replicates)]
    doubts += [doubt for fold in fits for fit in fold.values() for doubt in fit.doubts]
    notes = (*design.study.notes, *design.question.notes)
    if design.labeled.cluster is not None and replicates[0].held.split.clusters is None:
        notes += (
            "A covariate's levels lie within clusters, so each cluster's rows are spread over the "
            "folds. The standard error is still by cluster.",
        )
    return Findings(
        design, estimates, parts, tuple(replicates), models, notes, tuple(dict.fromkeys(doubts))
    )


def _calibration_doubts(replicates: Sequence[Replicate]) -> list[str]:
    found = [r.calibration for r in replicates if r.calibration is not None]
    if not found or 1 / _MAX_MISCALIBRATION <= np.mean(found) <= _MAX_MISCALIBRATION:
        return []
    return [
        f"The calibration ratio L/D is {np.mean(found):.2f}, far from the 1 that tmle-target-law "
        "assumes, so it does not remove the regression's bias. Use method='tmle'."
    ]
