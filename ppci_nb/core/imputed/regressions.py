"""The regression on filled-in rows, in the labeled rows and in the whole target.

The target's is solved on a sample. A pass over all its rows then gives a Newton step, which leaves
an error of the order of one over the sample's size, so one pass is nearly always enough.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from ppci_nb.arrays import Floats, Integers
from ppci_nb.core.heldout import HeldOut
from ppci_nb.core.imputed.controls import Controls, Linearised, in_target, target_is_larger
from ppci_nb.core.imputed.glm import Copies, Diverged
from ppci_nb.core.imputed.imputation import Imputation
from ppci_nb.core.imputed.passes import over_unlabeled, summed
from ppci_nb.core.imputed.scopes import Scopes
from ppci_nb.core.sums import Sums
from ppci_nb.data import Rows
from ppci_nb.data.points import spaced
from ppci_nb.errors import InputError

_SAMPLE_ROWS, _SAMPLE_CELLS = 10_000, 10_000_000
_MAX_PASSES = 8
# The most that a last step may move a labeled row's linear predictor. Its error is the square.
_LAST_STEP = 0.25
# So that the sample has every level, the labeled rows have this share of it at the least.
_LEAST_SHARE = 0.01
_MARGIN = 1e-6


class NoWord(Exception):
    """The predictions cannot stand in for the hidden columns."""


@dataclass(frozen=True, eq=False)
class _Filler:
    scopes: Scopes
    imputation: Imputation
    takes_their_word: bool
    floor: float
    """Just above the least possible mean, which a fitted one may be below."""

    def __call__(self, rows: Rows, fold: Integers) -> list[Copies]:
        """For each control."""
        scopes, (low, high) = self.scopes, self.scopes.family.limits
        fitted = scopes.copies(self.imputation.fitted(rows, fold))
        if scopes.outcome.column in self.imputation.hidden.columns:
            fitted = replace(fitted, y=fitted.y.clip(self.floor, high - _MARGIN))
        if not self.takes_their_word:
            return [fitted]
        stated = self.imputation.naive(rows, fold)
        try:
            word = None if stated is None else scopes.copies([stated])
        except InputError as error:  # As when a term takes the log of a prediction of zero.
            raise NoWord from error
        if word is None or word.y.min() < low or word.y.max() > high:
            raise NoWord
        return [fitted, word]


def imputed_regressions(
    scopes: Scopes, imputation: Imputation, held: HeldOut, weight: Floats, start: Floats
) -> Controls:
    """`weight` carries the labeled rows to the target, and `start` is their own `beta`."""
    largest = scopes.outcome.amounts.max(initial=0.0) or 1.0
    floor = scopes.family.limits[0] + _MARGIN * min(largest, 1.0)
    filler = _Filler(scopes, imputation, True, floor)
    try:
        return _controls(filler, held, weight, start)
    except (NoWord, Diverged, np.linalg.LinAlgError):
        return _controls(replace(filler, takes_their_word=False), held, weight, start)


def _controls(fill: _Filler, held: HeldOut, weight: Floats, start: Floats) -> Controls:
    scopes, design, rows = fill.scopes, held.design, held.design.study.labeled
    every, in_labeled = fill(rows, held.labeled.fold), []
    for copies in every:
        beta = scopes.fit(copies, rows.group, weight, start)
        sandwich = scopes.sandwich(copies, rows.group, beta, weight, rows.cluster)
        in_labeled.append(Linearised(scopes.coefficients(beta), sandwich.corrected))

    betas = _on_a_sample(fill, held, every, start)
    for _ in range(_MAX_PASSES):
        scores, hessians = _evaluated(scopes, every, rows.group, betas, held.labeled.share)
        sums, theirs = _over_unlabeled(fill, held, betas)
        hessians = design.sampling.plug_in(hessians, theirs / sums.total[-1])
        mean = design.sampling.plug_in(held.labeled.share @ scores, sums.mean)
        steps = np.linalg.solve(hessians, mean.reshape(*betas.shape, 1))[..., 0]
        betas = betas + steps
        moves = (
            np.abs(own.b @ step[scope]).max()
            for copies, step in zip(every, steps, strict=True)
            for scope, _, own in scopes.each(copies, rows.group)
        )
        if scopes.family.name == "linear" or max(moves) < _LAST_STEP:
            break
    else:
        raise Diverged(steps[0, 0])
    gradients = block_diag(*map(scopes.gradients, hessians))
    labeled, unlabeled = in_target(design, scores, sums, gradients)
    pairs = zip(betas, np.hsplit(labeled, len(betas)), strict=True)
    in_whole = [Linearised(scopes.coefficients(beta), own) for beta, own in pairs]
    return Controls(in_labeled, in_whole, unlabeled, target_is_larger(design))


def _on_a_sample(fill: _Filler, held: HeldOut, labeled: Sequence[Copies], start: Floats) -> Floats:
    """(controls, S, p)."""
    study = held.design.study
    assert study.unlabeled is not None
    most = min(_SAMPLE_ROWS, _SAMPLE_CELLS // (fill.imputation.count * start.shape[1]))
    rows = study.unlabeled.sample.take(spaced(len(study.unlabeled.sample), most))
    kappa = max(held.design.kappa, _LEAST_SHARE)
    weight = np.append(
        kappa * held.labeled.share, (1 - kappa) * rows.weight / (rows.weight.sum() or 1.0)
    )
    group = np.append(study.labeled.group, rows.group)
    pairs = zip(labeled, fill(rows, fill.imputation.unlabeled_folds(rows)), strict=True)
    return np.array([fill.scopes.fit(Copies.concatenate(p), group, weight, start) for p in pairs])


def _evaluated(
    scopes: Scopes, every: Sequence[Copies], group: Integers, betas: Floats, weight: Floats
) -> tuple[Floats, Floats]:
    """The scores, (n, controls S p), and the Hessians, (controls, S, p, p)."""
    pairs = list(zip(every, betas, strict=True))
    return (
        np.hstack([scopes.scores(copies, group, beta) for copies, beta in pairs]),
        np.array([scopes.hessians(copies, group, beta, weight) for copies, beta in pairs]),
    )


def _over_unlabeled(fill: _Filler, held: HeldOut, betas: Floats) -> tuple[Sums, Floats]:
    def summarise(rows: Rows) -> tuple[Sums, Floats]:
        every = fill(rows, fill.imputation.unlabeled_folds(rows))
        scores, hessians = _evaluated(fill.scopes, every, rows.group, betas, rows.weight)
        return summed(rows, scores), hessians

    width = betas.size + fill.imputation.count * betas.shape[-1]
    return over_unlabeled(held.design, summarise, lambda a, b: (a[0] + b[0], a[1] + b[1]), width)
