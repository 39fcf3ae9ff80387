import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import ppci_nb as ppci
from ppci_nb.analysis import analyse
from ppci_nb.followups.shrinking import GroupModel
from tests.estimands.judged import codes


def sliced(seed=0, groups=300, size=40, labeled=0.1):
    """And each group's true mean. The judge's bias differs between the groups."""
    rng = np.random.default_rng(seed)
    g, means = np.repeat(np.arange(groups), size), rng.normal(size=groups)
    truth = means[g] + rng.normal(size=len(g))
    judge = truth + 0.3 * rng.normal(size=groups)[g] + 0.5 * rng.normal(size=len(g))
    y = np.where(rng.random(len(g)) < labeled, truth, np.nan)
    return pd.DataFrame({"g": g, "judge": judge, "truth": truth, "y": y}), means


def fit(data, estimand=None, **options):
    options = {"outcome": "y", "predictions": "judge", "covariates": [], "by": "g"} | options
    return analyse(data, estimand=estimand or ppci.Mean(), **options)


def coverage(rows, truth):
    return ((rows.low <= truth) & (truth <= rows.high))[rows.estimate.notna()].mean()


@pytest.fixture(scope="module")
def result():
    return fit(sliced()[0])


def test_each_group_covers_and_one_with_no_labels_has_no_estimate(result):
    data, means = sliced()
    assert 0.92 < coverage(result.groups, means) < 0.99
    np.testing.assert_array_equal(result.groups.estimate.isna(), data.groupby("g").y.count() == 0)
    assert codes(result.warnings) == ["groups-without-labels"]
    assert len(result.table) == 301 and "detectably" in repr(result)


def test_with_every_label_they_are_the_groups_means():
    data = sliced(groups=60, size=120, labeled=1)[0]
    groups, plain = fit(data, predictions=None).groups, data.groupby("g").y
    np.testing.assert_allclose(groups.estimate, plain.mean())
    np.testing.assert_allclose(groups.se, plain.sem(), rtol=1e-6)


def test_weights_clusters_two_tables_and_unequal_labeling():
    data, means = sliced(1)
    rng = np.random.default_rng(5)
    chance = np.where(data.judge > 0, 0.4, 0.15)
    data = data.assign(y=data.truth.where(rng.random(len(data)) < chance), chance=chance)
    assert coverage(fit(data, labeling="chance").groups, means) > 0.91
    data = sliced(1, labeled=0.2)[0].assign(w=rng.uniform(0.5, 2, len(data)), c=data.index)
    tripled = data.loc[data.index.repeat(3)]
    assert coverage(fit(tripled, cluster="c", weights="w").groups, means) > 0.91
    other = data[data.y.isna()].drop(columns="y")
    assert coverage(fit(data.dropna(), unlabeled=other).groups, means) > 0.91


def test_groups_that_labeled_clusters_miss_by_chance_are_no_lack_of_overlap():
    data, rng = sliced(groups=200, size=48)[0], np.random.default_rng(0)
    data["c"] = data.index // 16
    by_chance = data.assign(y=data.truth.where((rng.random(600) < 0.17)[data.c]))
    assert codes(fit(by_chance, cluster="c").warnings) == ["groups-without-labels"]
    by_design = data.assign(y=data.truth.where(data.g < 60))
    assert "unseen-level" in codes(fit(by_design, cluster="c").warnings)


def test_effects_in_many_groups_cover():
    data, means = sliced(2, groups=100, size=80, labeled=0.5)
    data["d"] = np.random.default_rng(3).integers(2, size=len(data))
    data["y"] += data.d * means[data.g]
    assert coverage(fit(data, ppci.ATE("d"), predictions=None).groups, means) > 0.89


def test_shrinking_answers_for_all_errs_less_and_covers_on_average(result, tmp_path):
    means, table = sliced()[1], result.shrink().table
    assert table.estimate.notna().all() and 0.89 < coverage(table, means) < 0.99
    assert np.mean((table.estimate - means) ** 2) < 0.85 * np.nanmean((table.direct - means) ** 2)
    assert "on average over the groups" in " ".join(repr(result.shrink()).split())
    result.save(tmp_path / "fit.nc")
    assert ppci.load(tmp_path / "fit.nc").shrink().table.equals(table)
    assert result.shrink().plot().axes and result.plot("groups").axes


def test_a_group_with_no_labels_is_known_as_well_as_its_rows_and_the_judge_allow():
    data, means = sliced(5)
    table = fit(data.assign(y=data.y.where(data.g % 2 == 0))).shrink().table[1::2]
    # The judge's bias in the group, and the mean of 40 rows.
    assert table.se.mean() == pytest.approx(np.sqrt(0.3**2 + 1.25 / 40), rel=0.25)
    assert coverage(table, means[1::2]) > 0.89


def test_shares_near_a_half_and_near_an_end_are_covered_alike():
    rng = np.random.default_rng(0)
    predicted = rng.normal(2, 1.5, 6000)
    truth, shares = expit(predicted + rng.normal(0, 0.4, 6000)), expit(predicted)
    variance = truth * (1 - truth) / 50
    direct = (truth + np.sqrt(variance) * rng.normal(size=6000)) * np.resize([1, np.nan], 6000)
    model = GroupModel.of(direct, variance, 0 * variance, shares[:, None], shares)
    shrunk, left, _ = model.integrated()
    is_covered = np.abs(shrunk - truth) < 1.96 * np.sqrt(left)
    assert is_covered[shares < 0.7].mean() > 0.92 and is_covered[shares > 0.9].mean() > 0.92


def test_shrinking_covers_the_means_of_these_very_rows():
    data = sliced(4, size=6, labeled=0.3)[0]
    table = fit(data, target="rows").shrink().table
    assert coverage(table, data.groupby("g").truth.mean()) > 0.91


def test_with_many_groups_it_is_the_formula_at_the_true_spread():
    rng = np.random.default_rng(0)
    variance = rng.uniform(0.5, 3, 20_000)
    direct = 5 + rng.normal(size=20_000) * np.sqrt(1 + variance)
    model = GroupModel.of(direct, variance, 0 * variance, np.zeros((20_000, 0)))
    shrunk, left, spread = model.integrated()
    np.testing.assert_allclose(shrunk, direct + variance / (1 + variance) * (5 - direct), atol=0.1)
    np.testing.assert_allclose(left, variance / (1 + variance), rtol=0.06)
    assert spread == pytest.approx(1, abs=0.04)


@pytest.mark.arviz
def test_sampling_agrees_with_integrating(result):
    drawn, integrated = result.shrink("bayes"), result.shrink().table
    np.testing.assert_allclose(drawn.table.estimate, integrated.estimate, atol=0.02)
    np.testing.assert_allclose(drawn.table.se, integrated.se, rtol=0.1)
    assert drawn.to_arviz().posterior["theta"].shape == (4, 500, 300) and not drawn.warnings


def test_large_groups_shrink_too_and_too_few_are_refused():
    table = fit(sliced(groups=10, size=600)[0]).shrink().table
    assert (np.abs(table.estimate - table.direct) < 2 * table.direct_se).all()
    for by, code in (("g", "too-few-groups"), (None, "missing-option")):
        with pytest.raises(ppci.InputError) as caught:
            fit(sliced(groups=3, size=600)[0], by=by).shrink()
        assert caught.value.code == code


def test_for_these_rows_only_the_missing_labels_are_uncertain():
    data = sliced(groups=1, size=2000, labeled=0.5)[0]
    options = {"by": None, "predictions": None, "target": "rows"}
    wanted = data.y.sem() * np.sqrt(data.y.isna().mean())
    assert fit(data, **options).se == pytest.approx(wanted, rel=0.03)
    assert fit(data.assign(y=data.truth), **options).se == pytest.approx(0, abs=1e-12)
    with pytest.raises(ppci.InputError, match="another treatment"):
        fit(data.assign(d=data.index % 2), ppci.ATE("d"), **options)


def test_the_shell_shrinks(tmp_path, capsys):
    from ppci_nb.cli import main

    sliced()[0].drop(columns="truth").to_csv(path := tmp_path / "rows.csv", index=False)
    main(["mean", str(path), "--outcome", "y", "--predictions", "judge", "--by", "g", "--shrink"])
    assert "Shrunk estimates by g" in capsys.readouterr().out
