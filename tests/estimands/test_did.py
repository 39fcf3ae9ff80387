"""DiD against literal cell means, a bootstrap, statsmodels and known truths."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import ppci_nb as ppci
from ppci_nb.analysis import analyse

PANEL, SECTIONS = ppci.DiD("start", "year", "unit"), ppci.DiD("start", "year")


def panel(units=300, seed=0, starts=(0, 0, 2002, 2004), trend=0.0, years=5):
    """The effect is 1 at first, and grows by 0.5 a year. `trend` makes x a confounder."""
    rng = np.random.default_rng(seed)
    start = rng.choice(starts, units)
    each = pd.DataFrame({"unit": range(units), "start": start, "level": 3 * rng.normal(size=units)})
    each["x"] = rng.normal(size=units) + 0.7 * (start > 0)
    rows = each.merge(pd.DataFrame({"year": 2000 + np.arange(years)}), how="cross")
    effect = ((rows.start > 0) & (rows.year >= rows.start)) * (1 + (rows.year - rows.start) / 2)
    y = rows.pop("level") + trend * rows.x * (rows.year - 2000) + effect
    return rows.assign(y=y + rng.normal(size=len(rows)) / 2)


def fit_of(rows, estimand=PANEL, **options):
    return analyse(rows, outcome="y", estimand=estimand, **{"covariates": [], **options})


def literal(y, start, not_yet=False, last=False):
    """From a matrix of units by years, with NaN where a unit is absent."""
    cells = []
    for cohort in np.unique(start[start > 0]) - 2000:
        for year in range(y.shape[1]):
            base = cohort - 1 if year >= cohort or last else year - 1
            if base >= 0 and base != year:
                change, own = y[:, year] - y[:, base], start == 2000 + cohort
                control = (start == 0) | (not_yet & (start - 2000 > max(year, base)) & ~own)
                effect = np.nanmean(change[own]) - np.nanmean(change[control])
                size = np.sum(own & ~np.isnan(change))
                cells.append([year - cohort, effect, size, y.shape[1] - cohort])
    since, effect, size, treated_years = np.transpose(cells)
    weights = [(since >= 0) / treated_years, *(since == own for own in np.unique(since))]
    return [np.average(effect, weights=size * own) for own in weights]


def wide(rows):
    y = rows.pivot(index="unit", columns="year", values="y")
    return y.to_numpy(), rows.groupby("unit").start.first().to_numpy()


@pytest.mark.parametrize("controls", ["never", "not-yet"])
@pytest.mark.parametrize("base", ["previous", "last"])
@pytest.mark.parametrize("kept", [1.0, 0.85])
def test_with_no_covariates_it_is_made_of_cell_means(controls, base, kept):
    rows = panel().sample(frac=kept, random_state=0)
    fit = fit_of(rows, ppci.DiD("start", "year", "unit", controls=controls, base=base))
    expected = literal(*wide(rows), controls == "not-yet", base == "last")
    np.testing.assert_allclose(fit.table.estimate, expected, atol=1e-12)
    assert ("unbalanced" in str(fit)) == (kept < 1)
    assert list(fit.table["at"][1:]) == ([-4, -3, -2] if base == "last" else [-3, -2, -1]) + [
        0,
        1,
        2,
    ]


def test_the_covariance_is_a_bootstrap_of_units():
    rows, rng = panel(), np.random.default_rng(0)
    y, start = wide(rows)
    draws = [literal(y[own], start[own]) for own in rng.integers(300, size=(1500, 300))]
    ours, theirs = fit_of(rows).covariance.to_numpy(), np.cov(np.transpose(draws))
    scale = np.sqrt(np.outer(np.diag(ours), np.diag(ours)))
    np.testing.assert_allclose(ours / scale, theirs / scale, atol=0.12)


@pytest.mark.parametrize("options", [{}, {"cluster": "state"}, {"weights": "w"}])
def test_two_cross_sections_are_the_usual_regression(options):
    rows = panel(1200, starts=(0, 2001), years=2).sample(frac=0.8, random_state=0)
    rows = rows.assign(state=rows.unit % 100 + 100 * (rows.start > 0), w=1 + rows.unit % 3)
    errors = {"cov_type": "HC2"}
    if "cluster" in options:
        errors = {"cov_type": "cluster", "cov_kwds": {"groups": rows.state}}
    weights = rows.w if "weights" in options else 1.0
    theirs = smf.wls("y ~ C(start) * C(year)", rows, weights=weights).fit(**errors)
    fit = fit_of(rows, SECTIONS, **options)
    assert fit.estimate == pytest.approx(theirs.params.iloc[-1])
    assert fit.se == pytest.approx(theirs.bse.iloc[-1], rel=0.01)


@pytest.mark.parametrize("estimand", [PANEL, SECTIONS])
def test_covariates_take_out_trends_that_follow_them(estimand):
    rows = panel(1500, starts=(0, 0, 2002), trend=2, years=3)
    rows["y"] -= rows.groupby("unit").y.transform("first") * 0.8
    plain, adjusted = fit_of(rows, estimand), fit_of(rows, estimand, covariates=["x"])
    assert plain.estimate > 1 + 4 * plain.se and "not parallel" in plain.warnings[0]
    assert abs(adjusted.estimate - 1) < 3 * adjusted.se < 0.5 and adjusted.warnings == []


@pytest.mark.parametrize("estimand", [PANEL, SECTIONS])
@pytest.mark.parametrize("labeled", [1.0, 0.7])
def test_covariates_and_clusters_of_several_units(estimand, labeled):
    rows = panel(900, starts=(0, 0, 2002), trend=1, years=4)
    rows["state"] = rows.start * 1000 + rows.unit % 40
    rows["y"] = rows.y.where(np.random.default_rng(1).random(len(rows)) < labeled)
    fit = fit_of(rows, estimand, covariates=["x"], cluster="state")
    assert abs(fit.estimate - 1.25) < 3 * fit.se < 1.5
    assert len(fit._records["bootstrap"]["contributions"]) == 80


def test_small_cohorts_are_adjusted_by_a_ridge_regression():
    rows = panel(120, starts=(0,) * 14 + (2002, 2004), trend=1)
    fit = fit_of(rows, covariates=["x"])
    assert "ridge regression" in fit.methods()
    assert abs(fit.table.estimate[4] - 1) < 3 * fit.table.se[4] < 1


def test_a_single_treated_unit_gets_the_noise_of_the_others():
    rows = panel(200, starts=(0,), years=2)
    fit = fit_of(rows.assign(start=2001 * (rows.unit == 0)))
    assert fit.se == pytest.approx(np.sqrt(2) / 2, rel=0.15) and "as few as 1 " in fit.warnings[0]


@pytest.mark.parametrize("whole_units", [False, True])
@pytest.mark.parametrize("estimand", [PANEL, SECTIONS])
def test_a_bias_that_drifts_by_group_drops_out(estimand, whole_units):
    rows, rng = panel(1000, starts=(0, 2002), years=3), np.random.default_rng(1)
    whole = fit_of(rows, estimand)
    drift = (rows.year - 2000) ** 2 * (rows.start > 0)
    chance = np.where(rows.start > 0, 0.35, 0.15)
    is_labeled = rng.random(3000)[rows.unit if whole_units else rows.index] < chance
    rows = rows.assign(y=rows.y.where(is_labeled), guess=rows.y + drift + rng.normal(size=3000) / 3)
    fit = fit_of(rows, estimand, predictions="guess")
    errors = (rows.y - rows.guess).groupby([rows.start, rows.year])
    rectified = rows.guess + errors.transform("mean")
    assert fit.estimate == pytest.approx(literal(*wide(rows.assign(y=rectified)))[0], abs=0.04)
    assert whole.se < fit.se < whole.se + 0.06
    other = fit_of(rows[is_labeled], estimand, unlabeled=rows[~is_labeled], predictions="guess")
    assert other.estimate == pytest.approx(fit.estimate, abs=0.03)


def test_a_few_missing_outcomes_cost_little_though_units_differ_widely():
    rows = panel(600)
    assert (
        fit_of(rows.assign(y=rows.y.sample(frac=0.9, random_state=0))).se < 1.25 * fit_of(rows).se
    )


def test_uneven_chances_of_a_label_do_not_tilt_the_effect():
    z = []
    for seed in range(8):
        rows = panel(3000, seed, starts=(0, 2001), years=2)
        is_eager = rows.unit % 2 == 0
        y = rows.y + np.where(is_eager, 1, -1) * (rows.year == rows.start)
        rows["chance"] = np.where(is_eager, 0.8, 0.15)
        is_labeled = np.random.default_rng([seed, 1]).random(6000) < rows.chance
        fit = fit_of(rows.assign(y=y.where(is_labeled)), labeling="chance")
        assert fit.se < 0.25
        z.append((fit.estimate - 1) / fit.se)
    assert abs(np.mean(z)) < 3 / np.sqrt(8)


def test_a_judge_who_matches_every_label_is_not_known_to_be_perfect():
    rng = np.random.default_rng(0)
    rows = panel(20_000, starts=(0, 2001), years=2).assign(guess=1.0 * (rng.random(40_000) < 0.3))
    rows["y"] = rows.guess.sample(200, random_state=0)
    assert fit_of(rows, SECTIONS, predictions="guess", regression="linear").se > np.sqrt(3) / 55


def test_starts_that_could_mean_something_else():
    rows = panel()
    centred = rows.assign(year=rows.year - 2002, start=(rows.start - 2002).where(rows.start > 0))
    with pytest.raises(ppci.InputError, match="0 is also a period"):
        fit_of(centred)
    assert "0 is also a period" in fit_of(centred.fillna({"start": 0})).warnings[0]
    late = rows.assign(year=_dates(rows.year), start=_dates(rows.start) + pd.Timedelta(days=14))
    assert "lie between two periods" in fit_of(late).warnings[0]


def test_default_covariates_with_gaps_places_and_uneven_weights():
    rows = panel(400).assign(x=lambda r: r.x[3:], w=lambda r: np.exp(2 * np.cos(r.unit)))
    rows["state"] = "s" + rows.start.astype(str) + (rows.unit % 4).astype(str)
    fit = fit_of(rows, covariates=None, regression="linear")
    assert "Covariates: x and w" in str(fit) and fit.warnings == []
    assert fit_of(rows, weights="w").warnings == []


def test_a_cell_with_no_labels_is_left_out_and_named():
    rows = panel()
    fit = fit_of(rows.assign(y=rows.y.where((rows.start != 2002) | (rows.year != 2004))))
    assert any("cohort 2002 in 2004 are left out" in own for own in fit.warnings)
    assert fit.table["at"].max() == 1


def _dates(years):
    return pd.to_datetime(years.where(years > 0).astype("Int64").astype("string"), format="%Y")


@pytest.mark.parametrize(
    "recode",
    [
        _dates,
        lambda years: _dates(years).dt.to_period("Y"),
        lambda years: _dates(years).dt.strftime("%Y-%m-%d").fillna("0"),
        lambda years: years.where(years > 0),
        lambda years: years.replace({2003: 2050, 2004: 2051}),
        lambda years: years.map("wave {}".format).astype(
            pd.CategoricalDtype([f"wave {year}" for year in range(2000, 2005)], ordered=True)
        ),
    ],
)
def test_periods_in_any_form(recode):
    rows = panel()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pandas objects to a value that is no category.
        recoded = rows.assign(year=recode(rows.year), start=recode(rows.start))
    pd.testing.assert_frame_equal(fit_of(recoded).table, fit_of(rows).table)


def test_event_time_is_in_years_when_they_are_evenly_spaced():
    rows = panel()
    table = fit_of(rows.assign(year=4 * rows.year, start=4 * rows.start - (rows.start > 0))).table
    assert list(table["at"][1:]) == [-12, -8, -4, 0, 4, 8]


def test_those_treated_from_the_start_or_after_the_end():
    rows = panel(starts=(0, 1999, 2002, 2030))
    fit = fit_of(rows)
    same = fit_of(rows[rows.start != 1999].replace({"start": {2030: 0}}))
    assert fit.ci == pytest.approx(same.ci) and "from the first period on" in fit.warnings[0]


def test_with_no_one_never_treated_the_later_cohort_is_the_control():
    fit = fit_of(panel(starts=(2002, 2004)))
    assert "controls are those not yet treated" in fit.warnings[0]
    assert abs(fit.estimate - 1.25) < 3 * fit.se and fit.table["at"].max() == 1


def test_the_default_adjusts_for_nothing_that_follows_the_outcome_or_the_design():
    rows = panel().assign(level=lambda r: np.exp(r.y / 9), post=lambda r: r.year > 2001)
    rows["group"] = rows.start > 0
    fit = fit_of(rows, covariates=None, regression="linear")
    assert fit.estimate == fit_of(rows, covariates=["x"], regression="linear").estimate
    assert "may follow the outcome: 'level'" in " ".join(fit.to_dict()["notes"])


def test_rows_are_chosen_by_unit_and_the_rare_cohort_gets_more():
    rows = panel(600, starts=(0,) * 9 + (2002,))
    choice = ppci.choose(rows.assign(y=np.nan), outcome="y", estimand=PANEL, budget=500)
    chance = choice.table.groupby("start").label_chance.mean()
    assert chance[2002] > 4 * chance[0] and set(rows.unit[choice.rows].value_counts()) == {5}
    fit = fit_of(choice.table.assign(y=rows.y[choice.rows]))
    assert abs(fit.estimate - 1.5) < 3 * fit.se < 0.45


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda r: pd.concat([r, r[:1]]), {}, "repeated within a period"),
        (lambda r: r.assign(start=r.start * (r.year >= r.start)), {}, "changes within a unit"),
        (lambda r: r.assign(start=0), {}, "No row is ever treated"),
        (lambda r: r.assign(start=2002), {}, "no controls"),
        (lambda r: r.assign(start=1 * (r.start > 0)), {}, "no periods before"),
        (lambda r: r.assign(year=_dates(r.year)), {}, "both be numbers, or both dates"),
        (lambda r: r.assign(year=r.year[1:]), {}, "has missing values"),
        (lambda r: r[r.year == 2000], {}, "take 1 different"),
        (lambda r: r.assign(y=r.y.where(r.year < 2002)), {}, "Too few labels"),
        (lambda r: r, {"cluster": "year"}, "change within a unit"),
        (lambda r: r, {"covariates": ["year"]}, "none can be a covariate"),
        (lambda r: r, {"by": "year"}, "groups .year. change within a unit"),
        (lambda r: r, {"by": "start"}, "start = 0 need treated and controls of their own"),
    ],
)
def test_refusals(change, options, message):
    with pytest.raises(ppci.InputError, match=message):
        fit_of(change(panel(60)), **options)


def test_a_stored_index_is_no_default_covariate(tmp_path):
    panel().set_index("x").to_parquet(path := tmp_path / "panel.parquet")
    fit = fit_of(path, covariates=None)
    assert fit.estimate == fit_of(panel()).estimate and "Not adjusted for" in str(fit)


def test_very_many_comparisons_share_the_curves_of_their_trends():
    rng, size, periods = np.random.default_rng(0), 1500, 12
    units = pd.DataFrame(rng.normal(size=(size, 2)), columns=["a", "b"]).assign(unit=range(size))
    is_treated = rng.random(size) < 0.3 + 0.5 * (units.a.abs() > 0.8)
    units["start"] = np.where(is_treated, rng.integers(2, periods + 1, size), 0)
    rows = units.merge(pd.DataFrame({"time": range(1, periods + 1)}), how="cross")
    effect = (rows.start > 0) & (rows.time >= rows.start)
    rows["y"] = effect + 2 * rows.a**2 * rows.time / periods + rng.normal(size=len(rows))
    ask = {"outcome": "y", "estimand": ppci.DiD("start", "time", "unit")}
    fit, unadjusted = ppci.estimate(rows, **ask), ppci.estimate(rows, covariates=[], **ask)
    assert abs(fit.estimate - 1) < 3 * fit.se < 0.2 and unadjusted.estimate > 1.4
