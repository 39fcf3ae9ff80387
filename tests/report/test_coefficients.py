"""The report, the shell and saved files, for coefficients, quantiles and predicted inputs."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import precision_recall_fscore_support
from statsmodels.stats.proportion import proportion_confint

import ppci_nb as ppci
from ppci_nb.cli import main
from tests.estimands.coded import SEEN, coded, fit, hidden

WHOLE = coded(1600)
CALLS = {
    "coefficients": ("event", ppci.Coefficients("topic + x1", "logistic"), "topic"),
    "quantiles": ("spend", ppci.Quantile([0.2, 0.7]), "spend"),
    "effect": ("score", ppci.ATE("stance"), "stance"),
}


@pytest.fixture(scope="module")
def results():
    return {name: fit(hidden(WHOLE, call[2:]), *call, folds=2) for name, call in CALLS.items()}


@pytest.mark.parametrize("name", CALLS)
def test_it_survives_saving_and_pickling(results, name, tmp_path):
    result = results[name]
    result.save(tmp_path / "fit.ppci")
    for back in (ppci.load(tmp_path / "fit.ppci"), pickle.loads(pickle.dumps(result))):
        pd.testing.assert_frame_equal(back.table, result.table)
        for key in ("comparison", "agreement"):
            pd.testing.assert_frame_equal(back.diagnostics[key], result.diagnostics[key])
        assert str(back) == str(result)


@pytest.mark.parametrize("name", CALLS)
def test_the_report_has_three_answers_and_the_models_quality(results, name):
    html = results[name]._repr_html_()
    for words in ("Labels alone", "Predictions as true", "This analysis", "How good the pred"):
        assert words in html
    with pytest.raises(ppci.InputError):
        results[name].sensitivity()


def test_a_coefficient_is_not_called_causal(results):
    text = str(results["coefficients"]).lower()
    assert "association" in text
    assert "effect of" not in text and "confound" not in text


def test_precision_and_recall_are_those_of_the_labeled_rows():
    rows = hidden(WHOLE, ["topic"]).assign(chance=0.25)
    found = fit(rows, *CALLS["coefficients"], labeling="chance").diagnostics["agreement"]
    labeled = rows.dropna()
    precision, recall, _, sizes = precision_recall_fscore_support(labeled.topic, labeled.topic_hat)
    by_measure = dict(list(found.groupby("measure")))
    np.testing.assert_allclose(by_measure["precision"].estimate, precision)
    np.testing.assert_allclose(by_measure["recall"].estimate, recall)
    wilson = proportion_confint(np.round(recall * sizes), sizes, method="wilson")
    np.testing.assert_allclose(by_measure["recall"][["low", "high"]].T, wilson)
    assert found.estimate[0] == pytest.approx(np.mean(labeled.topic == labeled.topic_hat))


def test_a_users_levels_stay_text():
    names = {"economy": "a", "health": "<img src=x onerror=alert(1)>", "sport": r"$\frac$"}
    rows = WHOLE.assign(topic=WHOLE.topic.map(names), topic_hat=WHOLE.topic_hat.map(names))
    result = fit(hidden(rows, ["topic"]), *CALLS["coefficients"], folds=2)
    html = result._repr_html_()
    assert "<img src=x" not in html and "&lt;img src=x" in html
    result.plot("comparison").canvas.draw()


def test_the_shell_gives_what_python_does(tmp_path, capsys):
    rows = hidden(WHOLE, ["stance"])[["score", "stance", "stance_hat", *SEEN]]
    rows.to_parquet(tmp_path / "rows.parquet")
    flags = ["--outcome", "score", "--terms", "stance * x1", "--predictions", "stance=stance_hat"]
    assert main(["coefficients", str(tmp_path / "rows.parquet"), *flags, "--json"]) == 0
    expected = fit(rows, "score", ppci.Coefficients("stance * x1"), "stance", covariates=None)
    assert json.loads(capsys.readouterr().out)["estimate"] == pytest.approx(expected.estimate)
