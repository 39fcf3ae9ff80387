"""The confounding that some observed covariates would have caused, had they been hidden."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ppci_nb.core.answer import Answer
from ppci_nb.core.design import Analysis, Design
from ppci_nb.core.estimates import Label
from ppci_nb.core.heldout import cross_fit
from ppci_nb.data import Study
from ppci_nb.data.calls import Call
from ppci_nb.engine import Engine
from ppci_nb.errors import InputError, did_you_mean
from ppci_nb.followups.moments import Evaluated, Gradient, Moments
from ppci_nb.followups.sensitivity import (
    SensitivityInputs,
    averages,
    has_row_gradients,
    row_gradients,
)
from ppci_nb.io.origin import listed
from ppci_nb.parallel import single_threaded_blas


@dataclass(frozen=True)
class Benchmark:
    covariates: tuple[Hashable, ...]
    cf_y: float
    cf_d: float
    rho: float
    change: float
    """The estimate without them, less the estimate with them."""


class Refit(Protocol):
    """All that it takes to fit one row of the table again."""

    def without(
        self, sets: Sequence[Sequence[Hashable]], long: SensitivityInputs
    ) -> list[Benchmark]:
        """A benchmark for each set of covariates."""
        ...


@dataclass(frozen=True, eq=False)
class _OfMeans:
    """On the same folds."""

    analysis: Analysis
    gradients: Sequence[Gradient]
    """For each repeat."""

    def without(
        self, sets: Sequence[Sequence[Hashable]], long: SensitivityInputs
    ) -> list[Benchmark]:
        first = next(iter(self.gradients[0]))
        (sample,) = (sample for sample in self.analysis.samples if first in sample)
        blinded = [{n: _blinded(self.analysis.designs[n], names) for n in sample} for names in sets]
        with single_threaded_blas():
            return [
                _gains(long, averages(self._moments(designs)), tuple(names))
                for designs, names in zip(blinded, sets, strict=True)
            ]

    def _moments(self, designs: dict[int, Design]) -> list[Moments]:
        every = []
        for repeat, gradient in enumerate(self.gradients):
            helds = dict(zip(designs, cross_fit(list(designs.values()), repeat), strict=True))
            every.append(Moments.of({n: Evaluated(helds[n]) for n in gradient}, gradient))
        return every


@dataclass(frozen=True, eq=False)
class _OfCall:
    """The whole analysis is run again."""

    call: Call
    covariates: Sequence[Hashable]
    label: Label

    def without(
        self, sets: Sequence[Sequence[Hashable]], long: SensitivityInputs
    ) -> list[Benchmark]:
        for name in (name for names in sets for name in names):
            _check(name, self.covariates, [self.call.options["by"]])
        with single_threaded_blas():
            return [_gains(long, self._short(names), tuple(names)) for names in sets]

    def _short(self, names: Sequence[Hashable]) -> list[float]:
        call = self.call.having(covariates=[name for name in self.covariates if name not in names])
        if Engine(call).is_bayesian:
            call = call.having(regression="auto")  # The bounds rest on the cross-fitted one.
        answer = call.estimand.answer(Engine(call))
        if self.label not in answer.estimates.labels:
            raise InputError(
                f"Without {listed(names)}, the table has no such row to compare with. For a curve, "
                "fix its range with doses=.",
                code="unsupported",
                option="benchmark",
            )
        row, confounding = answer.estimates.labels.index(self.label), answer.confounding
        return [confounding.sigma2[row], confounding.nu2[row], answer.estimates.values[row]]


def refits(answer: Answer) -> Sequence[Refit | None]:
    """For each row of one outcome's table."""
    solution, labels = answer.solution, answer.estimates.labels
    if answer.confounding is not None:
        return [_OfCall(answer.call, answer.covariates, label) for label in labels]
    if solution is None or not has_row_gradients(answer):
        return [None] * len(labels)
    # These keep only the sample of the unlabeled rows, and not the user's table.
    studies = {d.study: with_sample_only(d.study) for d in solution.analysis.designs}
    analysis = Analysis([replace(d, study=studies[d.study]) for d in solution.analysis.designs])
    by_row = zip(*(row_gradients(answer, repeat) for repeat in solution.repeats), strict=True)
    return [_OfMeans(analysis, gradients) for gradients in by_row]


def with_sample_only(study: Study) -> Study:
    return replace(study, unlabeled=study.unlabeled and replace(study.unlabeled, reduce=None))


def _check(name: Hashable, known: Sequence[Hashable], needed: Sequence[Hashable]) -> None:
    if name not in known:
        raise InputError(
            f"benchmark= names {name!r}, which is not among the covariates in use."
            + (did_you_mean(name, known) or " Name one that the analysis adjusted for."),
            code="unknown-column",
            option="benchmark",
        )
    if name in needed:
        raise InputError(
            f"benchmark= cannot hide {name!r}, since the estimand or the groups are defined by it. "
            "Name another covariate.",
            code="bad-option",
            option="benchmark",
        )


def _blinded(design: Design, names: Sequence[Hashable]) -> Design:
    """These covariates are held at their centres, so a user's pipeline still finds its columns."""
    roles, contrast = design.study.roles, design.question.contrast
    for name in names:
        _check(
            name, roles.covariates or (), [*roles.needs.covariates, *roles.needs.carried, roles.by]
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
    long: SensitivityInputs, short: Sequence[float], names: tuple[Hashable, ...]
) -> Benchmark:
    """`short` has σ², ν² and the estimate without those covariates."""
    sigma2, nu2, untargeted = short
    on_outcome, on_weights = max(sigma2 - long.sigma2, 0.0), max(long.nu2 - nu2, 0.0)
    change, most = untargeted - long.untargeted, np.sqrt(on_outcome * on_weights)
    return Benchmark(
        names,
        min(on_outcome / (long.sigma2 or 1.0), 1.0),
        min(on_weights / (nu2 or 1.0), 1.0),
        float(np.clip(change / most, -1, 1) if most else np.sign(change)),
        change,
    )
