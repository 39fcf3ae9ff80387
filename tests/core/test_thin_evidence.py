"""Studies whose data say less than their number of rows suggests must warn, or be refused."""

import numpy as np
import pandas as pd
import pytest
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression

import ppci_nb as ppci
from tests.report.studies import checks, dosed, fit, observed, people, warns

pytestmark = pytest.mark.filterwarnings("ignore::ppci_nb.PPCIWarning")


def sites(seed=0):
    rng, site = np.random.default_rng(seed), np.arange(3000) // 100
    y = rng.normal(size=30)[site] + rng.normal(size=3000)
    return pd.DataFrame({"y": y, "site": site, "g": np.where(site < 3, "three", "rest")})


def test_a_group_that_is_one_cluster_is_refused():
    with pytest.raises(ppci.InputError, match=r"group 0 of 'site'.* one cluster"):
        fit(sites().drop(columns="g"), estimand=ppci.Mean(), by="site", cluster="site")


def test_a_group_of_few_clusters_gets_the_textbook_error_and_a_warning():
    rows = sites()
    result = fit(rows, estimand=ppci.Mean(), by="g", cluster="site", folds=1)
    textbook = rows.groupby(["g", "site"]).y.mean().groupby("g").sem()
    assert np.allclose(result.groups.se[textbook.index], textbook)
    assert warns(result, "3 clusters with g = three")


def test_a_group_with_no_events_warns():
    rows = people(2000).assign(g=np.where(np.arange(2000) < 50, "small", "large"))
    rows["y"] = (np.arange(2000) % 30 == 0) & (rows.g == "large")
    assert warns(fit(rows, estimand=ppci.Mean(), by="g"), "0 labeled rows with g = small")


@pytest.mark.parametrize(("count", "expected"), [(2, True), (60, False)])
def test_a_group_with_few_rows_in_the_target_warns(count, expected):
    rows, target = observed(1000), people(300)
    rows["g"], target["g"] = np.arange(1000) < 300, np.arange(300) < count
    result = fit(rows, target, by="g", target="unlabeled")
    assert warns(result, f"{count} effective rows of the target with g = True") is expected


def test_a_group_that_is_rare_in_the_target_is_about_as_precise_as_on_its_own():
    rows, target = observed(1000), people(5000)
    rows["g"], target["g"] = np.arange(1000) % 2, 1 * (np.arange(5000) < 100)
    defaults = {"regression": "auto", "riesz": "auto", "target": "unlabeled"}
    grouped = fit(rows, target, by="g", **defaults)
    alone = fit(rows[rows.g == 1], target[target.g == 1], covariates=["a", "b", "c"], **defaults)
    assert grouped.groups.se.iloc[-1] < 1.3 * alone.se


def trial_and_register(confounding, seed=0):
    """The prediction knows a factor that is no covariate, and that may steer the register's d."""
    rng = np.random.default_rng(seed)

    def table(size, steer):
        a, hidden = rng.normal(size=(2, size))
        d = 1 * (steer * hidden + rng.logistic(size=size) > 0)
        y = a + hidden + d + rng.normal(0, 0.5, size)
        return pd.DataFrame({"a": a, "d": d, "p": a + hidden, "y": y})

    return table(600, 0), table(2000, confounding).drop(columns="y")


def test_confounding_in_the_unlabeled_rows_warns_with_predictions():
    result = fit(*trial_and_register(0.7), predictions="p")
    assert result.ci[0] > 1
    assert warns(result, "confounded in the unlabeled rows")


def test_predictions_that_agree_between_the_tables_do_not_warn():
    results = [fit(*trial_and_register(0, seed), predictions="p") for seed in range(10)]
    assert [checks(result)["Predictions"]["verdict"] for result in results] == ["ok"] * 10


@pytest.mark.parametrize("regression", ["linear", "auto"])
def test_predictions_need_every_arm_in_the_target(regression):
    trial, register = trial_and_register(0)
    with pytest.raises(ppci.InputError, match="0 rows with 'd' = 1"):
        fit(trial, register.assign(d=0), predictions="p", target="unlabeled", regression=regression)


def test_a_useless_prediction_leaves_a_means_sensitivity_as_it_was():
    rows, target = observed(2000).drop(columns="d"), people(4000, shift=0.7)
    options = {"estimand": ppci.Mean(), "target": "unlabeled", "regression": "auto"}
    options |= {"riesz": "auto"}
    plain = fit(rows, target, **options).sensitivity()
    rng = np.random.default_rng(0)
    rows["p"], target["p"] = rng.normal(size=2000), rng.normal(size=4000)
    noisy = fit(rows, target, predictions="p", **options).sensitivity()
    assert np.ptp(noisy.bounds) == pytest.approx(np.ptp(plain.bounds), rel=0.02)


def test_a_flexible_learner_without_folds_warns_and_a_linear_one_does_not():
    assert warns(fit(observed(), regression=RandomForestRegressor(10), folds=1), "folds=1")
    for rigid in ("linear", LinearRegression()):
        assert not fit(observed(), regression=rigid, folds=1).warnings


def test_a_slope_on_a_few_doses_warns():
    rows = dosed(dose=lambda rows, noise: np.arange(len(rows)) % 5.0)
    assert warns(fit(rows, estimand=ppci.AME("d")), "only 5 values")
