import datetime

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.linear_model import Ridge

import ppci_nb as ppci
from tests.data.helpers import assert_same_study, fit, says, study


def visits(days=800, rows=3000, unit="D", seed=0):
    """Weekends raise both the treatment and the outcome. The effect is 1."""
    rng = np.random.default_rng(seed)
    steps = rng.integers(days * (1 if unit == "D" else 1440), size=rows)
    when = pd.Series(pd.Timestamp("2021-03-10") + pd.to_timedelta(steps, unit))
    busy = 2.0 * (when.dt.day_of_week >= 5)
    d = rng.binomial(1, expit(0.7 * busy - 0.4))
    return pd.DataFrame({"when": when, "d": d, "y": d + busy + rng.normal(size=rows)})


def decoded(found):
    points = found.labeled.points
    return found.layout.decode(points.d, points.z).drop(columns="d")


def test_a_weekday_that_confounds_is_adjusted_for():
    for regression in ("linear", Ridge()):
        result = fit(visits(), regression=regression)
        assert abs(result.estimate - 1) < 2.5 * result.se < 0.11 and not result.warnings


def test_derived_features_are_those_of_the_calendar():
    table = visits(unit="min")
    found, when = study(table), table.when.dt
    frame = decoded(found)
    np.testing.assert_allclose(frame["when (time of day)"], when.hour + when.minute / 60)
    np.testing.assert_array_equal(frame["when (time of year)"], when.day_of_year)
    np.testing.assert_array_equal(frame["when (day of month)"], when.day)
    np.testing.assert_array_equal(frame["when = Sunday"], when.day_name() == "Sunday")
    days = pd.factorize(found.labeled.points.codes[:, 0])[0]
    np.testing.assert_array_equal(days, pd.factorize(when.date)[0])
    assert not found.warnings


def test_only_what_the_span_supports_is_derived():
    def derived(table):
        return [label.removeprefix("when ") for label in decoded(study(table)).columns[1:]]

    weeks = visits(days=35)
    assert len(derived(weeks)) == 6 and all(label.endswith("day") for label in derived(weeks))
    monthly = visits()
    assert derived(monthly.assign(when=monthly.when.dt.to_period("M"))) == ["(time of year)"]
    assert derived(visits(days=4)) == ["= 2021-03-11", "= 2021-03-12"]
    assert derived(visits(days=1, unit="min")) == derived(visits(rows=30)) == []


def test_times_are_those_of_the_local_clock():
    table = visits(days=20, rows=400, unit="min").query("when.dt.hour > 3")
    zoned = table.assign(when=table.when.dt.tz_localize("America/Chicago"))
    clean = study(table, table[["when"]])
    for written in (zoned, zoned.astype({"when": str}), zoned.astype({"when": object})):
        assert_same_study(study(written, written[["when"]]), clean)
    in_utc = zoned.when.dt.tz_convert("UTC").to_frame()
    for others in (in_utc, in_utc.astype(str)):
        assert_same_study(study(zoned, others), clean)


@pytest.mark.parametrize("form", ["%H:%M", "%I:%M %p", "%H:%M:%S", None])
def test_a_time_of_day_keeps_its_order_and_its_text(form):
    table = visits(rows=600, unit="min")
    when = table.when.dt
    written = when.strftime(form) if form else when.time
    found = study(table.assign(when=written))
    np.testing.assert_allclose(decoded(found)["when"], when.hour + when.minute / 60)
    assert found.labeled.frame.when.tolist() == written.tolist()
    assert len(np.unique(found.labeled.points.codes)) == 24 and not found.warnings


def test_a_few_times_are_levels():
    shifts = [datetime.time(6), datetime.time(14), datetime.time(22)]
    found = study(visits(rows=300).assign(when=shifts * 100))
    assert [feature.kind for feature in found.layout.features] == ["indicator"] * 2


def test_gaps_and_streams(tmp_path):
    table, others = visits(rows=600, unit="min"), visits(rows=900, unit="min", seed=1)
    for frame in (table, others):
        frame["opens"] = frame.when.sample(frac=1, random_state=0).dt.strftime("%H:%M").to_numpy()
        frame.loc[::10, ["when", "opens"]] = None
    others.drop(columns="y").to_csv(tmp_path / "pool.csv", index=False)
    found = study(table, tmp_path / "pool.csv")
    assert_same_study(found, study(table, others.drop(columns="y")))
    gaps = decoded(found).drop(columns=["when (missing)", "opens (missing)"]).isna()
    assert gaps[::10].all(axis=None) and not gaps[1::10].any(axis=None)
    again = found.layout.encode(found.labeled.frame)
    np.testing.assert_array_equal(again.z, found.labeled.points.z)
    np.testing.assert_array_equal(again.codes, found.labeled.points.codes)


def test_a_count_of_days_is_the_twin_of_its_date():
    table = visits()
    table.insert(0, "day", (table.when - table.when.min()).dt.days)
    found = study(table)
    assert found.roles.covariates == ("when",) and says(found.notes, "'day'", "duplicates")


def test_a_weekday_column_beside_its_date_does_no_harm():
    table = visits()
    result = fit(table.assign(weekday=table.when.dt.day_name()))
    assert result.estimate == pytest.approx(fit(table).estimate, abs=0.01) and not result.warnings


def test_days_are_not_levels_when_the_treatment_goes_by_day():
    table = visits(days=100)
    assert study(table).layout.coded
    assert not study(table.assign(d=table.when.dt.day_of_year % 2)).layout.coded


def test_a_benchmark_hides_the_whole_calendar_and_a_functional_moves_it():
    table = visits()
    benchmarks = fit(table).sensitivity(benchmark="when").benchmarks
    assert benchmarks[0].cf_y > 0.5

    def next_saturday(rows, gamma):
        ahead = pd.to_timedelta(5 - rows.when.dt.day_of_week, "D")
        return gamma(rows.assign(when=rows.when + ahead)) - gamma(rows)

    result = fit(table, estimand=ppci.Functional(next_saturday), covariates=["when", "d"])
    assert abs(result.estimate - 2 * 5 / 7) < 3 * result.se
