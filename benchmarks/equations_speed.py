"""CPU time of a regression with 10 terms and 1,000 labels, beside ppi_py, as the rows grow.

    pip install -e ".[peers]"
    python -m benchmarks.equations_speed [--rows 100000 1000000]

Each time is the least of three calls.
"""

import argparse
import time
from collections.abc import Callable
from timeit import repeat

import numpy as np
import pandas as pd

import ppci_nb as ppci
from benchmarks import ppi_peer
from benchmarks.tables import markdown
from ppci_nb.analysis import analyse

TERMS, LABELS = [f"x{number}" for number in range(10)], 1_000


def seconds(call: Callable[[], object]) -> float:
    return min(repeat(call, timer=time.process_time, repeat=3, number=1))


def measure(family: str, unlabeled: int) -> tuple[float, float]:
    rng, size = np.random.default_rng(0), LABELS + unlabeled
    table = pd.DataFrame(rng.normal(size=(size, len(TERMS))), columns=TERMS)
    b, is_labeled = np.column_stack([table, np.ones(size)]), np.arange(size) < LABELS
    y = b[:, :-1] @ np.linspace(-0.5, 0.5, len(TERMS)) + rng.logistic(size=size)
    predicted = y + 0.3 + rng.normal(size=size)
    if family == "logistic":
        y, predicted = 1.0 * (y > 0), 1.0 * (predicted > 0)
    table = table.assign(y=np.where(is_labeled, y, np.nan), predicted=predicted)
    estimand = ppci.Coefficients(TERMS, family)
    return (
        seconds(lambda: analyse(table, outcome="y", estimand=estimand, predictions="predicted")),
        seconds(lambda: ppi_peer.coefficients(family, b, y, predicted, is_labeled)),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", nargs="+", type=int, default=[100_000, 1_000_000])
    sizes, rows = parser.parse_args().rows, []
    for family in ("linear", "logistic"):
        times = [measure(family, size) for size in sizes]
        rows += [
            {
                "family": family,
                "predictions": f"{size:,}",
                "CPU s": f"{ours:.2f}",
                "over the first size": f"{ours / times[0][0]:.1f}",
                "over ppi_py": f"{ours / theirs:.1f}",
            }
            for size, (ours, theirs) in zip(sizes, times, strict=True)
        ]
    print(markdown(rows))


if __name__ == "__main__":
    main()
