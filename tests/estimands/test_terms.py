import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import formulaic
import numpy as np
import pandas as pd
import patsy
import pytest

from ppci_nb import InputError
from ppci_nb.estimands.terms import Contest, parse_terms
from ppci_nb.io.origin import Header, Origin


def table(size=200, seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "x": rng.normal(size=size),
            "z": rng.uniform(1, 2, size),
            "count": rng.integers(3, size=size).astype(float),
            "flag": rng.random(size) < 0.5,
            "region": rng.choice(["south", "north", "east"], size),
            "sex": rng.choice(["m", "w"], size),
            "arm": rng.choice(["a", "b", "c"], size),
            "smoker": rng.choice(["ja", "nein"], size),
            "day": pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(2, size=size), "D"),
        }
    )


def parsed(terms, frame):
    return parse_terms(terms, Header(frame.columns, Origin("the data")))


def fitted(terms, frame):
    return parsed(terms, frame).fit(frame)


def same_columns(ours, theirs):
    """Whether they differ only in the order of their columns."""
    key = np.random.default_rng(0).normal(size=len(ours))
    ours, theirs = (m[:, np.argsort(key @ m)] for m in (ours, np.asarray(theirs)))
    return ours.shape == theirs.shape and np.allclose(ours, theirs)


@pytest.mark.parametrize(
    "formula",
    [
        "x + region",
        "~ x * region",
        "0 + region + sex",
        "x + region - 1",
        "region:sex",
        "0 + region:sex",
        "region:sex + sex",
        "region:sex:arm",
        "region * sex * arm - region:sex",
        "x:region + z:region:sex",
        "region / x",
        "(region + sex) / x",
        "(x + z + region) ** 2",
        "C(count) * x",
        "C(region, Treatment('north')) * sex",
        "C(region, Treatment(reference='south')) + C(arm, Treatment)",
        "I(x ** 2) + I(-x / (z + 1e-3)) + np.log(z) + np.sqrt(np.abs(x)):sex",
        "center(x) * center(np.exp(z))",
        "1",
    ],
)
def test_the_matrix_is_patsys_on_the_labeled_rows_and_on_others(formula):
    labeled, others = table(), table(seed=1)
    theirs = patsy.dmatrix(formula, labeled)
    regressors = fitted(formula, labeled)
    assert same_columns(regressors(labeled), theirs)
    assert same_columns(regressors(others), patsy.dmatrix(theirs.design_info, others))


@pytest.mark.parametrize(
    "formula",
    ["poly(x, 4)", "poly(x, 2, raw=True)", "scale(x)", "bs(x, df=6)", "bs(x, 3, degree=1)"],
)
def test_curves_are_formulaics_and_are_settled_on_the_labeled_rows(formula):
    labeled, others = table(), table(seed=1).query("abs(x) < 1.5")
    theirs = formulaic.model_matrix(f"0 + {formula}", labeled).model_spec.get_model_matrix(others)
    np.testing.assert_allclose(fitted(f"0 + {formula}", labeled)(others), theirs, atol=1e-12)


def test_a_spline_goes_on_beyond_the_labeled_rows():
    regressors = fitted("0 + bs(x, knots=[1], degree=1)", pd.DataFrame({"x": [0.0, 1, 2]}))
    assert regressors(pd.DataFrame({"x": [-1.0, 3]})).tolist() == [[-1, 0], [-1, 2]]


@pytest.mark.parametrize(
    ("terms", "names"),
    [
        (["Region", "flag"], "region[north], region[south], flag, Intercept"),
        ("smoker", "smoker[ja], Intercept"),
        ("x:z + flag + x", "x:z, flag, x, Intercept"),
        ("0 + x * z * flag", "x, z, flag[False], flag[True], x:z, x:flag, z:flag, x:z:flag"),
        ("C(count, 1) + C(day)", "count[0], count[2], day[2024-01-02], Intercept"),
        ("C(region, 'north')", "region[east], region[south], Intercept"),
        ("C(arm, reference='c') - 1", "arm[a], arm[b], arm[c]"),
        ("C(arm, contr.treatment(base='b'))", "arm[a], arm[c], Intercept"),
        ("log (z) + I(x^2+1) + C(x > 0)", "log(z), I(x ** 2 + 1), x > 0[1], Intercept"),
    ],
)
def test_names_keep_the_order_written_with_the_intercept_last(terms, names):
    assert ", ".join(fitted(terms, table()).names) == names


def test_each_name_is_that_of_its_column():
    frame = table()
    regressors = fitted("region * arm * x", frame)
    found = regressors(frame)[:, regressors.names.index("region[south]:arm[b]:x")]
    np.testing.assert_array_equal(found, frame.eval("(region == 'south') & (arm == 'b')") * frame.x)


def test_an_ordered_categorical_keeps_its_order():
    dose = pd.Categorical(["high", "low", "mid"], ["none", "low", "mid", "high"], ordered=True)
    assert fitted(["dose"], pd.DataFrame({"dose": dose})).names[:2] == ("dose[mid]", "dose[high]")


def test_awkward_names():
    frame = pd.DataFrame({"a + b": [1.0, 2], "class": [3.0, 4], "s.len": [5.0, 6], 7: [7.0, 9]})
    assert fitted("a + b", frame).names == ("a + b", "Intercept")
    formula = "0 + `a + b` + I(`a + b` * class - s.len) + `7`"
    assert parsed(formula, frame).columns == ("a + b", "class", "s.len", 7)
    assert fitted(formula, frame)(frame).tolist() == [[1, -2, 7], [2, 2, 9]]


def test_comparisons():
    frame = pd.DataFrame({"x": [0.0, 1, 2], "a": ["p)", "q", "q"], "b": ["p)", "p)", "q"]})
    formula = "I(a == 'p)') + I(a != b) + I(0 < x <= 1) + I((x > 1) | ~(x > 0)) + I(x and x)"
    expected = [[1, 0, 0, 1, 0], [0, 1, 1, 0, 1], [0, 0, 0, 1, 1]]
    assert fitted(formula, frame)(frame)[:, :-1].tolist() == expected


def test_versus_makes_the_columns_of_bradley_terry():
    games = pd.DataFrame({"a": [*"pqrp"], "b": [*"qrsp"], "length": [1.0, 2, 3, 4]})
    regressors = fitted("0 + length + versus(a, b, reference='q')", games)
    assert regressors.names == ("length", "p", "r", "s")
    assert regressors(games)[:, 1:].tolist() == [[1, 0, 0], [0, -1, 0], [0, 1, -1], [0, 0, 0]]
    assert regressors.contests == (Contest((1, 2, 3), ("p", "r", "s"), "q"),)
    assert fitted("versus(a, b) * length", games).contests == (
        Contest((0, 1, 2), ("q", "r", "s"), "p"),
    )
    with pytest.raises(InputError, match="'t' of 'b' has no labeled rows"):
        regressors(games.assign(b="t"))


def test_chunks_threads_and_pickling_change_nothing():
    frame = table()
    regressors = fitted("scale(log(z)) * region + bs(x, 5) + I(sex == 'm')", frame)
    with ThreadPoolExecutor(2) as pool:
        chunks = pool.map(pickle.loads(pickle.dumps(regressors)), [frame[:0], frame[:1], frame[1:]])
    np.testing.assert_array_equal(np.vstack([*chunks]), regressors(frame))


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ([], "no terms"),
        (" ", "no terms"),
        ("0", "no terms"),
        (3, "list of columns"),
        (["x", "X"], "'x' is given twice"),
        (["regoin"], "Did you mean 'region'"),
        (["x", "log(z)"], "A formula is one string"),
        ("x + log(regoin)", "Did you mean 'region'"),
        ("x + lg(z)", "Did you mean 'log'"),
        ("z ~ x", "outcome="),
        ("x +", "cannot be read"),
        ("x z", "cannot be read"),
        ("(]:", "cannot be read"),
        ("log(x", "cannot be read"),
        ("x + z)", "cannot be read"),
        ("x + 'z'", "backticks"),
        ("x + 2", "number 2"),
        ("x - z", r"I\(a - b\)"),
        ("x + (z - 1)", "inside brackets"),
        ("x ** 2", r"I\(x\*\*2\)"),
        (".", "Name each"),
        ("I(x > 0 & z > 1)", "needs brackets"),
        ("region + C(region)", r"called 'region\[north\]'"),
        ("log(count)", r"'log\(count\)' is not finite .* count is 0"),
        ("I(log(x) > 0)", "not finite"),
        ("center(log(count))", "not finite"),
        ("log(region)", "'region' holds categories"),
        (["day"], "'day' holds dates"),
        ("log(day)", "'day' holds dates"),
        (["id"], "'id' has 200 levels"),
        ("C(x):region", "more than 500 coefficients"),
        (["same"], "'same' has only one level"),
        ("scale(x * 0)", "one value"),
        (["Intercept"], "rename"),
        (["gappy"], r"1 missing value\. .*predictions=\{'gappy'"),
        ("C(region, 'nort')", "no labeled rows. Did you mean 'north'"),
        ("I(region == 'west')", "'west' of 'region' has no labeled rows"),
        ("C(region, Sum)", "wrong arguments"),
        ("log(C(region))", "inside another"),
        ("poly(count, 3)", "needs 4 distinct values"),
        ("bs(x, knots=[9])", "range of the labeled rows"),
        ("versus(arm, arm)", "both sides"),
    ],
)
def test_refusals(terms, message):
    frame = table().assign(same="a", Intercept=1.0, id=lambda t: "n" + t.index.astype(str))
    frame["gappy"] = frame.x.shift()
    with pytest.raises(InputError, match=message):
        fitted(terms, frame)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"region": "west"}, "'west' of 'region' has no labeled rows"),
        ({"region": None}, "'region' is in a term, but has 200 missing values"),
        ({"z": 0.0}, "not finite"),
    ],
)
def test_other_rows_are_held_to_the_same_rules(change, message):
    with pytest.raises(InputError, match=message):
        fitted("region + log(z)", table())(table().assign(**change))


@pytest.mark.parametrize(
    "formula",
    [
        "I(open('{path}', 'w'))",
        "{{open('{path}', 'w')}}",
        "I(x.to_csv('{path}'))",
        "np.save('{path}', x)",
        "C(x, open('{path}', 'w'))",
        "I(__import__('pathlib').Path('{path}').touch())",
        "I(x.__class__)",
        "I((x).real)",
        "x[0]",
        "I((lambda: x)())",
        "I([v for v in x])",
        "I(f'{{x}}')",
        "I((y := x))",
        "log(*x)",
        "poly(x, **z)",
        "I(x * tmp_path)",
        "I(x * 9**9**9)",
        "I(x << 99)",
        "(x + z) ** 9**9**9",
        "poly(x, 1000000)",
        "*".join(f"I(x + {n})" for n in range(40)),
        "(" + "+".join(f"I(x + {n})" for n in range(40)) + ") ** 6",
        "I(" + "x + " * 3000 + "x)",
        "I(" + "-" * 5000 + "x)",
    ],
    ids=lambda formula: formula[:30],
)
def test_a_formula_runs_no_code_and_cannot_explode(formula, tmp_path):
    with pytest.raises(InputError):
        fitted(formula.format(path=tmp_path / "made"), table())
    assert not list(tmp_path.iterdir())


def test_a_list_of_columns_does_not_import_formulaic():
    script = (
        "import sys; from ppci_nb.estimands.terms import parse_terms;"
        "from ppci_nb.io.origin import Header, Origin;"
        "parse_terms(['x'], Header(['x'], Origin('t'))); print('formulaic' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "False"
