"""The dose-response curve against known truths, and the doses that it keeps to."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from sklearn.dummy import DummyRegressor

import ppci_nb as ppci
from ppci_nb.analysis import analyse


def doses(size=3000, confounding=0.5, recode=lambda dose: dose, curve=np.sin):
    rng = np.random.default_rng(0)
    x = rng.normal(size=size)
    d = recode(confounding * x + rng.normal(size=size))
    y = curve(d) + x * (1 + 0.3 * d) + rng.normal(size=size)
    return pd.DataFrame({"x": x, "d": d, "y": y})


def curve_of(rows, estimand=None, **options):
    return analyse(rows, outcome="y", estimand=estimand or ppci.DoseResponse("d"), **options)


def covers(fit, curve=np.sin):
    table = fit.table
    return curve(table["at"]).between(table.simultaneous_low, table.simultaneous_high).all()


def test_with_two_knots_and_no_covariates_it_is_least_squares():
    rows = doses(confounding=0)
    estimand = ppci.DoseResponse("d", doses=(-9, 9), knots=2)
    table = curve_of(rows.assign(y=rows.y - np.sin(rows.d) + rows.d), estimand, covariates=[]).table
    line = smf.ols("I(y - np.sin(d) + d) ~ d", rows).fit(cov_type="HC0")
    theirs = line.get_prediction(pd.DataFrame({"d": table["at"]}))
    np.testing.assert_allclose(table.estimate, theirs.predicted_mean, atol=0.03)
    np.testing.assert_allclose(table.se, theirs.se_mean, rtol=0.1)


@pytest.mark.parametrize("layout", ["all", "constant", "missing", "predicted", "shifted"])
def test_the_band_covers(layout):
    rows, options, truth = doses(), {}, np.sin
    if layout == "constant":
        options["regression"] = DummyRegressor()
    if layout == "predicted":
        rows["guess"], options["predictions"] = rows.y + 1 + np.cos(np.arange(3000)), "guess"
    if layout in ("missing", "predicted"):
        rows["y"] = rows.y[:800]
    if layout == "shifted":
        options = {"unlabeled": rows[["x"]] * 0.7 + 0.5, "target": "unlabeled"}

        def truth(dose):
            return np.sin(dose) + 0.5 * (1 + 0.3 * dose)

    fit = curve_of(rows, **options)
    assert covers(fit, truth) and fit.table.se.max() < 0.25 and len(fit.table) == 25
    assert fit.diagnostics["curve_p_value"] < 1e-6 and fit.table["at"].is_monotonic_increasing


def test_the_range_shrinks_as_the_covariates_settle_the_dose():
    shares = []
    for confounding in (0, 1.1):
        rows = doses(confounding=confounding)
        shares.append(rows.d.between(*curve_of(rows).table["at"].iloc[[0, -1]]).mean())
    assert shares[0] == pytest.approx(0.8, abs=0.01) and 0.3 < shares[1] < 0.7
    asked = curve_of(rows, ppci.DoseResponse("d", doses=(-3, 3)))
    assert any("doses= goes beyond" in own for own in asked.warnings)
    with pytest.raises(ppci.InputError, match="No overlap"):
        curve_of(doses(confounding=4))


def test_whole_doses_are_the_points():
    fit = curve_of(doses(recode=lambda dose: np.round(2 * dose + 9), curve=np.cos))
    assert list(fit.table["at"]) == [6, 7, 8, 9, 10, 11, 12] and covers(fit, np.cos)


@pytest.mark.parametrize("knots", [None, 10])
def test_a_few_whole_doses(knots):
    rows = doses(confounding=0, recode=lambda dose: np.round(dose + 3).clip(1, 5))
    assert covers(curve_of(rows, ppci.DoseResponse("d", knots=knots)))


def test_doses_that_no_one_had_are_left_out():
    fit = curve_of(doses(confounding=0, recode=lambda dose: dose + 3 * np.sign(dose)))
    assert fit.table["at"].abs().min() >= 3 and covers(fit)
    assert np.isnan(fit.plot().axes[0].lines[0].get_ydata()).sum() == 1


def test_those_who_take_none_are_left_off_the_curve():
    def jumping(dose):
        return 2 * (dose > 0) + dose

    fit = curve_of(doses(recode=lambda dose: np.maximum(dose + 0.5, 0), curve=jumping))
    assert fit.table["at"].min() > 0 and covers(fit, jumping)
    assert "leaves that dose out" in " ".join(fit.to_dict()["notes"])


def test_a_jump_warns():
    fit = curve_of(doses(curve=lambda dose: 3.0 * (dose > 0.1)))
    assert any("more bends" in own for own in fit.warnings)


def test_refusals():
    rows = doses(300)
    for change, options, message in [
        ({"d": rows.d > 0}, {}, "needs a continuous treatment"),
        ({}, {"estimand": ppci.DoseResponse("d", doses=(50, 60))}, "Widen it"),
    ]:
        with pytest.raises(ppci.InputError, match=message):
            curve_of(rows.assign(**change), **options)
    with pytest.raises(ppci.InputError, match="the lower first"):
        ppci.DoseResponse("d", doses=(2, 1))
