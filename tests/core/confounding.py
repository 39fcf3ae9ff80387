"""Studies whose true effect is 1, for tests of what the defaults adjust for."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import ppci_nb as ppci


def ate(rows, **options):
    return ppci.estimate(rows, outcome="y", estimand=ppci.ATE("d"), **options)


def mean(*tables, **options):
    return ppci.estimate(*tables, outcome="y", estimand=ppci.Mean(), **options)


def words(codes):
    return [f"place {code}" for code in codes]


def numbered(x):
    return pd.DataFrame(x).add_prefix("x")


def study(rng, columns, cause, pull=0.7, effect=1.0):
    """`cause` adds `pull` times itself to the log odds of treatment, and `effect` times to y."""
    d = rng.binomial(1, expit(pull * cause))
    return pd.DataFrame(columns).assign(d=d, y=d + effect * cause + rng.normal(size=len(d)))


def predicted(rng, rows, labeled, error=0.4):
    """With a prediction p of every outcome, and the outcome only where `labeled`."""
    return rows.assign(p=rows.y + error * rng.normal(size=len(rows)), y=rows.y.where(labeled))


def many_pairs(rng, x):
    """A sum of all the columns' products, each small, with unit variance."""
    left, right = np.triu_indices(x.shape[1], 1)
    total = (x[:, left] * x[:, right]) @ rng.normal(size=len(left))
    return total / total.std()


def unadjusted(rows):
    return rows.y[rows.d == 1].mean() - rows.y[rows.d == 0].mean()


def assert_right(result, widest_se, truth=1.0):
    assert result.se < widest_se
    assert result.estimate == pytest.approx(truth, abs=3 * result.se)
