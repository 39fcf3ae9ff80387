"""Simultaneous intervals and the test of equality, against closed forms and SciPy."""

import numpy as np
import pytest
from scipy import stats

from ppci_nb.core.estimates import Estimates, Label
from ppci_nb.core.groups import compare_groups

PAIRS = {"b vs a": (-1, 1, 0), "c vs a": (-1, 0, 1), "c vs b": (0, -1, 1)}


def table(names, values, covariance, df):
    labels = [Label("y", None, group, term) for group, term in names]
    return Estimates(labels, values, covariance, df, np.zeros(len(df)), np.full(len(df), np.nan))


def by_group(values, variances, freedom=np.inf, names="pqrstuvw"):
    """Independent groups of equal size, after their average."""
    size = len(values)
    mix = np.vstack([np.full(size, 1 / size), np.eye(size)])
    each = np.broadcast_to(freedom, size).astype(float)
    labels = [(group, "") for group in [None, *names[:size]]]
    return table(
        labels, mix @ values, mix @ np.diag(variances) @ mix.T, np.array([each.sum(), *each])
    )


def by_arm(means, groups=()):
    """All pairs of three arms with unit variances, overall and in each group."""
    scopes = np.vstack([np.full(len(groups), 0.5), np.eye(len(groups))]) if groups else np.eye(1)
    mix = np.kron(scopes, np.array(list(PAIRS.values()), float))
    labels = [(group, pair) for group in [None, *groups] for pair in PAIRS]
    return table(labels, mix @ means, mix @ mix.T, np.full(len(mix), np.inf))


def multiples(frame):
    return ((frame.simultaneous_high - frame.estimate) / frame.se).to_numpy()


def test_the_headline_alone_has_no_groups():
    alone = table([(None, "")], np.ones(1), np.ones((1, 1)), np.full(1, np.inf))
    assert compare_groups(alone, 0.95, 0) is None


@pytest.mark.parametrize(("freedom", "law"), [(np.inf, stats.norm), (6, stats.t(6))])
def test_independent_groups_get_sidaks_intervals(freedom, law):
    estimates = by_group([1.0, 2, 3, 4], [1, 4, 9, 1], freedom)
    frame = compare_groups(estimates, 0.9, 0, by="site").frame
    assert (frame.index.name, list(frame.index)) == ("site", list("pqrs"))
    assert list(frame.columns[:4]) == ["estimate", "se", "low", "high"]
    np.testing.assert_allclose(frame.high - frame.estimate, law.ppf(0.95) * np.array([1, 2, 3, 1]))
    np.testing.assert_allclose(multiples(frame), law.ppf((1 + 0.9**0.25) / 2), rtol=0.01)
    np.testing.assert_allclose(frame.p_adjusted, 1 - (1 - frame.p_value) ** 4, rtol=0.1)


def test_all_pairs_of_arms_get_tukeys_intervals():
    groups = compare_groups(by_arm(np.array([0.0, 1, 4])), 0.95, 0)
    assert list(groups.frame.index) == list(PAIRS)
    tukey = stats.studentized_range.ppf(0.95, 3, np.inf) / np.sqrt(2)
    np.testing.assert_allclose(multiples(groups.frame), tukey, rtol=0.01)
    assert groups.equality.restrictions == 2
    assert groups.equality.p_value == pytest.approx(stats.chi2.sf(3 * np.var([0, 1, 4]), 2))


def test_identical_estimates_need_no_widening():
    labels = [(group, "") for group in [None, "p", "q", "r"]]
    estimates = table(labels, np.ones(4), np.ones((4, 4)), np.full(4, np.inf))
    groups = compare_groups(estimates, 0.95, 0)
    np.testing.assert_allclose(multiples(groups.frame), 1.96, rtol=0.015)
    assert groups.equality.p_value is None


def test_equality_is_cochrans_q_in_any_units():
    values, variances = np.array([1.0, 2.5, -0.5]), np.array([0.5, 2, 1])
    q = np.sum((values - np.average(values, weights=1 / variances)) ** 2 / variances)
    for unit in (1e-8, 1, 1e8):
        equality = compare_groups(by_group(unit * values, unit**2 * variances), 0.95, 0).equality
        assert (equality.statistic, equality.p_value) == pytest.approx((q, stats.chi2.sf(q, 2)))


def test_two_groups_of_few_clusters_get_welchs_test():
    left, right = np.array([1.0, 3, 2, 7]), np.arange(12.0) / 4
    samples = (left, right)
    estimates = by_group(
        [s.mean() for s in samples], [s.var(ddof=1) / len(s) for s in samples], [3, 11]
    )
    welch = stats.ttest_ind(left, right, equal_var=False).pvalue
    assert compare_groups(estimates, 0.95, 0).equality.p_value == pytest.approx(welch)


def test_groups_and_arms_together_keep_the_overall_comparisons():
    means = np.array([0.0, 1, 2, 5, 6, 9])
    groups = compare_groups(by_arm(means, ("(all)", 7)), 0.95, 0, by="site")
    assert groups.frame.index.names == ["site", "comparison"]
    assert groups.frame.loc[(7, "c vs b"), "estimate"] == 3
    assert groups.frame.loc["((all))"].estimate.tolist() == [1, 3, 2]
    assert groups.equality.restrictions == 2
    assert groups.equality.statistic == pytest.approx(3 * np.var(means[3:] - means[:3]) / 2)


def test_a_group_without_variance_stays_a_point():
    frame = compare_groups(by_group([1.0, 0.0, 2.0], [1, 0, 1]), 0.95, 0).frame
    assert frame.loc["q", ["simultaneous_low", "simultaneous_high"]].tolist() == [0, 0]
    assert np.isfinite(frame.to_numpy()).all()


def test_the_seed_alone_decides_the_draws():
    estimates = by_arm(np.array([0.0, 1, 4]))
    first, again, other = (compare_groups(estimates, 0.95, seed).frame for seed in (1, 1, 2))
    assert first.equals(again)
    assert not first.equals(other)
