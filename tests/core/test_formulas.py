"""Estimates and standard errors equal a literal transcription of the formulas."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

import ppci_nb as ppci
from tests.core import literal
from tests.core.plugins import LeastSquaresRepresenter, findings, headline

ESTIMANDS = {
    "ate": ppci.ATE("d"),
    "ape": ppci.APE("d", lambda rows: np.where(rows.x1 > 0, 0.9, 0.2), baseline=0.5),
    "ame": ppci.AME("d"),
    "shift": ppci.Shift("d", by=0.3),
    "mean": ppci.Mean(),
}
# The method, and the kind of outcome, which settles the link of TMLE.
METHODS = [
    ("ee", "real"),
    ("tmle", "real"),
    ("tmle", "bounded"),
    ("tmle", "binary"),
    ("tmle-target-law", "real"),
]
BOUNDS = {"real": None, "bounded": (-20.0, 30.0), "binary": (0.0, 1.0)}
FOLDS = 3


def draw(name, outcome, size, seed, center=0.0):
    rng = np.random.default_rng(seed)
    x1, x2 = rng.uniform(-1, 1, size) + center, rng.uniform(20, 60, size)
    table = pd.DataFrame({"x1": x1, "x2": x2})
    d = 0.0
    if name != "mean":
        dose = 3 + x1 / 2 + rng.uniform(-1, 1, size)
        table["d"] = d = dose if name in ("ame", "shift") else rng.binomial(1, expit(x1 / 2))
    if outcome == "binary":
        return table.assign(y=rng.binomial(1, 0.5 + 0.05 * np.sin(x1 + d), size))
    return table.assign(y=np.sin(2 * x1) + d * (1 + x1**2) + x2 / 40 + rng.normal(size=size))


def fit(data, unlabeled, name, method, outcome, **options):
    return findings(
        data,
        unlabeled,
        estimand=ESTIMANDS[name],
        covariates=["x1", "x2"],
        method=method,
        regression="linear",
        riesz=LeastSquaresRepresenter(),
        bounds=BOUNDS[outcome] if outcome == "bounded" else None,
        **{"folds": FOLDS, **options},
    )


def as_rows(table, side):
    rows = [] if side is None else table.assign(fold=side.fold).to_dict("records")
    return [{name: value for name, value in row.items() if not pd.isna(value)} for row in rows]


def assert_equal(found, expected):
    np.testing.assert_allclose(headline(found), expected, rtol=0, atol=1e-10)


def check_two_samples(name, method, outcome, target, kappa, folds=FOLDS):
    labeled = draw(name, outcome, 301 if outcome == "binary" else 151, seed=1)
    unlabeled = draw(name, outcome, 202, seed=2, center=0.3).drop(columns="y")
    if name in ("ate", "ape") and method != "tmle-target-law":
        unlabeled = unlabeled.drop(columns="d")
    unlabeled = None if target is None else unlabeled
    found = fit(labeled, unlabeled, name, method, outcome, target=target or "pooled", folds=folds)
    held = found.replicates[0].held
    expected = literal.two_samples(
        as_rows(labeled, held.labeled),
        as_rows(unlabeled, held.unlabeled),
        getattr(literal, name),
        len(labeled) / (len(labeled) + 202) if kappa is None else kappa,
        method,
        folds,
        BOUNDS[outcome],
    )
    assert_equal(found, expected)


@pytest.mark.parametrize(("method", "outcome"), METHODS)
@pytest.mark.parametrize("name", ESTIMANDS)
def test_two_samples(name, method, outcome):
    check_two_samples(name, method, outcome, "pooled", None)


@pytest.mark.parametrize("method", ["ee", "tmle", "tmle-target-law"])
@pytest.mark.parametrize(
    ("target", "kappa", "folds"),
    [("unlabeled", 0, 2), ("labeled", 1, 5), (None, 1, 3), (0.3, 0.3, 3), (0.3, 0.3, 1)],
)
def test_any_target_and_number_of_folds(target, kappa, folds, method):
    check_two_samples("ate", method, "real", target, kappa, folds)


def fit_discriminant(columns):
    def fit_chance(training, fold):
        model = LinearDiscriminantAnalysis().fit(
            [[row[name] for name in columns] for row in training], ["y" in row for row in training]
        )
        slopes, intercept = model.coef_[0], model.intercept_[0]
        return lambda row: float(expit(slopes @ [row[name] for name in columns] + intercept))

    return fit_chance


def check_one_sample(name, method, outcome, route, treatment_everywhere=True):
    table = draw(name, outcome, 500 if outcome == "binary" else 260, seed=3)
    table["p"] = expit(0.4 + 0.8 * table.x1)
    seen = np.random.default_rng(4).random(len(table)) < table.p
    table.loc[~seen, ["y"] if treatment_everywhere else ["y", "d"]] = np.nan
    visible = ["x1", "x2"] + ["d"] * (name != "mean" and treatment_everywhere)
    labeling, fit_chance = {
        "direct": ("direct", None),
        "number": (0.6, lambda training, fold: lambda row: 0.6),
        "column": ("p", lambda training, fold: lambda row: row["p"]),
        "own classifier": (LinearDiscriminantAnalysis(), fit_discriminant(visible)),
        "classifier": ("classifier", lambda training, fold: reported_chance(fold)),
    }[route]
    found = fit(table, None, name, method, outcome, labeling=labeling)
    held = found.replicates[0].held

    def reported_chance(fold):
        """The built-in classifier has no closed form, so its π is taken as given."""
        chances = seen.mean() / held.nuisances[fold].labeling(held.labeled.sample)
        by_row = dict(zip(table.x1[seen], chances, strict=True))
        return lambda row: by_row[row["x1"]]

    rows = as_rows(table[seen], held.labeled) + as_rows(table[~seen], held.unlabeled)
    m = getattr(literal, name)
    assert_equal(
        found,
        literal.one_sample(
            rows, m, fit_chance, method, FOLDS, BOUNDS[outcome], treatment_everywhere
        ),
    )


@pytest.mark.parametrize(
    ("route", "method", "outcome"),
    [
        (route, method, outcome)
        for route in ("direct", "number", "column", "own classifier", "classifier")
        for method, outcome in METHODS
        if (route, method) != ("direct", "tmle-target-law")  # The paper needs α and π apart.
    ],
)
def test_one_sample(route, method, outcome):
    check_one_sample("ate", method, outcome, route)


@pytest.mark.parametrize("method", ["ee", "tmle", "tmle-target-law"])
@pytest.mark.parametrize("name", ["ape", "ame", "shift", "mean"])
def test_one_sample_for_other_estimands(name, method):
    check_one_sample(name, method, "real", "own classifier")


@pytest.mark.parametrize("method", ["ee", "tmle"])
@pytest.mark.parametrize("route", ["direct", "column", "own classifier"])
def test_one_sample_whose_unlabeled_rows_have_no_treatment(route, method):
    check_one_sample("ate", method, "real", route, treatment_everywhere=False)
