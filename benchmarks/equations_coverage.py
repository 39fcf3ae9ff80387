"""Coverage and width of coefficients, effects with predicted inputs, and quantiles, beside ppi_py.

    pip install -e ".[peers]"
    python -m benchmarks.equations_coverage ["logistic" ...] [--reps 300] [--first 0]

Each replication has 5,000 rows and the default learners. Widths are ratios of means, averaged over
the table's rows. ppi_py runs wherever only the outcome is predicted, and is told of no design.
"""

import argparse
import time
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import ppci_nb as ppci
from benchmarks import ppi_peer
from benchmarks.equations_cases import CASES, CONFOUNDERS, SEEN, Case, regressors
from benchmarks.tables import markdown
from ppci_nb.analysis import analyse


def fit_of(case: Case, rows: pd.DataFrame, is_labeled: np.ndarray) -> ppci.Result:
    hidden, second = list(case.predictions), None
    if case.is_shifted:
        first, second = rows[is_labeled], rows[~is_labeled].drop(columns=hidden)
    else:
        first = rows.assign(**{name: rows[name].where(is_labeled) for name in hidden})
    return analyse(
        first,
        unlabeled=second,
        outcome=case.outcome,
        estimand=case.estimand,
        predictions=case.predictions,
        covariates=CONFOUNDERS if getattr(case.estimand, "treatment", None) else SEEN,
        **case.options,
    )


def peer_of(case: Case, rows: pd.DataFrame, is_labeled: np.ndarray) -> np.ndarray | None:
    estimand, is_effect = case.estimand, getattr(case.estimand, "treatment", None)
    if list(case.predictions) != [case.outcome] or is_effect or "by" in case.options:
        return None
    given = rows[case.outcome], rows[case.predictions[case.outcome]], is_labeled
    if isinstance(estimand, ppci.Quantile):
        return ppi_peer.quantiles(estimand.levels, *given)
    return ppi_peer.coefficients(estimand.family, regressors(rows, estimand.terms), *given)


def replicate(name: str, seed: int) -> dict[str, Any] | None:
    case = CASES[name]
    rows, is_labeled = case.draw(seed)
    start = time.process_time()
    try:
        fit = fit_of(case, rows, is_labeled)
    except ppci.InputError:
        return None
    seconds, table = time.process_time() - start, fit.table
    return {
        "estimate": table.estimate.to_numpy(),
        "se": table.se.to_numpy(),
        "ends": table[["low", "high"]].to_numpy(),
        "alone": fit.diagnostics["comparison"].labels_alone.to_numpy(),
        "peer": peer_of(case, rows, is_labeled),
        "warned": bool(fit.warnings),
        "seconds": seconds,
    }


def _covered(ends: np.ndarray, truth: np.ndarray) -> np.ndarray:
    return np.mean((ends[..., 0] <= truth) & (truth <= ends[..., 1]), axis=0)


def _ratio(own: np.ndarray, other: np.ndarray) -> str:
    """Over the rows where there is any error or width to compare, which an atom may have not."""
    return f"{np.mean(own[other > 0] / other[other > 0]):.2f}"


def measure(name: str, seeds: range, jobs: int) -> dict[str, object]:
    truth = CASES[name].truth()
    every = Parallel(jobs)(delayed(replicate)(name, seed) for seed in seeds)
    found = pd.DataFrame([own for own in every if own is not None])
    ends, ours, alone = (np.stack(found[key]) for key in ("ends", "estimate", "alone"))
    covered = _covered(ends, truth)
    errors = [np.sqrt(np.mean((own - truth) ** 2, axis=0)) for own in (ours, alone)]
    figures = {
        "case": name,
        "covers": f"{covered.mean():.3f}",
        "lowest row": f"{covered.min():.3f}",
        "error / labels alone": _ratio(*errors),
        "warns": f"{found.warned.mean():.0%}",
        "refused": len(every) - len(found),
        "CPU s": f"{found.seconds.median():.2f}",
    }
    if found.peer.iloc[0] is not None:
        theirs = np.stack(found.peer)
        widths = [np.nanmean(np.diff(own)[..., 0], axis=0) for own in (ends, theirs)]
        figures["width / ppi_py"] = _ratio(*widths)
        figures["ppi_py covers"] = f"{_covered(theirs, truth).mean():.3f}"
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", help=f"any of {'; '.join(CASES)}; all by default")
    parser.add_argument("--reps", type=int, default=300)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--jobs", type=int, default=-1)
    given = parser.parse_args()
    seeds = range(given.first, given.first + given.reps)
    print(markdown([measure(name, seeds, given.jobs) for name in given.cases or CASES]))


if __name__ == "__main__":
    main()
