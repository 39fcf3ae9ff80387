"""From the options and the studies to an `Analysis`."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ppci_nb.arrays import Floats
from ppci_nb.core.design import Analysis, Design
from ppci_nb.core.known_weights import under_assignment
from ppci_nb.core.links import Link, Log, Logit
from ppci_nb.core.question import Question
from ppci_nb.core.refusals import refuse_unsupported
from ppci_nb.core.sampling import OneSample, TwoSamples
from ppci_nb.data.assignment import Assignment
from ppci_nb.data.calls import Call
from ppci_nb.data.records import Study
from ppci_nb.errors import InputError
from ppci_nb.learners.regression import regression_learner
from ppci_nb.learners.riesz import riesz_learner


def make_analysis(call: Call, studies: Sequence[Study] = ()) -> Analysis:
    """Resolve the options against the data, refusing those that cannot go together."""
    analysis = Analysis(tuple(_designs(call, studies or call.studies())))
    refuse_unsupported(analysis, call.options)
    return analysis


def _designs(call: Call, studies: Sequence[Study]) -> Iterator[Design]:
    options = call.options
    regression = regression_learner(options["regression"])
    riesz = riesz_learner(options["riesz"], options["loss"])
    aligns_rows = any(study.is_labeled is not studies[0].is_labeled for study in studies)
    if aligns_rows:
        require_one_target(options["target"])
    for study in studies:
        question = call.estimand.bind(study, regression.smooth and riesz.smooth)
        if (assignment := _assignment(call, study)) is not None:
            question = under_assignment(
                question, assignment, study.roles.needs.treatment_in_unlabeled
            )
        is_one_sample = study.single_table and options["target"] == "pooled"
        # Among outcomes with missing values, a complete one needs no labeling model.
        is_complete = aligns_rows and not study.single_table
        given = None if study.response.is_denominator else options["bounds"]
        bounds = outcome_bounds(study, given)
        design = Design(
            study,
            question,
            regression,
            riesz,
            options["method"],
            (OneSample if is_one_sample else TwoSamples)(_kappa(study, options["target"])),
            None if is_complete else _labeling(study, options),
            bounds,
            Link()
            if options["method"] == "tmle-target-law"
            else _link(study, question, bounds, given),
            int(options["folds"]),
            int(options["repeats"]),
            float(options["level"]),
            int(options["seed"]),
            keys_rows=aligns_rows or call.keys_rows,
            has_default_weights=all(_is_auto(options[name]) for name in ("riesz", "labeling")),
            is_reported=call.estimand.is_a_contrast(),
            of_these_rows=call.of_these_rows,
            assignment=assignment,
            left_out=call.left_out,
        )
        yield design
        for number, companion in enumerate(question.companions, 1):
            yield replace(design, question=companion, companion=number)


def _assignment(call: Call, study: Study) -> Assignment | None:
    given, treatment = call.options["propensity"], study.layout.treatment
    if given is None or treatment is None:
        return None
    if not treatment.levels:
        raise InputError(
            f"propensity= is the probability of an arm, and {treatment.name!r} is a dose. Leave "
            "it out.",
            code="unsupported",
            option="propensity",
        )
    return Assignment.of(given, treatment, call.estimand, call.frame, call.header)


def _is_auto(option: Any) -> bool:
    return isinstance(option, str) and option == "auto"


def require_one_target(target: Any) -> None:
    """For outcomes that are seen in different rows."""
    if target != "pooled":
        raise InputError(
            f"The outcomes are missing in different rows, so target={target!r} would mean another "
            "population for each. Use target='pooled', or a call for each outcome.",
            code="unsupported",
            option="target",
        )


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
            "or leave target at 'pooled'.",
            code="too-few-rows",
            option="target",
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
            "in data. Leave labeling at 'auto'.",
            code="conflicting-options",
            option="labeling",
        )
    if word == "direct":
        return None
    if not whole_table:
        raise InputError(
            "Labeling probabilities weight up to the whole table. Use target='pooled' with them, "
            "or labeling='direct'.",
            code="conflicting-options",
            option="labeling",
        )
    return labeling


def require_within(outcome: Hashable, y: Floats, given: Any) -> tuple[float, float]:
    """`bounds=`, as numbers."""
    bounds = float(given[0]), float(given[1])
    if y.min() < bounds[0] or y.max() > bounds[1]:
        raise InputError(
            f"Column {outcome!r} of data runs from {y.min():g} to {y.max():g}, outside "
            f"bounds={bounds}. Widen the bounds.",
            code="out-of-range",
            option="bounds",
        )
    return bounds


def outcome_bounds(study: Study, given: Any) -> tuple[float, float] | None:
    """Both ends of the outcome's range, if they are known."""
    y = study.labeled.y
    low, high = float(y.min()), float(y.max())
    if given is not None:
        bounds = require_within(study.roles.outcome, y, given)
        if np.isfinite(bounds[1]):
            return bounds
    if low == high and low in (0, 1):  # Every label passes, or none does.
        return 0.0, 1.0
    is_two_valued = low < high and np.all((y == low) | (y == high))
    return (low, high) if is_two_valued else None


def _link(study: Study, question: Question, bounds: tuple[float, float] | None, given: Any) -> Link:
    """The scale on which TMLE keeps every mean within the outcome's range."""
    y = study.labeled.y
    if bounds is not None:
        return Logit(bounds[0], bounds[1] - bounds[0])
    if given is not None:
        return Log(float(given[0]), float(y.mean() - given[0]))
    if question.scale == "odds-ratio":
        return Logit(0.0, 1.0)
    is_divided = question.scale != "difference" or study.response.per is not None
    return Log(0.0, float(y.mean())) if is_divided and y.min() >= 0 else Link()
