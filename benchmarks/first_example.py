"""The README's example over many draws of the labels, and which draw is typical.

python -m benchmarks.first_example [--draws 200]
"""

import argparse

import pandas as pd

import ppci_nb as ppci

QUESTION = {"outcome": "score", "estimand": ppci.ATE("small_class")}


def one_draw(seed: int, with_every_label: float) -> dict[str, float]:
    pupils = ppci.datasets.star(seed=seed).data
    ours = ppci.estimate(pupils, predictions="early_score", **QUESTION)
    alone = ppci.estimate(pupils.dropna(subset="score").drop(columns="early_score"), **QUESTION)
    return {
        "width ratio": ours.se / alone.se,
        "our error": abs(ours.estimate - with_every_label),
        "error of labels alone": abs(alone.estimate - with_every_label),
        "covers": ours.ci[0] <= with_every_label <= ours.ci[1],
        "excludes zero": ours.ci[0] > 0,
        "labels alone exclude zero": alone.ci[0] > 0,
        "warns": bool(ours.warnings),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=200)
    every = ppci.estimate(ppci.datasets.star(None).data.drop(columns="early_score"), **QUESTION)
    seeds = range(parser.parse_args().draws)
    draws = pd.DataFrame([one_draw(seed, every.estimate) for seed in seeds]).astype(float)
    print(f"With every label: {every.estimate:.1f} ({every.se:.1f})")
    print(draws.agg(["mean", "median"]).T.round(3))
    from_median = (draws.iloc[:, :3].rank(pct=True) - 0.5).abs().max(axis=1)
    verdicts = draws.iloc[:, 3:]
    from_median = from_median[(verdicts == verdicts.median()).all(axis=1)]  # As most draws have it.
    print(f"The typical draw is seed {from_median.idxmin()}:")
    print(draws.loc[from_median.idxmin()].round(3))


if __name__ == "__main__":
    main()
