"""The frame that a user's learner is given: its dtypes, names and levels."""

import numpy as np
import pandas as pd
import pytest
from catboost import CatBoostClassifier, CatBoostRegressor
from lightgbm import LGBMClassifier, LGBMRegressor
from sklearn import config_context
from sklearn.compose import make_column_selector as of_dtype
from sklearn.compose import make_column_transformer as columns
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler
from xgboost import XGBClassifier, XGBRegressor

import ppci_nb as ppci
from tests.core.plugins import LeastSquaresRepresenter, findings, headline

SIZE = 240
LEVELS = ["Paris, FR", "<25", '[a]: "b"']
LIGHT = {"n_estimators": 8, "verbose": -1, "n_jobs": 1, "min_child_samples": 5}
EXTREME = {"n_estimators": 8, "max_depth": 3, "n_jobs": 1}
CAT = {"iterations": 8, "depth": 3, "verbose": 0, "allow_writing_files": False, "thread_count": 1}
BOOSTERS = {
    "lightgbm": LGBMRegressor(**LIGHT),
    "xgboost": XGBRegressor(**EXTREME, enable_categorical=True),
    "catboost": CatBoostRegressor(**CAT, cat_features=["g"], random_seed=1, has_time=True),
    "scikit-learn": HistGradientBoostingRegressor(max_iter=8, categorical_features=["g"]),
}


def draw():
    """The effect is 2, and there is no noise."""
    rng = np.random.default_rng(0)
    x, level, d = rng.integers(9, size=SIZE), rng.integers(3, size=SIZE), rng.integers(2, size=SIZE)
    g = pd.Categorical.from_codes(level, LEVELS)
    return pd.DataFrame({"d": d, "x": x, "g": g, "y": 2.0 * d + x / 4 + 3 * (level == 1)})


def fit(regression, data, unlabeled=None, **options):
    defaults = {"estimand": ppci.ATE("d"), "riesz": LeastSquaresRepresenter(), "folds": 2}
    return findings(data, unlabeled, regression=regression, **defaults | options)


def fitted(regression, data, **options):
    return fit(regression, data, folds=1, **options).replicates[0].fitted


def encoding(categories, **options):
    steps = (OneHotEncoder(sparse_output=False), categories), (StandardScaler(), ["d", "x"])
    return make_pipeline(columns(*steps, **options), LinearRegression())


def frame_given(data, **options):
    """The frame of the training rows, in the order of `data`, whose x numbers them."""
    seen = []
    spy = FunctionTransformer(lambda frame: seen.append(frame) or frame)
    model = make_pipeline(spy, columns(("passthrough", ["d"])), DummyRegressor())
    fit(model, data, folds=1, covariates=list(data.columns.drop(["d", "y"])), **options)
    return seen[0].sort_values("x", ignore_index=True)


@pytest.mark.parametrize(
    "arms",
    [
        np.array([0, 1]),
        np.array([False, True]),
        np.array(["control", "treated"]),
        pd.Categorical(["no", "yes"], ["yes", "no"]),
        pd.Categorical([0, 1]),
    ],
)
def test_a_pipeline_is_given_the_users_own_frame(arms):
    rng = np.random.default_rng(1)

    def some(values, dtype=None):
        return pd.Series(rng.choice(np.array(values, dtype=object), SIZE)).astype(dtype)

    days = pd.Timestamp("2024-03-01") + pd.to_timedelta(rng.integers(90, size=SIZE), "D")
    data = pd.DataFrame(
        {
            "d": arms[rng.integers(2, size=SIZE)],
            "x": np.sort(rng.normal(size=SIZE)),
            "day": days,
            "zoned": days[::-1].tz_localize("Europe/Paris"),
            "wait": pd.to_timedelta(rng.integers(99, size=SIZE), "h"),
            "gappy": some(["a", "b", np.nan], "category"),
            "ordered": some(["low", "high"], pd.CategoricalDtype(["low", "unused", "high"], True)),
            "numbered": some([3, 5, 9], int).astype("category"),
            "two numbers": some([3, 5], int).astype("category"),
            "cut": pd.cut(rng.random(SIZE), 3),
            "many": some([f"store {k}" for k in range(50)], "category"),
            "object": some(["p", "q", "r"], object),
            "string": some(["p", "q", "r"], "string"),
            "flag": some([True, False], bool),
            "small": some(range(5), "int8"),
            "nullable": some(range(5), "Int64"),
            "single": rng.normal(size=SIZE).astype("float32"),
        }
    )
    given = frame_given(data.assign(y=rng.normal(size=SIZE)))
    pd.testing.assert_frame_equal(given.iloc[:, : data.shape[1]], data, check_column_type=False)


def test_a_count_with_gaps_is_filled_without_rounding_and_marked_at_the_end():
    count = pd.array(np.resize([1, 2, None], SIZE), dtype="Int64")
    data = draw().assign(x=np.linspace(0, 1, SIZE) ** 2)
    data.insert(1, "count", count)
    given = frame_given(data)
    assert list(given) == ["d", "count", "x", "g", "count (missing)"]
    np.testing.assert_allclose(given["count"], np.resize([1, 2, 1.5], SIZE))


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("name", BOOSTERS)
def test_a_booster_fits_as_it_does_by_itself(name, weighted):
    data, model = draw(), BOOSTERS[name]
    weight = np.resize([0.5, 1.5], SIZE) if weighted else None
    if name == "catboost":  # Its statistics of a category depend on the order of the rows.
        model = model.copy().set_params(one_hot_max_size=3, bootstrap_type="No", random_strength=0)
    alone = type(model)(**model.get_params()).fit(
        data[["d", "x", "g"]], data.y, sample_weight=weight
    )
    options = {"weights": "w"} if weighted else {}
    ours = fitted(model, data.assign(w=weight) if weighted else data, **options)
    np.testing.assert_allclose(ours, alone.predict(data[["d", "x", "g"]]), atol=1e-4)


@pytest.mark.parametrize(
    "model",
    [
        BOOSTERS["lightgbm"],
        XGBRegressor(**EXTREME),
        make_pipeline(StandardScaler().set_output(transform="pandas"), BOOSTERS["lightgbm"]),
    ],
)
def test_names_that_a_booster_forbids_change_nothing(model):
    data = draw().astype({"g": str}).assign(u=np.arange(SIZE) % 7, v=np.arange(SIZE) % 5)
    plain = data.assign(g=data.g.map(dict(zip(LEVELS, "abc", strict=True))))
    awkward = data.rename(columns={"x": "pay [$]: <1", "u": "a b", "v": "a_b"})
    np.testing.assert_array_equal(fitted(model, awkward), fitted(model, plain))


def messy(levels):
    data = draw()
    g = data.g.cat.add_categories("lone").mask(np.arange(SIZE) % 17 == 1)
    g[0] = "lone"
    if levels == "intervals":
        g = g.cat.rename_categories(pd.interval_range(0, 4))
    return data.assign(
        g=g.astype(object) if levels == "text" else g,
        x=data.x.mask(np.arange(SIZE) % 13 == 2),
        guess=data.y + np.cos(np.arange(SIZE)),
        y=data.y.mask(np.arange(SIZE) % 4 == 3),
    )


@pytest.mark.parametrize("levels", ["category", "text", "intervals"])
@pytest.mark.parametrize("name", BOOSTERS)
def test_a_booster_copes_with_gaps_rare_levels_and_predictions(name, levels):
    estimate, se = headline(fit(BOOSTERS[name], messy(levels), predictions="guess", riesz="linear"))
    assert abs(estimate - 2) < 3 * se < 0.6


@pytest.mark.parametrize(
    "classifier",
    [
        LGBMClassifier(**LIGHT),
        XGBClassifier(**EXTREME, enable_categorical=True),
        make_pipeline(FunctionTransformer(), CatBoostClassifier(**CAT, cat_features=["g"])),
    ],
)
def test_a_booster_finds_the_chances_of_a_label(classifier):
    data = pd.concat([draw()] * 2, ignore_index=True)
    seen = np.random.default_rng(2).random(len(data)) < np.where(data.g == "<25", 0.3, 0.9)
    rows = data[["g"]].assign(y=data.y.where(seen))
    found = fit(DummyRegressor(), rows, estimand=ppci.Mean(), labeling=classifier)
    # The regression knows nothing, so only the chances can correct the labeled rows' mean.
    assert abs(headline(found)[0] - data.y.mean()) < 0.6 * abs(rows.y.mean() - data.y.mean())


def test_catboost_takes_its_seed_from_the_call_even_if_it_was_fitted():
    data, model = draw(), CatBoostRegressor(**CAT, cat_features=["g"])
    model.fit(data[["d", "x", "g"]], data.y)
    found = [fit(model, data, seed=seed).replicates[0].held.nuisances[0] for seed in (1, 2)]
    assert len({own.regression.model.random_seed_ for own in found} - {0}) == 2
    assert "random_state" not in model.get_params()


@pytest.mark.parametrize("model", [Ridge(), RandomForestRegressor(3, random_state=0)])
def test_a_plain_estimator_never_takes_numbered_levels_for_amounts(model):
    data = draw()
    numbered = data.assign(g=data.g.cat.rename_categories([1, 2, 3]))
    np.testing.assert_array_equal(fitted(model, numbered), fitted(model, data.astype({"g": str})))


@pytest.mark.parametrize("output", ["default", "pandas", "polars"])
def test_a_pipeline_selects_by_dtype_and_returns_any_frame(output):
    forgetful = make_pipeline(columns((StandardScaler(), ["x"])), Ridge())
    with config_context(transform_output=output):
        try:
            encoding(["g"]).fit(draw(), draw().y)
        except ValueError:
            pytest.skip("This scikit-learn does not work with this Polars.")
        found = fit(encoding(of_dtype(dtype_include="category")), draw())
        assert any("drops the treatment" in warning for warning in fit(forgetful, draw()).warnings)
    np.testing.assert_allclose(headline(found), (2, 0), atol=1e-7)
    assert not found.warnings


def test_a_column_that_no_selector_matches_is_named():
    found = fit(encoding(of_dtype(dtype_include="category")), draw().astype({"g": str}))
    assert any("drops 'g'" in warning for warning in found.warnings)


def test_predictions_that_a_pipeline_drops_are_named():
    for remainder, is_warninged in ("drop", True), ("passthrough", False):
        found = fit(
            encoding(["g"], remainder=remainder), messy("text"), predictions="guess", riesz="linear"
        )
        assert any("drops 'guess'" in warning for warning in found.warnings) == is_warninged


def test_a_level_that_the_training_folds_lack_counts_as_the_commonest():
    data = draw().astype({"g": str})
    data.loc[0, "g"] = "lone"
    ours, plain = (fit(model, data) for model in (encoding(["g"]), LinearRegression()))
    folds = ours.replicates[0].fitted, plain.replicates[0].fitted
    np.testing.assert_allclose(folds[0][1:], folds[1][1:], atol=1e-7)
    assert folds[0][0] - 2 * data.d[0] - data.x[0] / 4 in (
        pytest.approx(0, abs=1e-7),
        pytest.approx(3),
    )


@pytest.mark.filterwarnings("ignore")
def test_a_search_with_no_scores_is_warninged():
    search = GridSearchCV(Ridge(), {"alpha": [1, 2]}, scoring=lambda *_: np.nan, cv=2)
    assert any("not tuned" in warning for warning in fit(search, draw()).warnings)


def test_the_true_cause_is_named_though_the_first_frame_was_refused_for_another():
    with pytest.raises(ppci.InputError, match="nonsense"):
        fit(LGBMRegressor(**LIGHT, objective="nonsense"), draw().astype({"g": str}))


def test_a_learner_may_name_a_column_that_never_varies():
    found = fit(encoding(["g", "country"]), draw().assign(country="FR"))
    np.testing.assert_allclose(headline(found), (2, 0), atol=1e-7)


def test_a_learner_that_names_a_repeated_column_is_told_why_it_is_absent():
    with pytest.raises(ppci.InputError, match="Do not name 'again'"):
        fit(encoding(["g", "again"]), draw().assign(again=draw().g))
