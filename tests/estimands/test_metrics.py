import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn import metrics

import ppci_nb as ppci
from ppci_nb.analysis import analyse
from tests.estimands.judged import codes


def scored(seed=0, size=2000, labels=None):
    rng = np.random.default_rng(seed)
    y = 1.0 * (rng.random(size) < 0.3)
    old, new = (expit(gap * (y - 0.5) + rng.normal(size=size)).round(2) for gap in (1.5, 2.5))
    judge = np.where(rng.random(size) < 0.93, y, 1 - y)
    frame = pd.DataFrame({"truth": y, "old": old, "new": new, "judge": judge})
    frame["g"], frame["w"] = rng.choice(["a", "b"], size), rng.uniform(0.5, 2, size)
    return frame.assign(y=frame.truth.where(frame.index < (labels or size)))


def measure(data, estimand=None, **options):
    options = {"outcome": "y", "covariates": []} | options
    return analyse(data, estimand=estimand or ppci.Metrics("old"), **options)


def by_scikit_learn(y, score, weight=None, threshold=0.5):
    both = {"y_true": y, "y_pred": score >= threshold, "sample_weight": weight}
    return [
        metrics.accuracy_score(**both),
        metrics.precision_score(**both),
        metrics.recall_score(**both),
        metrics.recall_score(**both, pos_label=0),
        metrics.f1_score(**both),
        metrics.roc_auc_score(y, score, sample_weight=weight),
    ]


@pytest.mark.parametrize("weights", [None, "w"])
def test_with_every_label_it_equals_scikit_learn_in_each_group(weights):
    data = scored()
    table = measure(data, ppci.Metrics("old", threshold=0.6), by="g", weights=weights).table
    assert table.term[:6].tolist() == [
        "accuracy",
        "precision",
        "recall",
        "specificity",
        "f1",
        "auc",
    ]
    scopes = (data, data[data.g == "a"], data[data.g == "b"])
    wanted = [by_scikit_learn(rows.y, rows.old, rows.get(weights), 0.6) for rows in scopes]
    np.testing.assert_allclose(table.estimate, np.ravel(wanted), atol=1e-9)


def test_errors_with_every_label_are_the_bootstraps():
    data, rng = scored(size=800), np.random.default_rng(1)
    samples = (data.sample(frac=1, replace=True, random_state=rng) for _ in range(300))
    spread = np.std([by_scikit_learn(rows.y, rows.old) for rows in samples], axis=0)
    np.testing.assert_allclose(measure(data).table.se, spread, rtol=0.15)


@pytest.mark.parametrize("yes, no", [("yes", "no"), (2, 1), (True, False)])
def test_the_classes_may_be_written_any_way(yes, no):
    data = scored(labels=300)
    other = measure(data.assign(y=data.y.map({1: yes, 0: no})))
    np.testing.assert_allclose(other.table.estimate, measure(data).table.estimate, atol=0.01)


def test_a_judge_narrows_intervals_that_cover():
    truth = by_scikit_learn(*scored(99, 400_000)[["y", "old"]].to_numpy().T)
    tables = [measure(scored(seed, labels=200), predictions="judge").table for seed in range(30)]
    assert np.mean([(one.low <= truth) & (truth <= one.high) for one in tables]) > 0.9
    assert np.mean([one.se for one in tables]) < 0.8 * measure(scored(size=200)).table.se.mean()


def test_rounded_scores_are_no_repeated_rows_but_copies_are():
    for seed in range(5):
        assert not measure(scored(seed, labels=300), predictions="judge").warnings
    data = scored(labels=300).assign(old=lambda rows: rows.old + 1e-4 * rows.w)
    assert "repeated-rows" in codes(measure(pd.concat([data, data[:200]])).warnings)


def test_two_classifiers_come_with_their_paired_differences():
    data = scored()
    result = measure(data, ppci.Metrics(["old", "new"], metric="f1"))
    table = result.table.set_index("term")
    assert table.index[0] == "old: f1" and result.estimate == table.estimate.iloc[0]
    gain = 1.0 * ((data.new >= 0.5) == data.y) - ((data.old >= 0.5) == data.y)
    row = table.loc["new − old: accuracy"]
    assert (row.estimate, row.se) == pytest.approx((gain.mean(), gain.sem()), rel=0.01)


@pytest.mark.parametrize("classes", [["cat", "dog", "eel"], [0, 1, 2]])
def test_several_classes_get_means_over_them_and_each_against_the_rest(classes):
    rng = np.random.default_rng(0)
    y = rng.choice(classes, 1500, p=[0.5, 0.3, 0.2])
    data = pd.DataFrame({"y": y, "said": np.where(rng.random(1500) < 0.7, y, rng.permutation(y))})
    found = measure(data, ppci.Metrics("said")).table.set_index("term").estimate
    assert found["accuracy"] == pytest.approx(metrics.accuracy_score(y, data.said))
    assert found["f1"] == pytest.approx(metrics.f1_score(y, data.said, average="macro"))
    recalls = found[found.index.str.endswith(": recall")]
    np.testing.assert_allclose(recalls, metrics.recall_score(y, data.said, average=None))
    two = measure(data[:400], ppci.Metrics("said"), unlabeled=data[400:].drop(columns="y"))
    assert abs(two.estimate - found["accuracy"]) < 3 * two.se
    hidden = data.assign(y=data.y.where(data.index < 100))
    choice = ppci.choose(hidden, outcome="y", estimand=ppci.Metrics("said"), budget=100)
    assert 70 < len(choice.rows) < 130


@pytest.mark.parametrize("labels", [60, None])
def test_a_classifier_that_never_errs_still_may(labels):
    data = scored(size=60 if labels is None else 2000, labels=labels)
    table = measure(data, ppci.Metrics("truth")).table
    assert (table.high <= 1).all() and table.low.between(0.75, 0.975).all()


def test_small_slices_have_their_own_rates():
    data = scored().assign(g=lambda rows: rows.index % 80)
    groups = measure(data, by="g").groups
    np.testing.assert_allclose(
        groups.estimate, ((data.old >= 0.5) == data.y).groupby(data.g).mean()
    )


def test_a_classifier_that_never_says_yes_warns():
    result = measure(scored(), ppci.Metrics("old", threshold=2))
    assert "undefined-precision" in codes(result.warnings)


@pytest.mark.parametrize(
    "change, code",
    [
        ({"y": lambda rows: rows.w}, "bad-values"),
        ({"old": "spam"}, "unknown-level"),
        ({"old": lambda rows: rows.old.where(rows.index > 0)}, "missing-values"),
    ],
)
def test_bad_input_is_named(change, code):
    with pytest.raises(ppci.InputError) as caught:
        measure(scored().assign(**change))
    assert caught.value.code == code
