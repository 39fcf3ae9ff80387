"""With every label, `Coefficients` is the regression that statsmodels fits."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import ppci_nb as ppci
from tests.estimands.coded import SEEN, coded, fit

ROWS = coded(3000, clustered=True).assign(w=np.random.default_rng(2).uniform(0.5, 2, 3000))
MODELS = [
    ("score", "linear", sm.families.Gaussian()),
    ("event", "logistic", sm.families.Binomial()),
    ("count", "poisson", sm.families.Poisson()),
]


def assert_same(table, theirs):
    names = list(table.term)
    assert sorted(names) == sorted(theirs.params.index)
    np.testing.assert_allclose(table.estimate, theirs.params[names], rtol=1e-6)
    np.testing.assert_allclose(table.se, theirs.bse[names], rtol=1e-6)


@pytest.mark.filterwarnings("ignore:cov_type not fully supported")
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("cluster", [None, "author"])
@pytest.mark.parametrize(("outcome", "family", "theirs"), MODELS)
def test_it_equals_statsmodels(outcome, family, theirs, cluster, weights):
    model = smf.glm(
        f"{outcome} ~ x1 + x2 + flag", ROWS, family=theirs, var_weights=ROWS.get(weights)
    )
    robust = {"cov_type": "cluster", "cov_kwds": {"groups": ROWS.author}}
    expected = model.fit(tol=1e-12, **(robust if cluster else {"cov_type": "HC0"}))
    found = fit(ROWS, outcome, ppci.Coefficients(SEEN, family), cluster=cluster, weights=weights)
    assert_same(found.table, expected)
    assert list(found.table.term) == [*SEEN, "Intercept"]
    assert found.estimate == found.table.estimate[0]


def test_a_formula_has_categories_and_interactions():
    formula = "x1 * C(region) + I(x2 ** 2)"
    found = fit(ROWS, "score", ppci.Coefficients(formula)).table
    expected = smf.ols(f"score ~ {formula}", ROWS).fit(cov_type="HC0")
    np.testing.assert_allclose(np.sort(found.estimate), np.sort(expected.params))
    np.testing.assert_allclose(np.sort(found.se), np.sort(expected.bse))


def test_each_group_has_its_own_regression():
    table = fit(ROWS, "score", ppci.Coefficients(SEEN), by="region").table
    for region, rows in ROWS.groupby("region"):
        expected = smf.ols("score ~ x1 + x2 + flag", rows).fit(cov_type="HC0")
        assert_same(table[table.group == region], expected)


def test_few_rows_have_hc3_errors_and_say_so():
    found = fit(ROWS[:30], "score", ppci.Coefficients(SEEN))
    assert_same(found.table, smf.ols("score ~ x1 + x2 + flag", ROWS[:30]).fit(cov_type="HC3"))
    assert "HC3" in found._repr_html_()


def test_few_clusters_have_the_errors_of_a_jackknife():
    rows = ROWS[:150]
    whole = smf.ols("score ~ x1 + x2 + flag", rows).fit().params
    moves = [
        smf.ols("score ~ x1 + x2 + flag", rows[rows.author != author]).fit().params - whole
        for author in rows.author.unique()
    ]
    found = fit(rows, "score", ppci.Coefficients(SEEN), cluster="author")
    np.testing.assert_allclose(found.table.se, np.roll(np.linalg.norm(moves, axis=0), -1))
    assert any("cluster" in warning for warning in found.warnings)


def test_a_term_in_huge_units_changes_only_its_own_scale():
    estimand = ppci.Coefficients(SEEN, "logistic")
    plain = fit(ROWS, "event", estimand).table
    moved = fit(ROWS.assign(x1=1e9 * ROWS.x1 + 1e12), "event", estimand).table
    np.testing.assert_allclose(moved.estimate[:3] * [1e9, 1, 1], plain.estimate[:3], rtol=1e-6)
    np.testing.assert_allclose(moved.se[:3] * [1e9, 1, 1], plain.se[:3], rtol=1e-6)
