import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.tree import DecisionTreeClassifier

import ppci_nb as ppci
from tests.core.plugins import KnownRegression, headline
from tests.estimands.worlds import assert_near, draw, fit, warninged

ATE, MEAN = ppci.ATE("d"), ppci.Mean()


def table(size=400):
    data = draw("binary", size, noise=1)
    data["p"] = expit(0.7 * data.x + data.d - 1)
    return data.assign(y=data.y.where(np.random.default_rng(9).random(size) < data.p))


@pytest.mark.parametrize("absent", [[], ["d"]])
@pytest.mark.parametrize("labeling", ["auto", "classifier", "p", LogisticRegression()])
def test_each_route_repairs_a_wrong_regression_when_labels_follow_the_treatment(labeling, absent):
    data = table(6000)
    data.loc[data.y.isna(), absent] = np.nan
    wrong = KnownRegression(lambda rows: 2 + rows.x)
    found = fit(ATE, data, labeling=labeling, regression=wrong, covariates=["x"])
    assert_near(found, 1, most_se=0.09)
    assert not warninged(found, "does not match")


@pytest.mark.parametrize("labeling", [0.8, 1, 1.0, "chance of a gap"])
def test_known_probabilities_that_do_not_fit_the_data_are_warninged(labeling):
    data = table(2000).assign(**{"chance of a gap": lambda rows: 1 - rows.p})
    assert warninged(fit(ATE, data, labeling=labeling, covariates=["x"]), "does not match the data")


def test_a_sample_of_very_many_unlabeled_rows_gives_the_same_probabilities():
    size, rng = 400_000, np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=size), "y": np.nan})
    data.loc[:999, "y"] = rng.normal(size=1000)
    replicate = fit(MEAN, data, labeling=DummyClassifier()).replicates[0]
    assert len(replicate.held.unlabeled.sample) < size - 1000
    np.testing.assert_allclose(replicate.residual_weight, 1, rtol=0.02)


@pytest.mark.parametrize("labeling", ["auto", "classifier", LogisticRegression(max_iter=500)])
@pytest.mark.parametrize("missing", [1, 2])
def test_one_or_two_missing_outcomes_change_little(missing, labeling):
    data = draw("binary", noise=1)
    complete = headline(fit(ATE, data))
    data.loc[: missing - 1, "y"] = np.nan
    np.testing.assert_allclose(headline(fit(ATE, data, labeling=labeling)), complete, atol=0.08)


@pytest.mark.parametrize("labeling", ["auto", "classifier", LogisticRegression()])
def test_with_no_covariates_the_mean_is_that_of_the_seen_outcomes(labeling):
    data = table()[["y"]]
    expected = data.y.mean(), data.y.std(ddof=0) / np.sqrt(data.y.count())
    found = fit(MEAN, data, labeling=labeling, folds=1)
    np.testing.assert_allclose(headline(found), expected, rtol=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"labeling": Ridge()}, "must be a classifier"),
        ({"labeling": LogisticRegression}, "not a class"),
        ({"labeling": lambda rows: rows.p}, "not this function"),
        ({"labeling": np.full(400, 0.5)}, "name of a column"),
        ({"labeling": "q"}, "no column 'q'"),
        ({"labeling": DecisionTreeClassifier()}, "No overlap"),
        ({"labeling": 0.4, "target": "unlabeled"}, "target='pooled'"),
    ],
)
def test_bad_labeling_is_refused(options, message):
    with pytest.raises(ppci.InputError, match=message):
        fit(ATE, table(), **options)


def test_labeling_is_refused_when_no_outcome_is_missing():
    with pytest.raises(ppci.InputError, match="none is missing"):
        fit(ATE, draw("binary"), labeling="classifier")
