"""Chance imbalance against a simulation, and raked weights against known propensities."""

import numpy as np
import pandas as pd
import pytest

import ppci_nb as ppci
from ppci_nb.analysis import prepare
from ppci_nb.core.design import Analysis
from ppci_nb.core.estimation import solve
from ppci_nb.core.findings import findings_of
from ppci_nb.learners.features.training import InnerFold, Training
from ppci_nb.learners.riesz.imbalance import Demand


def designed(rows, pool=None, estimand=None, **options):
    estimand = estimand or ppci.ATE("d")
    return prepare(rows, unlabeled=pool, outcome="y", estimand=estimand, **options).designs[0]


def whole(design):
    return Training(
        (InnerFold(design.labeled, design.unlabeled),), design.study.layout, design.kappa
    )


def representer(design):
    """The first fold's, and every labeled row's held-out weight."""
    replicate = findings_of(solve(Analysis([design])))[0].replicates[0]
    return replicate.held.nuisances[0].representer, replicate.residual_weight


@pytest.mark.parametrize("target", ["ate", "att", "pool"])
def test_chance_is_the_variance_of_an_unrelated_features_imbalance(target):
    rng = np.random.default_rng(31)
    d, w = rng.binomial(1, 0.3, 240), rng.uniform(0.5, 3, 240)
    rows = pd.DataFrame({"x": rng.normal(size=240), "d": d, "w": w, "y": rng.normal(size=240)})
    features = rng.normal(size=(20_000, 240))

    def mean(weight):
        return features @ weight / weight.sum()

    if target == "pool":
        pool = pd.DataFrame({"x": rng.normal(size=150)})
        design = designed(rows[["x", "y"]], pool, ppci.Mean(), target="unlabeled")
        gaps = [rng.normal(size=(20_000, 150)).mean(axis=1) - features.mean(axis=1)]
    else:
        estimand, inside = (ppci.ATE("d"), w) if target == "ate" else (ppci.ATT("d"), w * d)
        design = designed(rows, estimand=estimand, weights="w")
        # Before the division by the target's share of all the weight.
        gaps = [(mean(inside) - mean(w * (d == arm))) * inside.sum() / w.sum() for arm in (0, 1)]
    expected = np.var(gaps, axis=1)
    np.testing.assert_allclose(
        Demand.of(whole(design)).sampling_noise, expected, rtol=0.04, atol=1e-15
    )


def test_the_chance_of_levels_is_that_of_a_feature_of_whole_clusters():
    rng = np.random.default_rng(32)
    site = rng.integers(50, size=600)
    d = rng.binomial(1, 0.4, 50)[site]
    rows = pd.DataFrame({"x": rng.normal(size=600), "site": site, "d": d})
    demand = Demand.of(whole(designed(rows.assign(y=rng.normal(size=600)), cluster="site")))
    features = rng.normal(size=(20_000, 50))
    shares = [np.bincount(site, own, 50) / own.sum() for own in (np.ones(600), 1 - d, d)]
    expected = [np.var(features @ (shares[0] - own)) for own in shares[1:]]
    np.testing.assert_allclose(demand.noise_of_levels, expected, rtol=0.04)


def shops(seed, chances, n):
    rng = np.random.default_rng(seed)
    shop = rng.integers(len(chances), size=n)
    rows = pd.DataFrame({"shop": [f"shop {k}" for k in shop], "d": rng.binomial(1, chances[shop])})
    return rows.assign(y=rng.normal(size=n)), chances[shop]


def test_raking_recovers_each_levels_inverse_propensity(monkeypatch):
    # The defaults shrink further than suits the weights alone, since the regression backs them.
    monkeypatch.setattr("ppci_nb.learners.riesz.guided._RESTRAINT", 1.0)
    rows, sampling_noise = shops(33, np.linspace(0.2, 0.8, 150), 24_000)
    truth = np.where(rows.d == 1, 1 / sampling_noise, -1 / (1 - sampling_noise))
    fit, alpha = representer(designed(rows))
    assert len(fit.ratios) == 1
    flat = np.where(rows.d == 1, 2, -2)
    assert np.mean((alpha - truth) ** 2) < 0.2 * np.mean((flat - truth) ** 2)
    assert np.polyfit(np.abs(truth), np.abs(alpha), 1)[0] == pytest.approx(1, abs=0.2)


def test_levels_that_differ_only_by_chance_are_not_raked():
    rows, _ = shops(34, np.full(150, 0.4), 3000)
    fit, alpha = representer(designed(rows))
    assert not fit.ratios
    np.testing.assert_allclose(alpha, np.where(rows.d == 1, 1 / 0.4, -1 / 0.6), rtol=0.1)


def test_raking_does_not_chase_a_treatment_given_to_whole_clusters():
    """Villages are randomised, so a district's imbalance is chance however many rows it has."""
    rng = np.random.default_rng(35)
    village = np.repeat(np.arange(150), 14)
    d = rng.permutation(np.arange(150) % 2)[village]
    rows = pd.DataFrame({"village": village, "district": [f"d{k // 5}" for k in village], "d": d})
    rows["y"] = d + 0.5 * rng.normal(size=150)[village] + rng.normal(size=len(d))
    fit, alpha = representer(designed(rows, covariates=["district"], cluster="village"))
    assert not fit.ratios
    assert np.abs(alpha).max() < 3
    assert representer(designed(rows, covariates=["district"]))[0].ratios
