"""When `by=` has too many groups, or too small ones, for a model and a full table of their own."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from ppci_nb import wording
from ppci_nb.data.calls import Call
from ppci_nb.data.chosen_rows import has_label
from ppci_nb.data.design import MAX_GROUPS, refuse_missing
from ppci_nb.data.study import MIN_ROWS
from ppci_nb.errors import InputError
from ppci_nb.io.origin import show
from ppci_nb.io.spelling import distinct, loosely

_MOST = 50_000


def sharing_models(call: Call) -> Call:
    """With `by` moved to `small_groups`, if its groups need that and the estimand allows it."""
    if call.options["by"] is None or not call.estimand.takes_small_groups:
        return call
    by = call.header.require(call.options["by"], "the groups", option="by")
    column, origin = call.frame[by], call.header.origin
    codes, levels = distinct(column)
    refuse_missing(column, codes < 0, origin, "the groups", "by")
    has_few = False
    if getattr(call.estimand, "treatment", None) is None:
        is_labeled = np.all(
            [has_label(call.frame[name], origin) for name in call.named.outcomes], 0
        )
        has_few = (
            np.bincount(codes[is_labeled], minlength=len(levels)).min(initial=MIN_ROWS) < MIN_ROWS
        )
        has_few = has_few or _has_other_groups(call, by, levels)
    if len(levels) <= MAX_GROUPS and not has_few:
        return call
    is_an_amount = any(isinstance(loosely(level), float) for level in levels)
    if is_an_amount or len(levels) > min(_MOST, len(column) / 2 if call.second is None else _MOST):
        if len(levels) <= MAX_GROUPS:
            return call
        raise InputError(
            f"by={show(by)} has {len(levels):,} different values in "
            f"{wording.count(len(column), 'row')}, as an amount or an id has. Bin it first, as "
            "pandas.qcut does.",
            code="too-many-levels",
            option="by",
            column=by,
        )
    _refuse_unsupported(call, by)
    return replace(call.with_categories([by]), small_groups=by).having(by=None)


def _has_other_groups(call: Call, by: Hashable, levels: list[Hashable]) -> bool:
    """Whether a second table shows one that has no labels."""
    if call.second is None or (name := call.second.header.find(by)) is None:
        return False
    others = distinct(call.second.preview([name])[name])[1]
    return bool({*map(loosely, others)} - {*map(loosely, levels)})


def _refuse_unsupported(call: Call, by: Hashable) -> None:
    options = call.options
    obstacles = {
        "regression": getattr(options["regression"], "has_posterior", False),
        "predictions": bool(call.named.predicted_inputs),
        "method": options["method"] == "tmle-target-law",
    }
    remedies = {
        "regression": "posterior draws. Fit without them, and use result.shrink('bayes')",
        "predictions": "a predicted treatment or covariate. Make fewer groups",
        "method": "tmle-target-law. Use method='tmle'",
    }
    for option in filter(obstacles.__getitem__, obstacles):
        raise InputError(
            f"The groups of {show(by)} are over {MAX_GROUPS}, or some have under {MIN_ROWS} "
            f"labels. That is too few labels for each to have its own {remedies[option]}.",
            code="unsupported",
            option=option,
        )
