"""Labels from several sheets and stores: corrections, disagreements, keys and checks."""

import json
import multiprocessing
import os
import shutil
import subprocess
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest

import ppci_nb as ppci
from ppci_nb.cli import main
from tests.followups.choosing.pools import MEAN, QUICK

CLASSES = ["positive", "neutral, mixed", "negative"]


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def posts(count=200):
    texts = [f"Post number {number}, which is long enough to be prose" for number in range(count)]
    return pd.DataFrame({"id": np.arange(count) + 1000, "text": texts, "x": np.sin(range(count))})


def truth(texts):
    return texts.str.extract(r"(\d+)")[0].astype(int) % 2


def fill(name, changes=(), source=None):
    """With the true labels, but for `changes`, which go by the sheet's rows."""
    sheet = pd.read_csv(source or name)
    sheet["label: y"] = truth(sheet.text).astype(object)
    for row, label in dict(changes).items():
        sheet.loc[row, "label: y"] = 1 - sheet["label: y"][row] if label == "flip" else label
    sheet.to_csv(name, index=False)
    return name


def wrong(table):
    return sorted(table.index[table.y.notna() & (table.y != truth(table.text))])


@pytest.fixture(params=[None, "id"])
def choice(request):
    choice = ppci.choose(posts(), budget=30, key=request.param, **MEAN)
    choice.to_sheet("blank.csv")
    return choice


@pytest.mark.parametrize("path", [None, "labels.db"])
def test_a_corrected_sheet_replaces_its_own_labels(choice, path):
    table = ppci.collect(choice.table, fill("ann.csv", {3: "flip"}, "blank.csv"), path=path)
    assert wrong(table) == [choice.rows[3]]
    with pytest.warns(ppci.PPCIWarning, match=r"1 label had been corrected.* by ann\.csv"):
        table = ppci.collect(table, fill("ann.csv"), path=path)
    assert wrong(table) == [] and table.y.count() == 30
    assert ppci.collect(table, "ann.csv", path=path).equals(table)
    history = ppci.label_history(table, path or "ann.csv").table
    assert history.state.value_counts().to_dict() == {"stands": 30, "replaced": 1}


def test_sheets_share_the_rows_and_their_overlap_is_reported(choice, capsys):
    choice.to_sheet(names := ["ann.csv", "bob.csv"], overlap=10)
    assert [len(pd.read_csv(fill(name))) for name in names] == [20, 20]
    table = ppci.collect(choice.table, names)
    assert table.y.count() == 30 and wrong(table) == []
    assert "Of 10 labels given more than once, 10 agree" in capsys.readouterr().out


@pytest.mark.parametrize("path", [None, "labels.db"])
def test_a_disagreement_changes_nothing_until_it_is_settled(choice, path):
    names = [fill("ann.csv", {0: "flip"}, "blank.csv"), fill("bob.csv", {1: "flip"}, "blank.csv")]
    for settle in (None, "new", "table", "majority"):
        with pytest.raises(ppci.InputError, match=r"2 disagreements.*ann\.csv.*bob\.csv"):
            ppci.collect(choice.table, names, path=path, settle=settle)
    assert not os.path.exists("labels.db")
    history = ppci.label_history(choice.table, names, who=["Ann", "<b>"])
    assert list(history.disagreements.who) == ["Ann", "<b>"] * 2
    assert "28 agree" in str(history) and "<b> in" not in history._repr_html_()
    history.to_sheet("settle.csv")
    assert pd.read_csv("settle.csv")["said of y"].str.contains("from Ann in ann.csv").all()
    table = ppci.collect(choice.table, names, path=path, settle=fill("settle.csv"))
    assert table.y.count() == 30 and wrong(table) == []
    assert ppci.collect(table, names, path=path).equals(table)


@pytest.mark.parametrize("path", [None, "labels.db"])
@pytest.mark.parametrize(("rule", "mistakes"), [("new", [1]), ("table", [0])])
def test_a_rule_settles_between_earlier_and_new_labels(choice, path, rule, mistakes):
    table = ppci.collect(choice.table, fill("ann.csv", {0: "flip"}, "blank.csv"), path=path)
    fill("bob.csv", {1: "flip"}, "blank.csv")
    with pytest.raises(ppci.InputError, match="2 disagreements"):
        ppci.collect(table, "bob.csv", path=path)
    settled = ppci.collect(table, "bob.csv", path=path, settle=rule)
    assert wrong(settled) == [*choice.rows[mistakes]]
    assert ppci.collect(settled, ["ann.csv", "bob.csv"], path=path).equals(settled)


def test_a_majority_settles_and_one_voice_cannot_overrule_another(choice):
    names = [fill(f"{number}.csv", {number: "flip"}, "blank.csv") for number in range(3)]
    table = ppci.collect(choice.table, names, settle="majority", path="labels.db")
    assert wrong(table) == []
    with pytest.raises(ppci.InputError, match="1 disagreement"):
        ppci.collect(table, fill("0.csv", {0: "flip", 9: "flip"}), path="labels.db")


def test_a_table_that_was_edited_by_hand_has_a_voice(choice):
    table = ppci.collect(choice.table, fill("blank.csv"), path="labels.db")
    table.loc[choice.rows[0], "y"] = 1 - table.y[choice.rows[0]]
    with pytest.raises(ppci.InputError, match="from the table"):
        ppci.collect(table, "labels.db")
    ppci.collect(table, [], path="labels.db", settle="table")
    assert wrong(ppci.collect(posts(), "labels.db")) == [choice.rows[0]]


def test_stores_and_sheets_are_collected_together(choice):
    choice.to_sheet(["ann.csv", "bob.csv", "cy.csv"])
    ppci.collect(choice.table, fill("ann.csv", {0: "flip"}), path="ann.db", who="ann")
    ppci.collect(choice.table, fill("bob.csv"), path="bob.db")
    table = ppci.collect(posts(), ["ann.db", fill("cy.csv"), "bob.db"])
    assert table.y.count() == 30 and table.label_chance.equals(choice.table.label_chance)
    shutil.copy("ann.csv", "old.csv")
    with pytest.warns(ppci.PPCIWarning, match="corrected"):
        ppci.collect(choice.table, fill("ann.csv"), path="ann.db", who="ann")
    shutil.copy("old.csv", "ann.csv")
    with pytest.warns(ppci.PPCIWarning, match=r"by ann in ann\.db"):
        assert wrong(ppci.collect(table, ["bob.db", "ann.db"])) == []


@pytest.mark.parametrize("seed", range(8))
def test_no_order_of_collecting_loses_a_label_or_picks_one_in_silence(choice, seed):
    rng, table = np.random.default_rng(seed), choice.table
    blank, said = pd.read_csv("blank.csv"), set()
    for _ in range(8):
        name, rows = f"{rng.choice(['ann', 'bob'])}.csv", rng.choice(6, 3, replace=False)
        blank.iloc[rows].assign(**{"label: y": (labels := rng.integers(2, size=3))}).to_csv(name)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                later = ppci.collect(table, name, path="labels.db")
                changed = (later.y != table.y)[table.y.notna()].any()
                assert changed == any(own.message.code == "corrected-labels" for own in caught)
            except ppci.InputError:
                later = ppci.collect(table, name, path="labels.db", settle="new")
        table = later
        said |= {(row, name, label) for row, label in zip(rows, labels, strict=True)}
        assert ppci.collect(posts(), "labels.db").y.equals(table.y.astype(float))
    history = ppci.label_history(posts(), "labels.db").table
    places = choice.rows.get_indexer(history.row % 1000)
    assert {*zip(places, history.source, history.label, strict=True)} == said


def test_with_a_key_labels_survive_sorting_filtering_and_new_rows():
    choice = ppci.choose(
        posts().assign(id=lambda rows: "a%b " + rows.text), budget=30, key="id", **MEAN
    )
    choice.to_sheet("1.csv")
    more = posts(260)[200:].assign(id=lambda rows: rows.text)
    table = pd.concat([more, choice.table]).sample(frac=1, random_state=0, ignore_index=True)
    table = ppci.collect(table, fill("1.csv"))
    assert table.y.count() == 30 and wrong(table) == []
    with pytest.warns(ppci.PPCIWarning, match="lacks 1 labeled row"):
        assert ppci.collect(choice.table.drop(choice.rows[0]), "1.csv").y.count() == 29
    with pytest.raises(ppci.InputError, match="added after the draw"):
        ppci.estimate(table, covariates=["x"], **MEAN, **QUICK)
    assert ppci.choose(table, budget=20, key="id", **MEAN).table.label_chance.notna().all()
    edited = choice.table.copy()
    edited.loc[choice.rows[0], "text"] += " (edited)"
    with pytest.warns(ppci.PPCIWarning, match="have changed"):
        ppci.collect(edited, "1.csv")


def test_a_sheet_without_keys_finds_its_rows_by_a_column_that_it_shows():
    (choice := ppci.choose(posts(), budget=30, **MEAN)).to_sheet("1.csv", show=["id", "text"])
    table = choice.table[::-1].astype({"id": float})
    with pytest.raises(ppci.InputError, match="give that as key="):
        ppci.collect(table, fill("1.csv"))
    assert wrong(ppci.collect(table, "1.csv", key="id")) == []
    own = pd.read_csv("1.csv")[["id", "label: y"]].rename(columns=str.upper)
    assert ppci.collect(table, own, key="id").equals(ppci.collect(table, "1.csv", key="id"))


@pytest.mark.parametrize("ids", [[1, 1], [1, None], ["7", "007"], [2.0**60, 1.0]])
def test_a_key_must_name_every_row(ids):
    with pytest.raises(ppci.InputError, match="is the key, and"):
        ppci.choose(posts(2).assign(id=ids), budget=1, key="id", **MEAN)


def test_a_slip_is_refused_by_its_row_unless_it_is_meant(choice):
    fill("blank.csv", {4: 7})
    with pytest.raises(ppci.InputError, match="not among 1 and 0: 7 in row 6"):
        ppci.collect(choice.table, "blank.csv")
    table = ppci.collect(choice.table, "blank.csv", answers="number")
    assert table.y.max() == 7 and ppci.collect(table, "blank.csv").equals(table)


@pytest.mark.parametrize("offered", [CLASSES, None])
def test_a_misspelled_class_is_no_new_class(choice, offered):
    choice.to_sheet("1.csv", answers=offered)
    sheet = pd.read_csv("1.csv").assign(**{"label: y": CLASSES * 10})
    sheet.loc[0, "label: y"] = "postive"
    with pytest.raises(ppci.InputError, match="Did you mean 'positive'"):
        ppci.collect(choice.table, sheet)
    sheet.loc[0, "label: y"] = " Positive" if offered else "positive"
    assert ppci.collect(choice.table, sheet).y.value_counts().tolist() == [10, 10, 10]


def test_a_class_that_the_predictions_lack_is_taken_with_a_warning():
    table = posts().assign(guess=["spam", "ham"] * 100)
    (choice := ppci.choose(table, budget=30, predictions="guess", **MEAN)).to_sheet("1.csv")
    sheet = pd.read_csv("1.csv").assign(**{"label: y": ["spam", "ham"] * 14 + ["eggs"] * 2})
    with pytest.warns(ppci.PPCIWarning, match="2 are not, such as 'eggs'"):
        assert ppci.collect(choice.table, sheet).y.nunique() == 3


def test_a_sheet_may_say_who_labeled_each_row(choice):
    sheet = pd.read_csv(fill("blank.csv")).assign(**{"Labeled by": ["ann", "bob", None] * 10})
    ppci.collect(choice.table, sheet, path="labels.db", who="cy")
    assert ppci.label_history(posts(), "labels.db").table.who.value_counts().tolist() == [10] * 3


def test_a_cell_is_cut_as_excel_counts():
    table = posts(20).assign(text=lambda rows: rows.text + "\N{FACE WITH TEARS OF JOY}" * 20_000)
    ppci.choose(table, budget=5, **MEAN).to_sheet("1.xlsx")
    cells = [str(cell.value) for row in openpyxl.load_workbook("1.xlsx").active for cell in row]
    assert 32_000 < max(len(cell.encode("utf-16-le")) // 2 for cell in cells) <= 32_767


def test_sheets_that_a_real_spreadsheet_has_saved(choice, tmp_path):
    if shutil.which("soffice") is None:
        stop = pytest.fail if os.environ.get("PPCI_REQUIRE_SPREADSHEET") else pytest.skip
        stop("LibreOffice is not installed.")

    def saved(name, kind):
        profile = f"-env:UserInstallation={(tmp_path / 'profile').as_uri()}"
        command = ["soffice", profile, "--headless", "--convert-to", kind, "--outdir", "out", name]
        subprocess.run(command, check=True, capture_output=True)
        return f"out/1.{kind.partition(':')[0]}"

    choice.to_sheet("1.xlsx", answers=CLASSES)
    book = openpyxl.load_workbook("1.xlsx")
    for row, label in zip(book.active.iter_rows(min_row=2), CLASSES * 10, strict=True):
        row[-1].value = label
    book.save("1.xlsx")
    for kind in ("csv:Text - txt - csv (StarCalc):59,34,76", "xlsx"):
        table = ppci.collect(choice.table, saved("1.xlsx", kind))
        assert list(table.y[choice.rows]) == CLASSES * 10
    book = openpyxl.load_workbook("out/1.xlsx")
    (rule,) = book.active.data_validations.dataValidation
    menu, cells = rule.formula1.split("!")
    assert [cell.value for (cell,) in book[menu.strip("'")][cells.replace("$", "")]] == CLASSES
    last = book.active.cell(1, book.active.max_column).column_letter
    assert (str(rule.sqref), rule.errorStyle) == (f"{last}2:{last}31", "stop")


def shell(capsys, line, status=0):
    assert main(line.split()) == status
    return "".join(capsys.readouterr())


def start_a_study():
    posts().to_csv("posts.csv", index=False)
    line = "choose mean posts.csv --outcome y --budget 30 --key id --out study.csv --to-sheet"
    assert main([*line.split(), "ann.csv", "bob.csv", "--overlap", "4"]) == 0


def test_the_shells_advice_settles_a_disagreement(capsys):
    start_a_study()
    fill("ann.csv"), fill("bob.csv", {0: "flip"})
    line = capsys.readouterr().out.splitlines()[-1].replace("ppci", "") + " --who ann bob"
    assert "ppci history" in shell(capsys, line, 2)
    advice = shell(capsys, line.replace("collect", "history") + " --to-sheet settle.csv")
    fill("settle.csv")
    assert "Settled: id" in shell(capsys, advice.splitlines()[-1].replace("ppci", ""))
    assert wrong(table := pd.read_csv("study.csv")) == [] and table.y.count() == 30
    labels = pd.DataFrame(json.loads(shell(capsys, "history study.csv --json"))["labels"])
    assert labels.query("state == 'not taken'").who.tolist() == ["bob"]
    fill("ann.csv", {10: "flip"})
    assert "corrected" in shell(capsys, "collect --labels ann.csv study.csv")
    assert len(wrong(pd.read_csv("study.csv"))) == 1


def test_a_new_study_does_not_inherit_a_namesakes_labels(capsys):
    start_a_study()
    shell(capsys, f"collect study.csv --labels {fill('ann.csv')}")
    for name in ("study.csv", "ann.csv", "bob.csv"):
        os.remove(name)
    start_a_study()
    shell(capsys, f"collect study.csv --labels {fill('bob.csv')}")
    assert pd.read_csv("study.csv").y.count() == 17
    assert ppci.collect(posts(), "study.csv.labels.1.db").y.count() == 17


def collect_at_the_signal(name, gate):
    import ppci_nb.labels  # noqa: F401  So that both runs start together.

    gate.wait()
    raise SystemExit(main(["collect", "study.csv", "--labels", name]))


def test_two_runs_at_once_keep_both_sheets():
    start_a_study()
    context = multiprocessing.get_context("spawn")
    gate = context.Barrier(2)
    runs = [
        context.Process(target=collect_at_the_signal, args=(fill(name), gate))
        for name in ("ann.csv", "bob.csv")
    ]
    for run in runs:
        run.start()
    for run in runs:
        run.join()
    assert [run.exitcode for run in runs] == [0, 0] and pd.read_csv("study.csv").y.count() == 30
