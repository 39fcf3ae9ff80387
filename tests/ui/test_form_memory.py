"""A form's choices come back when its cell is run again."""

import json
from pathlib import Path

import pytest

import ppci_nb as ppci
from ppci_nb.ui.notebook import memory
from tests.ui.filling import (
    ATE,
    QUESTIONS,
    fill,
    is_hidden,
    predict,
    run,
    shown_code,
    text_of,
    upload,
)


def open_in(shell, cell, code="form = ppci.form()"):
    shell.parent_header = {"metadata": {"cellId": cell}}
    shell.user_ns["ppci"] = ppci
    shell.run_cell(code).raise_error()
    return shell.user_ns["form"]


def line(form):
    return shown_code(form._review.magic)


def files(shell):
    return list(Path(shell.profile_dir.location, "ppci-forms").glob("*"))


def test_every_kind_of_choice_comes_back_to_its_own_cell(shell, trial):
    trial["educ_guess"], trial["educ"] = trial.educ + trial.age, trial.educ[::2]
    first = fill(open_in(shell, "a"), **ATE, question=QUESTIONS["coefficients"])
    fill(predict(first, "educ_guess", "educ"), terms=("educ", "age"), covariates=("trained",))
    fill(first, folds="3", into="mine", target="a number…")
    first._inputs.fields["target"].typed.value = "0.25"
    again = open_in(shell, "a")
    assert line(again) == line(first) and "--target 0.25" in line(again)
    assert not is_hidden(again._keeper.banner)
    other = open_in(shell, "b")
    assert line(other) == "" and is_hidden(other._keeper.banner)
    assert first._after_cell not in shell.events.callbacks["post_run_cell"]


def test_choices_wait_for_a_table_that_is_not_defined_yet(shell):
    before = line(fill(open_in(shell, "a"), **ATE, unlabeled="survey", covariates=("age",)))
    shell.run_cell("_kept = trial, survey\ndel trial, survey")
    form = fill(open_in(shell, "a"), seed="0 ")
    assert "trial and survey cannot be found" in text_of(form._keeper.said)
    shell.run_cell("trial, survey = _kept")
    assert line(form) == before and "cannot" not in form._keeper.said.value
    shell.run_cell("del trial['age']")
    assert "age cannot be found" in text_of(form._keeper.said)
    assert "would do without age" in form._keeper.trouble.value


def test_an_answer_and_the_results_name_come_back(shell, trial):
    trial["earnings_hat"] = trial.earnings + trial.index % 5
    form = fill(open_in(shell, "a"), **ATE)
    form._inputs.suggestions.box.children[0].children[1].children[1].click()
    run(form)
    assert run(open_in(shell, "a")) is shell.user_ns["fit"]


def test_an_example_and_an_upload_come_back(shell, trial):
    form = open_in(shell, "a")
    form._examples.control.value = "simulated"
    del shell.user_ns["example_simulated"]
    assert shown_code(open_in(shell, "a")._review.python) == shown_code(form._review.python)
    upload(open_in(shell, "b"), "mine.csv", trial.to_csv(index=False).encode())
    assert len(open_in(shell, "b")._inputs.frame) == 300


def test_a_cell_that_names_another_table_gets_that_table(shell, trial):
    shell.user_ns["half"] = trial[:150]
    fill(open_in(shell, "a", "form = ppci.form(trial)"), outcome="earnings", treatment="trained")
    form = open_in(shell, "a", "form = ppci.form(half)")
    assert line(form) == "fit = %ppci ate half --outcome earnings --treatment trained"


def test_two_forms_in_one_cell_keep_apart(shell):
    code = "one, form = ppci.form(), ppci.form()"
    fill(open_in(shell, "a", code), **ATE)
    assert line(open_in(shell, "a", code)) and not line(shell.user_ns["one"])


def test_starting_over_forgets(shell):
    fill(open_in(shell, "a"), **ATE, folds="3")
    form = open_in(shell, "a")
    form._keeper.start_over.click()
    for own in (form, open_in(shell, "a")):
        assert own._inputs.command({}).line() == "ate"
        assert is_hidden(own._keeper.banner)


@pytest.mark.parametrize(
    "content",
    ["{", "[]", '{"data": [1]}', json.dumps({"question": ["gone"], "examples": ["x", "y", "z"]})],
)
def test_a_damaged_file_gives_a_working_form(shell, content):
    fill(open_in(shell, "a"), **ATE)
    files(shell)[0].write_text(content)
    assert "Ready" in fill(open_in(shell, "a"), **ATE)._worker.status.value


def test_choices_that_cannot_be_saved_are_said_to_be_so(shell):
    Path(shell.profile_dir.location, "ppci-forms").write_text("not a folder")
    form = fill(open_in(shell, "a"), **ATE)
    assert "could not be saved" in form._keeper.trouble.value and run(form) is not None


def test_only_so_many_are_kept(shell, monkeypatch):
    monkeypatch.setattr(memory, "_MOST_KEPT", 2)
    for cell in "abc":
        fill(open_in(shell, cell), data="trial")
    assert len(files(shell)) == 2


def test_a_copy_of_a_notebook_has_its_own_choices_and_a_renamed_one_keeps_them(shell):
    def opened_in(name):
        Path(name).touch()
        shell.user_ns["__session__"] = str(Path(name).absolute())
        return open_in(shell, "a")

    original = line(fill(opened_in("first.ipynb"), **ATE))
    copy = opened_in("copy.ipynb")
    assert line(copy) == ""
    fill(copy, **ATE, folds="3")
    assert line(opened_in("first.ipynb")) == original
    Path("first.ipynb").unlink()
    assert line(opened_in("renamed.ipynb")) == original


def test_two_forms_store_their_results_apart(shell):
    one, other = (fill(open_in(shell, cell), **ATE) for cell in "ab")
    fill(other, outcome="educ")
    assert [run(one), run(other)] == [shell.user_ns["fit"], shell.user_ns["fit_2"]]
    assert [open_in(shell, cell)._inputs.name for cell in "ab"] == ["fit", "fit_2"]
