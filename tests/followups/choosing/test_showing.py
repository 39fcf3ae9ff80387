"""What a sheet shows, hides and offers."""

import numpy as np
import pandas as pd
import pytest

import ppci_nb as ppci
from ppci_nb.analysis import analyse
from ppci_nb.cli import main

RANKING = {"estimand": ppci.Ranking("model.name", item="doc.id"), "predictions": "judge.score"}


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(question="Question {}?"):
    rng, (item, system) = np.random.default_rng(0), np.divmod(np.arange(400), 4)
    return pd.DataFrame(
        {
            "id": np.arange(400),
            "doc.id": item,
            "doc.text": [question.format(number) for number in item],
            "model.name": [f"M{number}" for number in system],
            "output": rng.integers(999, size=400).astype(str).astype(object) + "kg",
            "judge.score": rng.integers(1, 6, 400),
            "judge.reason": [f"Of all the answers, number {n} is a fair one" for n in range(400)],
            "judge2.score": rng.integers(1, 6, 400),
        }
    )


def sheet(table, name="1.csv", show=None, **options):
    choice = ppci.choose(table, outcome="y", budget=80, **options)
    choice.to_sheet(name, show)
    return choice, pd.read_csv(name)


@pytest.mark.parametrize("covariates", [[], None])
@pytest.mark.parametrize("question", ["Question {}?", "What does parcel number {} weigh, in all?"])
def test_the_answer_is_shown_and_the_judges_fields_are_not(covariates, question, capsys):
    _, rows = sheet(run(question), key="id", covariates=covariates, **RANKING)
    assert {*rows} - {"doc.id"} == {
        "ppci_row",
        "id",
        "doc.text",
        "output",
        "answers: y",
        "label: y",
    }
    said = capsys.readouterr().out
    assert "Hidden: 'model.name', " in said and "'judge2.score'. To change" in said


def test_what_a_prediction_is_for_is_no_sibling_of_it():
    texts = [f"Review number {number}, which is long enough to be prose" for number in range(400)]
    table = pd.DataFrame({"review": texts, "review_pred": np.arange(400) % 2, "model_answer": "B"})
    options = {"predictions": ["review_pred", "model_score"], "estimand": ppci.Mean()}
    _, rows = sheet(table.assign(model_score=np.arange(400) % 3, model_reason=texts), **options)
    assert [*rows][1:-2] == ["review", "model_answer"]


def test_the_shell_says_what_is_shown(capsys):
    run().to_csv("run.csv", index=False)
    line = "choose mean run.csv --outcome y --budget 9 --out s.csv --to-sheet 1.csv --show output"
    assert main(line.split()) == 0
    assert "Columns shown: 'output'. Hidden: 'id'" in "".join(capsys.readouterr())


def test_systems_come_in_any_order_within_their_item():
    choice, rows = sheet(run(), key="id", covariates=[], show="output", **RANKING)
    assert [*rows][:3] == ["ppci_row", "id", "output"] and rows.id.tolist() == [*choice.rows]
    items, systems = np.divmod(rows.id.to_numpy().reshape(-1, 4), 4)
    assert (items == items[:, :1]).all() and {*systems[:, 0]} == {0, 1, 2, 3}


def test_a_key_that_spells_the_system_is_hidden_and_warned_of():
    table = run().assign(id=lambda t: t["doc.id"].astype(str) + "-" + t["model.name"] + "-fluency")
    with pytest.warns(ppci.PPCIWarning, match="'id' spells out 'model.name'"):
        assert "id" not in sheet(table, key="id", covariates=[], **RANKING)[1]
    assert "id" in sheet(table, "2.csv", "model.name", key="id", covariates=[], **RANKING)[1]


@pytest.mark.parametrize("texts", [{}, {"answer_a": "Yes", "answer_b": "No"}])
def test_a_contest_hides_its_players_and_may_be_tied(texts):
    rng = np.random.default_rng(0)
    table = pd.DataFrame([rng.permutation([*"wxyz"])[:2] for _ in range(400)], columns=["a", "b"])
    estimand = ppci.Coefficients("versus(a, b) - 1", "logistic")
    choice, rows = sheet(table.assign(**texts), estimand=estimand, covariates=[])
    assert [*rows][1:-2] == [*texts] and rows["answers: y"][0] == "one of: 1 | 0.5 | 0"
    assert ppci.collect(choice.table, rows.assign(**{"label: y": 0.5})).y.sum() == 40


def test_a_logistic_regression_offers_the_models_classes():
    table = pd.DataFrame({"x": np.sin(range(400)), "gpt": ["Polite", "Impolite"] * 200})
    table.loc[:7, "gpt"] = "Refused"
    options = {"estimand": ppci.Coefficients("x", "logistic"), "predictions": "gpt"}
    choice, rows = sheet(table, **options)
    assert rows["answers: y"][0] == "likely: Impolite | Polite"
    assert ppci.collect(choice.table, rows.assign(**{"label: y": [0, 1] * 40})).y.sum() == 40
    table = ppci.collect(choice.table, rows.assign(**{"label: y": ["polite", "Impolite"] * 40}))
    assert sheet(table, "2.csv", **options)[1]["answers: y"][0] == "one of: Impolite | Polite"


@pytest.mark.parametrize("column", ["answers: y", "y"])
def test_labels_in_the_wrong_column_are_pointed_out(column):
    choice, rows = sheet(run(), key="id", covariates=[], **RANKING)
    rows["label: y"] = pd.Series(np.arange(80) % 5 + 1)[10:]
    rows.loc[:9, column] = "3"
    with pytest.warns(ppci.PPCIWarning) as caught:
        assert ppci.collect(choice.table, rows).y.count() == 70
    assert f"10 rows with no label had something typed under {column!r}" in str(caught[0].message)


def test_one_systems_rows_have_no_clusters_to_forget():
    table = ppci.choose(run(), outcome="y", budget=160, covariates=[], **RANKING).table
    table["y"] = np.sin(table.id).where(table.label_chosen > 0)

    def is_warned(rows):
        result = analyse(rows, outcome="y", estimand=ppci.Mean(), covariates=[])
        return "forgotten-clusters" in [warning.code for warning in result.warnings]

    assert not is_warned(table[table["model.name"] == "M2"])
    assert is_warned(table[table["model.name"] < "M2"].assign(criterion="fluency"))
    assert is_warned(table[["y", "label_chance", "label_chosen"]])
