"""The whole analysis: read, cross-fit, target, score, report."""

import warnings
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from ppci_nb.bayes.models import Bayes
from ppci_nb.bayes.posterior import sample_regression, with_posterior
from ppci_nb.data import Roles, load_study, read_table
from ppci_nb.errors import InputError, PPCIWarning
from ppci_nb.estimands import Estimand
from ppci_nb.inference import targeting
from ppci_nb.inference.design import Design, labeling_column, make_design
from ppci_nb.inference.estimation import combine, solve
from ppci_nb.inference.findings import Findings
from ppci_nb.inference.heldout import cross_fit
from ppci_nb.inference.means import unlabeled_sums
from ppci_nb.options import OPTIONS, check_options
from ppci_nb.parallel import single_threaded_blas
from ppci_nb.report.result import Result, result_of


def estimate(
    data: Any,
    unlabeled: Any = None,
    *,
    outcome: Hashable,
    estimand: Estimand,
    covariates: Sequence[Hashable] | None = None,
    target: str | float = "pooled",
    method: str = "ee",
    regression: Any = "auto",
    riesz: Any = "auto",
    loss: Any = "auto",
    labeling: Any = "auto",
    predictions: Hashable | Sequence[Hashable] | None = None,
    cluster: Hashable | None = None,
    weights: Hashable | None = None,
    by: Hashable | None = None,
    bounds: tuple[float, float] | None = None,
    folds: int = 5,
    repeats: int = 1,
    level: float = 0.95,
    seed: int = 0,
) -> Result:
    """Estimate an effect or a mean from rows with outcomes and rows without.

    `data` has the labeled rows. Rows without outcomes are a second table, `unlabeled`, or the rows
    of `data` whose outcome is missing. `estimand` is, for instance, `ATE("treated")` or `Mean()`.

    Bad input raises `InputError`. Doubts about the answer are issued as `PPCIWarning`, and stay in
    `result.warnings`.
    """
    result = analyse(**locals())
    for doubt in result.warnings:
        warnings.warn(doubt, PPCIWarning, stacklevel=2)
    return result


def analyse(data: Any, *, estimand: Estimand, **options: Any) -> Result:
    """`estimate` without issuing warnings, which is not safe from a thread."""
    with single_threaded_blas():
        findings = infer(prepare(data, estimand=estimand, **options))
        return result_of(findings, _with_defaults(options))


def prepare(data: Any, *, estimand: Estimand, **options: Any) -> Design:
    """Check the options and the data, and fit nothing."""
    check_options(**options)
    if not isinstance(estimand, Estimand):
        raise InputError(
            f"estimand= must be like ppci.ATE('treated') or ppci.Mean(), not {estimand!r}."
        )
    options = _with_defaults(options)
    if isinstance(options["regression"], str) and options["regression"] == "bayes":
        options["regression"] = Bayes()
    frame = read_table(data)
    covariates = None if options["covariates"] is None else _names(options["covariates"])
    needs = estimand.needs(frame, options["outcome"], covariates)
    roles = Roles(
        options["outcome"],
        needs,
        covariates,
        _names(options["predictions"]),
        options["cluster"],
        options["weights"],
        options["by"],
        labeling_column(options["labeling"]),
    )
    study = load_study(frame, options["unlabeled"], roles, seed=options["seed"])
    return make_design(study, estimand, options)


def infer(design: Design) -> Findings:
    sampled = sample_regression(design)
    held_out = [cross_fit(design, repeat) for repeat in range(design.repeats)]
    updates = [targeting.updates(held, design.method) for held in held_out]
    sums = unlabeled_sums(held_out, updates)
    findings = combine(design, list(map(solve, held_out, updates, sums)))
    return findings if sampled is None else with_posterior(findings, sampled, updates, sums)


def _with_defaults(options: Mapping[str, Any]) -> dict[str, Any]:
    return {name: options.get(name, option.default) for name, option in OPTIONS.items()}


def _names(columns: Any) -> tuple[Hashable, ...]:
    if columns is None:
        return ()
    return (columns,) if isinstance(columns, str | int) else tuple(columns)
