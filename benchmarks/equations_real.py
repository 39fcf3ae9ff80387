"""Coefficients and quantiles on public data, beside ppi_py and published figures.

    pip install -e ".[peers]"
    python -m benchmarks.equations_real FOLDER [STUDY ...] [--reps 300] [--first 0]

FOLDER holds the files below, which are not part of this project. Where every row has a label, each
replication keeps a random few, and the answer from all of them stands for the truth.

    politeness.csv       Gligorić et al. (2025): polite, gpt4o, gpt4o_confidence, f1 to f21
    arena.csv            Chatzi et al. (2024): model_a, model_b, human, gpt4, claude3, gpt35
    panchen.csv          Pan and Chen (2018), from the R package dsl
    gene_expression.csv  Angelopoulos et al. (2023): Y, Yhat
    sipp1991_401k.csv    As for benchmarks.real_data
"""

import argparse
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import ppci_nb as ppci
from benchmarks import ppi_peer
from benchmarks.real_data import STUDIES
from benchmarks.tables import markdown
from ppci_nb.analysis import analyse

Rows = list[dict[str, object]]
Repeat = Callable[[Callable[[int], np.ndarray]], np.ndarray]
JUDGES = ["gpt4", "claude3", "gpt35"]


def _some(table: pd.DataFrame, labels: int, seed: int) -> np.ndarray:
    return np.random.default_rng(seed).permutation(len(table)) < labels


def _ends(fit: ppci.Result) -> np.ndarray:
    return fit.table[["low", "high"]].to_numpy()


def _beside(ends: np.ndarray, truth: float) -> dict[str, str]:
    """`ends` is (replications, ours and theirs, 2)."""
    ours, theirs = np.nanmean(np.diff(ends)[..., 0], axis=0)
    covers = np.mean((ends[..., 0] <= truth) & (truth <= ends[..., 1]), axis=0)
    return {
        "width / ppi_py": f"{ours / theirs:.3f}",
        "covers": f"{covers[0]:.3f}",
        "ppi_py covers": f"{covers[1]:.3f}",
    }


def politeness(folder: Path, repeat: Repeat) -> Rows:
    table, rows = (
        pd.read_csv(folder / "politeness.csv").drop(columns="labeled", errors="ignore"),
        [],
    )
    b = np.column_stack([table.f3, np.ones(len(table))])
    for family in ("logistic", "linear", "poisson"):
        question = {"outcome": "polite", "estimand": ppci.Coefficients(["f3"], family)}

        def replicate(seed: int, family: str = family, question: dict = question) -> np.ndarray:
            seen = _some(table, 500, seed)
            masked = table.assign(polite=table.polite.where(seen))
            fits = (
                analyse(masked, **question, predictions="gpt4o", covariates=covariates)
                for covariates in (None, [])
            )
            theirs = ppi_peer.coefficients(family, b, table.polite, table.gpt4o, seen)
            return np.array([*(_ends(fit)[0] for fit in fits), theirs[0]])

        ends, truth = repeat(replicate), analyse(table, **question).estimate
        for place, covariates in enumerate(("all other columns", "none")):
            named = {"slope of f3": family, "covariates": covariates}
            rows.append(named | _beside(ends[:, [place, 2]], truth))
    return rows


def arena(folder: Path, repeat: Repeat) -> Rows:
    table = pd.read_csv(folder / "arena.csv")[["model_a", "model_b", "human", *JUDGES]]
    terms = "versus(model_a, model_b, reference='gpt-3.5-turbo') - 1"
    question = {"outcome": "human", "estimand": ppci.Coefficients(terms, "logistic")}
    whole = analyse(table, **question)
    truth, ranked = whole.table.estimate, whole.diagnostics["ranking"].player

    def replicate(seed: int) -> np.ndarray:
        masked = table.assign(human=table.human.where(_some(table, 1000, seed)))
        fit = analyse(masked, **question, predictions=JUDGES)
        found, ranks = fit.table, fit.diagnostics["ranking"].set_index("player").loc[ranked]
        return np.array(
            [
                np.mean((found.low <= truth) & (truth <= found.high)),
                np.all((found.simultaneous_low <= truth) & (truth <= found.simultaneous_high)),
                pd.Series(ranked.index, ranked).between(ranks.best_rank, ranks.worst_rank).all(),
                np.mean(found.se / fit.diagnostics["comparison"].labels_alone_se),
            ]
        )

    names = "each covers", "all cover together", "all ranks in range", "se / votes alone"
    means = repeat(replicate).mean(axis=0)
    return [{name: f"{mean:.3f}" for name, mean in zip(names, means, strict=True)}]


def panchen(folder: Path, repeat: Repeat) -> Rows:
    terms = ["countyWrong", "prefecWrong", "connect2b", "prevalence", "regionj", "groupIssue"]
    fit = analyse(
        pd.read_csv(folder / "panchen.csv"),
        outcome="SendOrNot",
        estimand=ppci.Coefficients(terms, "logistic"),
        predictions={"countyWrong": "pred_countyWrong"},
    )
    found = fit.diagnostics["comparison"].drop(columns=["outcome", "group", "at"])
    return found.round(3).to_dict("records")


def gene_expression(folder: Path, repeat: Repeat) -> Rows:
    table, levels = pd.read_csv(folder / "gene_expression.csv")[["Y", "Yhat"]], [0.25, 0.5, 0.75]

    def replicate(seed: int) -> np.ndarray:
        seen = _some(table, 1000, seed)
        masked = table.assign(Y=table.Y.where(seen))
        fit = analyse(masked, outcome="Y", estimand=ppci.Quantile(levels), predictions="Yhat")
        return np.stack([_ends(fit), ppi_peer.quantiles(levels, table.Y, table.Yhat, seen)], axis=1)

    ends = repeat(replicate)
    return [
        {"level": level} | _beside(ends[:, row], table.Y.quantile(level))
        for row, level in enumerate(levels)
    ]


def pension(folder: Path, repeat: Repeat) -> Rows:
    study = STUDIES["401k"]
    fit = analyse(
        pd.read_csv(folder / study.file),
        outcome="net_tfa",
        estimand=ppci.Quantile([0.25, 0.5, 0.75, 0.9], "e401"),
        covariates=study.covariates.split(),
    )
    return fit.table[:4][["at", "estimate", "se", "low", "high"]].round(2).to_dict("records")


MEASURES = {own.__name__: own for own in (politeness, arena, panchen, gene_expression, pension)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(MEASURES)}; all by default")
    parser.add_argument("--reps", type=int, default=300)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--jobs", type=int, default=-1)
    given = parser.parse_args()

    def repeat(replicate: Callable[[int], np.ndarray]) -> np.ndarray:
        seeds = range(given.first, given.first + given.reps)
        return np.array(Parallel(given.jobs)(map(delayed(replicate), seeds)))

    for name in given.studies or MEASURES:
        print(name, markdown(MEASURES[name](given.folder, repeat)), "", sep="\n", flush=True)


if __name__ == "__main__":
    main()
