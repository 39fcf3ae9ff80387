import numpy as np
import pandas as pd
import pytest

import ppci_nb as ppci
from ppci_nb.analysis import analyse
from tests.estimands.judged import codes


def rows(seed, size, direct=0.0, arms=2):
    """Each further arm adds 1 to the outcome through the surrogate, and `direct` beside it."""
    rng = np.random.default_rng([seed, size])
    z, d = rng.normal(size=size), rng.integers(arms, size=size)
    s = d + z + rng.normal(size=size)
    y = s + z + direct * d + 2 * rng.normal(size=size)
    return pd.DataFrame(
        {
            "z": z,
            "d": d,
            "s": s,
            "y": y,
            "y2": -y,
            "g": np.arange(size) % 2,
            "w": rng.uniform(0.5, 2, size),
        }
    )


def tables(seed=0, **how):
    return rows(seed, 1000, **how).drop(columns="d"), rows(seed, 3000, **how).drop(
        columns=["y", "y2"]
    )


def fit(old, new, estimand=None, **options):
    options = {
        "outcome": "y",
        "covariates": ["z"],
        "regression": "linear",
        "riesz": "linear",
    } | options
    return analyse(
        old, unlabeled=new, estimand=estimand or ppci.SurrogateIndex("d", "s"), **options
    )


def test_it_is_the_product_of_two_slopes_with_the_error_of_both():
    old, new = tables()

    def slope(table, x, y):
        weights = np.linalg.pinv(np.column_stack([table[x], table.z, np.ones(len(table))]))
        left = table[y] - np.linalg.pinv(weights) @ (weights @ table[y])
        return weights[0] @ table[y], np.linalg.norm(weights[0] * left)

    (a, a_se), (b, b_se), result = slope(new, "d", "s"), slope(old, "s", "y"), fit(old, new)
    assert result.estimate == pytest.approx(a * b, abs=0.3 * result.se)
    assert result.se == pytest.approx(np.hypot(a * b_se, b * a_se), rel=0.12)
    assert result.table.estimate[1] - result.table.estimate[2] == pytest.approx(result.estimate)
    assert not result.warnings and "Surrogacy" in repr(result) and "Athey" in result.methods()


@pytest.mark.parametrize(
    "options",
    [
        {"by": "g"},
        {"weights": "w"},
        {"method": "tmle"},
        {"repeats": 2},
        {"propensity": 0.5},
        {"covariates": None},
    ],
)
def test_the_shared_options_keep_the_effect(options, tmp_path):
    old, new = tables(1)
    result = fit(old.drop(columns="y2"), new, **options)
    effects = result.table[result.table.term == "1 vs 0"]
    assert np.all(np.abs(effects.estimate - 1) < 3 * effects.se) and effects.se.max() < 0.15
    result.save(tmp_path / "fit.nc")
    assert repr(ppci.load(tmp_path / "fit.nc")) == repr(result) and len(result.plan().summary())


def test_clusters_several_arms_and_several_outcomes():
    old, new = tables()
    tripled = (
        t.assign(c=t.index + start).loc[t.index.repeat(3)] for t, start in ((old, 0), (new, 1000))
    )
    assert fit(*tripled, cluster="c").se == pytest.approx(fit(old, new).se, rel=0.15)
    table = fit(*tables(arms=3), ppci.SurrogateIndex("d", "s", control=0)).table
    assert np.all(np.abs(table.estimate - [1, 2, 0, 1, 2]) < 3 * table.se)
    both = fit(old, new, outcome=["y", "y2"])
    assert both.covariance[0][3] / both.table.se[0] / both.table.se[3] < -0.9


@pytest.mark.parametrize("where", ["the experiment", "the first table"])
@pytest.mark.parametrize("direct", [0, 0.7])
def test_rows_that_have_both_test_surrogacy(direct, where):
    old, new = rows(0, 1000, direct), rows(0, 3000, direct)
    if where == "the experiment":
        result = fit(old.drop(columns="d"), new.assign(y=new.y.where(new.index < 1000)))
    else:
        result = fit(old, new.drop(columns="y"))
    test = result.diagnostics["surrogacy"]
    assert test["where"] == where and abs(test["estimate"] - direct) < 3 * test["se"]
    assert codes(result.warnings) == ["surrogacy-fails"] * bool(direct)


def test_a_stated_direct_effect_widens_the_interval():
    result = fit(*tables(), ppci.SurrogateIndex("d", "s", direct=0.3))
    assert result.diagnostics["surrogacy"]["bounds"] == pytest.approx(
        np.add(result.ci, [-0.3, 0.3])
    )


def test_a_missing_surrogate_is_named_with_its_row_and_one_table_is_refused():
    old, new = tables()
    new.loc[17, "s"] = np.nan
    with pytest.raises(ppci.InputError, match=r"'s' of the unlabeled table.*row 17"):
        fit(old, new)
    with pytest.raises(ppci.InputError, match="two tables"):
        fit(old, None)


def test_covariates_that_nobody_named_draw_a_warning():
    old, new = (table.drop(columns=["y2", "g", "w"], errors="ignore") for table in tables())
    assert codes(fit(old, new, covariates=None).warnings) == ["default-covariates"]
    assert not fit(old, new).warnings
