"""Speed, as ratios within one run. Use a quiet machine, and set no limit on threads.

    pip install -e ".[peers]"
    python -m benchmarks.speed [default linear ukl growth start]

Times are wall-clock medians, with the contenders taking turns after a warm-up. "Cores" is CPU time
over wall-clock time. Every fit uses five folds.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import ppci_nb as ppci
from benchmarks import peers
from benchmarks.designs import DESIGNS, normal
from benchmarks.simulation import Sample
from benchmarks.tables import markdown

Rows = list[dict[str, str]]
COLUMNS = 20
PENALTY = 1e-3
LINEAR = {"regression": "linear", "riesz": "linear", "loss": "squared"}


def race(jobs: Mapping[str, Callable[[], Any]], turns: int, in_process: bool = True) -> Rows:
    """Each job's time, and its ratio to that of the first."""
    wall: dict[str, list[float]] = {name: [] for name in jobs}
    cpu: dict[str, list[float]] = {name: [] for name in jobs}
    for _ in range(1 + turns):
        for name, job in jobs.items():
            start, cpu_start = time.perf_counter(), time.process_time()
            job()
            wall[name].append(time.perf_counter() - start)
            cpu[name].append(time.process_time() - cpu_start)
    seconds = {name: np.median(times[1:]) for name, times in wall.items()}
    first = next(iter(seconds.values()))
    cores = {name: np.median(cpu[name][1:]) / np.median(wall[name][1:]) for name in jobs}
    return [
        {"what": name, "seconds": f"{taken:.3g}", "times the first": f"{taken / first:.3g}"}
        | ({"cores": f"{cores[name]:.1f}"} if in_process else {})
        for name, taken in seconds.items()
    ]


def ours(sample: Sample, **options: Any) -> Callable[[], Any]:
    return partial(ppci.estimate, sample.data, sample.unlabeled, **sample.arguments, **options)


def wide(n: int, m: int = 0) -> Sample:
    """Columns are standardised, so that a penalty means the same to every package."""
    sample = replace(DESIGNS["smooth"], population=normal(COLUMNS), n=n, m=max(m, 2)).draw(0)
    z = sample.data.drop(columns=["y", "d"])
    data = ((z - z.mean()) / z.std(ddof=0)).join(sample.data[["d", "y"]])
    return replace(sample, data=data, unlabeled=sample.unlabeled if m else None)


def dictionary(data: pd.DataFrame) -> np.ndarray:
    """One arm's block of the linear dictionary."""
    return np.column_stack([np.ones(len(data)), data.drop(columns=["y", "d"])])


def against_doubleml(sample: Sample) -> dict[str, Callable[[], Any]]:
    from lightgbm import LGBMClassifier, LGBMRegressor

    stock = LGBMRegressor(n_jobs=1, verbose=-1), LGBMClassifier(n_jobs=1, verbose=-1)
    return {
        "ppci_nb": ours(sample),
        "DoubleML, tuned LightGBM": partial(peers.fit_doubleml, sample, 0),
        "DoubleML, LightGBM's defaults": partial(peers.fit_doubleml, sample, 0, *stock),
    }


def default(args: argparse.Namespace) -> Rows:
    """The default fit at n = 1,000, m = 10,000, against DoubleML on the labeled rows."""
    return race(against_doubleml(replace(DESIGNS["smooth"], m=10_000).draw(0)), args.turns)


def linear(args: argparse.Namespace) -> Rows:
    """Linear nuisances at n = {n:,} with 20 covariates, against the peers and the floor."""
    from sklearn.linear_model import LinearRegression, LogisticRegression

    sample = wide(args.n)
    learners = LinearRegression(), LogisticRegression()
    block, d = dictionary(sample.data), sample.data[["d"]].to_numpy()
    features = np.hstack([block * d, block * (1 - d)])
    jobs = {
        "ppci_nb": ours(sample, **LINEAR),
        "DoubleML": partial(peers.fit_doubleml, sample, 0, *learners),
        "EconML": partial(peers.fit_econml, sample, 0, *learners),
        "genriesz": partial(peers.fit_genriesz, sample, 0, degree=1),
        "one Gram matrix of the dictionary": lambda: features.T @ features,
    }
    return race(jobs, args.turns)


def ukl_objective(data: pd.DataFrame, alpha: np.ndarray) -> float:
    """The penalised objective at the coefficients behind `alpha`, with free intercepts."""
    block, total = dictionary(data), 0.0
    for arm in (0, 1):
        rows = data["d"].to_numpy() == arm
        dual = np.log(np.abs(alpha[rows]))
        beta = np.linalg.lstsq(block[rows], dual)[0]
        if not np.allclose(block[rows] @ beta, dual, atol=1e-6):
            raise RuntimeError("These weights are not log-linear in the shared dictionary.")
        total += np.exp(dual).sum() / len(data) - block.mean(axis=0) @ beta
        total += PENALTY * (beta[1:] @ beta[1:]) / 2
    return total


def ukl(args: argparse.Namespace) -> Rows:
    """UKL at n = {n:,}, with one dictionary and penalty. Objectives are of a fit to all rows.

    The objective leaves the intercepts unpenalised, as ppci_nb does; genriesz penalises them.
    """
    import genriesz as grr

    sample = wide(args.n)
    settings = {"dictionary": "linear", "loss": "ukl", "penalty": PENALTY}
    generator = grr.UKLGenerator(C=0.0, branch_fn=lambda row: int(row[0] == 1))
    jobs = {
        "ppci_nb": ours(sample, regression="linear", riesz=ppci.Riesz(**settings)),
        "genriesz": partial(peers.fit_genriesz, sample, 0, 1, generator, PENALTY),
    }
    rows = race(jobs, args.turns)

    balancer = ppci.RieszRegression(ppci.ATE("d"), **settings).fit(sample.data.drop(columns="y"))
    x = np.column_stack([sample.data["d"], dictionary(sample.data)[:, 1:]])
    model = grr.GRRGLM(
        basis=grr.TreatmentInteractionBasis(base_basis=grr.PolynomialBasis(degree=1)),
        generator=generator,
        functional=grr.ATEFunctional(),
        lam=PENALTY,
    )
    model.fit(x)
    weights = np.asarray(balancer.weights_), model.predict_alpha(x)
    for row, alpha in zip(rows, weights, strict=True):
        row["objective"] = f"{ukl_objective(sample.data, alpha):.10f}"
    return rows


def growth(args: argparse.Namespace) -> Rows:
    """Ten times the labeled rows, and ten times the unlabeled rows, with linear nuisances."""
    rows = []
    for sizes in ([(args.n, 0), (10 * args.n, 0)], [(1000, args.n), (1000, 10 * args.n)]):
        jobs = {f"n = {n:,}, m = {m:,}": ours(wide(n, m), **LINEAR) for n, m in sizes}
        rows += race(jobs, args.turns)
    return rows


def start(args: argparse.Namespace) -> Rows:
    """Starting a new process, with bytecode compiled."""
    commands = {
        "import pandas": ["-c", "import pandas"],
        "import ppci_nb": ["-c", "import ppci_nb"],
        "ppci --help": [os.path.join(os.path.dirname(sys.executable), "ppci"), "--help"],
        "Python alone": ["-c", "pass"],
    }
    with tempfile.TemporaryDirectory() as bytecode:
        # The warm-up compiles into this folder, and so leaves the installation as it was.
        environment = os.environ | {"PYTHONPYCACHEPREFIX": bytecode, "PYTHONDONTWRITEBYTECODE": ""}
        run = partial(subprocess.check_output, env=environment)
        jobs = {name: partial(run, [sys.executable, *words]) for name, words in commands.items()}
        return race(jobs, args.turns, in_process=False)


def main() -> None:
    parts = {part.__name__: part for part in (default, linear, ukl, growth, start)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", default=list(parts), help="all by default")
    parser.add_argument("--n", type=int, default=100_000, help="rows, where size is the point")
    parser.add_argument("--turns", type=int, default=3, help="timed runs of each contender")
    args = parser.parse_args()
    if unknown := [name for name in args.parts if name not in parts]:
        parser.error(f"there is no part named {', '.join(unknown)}")
    warnings.simplefilter("ignore")
    for name in args.parts:
        title = " ".join(str(parts[name].__doc__).format(n=args.n).split())
        print(title, markdown(parts[name](args)), "", sep="\n\n", end="", flush=True)


if __name__ == "__main__":
    main()
