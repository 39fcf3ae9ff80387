"""Compare ppci_nb with DoubleML, EconML, genriesz and ppi_py on designs of known truth.

    pip install -e ".[lab,peers]"
    python -m benchmarks.compare --cache build/compare
    python -m benchmarks.compare smooth shift --methods ppci_nb --reps 500 --set method=tmle

Ratios are to the oracle on the same replications, with Monte Carlo standard errors in parentheses.
"silent misses" are intervals that miss the truth with no warning. Seconds are a fit's median CPU
time. The cache does not notice a change to a method's code: use --fresh after one.
"""

import argparse
import json
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from benchmarks.designs import DESIGNS
from benchmarks.options import add_set_flag
from benchmarks.peers import PEERS
from benchmarks.simulation import Sample
from benchmarks.tables import markdown

OURS = "ppci_nb"
METHODS = [OURS, *PEERS]
Z_95 = 1.959964


def fit(method: str, sample: Sample, seed: int, options: dict[str, Any]) -> dict[str, Any]:
    if method in PEERS:
        estimate, low, high = map(float, PEERS[method].fit(sample, seed))
        return {"estimate": estimate, "low": low, "high": high}
    import ppci_nb as ppci

    result = ppci.estimate(sample.data, sample.unlabeled, **sample.arguments, seed=seed, **options)
    low, high = map(float, result.ci)
    warnings = list(map(str, result.warnings))
    return {"estimate": float(result.estimate), "low": low, "high": high, "warnings": warnings}


def replicate(name: str, method: str, seed: int, options: dict[str, Any]) -> dict[str, Any]:
    """One record. A refusal of the data is recorded; any other failure stops the run."""
    sample = DESIGNS[name].draw(seed)
    record = {"seed": seed, "oracle": sample.oracle, "oracle_se": sample.oracle_se}
    start = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            record |= fit(method, sample, seed, options)
        except ValueError as error:
            print(f"{method} failed on {name}, seed {seed}: {error}", file=sys.stderr)
            record["error"] = str(error)
    return record | {"seconds": time.process_time() - start}


def cache_file(folder: Path, name: str, method: str, options: dict[str, Any]) -> Path:
    # The oracle's first estimate changes whenever the design does, which retires the old records.
    design = f"{name}@{DESIGNS[name].draw(0).oracle:.8f}"
    settings = [f"{key}={value}" for key, value in sorted(options.items())]
    return folder / method / (quote(",".join([design, *settings]), safe="@=,") + ".jsonl")


def collect(
    name: str, method: str, options: dict[str, Any], args: argparse.Namespace
) -> pd.DataFrame:
    """The first `args.reps` replications, from the cache where it has them."""
    path = cache_file(args.cache, name, method, options)
    path.parent.mkdir(parents=True, exist_ok=True)
    if method in args.fresh:
        path.unlink(missing_ok=True)
    with path.open("a+", encoding="utf-8") as file:
        file.seek(0)
        records = {record["seed"]: record for record in map(json.loads, file)}
        cached_only = method in args.cached_only
        seeds = [] if cached_only else [seed for seed in range(args.reps) if seed not in records]
        tasks = (delayed(replicate)(name, method, seed, options) for seed in seeds)
        for record in Parallel(args.jobs, return_as="generator")(tasks):
            records[record["seed"]] = record
            print(json.dumps(record), file=file, flush=True)
    return pd.DataFrame([record for seed, record in records.items() if seed < args.reps])


def ratio_of_means(top: pd.Series, bottom: pd.Series) -> tuple[float, float]:
    """With its standard error, by the delta method for paired draws."""
    ratio = top.mean() / bottom.mean()
    return ratio, (top - ratio * bottom).sem() / bottom.mean()


def score(records: pd.DataFrame, truth: float) -> dict[str, str]:
    if "estimate" not in records:
        return {"reps": f"{len(records)} failed" if len(records) else "not run"}
    fits = records.dropna(subset=["estimate", "low", "high"])
    failed = len(records) - len(fits)
    error = fits.estimate - truth
    covered = (fits.low <= truth) & (truth <= fits.high)
    mse, mse_se = ratio_of_means(error**2, (fits.oracle - truth) ** 2)
    width, width_se = ratio_of_means(fits.high - fits.low, 2 * Z_95 * fits.oracle_se)
    row = {
        "reps": f"{len(fits)} (+{failed} failed)" if failed else str(len(fits)),
        "coverage": f"{covered.mean():.3f} ({covered.sem():.3f})",
        "rmse/oracle": f"{np.sqrt(mse):.2f} ({mse_se / (2 * np.sqrt(mse)):.2f})",
        "width/oracle": f"{width:.2f} ({width_se:.2f})",
        "bias/sd": f"{error.mean() / error.std():+.2f}",
        "seconds": f"{fits.seconds.median():.2f}",
    }
    if "warnings" in fits:
        warned = fits.warnings.map(bool)
        row |= {
            "warns": f"{warned.mean():.2f}",
            "silent misses": f"{(~covered & ~warned).mean():.3f}",
        }
    return row


def compare(name: str, args: argparse.Namespace) -> list[dict[str, str]]:
    design = DESIGNS[name]
    rows, other_target = [], []
    for method in args.methods:
        if method in PEERS and not PEERS[method].applies(design):
            other_target.append(method)
            continue
        records = collect(name, method, dict(args.set) if method == OURS else {}, args)
        rows.append({"design": name, "method": method, **score(records, design.truth)})
        print(*rows[-1].values(), sep="  ", file=sys.stderr)
    if other_target:
        rows.append({"design": name, "method": ", ".join(other_target), "reps": "other target"})
    return rows


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    methods: dict[str, Any] = {"nargs": "+", "choices": METHODS, "metavar": "METHOD"}
    parser.add_argument("designs", nargs="*", help=f"any of {', '.join(DESIGNS)}; all by default")
    parser.add_argument("--methods", **methods, default=METHODS, help=", ".join(METHODS))
    parser.add_argument("--reps", type=int, default=100, help="replications of each design")
    parser.add_argument("--jobs", type=int, default=-1, help="processes; one a core by default")
    parser.add_argument("--cache", type=Path, help="a folder that keeps every replication")
    parser.add_argument(
        "--fresh", **methods, default=[], help="discard what is cached for these designs and --set"
    )
    parser.add_argument(
        "--cached-only", **methods, default=[], help="score what is cached, and run nothing more"
    )
    add_set_flag(parser)
    args = parser.parse_args()
    if unknown := [name for name in args.designs if name not in DESIGNS]:
        parser.error(f"there is no design named {', '.join(unknown)}")
    return args


def main() -> None:
    args = parse_arguments()
    with tempfile.TemporaryDirectory() as scratch:
        args.cache = args.cache or Path(scratch)
        print(markdown([row for name in args.designs or DESIGNS for row in compare(name, args)]))


if __name__ == "__main__":
    main()
