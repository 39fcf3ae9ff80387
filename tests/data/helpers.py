"""Tables and comparisons that the data tests share."""

import warnings

import numpy as np
import pandas as pd

import ppci_nb as ppci
from ppci_nb.data import Needs, Roles, load_studies, read_table
from ppci_nb.io.tables import open_source

ATE = Needs("d", "discrete")


def trial(rows=200, seed=0):
    """A healthy observational table, rounded so that every file format holds it exactly."""
    rng = np.random.default_rng(seed)
    age = rng.integers(18, 80, rows)
    income = np.round(rng.lognormal(8, 1, rows), 2)
    region = rng.choice(["north", "south", "Zürich"], rows)
    married = rng.integers(0, 2, rows)
    d = rng.binomial(1, 1 / (1 + np.exp((50 - age) / 30)))
    y = np.round(age / 20 + d + (region == "north") + married * d + rng.normal(size=rows), 4)
    columns = {"age": age, "income": income, "region": region, "married": married, "d": d, "y": y}
    return pd.DataFrame(columns)


def pool(rows=300, seed=1):
    return trial(rows, seed).drop(columns=["d", "y"])


def study(data, unlabeled=None, needs=ATE, outcome="y", seed=0, **roles):
    frame, second = read_table(data), None if unlabeled is None else open_source(unlabeled)
    return load_studies(frame, second, [Roles(outcome, needs, **roles)], seed=seed)[0]


def fit(data, unlabeled=None, **options):
    defaults = {
        "outcome": "y",
        "estimand": ppci.ATE("d"),
        "regression": "linear",
        "riesz": "linear",
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ppci.PPCIWarning)
        return ppci.estimate(data, unlabeled, **defaults | options)


def assert_same_rows(left, right):
    for name in ("y", "weight", "position", "group", "predictions"):
        np.testing.assert_allclose(getattr(left, name), getattr(right, name), rtol=1e-12)
    np.testing.assert_allclose(left.points.d, right.points.d, atol=1e-9)
    np.testing.assert_allclose(left.points.z, right.points.z, atol=1e-9)
    np.testing.assert_array_equal(left.cluster, right.cluster)


def assert_same_study(left, right):
    assert_same_rows(left.labeled, right.labeled)
    assert (left.unlabeled is None) == (right.unlabeled is None)
    if left.unlabeled is not None:
        assert left.unlabeled.size == right.unlabeled.size
        assert_same_rows(left.unlabeled.sample, right.unlabeled.sample)
        np.testing.assert_allclose(left.unlabeled.mean, right.unlabeled.mean, atol=1e-10)
        np.testing.assert_allclose(left.unlabeled.variance, right.unlabeled.variance, atol=1e-10)


def says(sentences, *words):
    return any(all(word in sentence for word in words) for sentence in sentences)
