"""Finish weights of known sign: balance the levels of large categories, and bound the weights.

Raking multiplies the weights of an arm's rows in one level by (target + k) / (their total + k).
That is the UKL solution for the level's indicator, shrunk by k, and needs no matrix at all.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ppci_nb.arrays import Floats
from ppci_nb.data.points import Points
from ppci_nb.learners.features.fitted import Fitted
from ppci_nb.learners.features.levels import Levels
from ppci_nb.learners.riesz.demand import Demand
from ppci_nb.learners.riesz.dual import DualLinear
from ppci_nb.learners.riesz.problem import arm_of

_MIN_Z = 2.5
_SWEEPS = 3
# Up to this many whole numbers are more often ages or counts than ids, and raking would add noise.
_MAX_AMOUNTS = 100


@dataclass(eq=False)
class Raked(Fitted):
    base: DualLinear
    ratios: dict[Levels, Floats]
    """(arms, levels + 1), the last for a level that the training rows lack."""
    limits: Floats
    """(2, arms): the least and the greatest weight of a training row, which bound all others."""

    def __call__(self, points: Points) -> Floats:
        arm, weight = arm_of(self.base.layout, points), self.base(points.at(points.d))
        for levels, ratio in self.ratios.items():
            weight = weight * ratio[arm, levels(points)]
        return weight.clip(*self.limits[:, arm]) * points.factor


def rake(base: DualLinear, weight: Floats, demand: Demand, restraint: float) -> Raked:
    """`weight` is that of each labeled row under `base`, without its known factor."""
    points = demand.points[0]
    arm, coded = arm_of(base.layout, points), base.layout.coded
    categories = [
        levels
        for levels in Levels.all_of(points)
        if len(levels) > _MAX_AMOUNTS or not coded[levels.column].may_be_ids
    ]
    ratios: dict[Levels, Floats] = {}
    for _ in range(_SWEEPS):
        for levels in categories:
            level = levels(points)
            if levels in ratios:
                weight = weight / ratios.pop(levels)[arm, level]
            asked = zip(demand.points, demand.asked, strict=True)
            targets = np.sum([levels.sums(at, own) for at, own in asked], axis=0)
            totals = levels.sums(points, demand.supplied * weight.clip(min=0))
            by_arm = zip(targets, totals, demand.chance_of_levels, strict=True)
            found = np.array([_ratios(*own, restraint) for own in by_arm])
            if np.any(found != 1):
                ratios[levels], weight = found, weight * found[arm, level]
        # Only categories that were raked can have unsettled one another.
        categories = list(ratios) if len(ratios) > 1 else []
    seen = [weight[own > 0] if own.any() else np.zeros(1) for own in demand.supplied]
    return Raked(base, ratios, np.array([[own.min(), own.max()] for own in seen]).T)


def _ratios(target: Floats, total: Floats, chance: float, restraint: float) -> Floats:
    """One arm's. They are all one unless the levels are further from balance than chance leaves."""
    ratios, used = np.ones(len(target)), np.flatnonzero(target[:-1] > 0)
    if len(used) < 2 or chance < 1e-20 or not total[used].any():
        return ratios
    # By chance, a level's imbalance has variance `unit` × its target. The excess is real.
    unit, target = chance / target.sum(), target[used]
    total = total[used] * target.sum() / total[used].sum()
    excess = np.sum((target - total) ** 2 / target) - unit * len(used)
    if excess > _MIN_Z * unit * np.sqrt(2 * len(used)):
        k = unit * (1 + restraint * target.sum() / excess)
        ratios[used] = (target + k) / (total + k)
    return ratios
