"""Small simulated studies, and quick fits of them."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit

import ppci_nb as ppci
from ppci_nb.analysis import analyse, infer

COVARIATES = ["a", "b", "c"]
QUICK = {"outcome": "y", "estimand": ppci.ATE("d"), "regression": "linear", "riesz": "linear"}


def people(size, seed=0, shift=0.0):
    frame = pd.DataFrame(np.random.default_rng([seed, size]).normal(size=(size, 3)))
    return frame.set_axis(COVARIATES, axis=1).assign(a=lambda rows: rows.a + shift)


def observed(size=600, seed=0, treated=None, varying=2.0):
    """`treated(rows, uniform)` assigns d. The effect is 1 + varying × a."""
    rows, rng = people(size, seed), np.random.default_rng([seed, 1])
    draws = rng.random(size)
    d = treated(rows, draws) if treated else draws < expit(0.6 * rows.a - 0.3 * rows.b)
    d = np.asarray(d, dtype=float)
    return rows.assign(d=d, y=rows.a + rows.b + d * (1 + varying * rows.a) + rng.normal(size=size))


def dosed(size=600, seed=0, dose=lambda rows, noise: 0.6 * rows.a + noise):
    rows, rng = people(size, seed), np.random.default_rng([seed, 2])
    d = dose(rows, rng.normal(size=size))
    return rows.assign(d=d, y=rows.a + d + rng.normal(size=size))


def fit(data, unlabeled=None, **options):
    return analyse(data, unlabeled=unlabeled, **QUICK | options)


def answer(data, unlabeled=None, **options):
    return infer(data, unlabeled=unlabeled, **QUICK | options)


def findings(data, unlabeled=None, **options):
    return answer(data, unlabeled, **options).findings[0]


def grouped(rows):
    return rows.assign(side=np.where(rows.c > 0, "east", "west"))


@cache
def typical():
    return fit(grouped(observed()), grouped(people(3000)), by="side", repeats=2)


def checks(result):
    return {check["title"]: check for check in result.to_dict()["checks"]}


def warns(result, words):
    return any(words in warning for warning in result.warnings)


def words(result):
    return " ".join(str(result).split())
