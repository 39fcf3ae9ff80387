"""Texts, fixed effects and margins in the magic, the shell and the form."""

import json

import pytest
from sklearn.feature_extraction.text import TfidfVectorizer

import ppci_nb as ppci
from ppci_nb.cli import main
from ppci_nb.ui.grammar.binding import bind
from ppci_nb.ui.grammar.parser import parse
from ppci_nb.ui.grammar.scope import Scope
from ppci_nb.ui.grammar.words import split
from tests.data.reviews import reviews
from tests.ui.filling import fill, is_hidden, run

pytestmark = pytest.mark.filterwarnings("ignore::ppci_nb.PPCIWarning")
ROWS = reviews()[["review", "mood", "shop", "weight", "happy"]]
TERMS = "mood + weight | shop"


@pytest.fixture(scope="module")
def fit():
    estimand = ppci.Coefficients(TERMS)
    return ppci.estimate(ROWS, outcome="happy", estimand=estimand, predictions="review")


@pytest.mark.parametrize(
    ("words", "source"),
    [
        ("Text(review)", '[ppci.Text("review")]'),
        ("Text(review,counts) weight", '[ppci.Text("review", counts), "weight"]'),
        ("Text(review,maker/model)", '[ppci.Text("review", "maker/model")]'),
        ("mine", "[mine]"),
        ("happy=Text(review)", '{"happy": [ppci.Text("review")]}'),
    ],
)
def test_how_a_text_is_written(words, source):
    scope = Scope({"rows": ROWS, "counts": TfidfVectorizer(), "mine": ppci.Text("review")})
    call = bind(parse(split(f"mean rows --outcome happy --predictions {words}")), scope)
    assert call.keywords["predictions"].source == source


def test_in_the_shell_on_the_line_that_fits_and_on_a_saved_result(shell, fit, capsys):
    ROWS.to_csv("r.csv", index=False)
    line = ["coefficients", "r.csv", "--terms", TERMS, "--outcome", "happy"]
    more = "--predictions Text(review) --predict-at weight=1,2 mood=1 --save f.nc --json"
    assert main([*line, *more.split()]) == 0
    printed = json.loads(capsys.readouterr().out)["margins"]
    assert printed["estimate"] == pytest.approx(fit.margins({"weight": 1, "mood": 1}).estimate)
    assert main(["margins", "f.nc", "--table", "m.md", "--figure", "m.png"]) == 0
    assert "Marginal effect" in capsys.readouterr().out
    assert main(["mean", "r.csv", "--outcome", "happy", "--margins"]) == 2
    assert "those of a regression" in capsys.readouterr().err


def test_the_form_goes_from_texts_to_margins(shell, fit, capsys):
    shell.user_ns["rows"] = ROWS
    question = "How does the outcome go with other columns, in a regression? (Coefficients)"
    form = fill(ppci.form(), question=question, data="rows", outcome="happy")
    form._inputs.predictions.set("review")
    form._inputs.fields["terms"].set(TERMS)
    assert run(form).ci == pytest.approx(fit.ci)
    panel = form._follow_ups[-1]
    panel.fields["predict_at"].set("weight = 1, 2")
    panel.button.click()
    form._worker.wait()
    assert str(fit.margins({"weight": [1, 2]})) in capsys.readouterr().out
    assert not is_hidden(panel.box)
    run(fill(form, question="What is the average or the share? (Mean)"))
    assert is_hidden(panel.box)
