"""What is shown says which class, system, group, scale and design it is about."""

import numpy as np
import pandas as pd
import pytest

import ppci_nb as ppci
from ppci_nb.analysis import analyse
from tests.report.paper.fits import QUICK, fit, hiding, one_line, study

WORDS = {1: "Polite", 0: "Impolite"}
LOGISTIC = QUICK | {"outcome": "cured", "estimand": ppci.Coefficients("d", "logistic")}


def coded():
    return hiding("cured").assign(said=(1 * (study().y_hat > 5.5)).map(WORDS))


def ticks(figure):
    return [label.get_text() for label in figure.axes[0].get_yticklabels()]


def notes(result, code):
    return [note for note in result._records["overview"]["notes"] if note.code == code]


def test_the_class_is_named_and_the_advice_models_the_other():
    rows = coded().assign(cured=coded().cured.map(WORDS))
    both = analyse(rows, **LOGISTIC, predictions="said")
    assert both.summary().columns.name == "Coefficient of d (cured = Impolite)"
    assert str(both).startswith(both.summary().columns.name)
    assert "['Impolite', 'Polite'], ordered=True" in one_line(str(both))
    assert "Predictions: said." in both.to_markdown() and "said = " not in both.methods()
    agreeing = (rows.said == rows.cured)[:300].mean()
    assert f"said agrees with cured in {agreeing:.0%}" in both.methods()
    ordered = pd.Categorical(rows.cured, ["Impolite", "Polite"], ordered=True)
    one = analyse(rows.assign(cured=ordered), **LOGISTIC, predictions="said")
    assert one.estimate == pytest.approx(-both.estimate, rel=0.02)
    for shown in (one.summary().columns.name, one.plot().axes[0].get_xlabel(), one.to_markdown()):
        assert "cured = Polite" in shown
    assert not notes(one, "unmatched-predictions")
    assert fit("classes").summary().columns.name == "Mean (mood = calm)"


@pytest.mark.parametrize("estimand", [LOGISTIC["estimand"], ppci.Mean()])
def test_predictions_spelled_otherwise_get_a_note_until_recoded(estimand):
    asked = LOGISTIC | {"estimand": estimand, "predictions": "said"}
    (note,) = notes(analyse(coded(), **asked), "unmatched-predictions")
    assert "'Impolite' and 'Polite'" in note and "0 and 1" in note
    recoded = analyse(coded().assign(said=1 * (coded().said == "Polite")), **asked)
    assert "agreement" in recoded.diagnostics and not notes(recoded, "unmatched-predictions")


def test_a_leaderboard_leads_and_draws_its_slices():
    answers = ppci.datasets.judged_answers().data.replace({"topic": {"law": "$<b>law$"}})
    asked = {"outcome": "human", "estimand": ppci.Ranking("system"), "predictions": "judge"}
    board = analyse(answers, **QUICK | asked | {"covariates": [], "by": "topic"})
    assert str(board).startswith("Ranking") and "against zero" not in str(board)
    page = board._repr_html_()
    assert page.index("is the best") < page.index("Score of alder") and "<b>law" not in page
    assert board.summary().columns.name == "Score of alder"
    assert board.summary().loc["Ranking", "estimate"] == board.estimate
    panels, table = board.plot("groups", width=3.3).axes, board.table.set_index(["group", "term"])
    (code,) = (axes for axes in panels if axes.get_title() == "topic = code")
    drawn = table.estimate["code"][board.diagnostics["ranking"].player]
    assert len(panels) == 4 and code.lines[0].get_xdata() == pytest.approx(drawn.to_numpy())


@pytest.mark.parametrize(
    "asked", [{"estimand": ppci.Ranking("side")}, {"estimand": ppci.Mean()}, {}]
)
def test_intervals_of_means_stop_at_the_bounds(asked):
    stars = np.select([study().index == 7, study().index == 8], [1.0, 4.0], 5.0)
    rows = study().assign(y=pd.Series(stars)[:60])
    free, cut = (
        analyse(rows, **QUICK | asked | {"covariates": [], "bounds": bounds})
        for bounds in (None, (1, 5))
    )
    assert free.table.high.max() > 5.01 and cut.table.simultaneous_high.max() < 5.001
    np.testing.assert_allclose(cut.table.low, free.table.low, 1e-3)
    assert "Labels alone" in str(cut)
    with pytest.raises(ppci.InputError, match="Widen the bounds"):
        analyse(rows, **QUICK | asked | {"bounds": (2, 5)})


def test_plots_name_the_outcome_and_the_groups():
    result = analyse(study(), **QUICK, by="coin")
    for kind in ("groups", "table"):
        assert ticks(figure := result.plot(kind))[-2:] == ["coin = 0", "coin = 1"]
        assert figure.axes[0].get_xlabel() == "effect on y"
    rows = study().assign(y=study().y.abs())
    survival = analyse(rows, **QUICK | {"estimand": ppci.Survival("d", event="offer", at=[4, 5])})
    assert survival.plot("table").axes[0].get_xlabel() == "effect of d on survival"


def test_a_title_has_its_scale():
    for outcome, kind in (("cured", "Risk ratio"), ("visits", "Ratio")):
        asked = {"outcome": outcome, "estimand": ppci.ATE("d", scale="ratio")}
        assert analyse(study(), **QUICK | asked).to_markdown().startswith(f"Table: {kind} for")


def test_a_surrogate_indexs_table_stands_alone():
    index = ppci.SurrogateIndex("d", ["y_hat"], direct=2)
    result = analyse(
        study()[:300], unlabeled=study()[300:].drop(columns="y"), **QUICK | {"estimand": index}
    )
    table = result.to_markdown()
    assert "through a surrogate index" in table and "Surrogates: y_hat. They are assumed" in table
    assert f"{result.ci[0] - 2:.2f} to {result.ci[1] + 2:.2f}" in table
    assert "y and y" not in one_line(str(result)) and "transported" not in result.methods()
    assert "transported" in fit("two tables").methods()
    assert "transported" in fit("two tables").to_markdown()


def test_a_draw_is_a_design_until_labels_are_skipped():
    asked = QUICK | {"estimand": ppci.Mean(), "predictions": "y_hat"}
    table = ppci.choose(study().assign(y=np.nan), budget=200, **asked).table
    table = table.assign(y=study().y.where(table.label_chosen > 0))
    methods, chances = analyse(table, **asked).methods(), table.label_chance[table.y.notna()]
    assert "drawn at random" in methods and f"{chances.max():.2g}" in methods
    assert "missing at random" not in methods
    table.loc[chances.index[:9], "y"] = np.nan
    methods = analyse(table, **asked).methods()
    assert "drawn at random" in methods and "missing at random" in methods


def test_text_is_not_written_as_a_word_file(tmp_path):
    for write in (fit("plain").methods, fit("plain").to_markdown, fit("plain").to_html):
        with pytest.raises(ppci.InputError, match="plain text"):
            write(tmp_path / "m.DOCX")
    assert not list(tmp_path.iterdir())
