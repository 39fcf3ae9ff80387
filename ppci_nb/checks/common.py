"""Bounded samples and summaries that several checks use."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from ppci_nb import wording
from ppci_nb.arrays import Floats, Integers
from ppci_nb.core.design import Design
from ppci_nb.core.heldout import HeldOut
from ppci_nb.learners.contrast import Term

_DOSE_STEP = 0.25
IN_SAMPLE = (
    "With folds=1 no row is held out, so this is measured on the rows that were fitted and looks "
    "better than it is."
)


def subsample(size: int, most: int) -> Integers:
    """At most `most` of `size` rows, in random order. The same call gives the same rows."""
    return np.random.default_rng(size).choice(size, min(size, most), replace=False)


def filled(held: HeldOut, z: Floats) -> Floats:
    return np.where(np.isnan(z), held.nuisances[0].fill, z) if np.isnan(z.sum()) else z


def without_slopes(terms: Iterable[Term]) -> Iterator[Term]:
    """Each slope as a difference, over a step wide enough for a function that has jumps."""
    for term in terms:
        if not term.is_slope:
            yield term
            continue
        for step in (_DOSE_STEP, -_DOSE_STEP):
            moved = term.points.at(term.points.d + step)
            yield Term(moved, term.coefficient / (2 * step), component=term.component)


def aligned_weights(held: HeldOut) -> Floats:
    """Each labeled row's weight, negative if its sign is known to be wrong."""
    signed, factor = held.labeled.share * held.residual_weight, held.labeled.sample.points.factor
    return np.abs(signed) if factor is None else signed * np.sign(factor)


def arm_names(design: Design) -> list[str]:
    """Such as `trained = 1`; one empty name if the treatment is a dose or there is none."""
    treatment = design.study.layout.treatment
    if treatment is None or not treatment.levels:
        return [""]
    return [f"{treatment.name} = {level}" for level in treatment.levels]


def rows_in(arm: str, noun: str = "labeled rows") -> str:
    return f"{noun} with {arm}" if arm else noun


def histogram(values: Floats, edges: Floats, weights: Floats | None = None) -> Floats:
    """The share in each of some equal bins. The outer bins take whatever lies beyond them."""
    bins = len(edges) - 1
    place = (values - edges[0]) * (bins / (edges[-1] - edges[0]))
    counts = np.bincount(place.clip(0, bins - 1).astype(np.int64), weights, bins)
    return counts / (counts.sum() or 1.0)


def panel_title(arm: str) -> str:
    return wording.shortened(arm, 30)
