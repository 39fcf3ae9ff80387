"""Effects of moving a continuous treatment from where it is."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ppci_nb.arrays import Floats
from ppci_nb.data.points import Points
from ppci_nb.data.records import Needs, Rows, Study
from ppci_nb.errors import InputError, Message
from ppci_nb.estimands import support
from ppci_nb.estimands.base import Estimand, Question, causal_assumptions, treatment_of
from ppci_nb.estimands.declaration import Feature, Words, number, refusing, treatment_column
from ppci_nb.estimands.prose import OfAnEffect
from ppci_nb.learners.contrast import Contrast, Term
from ppci_nb.ranges import brief, is_number

_STEP_IN_STANDARD_DEVIATIONS = 0.2


class _AMEProse(OfAnEffect):
    full_name = "average marginal effect"


@dataclass(frozen=True)
class AME(Estimand):
    """The average marginal effect: the mean slope of the outcome in a continuous `treatment`.

    Smooth learners give exact slopes. With others, or when `step` is given, the slope is the
    central difference over `treatment` ± `step`, by default a fifth of its standard deviation,
    in whole steps if the doses lie on a grid.
    """

    treatment: Hashable = treatment_column("dose")
    step: float | None = number(
        "The step of a central difference, to use in place of the derivative.", None, advanced=True
    )

    words = Words(
        "Average marginal effect",
        help="The average change in the outcome for each extra unit of a continuous treatment.",
        example="--outcome earnings --treatment hours",
        question="What does one more unit of a dose do?",
        order=4,
    )
    prose = _AMEProse
    refuses = refusing(Feature.PER, Feature.LEARN_POLICY)

    def __post_init__(self) -> None:
        if self.step is not None and not (is_number(self.step) and self.step > 0):
            raise InputError(
                f"step= must be a positive number, not {brief(self.step)}.",
                code="bad-option",
                option="step",
            )

    def needs(
        self, frame: pd.DataFrame, outcome: Hashable, covariates: Sequence[Hashable] | None
    ) -> Needs:
        return Needs(self.treatment, "continuous", treatment_in_unlabeled=True)

    def bind(self, study: Study, smooth: bool) -> Question:
        treatment = treatment_of(study)
        scale, seen = treatment.scale, _doses(study)
        warnings = support.unseen_slopes(seen, treatment.name)
        phrase = f"the average change in {study.response.phrase} per unit of {treatment.name}"
        assumptions = causal_assumptions(
            treatment, f"{treatment.name} varies smoothly among rows with the same covariates"
        )

        def slope(rows: Rows) -> Contrast:
            per_unit = np.full(len(rows), 1 / scale)
            return Contrast.of(rows.points, Term(rows.points, per_unit, is_slope=True))

        if smooth and self.step is None:
            return Question("AME", phrase, slope, assumptions, warnings=warnings)
        step = _STEP_IN_STANDARD_DEVIATIONS * scale
        if spacing := support.grid_spacing(seen):
            # Trees split halfway between doses, and a shorter step would never cross a split.
            step = spacing * max(round(step / spacing), 1)
        step = float(self.step or step)
        note = Message(
            f"The slope is a central difference with a step of ±{step:.4g} in {treatment.name}, "
            "the same for the regression and the weights.",
            "finite-difference",
            option="step",
        )
        return Question(
            "AME",
            phrase,
            lambda rows: _difference(rows.points, step / scale, -step / scale, 0.5 / step),
            assumptions,
            notes=(note,),
            warnings=warnings + support.step_too_small(step, seen, treatment.name, smooth),
        )


class _ShiftProse(OfAnEffect):
    full_name = "average effect of a shift in the dose"
    quotes_phrase = True


@dataclass(frozen=True)
class Shift(Estimand):
    """The average effect of adding `by` to everyone's continuous `treatment`."""

    treatment: Hashable = treatment_column("dose")
    by: float = number(
        "The amount added to every dose, in the treatment's units.", name="shift", label="Shift by"
    )

    words = Words(
        "Effect of shifting a dose",
        help="How the mean outcome would differ if every dose moved by the same amount.",
        example="--outcome earnings --treatment hours --shift -2.5",
        question="What if every dose went up or down by some amount?",
        order=5,
    )
    prose = _ShiftProse
    refuses = refusing(Feature.PER, Feature.LEARN_POLICY)

    def __post_init__(self) -> None:
        if not is_number(self.by) or self.by == 0:
            raise InputError(
                f"A shift must be a number other than zero, not {brief(self.by)}.",
                code="bad-option",
            )

    def needs(
        self, frame: pd.DataFrame, outcome: Hashable, covariates: Sequence[Hashable] | None
    ) -> Needs:
        return Needs(self.treatment, "continuous", treatment_in_unlabeled=True)

    def bind(self, study: Study, smooth: bool) -> Question:
        treatment = treatment_of(study)
        by, seen = float(self.by), _doses(study)
        shift = by / treatment.scale
        warnings = support.beyond_range(support.share_outside(seen, seen + by), treatment.name)
        return Question(
            "Shift",
            f"the average effect on {study.response.phrase} of adding {by:g} to {treatment.name}",
            lambda rows: _difference(rows.points, shift, 0.0, 1.0),
            causal_assumptions(treatment, "each shifted dose is seen in similar labeled rows"),
            warnings=warnings + support.step_too_small(by, seen, treatment.name, smooth),
        )


def _doses(study: Study) -> Floats:
    return study.labeled.frame[treatment_of(study).name].to_numpy(dtype=float)


def _difference(points: Points, high: float, low: float, coefficient: float) -> Contrast:
    coefficients = np.full(len(points), coefficient)
    return Contrast.of(
        points,
        Term(points.at(points.d + high), coefficients),
        Term(points.at(points.d + low), -coefficients),
    )
