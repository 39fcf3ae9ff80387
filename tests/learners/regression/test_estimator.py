"""Users' own scikit-learn estimators, as regression= and as labeling=."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from scipy.stats import loguniform
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.calibration import CalibratedClassifierCV
from sklearn.cluster import KMeans
from sklearn.compose import TransformedTargetRegressor, make_column_selector
from sklearn.compose import make_column_transformer as columns
from sklearn.ensemble import HistGradientBoostingRegressor, StackingRegressor, VotingRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge, SGDRegressor
from sklearn.model_selection import (
    GridSearchCV,
    KFold,
    RandomizedSearchCV,
    RepeatedKFold,
    ShuffleSplit,
)
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler
from sklearn.svm import LinearSVC
from sklearn.tree import ExtraTreeRegressor

import ppci_nb as ppci
from ppci_nb.learners.regression.composition import seeded_clone
from tests.core.plugins import LeastSquaresRepresenter, findings, headline


def draw(size=300):
    """The outcome is exactly linear, so any least-squares fit finds the effect of 2 exactly."""
    rng = np.random.default_rng(0)
    age, region = rng.integers(20, 70, size), rng.choice(["north", "south", "west"], size)
    treated = rng.random(size) < expit((age - 45) / 20)
    y = 2.0 * treated + age / 10 + 3 * (region == "south")
    arm = np.where(treated, "treated", "control")
    return pd.DataFrame({"age": age, "region": region, "arm": arm, "y": y})


def fit(regression, data=None, **options):
    defaults = {"estimand": ppci.ATE("arm"), "riesz": LeastSquaresRepresenter(), "folds": 2}
    return findings(draw() if data is None else data, regression=regression, **defaults | options)


def encoding(*names, last=None):
    encoder = columns((OneHotEncoder(drop="first"), list(names)), remainder="passthrough")
    return Pipeline([("encode", encoder), ("model", last or LinearRegression())])


BOTH = encoding("region", "arm")
GRID = {"model__fit_intercept": [True, False]}
MIN_SQUARES = {
    "plain": LinearRegression(),
    "scaled": make_pipeline(StandardScaler(), LinearRegression()),
    "named text columns": BOTH,
    "text by dtype": make_pipeline(
        columns(
            (OneHotEncoder(), make_column_selector(dtype_exclude="number")),
            (StandardScaler(), ["age"]),
        ),
        LinearRegression(),
    ),
    "text passed through": make_pipeline(
        columns((StandardScaler(), ["age"]), remainder="passthrough"), LinearRegression()
    ),
    "encoder not first": make_pipeline(FunctionTransformer(), BOTH),
    "grid search": GridSearchCV(BOTH, GRID, cv=2),
    "random search": RandomizedSearchCV(BOTH, GRID, n_iter=2, cv=2),
    "transformed target": TransformedTargetRegressor(BOTH, transformer=StandardScaler()),
    "voting": VotingRegressor([("a", LinearRegression()), ("b", Ridge(1e-12))]),
    "stacking": StackingRegressor([("a", LinearRegression())], LinearRegression(), cv=2),
}


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("name", MIN_SQUARES)
@pytest.mark.filterwarnings("ignore:The scoring .* does not support sample_weight")
def test_every_wrapping_of_least_squares_finds_the_exact_effect(name, weights):
    data = draw().assign(w=np.linspace(1, 3, 300)) if weights else draw()
    found = fit(MIN_SQUARES[name], data, weights=weights)
    np.testing.assert_allclose(headline(found), (2, 0), atol=1e-7)
    assert not any("drops the treatment" in warning for warning in found.warnings)


def test_weights_reach_the_last_step_of_a_searched_pipeline():
    data = draw().assign(w=np.tile([1.0, 1.0, 1e-12], 100))
    data.loc[data.w < 1, "y"] += 50
    search = GridSearchCV(BOTH, {"model__fit_intercept": [True]}, cv=2)
    assert headline(fit(search, data, weights="w"))[0] == pytest.approx(2, abs=1e-6)


def test_a_pipeline_that_encodes_text_is_given_the_text_inside_any_wrapper():
    fitted = fit(VotingRegressor([("a", BOTH)])).replicates[0].held.nuisances[0].regression
    assert list(fitted.model.feature_names_in_) == ["arm", "age", "region"]


@pytest.mark.parametrize("sparse", [0.0, 1.0])
def test_a_pipeline_that_forgets_the_treatment_is_warninged(sparse):
    steps = (OneHotEncoder(), ["region"]), (StandardScaler(), ["age"])
    forgetful = make_pipeline(columns(*steps, sparse_threshold=sparse), Ridge())
    assert any("drops the treatment 'arm'" in warning for warning in fit(forgetful).warnings)


@pytest.mark.parametrize("values", [(0, 1), (1, 2), (-5, 10), (0, 1, 4)])
def test_a_classifier_predicts_the_mean_in_the_outcomes_own_values(values):
    data = draw()[["arm"]].assign(y=np.random.default_rng(1).choice(values, 300))
    found = fit(LogisticRegression(C=1e9, tol=1e-12), data, folds=1)
    means = data.groupby("arm").y.transform("mean")
    np.testing.assert_allclose(found.replicates[0].fitted, means, atol=1e-4)


def test_a_classifier_survives_training_folds_with_one_class():
    data = draw().assign(y=np.arange(300) == 7)
    estimate, se = headline(fit(LogisticRegression(), data))
    assert abs(estimate) < 0.02 and 0 < se < 0.02


def test_with_no_columns_the_regression_is_the_mean():
    data = draw()[["y"]]
    found = fit(Ridge(), data, estimand=ppci.Mean(), folds=1)
    np.testing.assert_allclose(headline(found), (data.y.mean(), data.y.std(ddof=0) / 300**0.5))


class Answering(RegressorMixin, BaseEstimator):
    def __init__(self, answer):
        self.answer = answer

    def fit(self, x, y):
        return self

    def predict(self, x):
        return self.answer(len(x))


class Plain:
    """No scikit-learn at all, and it spoils what it is given."""

    random_state = None

    def fit(self, x, y):
        self.level = y.mean() + np.random.default_rng(self.random_state).normal()
        x.iloc[:, :], y[:] = 0.0, 0.0

    def predict(self, x):
        return [[self.level]] * len(x)


def test_an_object_with_only_fit_and_predict_is_seeded_and_cannot_spoil_the_data():
    first, second = (headline(fit(Plain(), folds=1)) for _ in range(2))
    assert first == second
    assert first[0] == pytest.approx(2)  # The weights balance all that the outcome depends on.


@pytest.mark.parametrize(
    ("learner", "message"),
    [
        (Answering(lambda n: np.full(n, np.nan)), "NaN or infinite"),
        (Answering(lambda n: np.full(n, np.inf)), "NaN or infinite"),
        (Answering(lambda n: np.zeros((n, 2))), "one for each row"),
        (Answering(lambda n: np.zeros(n - 1)), "one for each row"),
        (Answering(lambda n: 0.0), "one for each row"),
        (Answering(lambda n: ["high"] * n), "ValueError"),
        (Answering(lambda n: n.missing), "AttributeError"),
        (Ridge, "estimator with fit and predict"),
        (StandardScaler(), "estimator with fit and predict"),
        (Ridge(alpha=-1), "alpha"),
        (KMeans(), "clusterer"),
        (LogisticRegression(), "Use a regressor"),
        (encoding("Region"), "the columns 'arm', 'age' and 'region'"),
        (encoding("region", "arm", "age"), "handle_unknown"),
    ],
)
def test_a_bad_learner_is_refused_with_the_reason(learner, message):
    with pytest.raises(ppci.InputError, match=message):
        fit(learner)


def test_a_classifier_without_probabilities_is_refused():
    with pytest.raises(ppci.InputError, match="no predict_proba"):
        fit(LinearSVC(), draw().assign(y=np.arange(300) % 2))


def test_weights_are_never_ignored():
    with pytest.raises(ppci.InputError, match="takes no sample_weight"):
        fit(KNeighborsRegressor(), draw().assign(w=np.arange(1, 301)), weights="w")


RIDGES = {"alpha": np.geomspace(0.01, 30, 12)}
RANDOM = {
    "itself": ExtraTreeRegressor(max_depth=3),
    "step": make_pipeline(StandardScaler(), SGDRegressor(max_iter=3, tol=None)),
    "member": VotingRegressor([("tree", ExtraTreeRegressor(max_depth=3))]),
    "candidate": GridSearchCV(
        Pipeline([("model", Ridge())]), {"model": [ExtraTreeRegressor(max_depth=3)]}, cv=2
    ),
    "draws": RandomizedSearchCV(Ridge(), {"alpha": loguniform(1, 100)}, n_iter=1, cv=2),
    "early stopping": HistGradientBoostingRegressor(max_iter=3, early_stopping=True),
    "shuffled folds": StackingRegressor([("a", Ridge())], Ridge(), cv=KFold(2, shuffle=True)),
}


@pytest.mark.parametrize("name", RANDOM)
def test_one_seed_reaches_every_nested_learner(name):
    model, before = RANDOM[name], pickle.dumps(RANDOM[name])
    fitted = [fit(model, folds=1, seed=seed).replicates[0].fitted for seed in (1, 1, 2)]
    assert np.array_equal(fitted[0], fitted[1])
    assert not np.allclose(fitted[0], fitted[2], rtol=1e-9)
    assert pickle.dumps(model) == before


@pytest.mark.parametrize("splitter", [ShuffleSplit(2), RepeatedKFold(), KFold(shuffle=True)])
def test_every_random_splitter_is_seeded(splitter):
    assert seeded_clone(GridSearchCV(Ridge(), RIDGES, cv=splitter), 7).cv.random_state == 7
    assert splitter.random_state is None


def test_the_users_own_seed_and_objects_are_left_alone():
    assert seeded_clone(ExtraTreeRegressor(random_state=3), 7).random_state == 3
    tree = ExtraTreeRegressor().fit([[0.0], [1.0]], [0.0, 1.0])
    seeded_clone(CalibratedClassifierCV(FrozenEstimator(tree)), 7)
    assert tree.random_state is None
