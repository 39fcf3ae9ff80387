"""Value labels, missing codes and declared categories, against plain frames that mean the same."""

import gzip
import json

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import ppci_nb as ppci
from ppci_nb import File, InputError
from ppci_nb.cli import main
from ppci_nb.data.labels.filling import with_labels
from ppci_nb.data.missing_codes import suspicion
from ppci_nb.io.origin import Origin
from tests.data.helpers import fit, pool, says, trial

TABLE = trial(300).drop(columns="region")
SOME = TABLE.index % 15 == 0
SCALE = dict(enumerate(["Poor", "Fair", "Good", "Very good", "Excellent"], 1))
FIFTHS = pd.qcut(TABLE.y, 5, labels=False) + 1
HIGH = (TABLE.y > TABLE.y.median()).astype(int)


@pytest.fixture(params=["dta", "sav"])
def labeled(request, tmp_path):
    def write(table, name="t", **labels):
        path = tmp_path / f"{name}.{request.param}"
        if request.param == "dta":
            table.to_stata(path, write_index=False, value_labels=labels)
        else:
            pyreadstat.write_sav(table, path, variable_value_labels=labels)
        return path

    return write


def report(result):
    return " ".join(str(result).split())


def assert_same(found, expected):
    np.testing.assert_allclose([found.estimate, found.se], [expected.estimate, expected.se], 1e-7)


def test_no_wording_reverses_zero_and_one(labeled):
    table, words = TABLE.assign(y=HIGH), {0: "Employed", 1: "Unemployed"}
    found = fit(labeled(table, y=words, d={0: "smoker", 1: "nonsmoker"}))
    assert_same(found, fit(table))
    assert "1 is 'Unemployed'" in report(found) and says(found.warnings, "control='nonsmoker'")


def test_one_for_yes_and_two_for_no_is_the_share_of_yes(labeled):
    path = labeled(TABLE.assign(y=2 - HIGH), y={1: "Yes", 2: "No"})
    assert_same(fit(path), fit(TABLE.assign(y=HIGH)))


def test_a_scale_is_an_amount_as_the_outcome_or_a_dose(labeled):
    table = TABLE.assign(health=FIFTHS)
    path = labeled(table, health=SCALE)
    for roles in ({"outcome": "health"}, {"estimand": ppci.AME("health")}):
        assert_same(fit(path, covariates=["age"], **roles), fit(table, covariates=["age"], **roles))


def test_a_nominal_outcome_says_how_to_get_its_classes(labeled):
    path = labeled(TABLE.assign(y=FIFTHS.clip(upper=3)), y={1: "bus", 2: "car", 3: "train"})
    assert says(fit(path).warnings, "categorical=['y']")
    shares = fit(path, estimand=ppci.Mean(), covariates=[], categorical=["y"]).table
    np.testing.assert_allclose(shares.estimate, [0.2, 0.2, 0.6], atol=0.005)


def test_arms_go_by_label_or_by_code_and_shared_labels_stay_apart(labeled):
    table = TABLE.assign(d=TABLE.d + 1, job=TABLE.index % 3)
    path = labeled(table, d={1: "control", 2: "treated"}, job={0: "a", 1: "other", 2: "other"})
    assert File(path).read().job[:3].tolist() == ["a", "other (code 1)", "other (code 2)"]
    expected = fit(table.assign(job=table.job.map("j{}".format)))
    assert_same(fit(path, estimand=ppci.ATE("d", treated=2, control=1)), expected)


def test_a_second_table_matches_by_codes_or_by_labels(labeled, tmp_path):
    words, others = {0: "single", 1: "wed"}, pool().drop(columns="region")
    others.to_csv(tmp_path / "u.csv", index=False)
    expected = fit(TABLE, others)
    assert_same(fit(labeled(TABLE, married=words), tmp_path / "u.csv"), expected)
    assert_same(fit(TABLE, labeled(others, "u", married=words)), expected)


def test_a_labeled_code_is_named_and_can_be_declared_by_its_label(labeled):
    path = labeled(TABLE.assign(y=FIFTHS.mask(SOME, 6)), y=SCALE | {6: "Refused"})
    assert says(fit(path).warnings, "'y'", "6 ('Refused')")
    assert_same(fit(path, missing=["refused"]), fit(TABLE.assign(y=FIFTHS.mask(SOME))))


@pytest.mark.parametrize("form", ["sav", "zsav", "sav.gz", "xpt", "dta"])
def test_the_missing_values_of_each_program_are_gaps(form, tmp_path):
    path, expected = tmp_path / f"t.{form}", TABLE.assign(age=TABLE.age.mask(SOME))
    if form == "xpt":
        pyreadstat.write_xport(expected, path)
        gap = b"." + bytes(7)  # SAS writes .A with that letter in place of the point
        assert path.read_bytes().count(gap) >= SOME.sum()
        path.write_bytes(path.read_bytes().replace(gap, b"A" + bytes(7)))
    elif form == "dta":
        table = TABLE.assign(age=TABLE.age.astype(object).mask(SOME, "a"))
        pyreadstat.write_dta(table, path, missing_user_values={"age": ["a"]})
    else:
        table = TABLE.assign(age=TABLE.age.mask(SOME, -8))
        ranges = {"age": [{"lo": -9, "hi": -1}]}
        pyreadstat.write_sav(table, path, compress=form == "zsav", missing_ranges=ranges)
        if form.endswith("gz"):
            path.write_bytes(gzip.compress(path.read_bytes()))
    pd.testing.assert_frame_equal(File(path).read(), expected, check_dtype=False)


@pytest.mark.parametrize("form", ["frame", "csv", "parquet"])
def test_codes_are_named_and_declared_in_both_tables(form, tmp_path):
    others = pool().drop(columns="region")
    first, second = (own.assign(age=own.age.mask(SOME, -999)) for own in (TABLE, others))
    if form != "frame":
        getattr(second, f"to_{form}")(second := tmp_path / f"u.{form}", index=False)
    warned = fit(first, second).warnings
    assert says(warned, "the labeled table", "missing={'age': [-999]}")
    assert says(warned, "the unlabeled table", "-999 in 20 rows")
    found = fit(first, second, missing={"AGE": -999})
    assert_same(found, fit(*(own.assign(age=own.age.mask(SOME)) for own in (TABLE, others))))
    assert "20 in 'age'" in report(found) and first.age.min() == -999
    assert not says(fit(first, second, missing={"age": []}).warnings, "-999")


@pytest.mark.parametrize(
    "estimand",
    [ppci.Quantile(0.5), ppci.Coefficients(["age"]), ppci.DiD("start", "year", "unit")],
    ids=lambda own: type(own).__name__,
)
def test_every_estimand_names_codes(estimand):
    unit = TABLE.index // 2
    table = TABLE[["y"]].assign(unit=unit, year=TABLE.index % 2 + 1, start=2 * (unit % 2))
    table["age"] = TABLE.age[unit].mask(SOME[unit], 999).to_numpy()
    table.loc[:3, "y"] = -999.0
    warned = fit(table, estimand=estimand, covariates=["age"]).warnings
    assert says(warned, "'age'", "has 999") and says(warned, "'y'", "has -999")


RNG = np.random.default_rng(0)
AGES, FIVE = RNG.integers(18, 86, 500), RNG.integers(1, 6, 500)


@pytest.mark.parametrize(
    ("real", "codes"),
    [
        (AGES, [99] * 15),
        (AGES, [-999]),
        (FIVE, [8, 9] * 5),
        (FIVE, [-1] * 9),
        (FIVE % 2, [-9, -8, 99] * 4),
        (RNG.lognormal(10, 1, 500), [-1] * 20),
        (RNG.normal(0, 2000, 500), [-999] * 20),
        (RNG.normal(0, 10, 500), [-99.9] * 9),
    ],
)
def test_usual_codes_are_found(real, codes):
    warning = suspicion("x", np.r_[real, codes].astype(float), {}, Origin("the data"))
    assert f"missing={ {'x': sorted(set(codes))} }" in warning


def test_real_values_draw_no_warning():
    rng = np.random.default_rng(1)
    for rows in (60, 300, 3000) * 20:
        for real in (
            rng.integers(0, 100, rows),
            rng.integers(-9, 10, rows),
            rng.integers(-1, 2, rows),
            rng.choice([-1, 1], rows),
            rng.choice([-2, -1, 1, 2], rows),
            rng.choice([19, 29, 49, 99], rows),
            rng.normal(50, 20, rows).round(),
            rng.normal(80, 15, rows).round().clip(max=99),
            rng.normal(0, 4, rows).round(),
            rng.poisson(3, rows),
        ):
            assert suspicion("x", real.astype(float), {}, Origin("the data")) is None


def test_the_shell_declares_codes_and_categories(tmp_path, capsys):
    table = TABLE.assign(size=TABLE.index % 3 / 2 + 0.5)
    table.assign(age=table.age.mask(SOME, -9)).to_csv(tmp_path / "t.csv", index=False)
    words = "--outcome y --treatment d --regression linear --riesz linear --json"
    words += " --missing age=-9,-8 --categorical size"
    main(["ate", str(tmp_path / "t.csv"), *words.split()])
    expected = fit(table.assign(age=table.age.mask(SOME), size=table["size"].map("s{}".format)))
    assert json.loads(capsys.readouterr().out)["estimate"] == pytest.approx(expected.estimate)


@pytest.mark.filterwarnings("ignore::ppci_nb.PPCIWarning")
def test_a_choice_honours_codes_and_leaves_them_in_its_table():
    gaps = TABLE.assign(y=TABLE.y.where(TABLE.index < 80), age=TABLE.age.mask(SOME))
    coded = gaps.fillna(-9)
    asked = {"outcome": "y", "estimand": ppci.Mean(), "budget": 30, "categorical": ["married"]}
    choice = ppci.choose(coded, missing=[-9], **asked)
    assert choice.rows.equals(ppci.choose(gaps, **asked).rows)
    pd.testing.assert_frame_equal(
        choice.table.drop(columns=["label_chance", "label_chosen"]), coded
    )
    assert with_labels(choice.table, "y", pd.Series([2.5], choice.rows[:1]))[choice.rows[0]] == 2.5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"treatment": "d"}, r"estimand=ppci.ATE\('d'\)"),
        ({"estimand": ppci.Mean(), "weights": np.ones(300)}, "weights= takes the name"),
        ({"estimand": ppci.Mean(), "predictions": TABLE.y}, "predictions= takes names"),
        ({"estimand": ppci.Mean(), "missing": {"agee": [1]}}, "missing=.*Did you mean 'age'"),
        ({"estimand": ppci.Mean(), "missing": [[1]]}, "missing must be a list"),
        ({"estimand": ppci.Mean(), "categorical": "agee"}, "categorical=.*Did you mean 'age'"),
        ({"estimand": ppci.Mean(), "categorical": "y"}, "categorical= names the outcome"),
    ],
)
def test_a_slip_names_its_argument(options, message):
    with pytest.raises(InputError, match=message):
        ppci.estimate(TABLE, outcome="y", **options)


@pytest.mark.parametrize("function", [ppci.estimate, ppci.choose])
def test_an_unknown_keyword_is_a_type_error_too(function):
    with pytest.raises(TypeError, match=r"estimand=ppci.ATE\('d'\)"):
        function(TABLE, outcome="y", treatment="d")


def test_a_result_records_the_missing_codes():
    found = ppci.estimate(TABLE, outcome="y", estimand=ppci.Mean(), missing={"age": [-9]})
    assert found.options["missing"] == {"age": [-9]}
