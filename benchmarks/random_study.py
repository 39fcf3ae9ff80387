"""The defaults against an oracle on random studies, with one sample of each.

    python -m benchmarks.random_study --first 0 --count 400 --rows build/random.csv
    python -m benchmarks.random_study --hard --count 140 --set method=tmle
    python -m benchmarks.random_study --oracle-only --count 1000

Errors and widths are in units of each study's oracle standard error, so studies count equally.
A "silent miss" is over 3.5 of the fit's own standard errors from the truth, with no warning.
A "blow-up" is over 5 times the oracle's width, or over 10 of its standard errors from the truth.
A refusal counts against coverage, and is left out of the ratios. Seconds are CPU time.
Report on seeds that played no part in choosing the defaults.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from textwrap import shorten
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from tqdm import tqdm

import ppci_nb as ppci
from benchmarks.compare import Z_95
from benchmarks.mixed_table import warm_up
from benchmarks.options import add_set_flag
from benchmarks.random_designs import Study, draw
from benchmarks.tables import markdown

BANDS = {"under 500": 500, "500 to 1,499": 1500, "1,500 to 3,999": 4000, "4,000 and up": np.inf}
TRAITS = ["estimand", "labeling", "labels", "sampling", "stress", "description"]
WORST = 10
Summary = Callable[[pd.DataFrame], dict[str, object]]


def fit(study: Study, options: dict[str, Any]) -> dict[str, Any]:
    """A refusal of the data is recorded; any other failure stops the run."""
    warm_up()
    start = time.process_time()
    record = dict.fromkeys(["error", "z", "width"], np.nan) | {"covered": False, "warned": False}
    try:
        with warnings.catch_warnings(action="ignore"):
            result = ppci.estimate(study.data, study.unlabeled, **study.arguments | options)
    except ppci.InputError as refusal:
        record |= {"refused": True, "message": str(refusal)}
    else:
        low, high = result.ci
        record |= {
            "error": (result.estimate - study.truth) / study.oracle_se,
            "z": (result.estimate - study.truth) / result.se,
            "width": (high - low) / (2 * Z_95 * study.oracle_se),
            "covered": low <= study.truth <= high,
            "warned": bool(result.warnings),
            "refused": False,
            "message": str(next(iter(result.warnings), "")),
        }
    return record | {"seconds": time.process_time() - start}


def run(seed: int, args: argparse.Namespace) -> dict[str, Any]:
    start = time.process_time()
    try:
        study = draw(seed, args.hard)
        record = {"seed": seed} | {trait: getattr(study, trait) for trait in TRAITS}
        record["oracle_error"] = (study.oracle - study.truth) / study.oracle_se
        record["draw_seconds"] = time.process_time() - start
        return record if args.oracle_only else record | fit(study, dict(args.set))
    except Exception as error:
        error.add_note(f"In the study with seed {seed}.")
        raise


def _rms(values: pd.Series) -> float:
    return float(np.sqrt((values**2).mean()))


def oracle_summary(records: pd.DataFrame) -> dict[str, object]:
    error = records.oracle_error
    return {
        "oracle coverage": f"{(error.abs() <= Z_95).mean():.3f}",
        "bias/se": f"{error.mean():+.2f} ({error.sem():.2f})",
        "rmse/se": f"{_rms(error):.2f}",
        "seconds to draw": f"{records.draw_seconds.mean():.2f}",
    }


def fit_summary(records: pd.DataFrame) -> dict[str, object]:
    fits = records[~records.refused]
    # Written so that an estimate or a width that is not a number counts as a blow-up.
    sane = (fits.width <= 5) & (fits.error.abs() <= 10)
    return {
        "coverage": f"{records.covered.mean():.3f}",
        "oracle coverage": oracle_summary(records)["oracle coverage"],
        "rmse/oracle": f"{_rms(fits.error) / _rms(fits.oracle_error):.2f}",
        "width/oracle": f"{fits.width.median():.2f}",
        "warns": f"{fits.warned.mean():.2f}",
        "silent misses": ((fits.z.abs() > 3.5) & ~fits.warned).sum(),
        "blow-ups": (~sane).sum(),
        "refusals": records.refused.sum(),
        "mean seconds": f"{records.seconds.mean():.2f}",
        "worst seconds": f"{records.seconds.max():.1f}",
    }


def breakdown(records: pd.DataFrame, summary: Summary) -> list[dict[str, object]]:
    bands = pd.cut(records.labels, [0, *BANDS.values()], right=False, labels=list(BANDS))
    rows = [{"by": "all", "group": "", "studies": len(records)} | summary(records)]
    for trait in (records.estimand, records.labeling, bands, records.sampling, records.stress):
        if trait.nunique() > 1:
            rows += [
                {"by": trait.name, "group": name, "studies": len(group)} | summary(group)
                for name, group in records.groupby(trait, observed=True)
            ]
    return rows


def worst(records: pd.DataFrame) -> list[dict[str, object]]:
    """Refusals, then the fits that stray furthest from the oracle's estimate or its width."""
    distance = np.maximum((records.error - records.oracle_error).abs(), records.width - 1)
    return [
        {
            "seed": record.seed,
            "error": f"{record.error:+.1f}",
            "oracle's": f"{record.oracle_error:+.1f}",
            "width": f"{record.width:.2f}",
            "seconds": f"{record.seconds:.1f}",
            "study": record.description,
            "refusal or first warning": shorten(record.message, 120),
        }
        for record in records.loc[distance.fillna(np.inf).nlargest(WORST).index].itertuples()
    ]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=200, help="studies")
    parser.add_argument("--hard", action="store_true", help="let one stress dominate each study")
    parser.add_argument("--oracle-only", action="store_true", help="check the studies themselves")
    parser.add_argument("--jobs", type=int, default=-1, help="processes; one a core by default")
    parser.add_argument("--rows", type=Path, metavar="FILE.csv", help="save a row for each study")
    add_set_flag(parser)
    args = parser.parse_args()
    if args.count < 1 or args.first < 0:
        parser.error("--count must be positive, and --first not negative")
    if args.rows:
        args.rows.parent.mkdir(parents=True, exist_ok=True)

    tasks = (delayed(run)(seed, args) for seed in range(args.first, args.first + args.count))
    finished = Parallel(args.jobs, return_as="generator")(tasks)
    records = pd.DataFrame(list(tqdm(finished, total=args.count, disable=None, leave=False)))
    if args.rows:
        records.to_csv(args.rows, index=False)
    print(markdown(breakdown(records, oracle_summary if args.oracle_only else fit_summary)))
    if not args.oracle_only:
        print("", "The worst studies", "", markdown(worst(records)), sep="\n")


if __name__ == "__main__":
    main()
