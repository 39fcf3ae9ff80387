"""The defaults on public studies, against published figures.

    python -m benchmarks.real_data FOLDER [STUDY ...] [--set option=value]

FOLDER holds the files below, which are not part of this project.

    sipp1991_401k.csv  US Census SIPP 1991, from the repository VC2015/DMLonGitHub
    nhefs.csv          US National Center for Health Statistics, from the package causallib
    cattaneo2.csv      Cattaneo (2010), from the package statsmodels
    lalonde.csv        LaLonde (1986) and Dehejia and Wahba (1999), from xuyiqing/lalonde, with
                       the column `sample` saying nsw, cps or psid
    ihdp_100.csv.gz    Hill (2011), from victor5as/RieszLearning: the first 100 replications, with
                       the columns rep, y, t, mu0, mu1 and x1 to x25
"""

import argparse
import time
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import ppci_nb as ppci
from benchmarks.options import add_set_flag
from benchmarks.tables import markdown


@dataclass(frozen=True)
class Study:
    file: str
    outcome: str
    estimand: Any
    covariates: str
    reference: float
    reference_se: float
    source: str
    rows: str = ""
    """A query that selects the rows."""


STUDIES = {
    "401k": Study(
        "sipp1991_401k.csv",
        "net_tfa",
        ppci.ATE("e401"),
        "age inc educ fsize marr twoearn db pira hown",
        8102,
        1121,
        "DoubleML's docs, forests",
    ),
    "nhefs": Study(
        "nhefs.csv",
        "wt82_71",
        ppci.ATE("qsmk"),
        "sex race age education smokeintensity smokeyrs exercise active wt71",
        3.496,
        0.526,
        "Hernán and Robins, weighting",
    ),
    "birth_weight": Study(
        "cattaneo2.csv",
        "bweight",
        ppci.ATE("mbsmoke"),
        "prenatal1 mmarried mage fbaby medu",
        -230.99,
        26.21,
        "Stata's teffects, AIPW",
    ),
    "lalonde": Study(
        "lalonde.csv",
        "re78",
        ppci.ATT("treat"),
        "age education black hispanic married nodegree re74 re75",
        1794,
        671,
        "the experiment",
        rows="treat == 1 or sample == 'cps'",
    ),
}
IHDP = "ihdp"


def fit(table: pd.DataFrame, **keywords: Any) -> Any:
    # Doubts are counted from the result.
    with warnings.catch_warnings(action="ignore", category=ppci.PPCIWarning):
        return ppci.estimate(table, **keywords)


def against_reference(study: Study, folder: Path, options: dict[str, Any]) -> dict[str, str]:
    table = pd.read_csv(folder / study.file)
    start = time.perf_counter()
    result = fit(
        table.query(study.rows) if study.rows else table,
        outcome=study.outcome,
        estimand=study.estimand,
        covariates=study.covariates.split(),
        **options,
    )
    digits = max(0, 2 - int(np.floor(np.log10(study.reference_se))))
    return {
        "estimate (se)": f"{result.estimate:,.{digits}f} ({result.se:,.{digits}f})",
        "reference (se)": f"{study.reference:,} ({study.reference_se:,})",
        "gap in reference se": f"{(result.estimate - study.reference) / study.reference_se:+.2f}",
        "covers it": "yes" if result.ci[0] <= study.reference <= result.ci[1] else "no",
        "warnings": str(len(result.warnings)),
        "seconds": f"{time.perf_counter() - start:.1f}",
        "reference": study.source,
    }


def ihdp_replication(rows: pd.DataFrame, options: dict[str, Any]) -> tuple[float, bool, bool]:
    truth = (rows.mu1 - rows.mu0).mean()
    covariates = [f"x{j}" for j in range(1, 26)]
    result = fit(rows, outcome="y", estimand=ppci.ATE("t"), covariates=covariates, **options)
    low, high = result.ci
    return abs(result.estimate - truth), low <= truth <= high, bool(result.warnings)


def ihdp(folder: Path, reps: int, jobs: int, options: dict[str, Any]) -> dict[str, str]:
    tables = [rows for _, rows in pd.read_csv(folder / "ihdp_100.csv.gz").groupby("rep")][:reps]
    fits = Parallel(jobs)(delayed(ihdp_replication)(rows, options) for rows in tables)
    error, covered, warned = (pd.Series(column) for column in zip(*fits, strict=True))
    return {
        "study": IHDP,
        "replications": str(len(tables)),
        "mean absolute error (se)": f"{error.mean():.3f} ({error.sem():.3f})",
        "covers the sample's own effect": f"{covered.mean():.2f}",
        "warns": f"{warned.mean():.2f}",
    }


def main() -> None:
    known = [*STUDIES, IHDP]
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("studies", nargs="*", default=known, help=f"any of {', '.join(known)}")
    parser.add_argument("--reps", type=int, default=100, help="replications of IHDP")
    parser.add_argument("--jobs", type=int, default=-1, help="processes for IHDP")
    add_set_flag(parser)
    args = parser.parse_args()
    if unknown := [name for name in args.studies if name not in known]:
        parser.error(f"there is no study named {', '.join(unknown)}")
    if not args.folder.is_dir():
        parser.error(f"{args.folder} is not a folder")
    options = dict(args.set)
    rows = [
        {"study": name, **against_reference(STUDIES[name], args.folder, options)}
        for name in args.studies
        if name != IHDP
    ]
    if rows:
        print(markdown(rows), end="\n\n", flush=True)
    if IHDP in args.studies:
        print(markdown([ihdp(args.folder, args.reps, args.jobs, options)]))


if __name__ == "__main__":
    main()
