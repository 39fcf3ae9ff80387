"""Cross-fit, target and debias the means of an `Analysis`, for each draw of the folds."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ppci_nb import progress
from ppci_nb.arrays import Floats
from ppci_nb.core import targeting
from ppci_nb.core.debiasing import Debiased, joint_influence
from ppci_nb.core.design import Analysis
from ppci_nb.core.few_labels import poststratified
from ppci_nb.core.heldout import HeldOut, cross_fit
from ppci_nb.core.influence import Influence
from ppci_nb.core.means import Targeted, unlabeled_sums
from ppci_nb.core.sums import Sums


def solve(analysis: Analysis) -> Solution:
    debiased: list[dict[int, Debiased]] = [{} for _ in range(analysis.repeats)]
    sums: list[list[Sums | None]] = [[] for _ in range(analysis.repeats)]
    for sample in analysis.samples:
        designs = [analysis.designs[number] for number in sample]
        repeats = progress.each("Repeating", range(analysis.repeats))
        fits = [_targeted(cross_fit(designs, repeat)) for repeat in repeats]
        # One pass over the unlabeled rows serves every design and every repeat.
        for repeat, summed in enumerate(unlabeled_sums(fits)):
            sums[repeat].append(summed)
            start = 0
            for number, fit in zip(sample, fits[repeat], strict=True):
                stop = start + fit.held.design.raw_means
                unlabeled_mean = None if summed is None else summed.mean[start:stop]
                debiased[repeat][number], start = Debiased.of(fit, unlabeled_mean), stop
    by_repeat = [
        Repeat(analysis, [by_design[number] for number in sorted(by_design)], by_sample)
        for by_design, by_sample in zip(debiased, sums, strict=True)
    ]
    return Solution(analysis, by_repeat)


def _targeted(helds: Sequence[HeldOut]) -> list[Targeted]:
    helds = [poststratified(held) for held in helds]
    return [Targeted(held, targeting.updates(held, held.design.method)) for held in helds]


@dataclass(frozen=True, eq=False)
class Repeat:
    """One draw of the folds."""

    analysis: Analysis
    debiased: Sequence[Debiased]
    """For each design."""
    sums: Sequence[Sums | None]
    """For each of `analysis.samples`."""

    @cached_property
    def influence(self) -> Influence:
        """Of the K means."""
        return joint_influence(self.analysis, self.debiased, self.sums)

    @property
    def helds(self) -> list[HeldOut]:
        return [debiased.fit.held for debiased in self.debiased]

    def contributions(self, number: int, gradient: Floats) -> Floats:
        """(n,): of one design's labeled rows, to the function of the K means with this gradient."""
        sample = next(sample for sample in self.analysis.samples if number in sample)
        fits = ((self.debiased[n], gradient[self.analysis.places[n]]) for n in sample)
        return np.sum([(fit.residual_part + fit.plug_in_part) @ part for fit, part in fits], axis=0)

    def component_weights(self, number: int, jacobian: Floats) -> Floats:
        """(P, G, C): from derivatives in the K means, (P, K), to those in one design's raw means.

        Its denominators are left out.
        """
        debiased = self.debiased[number]
        raw = jacobian[:, self.analysis.places[number]] @ debiased.jacobian
        return raw.reshape(len(jacobian), debiased.design.groups, -1)[:, :, :-1]


@dataclass(frozen=True, eq=False)
class Solution:
    analysis: Analysis
    repeats: Sequence[Repeat]

    @cached_property
    def influence(self) -> Influence:
        """Of the K means."""
        return Influence.pooled([repeat.influence for repeat in self.repeats])
