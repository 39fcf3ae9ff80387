"""Planned widths against simulated ones, and the coverage of sensitivity bounds.

python -m benchmarks.studies_followups plan --reps 20
python -m benchmarks.studies_followups bounds --reps 200
"""

import argparse
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

import ppci_nb as ppci
from benchmarks.studies_designs import CASES, Case, Frame, Generator, observational
from benchmarks.tables import markdown
from ppci_nb.analysis import analyse

_TWO = Case(observational, "two tables", 500, 1000)
PLANS = {
    "two tables": (_TWO, [(250, 1000), (2000, 1000), (500, 10_000)]),
    "labels alone": (replace(_TWO, layout="labeled", m=0), [(1000, 4000)]),
    "shift": (replace(_TWO, options={"target": "unlabeled"}), [(1500, 500)]),
    "one table, selective": (replace(CASES["weights_one"], n=500, m=2000), [(1500, 4000)]),
    "predictions": (replace(CASES["predictions_two"], n=300, m=700), [(900, 2000)]),
    "clusters": (CASES["clusters_labeled"], [(2400, 0)]),
}


def _fit(name: str, case: Case, seed: int, options: dict[str, str]) -> ppci.Result:
    arguments = case.draw(seed) | options
    if name == "shift":
        arguments["unlabeled"] = arguments["unlabeled"].assign(x1=lambda rows: rows.x1 + 0.5)
    return analyse(**arguments)


def plans(reps: int, options: dict[str, str]) -> list[dict[str, str]]:
    """The mean width that pilots predict, and the mean width of studies of that size."""
    rows = []
    for name, (case, sizes) in PLANS.items():
        pilots = [_fit(name, case, seed, options) for seed in range(reps)]
        for n, m in sizes:
            layout = "two tables" if case.layout == "labeled" and m else case.layout
            later = replace(case, n=n, m=m, layout=layout)
            fits = [_fit(name, later, reps + seed, options) for seed in range(reps)]
            actual = np.array([fit.ci[1] - fit.ci[0] for fit in fits])
            planned = np.array([pilot.plan(n, m).summary().width.item() for pilot in pilots])
            ratio = planned.mean() / actual.mean()
            noise = np.hypot(*(w.std(ddof=1) / w.mean() for w in (planned, actual))) / np.sqrt(reps)
            rows.append(
                {
                    "pilot": f"{name}, {case.n} + {case.m}",
                    "planned for": f"{n} + {m}",
                    "planned": f"{planned.mean():.3f}",
                    "simulated": f"{actual.mean():.3f}",
                    "ratio (se)": f"{ratio:.2f} ({ratio * noise:.2f})",
                }
            )
    return rows


# Two fair coins: x is observed and u is hidden.
def _propensity(x: Any, u: Any) -> Any:
    return 0.2 + 0.2 * x + 0.4 * u


def _response(d: Any, x: Any, u: Any) -> Any:
    return x + u + d * (1 + 2 * x)


def confounded(rng: Generator, size: int) -> Frame:
    x, u = rng.integers(2, size=(2, size))
    d = (rng.random(size) < _propensity(x, u)).astype(int)
    return Frame({"x": x, "d": d, "y": _response(d, x, u) + rng.standard_normal(size)})


def true_confounding() -> tuple[float, float, float, tuple[float, float]]:
    """cf_y, cf_d and rho of u, and the bounds that they give, by enumerating the population."""
    cells = pd.DataFrame(product((0, 1), repeat=3), columns=["d", "x", "u"])
    chance = _propensity(cells.x, cells.u)
    mass = (cells.d * chance + (1 - cells.d) * (1 - chance)) / 4
    gamma, alpha = _response(cells.d, cells.x, cells.u), (2 * cells.d - 1) / (4 * mass)

    def short(values: pd.Series) -> pd.Series:
        keys = [cells.d, cells.x]
        return (mass * values).groupby(keys).transform("sum") / mass.groupby(keys).transform("sum")

    on_y, on_d = gamma - short(gamma), alpha - short(alpha)
    bias, lost_y, lost_d = mass @ (on_y * on_d), mass @ on_y**2, mass @ on_d**2
    centre = mass @ (short(alpha) * short(gamma))
    strengths = lost_y / (1 + lost_y), lost_d / (mass @ alpha**2), bias / np.sqrt(lost_y * lost_d)
    return (*strengths, (centre - abs(bias), centre + abs(bias)))


def bounds(reps: int, options: dict[str, str]) -> list[dict[str, str]]:
    """At the confounder's true strength, the true effect of 2 is the lower bound itself."""
    cf_y, cf_d, rho, (lower, upper) = true_confounding()
    assert np.isclose(lower, 2)
    rows = []
    for layout in ("one table", "two tables"):
        case = Case(confounded, layout, 600, 1200)
        fits = [analyse(**case.draw(seed) | options) for seed in range(reps)]
        low, high = np.array([fit.sensitivity(cf_y, cf_d, rho=rho).ci for fit in fits]).T
        plain = np.mean([fit.ci[0] <= 2 <= fit.ci[1] for fit in fits])
        rows.append(
            {
                "layout": layout,
                "plain interval covers the effect": f"{plain:.3f}",
                "widened one covers the effect": f"{np.mean((low <= 2) & (high >= 2)):.3f}",
                "and both bounds": f"{np.mean((low <= lower) & (upper <= high)):.3f}",
            }
        )
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("study", choices=["plan", "bounds"])
    parser.add_argument("--reps", type=int, default=20)
    parser.add_argument("--set", nargs="+", default=[], metavar="OPTION=TEXT")
    args = parser.parse_args()
    options = dict(pair.split("=", 1) for pair in args.set)
    print(markdown((plans if args.study == "plan" else bounds)(args.reps, options)))


if __name__ == "__main__":
    main()
