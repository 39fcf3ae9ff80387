"""Coverage with predictions, clusters, weights, groups, the ATT and several arms.

python -m benchmarks.studies                      # every case, default learners
python -m benchmarks.studies clusters --reps 1000 --set regression=linear riesz=linear
"""

import argparse
import time
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from benchmarks.studies_designs import CASES, Case
from benchmarks.tables import markdown
from ppci_nb.analysis import infer
from ppci_nb.core.estimates import Estimates
from ppci_nb.core.groups import compare_groups

LEVEL = 0.95


def both_methods(arguments: dict[str, Any]) -> dict[str, Estimates]:
    return {method: infer(**arguments, method=method).estimates for method in ("ee", "tmle")}


def replicate(case: Case, seed: int, options: dict[str, str]) -> list[dict[str, Any]]:
    start, records = time.process_time(), []
    for method, estimates in both_methods(case.draw(seed) | options).items():
        low, high = estimates.intervals(LEVEL)[0]
        record = {
            "method": method,
            "error": estimates.values[0] - case.truth,
            "se": estimates.se[0],
            "covered": low <= case.truth <= high,
            "width": high - low,
            "seconds": time.process_time() - start,
        }
        if groups := compare_groups(estimates, LEVEL, seed):
            frame, truth = groups.frame, np.array(case.group_truth)
            record["each"] = np.mean((frame.low <= truth) & (truth <= frame.high))
            record["all"] = all(
                (frame.simultaneous_low <= truth) & (truth <= frame.simultaneous_high)
            )
            if truth.ndim == 0:
                record["rejected"] = groups.equality.p_value < 1 - LEVEL
        records.append(record)
    return records


def summarise(name: str, records: pd.DataFrame) -> dict[str, str]:
    ee, tmle = (records[records.method == method] for method in ("ee", "tmle"))

    def both(column: str) -> str:
        return f"{ee[column].mean():.3f}, {tmle[column].mean():.3f}"

    row = {
        "case": name,
        "coverage (EE, TMLE)": both("covered"),
        "bias/sd": f"{ee.error.mean() / ee.error.std():.2f}",
        "sd": f"{ee.error.std():.3f}",
        "mean se": f"{ee.se.mean():.3f}",
        "width": f"{ee.width.mean():.3f}",
        "seconds": f"{ee.seconds.mean():.2f}",
    }
    titles = {"each": "each group", "all": "all groups", "rejected": "false rejections"}
    return row | {title: both(column) for column, title in titles.items() if column in records}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("cases", nargs="*", help=f"the start of any of {', '.join(CASES)}")
    parser.add_argument("--reps", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--set", nargs="+", default=[], metavar="OPTION=TEXT")
    args = parser.parse_args()
    names = [name for name in CASES if name.startswith(tuple(args.cases or [""]))]
    if not names:
        parser.error("no case has such a name")
    options = dict(pair.split("=", 1) for pair in args.set)
    seeds, rows = range(args.first_seed, args.first_seed + args.reps), []
    for name in names:
        runs = Parallel(args.jobs)(delayed(replicate)(CASES[name], s, options) for s in seeds)
        rows.append(summarise(name, pd.DataFrame([record for run in runs for record in run])))
    print(markdown(rows))


if __name__ == "__main__":
    main()
