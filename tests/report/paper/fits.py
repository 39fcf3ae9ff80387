"""One small study, and a quick fit of it for each kind of result."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.linear_model import Ridge

import ppci_nb as ppci
from ppci_nb.analysis import analyse

SAVED = sorted((Path(__file__).parents[2] / "compatibility" / "earlier").glob("version-*.nc"))
NAMES = [
    "[a]_b%c&d|e#f$g",
    "*x* {z} ~^\\<b>`q`--",
    "(naïve) _u_ [l](http) &amp;",
    "two\nlines \\| Łþą",
]
QUICK = {
    "outcome": "y",
    "estimand": ppci.ATE("d"),
    "covariates": ["age", "income"],
    "regression": "linear",
    "riesz": "linear",
    "folds": 2,
}


@cache
def study(size=900):
    rng = np.random.default_rng(0)
    age, income, noise, other = rng.normal(size=(4, size))
    d, offer = 1 * (rng.random(size) < expit(age / 2)), rng.integers(2, size=size)
    y = 5 + age + d * (1 + age) + noise
    rows = pd.DataFrame({"age": age, "income": income, "d": d, "offer": offer, "y": y})
    return rows.assign(
        coin=np.arange(size) % 2,
        took=1 * (offer + other / 2 > 0.5),
        dose=0.3 * age + other,
        y_hat=y + other / 2,
        d_hat=np.where(rng.random(size) < 0.9, d, 1 - d),
        near=d + noise - noise[d == 0].mean(),
        cured=1.0 * (y > 5.5),
        visits=rng.poisson(2, size) + 1.0,
        mood=np.select([y < 4, y < 6], ["sad", "calm"], "happy"),
        side=np.where(income > 0, "east", "west"),
        school=rng.integers(40, size=size),
        w=rng.uniform(0.5, 2, size),
        chance=1 / 3,
    )


def hiding(column, labeled=300):
    return study().assign(**{column: study()[column][:labeled]})


def panel():
    rng, unit, year = np.random.default_rng(1), *np.mgrid[:150, 1:6].reshape(2, -1)
    start = np.array([0, 3, 4])[unit % 3]
    y = year / 5 + ((start > 0) & (year >= start)) + rng.normal(size=len(unit))
    return pd.DataFrame({"unit": unit, "year": year, "start": start, "y": y})


def _awkward():
    columns = np.random.default_rng(2).normal(size=(len(NAMES), len(study())))
    return pd.DataFrame(dict(zip(NAMES, columns, strict=True))).assign(y=study().y)


_TWO_TABLES = {"unlabeled": study()[300:].drop(columns="y")}
_CASES = {
    "plain": (study, {}),
    "two tables": (lambda: study()[:300], _TWO_TABLES | {"target": "unlabeled"}),
    "everything": (
        lambda: hiding("y"),
        {"predictions": "y_hat", "labeling": "chance", "cluster": "school", "weights": "w"}
        | {"by": "side", "method": "tmle", "repeats": 2},
    ),
    "unsplit": (
        study,
        {"estimand": ppci.ATT("d"), "folds": 1, "level": 0.9, "regression": Ridge(alpha=3)},
    ),
    "odds": (study, {"outcome": "cured", "estimand": ppci.ATE("d", scale="odds-ratio")}),
    "fieller": (study, {"outcome": "near", "estimand": ppci.ATE("d", scale="ratio")}),
    "outcomes": (lambda: hiding("visits", 500), {"outcome": ["y", "visits"]}),
    "rate": (lambda: hiding("y"), {"per": "visits", "estimand": ppci.ATE("d", scale="lift")}),
    "classes": (lambda: hiding("mood"), {"outcome": "mood", "estimand": ppci.Mean()}),
    "weak": (study, {"outcome": "took", "estimand": ppci.LATE("coin", "offer")}),
    "short": (
        lambda: hiding("y"),
        {"estimand": ppci.Coefficients(["d", "age"]), "predictions": "y_hat"},
    ),
    "long": (study, {"estimand": ppci.Coefficients(["income", "d", "age"])}),
    "logistic": (study, {"outcome": "cured", "estimand": ppci.Coefficients("d", "logistic")}),
    "predicted treatment": (lambda: hiding("d"), {"predictions": {"d": "d_hat"}}),
    "quantiles": (lambda: hiding("y"), {"estimand": ppci.Quantile([0.5, 0.999])}),
    "dose": (study, {"estimand": ppci.DoseResponse("dose", knots=4)}),
    "did": (
        panel,
        {"estimand": ppci.DiD("start", "year", "unit", controls="not-yet"), "covariates": []},
    ),
    "names": (_awkward, {"estimand": ppci.Coefficients(NAMES), "covariates": None}),
}
KINDS = [*_CASES, *(path.stem for path in SAVED)]


@cache
def fit(kind):
    if kind not in _CASES:
        return ppci.load(next(path for path in SAVED if path.stem == kind))
    data, options = _CASES[kind]
    return analyse(data(), **QUICK | options)


def compared(*kinds):
    return ppci.compare({kind: fit(kind) for kind in kinds})


def one_line(text):
    return " ".join(text.split())
