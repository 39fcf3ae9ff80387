"""Shares from few labels, and a rare level's effect: python -m benchmarks.few_events."""

import argparse
from concurrent.futures import ProcessPoolExecutor
from itertools import product

import numpy as np
import pandas as pd
from statsmodels.stats.proportion import proportion_confint

import ppci_nb as ppci
from ppci_nb.analysis import infer

_UNLABELED = 1000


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
        "wilson": wilson,
        "inside": is_inside,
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
            if "wilson" in table:
                table["over_wilson"] = table["width"] / table.pop("wilson")
            print(table.astype(float).round(3).to_string(), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
