"""Tables whose regression is known. Without noise, a linear fit finds it exactly."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from tests.core.plugins import findings, headline


def covariates(size, rng):
    return pd.DataFrame(
        {
            "x": rng.normal(size=size),
            "age": rng.uniform(20, 60, size),
            "region": rng.choice(["north", "south", "west"], size),
            "smoker": rng.random(size) < 0.4,
        }
    )


def regression(rows, d):
    return rows.x + rows.age / 20 + (rows.region == "south") - rows.smoker + d * (1 + rows.x / 2)


def draw(kind, size=400, noise=0.0, seed=0):
    """`kind` is 'binary', 'three' (0, 1 and 2) or 'dose'; x confounds them all."""
    rng = np.random.default_rng(seed)
    rows = covariates(size, rng)
    if kind == "dose":
        rows["d"] = 5 + rows.x + 2 * rng.normal(size=size)
    else:
        rows["d"] = rng.binomial(1 if kind == "binary" else 2, expit(0.6 * rows.x))
    return rows.assign(y=regression(rows, rows.d) + noise * rng.normal(size=size))


def fit(estimand, data, unlabeled=None, **options):
    quick = {"regression": "linear", "riesz": "linear", "folds": 2}
    return findings(data, unlabeled, estimand=estimand, **quick | options)


def assert_exact(found, effects, tolerance=1e-8):
    assert headline(found)[0] == pytest.approx(np.mean(effects), abs=tolerance)


def assert_near(found, truth, most_se):
    estimate, se = headline(found)
    assert 0 < se < most_se
    assert abs(estimate - truth) < 3.5 * se


def warninged(found, words):
    return any(words in warning for warning in found.warnings)
