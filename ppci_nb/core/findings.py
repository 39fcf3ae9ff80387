"""For each design that was fitted, what its checks read."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ppci_nb.arrays import Floats
from ppci_nb.core.design import Design
from ppci_nb.core.estimates import Estimates, Label
from ppci_nb.core.estimation import Repeat, Solution
from ppci_nb.core.influence import VarianceParts
from ppci_nb.core.replicate import Replicate
from ppci_nb.errors import Message
from ppci_nb.learners.regression.draws import RegressionDraws
from ppci_nb.wording import Description

_MAX_MISCALIBRATION = 1.25
_SHARES = Description("none, but the share in each cell", "the share in each cell")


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
    warnings: tuple[Message, ...]
    """From the data, the estimand and the solvers. The checks add their own."""
    regression_draws: RegressionDraws | None = None
    """With them, `estimates` come from draws, but `parts` and `replicates` do not."""
    plug_in: Floats | None = None
    """(draws,): the effect under those draws, with no correction."""
    as_given: Findings | None = None
    """With the user's own outcome, if the response was made from it."""


def findings_of(solution: Solution) -> list[Findings]:
    return [_findings(solution, number) for number in range(len(solution.analysis.designs))]


def _findings(solution: Solution, number: int) -> Findings:
    design, primary = solution.analysis.designs[number], solution.analysis.primary(number)
    response = design.study.response
    labels = [Label(response.column, response.label, None, design.question.name)]
    effect = solution.influence.linear(primary, labels)

    def replicate(repeat: Repeat) -> Replicate:
        means = repeat.influence
        found = Estimates.normal(labels, primary @ means.values, means.root @ primary.T, effect.df)
        return Replicate(repeat.debiased[number], found)

    replicates = tuple(map(replicate, solution.repeats))
    fits = [nuisances.fits for replicate in replicates for nuisances in replicate.held.nuisances]
    models = {
        name: Counter(f[name].description for f in fits).most_common(1)[0][0] for name in fits[0]
    }
    if replicates[0].held.is_saturated:
        known = {"labeling": models["labeling"]} if design.study.roles.labeling is not None else {}
        models = {"regression": _SHARES, **known}
    warnings = [
        *design.study.warnings,
        *design.question.warnings,
        *_calibration_warnings(replicates),
    ]
    warnings += [warning for fold in fits for fit in fold.values() for warning in fit.warnings]
    notes = (*design.study.notes, *design.question.notes)
    if design.labeled.cluster is not None and replicates[0].held.split.clusters is None:
        notes += (
            Message(
                "A covariate's levels lie within clusters, so each cluster's rows are spread over "
                "the folds. The standard error is still by cluster.",
                "split-clusters",
            ),
        )
    parts, distinct = effect.variance_parts[0], tuple(dict.fromkeys(warnings))
    return Findings(design, effect.estimates, parts, replicates, models, notes, distinct)


def _calibration_warnings(replicates: Sequence[Replicate]) -> list[Message]:
    found = [r.calibration for r in replicates if r.calibration is not None]
    if not found or 1 / _MAX_MISCALIBRATION <= np.mean(found) <= _MAX_MISCALIBRATION:
        return []
    return [
        Message(
            f"The calibration ratio L/D is {np.mean(found):.2f}, far from the 1 that "
            "tmle-target-law assumes, so it does not remove the regression's bias. Use "
            "method='tmle'.",
            "miscalibrated",
            option="method",
        )
    ]
