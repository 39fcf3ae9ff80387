"""With few labels of an outcome that has two values, match them to the target cell by cell.

A *cell* is a group, an arm, and a verdict: whether the prediction is high. A learner has too few
labels to find out that a judge is good, so it shrinks toward ignoring it. Instead, each cell's
labeled rows are given the weight Q that the target has there, and μ is moved until their residuals
cancel. With nothing else to go by, the estimate is then Σ Q p̂, for the cells' own shares p̂.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ppci_nb.arrays import Floats, Integers
from ppci_nb.core.links import Link
from ppci_nb.learners.features.training import Sample


@dataclass(frozen=True, eq=False)
class Poststrata:
    """Arrays are (groups, arms, verdicts)."""

    link: Link
    cut: float | None
    """Of the first column of predictions; None without any."""
    is_split: Floats
    """(groups, arms): one where both verdicts have labels, and else zero."""
    is_saturated: bool
    """Whether the cells are all that the rows show. Nothing fitted is then of any use."""
    factors: Floats
    """On the weights."""
    levels: Floats
    """The shares, if saturated; and else the steps of μ on the scale of the link."""

    def cell(
        self, sample: Sample, arm: Integers | int
    ) -> tuple[Integers, Integers | int, Integers]:
        is_high = np.zeros(len(sample)) if self.cut is None else sample.predictions[:, 0] > self.cut
        return sample.group, arm, (is_high * self.is_split[sample.group, arm]).astype(np.int64)

    def fitted(self, values: Floats, sample: Sample, arm: Integers | int) -> Floats:
        levels = self.levels[self.cell(sample, arm)]
        return levels if self.is_saturated else self.link.move(values, levels)

    def inverse_labeling(
        self, fitted: Floats, riesz: Floats, sample: Sample, arm: Integers
    ) -> Floats:
        if self.is_saturated:  # The weights are even in a cell, unless they are known not to be.
            known = np.ones(len(sample)) if sample.labeling is None else 1 / sample.labeling
            fitted = np.divide(known, np.abs(riesz), out=np.zeros(len(sample)), where=riesz != 0)
        return fitted * self.factors[self.cell(sample, arm)]
