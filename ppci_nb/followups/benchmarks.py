"""The confounding that some observed covariates would have caused, had they been hidden."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ppci_nb.core.design import Analysis, Design
from ppci_nb.core.findings import Answer
from ppci_nb.core.heldout import cross_fit
from ppci_nb.data import Study
from ppci_nb.errors import InputError, did_you_mean
from ppci_nb.followups.moments import Evaluated, Gradient, Moments
from ppci_nb.followups.sensitivity import SensitivityInputs, averages, row_gradients
from ppci_nb.parallel import single_threaded_blas


@dataclass(frozen=True)
class Benchmark:
    covariates: tuple[Hashable, ...]
    cf_y: float
    cf_d: float
    rho: float
    change: float
    """The estimate without them, less the estimate with them."""


@dataclass(frozen=True, eq=False)
class Refit:
    """All that it takes to fit one row of the table again, on the same folds."""

    analysis: Analysis
    gradients: Sequence[Gradient]
    """For each repeat."""

    def without(
        self, sets: Sequence[Sequence[Hashable]], long: SensitivityInputs
    ) -> list[Benchmark]:
        """A benchmark for each set of covariates."""
        first = next(iter(self.gradients[0]))
        (sample,) = (sample for sample in self.analysis.samples if first in sample)
        blinded = [{n: _blinded(self.analysis.designs[n], names) for n in sample} for names in sets]
        with single_threaded_blas():
            return [
                _gains(long, self._moments(designs), tuple(names))
                for designs, names in zip(blinded, sets, strict=True)
            ]

    def _moments(self, designs: dict[int, Design]) -> list[Moments]:
        every = []
        for repeat, gradient in enumerate(self.gradients):
            helds = dict(zip(designs, cross_fit(list(designs.values()), repeat), strict=True))
            every.append(Moments.of({n: Evaluated(helds[n]) for n in gradient}, gradient))
        return every


def refits(answer: Answer) -> list[Refit]:
    """For each row. They keep only the sample of the unlabeled rows, not the user's table."""
    solution = answer.solution
    studies = {d.study: with_sample_only(d.study) for d in solution.analysis.designs}
    analysis = Analysis([replace(d, study=studies[d.study]) for d in solution.analysis.designs])
    by_row = zip(*(row_gradients(answer, repeat) for repeat in solution.repeats), strict=True)
    return [Refit(analysis, gradients) for gradients in by_row]


def with_sample_only(study: Study) -> Study:
    return replace(study, unlabeled=study.unlabeled and replace(study.unlabeled, reduce=None))


def _blinded(design: Design, names: Sequence[Hashable]) -> Design:
    """These covariates are held at their centres, so a user's pipeline still finds its columns."""
    roles, contrast = design.study.roles, design.question.contrast
    known = roles.covariates or ()
    for name in names:
        if name not in known:
            raise InputError(
                f"benchmark= names {name!r}, which is not among the covariates in use."
                + (did_you_mean(name, known) or " Name one that the analysis adjusted for.")
            )
        if name in (*roles.needs.covariates, *roles.needs.carried, roles.by):
            raise InputError(
                f"benchmark= cannot hide {name!r}, since the estimand or the groups are defined "
                "by it. Name another covariate."
            )
    layout = design.study.layout
    hidden = np.array([feature.column in names for feature in layout.features])
    shown = np.array([covariate.name not in names for covariate in layout.coded])
    question = replace(
        design.question,
        contrast=lambda rows: contrast(rows).with_covariates(
            lambda z: np.where(hidden, 0.0, z), lambda codes: codes * shown
        ),
    )
    return replace(design, question=question)


def _gains(
    long: SensitivityInputs, short: Sequence[Moments], names: tuple[Hashable, ...]
) -> Benchmark:
    sigma2, nu2, untargeted = averages(short)
    on_outcome, on_weights = max(sigma2 - long.sigma2, 0.0), max(long.nu2 - nu2, 0.0)
    change, most = untargeted - long.untargeted, np.sqrt(on_outcome * on_weights)
    return Benchmark(
        names,
        min(on_outcome / (long.sigma2 or 1.0), 1.0),
        min(on_weights / (nu2 or 1.0), 1.0),
        float(np.clip(change / most, -1, 1) if most else np.sign(change)),
        change,
    )
