"""Warnings are rare on healthy data and certain on broken data."""

import numpy as np
import pytest
from scipy.special import expit
from sklearn.dummy import DummyRegressor
from sklearn.tree import DecisionTreeRegressor

import ppci_nb as ppci
from tests.report.studies import checks, dosed, findings, fit, observed, people, warns, words

SHRUNKEN = ppci.Riesz("linear", "squared", penalty=1e6)


@pytest.mark.parametrize("kind", ["ate", "ame", "ape", "shifted", "clustered"])
def test_healthy_data_seldom_warn(kind):
    def one(seed):
        if kind == "ame":
            other = dosed(2000, seed).drop(columns="y")
            return fit(dosed(seed=seed), other, estimand=ppci.AME("d"), loss="squared")
        data, options = observed(seed=seed), {}
        if kind == "ape":
            options["estimand"] = ppci.APE("d", policy=lambda rows: (rows.c > 0) * 1, baseline=0)
        if kind == "clustered":
            return fit(data.assign(school=np.arange(600) % 40), cluster="school")
        return fit(data, people(2000, seed, 0.3 * (kind == "shifted")), **options)

    assert sum(bool(one(seed).warnings) for seed in range(15)) <= 1


RULES = {
    "threshold": lambda rows, u: rows.a > 0.3,
    "band": lambda rows, u: rows.b.abs() < 0.7,
    "stripes": lambda rows, u: np.sin(4 * rows.c) > 0,
    "index": lambda rows, u: rows.a + rows.b - rows.c > 0,
    "product": lambda rows, u: rows.a * rows.b > 0,
    "ball": lambda rows, u: (rows**2).sum(axis=1) < 2.4,
    "a fifth never treated": lambda rows, u: (u < 0.5) & (rows.a < 0.85),
    "nearly determined": lambda rows, u: u < expit(5 * rows.a),
}


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("seed", range(3))
def test_a_determined_treatment_warns_however_harmless_the_weights(rule, seed):
    result = fit(observed(seed=seed, treated=RULES[rule]), riesz=SHRUNKEN, seed=seed)
    assert result.diagnostics["largest_share"] < 0.01
    assert checks(result)["Overlap"]["verdict"] == "warning"
    assert warns(result, "Poor overlap")


def test_a_treatment_determined_by_a_category_with_many_levels_warns():
    town = np.random.default_rng(0).integers(30, size=900)
    data = observed(900, treated=lambda rows, u: town % 2).assign(town=[f"t{t}" for t in town])
    assert warns(fit(data, covariates=["a", "b", "town"], riesz=SHRUNKEN), "Poor overlap")


@pytest.mark.parametrize(
    "dose", [lambda r, e: r.a - r.b + 0.05 * e, lambda r, e: np.sin(3 * r.c), lambda r, e: r.a**2]
)
def test_a_determined_dose_warns(dose):
    result = fit(dosed(dose=dose), estimand=ppci.AME("d"), riesz=SHRUNKEN)
    assert warns(result, "of the variance of d is determined by")


@pytest.mark.parametrize("seed", range(3))
def test_the_doses_of_a_policy_s_integral_are_not_taken_for_gaps(seed):
    def density(mean):
        return lambda rows: np.exp(-((rows.d - mean - 0.6 * rows.a) ** 2) / 1.28) / 2.0053

    estimand = ppci.APE("d", policy=density(0.4), baseline=density(0.0))
    result = fit(dosed(seed=seed), estimand=estimand, riesz=SHRUNKEN)
    assert result.diagnostics["outside_support"] == 0


def test_rows_sorted_by_dose_do_not_look_determined():
    data = dosed().assign(flag=np.arange(600) % 2).sort_values("d")
    assert not fit(data, estimand=ppci.AME("d"), loss="squared").warnings


def test_a_distant_target_warns_once_and_names_the_column():
    result = fit(observed(), people(2000, shift=3.0), target="unlabeled", riesz=SHRUNKEN)
    (warning,) = [warning for warning in result.warnings if "overlap" in warning]
    assert "judging by a." in warning
    assert checks(result)["Balance"]["verdict"] == "warning"


def test_lalonde_carried_to_the_cps_warns():
    causaldata = pytest.importorskip("causaldata")
    trial = causaldata.nsw_mixtape.load_pandas().data.drop(columns="data_id")
    survey = causaldata.cps_mixtape.load_pandas().data[trial.columns.drop(["treat", "re78"])]
    options = {"outcome": "re78", "estimand": ppci.ATE("treat"), "loss": "squared"}
    assert not fit(trial, **options).warnings
    assert warns(fit(trial, survey, **options), "Poor overlap")


def test_only_the_part_of_the_target_that_the_estimand_uses_needs_overlap():
    data = observed(1500, treated=lambda rows, u: (u < 0.5) & (rows.a > 0))
    policy = ppci.APE("d", policy=lambda rows: (rows.a > 0) * 1, baseline=0)
    assert checks(fit(data))["Overlap"]["verdict"] == "warning"
    for estimand in (policy, ppci.ATT("d")):
        assert fit(data, estimand=estimand).diagnostics["outside_support"] == 0


def test_a_gap_in_the_subsample_is_checked_on_more_rows():
    """One control in 300 lies where the treated do: plenty in all, but a handful in 2,000."""
    data = observed(45_300, treated=lambda rows, u: np.arange(len(u)) < 300)
    rng = np.random.default_rng(0)
    data["c"] = np.where(
        np.arange(len(data)) < 450, rng.uniform(5, 6, len(data)), data.c.clip(-4, 4)
    )
    result = fit(data, estimand=ppci.ATT("d"), riesz=SHRUNKEN)
    assert checks(result)["Overlap"]["verdict"] == "ok"


def test_labels_taken_only_where_the_prediction_is_high_warn():
    data = observed(3000).assign(guess=lambda rows: rows.y + rows.c)
    data["y"] = data.y.where(data.guess > 0)
    result = fit(data, estimand=ppci.Mean(), covariates=[], predictions="guess", riesz=SHRUNKEN)
    assert warns(result, "Poor overlap")
    assert warns(result, "judging by guess")


def test_missing_in_the_target_are_not_taken_for_a_heap_at_the_median():
    gappy = [rows.assign(c=rows.c.where(rows.b < 0.5)) for rows in (observed(), people(2000))]
    assert fit(*gappy).diagnostics["outside_support"] == 0


def rare_events():
    return observed().assign(y=lambda rows: (rows.y > rows.y.quantile(0.97)) * 1.0)


SCARCE = {
    "labeled rows with d": lambda: fit(observed(60)),
    "labeled rows with d = 1": lambda: fit(observed(1000, treated=lambda rows, u: u < 0.06)),
    "the rarer value of y": lambda: fit(rare_events()),
    "other than the usual value of y": lambda: fit(rare_events().assign(y=lambda r: r.y * r.c)),
    "effective clusters": lambda: fit(observed().assign(k=np.arange(600) % 10), cluster="k"),
    "clusters with d = 1": lambda: fit(
        observed(treated=lambda rows, u: np.arange(600) % 40 < 5).assign(k=np.arange(600) % 40),
        cluster="k",
    ),
    "g = True and d": lambda: fit(observed().assign(g=np.arange(600) < 30), by="g"),
}


@pytest.mark.parametrize("what", SCARCE)
def test_scarce_rows_events_and_clusters_warn(what):
    (warning,) = [text for text in SCARCE[what]().warnings if text.startswith("Small sample")]
    assert what in warning


def test_one_wild_outcome_is_named():
    data = observed()
    data.loc[123, "y"] = 400
    assert warns(fit(data), "The most influential, at position 123 (counting rows from 0)")


def test_one_wild_unlabeled_row_is_named():
    other = people(2000)
    other.loc[77, "a"] = 5000
    assert warns(fit(observed(), other, riesz=SHRUNKEN), "position 77 of unlabeled")


def test_a_few_heavy_sampling_weights_warn():
    data = observed().assign(w=np.where(np.arange(600) < 6, 200.0, 1.0))
    result = fit(data, weights="w")
    assert checks(result)["Weights"]["verdict"] == "warning"
    assert warns(result, "overlap")


def test_a_useless_regression_warns():
    result = fit(observed(), regression=DummyRegressor(strategy="constant", constant=50))
    assert warns(result, "much worse than their mean")


def test_without_folds_an_interpolating_regression_warns():
    assert warns(fit(observed(), regression=DecisionTreeRegressor(), folds=1), "reproduces")


def test_a_dose_set_by_a_category_names_it_and_distrusts_the_interval():
    state = np.arange(600) % 20
    data = dosed(dose=lambda rows, noise: np.sin(state**2) + 0.02 * noise)
    result = fit(data.assign(state=[f"s{s}" for s in state]), estimand=ppci.AME("d"))
    (warning,) = [warning for warning in result.warnings if "determined by state," in warning]
    assert "overlap" in warning and "however narrow" in warning
    assert "Restrict the data" not in warning


def test_a_large_arm_that_counts_as_few_rows_is_the_tightest_count():
    result = fit(observed(treated=lambda r, u: u < expit(2 * r.a - 1.2)), estimand=ppci.ATT("d"))
    rows, effective = (result.diagnostics["weights"][n] for n in ("rows", "effective_sample_size"))
    assert rows["d = 0"] > rows["d = 1"] and effective["d = 0"] < effective["d = 1"]
    found, count = checks(result), f"{effective['d = 0']:.0f} effective"
    assert f"{count} rows" in found["Weights"]["finding"]
    assert f"{count} labeled rows with d = 0" in found["Sample size"]["finding"]


def test_poor_overlap_is_said_once():
    rows = observed(treated=lambda rows, u: rows.a > 0)
    found = findings(rows, loss="ukl")
    assert any(warning.startswith("Poor overlap") for warning in found.warnings)
    assert sum(w.startswith("Poor overlap") for w in fit(rows, loss="ukl").warnings) == 1


def test_imbalance_before_weighting_does_not_depend_on_the_weights():
    rows = dosed(dose=lambda rows, noise: rows.a + 0.05 * noise)
    fits = [fit(rows, estimand=ppci.AME("d"), riesz=riesz) for riesz in ("linear", SHRUNKEN)]
    loose, shrunken = (result.diagnostics["balance"].before for result in fits)
    assert np.allclose(loose, shrunken)
    assert loose["across d", "a"] > 0.9


def test_chance_imbalance_of_a_clusters_trait_does_not_warn():
    def trial(seed):
        rng, school = np.random.default_rng(seed), np.arange(2000) % 40
        d, traits = rng.permutation(np.arange(40) % 2)[school], rng.normal(size=(3, 40))[:, school]
        rows = people(2000, seed).assign(d=d, school=school, y=d + rng.normal(size=2000))
        return fit(rows.assign(**dict(zip("efg", traits, strict=True))), cluster="school")

    assert sum(checks(trial(seed))["Balance"]["verdict"] == "warning" for seed in range(10)) <= 1


def test_a_covariate_that_nearly_gives_the_outcome_is_a_note():
    rows = observed()
    later = rows.y + np.random.default_rng(0).normal(0, 0.5, len(rows))
    assert checks(fit(rows))["Regression"]["verdict"] == "ok"
    assert "derived from the outcome" in words(fit(rows.assign(later=later)))


def test_the_defaults_seldom_warn_of_imbalance_under_a_moderate_shift():
    def carried(seed):
        options = {"regression": "auto", "riesz": "auto", "target": "unlabeled"}
        return fit(observed(800, seed), people(3000, seed, 0.6), **options)

    assert sum(checks(carried(seed))["Balance"]["verdict"] == "warning" for seed in range(8)) == 0


def test_a_trait_of_randomised_clusters_is_no_lack_of_overlap():
    rng, school = np.random.default_rng(0), np.arange(3000) // 20
    d, size = rng.integers(2, size=150)[school], rng.normal(size=150)[school]
    question = {"outcome": "y", "estimand": ppci.ATE("d"), "cluster": "school"}
    for apart, is_poor in ((0, False), (4, True)):
        rows = {"d": d, "size": size + apart * d, "school": school, "y": rng.normal(size=3000)}
        warnings = ppci.analysis.analyse(rows, regression="linear", **question).warnings
        assert any(warning.startswith("Poor overlap") for warning in warnings) == is_poor
