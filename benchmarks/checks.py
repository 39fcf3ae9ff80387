"""What each warning catches that no other does, and how often it is a false alarm.

    python -m benchmarks.checks --first 3000 --count 100

Each sample has one hazard, of a random strength; or none. A miss is an estimate over 2.5 of its
standard errors from the truth. A false alarm is a warning in a sample with no hazard.
"""

import argparse
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.special import expit

import ppci_nb as ppci
from benchmarks.tables import markdown

Generator = np.random.Generator
Case = tuple[pd.DataFrame, pd.DataFrame | None, dict[str, Any], float]
"""The two tables, the keywords and the truth."""
EFFECT = {"outcome": "y", "estimand": ppci.ATE("d")}
MEAN = {"outcome": "y", "estimand": ppci.Mean()}
LINEAR = {"regression": "linear", "riesz": "linear"}


def _covariates(rng: Generator, size: int, shift: float = 0.0) -> pd.DataFrame:
    return pd.DataFrame(rng.normal([shift, 0, 0, 0], size=(size, 4)), columns=[*"abce"])


def _study(
    rng: Generator, size: int = 0, pull: float = 0.7, bend: float = 0.5, lean: float = 0.0
) -> pd.DataFrame:
    """The effect is one."""
    rows = _covariates(rng, size or int(rng.integers(400, 1500)))
    cause = rows.a + bend * (rows.a**2 - 1 + rows.b * rows.c)
    chance = expit(lean + pull * cause) if pull > 1 or lean else 0.1 + 0.8 * expit(pull * cause)
    rows["d"] = rng.binomial(1, chance)
    return rows.assign(y=rows.d + cause + rng.normal(size=len(rows)))


def _judged(rng: Generator, size: int, drift: float = 0.0) -> pd.DataFrame:
    """The mean is `drift`."""
    rows = _covariates(rng, size)
    y = drift + 0.5 * rows.a + rng.normal(size=size)
    return rows.assign(y=y, guess=y + 0.7 * rng.normal(size=size))


def sound(rng: Generator) -> Case:
    if rng.random() < 0.5:
        return _study(rng), None, EFFECT, 1.0
    rows = _judged(rng, 3000)
    rows["y"] = rows.y.where(rng.random(3000) < rng.uniform(0.05, 0.3))
    return rows, None, MEAN | {"predictions": "guess"}, 0.0


def poor_overlap(rng: Generator) -> Case:
    rows = _study(rng, pull=rng.uniform(1.5, 6))
    rows["y"] += rows.d * (rows.a**2 - 1)
    return rows, None, EFFECT, 1.0


def rigid_models(rng: Generator) -> Case:
    rows = _study(rng, pull=rng.uniform(0.3, 2), bend=rng.uniform(0, 0.6))
    return rows, None, EFFECT | LINEAR, 1.0


def rigid_weights(rng: Generator) -> Case:
    from sklearn.linear_model import Ridge

    models = {"regression": Ridge(10 ** rng.uniform(1, 4))}
    models["riesz"] = ppci.Riesz("linear", penalty=10 ** rng.uniform(-1, 1))
    return _study(rng, pull=1, bend=0), None, EFFECT | models, 1.0


def overfitted_regression(rng: Generator) -> Case:
    from sklearn.linear_model import LinearRegression
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import PolynomialFeatures

    model = make_pipeline(PolynomialFeatures(int(rng.integers(3, 6))), LinearRegression())
    options = {"regression": model, "folds": int(rng.choice([1, 5])), "riesz": "linear"}
    return _study(rng, int(rng.integers(200, 500))), None, EFFECT | options, 1.0


def few_rows(rng: Generator) -> Case:
    return _study(rng, int(rng.integers(30, 100)), pull=1), None, EFFECT, 1.0


def rare_treatment(rng: Generator) -> Case:
    rows = _study(rng, 1000, lean=rng.uniform(-5, -3))
    rows["y"] += rows.d * (rng.lognormal(0, 1, 1000) - np.exp(0.5))
    return rows, None, EFFECT, 1.0


def long_tail(rng: Generator) -> Case:
    rows, spread = _covariates(rng, 400), rng.uniform(1.5, 2.5)
    return rows.assign(y=rng.lognormal(-(spread**2) / 2, spread, 400)), None, MEAN, 1.0


def far_target(rng: Generator) -> Case:
    rows, shift = _covariates(rng, 600), rng.uniform(1, 4)
    rows["y"] = rows.a**2 / 2 + rng.normal(size=600)
    options = MEAN | {"target": "unlabeled"}
    return rows, _covariates(rng, 2000, shift), options, (shift**2 + 1) / 2


def new_level(rng: Generator) -> Case:
    rows, others, share = _covariates(rng, 800), _covariates(rng, 3000), rng.uniform(0.02, 0.15)
    rows = rows.assign(site=rng.choice([*"pq"], 800), y=rows.a + rng.normal(size=800))
    others["site"] = rng.choice([*"pqr"], 3000, p=[0.5, 0.5 - share, share])
    return rows, others, MEAN | {"target": "unlabeled"}, 2 * share


def copied_rows(rng: Generator) -> Case:
    rows = _study(rng, 300)
    return pd.concat([rows] * int(rng.integers(2, 5)), ignore_index=True), None, EFFECT, 1.0


def memorised_labels(rng: Generator) -> Case:
    rows, is_labeled = _judged(rng, 3000), np.arange(3000) < 400
    rows["guess"] += 0.3
    rows["guess"] += is_labeled * rng.uniform(0.3, 1) * (rows.y - rows.guess)
    return rows.assign(y=rows.y.where(is_labeled)), None, MEAN | {"predictions": "guess"}, 0.0


def moved_outcomes(rng: Generator) -> Case:
    drift = rng.uniform(0.2, 1)
    others, options = _judged(rng, 3000, drift), {"predictions": "guess", "target": "unlabeled"}
    return _judged(rng, 600), others.drop(columns="y"), MEAN | options, drift


def lost_rows(rng: Generator) -> Case:
    rows = _study(rng, 2000, pull=0)
    is_lost = (rows.d == 1) & (rows.y < rows.y.quantile(rng.uniform(0.1, 0.4)))
    return rows[~is_lost], None, EFFECT | {"propensity": 0.5}, 1.0


HAZARDS: list[Callable[[Generator], Case]] = [
    *(poor_overlap, rigid_models, rigid_weights, overfitted_regression, few_rows, rare_treatment),
    *(long_tail, far_target, new_level, copied_rows, memorised_labels, moved_outcomes, lost_rows),
]


def visit(hazard: Callable[[Generator], Case], seed: int) -> dict[str, Any]:
    first, second, options, truth = hazard(np.random.default_rng([seed, *hazard.__name__.encode()]))
    try:
        with warnings.catch_warnings(action="ignore"):
            fit = ppci.estimate(first, second, **options)
    except ppci.InputError:
        return {"hazard": hazard.__name__, "misses": False, "codes": set()}
    misses = abs(fit.estimate - truth) > 2.5 * fit.se
    return {"hazard": hazard.__name__, "misses": misses, "codes": {w.code for w in fit.warnings}}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=100, help="samples with each hazard")
    args = parser.parse_args()
    jobs = [(one, args.first + k) for one in HAZARDS for k in range(args.count)]
    jobs += [(sound, args.first + k) for k in range(4 * args.count)]
    fits = pd.DataFrame(Parallel(-1)(delayed(visit)(*job) for job in jobs))
    is_sound, is_alone, rows = fits.hazard == "sound", fits.codes.map(len) == 1, []
    for code in sorted(set().union(*fits.codes)):
        warns = fits.codes.map({code}.issubset)
        counts = {
            "Misses it warned of": warns & fits.misses,
            "Alone": warns & fits.misses & is_alone,
            f"False alarms in {is_sound.sum()}": warns & is_sound,
        }
        rows.append({"Warning": f"`{code}`"} | {name: at.sum() for name, at in counts.items()})
    fits["silent"] = fits.misses & ~fits.codes.map(bool)
    by_hazard = fits.groupby("hazard", sort=False)[["misses", "silent"]].sum().reset_index()
    print(markdown(rows), markdown(by_hazard.to_dict("records")), sep="\n\n")


if __name__ == "__main__":
    main()
