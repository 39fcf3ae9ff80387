"""The worth that a result claims, over what a real fit shows: python -m benchmarks.worth_of_labels.

The real fit has the labeled rows alone, weighted by one over their true probabilities of a label.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from itertools import product

import numpy as np
import pandas as pd

import ppci_nb as ppci
from ppci_nb.analysis import analyse

_ROWS, _LABELED_SHARE = 4000, 0.12
QUESTIONS = {
    "Mean": (ppci.Mean(), "y"),
    "Share": (ppci.Mean(), "passed"),
    "ATE": (ppci.ATE("d"), "y"),
    "ATT": (ppci.ATT("d"), "y"),
    "LATE": (ppci.LATE("taken", "d"), "y"),
    "Coefficients": (ppci.Coefficients("d + x"), "y"),
    "Quantile effect": (ppci.Quantile(0.5, "d"), "y"),
    "DiD": (ppci.DiD("start", "time"), "y"),
}
LABELINGS = ("at random", "by the treatment", "by the prediction")


def worth_ratio(question: str, labeling: str, seed: int) -> float:
    rng = np.random.default_rng([seed, 23])
    x, signal, noise, taste = rng.normal(size=(4, _ROWS))
    d, time = 1 * (rng.random(_ROWS) < 0.2), rng.integers(1, 3, _ROWS)
    taken = 1 * (2 * d + taste > 1)
    y = x + taken * (1 + 0.5 * x) + signal + 0.6 * noise
    guess = y + rng.normal(size=_ROWS)
    tilt = 1.0 + 3 * {"by the treatment": d, "by the prediction": guess > 1}.get(labeling, 0 * d)
    probability = _LABELED_SHARE * tilt / tilt.mean()
    is_labeled = rng.random(_ROWS) < probability
    rows = pd.DataFrame({"x": x, "d": d, "taken": taken, "start": 2 * d, "time": time})
    rows = rows.assign(y=y, passed=1.0 * (y > 0), guess=guess, p=probability)
    estimand, outcome = QUESTIONS[question]
    rows[outcome] = rows[outcome].where(is_labeled)
    options = {"outcome": outcome, "estimand": estimand, "covariates": ["x"]}
    known = {} if labeling == "at random" else {"labeling": "p"}
    fit = analyse(rows, predictions="guess", **known, **options)
    labeled = rows[is_labeled].assign(w=1 / probability[is_labeled])
    alone = analyse(labeled, weights="w", **options)
    claimed = fit.diagnostics.get("gain")
    if "comparison" in fit.diagnostics:
        claimed = fit.diagnostics["comparison"]["worth_in_labels"][0] / is_labeled.sum()
    return np.nan if claimed is None else claimed / (alone.se / fit.se) ** 2


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=10)
    parser.add_argument("--first", type=int, default=50_000)
    parser.add_argument("--jobs", type=int, default=1)
    args = parser.parse_args()
    cases = list(product(QUESTIONS, LABELINGS, range(args.first, args.first + args.draws)))
    with ProcessPoolExecutor(args.jobs) as pool:
        ratios = list(pool.map(worth_ratio, *zip(*cases, strict=True)))
    found = pd.DataFrame(cases, columns=["question", "labeling", "seed"]).assign(ratio=ratios)
    table = found.pivot_table("ratio", "question", "labeling", dropna=False, sort=False)
    print(table.round(2).to_string(), end="\n\n")
    quoted = found["ratio"].dropna()
    print(f"Of {len(quoted)} quoted, {np.mean(abs(quoted - 1) <= 0.2):.0%} are within a fifth.")


if __name__ == "__main__":
    main()
