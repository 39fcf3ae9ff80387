"""The labeling widget, driven by the messages that the browser would send."""

import json
import shutil
import sqlite3
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ppci_nb as ppci
from ppci_nb import wording
from tests.followups.choosing.pools import ATE, MEAN, QUICK, hidden, trial

ROOT = Path(__file__).parents[2]


class Desk:
    def __init__(self, data, path, tab="a", **options):
        self.widget, self.tab, self.sent = ppci.label(data, path=path, **options), tab, []
        self.widget.send = self.sent.append

    @property
    def screen(self):
        return json.loads(json.dumps(self.widget._screen))

    @property
    def place(self):
        return self.screen["task"]["key"]["place"]

    def press(self, action, **fields):
        """The problem that is shown, if any."""
        task = self.screen["task"] and self.screen["task"]["key"]
        after = self.screen["batches"]
        self.widget._receive(
            {"action": action, "tab": self.tab, "task": task, "after": after} | fields
        )
        return self.sent[-1]["problem"]

    def finish(self, full):
        while task := self.screen["task"]:
            assert not self.press("answer", value=str(full[task["key"]["name"]][self.place]))


@pytest.fixture
def full():
    return trial(400, treated=0.3)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "labels #1?.db"


def test_batches_up_to_the_budget(full, path):
    desk = Desk(hidden(full), path, batch=60, budget=100, width=5, **ATE, **QUICK)
    assert [cell["name"] for cell in desk.screen["task"]["cells"]] == ["x", "z"]
    desk.finish(full)
    assert desk.screen["summary"]["next"] == "Label the next batch (40)"
    assert "meets your aim" in desk.screen["summary"]["lines"][0]
    desk.press("batch")
    desk.finish(full)
    assert [row[0] for row in desk.screen["summary"]["history"]] == ["60", "100"]
    assert desk.screen["summary"]["next"] == ""
    table = desk.widget.table
    assert table.y.dropna().equals(full.y[table.y.notna()])
    assert desk.widget.result.ci == ppci.analysis.analyse(table, **ATE, **QUICK).ci
    again = Desk(table, path, batch=60, budget=100, **ATE, **QUICK)
    assert again.widget.result.ci == desk.widget.result.ci


def test_the_interval_for_stopping_at_any_time_is_planned_for_the_budget(full, path):
    desk = Desk(hidden(full), path, batch=60, budget=200, **ATE, **QUICK)
    desk.finish(full)
    result, line = desk.widget.result, desk.screen["summary"]["lines"][1]
    assert wording.interval(*result.anytime(200).ci, result.se) in line and "any time" in line


def test_a_choice_brings_its_rows_and_a_later_one_joins_the_file(full, path):
    first = ppci.choose(hidden(full), budget=40, **ATE, **QUICK)
    (desk := Desk(first, path)).finish(full)
    second = ppci.choose(desk.widget.table, budget=30, **ATE, **QUICK)
    (desk := Desk(second, path)).finish(full)
    table = ppci.collect(hidden(full), path)
    assert {*table.y.dropna().index} == {*first.rows, *second.rows}
    assert table.label_chance.equals(second.table.label_chance)
    third = ppci.choose(table, budget=30, **ATE, **QUICK).table
    assert ppci.collect(third, path).label_chance.equals(third.label_chance)
    with pytest.raises(ppci.InputError, match="another draw"):
        Desk(ppci.choose(hidden(full), budget=40, seed=1, **ATE), path)


def test_labeling_every_row_ends_in_the_plain_estimate(path):
    full = trial(30).assign(guess=lambda rows: rows.x**3)
    desk = Desk(hidden(full), path, predictions="guess", **MEAN, **QUICK)
    desk.finish(full)
    assert desk.widget.result.n_labeled == 30 and desk.screen["summary"]["next"] == ""


def test_two_columns_are_asked_in_turn(full, path):
    desk = Desk(hidden(full, "y", "d"), path, batch=5, **ATE)
    place = desk.place
    desk.press("answer", value="1.5")
    assert [own["key"] for own in desk.screen["task"]["answers"]] == ["y", "n"]
    assert (desk.place, desk.screen["done"]) == (place, 0)
    desk.press("answer", value=1)
    assert desk.widget.table.dropna()[["y", "d"]].to_dict("index") == {place: {"y": 1.5, "d": 0}}


def test_a_batch_too_small_to_estimate_from_goes_on(full, path):
    (desk := Desk(hidden(full), path, batch=3, **ATE)).finish(full)
    assert "Too few rows" in desk.screen["summary"]["lines"][0] and desk.widget.result is None
    assert not desk.press("batch") and desk.screen["size"] == 3


@pytest.mark.parametrize(
    ("columns", "options", "names"),
    [
        ({}, {"answers": ["low", "high", "<b>"]}, ["low", "high", "<b>"]),
        ({}, {"estimand": ppci.Coefficients(["x"], "logistic")}, ["Yes", "No"]),
        ({"guess": np.linspace(0, 1, 400)}, {"predictions": "guess"}, ["Yes", "No"]),
        ({"guess": np.linspace(0, 9, 400)}, {"predictions": "guess"}, []),
        ({"guess": ["b", "a"] * 200, "y": pd.Series(["c"])}, {"predictions": "guess"}, [*"abc"]),
        ({"y": pd.Series([0.0])}, {}, ["Yes", "No"]),
    ],
)
def test_what_is_asked_for(full, path, columns, options, names):
    desk = Desk(hidden(full).assign(**columns), path, **{**MEAN, **options})
    assert [own["name"] for own in desk.screen["task"]["answers"]] == names


def test_no_batch_is_offered_that_cannot_be_drawn(full, path):
    table = hidden(full).assign(school=np.arange(400) // 20)
    (desk := Desk(table, path, cluster="school", budget=130, **MEAN, **QUICK)).finish(full)
    assert (desk.screen["labeled"], desk.screen["summary"]["next"]) == (120, "")


def test_answers_follow_the_labels_that_there_are(full, path):
    table = hidden(full).assign(y=pd.Series(["yes", "no"]))
    (desk := Desk(table, path, answers="yes-no", **MEAN)).press("answer", value=0)
    assert desk.widget.table.y.value_counts().to_dict() == {"yes": 2, "no": 1}
    with pytest.raises(ppci.InputError, match="mixes"):
        Desk(table, path, answers=[1, "?x"], **MEAN)


def names(desk):
    return [own["name"] for own in desk.screen["task"]["answers"]]


def test_a_class_that_was_not_foreseen_is_offered_from_then_on(full, path):
    table = hidden(full).assign(y=pd.Series(["spam"]))
    desk = Desk(table, path, **MEAN)
    assert desk.screen["task"]["box"] == "other"
    assert not desk.press("answer", value="ham")
    assert names(desk) == names(Desk(table, path, **MEAN)) == ["spam", "ham"]


def test_classes_that_are_coded_as_numbers_are_asked_for_as_classes(full, path):
    table = hidden(full).assign(guess=np.arange(400) % 4 + 1)
    desk = Desk(table, path, predictions="guess", **MEAN)
    assert [(own["name"], own["key"]) for own in desk.screen["task"]["answers"]] == [
        (digit, digit) for digit in "1234"
    ]


@pytest.mark.parametrize(
    "scale", [range(11), [-1, 0, 1], [5, 3, 1], [0.5, 1, 2], ["0 none", "1 mild"], ["2nd", "1st"]]
)
def test_a_digit_never_records_another(full, path, scale):
    task = Desk(hidden(full), path, answers=list(scale), **MEAN).screen["task"]
    assert all(own["key"] == own["name"] for own in task["answers"] if own["key"].isdigit())
    assert all(own["key"] for own in task["answers"]) or task["box"] == "answer"


def test_short_texts_are_shown_beside_named_covariates(full, path):
    table = hidden(full).assign(review=["great phone", "too slow"] * 200)
    desk = Desk(table, path, covariates=["x"], **MEAN)
    assert [cell["name"] for cell in desk.screen["task"]["cells"]] == ["x", "review"]


def find(desk, query, page=0):
    assert not desk.press("find", query=query, page=page)
    return desk.sent[-1]["earlier"]


def change(desk, place, value):
    desk.press("open", place=place, name="y")
    opened = desk.sent[-1]["opened"]
    assert not desk.press("change", task=opened["key"], value=value, query="", page=0)


def history(desk, place):
    desk.press("open", place=place, name="y")
    return [(own["label"], own["by"]) for own in desk.sent[-1]["opened"]["history"]]


@pytest.fixture
def posts(full):
    ids = [f"p{number:03}" for number in range(400)]
    return full.assign(id=ids, text=[f"A post that is long enough, on topic {id}x" for id in ids])


def test_an_earlier_label_is_found_and_changed_after_a_restart(posts, path):
    (ann := Desk(hidden(posts), path, batch=30, who="ann", **MEAN, **QUICK)).finish(posts)
    place, before = ann.widget.table.y.first_valid_index(), ann.widget.result.estimate
    bob = Desk(hidden(posts), path, batch=30, who="bob", **MEAN, **QUICK)
    assert (find(bob, "ANN")["count"], len(find(bob, "", page=9)["labels"])) == (30, 6)
    assert [own["place"] for own in find(bob, f"p{place:03}x topic")["labels"]] == [place]
    change(bob, place, "100")
    assert history(bob, place) == [(f"{posts.y[place]:.10g}", "ann"), ("100", "bob")]
    assert bob.widget.table.y[place] == 100 and bob.widget.result.estimate > before + 1
    with pytest.warns(ppci.PPCIWarning, match="1 label had been corrected"):
        assert ppci.collect(ann.widget.table.assign(y=posts.y[[place]]), path).y[place] == 100
    change(bob, place, "200")
    assert not bob.press("undo") and not bob.press("undo")
    assert bob.widget.table.y[place] == posts.y[place]
    assert bob.widget.result.estimate == pytest.approx(before)


def test_a_label_that_came_with_the_table_is_changed_with_its_history(posts, path):
    table = hidden(posts).assign(y=pd.Series([7.5]))
    change(Desk(table, path, key="id", who="ann", **MEAN), 0, "2.5")
    desk = Desk(table, path, **MEAN)
    assert history(desk, 0) == [("7.5", "the table"), ("2.5", "ann")]
    assert desk.widget.table.y[0] == 2.5


@pytest.mark.parametrize("key", [None, "id"])
def test_labeling_goes_on_after_the_table_grew(posts, path, key):
    options = {"batch": 40, "key": key, "covariates": ["x"], **MEAN, **QUICK}
    (first := Desk(hidden(posts[:200]), path, **options)).finish(posts)
    grown = posts if key is None else posts.sample(frac=1, random_state=0, ignore_index=True)
    desk = Desk(hidden(grown), path, **options)
    assert desk.screen["labeled"] == 40
    assert "leaves out 200 rows" in desk.screen["summary"]["warnings"][0]
    assert desk.widget.result.estimate == pytest.approx(first.widget.result.estimate, abs=0.05)
    desk.press("batch")
    desk.finish(grown)
    table = desk.widget.table
    assert table.y.count() == 80 and table.y.dropna().equals(grown.y[table.y.notna()])
    assert table.label_chance.notna().all() and desk.screen["summary"]["warnings"] == []
    assert table.label_chance.sum() == pytest.approx(80, abs=8)


def test_a_file_takes_a_key_later_and_then_any_order(posts, path):
    Desk(hidden(posts), path, **MEAN).finish(posts)
    Desk(hidden(posts), path, key="id", **MEAN)
    table = ppci.collect(hidden(posts)[::-1], path)
    assert table.y.count() == 50 and table.y.dropna().equals(posts.y[::-1][table.y.notna()])
    with pytest.warns(ppci.PPCIWarning, match=r"lacks \d+ labeled rows"):
        assert ppci.collect(hidden(posts)[100:], path).y.count() == table.y.loc[:100].count()
    with pytest.raises(ppci.InputError, match="never number the rows afresh"):
        ppci.collect(hidden(posts)[::-1].assign(id=posts.id.to_numpy()), path)


def test_two_people_share_a_batch_in_one_file(posts, path):
    ann, bob = (Desk(hidden(posts), path, who=who, **MEAN) for who in ("ann", "bob"))
    problems = [desk.press("answer", value="1") for _ in range(10) for desk in (ann, bob)]
    assert sum(map(bool, problems)) <= 2
    given = ppci.label_history(hidden(posts), path).table
    assert given.who.value_counts().to_dict() == {"ann": 10, "bob": 10}
    assert (pd.Timestamp.now("UTC") - given.when).max() < pd.Timedelta(minutes=10)


def test_the_widget_sees_labels_from_a_sheet(posts, path, tmp_path):
    choice = ppci.choose(hidden(posts), budget=30, key="id", **MEAN)
    choice.to_sheet(sheet := tmp_path / "ann.csv")
    pd.read_csv(sheet)[:20].assign(**{"label: y": 1.5}).to_csv(sheet, index=False)
    ppci.collect(choice.table, sheet, path=path, who="ann")
    desk = Desk(hidden(posts), path, **MEAN)
    assert desk.screen["labeled"] == 20 and desk.place in choice.rows[20:]
    assert history(desk, int(choice.rows[0])) == [("1.5", "ann, in ann.csv")]


def test_numbers_are_checked(full, path):
    desk = Desk(hidden(full), path, bounds=(0, 10), **MEAN)
    for typed in ("", "1,5", "inf", "11"):
        assert desk.press("answer", value=typed).startswith("Not saved")
    assert desk.screen["done"] == 0


def test_two_tabs_overwrite_nothing(full, path):
    one, other = (Desk(hidden(full), path, tab, batch=2, **MEAN) for tab in "ab")
    place = one.place
    one.press("answer", value="1")
    assert "another tab first" in other.press("answer", value="2")
    assert "Nothing that was done in this tab" in other.press("undo")
    one.press("skip")
    other.press("skip")
    other.press("reopen")
    other.press("answer", value="3")
    assert "changed in another tab" in one.press("undo")
    assert sorted(one.widget.table.y.dropna()) == [1, 3] and one.widget.table.y[place] == 1
    one.press("batch", after=1)
    other.press("batch", after=1)
    assert one.screen["batches"] == other.screen["batches"] == 2 and one.place == other.place


FULL_DISK = """
import resource, sys
from tests.ui.test_widget import *
desk = Desk(hidden(trial(400)), sys.argv[1], **MEAN)
desk.press("answer", value="1")
place, limits = desk.place, resource.getrlimit(resource.RLIMIT_FSIZE)
resource.setrlimit(resource.RLIMIT_FSIZE, (100, limits[1]))
problem = desk.press("answer", value="2")
resource.setrlimit(resource.RLIMIT_FSIZE, limits)
print(problem, desk.place == place, desk.press("answer", value="3"))
"""


def test_a_full_disk_is_said_at_once_and_the_row_stays(path):
    pytest.importorskip("resource")
    run = subprocess.run(
        [sys.executable, "-c", FULL_DISK, path], capture_output=True, text=True, cwd=ROOT
    )
    assert run.stdout.startswith("Not saved.") and "disk is full" in run.stdout, run.stderr
    assert run.stdout.split()[-1] == "True"
    assert sorted(ppci.collect(hidden(trial(400)), path).y.dropna()) == [1, 3]


def test_a_deleted_file_is_not_started_afresh(full, path):
    desk = Desk(hidden(full), path, **MEAN)
    path.unlink()
    assert "moved or deleted" in desk.press("answer", value="1") and not path.exists()


def test_a_file_opens_only_with_its_own_table(full, path, tmp_path):
    table = hidden(full)
    Desk(table, path, **MEAN).press("answer", value="1")
    table.assign(more=1).to_csv(tmp_path / "table.csv", index=False)
    assert Desk(tmp_path / "table.csv", path, **MEAN).screen["labeled"] == 1
    (tmp_path / "notes.txt").write_text("not labels")
    sqlite3.connect(tmp_path / "own.db").execute("CREATE TABLE own (x)").connection.close()
    for data, file, message in [
        (table[::-1], path, "labels of other rows"),
        (table[1:], path, "400 rows, and this one has 399"),
        (table, tmp_path / "notes.txt", "not a file of labels"),
        (table, tmp_path / "own.db", "not a file of labels"),
        (table, tmp_path / "no" / "labels.db", "no folder"),
    ]:
        with pytest.raises(ppci.InputError, match=message):
            Desk(data, file, **MEAN)
    with pytest.raises(ppci.InputError, match="has labels for 'y', not for 'w'"):
        Desk(table, path, outcome="w", estimand=ppci.Mean())
    assert (tmp_path / "notes.txt").read_text() == "not labels"


def test_a_file_of_format_version_1_resumes(path):
    shutil.copy(ROOT / "tests" / "compatibility" / "earlier" / "labels-v1.db", path)
    table = pd.DataFrame({"text": [f"message {n}" for n in range(40)], "size": np.arange(40) / 8})
    desk = Desk(table, path, answers=["low", "high"], **MEAN)
    assert (desk.screen["labeled"], desk.screen["skipped"], desk.screen["size"]) == (3, 1, 10)
    labels = desk.widget.table.y.dropna()
    assert list(labels) == ["high" if place % 2 else "low" for place in labels.index]
    np.testing.assert_allclose(desk.widget.table.label_chance, 0.25)
    assert sqlite3.connect(path).execute("PRAGMA user_version").fetchone() == (1,)
    place = desk.place
    desk.press("answer", value=0)
    assert sqlite3.connect(path).execute("PRAGMA user_version").fetchone() == (2,)
    later = ppci.collect(table, path)
    assert later.y.dropna().to_dict() == {**labels, place: "low"} and later.label_chosen.sum() == 10
