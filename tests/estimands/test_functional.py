import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.tree import DecisionTreeRegressor

import ppci_nb as ppci
from tests.core.plugins import headline
from tests.estimands.worlds import assert_exact, assert_near, draw, fit, warninged


def effect(rows, gamma):
    return gamma(rows.assign(d=1)) - gamma(rows.assign(d=0))


def effect_in_place(rows, gamma):
    rows["d"] = 1
    treated = gamma(rows)
    rows.loc[:, "d"] = 0
    return pd.Series(treated - gamma(rows))


def shift(rows, gamma, by=0.5):
    return gamma(rows.assign(d=rows.d + by)) - gamma(rows)


def slope(rows, gamma):
    return (shift(rows, gamma, 1e-5) - shift(rows, gamma, -1e-5)) / 2e-5


@pytest.mark.parametrize("method", ["ee", "tmle"])
@pytest.mark.parametrize(
    ("m", "named", "kind", "absent"),
    [
        (effect, ppci.ATE("d"), "binary", ["d"]),
        (effect_in_place, ppci.ATE("d"), "binary", ["d"]),
        (effect, ppci.ATE("d", 1, 0), "three", ["d"]),
        (lambda r, g: (r.x > 0) * effect(r, g), ppci.APE("d", lambda r: r.x > 0), "binary", ["d"]),
        (shift, ppci.Shift("d", 0.5), "dose", []),
        (slope, ppci.AME("d"), "dose", []),
        (lambda rows, gamma: gamma(rows), ppci.Mean(), "binary", []),
    ],
)
def test_it_equals_the_named_estimand_that_says_the_same(m, named, kind, absent, method):
    data = draw(kind, noise=1).sort_values("d")
    data.loc[::17, "age"] = np.nan
    pool = draw(kind, 200, seed=1).drop(columns=["y", *absent])
    own, expected = (fit(e, data, pool, method=method) for e in (ppci.Functional(m), named))
    if method == "tmle" and isinstance(named, ppci.ATE):  # It takes a step for each arm.
        np.testing.assert_allclose(headline(own), headline(expected), atol=0.2 * headline(own)[1])
    else:
        np.testing.assert_allclose(headline(own), headline(expected), rtol=1e-6)
    assert own.warnings == expected.warnings


def test_one_table_whose_unlabeled_rows_have_no_treatment():
    data = draw("binary", 900, noise=1)
    data.loc[:450, ["d", "y"]] = np.nan
    own, expected = (fit(e, data) for e in (ppci.Functional(effect), ppci.ATE("d")))
    np.testing.assert_allclose(headline(own), headline(expected))


def test_a_column_that_weights_the_effect_is_still_adjusted_for():
    data = draw("binary")
    found = fit(ppci.Functional(lambda rows, gamma: expit(rows.x) * effect(rows, gamma)), data)
    assert_exact(found, expit(data.x) * (1 + data.x / 2))


def test_a_weight_that_is_not_a_listed_covariate_stays_out_of_the_regression():
    data = draw("binary").assign(price=np.linspace(1, 3, 400))
    names = ("x", "age", "region", "smoker")
    found = fit(ppci.Functional(lambda r, g: r.price * effect(r, g)), data, covariates=names)
    assert_exact(found, data.price * (1 + data.x / 2))
    assert found.design.study.roles.covariates == names


@pytest.mark.parametrize(
    ("m", "truth"),
    [
        (lambda r, g: g(r.assign(region="south")) - g(r), lambda r: r.region != "south"),
        (lambda r, g: (r.region == "west") * ~r.smoker * g(r), None),
        (lambda r, g: g(r.assign(smoker=False)), lambda r: r.y + r.smoker),
        (lambda r, g: g(r.assign(smoker=~r.smoker)) - g(r), lambda r: 2 * r.smoker - 1),
        (lambda r, g: g(r.assign(age=r.age * 1.01)) - g(r), lambda r: r.age / 2000),
        (lambda r, g: g(r.assign(age=r.age + 1, smoker=False)) - g(r), lambda r: r.smoker + 0.05),
        (lambda r, g: np.where(r.smoker, g(r), 0), lambda r: r.smoker * r.y),
    ],
)
def test_text_boolean_and_several_columns(m, truth):
    data = draw("binary").assign(y=lambda r: r.y - r.d * (1 + r.x / 2))
    expected = truth(data) if truth else m(data, lambda rows: rows.y)
    assert_exact(fit(ppci.Functional(m), data), expected)


def test_a_text_column_with_many_levels_can_be_altered():
    data = draw("binary").assign(shop=[f"shop {i % 12}" for i in range(400)])
    data["y"] = 2.0 * (data.shop == "shop 3")
    moved = ppci.Functional(lambda r, g: g(r.assign(shop="shop 3")) - g(r))
    assert_exact(fit(moved, data), 2 - data.y)


def test_a_count_with_few_values_can_be_shifted():
    data = draw("three")
    found = fit(ppci.Functional(lambda rows, gamma: shift(rows, gamma, 1)), data)
    assert_exact(found, 1 + data.x / 2)
    assert warninged(found, "outside the range")


def test_the_interaction_of_two_treatments_has_its_full_standard_error():
    rng = np.random.default_rng(3)
    data = pd.DataFrame(rng.integers(2, size=(2000, 2)), columns=["d", "e"])
    data["y"] = data.d + data.d * data.e + rng.normal(size=2000)
    m = ppci.Functional(lambda r, g: effect(r.assign(e=1), g) - effect(r.assign(e=0), g))
    found = fit(m, data)
    assert_near(found, 1, most_se=0.1)
    assert headline(found)[1] == pytest.approx(4 / np.sqrt(2000), rel=0.1)


@pytest.mark.parametrize(
    "m",
    [
        lambda r, g: effect(r, g) + 1,
        lambda r, g: effect(r, g) + 1e-6 * r.x,
        lambda r, g: effect(r, g) ** 2,
        lambda r, g: np.abs(effect(r, g)),
        lambda r, g: np.maximum(effect(r, g), 0),
        lambda r, g: effect(r, g) > 0,
        lambda r, g: np.clip(g(r), -1e6, 1e6),
        lambda r, g: np.round(g(r), 6),
        lambda r, g: np.log(g(r)),
        lambda r, g: g(r.assign(d=1)) / g(r.assign(d=0)),
        lambda r, g: g(r.assign(d=1)) * g(r.assign(d=0)),
        lambda r, g: g(r.assign(d=effect(r, g) > 0)),
        lambda r, g: g(r) - g(r).mean(),
        lambda r, g: g(r)[::-1],
        lambda r, g: np.where(r.age == 99, np.abs(g(r)), g(r)),
    ],
)
def test_each_kind_of_non_linearity_is_refused(m):
    pool = draw("binary", 1000, seed=1).drop(columns="y")
    pool.loc[777, "age"] = 99
    with pytest.raises(ppci.InputError, match="not linear in gamma"):
        fit(ppci.Functional(m), draw("binary", 100), pool)


@pytest.mark.parametrize(
    ("m", "message"),
    [
        ("effect", "takes a function"),
        (lambda rows: rows.x, "failed with TypeError"),
        (lambda r, g: r.x, "never calls gamma"),
        (lambda r, g: r.y - g(r), "failed with AttributeError"),
        (lambda r, g: effect(r, g).mean(), "one number for each row"),
        (lambda r, g: g(r[r.x > 0]), "all the rows"),
        (lambda r, g: g(r.to_numpy()), "a frame of all the rows"),
        (lambda r, g: g(r[["x", "d"]]), "'age' is absent"),
        (lambda r, g: g(r) - g(r), "zero in every labeled row"),
        (lambda r, g: g(r.assign(D=1)) - g(r.assign(d=0)), "column 'D'.*Did you mean 'd'"),
        (lambda r, g: g(r.assign(d=2)), "no labeled row has"),
        (lambda r, g: g(r.assign(d=np.nan)), "to a gap"),
        (lambda r, g: g(r.assign(region="east")), "no labeled row has"),
        (lambda r, g: g(r.assign(region="east", x=r.x + 1)), "'region'.*unknown levels"),
        (lambda r, g: g(r.assign(site=2)) - g(r), "'site', which the regression leaves out"),
        (lambda r, g: r.age / r.age.mean() * g(r), "other rows"),
        (lambda r, g: g(r.assign(x=r.x - r.x.mean())), "other rows"),
        (lambda r, g: r.x.where(r.x > 0) * g(r), "not finite in every row"),
        (lambda r, g: g(r.assign(age=40)) - g(r.assign(age=30)), "no Riesz representer"),
    ],
)
def test_other_mistakes_are_refused_with_the_reason(m, message):
    with pytest.raises(ppci.InputError, match=message):
        fit(ppci.Functional(m), draw("binary", 100).assign(site=1))


def test_the_altered_column_is_not_listed_as_a_covariate():
    with pytest.raises(ppci.InputError, match="Leave it out of covariates"):
        fit(ppci.Functional(effect), draw("binary"), covariates=["d", "x"])


@pytest.mark.parametrize(
    ("m", "options", "words"),
    [
        (slope, {"regression": DecisionTreeRegressor(max_depth=3)}, "too small"),
        (lambda r, g: shift(r, g, 6), {}, "outside the range"),
        (lambda r, g: g(r.assign(d=r.d.clip(upper=7))) - g(r), {}, "are moved to d = 7"),
    ],
)
def test_doses_that_the_data_cannot_speak_for_are_warninged(m, options, words):
    assert warninged(fit(ppci.Functional(m), draw("dose"), **options), words)
