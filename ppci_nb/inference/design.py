"""Everything that is settled before the folds are drawn."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ppci_nb.data.records import Study
from ppci_nb.errors import InputError
from ppci_nb.estimands import Estimand, Question
from ppci_nb.learners.features.training import Sample
from ppci_nb.learners.regression import RegressionLearner, regression_learner
from ppci_nb.learners.riesz import RieszLearner, riesz_learner


@dataclass(frozen=True, eq=False)
class Design:
    study: Study
    question: Question
    regression: RegressionLearner
    riesz: RieszLearner
    method: str
    kappa: float
    one_sample: bool
    """Whether the target is a single table as a whole, so that κ is itself random."""
    labeling: Any
    """None to fit the labeled rows' representer directly; else the source of π."""
    bounds: tuple[float, float] | None
    folds: int
    repeats: int
    level: float
    seed: int

    @cached_property
    def labeled(self) -> Sample:
        return Sample.of(self.study.labeled, self.question.contrast(self.study.labeled))

    @cached_property
    def unlabeled(self) -> Sample | None:
        """The bounded sample of the unlabeled rows, if they play any part."""
        if self.study.unlabeled is None or self.kappa == 1:
            return None
        rows = self.study.unlabeled.sample
        return Sample.of(rows, self.question.contrast(rows))

    @property
    def has_surrogates(self) -> bool:
        return self.study.labeled.predictions.shape[1] > 0

    @property
    def is_mean(self) -> bool:
        """Whether the estimand is the target's mean of γ, whose own representer is one."""
        return self.study.layout.treatment is None and self.labeled.points.factor is not None

    @property
    def groups(self) -> int:
        return max(len(self.study.groups), 1)


def labeling_column(labeling: Any) -> Hashable | None:
    """The column that `labeling=` names, if it names one."""
    named = isinstance(labeling, str) and labeling not in ("auto", "direct", "classifier")
    return labeling if named or (isinstance(labeling, int | np.integer) and labeling != 1) else None


def make_design(study: Study, estimand: Estimand, options: Mapping[str, Any]) -> Design:
    """Resolve the options against the data, refusing those that cannot go together."""
    regression = regression_learner(options["regression"])
    riesz = riesz_learner(options["riesz"], options["loss"])
    design = Design(
        study,
        estimand.bind(study, regression.smooth and riesz.smooth),
        regression,
        riesz,
        options["method"],
        _kappa(study, options["target"]),
        study.single_table and options["target"] == "pooled",
        _labeling(study, options),
        _bounds(study, options),
        int(options["folds"]),
        int(options["repeats"]),
        float(options["level"]),
        int(options["seed"]),
    )
    _check_combinations(design)
    return design


def _kappa(study: Study, target: Any) -> float:
    labeled, unlabeled = study.labeled, study.unlabeled
    if target == "pooled":
        if unlabeled is None:
            return 1.0
        if study.single_table:
            return float(labeled.weight.sum() / (labeled.weight.sum() + unlabeled.total_weight))
        return len(labeled) / (len(labeled) + unlabeled.size)
    kappa = float({"labeled": 1, "unlabeled": 0}.get(target, target))
    if kappa < 1 and (unlabeled is None or unlabeled.size < 2):
        raise InputError(
            f"target={target!r} needs unlabeled rows, and there are too few. Give a second table, "
            "or leave target at 'pooled'."
        )
    return kappa


def _labeling(study: Study, options: Mapping[str, Any]) -> Any:
    labeling = options["labeling"]
    whole_table = study.single_table and options["target"] == "pooled"
    word = labeling if isinstance(labeling, str) else None
    if word == "auto":
        as_printed = whole_table and options["method"] == "tmle-target-law"
        return "classifier" if as_printed else None
    if not study.single_table:
        raise InputError(
            "labeling= describes one table in which some outcomes are missing, and none is missing "
            "in data. Leave labeling at 'auto'."
        )
    if word == "direct":
        return None
    if not whole_table:
        raise InputError(
            "Labeling probabilities weight up to the whole table. Use target='pooled' with them, "
            "or labeling='direct'."
        )
    return labeling


def _bounds(study: Study, options: Mapping[str, Any]) -> tuple[float, float] | None:
    y = study.labeled.y
    low, high = float(y.min()), float(y.max())
    if options["bounds"] is None:
        two_valued = low < high and np.all((y == low) | (y == high))
        return (low, high) if two_valued else None
    bounds = float(options["bounds"][0]), float(options["bounds"][1])
    if low < bounds[0] or high > bounds[1]:
        raise InputError(
            f"Column {study.roles.outcome!r} of data runs from {low:g} to {high:g}, outside "
            f"bounds={bounds}. Widen the bounds."
        )
    if options["method"] == "tmle-target-law":
        raise InputError(
            "tmle-target-law is a linear update and keeps no bounds. Use method='tmle'."
        )
    return bounds


def _check_combinations(design: Design) -> None:
    study = design.study
    if design.folds == 1 and design.repeats > 1:
        raise InputError("repeats= redraws the folds, and folds=1 has none. Set one of them back.")
    if design.method == "tmle-target-law":
        if design.regression.has_posterior:
            raise InputError(
                "tmle-target-law steps fold by fold, and a posterior has no folds; nor does it "
                "remove the bias under shift. Use method='tmle' with a Bayesian regression."
            )
        if design.has_surrogates:
            raise InputError("tmle-target-law has no form for predictions=. Use method='tmle'.")
        if design.kappa < 1 and study.unlabeled and not study.unlabeled.has_treatment:
            raise InputError(
                "tmle-target-law evaluates the representer at the unlabeled rows, so they need the "
                f"treatment {study.roles.needs.treatment!r}. Add it, or use method='tmle'."
            )
    if design.has_surrogates and design.unlabeled is None:
        raise InputError(
            "predictions= helps only through unlabeled rows in the target, and there are none. "
            "Add such rows, or leave predictions out."
        )
    if design.has_surrogates and design.kappa == 0:
        _require_every_arm(design)


def _require_every_arm(design: Design) -> None:
    """With predictions the arms are compared within the target's own rows."""
    treatment, rows = design.study.layout.treatment, design.unlabeled
    if treatment is None or rows is None:
        return
    for code, level in enumerate(treatment.levels):
        if (count := np.count_nonzero(rows.weight[rows.points.d == code])) < max(design.folds, 2):
            raise InputError(
                f"No overlap: predictions= compares the arms within the target, and the unlabeled "
                f"table has {count} rows with {treatment.name!r} = {level!r}. If the predictions "
                "were made before the treatment, give them as covariates; else leave them out."
            )
