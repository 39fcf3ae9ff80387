"""Properties of the whole analysis, on seeded tables."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ppci_nb as ppci
from tests.data.helpers import fit, pool, trial

DEFAULTS = {"regression": "auto", "riesz": "auto", "folds": 2}
SETTINGS = {
    "two tables": (trial(seed=1), pool(seed=2), {}),
    "one table": (
        trial(300, 3).assign(
            y=lambda t: t.y.mask(t.index % 3 == 0), age=lambda t: t.age.mask(t.index % 10 == 1)
        ),
        None,
        {"method": "tmle"},
    ),
    "default learners": (trial(150, 4), pool(200, 5), DEFAULTS),
}


@pytest.fixture(scope="module", params=SETTINGS.values(), ids=SETTINGS)
def setting(request):
    data, unlabeled, options = request.param

    def refit(change, **more):
        tables = [None if table is None else change(table) for table in (data, unlabeled)]
        return fit(*tables, **options | more)

    return refit, refit(lambda table: table)


def assert_scaled(result, reference, scale=1.0):
    assert result.estimate / scale == pytest.approx(reference.estimate, rel=1e-6)
    assert result.se / abs(scale) == pytest.approx(reference.se, rel=1e-6)


def altered(name, change):
    return lambda table: table.assign(**{name: change(table[name])}) if name in table else table


@pytest.mark.parametrize(("scale", "shift"), [(1, 1e4), (1e-9, 0), (1e9, 5e9), (-2, 0)])
def test_the_result_follows_the_outcomes_units(setting, scale, shift):
    refit, reference = setting
    assert_scaled(refit(altered("y", lambda y: scale * y + shift)), reference, scale)


def test_a_mean_moves_with_the_outcome():
    data, options = trial().drop(columns="d"), {"estimand": ppci.Mean()}
    moved = fit(data.assign(y=3 * data.y + 100), pool(), **options)
    assert moved.estimate == pytest.approx(3 * fit(data, pool(), **options).estimate + 100)


def test_swapping_the_arms_flips_the_sign(setting):
    refit, reference = setting
    assert_scaled(refit(altered("d", lambda d: 1 - d)), reference, -1)
    assert_scaled(refit(lambda t: t, estimand=ppci.ATE("d", treated=0, control=1)), reference, -1)


def test_names_units_and_padding_change_nothing(setting):
    refit, reference = setting

    def change(table):
        table = table.assign(
            age=table.age * 1e-9, income=table.income * 1e9 + 1e9, region=table.region.str[::-1]
        )
        return table.assign(one=1, again=table.married).rename(columns={"age": "<z> $"})

    assert_scaled(refit(change), reference)


CELLS = [None, np.nan, np.inf, "", "NA", "text", "1,5", " 2 ", True, 1e200, -1, 10**30, (1, 2)]
COLUMNS = {
    "normal": lambda rng, n: rng.normal(size=n),
    "skewed": lambda rng, n: rng.lognormal(0, 6, n),
    "binary": lambda rng, n: rng.integers(0, 2, n),
    "rare": lambda rng, n: rng.random(n) < 0.03,
    "count": lambda rng, n: rng.poisson(1, n),
    "constant": lambda rng, n: np.ones(n),
    "empty": lambda rng, n: np.full(n, np.nan),
    "gappy": lambda rng, n: np.where(rng.random(n) < 0.5, np.nan, rng.normal(size=n)),
    "answer": lambda rng, n: rng.choice(["yes", "No"], n),
    "word": lambda rng, n: rng.choice(["a", "b", "c", None], n),
    "many words": lambda rng, n: [f"w{k}" for k in rng.geometric(0.05, n)],
    "counter": lambda rng, n: np.arange(n),
    "date": lambda rng, n: pd.to_datetime(rng.integers(0, 900, n), unit="D"),
}
ESTIMANDS = {
    "binary": ppci.ATE("d"),
    "answer": ppci.ATT("d"),
    "normal": ppci.AME("d"),
    "rare": ppci.Mean(),
}


@st.composite
def requests(draw):
    kind = st.sampled_from(list(COLUMNS))
    rng = np.random.default_rng(draw(st.integers(0, 999)))
    kinds = {f"x{k}": each for k, each in enumerate(draw(st.lists(kind, max_size=4)))}
    kinds["d"] = draw(st.sampled_from(list(ESTIMANDS)))
    kinds["y"] = draw(st.sampled_from(["normal", "gappy", "answer", "skewed", "count"]) | kind)
    options = {"estimand": ESTIMANDS[kinds["d"]], "folds": draw(st.sampled_from([2, 1, 3]))}

    def table(rows):
        frame = pd.DataFrame({name: COLUMNS[each](rng, rows) for name, each in kinds.items()})
        if rng.random() < 0.15:
            name = rng.choice(list(kinds))
            frame[name] = pd.Series(
                [CELLS[rng.integers(len(CELLS))], *frame[name][1:]], dtype=object
            )
        return frame

    data = table(draw(st.sampled_from([80, 30, 12, 1])))
    unlabeled = table(draw(st.sampled_from([50, 2, 1]))) if rng.random() < 0.4 else None
    if "x0" in kinds and rng.random() < 0.4:
        options[rng.choice(["by", "cluster", "weights", "predictions"]).item()] = "x0"
    return data, unlabeled, options


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(requests())
def test_any_table_gives_a_finite_result_or_an_input_error(request):
    data, unlabeled, options = request
    try:
        result = fit(data, unlabeled, **options)
    except ppci.InputError:
        return
    assert np.isfinite([result.estimate, result.se, *result.ci]).all()
