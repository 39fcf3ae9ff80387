"""The whole analysis: read, cross-fit, target, score, report."""

import warnings
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from ppci_nb.bayes.models import Bayes
from ppci_nb.bayes.posterior import sample_regressions, with_posterior
from ppci_nb.core.design import Analysis
from ppci_nb.core.estimation import solve
from ppci_nb.core.findings import Answer, answer_of
from ppci_nb.data.calls import Call
from ppci_nb.data.chosen_rows import honouring_draw
from ppci_nb.data.opening import open_tables
from ppci_nb.errors import InputError, PPCIWarning
from ppci_nb.estimands import Estimand
from ppci_nb.estimands.problems import Problem, problem_of
from ppci_nb.options import OPTIONS, check_options, explaining_slips
from ppci_nb.parallel import single_threaded_blas
from ppci_nb.report.result import Result, result_of


@explaining_slips
def estimate(
    data: Any,
    unlabeled: Any = None,
    *,
    outcome: Hashable | Sequence[Hashable],
    estimand: Estimand,
    covariates: Sequence[Hashable] | None = None,
    target: str | float = "pooled",
    method: str = "ee",
    regression: Any = "auto",
    riesz: Any = "auto",
    loss: Any = "auto",
    labeling: Any = "auto",
    predictions: Hashable | Sequence[Hashable] | Mapping[Hashable, Any] | None = None,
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
    `missing=[-9, -999]`, or a dict by column, declares codes for missing values in both tables.

    Bad input raises `InputError`. Doubts about the answer are issued as `PPCIWarning`, and stay in
    `result.warnings`.
    """
    result = analyse(**locals())
    for warning in result.warnings:
        warnings.warn(warning, PPCIWarning, stacklevel=3)
    return result


def analyse(data: Any, *, estimand: Estimand, **options: Any) -> Result:
    """`estimate` without issuing warnings, which is not safe from a thread."""
    with single_threaded_blas():
        answer = infer(prepare(data, estimand=estimand, **options))
        return result_of(answer, _with_defaults(options))


def prepare(data: Any, *, estimand: Estimand, **options: Any) -> Analysis | Problem:
    """Check the options and the data, and fit nothing."""
    return problem_of(honouring_draw(open_call(data, estimand, options)))


def open_call(data: Any, estimand: Estimand, options: Mapping[str, Any]) -> Call:
    check_options(**options)
    if not isinstance(estimand, Estimand):
        raise InputError(
            f"estimand= must be like ppci.ATE('treated') or ppci.Mean(), not {estimand!r}."
        )
    options = _with_defaults(options)
    if isinstance(options["regression"], str) and options["regression"] == "bayes":
        options["regression"] = Bayes()
    call = open_tables(data, estimand, options)
    return call.having(**estimand.implied(call.header, options))


def infer(analysis: Analysis | Problem) -> Answer:
    if isinstance(analysis, Problem):
        return analysis.answer()
    sampled = sample_regressions(analysis)
    answer = answer_of(solve(analysis))
    return with_posterior(answer, sampled) if sampled else answer


def _with_defaults(options: Mapping[str, Any]) -> dict[str, Any]:
    return {name: options.get(name, option.default) for name, option in OPTIONS.items()}
