"""The smallest and plainest data, with the default learners."""

import numpy as np
import pytest

import ppci_nb as ppci
from tests.core.plugins import findings, headline
from tests.estimands.worlds import assert_near, draw

ATE = ppci.ATE("d")


def test_no_covariates_give_the_textbook_answers():
    data = draw("binary", 300, noise=1)[["d", "y"]]
    arms = data.groupby("d").y
    difference = arms.mean().diff()[1], np.sqrt((arms.var() / arms.size()).sum())
    np.testing.assert_allclose(headline(findings(data, estimand=ATE)), difference, rtol=0.03)
    mean = headline(findings(data[["y"]], estimand=ppci.Mean()))
    np.testing.assert_allclose(mean, (data.y.mean(), data.y.sem()), rtol=0.02)


@pytest.mark.parametrize(("size", "method"), [(1, "ee"), (3, "tmle"), (2, "tmle-target-law")])
def test_a_tiny_unlabeled_table_changes_little(size, method):
    data, pool = draw("binary", 300, noise=1), draw("binary", size, seed=1).drop(columns="y")
    with_pool, alone = (findings(data, rows, estimand=ATE, method=method) for rows in (pool, None))
    np.testing.assert_allclose(headline(with_pool), headline(alone), atol=0.04)


def test_one_row_cannot_be_a_target():
    with pytest.raises(ppci.InputError, match="too few"):
        findings(draw("binary"), draw("binary", 1).drop(columns="y"), estimand=ATE, target=0)


def test_a_constant_outcome_is_refused():
    with pytest.raises(ppci.InputError, match="constant"):
        findings(draw("binary").assign(y=0), estimand=ATE)


@pytest.mark.parametrize("method", ["ee", "tmle"])
def test_without_noise_only_the_averaging_is_uncertain(method):
    data = draw("binary", 200)
    effects = 1 + data.x / 2
    found = findings(data, estimand=ATE, method=method)
    np.testing.assert_allclose(headline(found), (effects.mean(), effects.sem()), atol=0.005)


@pytest.mark.parametrize("method", ["ee", "tmle"])
@pytest.mark.parametrize(("estimand", "kind"), [(ATE, "binary"), (ppci.AME("d"), "dose")])
def test_thirty_rows_give_an_answer_and_a_warning(estimand, kind, method):
    data = draw(kind, 200, noise=1)[:30]
    with pytest.warns(ppci.PPCIWarning) as caught:
        result = ppci.estimate(data, outcome="y", estimand=estimand, method=method)
    assert any("Small sample" in str(warning.message) for warning in caught)
    assert result.ci[0] < 1 < result.ci[1] and result.se < 1.5


def test_a_policy_that_changes_no_labeled_row_has_no_overlap():
    data, pool = draw("binary", 200, noise=1), draw("binary", 50, seed=1).drop(columns=["d", "y"])
    estimand = ppci.APE("d", lambda rows: rows.x > 4)
    with pytest.raises(ppci.InputError, match="overlap"):
        findings(data, pool.assign(x=pool.x + 4), estimand=estimand)


def test_a_rare_arm():
    data = draw("binary", 400, noise=1)
    data = data[(data.d == 0) | (data.d.cumsum() <= 20)]
    assert_near(findings(data, estimand=ATE), 1, most_se=0.8)
