"""Time and peak memory with unlabeled rows that stay on disk, and growth with the rows.

    python -m benchmarks.scale stream --rows 20e6 [--learners linear] [--source csv] [--workers 2]
    python -m benchmarks.scale stream --rows 20e6 --source one-table
    python -m benchmarks.scale growth [--learners linear]

Each fit runs in a fresh process. Peak memory is that process's whole resident size, imports
included, and leaves out any workers. Rows are written to a temporary folder, which is deleted.
Beyond 20 million, the Parquet files are links to earlier ones, so that a billion rows take 1 GB.
"""

import argparse
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

import ppci_nb as ppci
from benchmarks.tables import markdown

COVARIATES = 6
FILE_ROWS, DISTINCT_FILES = 1_000_000, 20
TRUTH = 1.0


def covariates(rows: int, seed: int) -> pd.DataFrame:
    z = np.random.default_rng(seed).standard_normal((COVARIATES, rows))
    return pd.DataFrame({f"z{j}": column for j, column in enumerate(z)})


def labeled(rows: int) -> pd.DataFrame:
    z, rng = covariates(rows, seed=0), np.random.default_rng(1)
    d = rng.binomial(1, 1 / (1 + np.exp(0.5 * z.z1 - 0.5 * z.z0)))
    return z.assign(d=d, y=np.sin(z.z0) + z.z1 + d * (TRUTH + z.z2) + rng.normal(size=rows))


def write(folder: Path, rows: int, source: str, labels: int = 0) -> Path:
    sizes = [min(FILE_ROWS, rows - start) for start in range(0, rows, FILE_ROWS)]

    def table(number: int) -> pa.Table:
        some = covariates(sizes[number], seed=2 + number * FILE_ROWS)
        if source == "one-table":
            some = some.assign(d=np.arange(len(some)) % 2, y=np.nan)
        return pa.table(some)

    if source == "csv":
        with pa.csv.CSVWriter(folder / "pool.csv", pa.table(covariates(1, 0)).schema) as writer:
            for number in range(len(sizes)):
                writer.write(table(number))
        return folder / "pool.csv"
    if source == "one-table":
        labeled(labels).to_parquet(folder / "labeled.parquet")
    for number, size in enumerate(sizes):
        path = folder / f"part-{number}.parquet"
        if number >= DISTINCT_FILES and size == FILE_ROWS:
            path.hardlink_to(folder / f"part-{number % DISTINCT_FILES}.parquet")
        else:
            pa.parquet.write_table(table(number), path, use_dictionary=False)
    return folder


def peak_megabytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024)


def measure(n: int, path: Path, arguments: argparse.Namespace) -> dict[str, object]:
    options = {"outcome": "y", "estimand": ppci.ATE("d")}
    options |= {"regression": arguments.learners, "riesz": arguments.learners}
    data, unlabeled = (path, None) if arguments.source == "one-table" else (labeled(n), path)
    with ExitStack() as stack:
        if arguments.workers:
            from distributed import Client
            from joblib import parallel_config

            cluster = {"n_workers": arguments.workers, "threads_per_worker": 1}
            stack.enter_context(Client(host="127.0.0.1", dashboard_address=None, **cluster))
            stack.enter_context(parallel_config(backend="dask"))
        if arguments.source == "dask":
            import dask.dataframe

            unlabeled = dask.dataframe.read_parquet(path)
        ppci.estimate(labeled(200), covariates(200, 1), **options)  # imports are not timed
        wall, cpu = time.perf_counter(), time.process_time()
        result = ppci.estimate(data, unlabeled, **options)
        wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    return {
        "Labeled": f"{n:,}",
        "Unlabeled": f"{result.n_unlabeled:,}",
        "Seconds": round(wall, 2),
        "CPU seconds": round(cpu, 2),
        "Rows a second": f"{result.n_unlabeled / wall:,.0f}",
        "Peak MB": round(peak_megabytes()),
        f"Estimate (truth {TRUTH:g})": f"{result.estimate:.8f} ± {result.se:.3f}",
    }


def run(n: int, m: int, arguments: argparse.Namespace) -> dict[str, object]:
    with tempfile.TemporaryDirectory() as folder:
        # A child inherits its parent's peak, so the parent leaves even the writing to a child.
        path = in_child(write, Path(folder), m, arguments.source, n)
        return in_child(measure, n, path, arguments)


def in_child(function, *arguments):
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as child:
        return child.submit(function, *arguments).result()


def growth(arguments: argparse.Namespace) -> list[dict[str, object]]:
    n, m = int(arguments.labeled), int(arguments.rows)
    rows = []
    for sizes in ([(n, m // 10), (n, m)], [(10 * n, 10_000), (100 * n, 10_000)]):
        small, large = (run(*size, arguments) for size in sizes)
        ratio = large["CPU seconds"] / small["CPU seconds"]
        rows += [small, large | {"CPU ratio": round(ratio, 1)}]
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("study", choices=["stream", "growth"])
    parser.add_argument("--rows", type=float, default=20e6, help="unlabeled rows")
    parser.add_argument("--labeled", type=float, default=1000, help="labeled rows")
    parser.add_argument("--learners", choices=["auto", "linear"], default="auto")
    parser.add_argument(
        "--source", choices=["parquet", "csv", "dask", "one-table"], default="parquet"
    )
    parser.add_argument("--workers", type=int, default=0, help="processes of a local cluster")
    arguments = parser.parse_args()
    if arguments.study == "growth":
        print(markdown(growth(arguments)))
    else:
        print(markdown([run(int(arguments.labeled), int(arguments.rows), arguments)]))


if __name__ == "__main__":
    main()
