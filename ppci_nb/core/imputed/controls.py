"""The labeled rows' own estimate, corrected by what imputed rows show of its error.

For each way c to fill in the hidden columns, the same estimator is run on the filled-in labeled
rows and on the filled-in target. With the labeled rows weighted up to the target throughout,

    θ̂ = θ̂_labeled + Σ_c λ_c (θ̂_c,target − θ̂_c,labeled).

Each bracket has mean zero if the weights are right. λ is, for each parameter, the slope of the
labeled rows' true influence on their imputed one, so the variance is at most that of θ̂_labeled.
If the fitted law of the hidden columns is right, its λ tends to one and any other to zero. This is
then, to first order, the solution of E[ū(V) + (S/π)(U − ū(V))] = 0 for the full-data score U, so
it is efficient and doubly robust; but no fit needs signed weights.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ppci_nb.arrays import Floats
from ppci_nb.core.design import Design
from ppci_nb.core.heldout import HeldOut
from ppci_nb.core.imputed.imputation import Predicted
from ppci_nb.core.scores import Update
from ppci_nb.core.sums import Contributions, Sums, Units, variances
from ppci_nb.core.unseen_noise import MIN_ERRORS, size_of_an_error

# The prior standard deviation of each λ, which matters where few labels bear on a parameter.
_PRIOR_SD = 0.25
_SHUFFLES, _MAX_LEVERAGE = 4, 0.75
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
    """C ways to fill in the hidden columns, of which the first is the fitted law."""

    in_labeled: Sequence[Linearised]
    in_target: Sequence[Linearised]
    """With the contributions that the labeled rows make as a part of the target."""
    unlabeled: Contributions
    """To the C P estimates of `in_target`, side by side."""
    target_is_larger: bool
    """If not, the labeled rows' own variance omits that of the target that they are weighted to."""

    def root(self, control: int, cluster: Units | None) -> Floats:
        """Of the covariance of one control's estimates in the target."""
        own = self.in_target[control]
        picked = np.kron(np.eye(len(self.in_target))[:, [control]], np.eye(len(own.values)))
        return (
            Contributions.of(own.rows, cluster) + self.unlabeled @ np.asarray(picked, float)
        ).root()


@dataclass(frozen=True, eq=False)
class Corrected:
    """P estimates. The other arrays but `contributions` are roots of covariances."""

    values: Floats
    contributions: Floats
    """(n, P): of the labeled rows."""
    total: Floats
    noise: Floats
    labeled_averaging: Floats
    unlabeled_averaging: Floats
    labels_alone: Floats

    @classmethod
    def uncontrolled(cls, own: Linearised, cluster: Units | None) -> Corrected:
        root = Contributions.of(own.rows, cluster).root()
        return cls(own.values, own.rows, root, root, root[:0], root[:0], root)

    def parts(self, jacobian: Floats) -> Floats:
        """(functions, the fields of `VarianceParts`)."""
        roots = self.noise, self.labeled_averaging, self.unlabeled_averaging, self.labels_alone
        return np.column_stack([variances(root @ jacobian.T) for root in (*roots, self.total)])


def corrected(
    own: Linearised, controls: Controls, cluster: Units | None, least_noise: Floats
) -> Corrected:
    """`least_noise`, (P,), is a floor on the variance that the imputation's errors leave."""
    imputed = np.stack([c.rows for c in controls.in_labeled], axis=-1)  # (n, P, C)
    pairs = zip(controls.in_target, controls.in_labeled, strict=True)
    gaps = np.stack([target.values - labeled.values for target, labeled in pairs], axis=-1)
    slopes, residuals = np.empty_like(gaps), np.empty_like(own.rows)
    for place, gap in enumerate(gaps):
        slopes[place], residuals[:, place] = _regress(own.rows[:, place], imputed[:, place], gap)
    averaging, beyond = _through_the_target(controls, slopes)
    if controls.target_is_larger:
        with_them, without = (
            variances(errors.root())
            for errors in (
                Contributions.of(residuals + averaging, cluster) + beyond,
                Contributions.of(own.rows, cluster),
            )
        )
        is_harmed = with_them > _MAX_COST * without
        slopes[is_harmed], residuals[:, is_harmed] = 0.0, own.rows[:, is_harmed]
        averaging, beyond = _through_the_target(controls, slopes)
    noise, alone = (Contributions.of(rows, cluster).root() for rows in (residuals, own.rows))
    lacking = (np.minimum(least_noise, variances(alone)) - variances(noise)).clip(min=0)
    unseen = alone * np.sqrt(lacking / variances(alone).clip(min=1e-300))
    total = (Contributions.of(residuals + averaging, cluster) + beyond).root()
    return Corrected(
        own.values + np.sum(slopes * gaps, axis=1),
        residuals + averaging,
        np.vstack([total, unseen]),
        np.vstack([noise, unseen]),
        Contributions.of(averaging, cluster).root(),
        beyond.root(),
        alone,
    )


def _through_the_target(controls: Controls, slopes: Floats) -> tuple[Floats, Contributions]:
    """The labeled and the unlabeled rows' contributions to Σ_c λ_c θ̂_c,target."""
    pairs = zip(controls.in_target, slopes.T, strict=True)
    labeled = np.sum([own.rows * slope for own, slope in pairs], axis=0)
    return labeled, controls.unlabeled @ np.vstack([np.diag(slope) for slope in slopes.T])


def _regress(own: Floats, imputed: Floats, gap: Floats) -> tuple[Floats, Floats]:
    """λ for one parameter, and the labeled rows' contributions to the error that is left."""
    slopes = np.eye(imputed.shape[1])[0]
    squares = np.sum(imputed**2, axis=0)
    free = squares > 1e-24 * (own @ own)
    # At λ = 1, a bad imputation would make itself look uncertain, and so stay near the prior.
    noise = _held_out_residuals(own, imputed) ** 2 @ imputed**2 / squares.clip(min=1e-300)
    gram = imputed.T @ imputed + np.diag(noise / _PRIOR_SD**2 + 1e-10 * squares)
    for _ in range(2):
        inverse, inside = np.zeros_like(gram), np.ix_(free, free)
        inverse[inside] = np.linalg.inv(gram[inside])
        found = slopes + inverse @ (imputed.T @ (own - imputed @ slopes))
        if found[0] >= 0:
            break
        # Held-out fits of pure noise go against their own rows, which would pass for a signal.
        slopes[0], free[0] = 0.0, False
    leverage = np.sum(imputed @ inverse * imputed, axis=1).clip(max=_MAX_LEVERAGE)
    # λ's own error, which the gap multiplies, is the second term.
    return found, (own - imputed @ found) * (1 / (1 - leverage) + imputed @ inverse @ gap)


def _held_out_residuals(own: Floats, imputed: Floats) -> Floats:
    inverse = np.linalg.pinv(imputed, rtol=1e-8)
    leverage = np.sum(imputed * inverse.T, axis=1).clip(max=_MAX_LEVERAGE)
    return (own - imputed @ (inverse @ own)) / (1 - leverage)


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


def target_is_larger(design: Design) -> bool:
    """Whether a mean over the target is at least as precise as one over the labeled rows."""
    assert design.study.unlabeled is not None
    ratio = len(design.study.labeled) / design.study.unlabeled.size
    return design.kappa**2 + (1 - design.kappa) ** 2 * ratio <= 1


def least_noise(
    helds: Sequence[HeldOut],
    truth: Predicted,
    rows_of: Callable[[Predicted], Floats],
    sizes: Floats,
) -> Floats:
    """(P,): a model that matches all the labels behind an estimate is not known to be perfect.

    The floor is the variance of three errors among the `sizes` rows that bear on each estimate,
    or of as many as the error rate in all the labeled rows implies, if that is fewer. `rows_of`
    gives the rows' contributions if they had other hidden values. Shuffling those values shows
    how much variance they are behind.
    """
    share = np.zeros(len(sizes))
    for held in helds:
        y = held.labeled.sample.y
        residual = y - held.labeled.gather(lambda scores, fold: scores.fitted(Update()))
        errors = MIN_ERRORS * size_of_an_error(held, residual) ** 2 / y.var()
        unexplained = max(np.mean(residual**2) / y.var(), errors / len(y))
        # Among many classes, the rare ones are behind little of the variance.
        classes = sum(
            h.design.study.response.column == held.design.study.response.column for h in helds
        )
        weight = y.mean() if classes > 1 else 1.0
        share += weight * np.minimum(errors / sizes, unexplained) / len(truth)
    if not share.any():
        return share
    rng, as_they_are = np.random.default_rng(0), rows_of(truth)
    exposed = np.zeros(len(sizes))
    for _ in range(_SHUFFLES):
        order = rng.permutation(len(as_they_are))
        moved = rows_of({name: values[order] for name, values in truth.items()}) - as_they_are
        exposed += variances(moved) / (2 * _SHUFFLES)
    return share * exposed


def over_repeats(repeats: Sequence[Corrected]) -> tuple[Floats, Floats]:
    """The average estimates, and the root of their average covariance plus their scatter."""
    values = np.mean([own.values for own in repeats], axis=0)
    rows = [*(own.total for own in repeats), *(own.values - values for own in repeats)]
    return values, np.vstack(rows) / np.sqrt(len(repeats))
