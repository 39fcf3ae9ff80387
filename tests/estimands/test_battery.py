"""Every estimand under every option: it works as declared, or is refused as declared.

The checks are identities between two calls, so they need no truth and suit any estimand.
"""

from functools import cache

import numpy as np
import pytest

import ppci_nb as ppci
from ppci_nb.analysis import analyse, infer
from ppci_nb.estimands.declaration import Feature
from tests.estimands.battery import (
    OF_ANY_TABLE,
    QUICK,
    arguments,
    hiding,
    suited_to,
    with_its_required_fields,
)
from tests.estimands.f1 import F1

pytestmark = pytest.mark.parametrize("cls", [*OF_ANY_TABLE, F1], ids=lambda cls: cls.__name__)

BAYES = ppci.Bayes("linear", chains=2, draws=200)
ASKING = {
    Feature.BY: {"by": "g"},
    Feature.OUTCOMES: {"outcome": ["y", "y2"]},
    Feature.CLASSES: {"outcome": "k"},
    Feature.PER: {"per": "size"},
    Feature.TMLE: {"method": "tmle"},
    Feature.TARGET_LAW: {"method": "tmle-target-law"},
    Feature.BAYES: {"regression": BAYES},
    Feature.PREDICTED_INPUTS: {"data": hiding("z"), "predictions": {"z": "z_guess"}},
    Feature.TARGET: {"target": "unlabeled"},
}
FOLLOW_UPS = {
    Feature.PLAN: lambda result: result.plan(),
    Feature.SENSITIVITY: lambda result: result.sensitivity(),
    Feature.WHO_BENEFITS: lambda result: result.projection("x"),
    Feature.LEARN_POLICY: lambda result: result.learn_policy("x", depth=1),
}
assert {*ASKING, *FOLLOW_UPS} == set(Feature)


def fit(cls, **options):
    return analyse(**arguments(with_its_required_fields(cls), **options))


def estimates(cls, **options):
    return infer(**arguments(with_its_required_fields(cls), **options)).estimates


@cache
def plain(cls):
    return fit(cls)


@cache
def asked(cls, feature):
    if feature in cls.refuses:
        pytest.skip("It is refused.")
    return fit(cls, **ASKING[feature])


def assert_near(result, other, errors):
    assert abs(result.estimate - other.estimate) < errors * other.se
    assert 0.7 < result.se / other.se < 1.4


@pytest.mark.parametrize("feature", ASKING)
def test_an_option_gives_a_whole_result_or_the_declared_reason(cls, feature, tmp_path):
    if feature in cls.refuses:
        with pytest.raises(ppci.InputError) as caught:
            fit(cls, **ASKING[feature])
        assert caught.value.code == "unsupported" and cls.refuses[feature] in str(caught.value)
        return
    result = asked(cls, feature)
    table, parts = result.table, result.diagnostics["variance_parts"]
    assert (table.se > 0).all() and table.estimate.between(table.low, table.high).all()
    np.testing.assert_allclose(np.sqrt(np.diag(result.covariance)), table.se)
    assert np.linalg.eigvalsh(result.covariance)[0] > -1e-12
    assert 0.5 < sum(parts.values()) / result.se**2 < 2
    assert 0.4 < result.diagnostics["gain"] < 10
    assert all(warning.code != "other" for warning in result.warnings)
    for text in (repr(result), result.methods(), result.to_latex()):
        assert "None" not in text and " nan" not in text
    result.save(tmp_path / "fit.nc")
    loaded = ppci.load(tmp_path / "fit.nc")
    assert loaded.table.equals(table) and loaded.methods() == result.methods()


@pytest.mark.parametrize("feature", FOLLOW_UPS)
def test_a_follow_up_gives_an_answer_or_the_declared_reason(cls, feature):
    if feature in cls.refuses:
        with pytest.raises(ppci.InputError) as caught:
            FOLLOW_UPS[feature](plain(cls))
        assert caught.value.code == "unsupported" and str(caught.value) == cls.refuses[feature]
    else:
        assert len(FOLLOW_UPS[feature](plain(cls)).summary())


def test_a_plan_for_the_rows_in_hand_has_their_error(cls):
    result = plain(cls)
    sizes = result.plan([result.n_labeled, 2 * result.n_labeled]).summary()
    assert sizes.se[0] == pytest.approx(result.se, rel=0.02)
    assert sizes.se[0] / 1.5 < sizes.se[1] < sizes.se[0]


def test_an_outcome_and_its_negative_are_one_estimate(cls):
    """The second outcome's errors must be matched with the first's, row by row."""
    asked(cls, Feature.OUTCOMES)
    both = estimates(cls, outcome=["y", "minus_y"])
    second = next(row for row, label in enumerate(both.labels) if label.outcome == "minus_y")
    assert both.values[0] == pytest.approx(plain(cls).estimate, rel=1e-9)
    correlation = both.covariance[0, second] / both.se[0] / both.se[second]
    assert abs(correlation) > (0.5 if cls is F1 else 0.9)


def test_a_group_is_estimated_as_its_rows_alone_would_be(cls):
    table, data = asked(cls, Feature.BY).table, hiding("y")
    alone = fit(cls, data=data[data.g == "a"]).table.iloc[0]
    rows = table[(table.group == "a") & (table.term == alone.term)]
    row = rows.iloc[np.argmin(np.abs(rows["at"].fillna(0) - np.nan_to_num(alone["at"])))]
    assert abs(row.estimate - alone.estimate) < 1.5 * alone.se
    assert 0.6 < row.se / alone.se < 1.6
    assert 0 < asked(cls, Feature.BY).difference("a", "b").p_value <= 1


def test_a_class_is_estimated_as_its_indicator_would_be(cls):
    if cls is ppci.Metrics:
        pytest.skip("Its first row is about all the classes.")
    assert_near(asked(cls, Feature.CLASSES), fit(cls, outcome="is_low"), 0.6)


def test_targeting_changes_little(cls):
    assert_near(asked(cls, Feature.TMLE), plain(cls), 0.6)


@pytest.mark.arviz
def test_a_posterior_agrees_and_has_its_diagnostics(cls):
    result = asked(cls, Feature.BAYES)
    assert_near(result, plain(cls), 1.0)
    theta = np.asarray(result.to_arviz().posterior["theta"])
    assert theta.shape == (2, 200) and theta.std() == pytest.approx(result.se, rel=0.3)
    assert "credible interval" in repr(result) and "Sampl" in repr(result)


def test_a_predicted_covariate_comes_near_the_true_one(cls):
    result, complete = asked(cls, Feature.PREDICTED_INPUTS), fit(cls, data=hiding())
    assert abs(result.estimate - complete.estimate) < 2.5 * result.se
    assert 0.8 < result.se / complete.se < 1.9


def test_weights_count_only_relative_to_each_other(cls):
    data = hiding("y").assign(tenfold=lambda frame: 10 * frame.w)
    first, second = (estimates(cls, data=data, weights=name) for name in ("w", "tenfold"))
    np.testing.assert_allclose(first.values, second.values, rtol=1e-5, atol=1e-8)
    np.testing.assert_allclose(first.se, second.se, rtol=1e-4)
    assert first.se[0] != plain(cls).se


def test_copies_of_a_row_in_its_own_cluster_add_nothing(cls):
    data = hiding("y").assign(site=lambda frame: frame.index)
    tripled = estimates(cls, data=data.loc[data.index.repeat(3)], cluster="site")
    assert 0.75 < tripled.se[0] / plain(cls).se < 1.35


def test_two_tables_are_as_good_as_one(cls):
    data = hiding("y")
    others = data[data.y.isna()].drop(columns="y")
    assert_near(fit(cls, data=data.dropna(subset="y"), unlabeled=others), plain(cls), 1.2)


def test_repeats_and_predictions_keep_the_estimate(cls):
    result = fit(cls, repeats=2, predictions="guess")
    assert abs(result.estimate - plain(cls).estimate) < 2.5 * plain(cls).se
    assert result.se < 1.15 * plain(cls).se


@pytest.mark.filterwarnings("ignore::ppci_nb.PPCIWarning")
def test_chosen_labels_give_an_estimate(cls):
    if cls is ppci.Survival:
        pytest.skip("A label is two columns.")
    estimand, truth, options = with_its_required_fields(cls), hiding(), QUICK | {"outcome": "y"}
    table = truth.assign(y=np.nan)
    for _ in range(2):
        choice = ppci.choose(table, estimand=estimand, budget=200, **options)
        table = choice.table
        table.loc[choice.rows, "y"] = suited_to(estimand, truth).y[choice.rows]
    result, complete = ppci.estimate(table, estimand=estimand, **options), fit(cls, data=truth)
    assert abs(result.estimate - complete.estimate) < 3 * result.se
