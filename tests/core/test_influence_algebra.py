"""`Influence` and the small-sample rules, against their textbook forms."""

from dataclasses import replace

import numpy as np
import pytest

from ppci_nb import InputError
from ppci_nb.core import small_samples
from ppci_nb.core.estimates import Label
from ppci_nb.core.influence import Influence


def means(values, cluster=None, keys=None, terms=("a", "b")):
    count = len(values)
    errors = (values - values.mean(axis=0)) / count
    weights = np.full(values.shape, 1 / count)
    found = Influence.of_rows(values.mean(axis=0), errors, 0 * errors, weights, cluster, keys)
    return replace(found, labels=[Label("y", None, None, term) for term in terms])


def draw(seed, rows=60):
    return 3 + np.random.default_rng(seed).normal(size=(rows, 2)) @ [[1, 0.5], [0, 1]]


@pytest.mark.parametrize("seed", range(5))
def test_a_ratio_has_the_variance_of_its_linearisation(seed):
    a, b = draw(seed).T
    ratio = means(draw(seed)).map(lambda a, b: a / b)
    assert ratio.values[0] == pytest.approx(a.mean() / b.mean())
    assert ratio.se[0] == pytest.approx(np.std(a - ratio.values[0] * b) / b.mean() / 60**0.5)
    assert ratio.df[0] == pytest.approx(59)


def test_a_division_by_zero_is_refused():
    values = draw(0)
    with pytest.raises(InputError) as caught:
        means(values * [1, 0]).map(lambda a, b: a / b)
    assert caught.value.code == "undefined-estimate"


def test_stacked_estimates_covary_through_the_rows_that_they_share():
    values, keys = draw(1), np.arange(60, dtype=np.uint64)
    first = means(values[:40, :1], keys=keys[:40], terms="a")
    second = means(values[20:, 1:], keys=keys[20:], terms="b")
    shared = (values[20:40] - [*first.values, *second.values]).prod(axis=1).sum() / 40**2
    assert Influence.stack([first, second]).covariance[0, 1] == pytest.approx(shared)


def test_stacking_in_clusters_is_estimating_together():
    values, cluster = draw(2), np.arange(60, dtype=np.uint64) // 6
    apart = [means(values[:, [column]], cluster, terms="a") for column in (0, 1)]
    np.testing.assert_allclose(Influence.stack(apart).covariance, means(values, cluster).covariance)
    by_cluster = values.reshape(10, 6, 2).mean(axis=1)
    np.testing.assert_allclose(means(values, cluster).covariance, np.cov(by_cluster.T) / 10)
    np.testing.assert_allclose(means(values, cluster).df, 9)


def test_repeats_add_their_scatter_to_their_mean_covariance():
    repeats = [means(draw(seed)) for seed in range(4)]
    scatter = np.cov([one.values for one in repeats], rowvar=False, ddof=0)
    within = np.mean([one.covariance for one in repeats], axis=0)
    np.testing.assert_allclose(Influence.pooled(repeats).covariance, within + scatter)


@pytest.mark.parametrize(("few", "many"), [(3, 300), (8, 40), (20, 20)])
def test_two_groups_get_about_welchs_degrees_of_freedom(few, many):
    weights = np.repeat([1 / few, -1 / many], [few, many])[:, None]
    welch = (1 / few + 1 / many) ** 2 / (1 / few**2 / (few - 1) + 1 / many**2 / (many - 1))
    units = small_samples.effective_units(weights, None)
    df = small_samples.degrees_of_freedom(units, np.zeros(1), np.inf)
    assert df[0] == pytest.approx(welch, rel=0.06)


def test_few_unlabeled_clusters_set_the_limit_if_the_variance_is_theirs():
    df = small_samples.degrees_of_freedom(np.full(2, 101.0), np.array([0.0, 1.0]), 6.0)
    np.testing.assert_allclose(df, [100, 5])


def test_no_errors_in_a_hundred_count_as_three():
    weights, residual = np.full((100, 1), 0.01), np.zeros(100)
    assert small_samples.unseen_variance(weights, residual, 1.0)[0] == pytest.approx(3 / 100**2)
    residual[:4] = 1
    assert small_samples.unseen_variance(weights, residual, 1.0)[0] == 0
