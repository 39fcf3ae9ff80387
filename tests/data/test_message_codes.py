"""Errors, warnings and notes name their kind, and the option and the column that they are about."""

import pickle

import numpy as np
import pytest
from sklearn.compose import make_column_transformer
from sklearn.dummy import DummyRegressor
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline

import ppci_nb as ppci
from tests.data.helpers import fit, pool, study, trial

TABLE, POOL = trial(), pool()
ROW = np.arange(len(TABLE))


def about(message):
    return message.code, message.option, message.column


@pytest.mark.parametrize(
    ("keywords", "expected"),
    [
        ({"fold": 2}, ("unknown-option", "fold", None)),
        ({"folds": 0}, ("bad-option", "folds", None)),
        ({"method": "tml"}, ("bad-option", "method", None)),
        ({"outcome": "q"}, ("unknown-column", "outcome", "q")),
        ({"covariates": ["q"]}, ("unknown-column", "covariates", "q")),
        ({"cluster": "q"}, ("unknown-column", "cluster", "q")),
        ({"categorical": "q"}, ("unknown-column", "categorical", "q")),
        ({"missing": {"q": [9]}}, ("unknown-column", "missing", "q")),
        ({"estimand": ppci.ATE("q")}, ("unknown-column", "treatment", "q")),
        ({"unlabeled": POOL.drop(columns="age")}, ("unknown-column", "covariates", "age")),
        ({"covariates": ["age", "AGE"]}, ("duplicate-column", "covariates", "age")),
        ({"by": "d"}, ("column-in-two-roles", "by", "d")),
        ({"by": "income"}, ("too-many-levels", "by", "income")),
        ({"data": TABLE[:3]}, ("too-few-rows", "outcome", "y")),
        ({"data": TABLE.assign(y=1.0)}, ("constant-column", "outcome", "y")),
        ({"data": TABLE.assign(d=TABLE.d.mask(ROW == 7))}, ("missing-values", "treatment", "d")),
        ({"data": TABLE.assign(w=ROW - 1), "weights": "w"}, ("out-of-range", "weights", "w")),
        ({"data": TABLE.assign(age=[*TABLE.age[1:], "old"])}, ("not-numeric", None, "age")),
        ({"data": "no such file.csv"}, ("no-such-file", None, None)),
        ({"data": 3}, ("not-a-table", None, None)),
        ({"riesz": ppci.Riesz(telescope=2)}, ("unsupported", "riesz", None)),
        (
            {"data": TABLE.assign(w=ROW + 1), "weights": "w", "regression": KNeighborsRegressor()},
            ("bad-learner", "regression", None),
        ),
    ],
)
def test_an_error_says_what_it_is_about(keywords, expected):
    with pytest.raises(ppci.InputError) as caught:
        fit(**{"data": TABLE} | keywords)
    assert about(caught.value) == expected
    # As on its way back from a worker.
    assert about(pickle.loads(pickle.dumps(caught.value))) == expected


@pytest.mark.parametrize(
    ("make", "option"),
    [
        (lambda: ppci.File("t.csv", decimal=";"), "decimal"),
        (lambda: ppci.Riesz(q=0), "q"),
        (lambda: ppci.Bayes(chains=0), "chains"),
        (lambda: ppci.datasets.simulate(n=0), "n"),
    ],
)
def test_a_bad_setting_is_named(make, option):
    with pytest.raises(ppci.InputError) as caught:
        make()
    assert about(caught.value) == ("bad-option", option, None)


def test_an_ambiguous_file_names_the_option_that_settles_it(tmp_path):
    (path := tmp_path / "t.csv").write_text("x;y\n1,234;1\n2,345;2\n")
    with pytest.raises(ppci.InputError) as caught:
        ppci.File(path).read()
    assert about(caught.value) == ("ambiguous-numbers", "decimal", "x")


@pytest.mark.parametrize(
    ("values", "code"),
    [(ROW, "identifier-covariate"), (TABLE.y, "outcome-leak"), (TABLE.d, "treatment-leak")],
)
def test_a_screens_warning_names_its_column(values, code):
    warnings = study(TABLE.assign(key=values)).warnings
    assert list(map(about, warnings)) == [(code, "covariates", "key")]


def test_a_glaring_unseen_level_names_its_column():
    warnings = study(TABLE, POOL.assign(region="east")).warnings
    assert list(map(about, warnings)) == [("unseen-level", None, "region")]


def test_a_note_on_a_list_has_a_column_only_if_the_list_has_one():
    def constant(table):
        return next(note for note in study(table).notes if note.code == "constant-column")

    assert constant(TABLE.assign(a=1)).column == "a"
    assert constant(TABLE.assign(a=1, b=2)).column is None


def test_notes_on_a_file_and_on_roles_have_codes(tmp_path):
    TABLE.assign(age=TABLE.age.astype(str) + "%").to_csv(path := tmp_path / "t.csv", index=False)
    notes = set(map(about, study(path, covariates=("age",), by="region").notes))
    assert {("file-reading", None, "age"), ("reading-guide", None, "region")} <= notes


def test_codes_reach_the_result():
    dropping = make_column_transformer(("passthrough", ["age"]))
    table = TABLE.assign(age=TABLE.age.mask(ROW < 9, -999))
    result = fit(table, regression=make_pipeline(dropping, DummyRegressor()))
    assert {
        ("suspected-missing-code", "missing", "age"),
        ("learner-drops-column", "regression", "d"),
    } <= set(map(about, result.warnings))
