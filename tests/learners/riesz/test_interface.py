"""ppci.Riesz, ppci.RieszRegression and telescoping, as users call them."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from sklearn import config_context
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.preprocessing import StandardScaler

import ppci_nb as ppci
from ppci_nb.dictionaries import Forest, Fourier, Matching, Neural, Polynomial, Spline
from ppci_nb.losses import PU, UKL, Power
from tests.learners.riesz import cases


def estimate(**options):
    rows = cases.with_outcome(cases.treated(200))
    return ppci.estimate(rows, outcome="y", estimand=ppci.ATE("d"), regression="linear", **options)


def test_a_loss_beside_a_riesz_is_merged_or_refused():
    expected = estimate(riesz="linear", loss="power").estimate
    assert expected != estimate(riesz="linear").estimate
    assert estimate(riesz=ppci.Riesz("linear"), loss="power").estimate == expected
    assert estimate(riesz=ppci.Riesz("linear", Power()), loss="power").estimate == expected
    with pytest.raises(ppci.InputError, match="conflicts"):
        estimate(riesz=ppci.Riesz("linear", "squared"), loss="power")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ppci.Riesz("splines"), "Did you mean 'spline'"),
        (lambda: ppci.Riesz(StandardScaler), r"Did you mean StandardScaler\(\)"),
        (lambda: ppci.Riesz([]), "dictionary cannot be"),
        (lambda: ppci.Riesz(["linear", "neural"]), "embedding"),
        (lambda: ppci.Riesz("neural", penalty=1), "weight_decay"),
        (lambda: ppci.Riesz(loss=UKL), r"Did you mean UKL\(\)"),
        (lambda: ppci.Riesz(loss=None), "loss cannot be"),
        (lambda: ppci.Riesz(q=0.5), "at least 1"),
        (lambda: ppci.Riesz(penalty=-1), "at least 0"),
        (lambda: ppci.Riesz(penalty=np.nan), "at least 0"),
        (lambda: ppci.Riesz(telescope=1.5), "whole"),
        (lambda: estimate(riesz=ppci.Riesz(telescope=3)), "Mean"),
        (lambda: estimate(riesz=object()), "dictionary cannot be"),
        (lambda: Polynomial(0), "degree"),
        (lambda: Spline(2), "knots"),
        (lambda: Fourier(bandwidth=0), "bandwidth"),
        (lambda: Forest(trees=True), "trees"),
        (lambda: Matching("3"), "neighbours"),
        (lambda: Neural(activation="tanh"), "activation"),
        (lambda: Neural(nonnegative="yes"), "nonnegative"),
        (lambda: Power(0), "omega"),
        (lambda: PU(-1), "bound"),
    ],
)
def test_bad_settings_are_refused(make, message):
    with pytest.raises(ppci.InputError, match=message):
        make()


def test_riesz_shows_only_what_was_set():
    assert repr(ppci.Riesz("spline", q=1)) == "Riesz(dictionary='spline', q=1)"


def test_naming_a_network_does_not_import_jax():
    code = "import sys, ppci_nb as p; p.losses, p.Riesz(p.dictionaries.Neural()); "
    subprocess.run([sys.executable, "-c", code + "assert 'jax' not in sys.modules"], check=True)


def test_it_clones_and_is_tuned_by_a_grid_search():
    model = ppci.RieszRegression(ppci.ATE("d"), dictionary="linear")
    with pytest.raises(NotFittedError):
        clone(model).predict(cases.treated(10))
    search = GridSearchCV(model, {"penalty": [1e4, 0.03]}, cv=3).fit(cases.treated(900))
    assert search.best_params_ == {"penalty": 0.03}


def test_the_score_is_minus_the_squared_error_up_to_a_constant():
    near, far = cases.covariates(50_000), cases.covariates(50_000, seed=1, moved=0.5)
    fit = cases.weights_for(near[:100], None, far[:100], target="unlabeled", dictionary="linear")
    squared_error = np.mean((fit.predict(near) - cases.gaussian_ratio(near, 0.5)) ** 2)
    assert fit.score(near, unlabeled=far) == pytest.approx(np.exp(0.25) - squared_error, abs=0.02)


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize("size", [600, 900])
def test_a_grid_search_tunes_a_density_ratio(routing, size):
    near, far = cases.covariates(600), cases.covariates(size, seed=1, moved=0.5)
    model = ppci.RieszRegression(dictionary="linear", target="unlabeled")
    with config_context(enable_metadata_routing=routing):
        search = GridSearchCV(model, {"penalty": [1e4, 0.03]}, cv=2, error_score="raise")
        search.fit(near, unlabeled=far)
    assert search.best_params_ == {"penalty": 0.03}
    equal, tuned = search.cv_results_["mean_test_score"]
    assert equal == pytest.approx(1, abs=0.01)
    assert 1.1 < tuned < np.exp(0.25)  # The true ratio's score, which no weights can beat.


def test_the_score_does_not_reward_memorising_the_unlabeled_rows():
    rng = np.random.default_rng(0)
    near, new, far = (pd.DataFrame(rng.normal(size=(n, 30))) for n in (2000, 2000, 100))
    model = ppci.RieszRegression(dictionary="linear", target="unlabeled", penalty=0)
    model.fit(near, unlabeled=far)
    # The true ratio is 1, and no weights can score more on new rows.
    assert model.score(new) < 1 < model.score(new, unlabeled=far)


def test_a_search_scores_rows_with_a_level_that_its_training_folds_lack():
    rows = cases.treated(300).assign(region=["island", *np.resize(["north", "south"], 299)])
    model = ppci.RieszRegression(ppci.ATE("d"), dictionary="linear")
    search = GridSearchCV(model, {"penalty": [1e4, 0.03]}, cv=2, error_score="raise")
    assert search.fit(rows).best_params_ == {"penalty": 0.03}


def test_predictions_match_the_weights_on_a_messy_table():
    rows = cases.treated(300)
    rows = rows.assign(
        d=rows.d.map({0: "control", 1: "treated"}),
        x2=rows.x2.where(rows.x3 < 1),
        region=np.resize(["north", "south", None], 300),
    ).set_index(np.arange(300)[::-1])
    before = rows.copy()
    fit = cases.weights_for(rows, ppci.APE("d", policy=lambda r: r.region == "north"))
    np.testing.assert_allclose(fit.predict(rows[rows.columns[::-1]]), fit.weights_)
    np.testing.assert_allclose(fit.predict(rows[:1]), fit.weights_[:1])
    pd.testing.assert_frame_equal(rows, before)
    for absent in ("d", "x1"):
        with pytest.raises(ppci.InputError, match=repr(absent)):
            fit.predict(rows.drop(columns=absent))


def test_arrays_are_tables_and_a_second_one_must_be_named():
    near, far = cases.covariates(200), cases.covariates(200, seed=1, moved=0.5)
    fit = cases.weights_for(near.to_numpy(), None, far.to_numpy())
    np.testing.assert_allclose(
        fit.predict(near.to_numpy()), cases.weights_for(near, None, far).weights_
    )
    with pytest.raises(ppci.InputError, match="unlabeled="):
        ppci.RieszRegression().fit(near, far)


@pytest.mark.parametrize("kappa", [0.0, 0.4])
def test_telescoping_recovers_a_ratio_with_a_categorical_column(kappa):
    near, far = cases.covariates(5000), cases.covariates(5000, seed=1, moved=1.0)
    near["kind"], far["kind"] = np.resize(["a", "b"], 5000), np.resize(["a", "b", "b", "b"], 5000)
    fit = cases.weights_for(near, None, far, target=kappa, dictionary="linear", telescope=3)
    ratio = cases.gaussian_ratio(near, 1.0) * np.where(near.kind == "a", 0.5, 1.5)
    assert cases.relative_error(fit.weights_, kappa + (1 - kappa) * ratio) < 0.15
