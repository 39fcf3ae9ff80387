"""Tables that were prepared wrongly draw a warning, and sound ones that resemble them do not."""

import numpy as np
import pandas as pd
import pytest

import ppci_nb as ppci
from ppci_nb.analysis import analyse

QUICK = {"regression": "linear", "riesz": "linear"}


def codes(result):
    return [warning.code for warning in result.warnings]


@pytest.fixture(scope="module")
def drawn():
    """A table from `choose`, with true ratings in the chosen rows and in the column `truth`."""
    rng = np.random.default_rng(0)
    truth = rng.normal(4, 1, 1500)
    rows = pd.DataFrame({"x": rng.normal(size=1500), "judge": truth + rng.normal(size=1500)})
    choice = ppci.choose(rows, budget=200, outcome="y", estimand=ppci.Mean(), predictions="judge")
    return choice.table.assign(truth=truth, y=pd.Series(truth)[choice.rows])


@pytest.mark.parametrize("estimand", [ppci.Mean(), ppci.Coefficients("x")])
@pytest.mark.parametrize("fill", [lambda y: y >= 4, lambda y: y.fillna(0), lambda y: y.fillna(4)])
def test_unchosen_rows_that_were_given_one_value(drawn, fill, estimand):
    filled = drawn.assign(y=fill(drawn.y))
    result = analyse(filled, outcome="y", estimand=estimand, covariates=[], **QUICK)
    assert "filled-in-labels" in codes(result)


def test_the_advice_gives_the_pass_rate(drawn):
    asked = {"outcome": "y", "estimand": ppci.Mean(), "predictions": "judge", "covariates": []}
    with pytest.raises(ppci.InputError, match=r"\(x >= 4\).where\(x.notna\(\)\)"):
        analyse(drawn.assign(y=drawn.y >= 4), **asked)
    result = analyse(drawn.assign(y=(drawn.y >= 4).where(drawn.y.notna())), **asked)
    assert result.ci[0] < 0.5 < result.ci[1] and not result.warnings


def test_an_outcome_that_every_row_truly_has(drawn):
    asked = {"estimand": ppci.Coefficients("x"), "predictions": "judge", "covariates": []}
    assert not analyse(drawn.assign(y=drawn.truth >= 4), outcome="y", **asked).warnings


def test_a_predicted_term_with_zeros_for_its_missing_labels():
    posts = ppci.datasets.coded_posts().data.fillna({"uncivil": 0})
    asked = {"predictions": {"uncivil": "model_uncivil"}, "covariates": []}
    result = analyse(posts, outcome="shares", estimand=ppci.Coefficients("uncivil"), **asked)
    assert [(w.code, w.column) for w in result.warnings] == [("filled-in-labels", "uncivil")]


def schools(is_by_school=True):
    rng = np.random.default_rng(1)
    school = rng.integers(60, size=1500)
    d = rng.integers(2, size=60)[school] if is_by_school else rng.integers(2, size=1500)
    y = d + rng.normal(size=60)[school] + rng.normal(size=1500)
    return pd.DataFrame({"school": school, "x": rng.normal(size=1500), "d": d, "y": y})


def warns_of_clusters(rows, **options):
    result = analyse(rows, outcome="y", estimand=ppci.ATE("d"), **QUICK, **options)
    return [w.column for w in result.warnings if w.code == "forgotten-clusters"]


@pytest.mark.parametrize("covariates", [None, ["x"]])
def test_a_treatment_that_was_assigned_by_school(covariates):
    rows = schools()
    assert warns_of_clusters(rows, covariates=covariates) == ["school"]
    assert warns_of_clusters(rows, covariates=covariates, cluster="school") == []
    assert warns_of_clusters(schools(is_by_school=False), covariates=covariates) == []


def test_schools_with_names_that_the_call_leaves_out():
    rows = schools().assign(school=lambda rows: "S" + rows.school.astype(str))
    assert warns_of_clusters(rows, covariates=["x"]) == ["school"]


def test_a_treatment_that_was_cut_from_a_count_has_no_clusters():
    assert warns_of_clusters(schools().assign(d=lambda r: r.school > 30), covariates=["x"]) == []
