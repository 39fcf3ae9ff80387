"""The labeled rows' own estimate, corrected by what imputed rows show of its error.

For each way c to fill in the missing labels, the same estimator is run on the filled-in labeled
rows and on the filled-in target. With the labeled rows weighted up to the target throughout,

    θ̂ = θ̂_labeled + Σ_c λ_c (θ̂_c,target − θ̂_c,labeled).

Each bracket has mean zero if the weights are right. λ is, for each parameter, the slope of the
labeled rows' true influence on their imputed one, so the variance is at most that of θ̂_labeled.
If the fitted model of the missing labels is right, its λ tends to one and any other to zero. This
is then, to first order, the solution of E[ū(V) + (S/π)(U − ū(V))] = 0 for the full-data score U, so
it is efficient and doubly robust; but no fit needs signed weights. TMLE, a posterior and absorbed
fixed effects take the fitted model alone, at λ = 1.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ppci_nb.arrays import Floats
from ppci_nb.core.design import Design
from ppci_nb.core.finite_sample import size_of_an_error
from ppci_nb.core.heldout import HeldOut
from ppci_nb.core.imputed.imputation import Predicted
from ppci_nb.core.influence import Influence
from ppci_nb.core.scores import Update
from ppci_nb.core.small_samples import leverage_factor, unseen_error_rate
from ppci_nb.core.sums import Contributions, Sums, Units, variances

# The prior standard deviation of each λ, which matters where few labels bear on a parameter.
_PRIOR_SD = 0.25
_SHUFFLES = 4
# Of the variance with no correction. Beyond it, the target has rows that the imputation gets wrong.
_MAX_COST = 1.2


@dataclass(frozen=True, eq=False)
class Linearised:
    """P estimates from the labeled rows."""

    values: Floats
    rows: Floats
    """(n, P): each row's contribution to their errors."""


@dataclass(frozen=True, eq=False)
class Controls:
    """C ways to fill in the missing labels, of which the first is the fitted model."""

    in_labeled: Sequence[Linearised]
    in_target: Sequence[Linearised]
    """With the contributions that the labeled rows make as a part of the target."""
    unlabeled: Contributions
    """To the C P estimates of `in_target`, side by side."""
    unlabeled_clusters: float

    def first(self) -> Controls:
        """The fitted model alone."""
        size = len(self.in_target[0].values)
        unlabeled = self.unlabeled @ np.eye(size * len(self.in_target), size)
        return Controls(self.in_labeled[:1], self.in_target[:1], unlabeled, self.unlabeled_clusters)

    def root(self, control: int, cluster: Units | None) -> Floats:
        """Of the covariance of one control's estimates in the target."""
        found = self.in_target[control]
        picked = np.kron(np.eye(len(self.in_target))[:, [control]], np.eye(len(found.values)))
        unlabeled = self.unlabeled @ np.asarray(picked, float)
        return (Contributions.of(found.rows, cluster) + unlabeled).root()


def corrected(
    design: Design,
    true: Linearised,
    weights: Floats | None,
    controls: Controls,
    least_noise: Floats,
    is_tuned: bool,
) -> Influence:
    """`true` is from the labels, with these `weights` on their residuals.

    `least_noise`, (P,), is a floor on the variance that the imputation's errors leave.
    """
    cluster = design.labeled.cluster
    imputed = np.stack([c.rows for c in controls.in_labeled], axis=-1)  # (n, P, C)
    pairs = zip(controls.in_target, controls.in_labeled, strict=True)
    gaps = np.stack([target.values - labeled.values for target, labeled in pairs], axis=-1)
    alone = Contributions.of(true.rows, cluster).root()
    slopes, residuals = np.ones_like(gaps), true.rows - imputed.sum(axis=-1)
    if is_tuned:
        for place, gap in enumerate(gaps):
            slopes[place], residuals[:, place] = _regress(
                true.rows[:, place], imputed[:, place], gap
            )
    plug_in, unlabeled = _through_the_target(controls, slopes)
    if is_tuned and _target_is_larger(design):
        with_controls = (Contributions.of(residuals + plug_in, cluster) + unlabeled).root()
        is_harmed = variances(with_controls) > _MAX_COST * variances(alone)
        if is_harmed.any():
            slopes[is_harmed], residuals[:, is_harmed] = 0.0, true.rows[:, is_harmed]
            plug_in, unlabeled = _through_the_target(controls, slopes)
    seen = variances(Contributions.of(residuals, cluster).root())
    lacking = (np.minimum(least_noise, variances(alone)) - seen).clip(min=0)
    return Influence.of_rows(
        true.values + np.sum(slopes * gaps, axis=1),
        residuals,
        plug_in,
        weights,
        cluster,
        design.labeled_keys,
        unlabeled,
        controls.unlabeled_clusters,
        Contributions(alone * np.sqrt(lacking / variances(alone).clip(min=1e-300))),
    )


def _through_the_target(controls: Controls, slopes: Floats) -> tuple[Floats, Contributions]:
    """The labeled and the unlabeled rows' contributions to Σ_c λ_c θ̂_c,target."""
    pairs = zip(controls.in_target, slopes.T, strict=True)
    labeled = np.sum([control.rows * slope for control, slope in pairs], axis=0)
    return labeled, controls.unlabeled @ np.vstack([np.diag(slope) for slope in slopes.T])


def _regress(true: Floats, imputed: Floats, gap: Floats) -> tuple[Floats, Floats]:
    """λ for one parameter, and the labeled rows' contributions to the error that is left.

    With X the imputed contributions, (n, C), u the true ones and λ₀ = (1, 0, …) the prior's centre,
    λ = λ₀ + (XᵀX + D)⁻¹ Xᵀ(u − X λ₀), where D is each slope's noise over the prior's variance.
    """
    slopes = np.eye(imputed.shape[1])[0]
    squares = np.sum(imputed**2, axis=0)
    free = squares > 1e-24 * (true @ true)
    # At λ = 1, a bad imputation would make itself look uncertain, and so stay near the prior.
    noise = _held_out_residuals(true, imputed) ** 2 @ imputed**2 / squares.clip(min=1e-300)
    gram = imputed.T @ imputed + np.diag(noise / _PRIOR_SD**2 + 1e-10 * squares)
    for _ in range(2):
        inverse, inside = np.zeros_like(gram), np.ix_(free, free)
        inverse[inside] = np.linalg.inv(gram[inside])
        found = slopes + inverse @ (imputed.T @ (true - imputed @ slopes))
        if found[0] >= 0:
            break
        # Held-out fits of pure noise go against their own rows, which would pass for a signal.
        slopes[0], free[0] = 0.0, False
    leverage = np.sum(imputed @ inverse * imputed, axis=1)
    # λ's own error, which the gap multiplies, is the second term.
    return found, (true - imputed @ found) * (leverage_factor(leverage) + imputed @ inverse @ gap)


def _held_out_residuals(true: Floats, imputed: Floats) -> Floats:
    inverse = np.linalg.pinv(imputed, rtol=1e-8)
    leverage = np.sum(imputed * inverse.T, axis=1)
    return (true - imputed @ (inverse @ true)) * leverage_factor(leverage)


def in_target(
    design: Design, labeled: Floats, sums: Sums, gradients: Floats
) -> tuple[Floats, Contributions]:
    """Both samples' contributions to (the target's mean of some values) @ gradients.

    `labeled` is (n, values), and `sums` has the same values over the unlabeled rows.
    """
    share = design.labeled.weight / design.labeled.weight.sum()
    centres = design.sampling.centres(np.zeros(labeled.shape[1]), share @ labeled, sums.mean)
    rows = design.kappa * share[:, None] * ((labeled - centres.labeled) @ gradients)
    return rows, sums.contributions(centres.unlabeled, (1 - design.kappa) * gradients)


def _target_is_larger(design: Design) -> bool:
    """Whether a mean over the target is at least as precise as one over the labeled rows.

    If not, the labeled rows' own variance omits that of the target that they are weighted to.
    """
    assert design.study.unlabeled is not None
    ratio = len(design.study.labeled) / design.study.unlabeled.size
    return design.kappa**2 + (1 - design.kappa) ** 2 * ratio <= 1


def least_noise(
    helds: Sequence[HeldOut],
    truth: Predicted,
    rows_of: Callable[[Predicted], Floats],
    weights: Floats,
) -> Floats:
    """(P,): a model that matches all the labels behind an estimate is not known to be perfect.

    The floor is the variance of errors at the `unseen_error_rate` of each estimate's `weights`, or
    at the rate in all the labeled rows, if that is lower. `rows_of` gives the rows' contributions
    if they had other labels. Shuffling the labels shows how much variance they are behind.
    """
    share, rate = np.zeros(weights.shape[1]), unseen_error_rate(weights)
    for held in helds:
        y, column = held.labeled.sample.y, held.design.study.response.column
        residual = y - held.labeled.gather(lambda scores, fold: scores.fitted(Update()))
        one_error = size_of_an_error(held, residual) ** 2 / y.var()
        overall = one_error * unseen_error_rate(np.ones((len(y), 1)))
        unexplained = np.maximum(np.mean(residual**2) / y.var(), overall)
        # Among many classes, the rare ones are behind little of the variance.
        classes = sum(other.design.study.response.column == column for other in helds)
        weight = y.mean() if classes > 1 else 1.0
        share += weight * np.minimum(one_error * rate, unexplained) / len(truth)
    if not share.any():
        return share
    rng, as_they_are = np.random.default_rng(0), rows_of(truth)
    exposed = np.zeros(len(share))
    for _ in range(_SHUFFLES):
        order = rng.permutation(len(as_they_are))
        moved = rows_of({name: values[order] for name, values in truth.items()}) - as_they_are
        exposed += variances(moved) / (2 * _SHUFFLES)
    return share * exposed
