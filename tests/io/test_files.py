import gzip
import json

import numpy as np
import pandas as pd
import pytest

from ppci_nb import File, InputError
from ppci_nb.cli import main
from ppci_nb.io.files import delimited
from tests.data.helpers import assert_same_study, fit, pool, says, study, trial
from tests.io.forms import FORMS, binary, save, text

TABLE = trial(120)


@pytest.fixture
def read(tmp_path):
    return lambda content, name="t.csv", **options: File(
        save(tmp_path, name, content), **options
    ).read()


@pytest.mark.parametrize("name", FORMS)
def test_every_form_gives_the_clean_study(name, tmp_path):
    path = save(tmp_path, name, FORMS[name](TABLE))
    found = study(path, path)
    assert_same_study(found, study(TABLE, TABLE))
    assert set(found.labeled.frame.iloc[:, 3]) == {"north", "south", "Zürich"}
    assert not found.warnings
    assert len(File(path).read(rows=7)) == 7


def test_the_shell_gives_one_answer_for_every_form(tmp_path, capsys):
    expected = fit(TABLE, folds=2)
    flags = ["--outcome", "y", "--treatment", "d", "--folds", "2", "--json"]
    flags += ["--regression", "linear", "--riesz", "linear"]
    for name, form in FORMS.items():
        assert not main(["ate", str(save(tmp_path, name, form(TABLE))), *flags]), name
        printed = json.loads(capsys.readouterr().out)
        assert printed["estimate"] == pytest.approx(expected.estimate, rel=1e-9), name
        assert printed["se"] == pytest.approx(expected.se, rel=1e-9), name


@pytest.mark.parametrize(
    "gap", ["", " ", "NA", "n/a", "NaN", "NULL", ".", "#N/A", "None", "-", "?"]
)
def test_spellings_of_a_gap(gap, tmp_path):
    frame = TABLE.assign(y=TABLE.y.mask(TABLE.index > 90), age=TABLE.age.mask(TABLE.index < 9))
    assert_same_study(study(save(tmp_path, "t.csv", text(frame, na_rep=gap))), study(frame))


def test_none_is_a_level_among_words(read):
    assert read("dose,y\nnone,1\nlow,2\nhigh,3\nNA,4\n").dose.isna().tolist() == [0, 0, 0, 1]


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1251", ["Москва", "Новосибирск", "Екатеринбург", "Нижний Новгород"]),
        ("cp932", ["東京都の住民", "ひらがなとカタカナ", "北海道の表", "おおさか"]),
    ],
)
def test_legacy_code_pages_are_guessed_and_noted(encoding, names, tmp_path):
    frame = TABLE.assign(region=np.resize(names, len(TABLE)))
    found = study(save(tmp_path, "t.csv", text(frame).encode(encoding)))
    assert set(found.labeled.frame.region) == set(names)
    assert says(found.notes, "not in UTF-8", "--encoding")


def test_a_given_encoding_is_used_or_refused(read):
    content = "town,y\nŁódź,1\n".encode("cp1250")
    assert read(content, encoding="cp1250").town[0] == "Łódź"
    with pytest.raises(InputError, match="not all in the encoding utf-8"):
        read(content, encoding="utf-8")


@pytest.mark.parametrize(
    ("content", "mark"),
    [
        ('a,b\n"1,234",1\n"2,500",2\n', ","),
        ("a;b\n1,234;1\n2,500;2\n", ","),
        ("a;b\n1.234;1\n2.500;2\n", "."),
    ],
)
def test_an_ambiguous_number_asks_and_the_option_settles_it(content, mark, read):
    with pytest.raises(
        InputError, match=r"column 'a' of t\.csv.*ambiguous.*--decimal.*--thousands"
    ):
        read(content)
    assert read(content, decimal=mark).a.tolist() == [1.234, 2.5]
    assert read(content, thousands=mark).a.tolist() == [1234, 2500]
    assert read(content, thousands="none").a.tolist() == [1.234, 2.5]


def test_other_columns_settle_an_ambiguous_one(read):
    assert read("a;b\n1.234;0,5\n2.500;1,25\n").a.tolist() == [1234, 2500]
    assert read('a,b\n"1,234",0.5\n987,1.25\n').a.tolist() == [1234, 987]
    assert read("a,b\n1.234,1\n2.500,2\n").a.tolist() == [1.234, 2.5]
    with pytest.raises(InputError, match="ambiguous"):
        read("a,b\n1.234,0.5\n2.500,2\n987,3\n")


def test_a_column_with_both_marks_is_not_settled_by_others(read):
    with pytest.raises(InputError, match="ambiguous"):
        read("a;b\n1,5;0,5\n2.5;2\n3,25;1\n1.250;2\n")


def test_a_single_column_is_not_split(read):
    assert list(read("my answer\nvery good\nvery bad\n")) == ["my answer"]
    assert read("y\n1,5\n2,25\n3\n0,5\n").y.tolist() == [1.5, 2.25, 3, 0.5]


def test_percentages_are_shares_with_a_note(tmp_path):
    found = study(save(tmp_path, "t.csv", text(TABLE.assign(age=TABLE.age.astype(str) + "%"))))
    np.testing.assert_allclose(found.labeled.frame.age, TABLE.age / 100)
    assert says(found.notes, "percentages in 'age'")


def test_ids_stay_as_written(read):
    assert read("c,y\n0x10,1\n5,3\n6,3\n").c[0] == "0x10"
    assert read("id,y\n100000000000000000001,1\n100000000000000000002,2\n").id.nunique() == 2


def test_the_order_of_day_and_month_is_asked_for(tmp_path):
    days = pd.to_datetime({"year": 2020, "month": TABLE.age % 12 + 1, "day": TABLE.index % 11 + 1})
    frame = TABLE.assign(seen=days)
    path = save(tmp_path, "t.csv", text(frame, date_format="%d/%m/%Y"))
    with pytest.raises(InputError, match=r"'seen'.*day or the month first.*--dates"):
        study(path)
    assert_same_study(study(File(path, dates="day-first")), study(frame))
    assert study(path, covariates=("age",)).roles.covariates == ("age",)


def test_headers(read):
    assert list(read("# a b\n1.0e+00 2.0e+00\n3.0e+00 4.0e+00\n")) == ["a", "b"]
    assert list(read("0,1,2\n0.5,1,7\n0.25,0,8\n")) == ["0", "1", "2"]
    assert list(read("y,2019,2020\n0.5,1,7\n0.25,0,8\n")) == ["y", "2019", "2020"]
    assert read('"a","b"\n"1",5,6\n"2",7,8\n').b.tolist() == [6, 8]
    with pytest.raises(InputError, match=r"no header.*--header 0"):
        read("0.5,1\n0.25,0\n")
    assert read("0.5,1\n0.25,0\n", header=0)["0"].tolist() == [0.5, 0.25]
    doubled = "Weight,Height\nkg,cm\n1,2\n3,4\n5,6\n"
    with pytest.raises(InputError, match=r"line 1 .* or line 2 .*--header 2"):
        read(doubled)
    assert read(doubled, header=2).kg.tolist() == [1, 3, 5]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("t.csv", "", "is empty"),
        ("t.csv", "a,b,c\n1,2,3\n4,5\n7,8,9\n", "Line 3 of t.csv has 2 fields"),
        ("t.csv", "a,b\n1,2\n4,5,6\n7,8\n", "Line 3 of t.csv has 3 fields"),
        ("t.csv", 'a,b\n1,x\n2,x\n4,"y\n7,z\n8,z\n', "quote .* never closed"),
        ("t.csv", "k,b\nx,2\ny,5\nTotal,7\n", "sum up the others"),
        ("t.csv", text(TABLE).encode().replace("ü".encode(), b"\xfc", 1), "mixes UTF-8.*rich"),
        ("t.json", '[{"a": 1, "b": 2}]', "JSON"),
        ("t.png", b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "not a table"),
        ("t.csv.gz", gzip.compress(text(TABLE).encode())[:-40], "cut short"),
        ("t.parquet", TABLE.to_parquet()[:-40], "Cannot read t.parquet"),
        ("t.xlsx", FORMS["table.xlsx"](TABLE)[:-400], "Cannot read t.xlsx"),
        ("t.dta", FORMS["table.dta"](TABLE)[:-900], "Cannot read t.dta"),
        ("t.xls", b"\xd0\xcf\x11\xe0" + bytes(600), r"Save it as \.xlsx"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_broken_files_are_refused(name, content, message, read):
    with pytest.raises(InputError, match=message):
        read(content, name)


@pytest.mark.parametrize(
    "options",
    [
        {"decimal": ";"},
        {"separator": "::"},
        {"encoding": "klingon"},
        {"header": -1},
        {"dates": "x"},
        {"decimal": ",", "thousands": ","},
    ],
)
def test_bad_options_are_refused(options):
    with pytest.raises(InputError, match=f"{list(options)[-1]} must be"):
        File("t.csv", **options)


def test_no_option_is_ignored(read):
    with pytest.raises(InputError, match="sheet has no meaning"):
        read("a,b\n1,2\n", sheet=1)
    with pytest.raises(InputError, match="decimal has no meaning"):
        read(TABLE.to_parquet(), "t.parquet", decimal=",")


def test_a_missing_file_suggests_its_neighbour(tmp_path):
    save(tmp_path, "trial.csv", "a\n1\n")
    with pytest.raises(InputError, match=r"no file .*Did you mean 'trial\.csv'"):
        File(tmp_path / "trail.csv").read()


def test_several_sheets_ask(read):
    def write(buffer):
        with pd.ExcelWriter(buffer, engine="openpyxl") as book:
            TABLE[:10].to_excel(book, sheet_name="2023", index=False)
            TABLE[:20].to_excel(book, sheet_name="Later", index=False)

    content = binary(write)
    with pytest.raises(InputError, match="--sheet 2023"):
        read(content, "t.xlsx")
    assert [len(read(content, "t.xlsx", sheet=s)) for s in ("2023", "later", 2)] == [10, 20, 20]
    with pytest.raises(InputError, match="Did you mean 'Later'"):
        read(content, "t.xlsx", sheet="Latr")


def test_uncomputed_formulas_are_not_gaps(read):
    content = binary(lambda to: TABLE[:9].assign(y="=A2+1").to_excel(to, index=False))
    with pytest.raises(InputError, match="formulas"):
        read(content, "t.xlsx")


def test_stata_labels_name_the_arms(tmp_path):
    labels = {"d": {0: "waiting", 1: "coached"}, "age": {18: "youngest"}}
    TABLE.to_stata(tmp_path / "t.dta", write_index=False, value_labels=labels, version=118)
    found = study(tmp_path / "t.dta")
    assert_same_study(found, study(TABLE))
    assert found.layout.treatment.levels == ("waiting", "coached")
    assert found.layout.treatment.control_is_first


def test_blocks_do_not_change_what_is_read(tmp_path, monkeypatch):
    others = pool(400).assign(remark='two\nlines, "quoted"')
    others.loc[350:, "age"] = np.nan
    path = save(tmp_path, "t.csv", text(others, sep=";", decimal=","))
    whole = File(path).read()
    monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", 700)
    pd.testing.assert_frame_equal(File(path).read(), whole)
    assert_same_study(study(TABLE, path), study(TABLE, others))
