"""Predictions, the ATT and sensitivity bounds on public data, beside ppi_py and DoubleML.

    python -m benchmarks.studies_real FOLDER [galaxies ballots lalonde doubleml] --reps 40

Needs the `peers` extra. FOLDER holds ppi_galaxies.csv, ppi_ballots.csv, lalonde.csv and
sipp1991_401k.csv.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.linear_model import LinearRegression, LogisticRegression

import ppci_nb as ppci
from benchmarks.tables import markdown
from ppci_nb.analysis import analyse, infer
from ppci_nb.data.points import Points
from ppci_nb.followups.sensitivity import exposures
from ppci_nb.learners.features.training import Fitted, Training
from ppci_nb.learners.riesz import RieszLearner
from ppci_nb.report.sensitivity import Sensitivity

Rows = list[dict[str, str]]


def _mean_intervals(labeled: pd.DataFrame, rest: pd.DataFrame, seed: int) -> list[list[float]]:
    from ppi_py import ppi_mean_ci

    ours = analyse(
        labeled[["Y", "Yhat"]],
        unlabeled=rest[["Yhat"]],
        outcome="Y",
        estimand=ppci.Mean(),
        predictions="Yhat",
        seed=seed,
    )
    columns = (labeled.Y, labeled.Yhat, rest.Yhat)
    theirs = ppi_mean_ci(*(column.to_numpy(float) for column in columns), alpha=0.05)
    return [list(ours.ci), np.ravel(theirs).tolist()]


def galaxies(folder: Path, reps: int) -> Rows:
    """500 labels at random, with the predictions as given and bent."""
    table, rows = pd.read_csv(folder / "ppi_galaxies.csv"), []
    for name, power in (("as given", 1), ("to the fourth power", 4)):
        bent, ends = table.assign(Yhat=table.Yhat**power), []
        for seed in range(reps):
            shuffled = bent.sample(frac=1, random_state=seed)
            ends.append(_mean_intervals(shuffled[:500], shuffled[500:], seed))
        low, high = np.array(ends).T
        width, covered = (high - low).mean(1), ((low < table.Y.mean()) & (table.Y.mean() < high))
        rows.append(
            {
                "galaxies, predictions": name,
                "width / PPI++": f"{width[0] / width[1]:.3f}",
                "coverage": f"{covered[0].mean():.3f}",
                "PPI++ coverage": f"{covered[1].mean():.3f}",
            }
        )
    return rows


def ballots(folder: Path, reps: int) -> Rows:
    table = pd.read_csv(folder / "ppi_ballots.csv")
    ends = _mean_intervals(table[table.Y.notna()], table[table.Y.isna()], 0)
    return [
        {"ballots (official 0.6237)": name, "interval": f"{low:.4f} to {high:.4f}"}
        for name, (low, high) in zip(("ppci_nb", "PPI++"), ends, strict=True)
    ]


def lalonde(folder: Path, reps: int) -> Rows:
    table = pd.read_csv(folder / "lalonde.csv")
    table = table[(table.treat == 1) & (table["sample"] == "nsw") | (table["sample"] == "cps")]
    rows = []
    for method in ("ee", "tmle"):
        fit = analyse(
            table.drop(columns="sample"), outcome="re78", estimand=ppci.ATT("treat"), method=method
        )
        rows.append(
            {
                "LaLonde ATT (experiment 1,794)": method,
                "estimate": f"{fit.estimate:,.0f}",
                "interval": f"{fit.ci[0]:,.0f} to {fit.ci[1]:,.0f}",
                "warnings": str(len(fit.warnings)),
            }
        )
    return rows


class _InversePropensity(Fitted):
    def __init__(self, points: Points) -> None:
        self.model = LogisticRegression().fit(points.z, points.d)

    def __call__(self, points: Points) -> np.ndarray:
        chance = self.model.predict_proba(points.z)[:, 1].clip(0.02, 0.98)
        return np.where(points.d == 1, 1 / chance, -1 / (1 - chance))


class _Logistic(RieszLearner):
    """Weights from one propensity score, the only kind that DoubleML can be given."""

    smooth = False

    def fit(self, training: Training, guide: object, seed: int) -> Fitted:
        return _InversePropensity(training.labeled.points)


def doubleml(folder: Path, reps: int) -> Rows:
    """DoubleML is handed our regression, and the propensity that our weights imply."""
    import doubleml as dml

    names = ["age", "inc", "educ", "fsize", "marr", "twoearn", "db", "pira", "hown"]
    table = pd.read_csv(folder / "sipp1991_401k.csv")[["net_tfa", "e401", *names]]
    answer = infer(
        table,
        outcome="net_tfa",
        estimand=ppci.ATE("e401"),
        regression="linear",
        riesz=_Logistic(),
    )
    labeled = answer.findings[0].replicates[0].held.labeled

    def at(arm: int, fit: str) -> np.ndarray:
        return labeled.gather(lambda s, _: s.terms[arm].values(getattr(s.nuisances, fit)))

    given = {
        "ml_g1": at(1, "regression"),
        "ml_g0": at(0, "regression"),
        "ml_m": 1 / at(1, "representer"),
    }
    peer = dml.DoubleMLIRM(
        dml.DoubleMLData(table, "net_tfa", "e401"), LinearRegression(), LogisticRegression()
    )
    peer.fit(external_predictions={"e401": {name: v[:, None] for name, v in given.items()}})
    theirs = peer.sensitivity_analysis(cf_y=0.04, cf_d=0.03).sensitivity_params
    # DoubleML's limits are one-sided, so its 95% is our 90%.
    ours = Sensitivity.of(next(exposures(answer)), None, 0.04, 0.03, level=0.9)
    margins = np.abs(np.subtract(ours.ci, ours.bounds))
    bounds, limits = ([theirs[kind][end] for end in ("lower", "upper")] for kind in ("theta", "ci"))
    values = {
        "ppci_nb": [*ours.bounds, *margins, ours.robustness_value],
        "DoubleML": np.ravel([*bounds, *np.abs(np.subtract(limits, bounds)), theirs["rv"]]),
    }
    titles = ["lower bound", "upper bound", "margin below", "margin above", "robustness value"]
    return [
        {"401(k)": name} | {t: f"{v:.7g}" for t, v in zip(titles, row, strict=True)}
        for name, row in values.items()
    ]


def main() -> None:
    checks = {check.__name__: check for check in (galaxies, ballots, lalonde, doubleml)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("checks", nargs="*", help=f"any of {', '.join(checks)}")
    parser.add_argument("--reps", type=int, default=40)
    args = parser.parse_args()
    if unknown := set(args.checks) - set(checks):
        parser.error(f"no check named {', '.join(sorted(unknown))}")
    for name in args.checks or checks:
        print(markdown(checks[name](args.folder, args.reps)), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
