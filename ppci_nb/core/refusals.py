"""Every combination of estimand, data and options that is not supported, with the reason."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ppci_nb.core.design import Analysis, Design
from ppci_nb.data.slips import KEEP_THEM_MISSING
from ppci_nb.errors import InputError
from ppci_nb.io.limits import check_size


def refuse_unsupported(analysis: Analysis, options: Mapping[str, Any]) -> None:
    for first in analysis.responses:
        design = analysis.designs[first]
        for reasons in (
            _of_the_question(design),
            _of_the_method(design, options),
            _of_predictions(design),
        ):
            for reason in reasons:
                raise InputError(reason, code="unsupported")
    for sample in analysis.samples:
        designs = [analysis.designs[number] for number in sample]
        rows = max(len(designs[0].labeled), len(designs[0].unlabeled or ()))
        means = sum(design.raw_means for design in designs)
        check_size(rows, means, "Scoring every estimate", "Ask for fewer outcomes or groups.")


def _of_the_question(design: Design) -> Iterator[str]:
    question, response, y = design.question, design.study.response, design.study.labeled.y
    if response.per is not None and not question.are_outcome_means:
        yield (
            f"per= divides one mean by another, and {question.name} gives no means. Use Mean, ATE, "
            "ATT or APE, or give both columns as outcomes and use result.combine."
        )
    if question.scale == "odds-ratio" and response.per is not None:
        yield "A ratio metric has no odds. With per=, use scale='ratio' or 'lift'."
    if question.scale == "odds-ratio" and (y.min() < 0 or y.max() > 1):
        yield (
            f"scale='odds-ratio' needs an outcome from 0 to 1, and {response.name!r} runs from "
            f"{y.min():g} to {y.max():g}. Recode it as 0 and 1, or use scale='ratio'."
        )


def _of_the_method(design: Design, options: Mapping[str, Any]) -> Iterator[str]:
    study = design.study
    if design.folds == 1 and design.repeats > 1:
        yield "repeats= redraws the folds, and folds=1 has none. Set one of them back."
    if design.method != "tmle-target-law":
        return
    if options["bounds"] is not None:
        yield "tmle-target-law is a linear update and keeps no bounds. Use method='tmle'."
    if design.regression.has_posterior:
        yield (
            "tmle-target-law steps fold by fold, and a posterior has no folds; nor does it remove "
            "the bias under shift. Use method='tmle' with a Bayesian regression."
        )
    is_divided = study.response.per is not None or study.response.label is not None
    if design.question.scale != "difference" or is_divided:
        yield (
            "tmle-target-law debiases one difference, not the means behind it, so it gives no "
            "ratios and no shares of classes. Use method='tmle'."
        )
    if design.has_surrogates:
        yield "tmle-target-law has no form for predictions=. Use method='tmle'."
    if design.kappa < 1 and study.unlabeled and not study.unlabeled.has_treatment:
        yield (
            "tmle-target-law evaluates the representer at the unlabeled rows, so they need the "
            f"treatment {study.roles.needs.treatment!r}. Add it, or use method='tmle'."
        )


def _of_predictions(design: Design) -> Iterator[str]:
    treatment, rows = design.study.layout.treatment, design.unlabeled
    if not design.has_surrogates:
        return
    if rows is None:
        yield (
            "predictions= helps only through unlabeled rows in the target, and there are none. "
            f"Add such rows, or leave predictions out. {KEEP_THEM_MISSING}"
        )
    elif treatment is not None and design.kappa == 0:
        for code, level in enumerate(treatment.levels):
            count = np.count_nonzero(rows.weight[rows.points.d == code])
            if count < max(design.folds, 2):
                yield (
                    "No overlap: predictions= compares the arms within the target, and the "
                    f"unlabeled table has {count} rows with {treatment.name!r} = {level!r}. If the "
                    "predictions were made before the treatment, give them as covariates; else "
                    "leave them out."
                )
