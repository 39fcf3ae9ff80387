"""Dates, codes and encodings of Stata, SPSS and SAS; periods in words; and columns not in use."""

import datetime
import gzip
import subprocess
import sys

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest

import ppci_nb as ppci
from ppci_nb.analysis import analyse
from ppci_nb.cli import main
from tests.followups.choosing.pools import MEAN, QUICK

DID = {"outcome": "y", "estimand": ppci.DiD("start", "time", "unit"), "covariates": []}
WRITERS = {"sav": pyreadstat.write_sav, "xpt": pyreadstat.write_xport, "por": pyreadstat.write_por}


@pytest.mark.parametrize("unit", ["tc", "td", "tw", "tm", "tq", "th", "ty"])
def test_statas_dates_are_those_of_pandas(tmp_path, unit):
    days = pd.Series([*pd.date_range("1951-02-03 04:05:06", periods=40, freq="541D"), pd.NaT])
    days.to_frame("when").to_stata(path := tmp_path / "t.dta", convert_dates={"when": unit})
    assert ppci.File(path).read().when.tolist() == pd.read_stata(path).when.tolist()


@pytest.mark.parametrize(
    ("kind", "form", "value", "expected"),
    [
        ("sav", "ADATE10", 13e9, "1994-09-26 23:06:40"),
        ("sav", "QYR8", 86400.0, "1582-10-15"),
        ("por", "DATETIME20", 13e9, "1994-09-26 23:06:40"),
        ("xpt", "YYMMDDD10.", 366.0, "1961-01-01"),
        ("xpt", "E8601DT19.", 86401.0, "1960-01-02 00:00:01"),
    ],
)
def test_a_date_is_read_and_a_code_among_dates_stays(tmp_path, kind, form, value, expected):
    rows = pd.DataFrame({"A": [value, np.nan, value], "B": [value, np.nan, 9e15]})
    WRITERS[kind](rows, path := str(tmp_path / f"t.{kind}"), variable_format={"A": form, "B": form})
    read = ppci.File(path).read()
    assert read.A.dtype.kind == "M" and read.A[0] == read.B[0] == pd.Timestamp(expected)
    assert read.iloc[1].isna().all() and read.B[2] == pytest.approx(9e15)


def test_a_code_among_dates_matters_only_where_they_are_used(tmp_path):
    rows = pd.DataFrame({"y": np.sin(range(200)), "left": [*np.arange(199.0), 99999999]})
    pyreadstat.write_xport(
        rows, path := str(tmp_path / "t.xpt"), variable_format={"left": "DATE9."}
    )
    assert analyse(path, covariates=[], **MEAN).estimate == pytest.approx(rows.y.mean(), abs=0.01)
    rows.loc[150:180, "y"] = np.nan
    pyreadstat.write_xport(rows, path, variable_format={"left": "DATE9."})
    with pytest.raises(ppci.InputError, match=r"'left'.*99999999 in data row 200"):
        analyse(path, covariates=["left"], **MEAN)
    assert analyse(path, covariates=["left"], missing=[99999999], **MEAN, **QUICK).n_labeled == 169


@pytest.mark.parametrize(
    ("kind", "form"), [("sav", "TIME11"), ("sav", "DTIME11"), ("xpt", "TIME8."), ("xpt", "HHMM5.")]
)
def test_a_duration_keeps_its_days_and_its_sign(tmp_path, kind, form):
    rows = pd.DataFrame({"long": [-60, 3600.5, 200_000, np.nan], "short": 3600.0})
    formats = dict.fromkeys(rows, form)
    WRITERS[kind](rows, path := str(tmp_path / f"t.{kind}"), variable_format=formats)
    read = ppci.File(path).read()
    np.testing.assert_array_equal(read.long.dt.total_seconds(), rows.long)
    assert read.short[0] == (pd.Timedelta(hours=1) if form == "DTIME11" else datetime.time(1))


@pytest.mark.parametrize("codes", [("1", "2"), ("01", "02"), ("A", "B"), ("a", "A")])
def test_value_labels_of_a_text_column_count(tmp_path, codes):
    rng = np.random.default_rng(0)
    d, agrees = rng.integers(2, size=300), rng.random(300) < 0.2
    rows = pd.DataFrame({"arm": np.where(d, *codes), "agrees": np.where(agrees, *codes)})
    rows["y"] = 2 * d + rng.normal(size=300)
    words = {"arm": ("Treated", "Control"), "agrees": ("Yes", "No")}
    labels = {name: dict(zip(codes, own, strict=True)) for name, own in words.items()}
    pyreadstat.write_sav(rows, path := str(tmp_path / "t.sav"), variable_value_labels=labels)
    question = {"outcome": "y", "covariates": [], **QUICK}
    effect = analyse(path, estimand=ppci.ATE("arm"), **question).estimate
    assert effect == pytest.approx(rows.y[d == 1].mean() - rows.y[d == 0].mean(), abs=0.02)
    if codes != ("a", "A"):
        other_way = analyse(path, estimand=ppci.ATE("arm", treated=codes[1]), **question)
        assert other_way.estimate == pytest.approx(-effect, abs=0.02)
    share = analyse(path, estimand=ppci.Mean(), **question | {"outcome": "agrees"}).estimate
    assert share == pytest.approx(agrees.mean(), abs=0.01)


@pytest.mark.parametrize("kind", ["xpt", "sav", "dta"])
@pytest.mark.parametrize(
    ("word", "encoding", "is_guessed"),
    [("Köln €", "cp1252", True), ("Москва", "cp1251", False), ("Łódź", "utf-8", True)],
)
def test_legacy_encodings(tmp_path, kind, word, encoding, is_guessed):
    path, stand_in = tmp_path / f"t.{kind}", "Z" * len(word.encode(encoding))
    rows = pd.DataFrame({"town": [stand_in, "Paris"]})
    if kind == "dta":
        rows.to_stata(path, write_index=False, version=114)
    else:
        WRITERS[kind](rows, str(path), column_labels=[stand_in])
    path.write_bytes(path.read_bytes().replace(stand_in.encode(), word.encode(encoding)))
    for named in [encoding, None][: 1 + is_guessed]:
        assert ppci.File(path, encoding=named).read().town.tolist() == [word, "Paris"]


def panel():
    units = pd.DataFrame({"unit": range(90), "start": np.tile([0, 3, 5], 30)})
    rows = units.merge(pd.DataFrame({"time": range(1, 7)}), how="cross")
    noise = np.random.default_rng(0).normal(size=len(rows))
    return rows.assign(y=(rows.start > 0) * (rows.time >= rows.start) + noise)


def dated(rows, names, never=None):
    by_number = {0: never, **dict(enumerate(names, 1))}
    return rows.assign(time=rows.time.map(by_number), start=rows.start.map(by_number))


def assert_as_plain(table, codes=()):
    fit, plain = analyse(table, **DID), analyse(panel(), **DID)
    assert [fit.estimate, fit.se] == pytest.approx([plain.estimate, plain.se], rel=1e-6)
    assert [warning.code for warning in fit.warnings] == list(codes)


MONTHS = pd.period_range("2019-09", periods=6, freq="M")
QUARTERS = pd.period_range("2019Q3", periods=6, freq="Q")
WEEKS = pd.date_range("2023-12-11", periods=6, freq="7D")


@pytest.mark.parametrize(
    "names",
    [
        *(MONTHS.strftime(form) for form in ("%Y-%m", "%b %Y", "%B %Y", "%b-%y", "%m/%Y")),
        [f"{month.year}m{month.month}" for month in MONTHS],
        *(QUARTERS.strftime(form) for form in ("%YQ%q", "%Y-q%q", "Q%q %Y", "%qQ%y")),
        WEEKS.strftime("%G-W%V"),
        WEEKS.to_period("W").astype(str),
        WEEKS.strftime("%d/%m/%Y"),
        [f"{2019 + half // 2}h{half % 2 + 1}" for half in range(6)],
        [f"{year}-{(year + 1) % 100:02}" for year in range(2008, 2014)],
        [f"FY{year}" for year in range(2008, 2014)],
        [f"Wave {number}" for number in range(7, 13)],
    ],
    ids=lambda names: names[0],
)
def test_periods_as_people_write_them(tmp_path, names):
    dated(panel(), names).to_csv(path := tmp_path / "panel.csv", index=False)
    assert_as_plain(path)


def test_either_column_of_a_workbook_settles_the_order_of_its_dates(tmp_path):
    days = pd.date_range("2024-01-22", periods=6, freq="7D").strftime("%d/%m/%Y")
    rows = dated(panel(), days)
    rows.replace({"start": {days[4]: "07/03/2024"}}).to_excel(
        path := tmp_path / "t.xlsx", index=False
    )
    expected = analyse(panel().replace({"start": {5: 0}}), **DID).estimate
    assert analyse(path, **DID).estimate == pytest.approx(expected)


@pytest.mark.parametrize("unit", ["td", "tq"])
def test_a_start_of_zero_that_shows_as_a_date_is_never(tmp_path, unit):
    rows = dated(panel(), QUARTERS.to_timestamp(), pd.Timestamp("1960-01-01"))
    formats = {"time": unit, "start": unit}
    rows.to_stata(path := tmp_path / "t.dta", write_index=False, convert_dates=formats)
    assert_as_plain(path)
    assert_as_plain(rows, ["ambiguous-start"])


@pytest.mark.parametrize("name", ["Town\xa0{}", "Town  {}", "To\u200bwn {}", "TOWN-{}"])
def test_a_unit_that_is_spelled_two_ways_is_one_or_draws_a_warning(name):
    rows = panel()
    is_pasted = (rows.time > 3) & (rows.unit < 20)
    rows["unit"] = np.where(is_pasted, rows.unit.map(name.format), rows.unit.map("Town {}".format))
    if name.startswith("To"):
        assert_as_plain(rows)
    else:
        assert "respelled-units" in [warning.code for warning in analyse(rows, **DID).warnings]


def with_a_bad_column(folder, fault):
    rows = pd.DataFrame({"y": np.arange(60) % 7, "extra": "x"})
    path = folder / {"formula": "t.xlsx", "parquet": "t.parquet"}.get(fault, "t.csv")
    if fault == "ambiguous":
        rows.assign(extra="1.250").to_csv(path, sep=";", index=False)
    elif fault == "mixed":
        text = rows.assign(extra=["é"] * 59 + ["Z"]).to_csv(index=False)
        path.write_bytes(text.encode().replace(b"Z", b"\xe9"))
    elif fault == "formula":
        book = openpyxl.Workbook()
        for row in [["y", "extra"], *([int(y), "=A2+1"] for y in rows.y)]:
            book.active.append(row)
        book.save(path)
    else:
        days = pa.array([2**31 - 1] * 60, pa.int32()).cast(pa.date32())
        lists = pa.ListArray.from_arrays(range(61), days)
        text = pa.array([b"\xff"] * 60).view(pa.string())
        pq.write_table(pa.table({"y": rows.y, "extra": text, "more": lists}), path)
    return path, rows.y.mean()


@pytest.mark.parametrize("fault", ["ambiguous", "mixed", "formula", "parquet"])
def test_a_column_that_is_not_used_never_makes_a_file_unreadable(tmp_path, fault):
    path, mean = with_a_bad_column(tmp_path, fault)
    assert analyse(path, covariates=[], **MEAN).estimate == pytest.approx(mean, abs=0.02)
    assert main(["mean", str(path), "--outcome", "y", "--covariates", "none"]) == 0
    for covariates in () if fault == "parquet" else (None, ["Extra"]):
        with pytest.raises(ppci.InputError, match=path.name):
            analyse(path, covariates=covariates, **MEAN)


FULL_DISK = """
import resource, signal, sys
import numpy as np, pandas as pd
import ppci_nb as ppci
from ppci_nb.io.writing import write_table

rows = pd.DataFrame({"x": np.arange(300.0), "y": np.sin(range(300))})
fit = ppci.estimate(rows, outcome="y", estimand=ppci.Mean())
choice = ppci.choose(rows[["x"]], outcome="y", estimand=ppci.Mean(), budget=50)
choice.to_sheet("1.csv")
sheet = pd.read_csv("1.csv").assign(**{"label: y": 1})
fit.to_html("warm.html")
writes = [
    lambda: fit.save("a.nc"), lambda: fit.to_html("a.html"), lambda: fit.to_latex("a.tex"),
    lambda: fit.methods("a.txt"), lambda: choice.to_sheet("a.xlsx"),
    lambda: choice.to_sheet("a.csv"), lambda: write_table(rows, "a.parquet"),
    lambda: write_table(rows, "a.csv"), lambda: ppci.collect(choice.table, sheet, path="l.db"),
    lambda: ppci.File("t.sav.gz").read(),
]
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (100, resource.getrlimit(resource.RLIMIT_FSIZE)[1]))
for write in writes:
    try:
        write()
    except ppci.InputError as error:
        print("Free some space" in str(error) or error)
"""


def test_every_write_names_a_full_disk_and_leaves_no_part_of_a_file(tmp_path):
    pytest.importorskip("resource")
    pyreadstat.write_sav(panel(), str(tmp_path / "t.sav"))
    (tmp_path / "t.sav.gz").write_bytes(gzip.compress((tmp_path / "t.sav").read_bytes()))
    run = subprocess.run(
        [sys.executable, "-c", FULL_DISK], capture_output=True, text=True, cwd=tmp_path
    )
    assert run.stdout.splitlines()[1:] == ["True"] * 10, run.stderr
    assert not [*tmp_path.glob("a.*"), *tmp_path.glob(".ppci*")]
