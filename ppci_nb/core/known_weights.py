"""The representer of a contrast of arms, when they were assigned with known probabilities e.

With c_d a row's coefficient on the arm d, it is α(d, z) = E[c_d | z] / e_d(z), and is not fitted.
Whatever else sets the labeled rows apart from the target is left to the model of the labeling.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ppci_nb.arrays import Floats
from ppci_nb.core.question import Question
from ppci_nb.data.assignment import Assignment
from ppci_nb.data.kinds import spell_out
from ppci_nb.data.points import Points
from ppci_nb.data.records import Rows
from ppci_nb.errors import InputError
from ppci_nb.learners.contrast import Contrast, Term
from ppci_nb.learners.features.training import Fitted, Sample
from ppci_nb.wording import Description


def under_assignment(question: Question, assignment: Assignment, reads_treatment: bool) -> Question:
    """Its first assumption, that of no confounding, gives way to the design."""
    name = assignment.treatment.name
    by_design = Description(
        f"Randomised: {name} was drawn with known probabilities ({assignment.phrase}), so it "
        "cannot be confounded.",
        f"{name} was randomised with known probabilities ({assignment.phrase})",
    )
    return replace(
        question,
        contrast=_WithChances(question.contrast, assignment, reads_treatment),
        assumptions=(by_design, *question.assumptions[1:]),
        companions=tuple(under_assignment(one, assignment, True) for one in question.companions),
    )


@dataclass(frozen=True, eq=False)
class _WithChances:
    """A contrast whose points have e as `chances`, and E[c_d | z] as `factor`."""

    contrast: Callable[[Rows], Contrast]
    assignment: Assignment
    reads_treatment: bool

    def __call__(self, rows: Rows) -> Contrast:
        chances, contrast = self.assignment.chances(rows.frame), self.contrast(rows)
        if any(term.points.z is not rows.points.z for term in contrast.terms):
            raise InputError(
                "propensity= gives the weights for altering the treatment, and this estimand "
                "alters other columns. Leave it out.",
                code="unsupported",
                option="propensity",
            )
        is_known = contrast.points.factor is not None and not self.reads_treatment
        expected = None if is_known else self._expected(rows, chances)

        def completed(points: Points) -> Points:
            factor = points.factor if expected is None else _of_own_arm(expected, points)
            return replace(points, factor=factor, chances=chances)

        terms = tuple(replace(term, points=completed(term.points)) for term in contrast.terms)
        return Contrast(completed(contrast.points), terms, contrast.denominator)

    def _expected(self, rows: Rows, chances: Floats) -> Floats:
        """(rows, arms): over the arms that a row could have had, as for the ATT."""
        expected, treatment = np.zeros(chances.shape), self.assignment.treatment
        for arm, chance in enumerate(chances.T):
            codes, frame = np.full(len(rows), arm), rows.frame.copy(deep=False)
            frame[treatment.name] = spell_out(list(treatment.levels), codes)
            altered = replace(rows, frame=frame, points=rows.points.at(1.0 * codes))
            for term in self.contrast(altered).terms:
                expected[np.arange(len(rows)), term.points.d.astype(int)] += (
                    chance * term.coefficient
                )
        return expected


class KnownRepresenter(Fitted):
    description = Description("known, from the propensities", "the known propensities", "known")

    def __call__(self, points: Points) -> Floats:
        assert points.factor is not None and points.chances is not None
        return points.factor / _of_own_arm(points.chances, points)


def as_assigned(sample: Sample) -> Sample:
    """With the contrast Σ e_d f(d, z), whose representer carries the labeled rows to the target."""
    points, ones = sample.points, np.ones(len(sample))
    assert points.chances is not None
    terms = (Term(points.at(arm * ones, ones), e.copy()) for arm, e in enumerate(points.chances.T))
    return replace(sample, contrast=Contrast.of(points.at(points.d, ones), *terms))


def _of_own_arm(by_arm: Floats, points: Points) -> Floats:
    values = by_arm[np.arange(len(points)), np.nan_to_num(points.d).astype(int)]
    return np.where(np.isnan(points.d), np.nan, values)
