"""The defaults give the right value where confounding is spread thin or hides in a category."""

import numpy as np
import pandas as pd
import pytest

import ppci_nb as ppci
from ppci_nb.analysis import infer
from tests.core.confounding import (
    assert_right,
    ate,
    many_pairs,
    mean,
    numbered,
    predicted,
    study,
    unadjusted,
    words,
)

pytestmark = pytest.mark.filterwarnings("ignore::ppci_nb.PPCIWarning")
SPELLINGS = {
    "words": words,
    "digits": lambda codes: [str(code) for code in codes],
    "integers": lambda codes: codes,
}


def assert_adjusted(rows, widest_se, **options):
    """Right, in a study where the difference of the arms' means is far from it."""
    assert abs(unadjusted(rows) - 1) > 5 * widest_se
    assert_right(ate(rows, **options), widest_se)


@pytest.mark.parametrize("with_predictions", [False, True])
def test_rare_levels_that_an_arm_or_a_fold_lacks_get_no_huge_weight_or_fit(with_predictions):
    rng = np.random.default_rng(101)
    n = 2500 if with_predictions else 500
    x, d = rng.normal(size=n), rng.binomial(1, 0.3, n)
    faith = rng.choice(["a", "b", "c"], n).astype(object)
    treated, controls = np.flatnonzero(d[:500]), np.flatnonzero(1 - d[:500])
    faith[treated[0]], faith[controls[:2]] = "once", "controls only"
    faith[[treated[1], *controls[2:9]]] = "one treated"
    faith[500:][::150] = "once"
    rows = pd.DataFrame({"x": x, "faith": faith, "d": d, "y": d + x + rng.normal(size=n)})
    options = {"covariates": ["x", "faith"]}
    if with_predictions:
        rows, options = predicted(rng, rows, rows.index < 500), options | {"predictions": "p"}
    replicate = (
        infer(rows, outcome="y", estimand=ppci.ATE("d"), **options).findings[0].replicates[0]
    )
    assert np.abs(replicate.residual_weight).max() < 3 / 0.3
    assert np.abs(replicate.fitted).max() < 1.2 * rows.y.abs().max()
    result = ate(rows, **options)
    assert_right(result, 0.075 if with_predictions else 0.12)
    assert not result.warnings


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_hundreds_of_levels_confound(spelling):
    rng = np.random.default_rng(102)
    clinic = rng.integers(250, size=5000)
    columns = {"clinic": SPELLINGS[spelling](clinic + 1000), "age": rng.normal(size=5000)}
    assert_adjusted(study(rng, columns, rng.normal(size=250)[clinic]), 0.042)


def test_levels_that_only_unlabeled_rows_have_confound():
    rng = np.random.default_rng(103)
    clinic = rng.integers(320, size=8000)
    rows = study(rng, {"clinic": words(clinic)}, rng.normal(size=320)[clinic])
    assert unadjusted(rows) > 1.5
    rows = predicted(rng, rows, rows.index < 250, error=0.2)
    assert (~rows.clinic.isin(rows.clinic[:250])).mean() > 0.4
    assert_right(ate(rows, covariates=["clinic"], predictions="p"), 0.06)


def test_faint_effects_of_small_levels_confound():
    errors = []
    for seed in range(104, 110):
        rng = np.random.default_rng(seed)
        clinic = rng.integers(480, size=2400)
        rows = study(rng, {"clinic": words(clinic)}, rng.normal(size=480)[clinic], 1.1, 0.22)
        errors.append([ate(rows).estimate - 1, unadjusted(rows) - 1])
    ours, naive = np.mean(errors, axis=0)
    assert naive > 0.15
    assert abs(ours) < 0.4 * naive


def test_holidays_confound_through_a_date():
    rng = np.random.default_rng(110)
    day, is_holiday = rng.integers(400, size=6000), rng.random(400) < 0.12
    date = pd.Timestamp("2019-03-01") + pd.to_timedelta(day, "D")
    rows = study(rng, {"date": date}, 3.0 * is_holiday[day] - 0.5, pull=0.5)
    assert_adjusted(rows, 0.04, covariates=["date"])


def test_hundreds_of_weak_columns_confound():
    rng = np.random.default_rng(111)
    x = rng.normal(size=(2500, 220))
    cause = x @ rng.choice([-1, 1], 220) / 220**0.5
    assert_adjusted(study(rng, numbered(x), cause), 0.07)


def test_many_small_interactions_confound():
    rng = np.random.default_rng(112)
    x = rng.normal(size=(5000, 16))
    assert_adjusted(study(rng, numbered(x), many_pairs(rng, x)), 0.045)


def test_the_difference_of_two_nearly_equal_columns_confounds():
    rng = np.random.default_rng(113)
    before, change = rng.normal(80, 15, 1500), rng.normal(size=1500)
    columns = numbered(rng.normal(size=(1500, 12))).assign(before=before, after=before + change / 3)
    assert_adjusted(study(rng, columns, change), 0.075)


def test_the_time_between_two_dates_confounds():
    rng = np.random.default_rng(114)
    ordered = pd.Timestamp("2008-06-01") + pd.to_timedelta(rng.integers(5000, size=1500), "D")
    wait = rng.integers(0, 29, 1500)
    columns = {"ordered": ordered, "arrived": ordered + pd.to_timedelta(wait, "D")}
    assert_adjusted(study(rng, columns, (wait - 14) / 8), 0.075)


@pytest.mark.parametrize("noise", [0.0, 1e-7, 1e-4, 1e-2])
def test_crossed_categories_fit_an_outcome_with_next_to_no_noise(noise):
    rng = np.random.default_rng(115)
    maker, seller, d = rng.integers([[30], [17], [2]], size=(3, 900))
    y = d + rng.normal(0, 4, 30)[maker] + rng.normal(0, 2, 17)[seller]
    rows = pd.DataFrame({"maker": words(maker), "seller": words(seller), "d": d})
    result = ate(rows.assign(y=y + noise * rng.normal(size=900)))
    # Without the categories, the standard error is 0.3.
    assert result.se < 0.003
    assert result.estimate == pytest.approx(1, abs=0.003)


def test_a_benchmark_hides_every_level_of_a_category():
    rng = np.random.default_rng(116)
    clinic, x = rng.integers(200, size=4000), rng.normal(size=4000)
    rows = study(rng, {"x": x, "clinic": words(clinic)}, rng.normal(size=200)[clinic])
    long, short = ate(rows), ate(rows, covariates=["x"])
    found = long.sensitivity(benchmark="clinic").summary().loc["like clinic"]
    assert short.estimate - long.estimate > 0.4
    assert found.change == pytest.approx(short.estimate - long.estimate, abs=0.01)
    assert found.cf_y > 0.6


def wards(seed, spelling=words, count=70, n=2800):
    rng = np.random.default_rng(seed)
    ward = rng.integers(count, size=n)
    return study(rng, {"ward": spelling(ward)}, rng.normal(size=count)[ward]), ward, rng


def stay_whole(rows, pool=None, estimand=None, **options):
    """Whether each ward's labeled rows are held out together."""
    options |= {"outcome": "y", "estimand": estimand or ppci.ATE("d"), "cluster": "ward"}
    fold = infer(rows, unlabeled=pool, **options).findings[0].replicates[0].fold
    return pd.Series(fold).groupby(rows.ward).nunique().max() == 1


@pytest.mark.parametrize("spelling", ["words", "integers"])
def test_the_cluster_can_also_be_a_covariate(spelling):
    rows, _, _ = wards(117, SPELLINGS[spelling])
    assert_adjusted(rows, 0.06, covariates=["ward"], cluster="ward")
    assert not stay_whole(rows, covariates=["ward"])


def test_clusters_stay_whole_when_whole_clusters_are_treated():
    rows, ward, rng = wards(118, n=1400)
    d = rng.permutation(np.arange(70) % 2)[ward]
    rows = rows.assign(d=d, y=d + rng.normal(size=70)[ward] + rng.normal(size=1400))
    assert stay_whole(rows, covariates=["ward"])
    result = ate(rows, covariates=["ward"], cluster="ward")
    assert_right(result, 0.35)
    assert result.se > 0.7 * 2 / 70**0.5


def test_clusters_stay_whole_when_a_level_spans_two_of_them():
    rows, ward, _ = wards(119, n=1400)
    assert stay_whole(rows.assign(floor=words(ward // 2)), covariates=["floor"])


def test_clusters_stay_whole_when_a_mean_is_carried_to_fresh_ones():
    rng = np.random.default_rng(120)
    ward = rng.integers(70, size=1400)
    rows = pd.DataFrame({"ward": words(ward), "x": rng.normal(size=1400)})
    rows["y"] = rows.x + rng.normal(size=70)[ward] + rng.normal(size=1400)
    pool = pd.DataFrame({"ward": words(rng.integers(70, 270, 3000)), "x": rng.normal(size=3000)})
    options = {"covariates": ["ward", "x"], "target": "unlabeled"}
    assert stay_whole(rows, pool, ppci.Mean(), **options)
    result = mean(rows, pool, cluster="ward", **options)
    assert_right(result, 0.2, truth=0)
    assert result.se > 0.7 / 70**0.5
    assert not stay_whole(
        rows, pool.assign(ward=rng.choice(rows.ward, 3000)), ppci.Mean(), **options
    )


@pytest.mark.parametrize("seed", range(121, 124))
def test_names_origins_and_units_do_not_change_the_estimate(seed):
    rng = np.random.default_rng(seed)
    town, kind = rng.integers(rng.integers(20, 90), size=900), rng.integers(4, size=900)
    age, income = rng.normal(size=900), rng.lognormal(size=900)
    cause = 0.6 * rng.normal(size=90)[town] + 0.3 * kind + np.sin(2 * age) + np.log(income) / 2
    columns = {"town": words(town), "kind": words(kind), "age": age, "income": income}
    rows = study(rng, columns, cause - 0.5)
    before, names = ate(rows), rng.permutation(90)
    for change in (
        {"town": words(names[town]), "kind": words(names[kind])},
        {"age": age + rng.uniform(1e3, 1e5), "income": income - rng.uniform(1, 100)},
        {"age": age * 10 ** rng.uniform(-6, -2), "income": income * 10 ** rng.uniform(2, 6)},
    ):
        after = ate(rows.assign(**change))
        assert after.estimate == pytest.approx(before.estimate, abs=0.1 * before.se), list(change)
        assert after.se == pytest.approx(before.se, rel=0.02), list(change)
