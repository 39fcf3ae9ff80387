"""A mean from few labels and one column of predictions, against PPI++.

    pip install -e ".[peers]"
    python -m benchmarks.few_labels [good judge_97 ...] [--labels 50 100] [--reps 400]

There are 5,000 unlabeled rows and no covariates. Both methods see the same samples, and the ratio
is of mean widths, with its Monte Carlo standard error in parentheses. Read it beside the coverages:
an interval that is too narrow wins on width. Samples that ppci_nb refuses are left out for both.
"""

import argparse
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import ppci_nb as ppci
from benchmarks.compare import ratio_of_means
from benchmarks.options import add_set_flag
from benchmarks.simulation import Generator, coin_flips
from benchmarks.tables import markdown

UNLABELED = 5000
PREVALENCE = 0.3
Pair = tuple[np.ndarray, np.ndarray]
"""Outcomes and their predictions."""


@dataclass(frozen=True)
class Kind:
    draw: Callable[[Generator, int], Pair]
    truth: float


def continuous(rng: Generator, size: int, correlation: float) -> Pair:
    signal, noise = rng.standard_normal((2, size))
    return correlation * signal + np.sqrt(1 - correlation**2) * noise, signal


def miscalibrated(rng: Generator, size: int) -> Pair:
    """As informative as the good predictions, but shifted, stretched and bent."""
    y, signal = continuous(rng, size, 0.9)
    return y, 2 + 3 * np.exp(0.7 * signal)


def probability(rng: Generator, size: int) -> Pair:
    chance = rng.beta(PREVALENCE, 1 - PREVALENCE, size)
    return coin_flips(rng, chance), chance


def judge(rng: Generator, size: int, accuracy: float) -> Pair:
    y = coin_flips(rng, np.full(size, PREVALENCE))
    return y, np.where(rng.random(size) < accuracy, y, 1 - y)


def amounts(rng: Generator, size: int) -> Pair:
    """Log-normal, with errors in proportion to the amount."""
    y, signal = continuous(rng, size, 0.85)
    return np.exp(y), np.exp(0.85 * signal)


KINDS = {
    "good": Kind(partial(continuous, correlation=0.9), 0.0),
    "weak": Kind(partial(continuous, correlation=0.4), 0.0),
    "useless": Kind(partial(continuous, correlation=0.0), 0.0),
    "miscalibrated": Kind(miscalibrated, 0.0),
    "probability": Kind(probability, PREVALENCE),
    "judge_80": Kind(partial(judge, accuracy=0.8), PREVALENCE),
    "judge_97": Kind(partial(judge, accuracy=0.97), PREVALENCE),
    "judge_99.5": Kind(partial(judge, accuracy=0.995), PREVALENCE),
    "amounts": Kind(amounts, float(np.exp(0.5))),
}


def replicate(name: str, n: int, seed: int, options: dict[str, Any]) -> dict[str, float] | None:
    """None if the sample is refused."""
    from ppi_py import ppi_mean_ci

    kind = KINDS[name]
    y, prediction = kind.draw(np.random.default_rng([n, seed]), n + UNLABELED)
    data = pd.DataFrame({"y": y[:n], "prediction": prediction[:n]})
    unlabeled = pd.DataFrame({"prediction": prediction[n:]})
    roles = {"outcome": "y", "estimand": ppci.Mean(), "predictions": "prediction"}
    with warnings.catch_warnings(action="ignore"):
        try:
            result = ppci.estimate(data, unlabeled, **roles | options)
        except ppci.InputError:
            return None
        peer = np.ravel(ppi_mean_ci(y[:n], prediction[:n], prediction[n:], alpha=0.05))
    record = {"warned": bool(result.warnings)}
    for who, (low, high) in {"our": result.ci, "peer": peer}.items():
        record |= {f"{who}_width": high - low, f"{who}_covers": low <= kind.truth <= high}
    return record


def compare(name: str, n: int, args: argparse.Namespace) -> dict[str, object]:
    seeds = range(args.first, args.first + args.reps)
    tasks = (delayed(replicate)(name, n, seed, dict(args.set)) for seed in seeds)
    fits = pd.DataFrame([record for record in Parallel(args.jobs)(tasks) if record])
    row = {"kind": name, "labels": f"{n:,}", "refusals": args.reps - len(fits)}
    if fits.empty:
        return row
    ratio, ratio_se = ratio_of_means(fits.our_width, fits.peer_width)
    return row | {
        "width/PPI++": f"{ratio:.3f} ({ratio_se:.3f})",
        "coverage": f"{fits.our_covers.mean():.3f}",
        "PPI++ coverage": f"{fits.peer_covers.mean():.3f}",
        "warns": f"{fits.warned.mean():.2f}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("kinds", nargs="*", help=f"any of {', '.join(KINDS)}; all by default")
    parser.add_argument("--labels", nargs="+", type=int, default=[50, 100, 300, 1000])
    parser.add_argument("--reps", type=int, default=200, help="replications of each row")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--jobs", type=int, default=-1, help="processes; one a core by default")
    add_set_flag(parser)
    args = parser.parse_args()
    if unknown := [name for name in args.kinds if name not in KINDS]:
        parser.error(f"there is no kind named {', '.join(unknown)}")
    print(markdown([compare(name, n, args) for name in args.kinds or KINDS for n in args.labels]))


if __name__ == "__main__":
    main()
