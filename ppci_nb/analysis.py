"""The whole analysis: read, cross-fit, target, score, report."""

import warnings
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from ppci_nb.bayes.models import Bayes
from ppci_nb.core.answer import Answer
from ppci_nb.core.design import Analysis, Design
from ppci_nb.core.estimation import Solution
from ppci_nb.data.calls import Call
from ppci_nb.data.chosen_rows import honouring_draw
from ppci_nb.data.opening import open_tables
from ppci_nb.data.ratings import Ratings
from ppci_nb.data.slips import slips_in
from ppci_nb.data.small_groups import sharing_models
from ppci_nb.data.texts.declaration import Text
from ppci_nb.dropouts import allowing_for_dropouts
from ppci_nb.engine import Engine, Solver
from ppci_nb.errors import InputError, PPCIWarning
from ppci_nb.estimands import Estimand
from ppci_nb.options import DEFAULT_TARGET, OPTIONS, check_options, explaining_slips
from ppci_nb.parallel import single_threaded_blas
from ppci_nb.raters import allowing_for_raters
from ppci_nb.report.result import Result, result_of
from ppci_nb.texts import with_texts_read


@explaining_slips
def estimate(
    data: Any,
    unlabeled: Any = None,
    *,
    outcome: Hashable | Ratings | Sequence[Hashable | Ratings],
    estimand: Estimand,
    covariates: Sequence[Hashable | Text] | None = None,
    target: str | float = DEFAULT_TARGET,
    method: str = "ee",
    regression: Any = "auto",
    riesz: Any = "auto",
    loss: Any = "auto",
    labeling: Any = "auto",
    predictions: Hashable | Text | Sequence[Hashable | Text] | Mapping[Hashable, Any] | None = None,
    propensity: float | Hashable | Mapping[Any, float] | None = None,
    per: Hashable | None = None,
    cluster: Hashable | None = None,
    weights: Hashable | None = None,
    by: Hashable | None = None,
    bounds: tuple[float, float] | None = None,
    folds: int = 5,
    repeats: int = 1,
    level: float = 0.95,
    seed: int = 0,
    missing: Sequence[float | str] | Mapping[Hashable, Any] | None = None,
    categorical: Hashable | Sequence[Hashable] | None = None,
) -> Result:
    """Estimate an effect or a mean from rows with outcomes and rows without.

    `data` has the labeled rows. Rows without outcomes are a second table, `unlabeled`, or the rows
    of `data` whose outcome is missing. `estimand` is, for instance, `ATE("treated")` or `Mean()`.
    `outcome` may list several columns; `result.table` then has the estimates for all of them.
    `predictions={"column": "its_prediction"}` may name the treatment, a covariate or a term too.
    `Text("column")`, among the predictions or the covariates, reads documents or embeddings.
    `missing=[-9, -999]`, or a dict by column, declares codes for missing values in both tables.

    Bad input raises `InputError`. Warnings about the answer are issued as `PPCIWarning`, and stay
    in `result.warnings`.
    """
    result = analyse(**locals())
    for warning in result.warnings:
        warnings.warn(warning, PPCIWarning, stacklevel=3)
    return result


def analyse(data: Any, *, estimand: Estimand, **options: Any) -> Result:
    """`estimate` without issuing warnings, which is not safe from a thread."""
    with single_threaded_blas():
        call, options = checked_call(data, estimand, options), with_defaults(options)
        if estimand.for_margins(None) is None:
            return result_of(answer_to(call), options)
        # The user may go on to change the table, which pandas 3 copies only then.
        frame = call.frame.copy(deep=pd.__version__.startswith("2."))
        kept = replace(call, frame=frame, keys_rows=True)
        return result_of(answer_to(call), options, partial(_margins, kept, options))


def _margins(call: Call, options: Mapping[str, Any], at: Any) -> Result:
    with single_threaded_blas():
        return result_of(answer_to(replace(call, estimand=call.estimand.for_margins(at))), options)


def infer(data: Any, *, estimand: Estimand, **options: Any) -> Answer:
    return answer_to(checked_call(data, estimand, options))


def answer_to(call: Call) -> Answer:
    return allowing_for_raters(
        call, lambda call: allowing_for_dropouts(Engine(call), call.estimand.answer)
    )


def prepare(data: Any, *, estimand: Estimand, **options: Any) -> Analysis:
    """Check the options and the data, and stop at the first thing that would be fitted."""
    return first_analysis(checked_call(data, estimand, options))


def first_analysis(call: Call) -> Analysis:
    """The designs of any contrast, and then those that impute for it."""
    dry_run = _DryRun()
    with suppress(_AboutToFit):
        allowing_for_dropouts(Engine(call, dry_run), call.estimand.answer)
    return Analysis(dry_run.designs)


class _AboutToFit(Exception):
    pass


class _DryRun(Solver):
    def __init__(self) -> None:
        self.designs: list[Design] = []
        self._last: Analysis | None = None

    def prepared(self, analysis: Analysis) -> None:
        self.designs, self._last = self.designs or [*analysis.designs], analysis

    def __call__(self, analysis: Analysis) -> Solution:
        if analysis is not self._last:
            self.designs += analysis.designs
        raise _AboutToFit


def checked_call(data: Any, estimand: Estimand, options: Mapping[str, Any]) -> Call:
    call = open_call(data, estimand, options, may_stream=True)
    if call.places is not None and (call.texts or sharing_models(call).small_groups is not None):
        call = open_call(data, estimand, options)  # These need every row at hand.
    return checked(call)


def checked(call: Call) -> Call:
    slips = slips_in(call)
    call, estimand = with_texts_read(honouring_draw(call)), call.estimand
    call = replace(call, warnings=(*slips, *call.warnings))
    call = replace(call.without(call.raters), keys_rows=bool(call.panels))
    call = estimand.prepared(call)
    estimand.refuse_columns(call)
    return sharing_models(call).seeing()


def open_call(
    data: Any,
    estimand: Estimand,
    options: Mapping[str, Any],
    is_kept: bool = False,
    may_stream: bool = False,
) -> Call:
    check_options(**options)
    if not isinstance(estimand, Estimand):
        raise InputError(
            f"estimand= must be like ppci.ATE('treated') or ppci.Mean(), not {estimand!r}.",
            code="bad-option",
            option="estimand",
        )
    options = with_defaults(options)
    if isinstance(options["regression"], str) and options["regression"] == "bayes":
        options["regression"] = Bayes()
    estimand.refuse_options(options)
    of_these_rows = options["target"] == "rows"
    options |= {"target": "pooled"} if of_these_rows else {}
    call = open_tables(data, estimand, options, is_kept, may_stream and estimand.streams_one_table)
    call = replace(call, of_these_rows=of_these_rows)
    return call.having(**estimand.implied(call.header, options))


def with_defaults(options: Mapping[str, Any]) -> dict[str, Any]:
    return {name: options.get(name, option.default) for name, option in OPTIONS.items()}
