import numpy as np
import pandas as pd
import pytest
from sklearn.base import BaseEstimator, RegressorMixin

import ppci_nb as ppci
from ppci_nb import InputError
from ppci_nb.data import Needs
from ppci_nb.io import limits
from tests.data.helpers import fit, pool, study, trial
from tests.io.forms import save, text

TABLE, POOL = trial(), pool()
DOSE = Needs("income", "continuous", treatment_in_unlabeled=True)


def spoil(frame, name, value, rows=(7,)):
    column = frame.get(name, pd.Series(1.0, frame.index)).astype(object)
    column[list(rows)] = value
    return frame.assign(**{name: column.infer_objects()})


CASES = {
    "unknown outcome": (
        {"outcome": "incme"},
        r"'incme' \(the outcome\) in the data.*mean 'income'",
    ),
    "unknown covariate": ({"covariates": ("qq",)}, "'qq' .* Its columns are 'age'"),
    "name in the index": ({"data": TABLE.set_index("age"), "cluster": "age"}, "reset_index"),
    "duplicated column": ({"data": TABLE.rename(columns={"income": "age"})}, "'age' is duplicated"),
    "ambiguous case": ({"data": TABLE.assign(AGE=1), "covariates": ("Age",)}, "fits 2 columns"),
    "covariate named twice": ({"covariates": ("age", "AGE")}, "duplicated in covariates"),
    "outcome as covariate": ({"covariates": ("y",)}, "both the outcome and a covariate"),
    "treatment as groups": ({"by": "d"}, "both the treatment and the groups"),
    "absent covariate": ({"unlabeled": POOL.drop(columns="age")}, "'age' .* the unlabeled table"),
    "empty covariate": ({"unlabeled": POOL.assign(age=np.nan)}, "'age' is missing in every row"),
    "infinite covariate": ({"data": spoil(TABLE, "income", np.inf)}, "'income'.*inf in row 7"),
    "infinite outcome": ({"data": spoil(TABLE, "y", -np.inf)}, "'y' of the data has infinite"),
    "infinite unlabeled": (
        {"unlabeled": spoil(POOL, "age", "inf")},
        "'age' of the unlabeled table",
    ),
    "stray text": (
        {"data": spoil(TABLE, "age", "forty", (3, 9))},
        "'forty' in row 3, 'forty' in row 9",
    ),
    "stray in outcome": ({"data": spoil(TABLE, "y", "<0.1")}, "'y'.*'<0.1' in row 7"),
    "stray in unlabeled": ({"unlabeled": spoil(POOL, "age", "old")}, "unlabeled.*'old' in row 7"),
    "yes among ages": ({"unlabeled": POOL.assign(age="yes")}, "'age'.*'yes' in row 0"),
    "dressed numbers": ({"data": TABLE.assign(income=TABLE.income.map("${:,}".format))}, "numbers"),
    "complex numbers": ({"data": TABLE.assign(age=TABLE.age + 1j)}, "should hold numbers"),
    "stray date": ({"data": spoil(TABLE.assign(t="2020-01-05"), "t", "soon")}, "dates.*'soon'"),
    "nameless column": (
        {"data": TABLE.set_axis(pd.Index([None, *TABLE.columns[1:]], dtype=object), axis=1)},
        "has no name",
    ),
    "endless integer": (
        {"data": TABLE.assign(k=pd.Series([10**400] * 200, dtype=object))},
        "infinite",
    ),
    "stray answer": (
        {"data": spoil(TABLE.assign(y=np.resize(["no", "yes"], 200)), "y", "maybe")},
        "'maybe' in row 7",
    ),
    "one arm": ({"data": TABLE.assign(d=1)}, "only one arm"),
    "one labeled arm": ({"data": TABLE.assign(y=TABLE.y.where(TABLE.d == 1))}, "only one arm"),
    "small arm": ({"data": TABLE.assign(d=TABLE.index < 3)}, "arm True of 'd' has 3 labeled rows"),
    "many small groups": (
        {"data": TABLE.assign(g=TABLE.index % 40), "by": "g"},
        "40 of the 40 groups are too small: make fewer",
    ),
    "names in one string": ({"covariates": ["age, income"]}, "its own: 'age' and 'income'"),
    "few rows": ({"data": TABLE[:3]}, "Too few rows"),
    "no rows": ({"data": TABLE[:0]}, "has 0 values"),
    "no unlabeled rows": ({"unlabeled": POOL[:0]}, "no rows in the unlabeled table"),
    "constant outcome": ({"data": TABLE.assign(y="no")}, "constant.*'no'"),
    "missing treatment": ({"data": spoil(TABLE, "d", np.nan)}, "treatment, and has missing.*row 7"),
    "new arm": ({"unlabeled": POOL.assign(d=2)}, "values that no labeled row has"),
    "dose for ATE": ({"needs": Needs("income", "discrete")}, "continuous.*AME"),
    "binary for AME": ({"needs": Needs("d", "continuous")}, "binary.*ATE"),
    "no dose": ({"needs": DOSE, "unlabeled": TABLE.drop(columns="income")}, "unlabeled rows too"),
    "gap in dose": ({"needs": DOSE, "unlabeled": spoil(TABLE, "income", np.nan)}, "missing"),
    "predictions need the treatment": (
        {"unlabeled": POOL, "predictions": ("age",)},
        "predictions needs",
    ),
    "gaps and a second table": (
        {"data": spoil(TABLE, "y", np.nan), "unlabeled": POOL},
        "stack both",
    ),
    "negative weight": ({"data": spoil(TABLE, "w", -1), "weights": "w"}, "negative.*row 7"),
    "missing weight": ({"data": spoil(TABLE, "w", np.nan), "weights": "w"}, "missing"),
    "zero weights": ({"data": TABLE.assign(w=0), "weights": "w"}, "positive weight"),
    "weightless arm": (
        {"data": TABLE.assign(w=TABLE.d), "weights": "w"},
        "arm 0 .* positive weight",
    ),
    "weightless pool": ({"unlabeled": POOL.assign(w=0), "weights": "w"}, "zero in every unlabeled"),
    "zero chance": ({"data": spoil(TABLE, "p", 0), "labeling": "p"}, r"outside \(0, 1\]"),
    "missing cluster": ({"data": spoil(TABLE, "c", None), "cluster": "c"}, "clusters.*missing"),
    "many groups": ({"by": "income"}, "at most 50 groups"),
    "small group": ({"data": spoil(TABLE, "region", "east"), "by": "region"}, "group 'east'"),
    "new group": ({"unlabeled": spoil(POOL, "region", "east"), "by": "region"}, "no overlap"),
    "not a table": ({"data": 7}, "value of type int"),
    "cube": ({"data": np.zeros((2, 2, 2))}, "cannot be read as a table"),
}


@pytest.mark.parametrize(("changes", "message"), CASES.values(), ids=CASES)
def test_bad_input_is_refused(changes, message):
    with pytest.raises(InputError, match=message) as caught:
        study(**{"data": TABLE} | changes)
    assert "\n" not in str(caught.value)


def test_rows_are_named_as_the_user_sees_them(tmp_path):
    frame = spoil(TABLE, "age", "old", (180,)).assign(y=TABLE.y.mask(TABLE.index > 100))
    with pytest.raises(InputError, match="'old' in row 'p180'"):
        study(frame.set_axis([f"p{k}" for k in frame.index]))
    with pytest.raises(InputError, match=r"the data \(t\.csv\).*'old' in data row 181"):
        study(save(tmp_path, "t.csv", text(frame)))


def test_a_bad_column_that_is_not_used_does_no_harm():
    frame = pd.concat([TABLE, TABLE.assign(x=np.inf)[["x", "x"]]], axis=1)
    assert study(frame, frame, covariates=("age",)).unlabeled.size == 200


def test_zero_and_one_are_not_laid_over_one_and_two():
    with pytest.raises(InputError, match="The policy has 0, but the levels"):
        study(TABLE.assign(d=TABLE.d + 1)).layout.treatment.codes([0, 1], "the policy")


def test_a_misspelled_level_in_altered_rows_is_not_imputed():
    found = study(TABLE)
    with pytest.raises(InputError, match="unknown levels: 'nrth'"):
        found.layout.encode(found.labeled.frame.assign(region="nrth"))
    found = study(TABLE, spoil(POOL, "region", "east"))
    assert np.isnan(found.layout.encode(found.unlabeled.sample.frame).z[7]).any()


def test_a_request_beyond_memory_is_refused(monkeypatch):
    with pytest.raises(InputError, match=r"A cubic needs .* 2 GB .* Lower it\."):
        limits.check_size(10**6, 10**40, "A cubic", "Lower it.")
    monkeypatch.setattr(limits, "MAX_CELLS", 900)
    with pytest.raises(InputError, match="Encoding the covariates needs a matrix of 200 by 5"):
        study(TABLE)


def test_a_huge_polynomial_is_refused():
    wide = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 200))).join(TABLE[["d", "y"]])
    with pytest.raises(InputError, match="memory"):
        fit(wide, riesz=ppci.Riesz(ppci.dictionaries.Polynomial(degree=5)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target": 1.5}, "kappa"),
        ({"level": 95}, "level"),
        ({"folds": 0}, "folds"),
        ({"folds": 150}, "fold"),
    ],
)
def test_options_out_of_range_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        fit(TABLE, POOL, **options)


class Faulty(RegressorMixin, BaseEstimator):
    def __init__(self, answer=None):
        self.answer = answer

    def fit(self, x, y):
        return self

    def predict(self, x):
        return self.answer(len(x))


@pytest.mark.parametrize(
    "answer", [lambda n: np.full(n, np.nan), lambda n: np.ones((n, 3)), lambda n: np.ones(n + 1)]
)
def test_a_faulty_learner_is_refused(answer):
    with pytest.raises(InputError, match="regression= returned"):
        fit(TABLE, regression=Faulty(answer))
