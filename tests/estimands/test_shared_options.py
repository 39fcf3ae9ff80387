"""Groups, outcomes, TMLE, draws and bounds beyond plain means, against exact answers."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import ppci_nb as ppci
from ppci_nb.analysis import analyse, infer
from tests.estimands.battery import QUICK, hiding
from tests.estimands.panels import panel

DID = {"estimand": ppci.DiD("start", "time", "unit"), "covariates": []}
SLOPES = {"estimand": ppci.Coefficients("d + z"), **QUICK}


def units(count=200):
    return panel(np.random.default_rng(1), count)


@pytest.mark.parametrize(
    ("rows", "options"), [(units(), DID), (hiding(), SLOPES | {"cluster": "site"})]
)
def test_the_difference_of_two_outcomes_is_the_fit_of_their_difference(rows, options):
    both = analyse(rows, outcome=["y", "y2"], **options).difference("y", "y2")
    one = analyse(rows.assign(y=rows.y - rows.y2), outcome="y", **options)
    assert (both.estimate, both.se) == pytest.approx((one.estimate, one.se))


def test_a_groups_event_study_is_that_of_its_rows():
    rows = units()
    table = analyse(rows, outcome="y", by="g", **DID).table
    for group, some in {"(all)": rows, "a": rows[rows.g == "a"], "b": rows[rows.g == "b"]}.items():
        columns = ["estimate", "se", "low", "high"]
        alone = analyse(some, outcome="y", **DID).table[columns]
        np.testing.assert_allclose(table[table.group == group][columns], alone)


def test_the_classes_effects_sum_to_zero_with_no_error():
    fit = analyse(units(), outcome="k", **DID)
    overall = 1.0 * fit.table["at"].isna().to_numpy()
    assert overall.sum() == 3 and overall @ fit.table.estimate == pytest.approx(0)
    assert overall @ fit.covariance @ overall == pytest.approx(0)
    assert set(fit.diagnostics["group_time"]["class"]) == {"low", "middle", "top"}


def test_labels_alone_in_a_did_are_what_the_labeled_rows_give():
    rows = units(600).drop(columns="unit")
    rows = rows.assign(guess=rows.y + 1 + rows.x, y=rows.y.where(rows.index % 2 == 0))
    options = {"outcome": "y", "estimand": ppci.DiD("start", "time"), "covariates": []}
    compared = analyse(rows, predictions="guess", labeling=0.5, **options).diagnostics["comparison"]
    alone = analyse(rows.dropna(subset="y"), **options)
    # But for the cohorts' sizes, which come from all the rows.
    assert compared.labels_alone[0] == pytest.approx(alone.estimate, abs=0.2 * alone.se)
    assert compared.labels_alone_se[0] == pytest.approx(alone.se, rel=0.05)
    naive = analyse(rows.assign(y=rows.guess), **options)
    assert compared.predictions_as_true[0] == pytest.approx(naive.estimate)


def test_targeted_coefficients_correct_a_model_that_misses_a_term():
    """The imputation is linear and the labels follow x, so only the weights can remove the bias."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=20_000)
    y = np.sin(2 * x) + 0.5 * x**2 + 0.3 * rng.normal(size=len(x))
    probability = expit(x - 1)
    rows = pd.DataFrame(
        {"x": x, "y": np.where(rng.random(len(x)) < probability, y, np.nan), "p": probability}
    )
    options = {"outcome": "y", "estimand": ppci.Coefficients("x"), "regression": "linear"}
    found = infer(rows, method="tmle", labeling="p", **options).estimates
    truth, labeled = np.polyfit(x, y, 1), np.polyfit(*rows.dropna()[["x", "y"]].T.to_numpy(), 1)
    assert (np.abs(found.values - truth) < 3 * found.se).all()
    assert abs(labeled[0] - truth[0]) > 4 * found.se[0]


def test_with_every_label_the_draws_are_rubins_bootstrap():
    rows, model = hiding(), ppci.Bayes("linear", chains=2, draws=1000)
    fit = analyse(rows, outcome="y", **SLOPES | {"regression": model})
    b = np.column_stack([rows.d, rows.z, np.ones(len(rows))])
    masses = np.random.default_rng(0).exponential(size=(2000, len(rows)))
    draws = np.array([np.linalg.solve(b.T * w @ b, b.T * w @ rows.y) for w in masses])
    np.testing.assert_allclose(fit.table.se, draws.std(axis=0), rtol=0.08)
    assert np.abs(fit.table.estimate - draws.mean(axis=0)).max() < 0.15 * fit.se
    assert "Bayesian bootstrap" in repr(fit)


def test_a_two_by_two_did_has_the_textbook_bound():
    rows = units(400).query("time < 3 and start != 3")
    change = rows.groupby("unit").y.last() - rows.groupby("unit").y.first()
    is_treated = rows.groupby("unit").start.first() > 0
    sigma2 = (change - change.groupby(is_treated).transform("mean")).pow(2).mean()
    nu2 = 1 / is_treated.mean() + 1 / (1 - is_treated.mean())
    fit = analyse(rows, outcome="y", **DID)
    most = np.sqrt(0.1 * 0.2 / 0.8 * sigma2 * nu2)
    assert fit.sensitivity(0.1, 0.2).bounds == pytest.approx(fit.estimate + np.array([-most, most]))


def test_missing_labels_do_not_inflate_a_dids_bound():
    rows = units(1500)
    rows["guess"] = rows.y + np.random.default_rng(0).normal(size=len(rows))
    some = rows.assign(y=rows.y.where(rows.unit % 4 == 0))
    whole = analyse(rows, outcome="y", **DID).sensitivity().to_dict()
    partly = analyse(some, outcome="y", predictions="guess", **DID).sensitivity().to_dict()
    assert partly["sigma2"] == pytest.approx(whole["sigma2"], rel=0.2)


def confounded(seed=0, size=6000):
    rng = np.random.default_rng(seed)
    x, z, u, e = rng.normal(size=(4, size))
    d, offer = (1 * (rng.random(size) < expit(0.7 * z)) for _ in range(2))
    rows = pd.DataFrame({"x": x, "z": z, "d": d, "offer": offer, "dose": 0.4 * z + u})
    rows["taken"] = 1 * (2 * offer + u > 1)
    return rows.assign(y=x + z + e)


@pytest.mark.parametrize(
    ("rows", "estimand"),
    [
        (confounded(), ppci.DoseResponse("dose", doses=(-1, 1))),
        (confounded(), ppci.Quantile(0.5, "d")),
        (confounded(), ppci.LATE("taken", "offer")),
        (units(3000), DID["estimand"]),
    ],
    ids=["curve", "quantile", "late", "did"],
)
def test_a_confounder_as_strong_as_measured_is_within_the_bounds(rows, estimand):
    options = {"outcome": "y", "estimand": estimand, "folds": 2}
    long, short = (analyse(rows, covariates=names, **options) for names in (["x", "z"], ["x"]))
    (like_z,) = long.sensitivity(benchmark="z").benchmarks
    bias = abs(short.estimate - long.estimate)
    assert like_z.change == pytest.approx(short.estimate - long.estimate, rel=0.3)
    # A benchmark's gains are relative to the long fit, and the bound's shares to the short one.
    low, high = short.sensitivity(
        like_z.cf_y / (1 + like_z.cf_y), like_z.cf_d / (1 + like_z.cf_d)
    ).bounds
    assert 0.85 * bias < (high - low) / 2 < 3 * bias and bias > 4 * long.se


def test_a_quantile_among_ties_has_no_bound():
    rows = confounded(size=800).assign(y=lambda frame: frame.y.round())
    fit = analyse(rows, outcome="y", estimand=ppci.Quantile(0.5, "d"), **QUICK)
    with pytest.raises(ppci.InputError, match="among tied outcomes"):
        fit.sensitivity()


def test_a_later_outcomes_warning_is_given_with_its_name():
    rows = units(600)
    drifting = rows.assign(
        y=rows.y - rows.time * 0.5 * rows.z, y2=rows.y + rows.time * (rows.start > 0)
    )
    (warning,) = analyse(drifting, outcome=["y", "y2"], **DID).warnings
    assert warning.code == "trends-not-parallel" and warning.startswith("For y2: ")


def test_a_did_with_too_few_labeled_covariates_says_so():
    rows = units()
    rows = rows.assign(guess=rows.z + rows.x, z=rows.z.where(rows.unit < 30))
    with pytest.raises(ppci.InputError, match="to adjust for 'z'") as caught:
        analyse(rows, outcome="y", **DID | {"covariates": ["z"], "predictions": {"z": "guess"}})
    assert caught.value.code == "too-few-rows"


def test_a_did_takes_a_predicted_outcome_and_a_predicted_covariate_together():
    rows, rng = units(900), np.random.default_rng(0)
    whole = analyse(rows, outcome="y", **DID | QUICK)
    rows["z_guess"] = rows.z + 0.4 * rng.normal(size=900)[rows.unit]
    rows["guess"] = rows.y + 0.3 * rows.time * (rows.start > 0) + 0.5 * rng.normal(size=len(rows))
    rows[["y", "z"]] = rows[["y", "z"]].where(rows.unit % 2 == 0)
    fit = analyse(rows, outcome="y", predictions={"y": "guess", "z": "z_guess"}, **DID | QUICK)
    alone = analyse(rows.dropna(subset="y"), outcome="y", **DID | QUICK)
    assert abs(fit.estimate - whole.estimate) < 2 * fit.se and whole.se < fit.se < 0.95 * alone.se


@pytest.mark.parametrize("estimand", [ppci.DoseResponse("dose"), ppci.DiD("start", "time")])
def test_each_curve_has_a_panel(estimand):
    fit = analyse(hiding("y", "y2"), outcome=["y", "y2"], estimand=estimand, by="g", **QUICK)
    titles = [axes.get_title() for axes in fit.plot().axes]
    assert titles == [f"{y}, {group}" for y in ("y", "y2") for group in ("(all)", "a", "b")]


def test_a_band_that_flares_does_not_flatten_the_curve():
    from ppci_nb.display.plots import Curve, band_figure

    at, margin = np.arange(10.0), np.append(np.ones(9), 500)
    ends = {"simultaneous_low": at - margin, "simultaneous_high": at + margin}
    rows = pd.DataFrame(
        {"at": at, "estimate": at, "se": 0.4, "low": at - 1, "high": at + 1, **ends}
    )
    (axes,) = band_figure([Curve(rows, "y")], 0.95, "dose", None).axes
    assert -2 < axes.get_ylim()[0] < -1 and 9 < axes.get_ylim()[1] < 10
