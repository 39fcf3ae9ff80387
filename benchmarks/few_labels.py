"""Intervals from few labels, beside Wilson's and PPI++'s: python -m benchmarks.few_labels."""

import argparse
from concurrent.futures import ProcessPoolExecutor
from itertools import product

import numpy as np
import pandas as pd
from scipy.stats import norm
from statsmodels.stats.proportion import proportion_confint

import ppci_nb as ppci
from ppci_nb.analysis import infer

_UNLABELED = 1000
_Z = norm.ppf(0.975)


def _interval(rows: pd.DataFrame, estimand: object, **options: object) -> np.ndarray:
    answer = infer(
        rows, outcome="y", estimand=estimand, predictions="guess", covariates=[], **options
    )
    return answer.estimates.intervals(0.95)[0]


def _table(y: np.ndarray, guess: np.ndarray, labels: int, **others: np.ndarray) -> pd.DataFrame:
    seen = np.where(np.arange(len(y)) < labels, y, np.nan)
    return pd.DataFrame({"y": seen, "guess": 1.0 * guess, **others})


def share(seed: int, accuracy: float, labels: int, truth: float) -> dict[str, float]:
    rng = np.random.default_rng([seed, labels, round(100 * truth)])
    y = rng.random(labels + _UNLABELED) < truth
    guess = np.where(rng.random(len(y)) < accuracy, y, ~y)
    low, high = _interval(_table(y, guess, labels), ppci.Mean())
    wilson = np.ptp(proportion_confint(y[:labels].sum(), labels, method="wilson"))
    is_inside = low >= 0 and high <= 1
    return {
        "covers": low <= truth <= high,
        "width": high - low,
        "theirs": wilson,
        "inside": is_inside,
    }


def mean(seed: int, outcome: str, correlation: float, labels: int) -> dict[str, float]:
    """Beside PPI++ as ppi_py has it: λ from the same rows and within [0, 1], and a normal limit."""
    rng = np.random.default_rng([seed, labels, round(100 * correlation)])
    signal, noise = rng.normal(size=(2, labels + _UNLABELED))
    y, guess, truth = signal, correlation * signal + (1 - correlation**2) ** 0.5 * noise, 0.0
    if outcome == "skewed":
        y, guess, truth = np.exp(0.8 * y), np.exp(0.8 * guess), np.exp(0.32)
    if outcome == "ratings":
        y, guess, truth = (*(np.rint(3 + one).clip(1, 5) for one in (y, guess)), 3.0)
    low, high = _interval(_table(y, guess, labels), ppci.Mean())
    seen, here, there = y[:labels], guess[:labels], guess[labels:]
    slope = np.cov(seen, here, ddof=0)[0, 1] / guess.var(ddof=1) / (1 + labels / _UNLABELED)
    slope = np.clip(slope, 0, 1)
    error = np.mean(seen - slope * here) + slope * there.mean() - truth
    half = _Z * np.sqrt(np.var(seen - slope * here) / labels + np.var(slope * there) / _UNLABELED)
    return {
        "covers": low <= truth <= high,
        "width": high - low,
        "theirs": 2 * half,
        "theirs_covers": abs(error) <= half,
    }


def rare_level(seed: int, question: str) -> dict[str, float]:
    """About 45 of 1,500 labels are in a level whose risk is 0.04, where the others' is 0.08."""
    rng = np.random.default_rng([seed, 1])
    level = 1 * (rng.random(5000) < 0.03)
    y = rng.random(len(level)) < np.where(level, 0.04, 0.08)
    guess = rng.random(len(y)) < np.where(y, 0.6, 0.03)
    estimand = ppci.Coefficients("level") if question == "coefficient" else ppci.ATE("level")
    low, high = _interval(_table(y, guess, 1500, level=level), estimand)
    return {"covers": low <= -0.04 <= high, "width": high - low}


STUDIES = {
    share: {
        "accuracy": (0.95, 0.5),
        "labels": (15, 30, 100),
        "truth": (0.5, 0.7, 0.85, 0.95, 0.99, 1.0),
    },
    mean: {
        "outcome": ("normal", "ratings", "skewed"),
        "correlation": (0.9, 0.3),
        "labels": (30, 100),
    },
    rare_level: {"question": ("coefficient", "effect")},
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=[study.__name__ for study in STUDIES])
    parser.add_argument("--draws", type=int, default=200)
    parser.add_argument("--first", type=int, default=50_000)
    parser.add_argument("--jobs", type=int, default=1)
    args = parser.parse_args()
    seeds = range(args.first, args.first + args.draws)
    for study, grid in STUDIES.items():
        if study.__name__ not in args.studies:
            continue
        cases = list(product(seeds, *grid.values()))
        with ProcessPoolExecutor(args.jobs) as pool:
            found = pd.DataFrame(pool.map(study, *zip(*cases, strict=True), chunksize=20))
        found[["seed", *grid]] = cases
        for by in dict.fromkeys([tuple(grid), tuple(grid)[:2], tuple(grid)[:1]]):
            table = found.drop(columns=["seed", *({*grid} - {*by})]).groupby(list(by)).mean()
            if "theirs" in table:
                table["over_theirs"] = table["width"] / table.pop("theirs")
            print(table.astype(float).round(3).to_string(), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
