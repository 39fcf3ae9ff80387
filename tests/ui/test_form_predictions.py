"""The form asks about likely predictions, and says beforehand what a run will adjust for."""

import numpy as np
import pandas as pd
import pytest

import ppci_nb as ppci
from ppci_nb.ui.notebook import preview
from ppci_nb.ui.notebook.lookalikes import find_lookalikes
from tests.ui.filling import (
    ATE,
    QUESTIONS,
    QUICK,
    assert_the_code_reproduces,
    fill,
    predict,
    problems,
    run,
    summary,
    text_of,
    ticked,
)

pytestmark = pytest.mark.filterwarnings("ignore::ppci_nb.PPCIWarning")
POSTS = {"data": "posts", "outcome": "rude", "treatment": "nudged", **QUICK}


@pytest.fixture
def posts(shell):
    """A nudge makes rudeness 0.10 less likely, and a model read each post after it."""
    rng = np.random.default_rng(0)
    age, nudged = rng.normal(size=6000), rng.integers(2, size=6000)
    rude = 1.0 * (rng.random(6000) < 0.4 - 0.1 * nudged + 0.05 * np.tanh(age))
    read = np.where(rng.random(6000) < 0.08, 1 - rude, rude)
    posts = pd.DataFrame({"rude": rude, "nudged": nudged, "age": age, "flag": read})
    posts.loc[2000:, "rude"] = np.nan
    shell.user_ns["posts"] = posts
    return posts


def cards(form):
    return form._inputs.suggestions.box.children


def answer(form, text):
    (button,) = (own for own in cards(form)[0].children[1].children if own.description == text)
    button.click()
    return form


def test_a_likely_prediction_is_never_adjusted_for_unasked(shell, posts):
    form = fill(ppci.form(), **POSTS)
    assert "Is flag a prediction of rude?" in text_of(cards(form)[0].children[0])
    assert "--predictions" not in text_of(form._review.magic)
    assert run(form) is None and "Not run" in form._review.problem.value
    answer(form, "Use as a prediction")
    assert not cards(form)
    assert summary(form)["Adjusts for"] == ["age"]
    assert summary(form)["Predictions"] == ["flag", "rude"]
    low, high = assert_the_code_reproduces(form, shell).ci
    assert low < -0.10 < high < -0.05


def test_it_can_be_kept_as_a_covariate_or_left_out(shell, posts):
    kept = answer(fill(ppci.form(), **POSTS), "Keep as a covariate")
    assert summary(kept)["Adjusts for"] == ["age", "flag"]
    result = run(kept)
    assert result.estimate > -0.05 and not any("prediction" in own for own in result.warnings)
    left_out = fill(ppci.form(), **POSTS, covariates=("age",))
    assert summary(left_out)["Leaves out"] == ["flag"]
    assert run(left_out) is not None and len(cards(left_out)) == 1


def test_a_mean_is_offered_the_prediction_and_runs_without_an_answer(shell, posts):
    form = fill(ppci.form(), **POSTS, question=QUESTIONS["mean"])
    assert run(form) is not None
    assert not cards(answer(form, "No, it is not"))


def test_what_the_run_would_warn_of_is_asked_about_too(shell, posts, monkeypatch):
    monkeypatch.setattr("ppci_nb.ui.notebook.inputs.find_lookalikes", lambda *given: [])
    form = fill(ppci.form(), **POSTS)
    assert "moves with the treatment" in text_of(cards(form)[0].children[0])
    assert problems(form) == {}


def test_a_columns_name_stays_text(shell, posts):
    posts["<img src=x>"] = posts.pop("flag")
    form = fill(ppci.form(), **POSTS)
    run(form)
    shown = (cards(form)[0].children[0], form._review.summary, form._review.problem)
    assert all("&lt;img" in own.value for own in (*shown, form._worker.status))


RNG = np.random.default_rng(2)
Y, NOISE = RNG.normal(size=(2, 600))
CLASSES = np.array(["bug", "praise", "question"])[RNG.integers(3, size=600)]


@pytest.mark.parametrize(
    ("outcome", "name", "values", "is_asked"),
    [
        (Y, "gpt_rating", 0.3 * Y + NOISE, True),
        (Y, "y_guess", 0.3 * Y + NOISE, True),
        (Y, "model_year", NOISE, False),
        (Y, "v2", 100 + 20 * (Y + NOISE), True),
        (Y, "v2", 100 + 20 * (0.6 * Y + NOISE), False),
        (Y, "v2", 0.6 * Y + NOISE, True),
        (Y, "baseline_y", Y + NOISE / 3, False),
        (Y, "v2", np.where(np.arange(600) < 300, Y + NOISE / 3, np.nan), False),
        (Y, "v2", (Y + NOISE).astype(str), True),
        (Y, "y_hat", np.where(Y > 2, np.inf, Y), True),
        (Y, "y_hat", np.ones(600), False),
        (Y, "y_hat", [[1]] * 600, False),
        (Y, "y_hat", pd.date_range("2020", periods=600), False),
        (np.where(Y > 0, "yes", "no"), "v2", 1 / (1 + np.exp(-3 * Y)), True),
        (CLASSES, "v2", np.where(NOISE > 1, "bug", CLASSES), True),
        (CLASSES, "v2", CLASSES[::-1], False),
    ],
)
@pytest.mark.filterwarnings("error")
def test_which_columns_look_like_predictions(outcome, name, values, is_asked):
    frame = pd.DataFrame({"y": pd.Series(outcome)[:300], name: pd.Series(values)})
    assert [own.column for own in find_lookalikes(frame, ["y"], (), None)] == [name] * is_asked


def test_a_prediction_must_be_in_the_second_table_and_may_be_of_another_column():
    frame = pd.DataFrame({"y": Y, "y_hat": Y + NOISE, "tone": NOISE, "tone_pred": NOISE + Y / 2})
    found = find_lookalikes(frame, ["y"], (), ["Tone_pred"])
    assert [(own.column, own.target) for own in found] == [("tone_pred", "tone")]


@pytest.mark.parametrize("name", ["rest.csv", "rest.parquet", "rest.xlsx"])
def test_an_unlabeled_file_is_searched_by_its_header(shell, posts, name):
    shell.user_ns["posts"] = posts[:2000].assign(only_here=posts.flag + posts.age / 9)
    write = {"csv": "to_csv", "parquet": "to_parquet", "xlsx": "to_excel"}[name.partition(".")[2]]
    getattr(posts[2000:2200].drop(columns="rude"), write)(name, index=False)
    (card,) = cards(fill(ppci.form(), **POSTS, unlabeled=name))
    assert "Is flag" in text_of(card.children[0])


@pytest.fixture
def messy(shell, trial):
    """With columns that the run leaves out by itself."""
    rows = np.arange(300)
    trial["id"], trial["same"], trial["age_again"] = [f"p{row}" for row in rows], 1, 2 * trial.age
    trial["school"], trial["band"] = rows // 5, np.where(np.sin(rows) > 0, "high", "low")
    trial["offer"] = np.where(rows % 7 == 0, 1 - trial.trained, trial.trained)
    trial.loc[rows % 4 == 0, "earnings"] = np.nan


@pytest.mark.parametrize(
    ("question", "choices"),
    [
        ("ate", {}),
        ("att", {"cluster": "school", "categorical": ("same",)}),
        ("ate", {"covariates": ("educ", "same"), "by": "band"}),
        ("ape", {"policy": "everyone gets 1"}),
        ("ame", {"treatment": "educ"}),
        ("shift", {"treatment": "educ", "shift": "0.1"}),
        ("dose-response", {"treatment": "educ"}),
        ("late", {"instrument": "offer"}),
        ("quantile", {}),
        ("mean", {}),
        ("coefficients", {"terms": ("age",)}),
    ],
)
def test_the_summary_is_what_the_run_then_reports(shell, messy, question, choices):
    form = fill(fill(ppci.form(), **ATE, question=QUESTIONS[question]), **choices)
    said = summary(form)
    result = run(form)
    used = result._records["overview"]["covariates"]
    assert said.get("Predicts from", said.get("Adjusts for")) == used
    assert said["Rows"].startswith(f"{result.n_labeled} labeled and {result.n_unlabeled} unlabeled")
    assert {"id", "same"} < set(said["Leaves out"]) and not {*said["Leaves out"]} & {*used}
    assert "covariates" in choices or ticked(form) == used


def test_the_summary_with_a_predicted_covariate(shell, trial):
    trial["educ_guess"], trial["educ"] = trial.educ + np.sin(trial.index), trial.educ[::2]
    form = answer(fill(ppci.form(), **ATE), "Use as a prediction")
    said, result = summary(form), run(form)
    assert said["Predictions"] == ["educ_guess", "educ"]
    assert said["Adjusts for"] == result._records["overview"]["covariates"] == ["age", "educ"]
    assert said["Rows"].startswith("150 labeled and 150 unlabeled")


def test_the_summary_of_a_panel_leaves_out_what_changes_over_time(shell, trial):
    years = (trial.assign(year=year, mood=np.sin(trial.index * year)) for year in (1, 2))
    panel = pd.concat(years).rename_axis("person").reset_index()
    panel["earnings"] += np.cos(panel.index)
    shell.user_ns["panel"] = panel.assign(trained=2 * panel.trained)
    form = fill(ppci.form(), data="panel", question=QUESTIONS["did"], outcome="earnings", **QUICK)
    said = summary(fill(form, start="trained", time="year", unit="person"))
    assert said["Adjusts for"] == run(form)._records["overview"]["covariates"] == ["age", "educ"]
    assert said["Leaves out"] == ["mood"]


def test_of_a_large_table_only_a_bound_is_claimed_until_it_is_checked(shell, messy, monkeypatch):
    monkeypatch.setattr(preview, "_MAX_CELLS", 100)
    form = fill(ppci.form(), **ATE)
    assert "at most" in form._review.summary.value and "id" in summary(form)["Adjusts for"]
    form._review.check.click()
    form._worker.wait()
    used = run(form)._records["overview"]["covariates"]
    assert summary(form)["Adjusts for"] == used and "at most" not in form._review.summary.value
    assert "at most" in predict(form, "school")._review.summary.value


def test_no_ticks_does_not_mean_all(shell):
    form = fill(ppci.form(), **ATE, covariates=())
    assert "Covariates: none" in str(assert_the_code_reproduces(form, shell))
    form._inputs.covariates._reset.click()
    assert ticked(form) == ["age", "educ"] and run(form) is not None


@pytest.mark.parametrize("kept", [["age"], []])
def test_a_column_that_is_asked_about_can_be_left_out(shell, posts, kept):
    shell.user_ns["posts"] = table = posts[["rude", "nudged", "flag", *kept]]
    form = fill(ppci.form(), **POSTS)
    (card,) = form._inputs.suggestions.box.children
    next(own for own in card.children[1].children if own.description == "Leave it out").click()
    assert ticked(form) == kept and not form._inputs.suggestions.box.children
    question = {"outcome": "rude", "estimand": ppci.ATE("nudged"), "covariates": kept}
    result = assert_the_code_reproduces(form, shell)
    assert result.ci == ppci.estimate(table, **question, **QUICK).ci
