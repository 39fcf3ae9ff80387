"""Where estimates read a regression, which is all that a posterior draw needs to know of them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ppci_nb.arrays import Floats
from ppci_nb.core.influence import Influence
from ppci_nb.core.sums import Units
from ppci_nb.data.points import Points
from ppci_nb.data.records import Study


@dataclass(frozen=True, eq=False)
class Reading:
    """One study's regression at n points: μ if the study has predictions, and else γ."""

    study: Study
    points: Points
    units: Units
    """The keys that the points' rows have in `Influence.errors`."""
    fitted: Floats
    """(n,): the values that the estimates were computed with."""
    slopes: Floats
    """(n, P): the estimates' derivatives in those values."""
    plug_in_slopes: Floats
    """The same for the plug-in estimates, which have no correction."""


@dataclass(frozen=True, eq=False)
class Linearisation:
    """P estimates under one draw of the folds, and how they would move with the regressions."""

    influence: Influence
    plug_in: Floats
    readings: Callable[[], Iterable[Reading]]
    """Called only for a Bayesian regression."""
    is_corrected_by_model: bool = True
    """False where the regression drops out of the estimates, as it does with every label."""

    @classmethod
    def stack(cls, every: Sequence[Linearisation]) -> Linearisation:
        sizes = [len(one.plug_in) for one in every]
        places = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])

        def readings() -> Iterable[Reading]:
            for one, place in zip(every, places, strict=True):
                for reading in one.readings():
                    slopes, of_plug_in = reading.slopes @ place, reading.plug_in_slopes @ place
                    yield replace(reading, slopes=slopes, plug_in_slopes=of_plug_in)

        influence = Influence.stack([one.influence for one in every])
        plug_in = np.concatenate([one.plug_in for one in every])
        return cls(influence, plug_in, readings, every[0].is_corrected_by_model)
