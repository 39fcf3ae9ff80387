"""How a default fit's time and memory grow with ten times as much of one thing.

    python -m benchmarks.growth [rows columns levels groups periods outcomes quantiles]

Each fit runs in a fresh process, and ratios are to the smaller size in the same run. Peak memory is
the whole process's, imports and table included.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import ppci_nb as ppci
from benchmarks.costs import cohorts
from benchmarks.mixed_table import mixed_table, warm_up
from benchmarks.scale import in_child, peak_megabytes
from benchmarks.tables import markdown

Job = Callable[[], Any]


def effect(rows: int = 5000, columns: int = 10, levels: int = 20, **options: Any) -> Job:
    ask = {"outcome": "y", "estimand": ppci.ATE("d")} | options
    return partial(ppci.estimate, mixed_table(rows, columns, [levels]), **ask)


def outcomes(count: int) -> Job:
    table, rng = mixed_table(2000, 10, [20]), np.random.default_rng(0)
    more = {f"y{j}": table.y + rng.normal(size=len(table)) for j in range(count)}
    table = table.drop(columns="y").assign(**more)
    return partial(ppci.estimate, table, outcome=list(more), estimand=ppci.ATE("d"))


def quantiles(count: int) -> Job:
    return effect(2000, estimand=ppci.Quantile(np.linspace(0.1, 0.9, count), "d"))


GROWING: dict[str, tuple[int, Callable[[int], Job]]] = {
    "rows": (5000, lambda count: effect(rows=count)),
    "columns": (10, lambda count: effect(columns=count)),
    "levels": (20, lambda count: effect(levels=count)),
    "groups": (5, lambda count: effect(levels=count, by="category0")),
    "periods": (6, lambda count: cohorts(count, starts=4)["ours"]),
    "outcomes": (2, outcomes),
    "quantiles": (3, quantiles),
}


def measure(name: str, count: int) -> tuple[float, float]:
    job = GROWING[name][1](count)
    warm_up()
    start = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        job()
    return time.process_time() - start, peak_megabytes()


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", default=list(GROWING), help="all by default")
    rows = []
    for name in parser.parse_args().names:
        count = GROWING[name][0]
        small, large = (in_child(measure, name, size) for size in (count, 10 * count))
        rows.append(
            {
                "Ten times the": f"{name}, from {count:,}",
                "CPU seconds": f"{small[0]:.1f} to {large[0]:.1f}",
                "Ratio": f"{large[0] / small[0]:.1f}",
                "Peak MB": f"{small[1]:,.0f} to {large[1]:,.0f}",
            }
        )
    print(markdown(rows))


if __name__ == "__main__":
    main()
