"""The form's logic, through its widgets, with no browser."""

import threading
import time
from pathlib import Path

import numpy as np
import pytest
from sklearn.linear_model import LinearRegression

import ppci_nb as ppci
from ppci_nb import wording
from ppci_nb.data.outcomes import as_names
from ppci_nb.ui.grammar.parser import parse
from ppci_nb.ui.notebook.runs import run_labels
from ppci_nb.ui.notebook.sources import keep_upload
from tests.ui.filling import (
    ATE,
    QUESTIONS,
    QUICK,
    assert_the_code_reproduces,
    fill,
    is_hidden,
    offered,
    predict,
    problems,
    run,
    shown_code,
    ticked,
    upload,
    visible,
)


def test_pickers_fit_the_estimand(shell, trial):
    trial["region"] = np.resize(["north", "south", "east"], len(trial))
    form = fill(ppci.form(trial), outcome="earnings")
    assert offered(form, "outcome") == ["earnings", "trained", "age", "educ", "region"]
    assert offered(form, "treatment") == ["trained", "region"]
    fill(form, treatment="region")
    assert offered(form, "treated") == ["east", "north", "south"]
    assert offered(form, "covariates") == ["trained", "age", "educ"]
    fill(form, question=QUESTIONS["shift"])
    assert offered(form, "treatment") == ["age", "educ"]
    assert (visible(form, "shift"), visible(form, "treated")) == (True, False)
    fill(form, question=QUESTIONS["mean"])
    assert not visible(form, "treatment")


@pytest.mark.parametrize(
    "choices",
    [
        {"unlabeled": "survey", "target": "The unlabeled rows", "seed": "7"},
        {"treated": "0", "control": "1", "covariates": ("age",), "method": "tmle (targeted)"},
        {"question": QUESTIONS["shift"], "treatment": "age", "shift": "-0.2", "by": "trained"},
        {"question": QUESTIONS["ape"], "policy": "variable young", "regression": "variable forest"},
        {"scale": "lift", "more_outcomes": ("educ",), "covariates": ("age",), "per": "weight"},
        {"missing": "age=-8,-7"},
        {"question": QUESTIONS["mean"], "cluster": "school", "weights": "weight"},
    ],
    ids=["target", "arms", "shift", "policy", "table", "codes", "design"],
)
@pytest.mark.filterwarnings("ignore::ppci_nb.PPCIWarning")
def test_the_line_and_the_call_reproduce_the_result_exactly(shell, trial, choices):
    if "cluster" in choices or "per" in choices:
        trial["school"], trial["weight"] = np.arange(300) // 5, np.linspace(1, 2, 300)
    # These variables share their names with a column and with a choice.
    shell.user_ns.update(forest=LinearRegression(), linear=LinearRegression(), earnings="age")
    shell.run_cell("def young(rows): return rows['age'] < 0")
    assert_the_code_reproduces(fill(fill(ppci.form(), **ATE), **choices), shell)


def test_configured_defaults_fill_the_form_and_are_spelled_out(shell):
    shell.run_line_magic("config", "PPCIMagics.folds = 2")
    shell.run_line_magic("config", "PPCIMagics.target = 0.25")
    form = fill(ppci.form(), **ATE, unlabeled="survey")
    assert "--target 0.25" in shown_code(form._review.magic)
    assert "--folds 2" in shown_code(form._review.magic)
    assert assert_the_code_reproduces(fill(form, folds="5"), shell).kappa == 0.25


@pytest.mark.filterwarnings("ignore::ppci_nb.PPCIWarning")
def test_each_example_fills_the_form_with_its_own_question(shell):
    form = ppci.form()
    for name in ppci.datasets.EXAMPLES:
        form._examples.control.value = name
        example, command = shell.user_ns[f"example_{name}"], form._inputs.command({})
        assert "Ready" in form._worker.status.value, (name, problems(form))
        assert command.subcommand.name == example.estimand
        assert command.flags["covariates"] == tuple(example.covariates)
        usual = {"outcome", "treatment", "covariates", "unlabeled"}
        given = {name: command.flags[name] for name in set(command.flags) - usual}
        assert given == {name: as_names(own) for name, own in example.options.items()}
    assert_the_code_reproduces(fill(form, **QUICK), shell)


@pytest.mark.parametrize(
    ("change", "choices", "field", "words"),
    [
        ("", {"folds": "many"}, "folds", "whole number"),
        ("", {"level": "95"}, "level", "such as 0.95"),
        ("", {"into": "trial"}, "into", "holds something else"),
        ("", {"weights": "age"}, "weights", "'age'"),
        ("trial.loc[3, 'earnings'] = float('inf')", {}, "outcome", "row 3"),
        ("trial.loc[3, 'educ'] = float('inf')", {}, "covariates", "'educ'"),
        ("trial.loc[3, 'trained'] = None", {}, "treatment", "'trained'"),
        ("del survey['educ']", {"unlabeled": "survey"}, "covariates", "'educ'"),
    ],
)
def test_a_problem_shows_beside_its_field_and_stops_the_run(shell, change, choices, field, words):
    shell.run_cell(change)
    form = fill(ppci.form(), **ATE | choices)
    assert list(problems(form)) == [field]
    assert words in problems(form)[field]
    assert run(form) is None
    assert form._worker._thread is None


def test_an_empty_field_is_marked_only_once_run_is_pressed(shell):
    form = ppci.form(shell.user_ns["trial"])
    assert problems(form) == {}
    run(form)
    assert list(problems(form)) == ["outcome"]


def test_the_form_follows_the_notebooks_variables(shell):
    form = fill(ppci.form(), **ATE)
    shell.run_cell("trial['extra'] = trial['age'] ** 2\nlater = trial.head(100)")
    assert "later" in offered(form, "data")
    assert "extra" in offered(form, "covariates")
    assert run(form).n_labeled == 300
    shell.run_cell("del trial")
    assert offered(form, "outcome") == []


def test_cancel_stops_the_fit_and_a_failure_leaves_the_form_usable(shell):
    started, fits = threading.Event(), []

    class Slow(LinearRegression):
        def fit(self, X, y):
            fits.append(started.set())
            time.sleep(0.1)
            return super().fit(X, y)

    class Broken(LinearRegression):
        def fit(self, X, y):
            raise RuntimeError("<b>no luck</b>")

    shell.user_ns.update(slow=Slow(), broken=Broken())
    form = fill(ppci.form(), **ATE | {"regression": "variable slow", "repeats": "40"})
    form._worker.run_button.click()
    assert started.wait(60)
    form._worker.cancel_button.click()
    assert form.result is None
    assert len(fits) < 40
    assert "Cancelled" in form._worker.status.value
    assert run(fill(form, regression="variable broken", repeats="1")) is None
    shown = form._review.problem.value + form._inputs.fields["regression"].messages.value
    assert "&lt;b&gt;no luck" in shown
    assert "fit" not in shell.user_ns
    assert run(fill(form, regression="linear")) is shell.user_ns["fit"]


def test_an_upload_is_kept_as_a_file_and_read_with_its_settings(shell, trial):
    form = ppci.form()
    content = trial.to_csv(index=False, sep=";", decimal=",").encode()
    upload(form, "my trial.csv", content)
    fill(form, separator=";", decimal=",", **{**ATE, "data": "uploads/my trial.csv"})
    result = assert_the_code_reproduces(form, shell)
    same = ppci.estimate(trial, outcome="earnings", estimand=ppci.ATE("trained"), **QUICK)
    assert result.estimate == pytest.approx(same.estimate)


def test_an_unreadable_upload_is_a_problem_of_its_field(shell):
    form = ppci.form()
    upload(form, "a.parquet", b"\0\1\2")
    assert list(problems(form)) == ["data"]


def test_an_upload_overwrites_nothing_and_stays_in_its_folder(shell):
    paths = [keep_upload("../a.csv.gz", content) for content in (b"1", b"2", b"1")]
    assert paths == [Path("uploads", name) for name in ("a.csv.gz", "a-2.csv.gz", "a.csv.gz")]
    assert paths[0].read_bytes() == b"1"


def test_the_sliders_and_the_follow_ups_answer_as_the_result_does(shell, capsys):
    form = fill(ppci.form(), **ATE, unlabeled="survey")
    result = run(form)
    sensitivity, plan, projection, curve, policy, *_ = form._follow_ups
    projection.fields["moderators"].set("age")
    curve.fields["along"].set("age")
    policy.fields["cost"].set("2")
    plan.sliders.sliders["n_labeled"].value = 1200
    width = result.plan(1200, 600).summary().width[0]
    assert f"<b>{wording.number(width)}</b>" in plan.sliders.readout.value
    plan.fields["effect"].set("0.2")
    sensitivity.fields["benchmark"].set("educ")
    answers = {
        plan: result.plan(1200, 600, effect=0.2),
        sensitivity: result.sensitivity(benchmark=["educ"]),
        projection: result.projection("age"),
        curve: result.curve("age"),
        policy: result.learn_policy(cost=2),
    }
    for panel, answer in answers.items():
        panel.button.click()
        form._worker.wait()
        assert str(answer) in capsys.readouterr().out
    sensitivity.fields["cf_y"].set("2")
    sensitivity.button.click()
    form._worker.wait()
    assert "cf_y" in sensitivity.fields["cf_y"].problem


def test_a_report_that_cannot_be_drawn_is_said_and_the_result_kept(shell, monkeypatch):
    monkeypatch.setattr(ppci.Result, "_repr_html_", lambda result: 1 / 0)
    form = fill(ppci.form(), **ATE)
    assert run(form) is shell.user_ns["fit"]
    assert "could not be shown" in form._worker.status.value
    assert "ZeroDivisionError" in form._review.problem.value


def test_runs_are_named_by_what_sets_them_apart():
    line = "ate t --outcome y --treatment d"
    lines = [line, f"{line} --method tmle", f"{line} --method tmle --unlabeled pool"]
    labels = run_labels([parse(each.split()) for each in lines])
    assert labels == ["1. defaults", "2. method tmle", "3. method tmle, unlabeled pool"]


def test_outside_a_notebook_the_form_says_so():
    with pytest.raises(ppci.InputError, match="needs a Jupyter notebook"):
        ppci.form()


def test_several_outcomes_take_their_own_predictions_and_follow_ups_a_row(shell, trial):
    trial["guess"] = trial.earnings + np.sin(trial.index)
    trial["spending"] = (trial.earnings + np.cos(trial.index)).where(trial.index % 3 > 0)
    form = fill(ppci.form(trial), **ATE, more_outcomes=("spending",), covariates=("age",))
    result = run(predict(form, "guess", "spending"))
    assert result.options["predictions"] == {"spending": ["guess"]}
    assert list(result.table.outcome.unique()) == ["earnings", "spending"]
    plan = form._follow_ups[1]
    plan.fields["row"].control.value = "3: spending, 1 vs 0"
    assert wording.number(result.table.high[3] - result.table.low[3]) in plan.sliders.readout.value
    assert plan.command("fit").flags["row"] == ("3",)


def test_each_prediction_says_what_it_predicts_and_is_no_covariate(shell, trial):
    trial["guess"], trial["educ_guess"] = trial.earnings + 1, trial.educ + 1
    form = fill(ppci.form(trial), **ATE, covariates=("educ", "guess"))
    field = form._inputs.fields["predictions"]
    assert predict(form, "guess")._inputs.command({}).flags["predictions"] == ("guess",)
    flags = predict(form, "educ_guess", "educ")._inputs.command({}).flags
    assert flags["predictions"] == ("earnings=guess", "educ=educ_guess")
    assert (offered(form, "covariates"), flags["covariates"]) == (["age", "educ"], ("educ",))
    field.lines[0].prediction.index = 0
    assert (field.words(), len(field.lines)) == (("educ=educ_guess",), 2)
    assert offered(form, "covariates") == ["age", "educ", "guess"]
    form._inputs.set(predictions=("trained=guess",))
    assert field.words() == ("trained=guess",)
    shell.run_cell("del trial['guess']")
    assert field.words() == ()


def test_terms_are_picked_in_order_or_typed(shell, trial):
    form = fill(ppci.form(trial), **ATE, question=QUESTIONS["coefficients"])
    assert offered(form, "terms") == offered(form, "covariates") == ["trained", "age", "educ"]
    fill(fill(form, terms=("educ",)), terms=("age", "educ"))
    assert "--terms educ age" in shown_code(form._review.magic)
    form._inputs.fields["terms"].formula.value = "age * C(trained, 1)"
    assert form._inputs.fields["terms"].control.children[0].disabled
    assert 'ppci.Coefficients("age * C(trained, 1)")' in shown_code(form._review.python)
    form._inputs.fields["terms"].formula.value = ""
    assert "--terms educ age" in shown_code(form._review.magic)


def test_a_quantiles_treatment_is_optional(shell, trial):
    form = fill(ppci.form(trial), question=QUESTIONS["quantile"], outcome="earnings")
    assert (form._inputs.fields["treatment"].control.value, visible(form, "treated")) == (
        "(none)",
        False,
    )
    assert "ppci.Quantile()" in shown_code(form._review.python)
    assert visible(fill(form, treatment="trained"), "treated")


@pytest.fixture
def coded(shell, trial):
    """Earnings are known everywhere, and educ in a half of the rows."""
    trial["educ_guess"] = trial.educ + np.sin(trial.index)
    trial["educ"] = trial.educ.where(trial.index % 2 == 0)
    return fill(ppci.form(trial), question=QUESTIONS["coefficients"], outcome="earnings")


@pytest.mark.filterwarnings("ignore::ppci_nb.PPCIWarning")
def test_a_regression_on_a_predicted_term(shell, coded):
    fill(coded, terms=("educ", "age"))
    assert "under Predictions" in problems(coded)["terms"]
    result = assert_the_code_reproduces(predict(coded, "educ_guess", "educ"), shell)
    assert list(result.table.term) == ["educ", "age", "Intercept"]
    assert is_hidden(coded._follow_ups[0].box)


@pytest.mark.filterwarnings("ignore::ppci_nb.PPCIWarning")
def test_quantiles_of_two_arms(shell):
    form = fill(ppci.form(), **ATE, question=QUESTIONS["quantile"], q="0.25, 0.5")
    assert set(assert_the_code_reproduces(form, shell).table["at"]) == {0.25, 0.5}


@pytest.mark.parametrize(
    ("name", "choices", "field"),
    [
        ("quantile", {"q": "50"}, "q"),
        ("shift", {"treatment": "age", "shift": "0"}, "shift"),
        ("dose-response", {"treatment": "age", "knots": "1"}, "knots"),
    ],
)
def test_what_an_estimand_refuses_shows_beside_its_field(shell, name, choices, field):
    form = fill(fill(ppci.form(), **ATE, question=QUESTIONS[name]), **choices)
    assert list(problems(form)) == [field]


@pytest.mark.parametrize("formula", ["age +", "age + edcu", "log(age)", "open(age)"])
def test_a_bad_formula_shows_beside_the_terms(shell, trial, formula):
    form = fill(ppci.form(trial), question=QUESTIONS["coefficients"], outcome="earnings")
    form._inputs.fields["terms"].formula.value = formula
    assert list(problems(form)) == ["terms"]


@pytest.mark.parametrize("name", ["coefficients", "quantile"])
def test_fields_that_an_estimand_has_no_use_for_are_hidden_and_left_out(shell, name):
    form = fill(ppci.form(), **ATE, more_outcomes=("educ",), per="age")
    flags = fill(form, question=QUESTIONS[name])._inputs.command({}).flags
    assert not visible(form, "per") and "per" not in flags
    assert flags["outcome"] == ("earnings", "educ")
    assert "age" in offered(form, "covariates")


def test_choosing_rows_and_labeling_them_by_the_magic(shell):
    unlabeled = shell.user_ns["trial"] = shell.user_ns["trial"].assign(earnings=np.nan)
    form = fill(ppci.form(), **ATE, question=QUESTIONS["choose"])
    run(form)
    assert list(problems(form)) == ["budget"]
    assert "above zero" in problems(fill(form, budget="-1")).get(
        "budget", form._review.problem.value
    )
    assert run(fill(form, budget="40")) is None
    question = {"outcome": "earnings", "estimand": ppci.ATE("trained"), **QUICK}
    assert shell.user_ns["choice"].rows.equals(ppci.choose(unlabeled, budget=40, **question).rows)
    labeler = shell.run_line_magic("ppci", "label choice --answers 1 2 3 --show age")
    assert [own["key"] for own in labeler._screen["task"]["answers"]] == ["1", "2", "3"]
    assert shell.run_line_magic("ppci", "collect trial --labels labels.db").label_chance.min() > 0


@pytest.mark.parametrize(
    ("estimand", "fields"),
    [
        (ppci.LATE("educ", "trained"), {"treatment": "educ", "instrument": "trained"}),
        (ppci.DoseResponse("educ"), {"treatment": "educ"}),
        (ppci.DiD("start", "year"), {"start": "start", "time": "year"}),
    ],
)
def test_the_other_designs(shell, estimand, fields):
    rows = shell.user_ns["trial"]
    if "start" in fields:
        rows = shell.user_ns["trial"] = rows.assign(start=rows.trained, year=rows.index % 2)
    question = QUESTIONS[estimand.words.command]
    form = fill(ppci.form(), data="trial", question=question, outcome="earnings")
    expected = ppci.analysis.analyse(rows, outcome="earnings", estimand=estimand, **QUICK)
    assert run(fill(form, **fields, **QUICK)).table.equals(expected.table)


USUAL = ["outcome", "predictions"]


@pytest.mark.parametrize(
    ("question", "own"),
    {
        "ate": ["treatment"],
        "att": ["treatment"],
        "ape": ["treatment", "policy", "baseline"],
        "ame": ["treatment"],
        "shift": ["treatment", "shift"],
        "dose-response": ["treatment"],
        "late": ["treatment", "instrument"],
        "did": ["start", "time", "unit"],
        "mean": [],
        "quantile": ["q", "treatment"],
        "coefficients": ["terms", "family"],
        "functional": ["m"],
        "choose": ["treatment", "budget", "width"],
    }.items(),
)
def test_a_question_shows_only_the_fields_that_it_needs(shell, question, own):
    form = fill(ppci.form(), **ATE, question=QUESTIONS[question])
    assert in_view(form) == [*USUAL, *own, "covariates"]
    assert visible(form, "unlabeled") == visible(form, "into") != visible(form, "purpose")
    assert visible(form, "budget") == visible(form, "cost") == (question == "choose")


def in_view(form):
    names = {id(field.box): name for name, field in form._inputs.fields.items()}
    return [names[id(box)] for box in form._layout._main.children if id(box) in names]


def test_a_question_offers_what_its_estimand_declares(shell, trial):
    trial["mood"] = np.resize(["sad", "calm", "glad"], len(trial))
    form = fill(ppci.form(), **ATE, question=QUESTIONS["did"])
    assert all(visible(form, name) for name in ("by", "more_outcomes", "method", "regression"))
    assert not visible(form, "target") and "mood" in offered(form, "outcome")
    assert offered(form, "method") == ["ee (estimating equation)", "tmle (targeted)"]
    assert "mood" not in offered(fill(form, question=QUESTIONS["quantile"]), "outcome")


def test_the_arms_are_asked_for_only_if_their_values_do_not_tell(shell, trial):
    trial["arm"] = trial.trained.map({0: "A", 1: "B"})
    trial["pill"] = trial.trained.map({0: "placebo", 1: "drug"})
    form = fill(ppci.form(), **ATE | {"treatment": "pill"})
    assert "treated" not in in_view(form) and visible(form, "treated")
    assert {"treated", "control"} < set(in_view(fill(form, treatment="arm")))
    assert "Treated value" in form._worker.status.value and not problems(form)
    assert run(fill(form, treated="B")).estimate > 0


def test_passing_through_other_choices_loses_nothing(shell):
    """As the arrow keys do in a closed list."""
    form = fill(ppci.form(), **ATE, covariates=("educ",))
    line = shown_code(form._review.magic)
    fill(form, question=QUESTIONS["ame"], outcome="educ", data="survey")
    fill(form, data="trial", outcome="earnings", question=QUESTIONS["ate"])
    assert shown_code(form._review.magic) == line


def test_labels_can_be_chosen_for_a_column_that_is_not_there_yet(shell):
    form = fill(ppci.form(), question=QUESTIONS["choose"], purpose=QUESTIONS["mean"], data="survey")
    fill(form, outcome="a new column…", budget="30")
    form._inputs.fields["outcome"].typed.value = "polite"
    line = "choice = %ppci choose mean survey --outcome polite --budget 30"
    assert shown_code(form._review.magic) == line
    run(form)
    assert shell.user_ns["choice"].table.polite.isna().all()


def test_among_many_columns_one_is_found_by_typing(shell, trial):
    noise = np.random.default_rng(0).normal(size=(50, 300))
    shell.user_ns["trial"] = trial.assign(**{f"x{j}": own for j, own in enumerate(noise)})
    form = fill(ppci.form(), **ATE)
    assert len(offered(form, "covariates")) == 40
    form._inputs.covariates.search.value = "X49"
    assert ticked(form) == ["x49"]
    listed = fill(form, covariates=())._inputs.command({}).flags["covariates"]
    assert len(listed) == 51 and "x49" not in listed


def test_a_column_of_bytes_does_not_break_the_form(shell, trial):
    trial["picture"] = [b"\xff%d" % (row % 3) for row in trial.index]
    assert run(fill(ppci.form(), **ATE, covariates=("age",))) is not None
