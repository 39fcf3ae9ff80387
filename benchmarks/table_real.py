"""Arm means and ratios on public studies, against reference figures.

    python -m benchmarks.table_real FOLDER

FOLDER is that of `benchmarks.real_data`, and also holds alphafold.csv (Angelopoulos et al., 2023),
with the columns Y, Yhat and phosphorylated. PPI++ comes from ppi_py.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import ppci_nb as ppci
from benchmarks.real_data import STUDIES
from benchmarks.tables import markdown
from ppci_nb.analysis import analyse

LABELS = 500


def ratios(folder: Path) -> list[dict[str, object]]:
    asked = [
        ("nhefs", "death", "ratio"),
        ("nhefs", "death", "odds-ratio"),
        ("401k", "net_tfa", "ratio"),
    ]
    rows = []
    for name, outcome, scale in asked:
        study = STUDIES[name]
        fit = analyse(
            pd.read_csv(folder / study.file),
            outcome=outcome,
            estimand=ppci.ATE(study.estimand.treatment, scale=scale),
            covariates=study.covariates.split(),
        )
        treated, control = (f"{r.estimate:.5g} ({r.se:.3g})" for r in fit.table[1:].itertuples())
        rows.append(
            {
                "study": f"{name}, {outcome}, {scale}",
                "estimate (se of its log)": f"{fit.estimate:.3f} ({fit.se / fit.estimate:.3f})",
                "treated": treated,
                "control": control,
                "warnings": len(fit.warnings),
            }
        )
    return rows


def log_odds_ratios(table: pd.DataFrame, seed: int) -> np.ndarray:
    """Our interval and that of PPI++, from the same labels."""
    from ppi_py import ppi_logistic_ci

    seen = np.random.default_rng(seed).permutation(len(table)) < LABELS
    fit = analyse(
        table.assign(Y=table.Y.where(seen)),
        outcome="Y",
        estimand=ppci.ATE("phosphorylated", scale="odds-ratio"),
        covariates=[],
        predictions="Yhat",
    )
    x = np.column_stack([np.ones(len(table)), table.phosphorylated])
    y, guess = table.Y.to_numpy(float), table.Yhat.to_numpy()
    theirs = ppi_logistic_ci(x[seen], y[seen], guess[seen], x[~seen], guess[~seen], alpha=0.05)
    return np.array([np.log(fit.ci), np.array(theirs)[:, 1]])


def alphafold(folder: Path, reps: int, jobs: int) -> list[dict[str, object]]:
    table = pd.read_csv(folder / "alphafold.csv")
    risks = table.groupby("phosphorylated").Y.mean().to_numpy()
    truth = np.diff(np.log(risks / (1 - risks)))[0]
    ends = np.array(Parallel(jobs)(delayed(log_odds_ratios)(table, seed) for seed in range(reps)))
    return [
        {
            f"AlphaFold, {LABELS} labels": name,
            "width of the log odds ratio": f"{np.mean(own[:, 1] - own[:, 0]):.3f}",
            "coverage": f"{np.mean((own[:, 0] <= truth) & (truth <= own[:, 1])):.3f}",
        }
        for name, own in zip(("ppci_nb", "PPI++"), ends.transpose(1, 0, 2), strict=True)
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--reps", type=int, default=200)
    parser.add_argument("--jobs", type=int, default=-1)
    given = parser.parse_args()
    print(markdown(ratios(given.folder)), end="\n\n")
    print(markdown(alphafold(given.folder, given.reps, given.jobs)))


if __name__ == "__main__":
    main()
