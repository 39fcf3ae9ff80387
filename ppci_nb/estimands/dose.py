"""Effects of moving a continuous treatment from where it is."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from math import isfinite
from numbers import Real

import numpy as np
import pandas as pd

from ppci_nb.data.records import Needs, Points, Rows, Study
from ppci_nb.errors import InputError
from ppci_nb.estimands.base import Estimand, Question, causal_assumptions, treatment_of
from ppci_nb.estimands.contrast import Contrast, Term

_STEP_IN_STANDARD_DEVIATIONS = 0.2
_MOST_OUTSIDE_RANGE = 0.05


@dataclass(frozen=True)
class AME(Estimand):
    """The average marginal effect: the mean slope of the outcome in a continuous `treatment`.

    Smooth learners give exact slopes. With others, or when `step` is given, the slope is the
    central difference over `treatment` ± `step`, by default a fifth of its standard deviation.
    """

    treatment: Hashable
    step: float | None = None

    def __post_init__(self) -> None:
        if self.step is not None and not (_is_finite(self.step) and self.step > 0):
            raise InputError(f"step= must be a positive number, not {self.step!r}.")

    def needs(
        self, frame: pd.DataFrame, outcome: Hashable, covariates: Sequence[Hashable] | None
    ) -> Needs:
        return Needs(self.treatment, "continuous", treatment_in_unlabeled=True)

    def bind(self, study: Study, smooth: bool) -> Question:
        treatment = treatment_of(study)
        scale = treatment.scale
        phrase = f"the average change in {study.roles.outcome} per unit of {treatment.name}"
        assumptions = causal_assumptions(
            treatment, f"{treatment.name} varies smoothly among rows with the same covariates"
        )

        def slope(rows: Rows) -> Contrast:
            per_unit = np.full(len(rows), 1 / scale)
            return Contrast.of(rows.points, Term(rows.points, per_unit, is_slope=True))

        if smooth and self.step is None:
            return Question("AME", phrase, slope, assumptions)
        step = self.step or _STEP_IN_STANDARD_DEVIATIONS * scale
        note = (
            f"The slope is a central difference with a step of ±{step:.4g} in {treatment.name}, "
            "the same for the regression and the weights."
        )
        return Question(
            "AME",
            phrase,
            lambda rows: _difference(rows.points, step / scale, -step / scale, 0.5 / step),
            assumptions,
            notes=(note,),
        )


@dataclass(frozen=True)
class Shift(Estimand):
    """The average effect of adding `by` to everyone's continuous `treatment`."""

    treatment: Hashable
    by: float

    def __post_init__(self) -> None:
        if not _is_finite(self.by) or self.by == 0:
            raise InputError(f"A shift must be a number other than zero, not {self.by!r}.")

    def needs(
        self, frame: pd.DataFrame, outcome: Hashable, covariates: Sequence[Hashable] | None
    ) -> Needs:
        return Needs(self.treatment, "continuous", treatment_in_unlabeled=True)

    def bind(self, study: Study, smooth: bool) -> Question:
        treatment = treatment_of(study)
        shift, seen = self.by / treatment.scale, study.labeled.points.d
        outside = np.mean((seen + shift < seen.min()) | (seen + shift > seen.max()))
        return Question(
            "Shift",
            f"the average effect on {study.roles.outcome} of adding {self.by:g} "
            f"to {treatment.name}",
            lambda rows: _difference(rows.points, shift, 0.0, 1.0),
            causal_assumptions(treatment, "each shifted dose is seen in similar labeled rows"),
            doubts=beyond_range(float(outside), treatment.name),
        )


def beyond_range(share: float, name: Hashable) -> tuple[str, ...]:
    """A doubt if a policy moves a sizeable share of the doses to where there are no outcomes."""
    if share <= _MOST_OUTSIDE_RANGE:
        return ()
    return (
        f"Poor overlap: the policy puts {share:.0%} of doses outside the range of {name} in the "
        "labeled rows, where the regression extrapolates. Keep the policy closer to the data.",
    )


def _difference(points: Points, high: float, low: float, coefficient: float) -> Contrast:
    coefficients = np.full(len(points), coefficient)
    return Contrast.of(
        points,
        Term(Points(points.d + high, points.z), coefficients),
        Term(Points(points.d + low, points.z), -coefficients),
    )


def _is_finite(value: object) -> bool:
    return isinstance(value, Real) and isfinite(value)
