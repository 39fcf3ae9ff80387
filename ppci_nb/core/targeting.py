"""Choose the steps ε by which TMLE moves the regression along the representer.

Each group and component has its own, so every mean in the table solves its own score equation.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from ppci_nb.arrays import Floats, Integers
from ppci_nb.core.heldout import HeldOut, Stratum
from ppci_nb.core.links import Link
from ppci_nb.core.scores import Fluctuation, Update

_MAX_NEWTON_STEPS = 80
_SOLVED = 1e-13
# A step moves a typical row by at most this on the link's scale, or else doubles ε.
_STRIDE = 2.0
_MAX_JOINT_STEPS, _MAX_HALVINGS, _JOINTLY_SOLVED = 25, 6, 1e-10


def updates(held: HeldOut, method: str) -> list[Update]:
    """An update for each fold."""
    if method == "tmle-target-law":
        return _target_law(held)
    return [Update() if method == "ee" else _solving_the_score(held)] * held.split.folds


@dataclass(frozen=True, eq=False)
class ScoreRows:
    """Some rows of the equations Σ weight (y − γ*) = 0, of which there is one for each part."""

    y: Floats
    fitted: Floats
    """(..., n): γ."""
    riesz: Floats
    weight: Floats
    """(..., n)."""
    part: Integers
    """Each row's group and component, as one number."""

    def sums(self, values: Floats, parts: int) -> Floats:
        """From (..., n) to (..., parts)."""
        rows = np.arange(len(self.y))
        members = csr_array((np.ones(len(rows)), (self.part, rows)), (parts, len(rows)))
        return (members @ values.T).T


def solve_steps(
    link: Link,
    shape: tuple[int, ...],
    rows: Callable[[], Iterable[ScoreRows]],
    typical_riesz: float,
    draws: tuple[int, ...] = (),
    tolerance: float = _SOLVED,
) -> Fluctuation:
    """The ε that solve the equations, by Newton's method within a shrinking bracket.

    `shape` is that of the parts. With outcomes all at a bound the root lies at infinity, and γ*
    ends next to that bound.
    """
    parts = math.prod(shape)
    steps = np.zeros((*draws, parts))
    low, high = np.full_like(steps, -np.inf), np.full_like(steps, np.inf)
    for _ in range(_MAX_NEWTON_STEPS):
        score, fall, size = np.zeros((3, *steps.shape))
        for some in rows():
            moved = link.move(some.fitted, steps[..., some.part] * some.riesz)
            score += some.sums(some.weight * (some.y - moved), parts)
            fall += some.sums(some.weight * some.riesz * link.rate(moved), parts)
            size += some.sums(np.abs(some.weight), parts) * link.size
        if link.is_linear:
            steps = np.divide(score, fall, out=steps, where=fall != 0)
            break
        unsolved = np.abs(score) > tolerance * size
        if not unsolved.any():
            break
        low, high = np.where(score > 0, steps, low), np.where(score > 0, high, steps)
        farthest = np.maximum(_STRIDE / (typical_riesz or 1.0), np.abs(steps))
        tried = steps + np.clip(score / (np.abs(fall) + 1e-200), -farthest, farthest)
        overshot = ((tried <= low) | (tried >= high)) & np.isfinite(high - low)
        tried[overshot] = (low[overshot] + high[overshot]) / 2
        steps[unsolved] = tried[unsolved]
    return Fluctuation(link, steps.reshape(*draws, *shape))


def newton_steps(
    equations: Callable[[Floats], tuple[Floats, Floats]],
    largest_push: Callable[[Floats], float],
    sizes: Floats,
) -> Floats:
    """The ε, (Q,), that solve Q joint score equations; or come nearest, if none does.

    `equations` gives their values and minus their derivative, which may be singular. `sizes` are
    the scores' own. `largest_push` says how far a step would move a row on a curved scale.
    """
    scale = np.divide(1, sizes, out=np.zeros(len(sizes)), where=sizes > 0)
    steps = np.zeros(len(sizes))
    left, fall = equations(steps)
    for _ in range(_MAX_JOINT_STEPS):
        distance = np.linalg.norm(scale * left)
        if distance < _JOINTLY_SOLVED:
            break
        step = scale * np.linalg.lstsq(fall * np.outer(scale, scale), scale * left, 1e-10)[0]
        step *= _STRIDE / max(largest_push(step), _STRIDE)
        for _ in range(_MAX_HALVINGS):
            tried = equations(steps + step)
            if np.linalg.norm(scale * tried[0]) < distance:
                break
            step /= 2
        else:
            break
        steps, (left, fall) = steps + step, tried
    return steps


def _solving_the_score(held: HeldOut) -> Update:
    """ε solves Σ α (Y − γ*) = 0 over the labeled rows, so the plug-in needs no correction."""
    design, labeled = held.design, held.labeled
    typical = float(np.abs(labeled.riesz).mean())
    outcomes = ScoreRows(
        labeled.sample.y,
        labeled.gather(lambda scores, fold: scores.fitted(Update())),
        labeled.riesz,
        labeled.share * held.residual_weight,
        held.part(labeled),
    )
    first = solve_steps(design.link, design.parts, lambda: [outcomes], typical)
    if not design.has_surrogates:
        return Update(regression=first)
    # μ* now fits the outcomes, and γ is moved to fit μ* over the whole target.
    update = Update(surrogate=first)
    target = [
        ScoreRows(
            stratum.gather(lambda scores, fold: scores.fitted(update)),
            stratum.gather(lambda scores, fold: scores.regression(update)),
            stratum.riesz,
            kappa * stratum.share * stratum.riesz,
            held.part(stratum),
        )
        for stratum, kappa in held.strata
    ]
    return replace(
        update, regression=solve_steps(design.link, design.parts, lambda: target, typical)
    )


def _target_law(held: HeldOut) -> list[Update]:
    """Equations (5) and (33), fold by fold: ε = mean of α (Y − γ) / the target's mean of α²."""
    design, labeled, folds = held.design, held.labeled, held.split.folds
    shape = (folds, design.groups, design.question.components)

    def means(stratum: Stratum, values: Floats) -> Floats:
        cell = stratum.fold * shape[1] * shape[2] + held.part(stratum)
        flat = np.bincount(cell, stratum.share * values, int(np.prod(shape)))
        sums = flat.reshape(shape).astype(np.float64)
        if design.ties_arms:
            sums = np.broadcast_to(sums.sum(axis=2, keepdims=True), shape)
        if design.one_sample:  # A single table's rows all count alike, labeled or not.
            return sums
        sizes = np.bincount(stratum.fold, stratum.share, folds)
        return sums / np.where(sizes > 0, sizes, 1.0)[:, None, None]

    residual = labeled.sample.y - labeled.gather(lambda scores, fold: scores.fitted(Update()))
    numerator = means(labeled, held.residual_weight * residual)
    denominator = sum(kappa * means(stratum, stratum.riesz**2) for stratum, kappa in held.strata)
    steps = np.divide(numerator, denominator, out=np.zeros(shape), where=denominator > 0)
    return [Update(Fluctuation(design.link, step)) for step in steps]


def calibration_ratio(held: HeldOut) -> float:
    """L(α) over the target's mean of α², which the paper's TMLE assumes to be one."""
    functional = held.target_mean(lambda scores: scores.of_representer().sum(axis=1))
    square = held.target_mean(lambda scores: scores.riesz**2)
    return float(functional / square) if square else np.nan
