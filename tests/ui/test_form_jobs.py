"""The form's four ways in."""

import pytest

import ppci_nb as ppci
from ppci_nb.ui.notebook.jobs import JOBS
from tests.ui.conftest import ROOT
from tests.ui.filling import QUESTIONS, QUICK, assert_the_code_reproduces, fill, is_hidden, problems

JUDGE, EXPERIMENT, DOCUMENTS, TRIAL = JOBS


def press(form, title, is_on=True):
    buttons = {button.description: button for button in form._inputs.jobs.control.children}
    buttons[title].value = is_on
    return form


def pressed(form):
    return [button.description for button in form._inputs.jobs.control.children if button.value]


def follow(form, text):
    (guide,) = [box for box in form._inputs.jobs._guides.values() if not is_hidden(box)]
    links = [link for line in guide.children[1:] for link in line.children]
    next(link for link in links if link.description == text).click()


@pytest.mark.parametrize("title", JOBS)
def test_a_job_runs_on_its_example(shell, title):
    form = press(ppci.form(), title)
    follow(form, "Try it on an example")
    assert "Ready" in form._worker.status.value, problems(form)
    assert pressed(form) == [title]
    assert all(form._layout.folds[name] is None for name in JOBS[title].in_view)
    assert form._inputs.subcommand.name == next(iter(JOBS[title].questions))
    assert_the_code_reproduces(fill(form, **QUICK), shell)


@pytest.mark.parametrize("title", JOBS)
def test_each_question_of_a_job_is_one_press_away(shell, title):
    form = press(ppci.form(), title)
    for name, text in JOBS[title].questions.items():
        follow(form, text)
        assert form._inputs.fields["question"].control.value == QUESTIONS[name]


@pytest.mark.parametrize("leave", [(EXPERIMENT, True), (TRIAL, False)])
def test_a_target_does_not_outlast_the_job_that_set_it(shell, leave):
    form = fill(press(ppci.form(), TRIAL), data="trial", unlabeled="survey", outcome="earnings")
    assert form._inputs.command({}).flags["target"] == ("unlabeled",)
    flags = press(form, *leave)._inputs.command({}).flags
    assert "target" not in flags and flags["outcome"] == ("earnings",)
    assert TRIAL not in pressed(form) and form._layout.folds["target"] is not None


def test_an_example_of_something_else_ends_the_job(shell):
    form = press(ppci.form(), JUDGE)
    form._examples.control.value = "simulated"
    assert pressed(form) == []


def test_the_job_is_kept_with_the_other_choices(shell):
    form = press(ppci.form(), DOCUMENTS)
    follow(form, "An effect")
    again = ppci.form()
    again._inputs.restore(form._inputs.state())
    assert pressed(again) == [DOCUMENTS] and again._inputs.subcommand.name == "ate"


@pytest.mark.parametrize("title", JOBS)
def test_the_manual_has_the_page_that_the_form_names(title):
    titles = [page.read_text("utf-8").partition("\n")[0] for page in ROOT.glob("docs/*.md")]
    assert f"# {title}" in titles
