"""What an analysis found: the table, and for each design what its checks read."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ppci_nb.arrays import Floats
from ppci_nb.core.design import Design
from ppci_nb.core.estimates import Estimates, Label
from ppci_nb.core.estimation import Solution, VarianceParts
from ppci_nb.core.question import Question
from ppci_nb.core.replicate import Replicate
from ppci_nb.learners.regression.draws import RegressionDraws

_MAX_MISCALIBRATION = 1.25


@dataclass(frozen=True, eq=False)
class Findings:
    """Of one design's primary effect, as a difference in its response's own units."""

    design: Design
    estimates: Estimates
    """That one effect."""
    parts: VarianceParts
    replicates: tuple[Replicate, ...]
    models: Mapping[str, str]
    """What was fitted, under 'regression', 'riesz' and, if used, 'labeling' and 'surrogate'."""
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    """From the data, the estimand and the solvers. The checks add their own."""
    regression_draws: RegressionDraws | None = None
    """With them, `estimates` come from draws, but `parts` and `replicates` do not."""
    plug_in: Floats | None = None
    """(draws,): the effect under those draws, with no correction."""
    as_given: Findings | None = None
    """With the user's own outcome, if the response was made from it."""


@dataclass(frozen=True, eq=False)
class Answer:
    solution: Solution
    estimates: Estimates
    """The table: that of `solution`, or of posterior draws."""
    findings: Sequence[Findings]
    """For each design."""
    plug_in: Floats | None = None
    """(draws, P): posterior draws with no correction and no Dirichlet weights."""

    @property
    def design(self) -> Design:
        return self.findings[0].design

    @property
    def question(self) -> Question:
        return self.design.question

    @property
    def sampling_design(self) -> Design:
        """The one whose rows and target are the answer's."""
        return self.design

    @property
    def influence(self) -> Floats:
        """(n,): the labeled rows' contributions to the error of the table's first row."""
        gradient = self.solution.jacobian[0]
        return np.mean([repeat.influence(0, gradient) for repeat in self.solution.repeats], axis=0)

    @property
    def estimate_alone(self) -> float:
        """The table's first row without the unlabeled rows and the predictions; NaN if unknown."""
        return float(self.solution.table(self.solution.means_alone)[0])

    @cached_property
    def parts(self) -> list[VarianceParts]:
        """For each row of the table."""
        return self.solution.parts(self.solution.jacobian)

    @property
    def primary_is_checked(self) -> bool:
        """Whether the table's first row is the very effect that the first `Findings` describe."""
        return np.allclose(self.solution.jacobian[:1], self.solution.analysis.primary(0), 0, 1e-12)


def answer_of(solution: Solution) -> Answer:
    numbers = range(len(solution.analysis.designs))
    return Answer(solution, solution.estimates, [_findings(solution, number) for number in numbers])


def _findings(solution: Solution, number: int) -> Findings:
    design, primary = solution.analysis.designs[number], solution.analysis.primary(number)
    df = solution.df(primary)

    def of_primary(means: Floats, root: Floats) -> Estimates:
        errors, response = root @ primary.T, design.study.response
        labels = [Label(response.column, response.label, None, design.question.name)]
        return Estimates.normal(labels, primary @ means, errors, df)

    replicates = tuple(
        Replicate(repeat.debiased[number], of_primary(repeat.means, repeat.errors.total))
        for repeat in solution.repeats
    )
    fits = [nuisances.fits for replicate in replicates for nuisances in replicate.held.nuisances]
    models = {
        name: Counter(f[name].description for f in fits).most_common(1)[0][0] for name in fits[0]
    }
    warnings = [
        *design.study.warnings,
        *design.question.warnings,
        *_calibration_warnings(replicates),
    ]
    warnings += [warning for fold in fits for fit in fold.values() for warning in fit.warnings]
    notes = (*design.study.notes, *design.question.notes)
    if design.labeled.cluster is not None and replicates[0].held.split.clusters is None:
        notes += (
            "A covariate's levels lie within clusters, so each cluster's rows are spread over the "
            "folds. The standard error is still by cluster.",
        )
    estimates, (parts,) = of_primary(solution.means, solution.root), solution.parts(primary)
    return Findings(
        design, estimates, parts, replicates, models, notes, (*dict.fromkeys(warnings),)
    )


def _calibration_warnings(replicates: Sequence[Replicate]) -> list[str]:
    found = [r.calibration for r in replicates if r.calibration is not None]
    if not found or 1 / _MAX_MISCALIBRATION <= np.mean(found) <= _MAX_MISCALIBRATION:
        return []
    return [
        f"The calibration ratio L/D is {np.mean(found):.2f}, far from the 1 that tmle-target-law "
        "assumes, so it does not remove the regression's bias. Use method='tmle'."
    ]
