"""How a default fit's time and memory grow with ten times the rows, the columns or the levels.

    python -m benchmarks.growth [--rows 5000] [--columns 10] [--levels 20] [--set method=tmle]

Each fit runs in a fresh process, and ratios are to the base size in the same run. Peak memory is
the whole process's, imports and table included. "Added MB" is how far the fit raised that peak. The
error is in the fit's own standard errors: beyond 3 or so, the answer is wrong, however fast.
"""

import argparse
import time
import warnings
from typing import Any

import ppci_nb as ppci
from benchmarks.mixed_table import MIN_COLUMNS, TRUTH, mixed_table, warm_up
from benchmarks.options import add_set_flag
from benchmarks.scale import in_child, peak_megabytes
from benchmarks.tables import markdown


def measure(size: dict[str, int], options: dict[str, Any]) -> dict[str, float]:
    warm_up()
    data = mixed_table(size["rows"], size["columns"], [size["levels"]])
    before, start = peak_megabytes(), time.process_time()
    with warnings.catch_warnings(action="ignore"):
        result = ppci.estimate(data, outcome="y", estimand=ppci.ATE("d"), **options)
    return {
        "seconds": time.process_time() - start,
        "peak": peak_megabytes(),
        "added": peak_megabytes() - before,
        "error": (result.estimate - TRUTH) / result.se,
        "se": result.se,
        "warnings": len(result.warnings),
    }


def describe(
    size: dict[str, int], fit: dict[str, float], base: dict[str, float]
) -> dict[str, object]:
    return {name.capitalize(): f"{count:,}" for name, count in size.items()} | {
        "CPU seconds": f"{fit['seconds']:.2f}",
        "CPU ratio": f"{fit['seconds'] / base['seconds']:.1f}",
        "Peak MB": round(fit["peak"]),
        "Peak ratio": f"{fit['peak'] / base['peak']:.1f}",
        "Added MB": round(fit["added"]),
        "Error/se": f"{fit['error']:+.1f}",
        "se": f"{fit['se']:.3f}",
        "Warnings": fit["warnings"],
    }


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--rows", type=int, default=5000, help="labeled rows at the base size")
    parser.add_argument("--columns", type=int, default=10, help="columns besides the category")
    parser.add_argument("--levels", type=int, default=20, help="levels of the category")
    add_set_flag(parser)
    args = parser.parse_args()
    if args.columns < MIN_COLUMNS:
        parser.error(f"the outcome needs at least {MIN_COLUMNS} columns")
    base = {"rows": args.rows, "columns": args.columns, "levels": args.levels}
    sizes = [base, *(base | {name: 10 * count} for name, count in base.items())]
    fits = [in_child(measure, size, dict(args.set)) for size in sizes]
    print(markdown([describe(size, fit, fits[0]) for size, fit in zip(sizes, fits, strict=True)]))


if __name__ == "__main__":
    main()
