"""Weights and clusters reach the parts of a user's learner, with metadata routing on or off."""

import numpy as np
import pandas as pd
import pytest
from catboost import CatBoostRegressor
from sklearn import config_context, get_config
from sklearn.ensemble import StackingRegressor, VotingRegressor
from sklearn.linear_model import LassoCV, LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import ppci_nb as ppci
from tests.core.plugins import LeastSquaresRepresenter, findings, headline

RNG = np.random.default_rng(0)
ROWS = pd.DataFrame({"d": RNG.integers(2, size=200), "x": RNG.normal(size=200)})
X, WEIGHT = ROWS.copy(), np.resize([0.2, 1.8], 200)
ROWS["y"] = 2 * ROWS.d + ROWS.x + RNG.normal(size=200)


def fit(regression, data, **options):
    defaults = {"estimand": ppci.ATE("d"), "riesz": LeastSquaresRepresenter(), "folds": 1}
    return findings(data, regression=regression, **defaults | options)


def weighted_fit(model):
    return fit(model, ROWS.assign(w=WEIGHT), weights="w").replicates[0].fitted


def scaled(last):
    return make_pipeline(StandardScaler(), last)


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize(
    "model",
    [
        LinearRegression(),
        scaled(scaled(LinearRegression())),
        VotingRegressor([("a", scaled(LinearRegression()))]),
        GridSearchCV(scaled(Ridge()), {"ridge__alpha": [0]}, scoring="r2", cv=2),
    ],
)
def test_weights_reach_the_last_step_unasked(model, routing):
    with config_context(enable_metadata_routing=routing):
        ours = weighted_fit(model)
        assert get_config()["enable_metadata_routing"] == routing
    np.testing.assert_allclose(ours, LinearRegression().fit(X, ROWS.y, WEIGHT).predict(X))


@pytest.mark.parametrize(("first", "last"), [(True, True), (False, True), ("w", "w"), (None, True)])
def test_weights_follow_the_users_routing(first, last):
    with config_context(enable_metadata_routing=True):
        scaler = StandardScaler().set_fit_request(sample_weight=first)
        ours = weighted_fit(make_pipeline(scaler, Ridge(100).set_fit_request(sample_weight=last)))
    z = StandardScaler().fit(X, sample_weight=WEIGHT if first else None).transform(X)
    np.testing.assert_allclose(ours, Ridge(100).fit(z, ROWS.y, WEIGHT).predict(z))


def test_a_last_step_that_knows_no_routing_is_still_weighted():
    model = CatBoostRegressor(iterations=3, verbose=0, allow_writing_files=False, thread_count=1)
    expected = weighted_fit(scaled(model))
    with config_context(enable_metadata_routing=True):
        scaler = StandardScaler().set_fit_request(sample_weight=True)
        np.testing.assert_allclose(weighted_fit(make_pipeline(scaler, model)), expected)


def test_a_last_step_that_declines_the_weights_is_refused():
    with config_context(enable_metadata_routing=True):
        model = scaled(Ridge().set_fit_request(sample_weight=False))
        with pytest.raises(ppci.InputError, match="declines sample_weight"):
            weighted_fit(model)


SCHOOLS = ROWS.assign(school=np.arange(200) % 40, x=np.resize(ROWS.x[:40], 200), w=WEIGHT)


class Watched(GroupKFold):
    """Notes whether the groups are the schools, each of which has its own x."""

    agreed = []  # noqa: RUF012 (shared by the clones)

    def split(self, X, y=None, groups=None):
        x = np.asarray(X)[:, -1].round(9)
        self.agreed.append(np.array_equal(pd.factorize(x)[0], pd.factorize(groups)[0]))
        return super().split(X, y, groups)


def search(model, grid=None):
    return GridSearchCV(
        model, grid or {"fit_intercept": [True]}, cv=Watched(2), error_score="raise"
    )


@pytest.mark.parametrize(("routing", "weights"), [(False, None), (False, "w"), (True, "w")])
@pytest.mark.parametrize(
    "model",
    [
        search(Ridge()),
        scaled(search(Ridge())),
        LassoCV(cv=Watched(2)),
        search(search(Ridge()), {"refit": [True]}),
        StackingRegressor([("a", Ridge())], cv=Watched(2)),
    ],
)
def test_group_folds_get_the_clusters(model, routing, weights):
    Watched.agreed.clear()
    with config_context(enable_metadata_routing=routing):
        fit(model, SCHOOLS, covariates=["x"], cluster="school", weights=weights, folds=2)
    assert Watched.agreed and all(Watched.agreed)


def test_group_folds_get_the_clusters_of_the_unlabeled_rows_too():
    Watched.agreed.clear()
    rows = SCHOOLS.assign(y=SCHOOLS.y.mask(np.arange(200) % 3 == 0))
    options = {"covariates": ["x"], "cluster": "school", "folds": 2}
    found = fit("linear", rows, labeling=search(LogisticRegression()), **options)
    assert Watched.agreed and all(Watched.agreed)
    assert headline(found)[0] == pytest.approx(2, abs=0.6)


def test_group_folds_without_clusters_are_refused():
    with pytest.raises(ppci.InputError, match="cluster="):
        fit(search(Ridge()), ROWS)


def test_group_folds_are_refused_where_the_rows_cannot_be_told():
    with pytest.raises(ppci.InputError, match="KFold for the inner split"):
        fit(search(LassoCV(cv=GroupKFold(2))), SCHOOLS, covariates=["x"], cluster="school")
