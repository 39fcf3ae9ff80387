"""Choose the steps by which TMLE moves the regression along the representer."""

from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from ppci_nb.arrays import Floats, Integers
from ppci_nb.inference.heldout import HeldOut
from ppci_nb.inference.scores import Fluctuation, Update

_MAX_PUSH = 2.0**14


def updates(held: HeldOut, method: str) -> list[Update]:
    """An update for each fold."""
    if method == "tmle-target-law":
        return _target_law(held)
    return [Update() if method == "ee" else _solving_the_score(held)] * held.split.folds


def solve_steps(
    y: Floats,
    fitted: Floats,
    direction: Floats,
    weight: Floats,
    part: Integers,
    shape: tuple[int, int],
    bounds: tuple[float, float] | None,
) -> Fluctuation:
    """For each part, the ε at which the sum of weight × (y − γ*) is zero."""
    fluctuation = Fluctuation(np.zeros(shape), bounds)
    for number in range(fluctuation.steps.size):
        own = (part == number) & (weight != 0)
        if own.any():
            step = _step(fluctuation, y[own], fitted[own], direction[own], weight[own])
            fluctuation.steps.flat[number] = step
    return fluctuation


def _step(
    moving: Fluctuation, y: Floats, fitted: Floats, direction: Floats, weight: Floats
) -> float:
    if moving.bounds is None:
        return float(weight @ (y - fitted) / (weight @ direction))
    unit = 1 / np.sqrt(np.mean(direction**2))

    def score(push: float) -> float:
        return float(weight @ (y - moving.move(fitted, push * unit * direction)))

    far = np.sign(score(0.0)) / 4
    while score(far) * far > 0:
        # With outcomes all at a bound the root lies at infinity, where γ* reaches that bound.
        if abs(far) >= _MAX_PUSH:
            return float(far * unit)
        far *= 2
    return float(unit * brentq(score, 0.0, far, xtol=1e-15)) if far else 0.0


def _shape(held: HeldOut) -> tuple[int, int]:
    return held.design.groups, held.design.question.components


def _solving_the_score(held: HeldOut) -> Update:
    labeled, bounds = held.labeled, held.design.bounds
    first = solve_steps(
        labeled.sample.y,
        labeled.gather(lambda scores, fold: scores.fitted(Update())),
        labeled.gather(lambda scores, fold: scores.riesz),
        labeled.share * held.residual_weight,
        held.part(labeled),
        _shape(held),
        bounds,
    )
    if not held.design.has_surrogates:
        return Update(regression=first)
    # μ now fits the outcomes; γ is moved to fit μ* over the whole target.
    update = Update(surrogate=first)
    columns = [
        (
            stratum.gather(lambda scores, fold: scores.fitted(update)),
            stratum.gather(lambda scores, fold: scores.regression(update)),
            direction := stratum.gather(lambda scores, fold: scores.riesz),
            kappa * stratum.share * direction,
            held.part(stratum),
        )
        for stratum, kappa in held.strata
    ]
    y, fitted, direction, weight, part = map(np.concatenate, zip(*columns, strict=True))
    second = solve_steps(y, fitted, direction, weight, part, _shape(held), bounds)
    return replace(update, regression=second)


def _target_law(held: HeldOut) -> list[Update]:
    """The paper's fold-wise step, whose denominator is the target's mean of α²."""
    labeled, shape, folds = held.labeled, _shape(held), held.split.folds
    parts = shape[0] * shape[1]

    def means(side_number: int, values: Floats) -> Floats:
        stratum = held.strata[side_number][0]
        sums = np.bincount(
            stratum.fold * parts + held.part(stratum), stratum.share * values, folds * parts
        )
        # A single table's rows all count alike, so its two sides are not averaged apart.
        sizes = (
            np.ones(folds)
            if held.design.one_sample
            else np.bincount(stratum.fold, stratum.share, folds)
        )
        return sums.reshape(folds, parts) / np.where(sizes > 0, sizes, 1.0)[:, None]

    residual = labeled.sample.y - labeled.gather(lambda scores, fold: scores.fitted(Update()))
    numerator = means(0, held.residual_weight * residual)
    denominator = sum(
        kappa * means(number, stratum.gather(lambda scores, fold: scores.riesz) ** 2)
        for number, (stratum, kappa) in enumerate(held.strata)
    )
    steps = np.divide(numerator, denominator, out=np.zeros_like(numerator), where=denominator > 0)
    return [Update(Fluctuation(step.reshape(shape))) for step in steps]


def calibration_ratio(held: HeldOut) -> float:
    """L(α) over the target's mean of α², which the paper's TMLE assumes to be one."""
    functional = square = 0.0
    for stratum, kappa in held.strata:
        values = stratum.gather(lambda scores, fold: scores.of_representer().sum(axis=1))
        direction = stratum.gather(lambda scores, fold: scores.riesz)
        functional += kappa * float(stratum.share @ values)
        square += kappa * float(stratum.share @ direction**2)
    return functional / square if square else np.nan
