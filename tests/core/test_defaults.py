"""The default learners together: the finite-sample variance, and weights on awkward data."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import ppci_nb as ppci
from ppci_nb.analysis import infer
from ppci_nb.core import debiasing
from ppci_nb.core.finite_sample import finite_sample_variance


def findings(data, unlabeled=None, estimand=None, **options):
    estimand = estimand or ppci.ATE("d")
    return infer(data, unlabeled=unlabeled, estimand=estimand, outcome="y", **options).findings[0]


def shifted(seed, n=400):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    data = pd.DataFrame({"x": x, "y": 3 * x + rng.normal(size=n)})
    return data, pd.DataFrame({"x": rng.normal(1.5, 0.1, 4000)})


@pytest.mark.parametrize("folds", [1, 2, 5])
def test_with_flat_weights_the_variance_is_that_of_least_squares(folds):
    """Flat weights leave the whole shift to the regression, which the plain formula ignores."""
    ratios, flat = [], ppci.Riesz("linear", "squared", penalty=1e9)
    for seed in range(8):
        data, pool = shifted(seed)
        found = findings(data, pool, ppci.Mean(), target="unlabeled", riesz=flat, folds=folds)
        textbook = (1 + 1.5**2) / len(data) + 9 * pool.x.var() / len(pool)
        ratios.append(found.estimates.se[0] ** 2 / textbook)
    assert 0.85 < np.median(ratios) < 1.3


def test_the_finite_sample_term_is_never_negative_on_wild_outcomes(monkeypatch):
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.lognormal(size=(500, 3)), columns=list("abc"))
    data["d"] = rng.binomial(1, expit(np.log(data.a)))
    data["y"] = data.a * data.b * rng.standard_t(1.5, 500)
    with_term = findings(data).estimates.se[0]
    monkeypatch.setattr(debiasing, "finite_sample_variance", lambda *arguments: 0.0)
    assert with_term >= findings(data).estimates.se[0] > 0


@pytest.mark.parametrize("regression", ["auto", "linear"])
def test_a_rare_level_absent_from_an_arm_does_not_blow_up_the_weights(regression):
    rng = np.random.default_rng(2)
    data = pd.DataFrame(rng.normal(size=(600, 3)), columns=list("abc"))
    data["d"] = rng.binomial(1, 0.25, 600)
    for name in "pqr":
        data[name] = (rng.random(600) < 0.02) & (data.d == 0)
        data.loc[rng.choice(data.index[data.d == 1]), name] = True
    data["y"] = data.a + data.d + rng.normal(size=600)
    found = findings(data, regression=regression)
    assert np.abs(found.replicates[0].residual_weight).max() < 60
    assert abs(found.estimates.values[0] - 1) < 0.35


def test_the_weights_do_not_follow_the_noise_in_the_outcomes():
    """With many weak confounders, weights that echo the regression's error bias the estimate."""
    rng = np.random.default_rng(3)
    data = pd.DataFrame(rng.normal(size=(600, 30))).add_prefix("x")
    index = data.sum(axis=1) / np.sqrt(30)
    data["d"] = rng.binomial(1, expit(index))
    first, second = (
        findings(data.assign(y=index + rng.normal(size=600))).replicates[0].residual_weight
        for _ in range(2)
    )
    assert np.mean((first - second) ** 2) < 0.02 * np.var(np.abs(first))


def test_with_predictions_a_mean_is_as_precise_as_the_regression_estimator(monkeypatch):
    """With uneven noise, a finite-sample term that could only add would make it wider."""
    ratios, terms = [], []

    def recorded(*arguments):
        terms.append(finite_sample_variance(*arguments))
        return terms[-1]

    monkeypatch.setattr(debiasing, "finite_sample_variance", recorded)
    for seed in range(12):
        rng = np.random.default_rng(seed)
        guess = rng.exponential(size=5500)
        y = guess + np.sqrt(guess) * rng.normal(size=5500)
        data = pd.DataFrame({"p": guess, "y": np.where(np.arange(5500) < 500, y, np.nan)})
        found = findings(data, estimand=ppci.Mean(), predictions="p")
        line = np.column_stack([np.ones(5500), guess])
        weights = line.mean(axis=0) @ np.linalg.pinv(line[:500])
        fitted = line @ np.linalg.lstsq(line[:500], y[:500])[0]
        textbook = np.sum((weights * (y - fitted)[:500]) ** 2) + fitted.var() / 5500
        ratios.append(found.estimates.se[0] / np.sqrt(textbook))
    assert 0.98 < np.mean(ratios) < 1.025
    assert min(terms) < 0 < max(terms)
