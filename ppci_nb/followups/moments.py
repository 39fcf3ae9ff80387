"""The two moments that bound a hidden confounder's effect on a row of the table.

σ² is the mean squared residual, and ν² the mean square of the representer, taken as
2 L(α) − E α², which errors in α move only at second order. A row that is not linear in the means
is linearised first.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ppci_nb.arrays import Floats
from ppci_nb.core.heldout import HeldOut, Stratum
from ppci_nb.core.scores import Update

Gradient = Mapping[int, Floats]
"""For each design that a row rests on, its own first: (G, C) weights on the raw means."""


class Evaluated:
    """What the moments need of one design's held-out fits. Lists have an entry for each stratum.

    Where labeling has a model of its own, an effect's moments are those of the whole target, and
    predictions, which may follow the treatment, explain nothing. For a mean, or randomised arms,
    it is the labeling that may be confounded, and predictions are covariates like any other.
    """

    def __init__(self, held: HeldOut) -> None:
        self.held, labeled, y = held, held.labeled, held.labeled.sample.y
        self.strata = [stratum for stratum, _ in held.strata]
        self.part = held.part(labeled)
        self.effects = [
            stratum.gather(lambda scores, fold: scores.effects(Update())) for stratum in self.strata
        ]
        self.residual = y - labeled.gather(lambda scores, fold: scores.fitted(Update()))
        self.correction = labeled.share * held.residual_weight * self.residual
        self.share, self.riesz = labeled.share, held.residual_weight
        if held.design.risks_only_selection:
            self.riesz = labeled.riesz * labeled.gather(
                lambda scores, fold: scores.fitted_inverse_labeling
            )
        elif not held.design.is_mean:
            share = labeled.share * labeled.gather(lambda scores, fold: scores.inverse_labeling)
            self.share, self.riesz = share / share.sum(), labeled.riesz
            self.residual = y - labeled.gather(lambda scores, fold: scores.regression(Update()))

    @cached_property
    def reached(self) -> list[Floats] | None:
        """(n, C): m(X, α), if it can be taken. For a mean that is the residual's weight itself."""
        design = self.held.design
        if not (design.is_mean or design.risks_only_selection):
            return [
                stratum.gather(lambda scores, fold: scores.of_representer())
                for stratum in self.strata
            ]
        if design.labeling is not None:
            return None
        if design.risks_only_selection:
            return [
                stratum.gather(lambda scores, fold: scores.of_fitted_residual_weight())
                for stratum in self.strata
            ]
        return [
            stratum.gather(lambda scores, fold: scores.residual_weight[:, None])
            for stratum in self.strata
        ]


@dataclass(frozen=True, eq=False)
class Moments:
    sigma2: float
    nu2: float
    untargeted: float
    """The estimating equation on the rows in memory."""
    is_poor: bool
    of_scale: list[Floats]
    """The rows' centred contributions to √(σ² ν²), for each stratum."""
    of_average: list[Floats]
    """And to the target's average effect."""

    @classmethod
    def of(cls, fits: Mapping[int, Evaluated], gradient: Gradient) -> Moments:
        terms = [(fits[number], weights) for number, weights in gradient.items()]
        (first, weights), held = terms[0], terms[0][0].held
        effects = [
            np.sum(
                [_weighted(fit.effects[place], stratum, by_part) for fit, by_part in terms], axis=0
            )
            for place, stratum in enumerate(first.strata)
        ]
        corrections = sum(fit.correction @ by_part.ravel()[fit.part] for fit, by_part in terms)
        untargeted = _target_mean(held, effects) + corrections

        # A group's estimate can be confounded only within that group.
        groups = np.abs(weights).sum(axis=1) > 0
        share, inside = first.share, groups[held.labeled.sample.group]
        alpha, residual, is_one_fit = _riesz_and_residual(terms)
        residual = residual * inside
        sigma2, square = float(share @ residual**2), float(share @ alpha**2)
        of_square, nu2, is_poor = share * (alpha**2 - square), 0.0, False
        if is_one_fit and first.reached is not None:
            pairs = zip(first.reached, first.strata, strict=True)
            reached = [_weighted(values, stratum, weights**2) for values, stratum in pairs]
            nu2 = 2 * _target_mean(held, reached) - square
            is_poor = nu2 <= 0 < square
        if nu2 <= 0:
            nu2, of_square, reached = (
                square,
                -of_square,
                [0 * stratum.share for stratum in first.strata],
            )

        # The size of the population is estimated too, and ν² holds its square.
        sizes = [s.sample.contrast.denominator * groups[s.sample.group] for s in first.strata]
        whole = _target_mean(held, sizes) or 1.0
        of_nu2 = _centred(
            held, [2 * (r - nu2 * size / whole) for r, size in zip(reached, sizes, strict=True)]
        )
        doubled = 2 * np.sqrt(sigma2 * nu2) or 1.0
        of_scale = [sigma2 / doubled * rows for rows in of_nu2]
        of_scale[0] += (nu2 * share * (residual**2 - sigma2) - sigma2 * of_square) / doubled
        of_average = _centred(
            held, [e - untargeted * size / whole for e, size in zip(effects, sizes, strict=True)]
        )
        mass = 1.0 if inside.all() else float(share @ inside) or 1.0
        return cls(sigma2 / mass, nu2 * mass, float(untargeted), is_poor, of_scale, of_average)


def _riesz_and_residual(terms: Sequence[tuple[Evaluated, Floats]]) -> tuple[Floats, Floats, bool]:
    """The row's correction as one representer times one residual; and whether α is a single fit."""
    (first, weights), *others = terms
    of_row = weights.ravel()[first.part]
    alpha, residual, is_one_fit = of_row * first.riesz, first.residual, True
    for fit, theirs in others:
        if fit.held.design.study is first.held.design.study:  # A companion.
            alpha, is_one_fit = alpha + theirs.ravel()[fit.part] * fit.riesz, False
        else:  # A ratio metric's denominator, which gives the residual of y − ratio × per.
            slope = np.divide(
                theirs.ravel()[fit.part], of_row, out=np.zeros(len(of_row)), where=of_row != 0
            )
            residual = residual + slope * fit.residual
    return alpha, residual, is_one_fit


def _weighted(values: Floats, stratum: Stratum, weights: Floats) -> Floats:
    """From (n, C) to (n,)."""
    if len(weights) == 1:
        return values @ weights[0]
    return np.einsum("nc,nc->n", values, weights[stratum.sample.group])


def _target_mean(held: HeldOut, values: Sequence[Floats]) -> float:
    both = zip(held.strata, values, strict=True)
    return float(sum(kappa * (stratum.share @ rows) for (stratum, kappa), rows in both))


def _centred(held: HeldOut, values: Sequence[Floats]) -> list[Floats]:
    """Each stratum's contributions to the target's mean. A single table has one centre."""
    pooled = _target_mean(held, values)
    return [
        kappa
        * stratum.share
        * (rows - (pooled if held.design.one_sample else stratum.share @ rows))
        for (stratum, kappa), rows in zip(held.strata, values, strict=True)
    ]
