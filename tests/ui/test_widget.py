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
    for labels, answers, message in (("spam", None, "List all its"), (None, [1, "?x"], "mixes")):
        with pytest.raises(ppci.InputError, match=message):
            Desk(table.assign(y=pd.Series([labels])), path, answers=answers, **MEAN)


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
