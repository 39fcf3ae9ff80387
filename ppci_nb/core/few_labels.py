"""From a design's held-out fits to its `Poststrata` and its `Events`, if its outcome is binary."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ppci_nb.arrays import Floats, Integers
from ppci_nb.core.design import Design
from ppci_nb.core.few_events import Events
from ppci_nb.core.heldout import HeldOut, Stratum
from ppci_nb.core.links import Logit
from ppci_nb.core.poststratification import Poststrata
from ppci_nb.core.scores import Update
from ppci_nb.core.targeting import ScoreRows, solve_steps

# In the scarcest group and arm. With more, the learners find the cells' shares by themselves.
_MAX_LABELS = 200
_MAX_LEVERAGE = 0.5


def poststratified(held: HeldOut) -> HeldOut:
    design, labeled = held.design, held.labeled
    if design.bounds is None or not _has_few_labels(held):
        return held
    is_saturated = _is_saturated(design)
    if not (is_saturated or design.has_predictions):
        return held
    shape, (low, high) = (*design.parts, 2), design.bounds
    strata = Poststrata(
        Logit(low, high - low),
        _cut(design),
        np.ones(design.parts),
        is_saturated,
        np.ones(shape),
        np.zeros(shape),
    )

    def sums(stratum: Stratum, values: Floats) -> Floats:
        cell = _cell(held, strata, stratum)
        return (
            np.bincount(cell, stratum.share * values, np.prod(shape)).reshape(shape).astype(float)
        )

    def target() -> Floats:
        if not design.has_surrogates:
            return sums(labeled, held.residual_weight)
        return np.sum([kappa * sums(one, one.riesz) for one, kappa in held.strata], axis=0)

    weight = held.with_poststrata(strata).residual_weight
    # A verdict that no label has, or none with a usable weight, is merged with the other.
    strata = replace(strata, is_split=1.0 * np.all(sums(labeled, weight) * target() > 0, axis=-1))
    supplied, asked = sums(labeled, weight), target()
    factors = np.divide(asked, supplied, out=np.ones(shape), where=asked * supplied > 0)
    if is_saturated:
        shares = sums(labeled, weight * labeled.sample.y)
        levels = np.divide(shares, supplied, out=np.full(shape, low), where=supplied != 0)
        levels = levels.clip(low, high)
    else:
        fitted = labeled.gather(lambda scores, fold: scores.fitted(Update()))
        mass, cell = np.abs(labeled.share * weight), _cell(held, strata, labeled)
        rows = ScoreRows(labeled.sample.y, fitted, np.ones(len(fitted)), mass, cell)
        levels = solve_steps(strata.link, shape, lambda: [rows], 1.0, tolerance=1e-9).steps
    return held.with_poststrata(replace(strata, factors=factors, levels=levels))


def events_of(held: HeldOut, fitted: Floats) -> Events | None:
    """`fitted` is what each labeled outcome is compared with."""
    design, labeled = held.design, held.labeled
    if design.bounds is None or not design.has_two_values:
        return None
    (low, high), response = design.bounds, design.study.response
    cell, leverage = 1 * (fitted > (low + high) / 2), np.zeros(len(fitted))
    if (strata := held.nuisances[0].poststrata) is not None:
        fine, mass = _cell(held, strata, labeled), np.abs(labeled.share * held.residual_weight)
        verdict = fine % 2
        cell = verdict if strata.is_saturated else 2 * verdict + cell
        leverage = (mass / np.bincount(fine, mass)[fine].clip(min=1e-300)).clip(0, _MAX_LEVERAGE)
    elif not design.has_surrogates and not design.study.layout.features:
        cell = 0 * cell  # The fits differ only by their folds.
    if design.folds == 1 and not held.is_saturated:
        fit = held.nuisances[0].surrogate or held.nuisances[0].regression
        leverage = np.maximum(leverage, min(fit.memorised, 0.9) * (fit.linearisation is not None))
    outcome = None if response.label is None else response.column
    return Events(1.0 * (labeled.sample.y == high), high - low, cell, leverage, outcome)


def _has_few_labels(held: HeldOut) -> bool:
    """In a design whose components are plain means of its arms."""
    design, points = held.design, held.labeled.sample.points
    layout, is_as_printed = design.study.layout, design.method == "tmle-target-law"
    if not design.has_two_values or design.regression.has_posterior or is_as_printed:
        return False
    if points.factor is None or layout.continuous or design.question.components != layout.arms:
        return False
    arm, terms = design.question.component(points), held.labeled.sample.contrast.terms
    if any(np.ptp(points.factor[arm == code]) for code in np.unique(arm)):
        return False
    if any(np.any(term.points.d != term.component) for term in terms):
        return False
    counts = np.bincount(held.part(held.labeled))
    return bool(counts[counts > 0].min() < _MAX_LABELS)


def _is_saturated(design: Design) -> bool:
    study = design.study
    if any(feature.column != study.roles.by for feature in study.layout.features):
        return False
    if not design.has_surrogates:
        return True
    if design.unlabeled is None or len(study.surrogate_names) > 1 or not design.has_predictions:
        return False
    return len(np.unique(np.append(design.labeled.predictions, design.unlabeled.predictions))) <= 2


def _cut(design: Design) -> float | None:
    """Midway between the first prediction's extremes, or near them if it has long tails."""
    if design.unlabeled is None or not design.has_predictions:
        return None
    values = np.append(design.labeled.predictions[:, 0], design.unlabeled.predictions[:, 0])
    ends = np.quantile(values, [0.005, 0.995])
    return float(ends.mean() if np.ptp(ends) > 0 else (values.min() + values.max()) / 2)


def _cell(held: HeldOut, strata: Poststrata, stratum: Stratum) -> Integers:
    arm = held.design.question.component(stratum.sample.points)
    return np.ravel_multi_index(strata.cell(stratum.sample, arm), strata.factors.shape)
