"""Which rows are likelier to be chosen, against closed forms; and the widths to expect."""

import numpy as np
import pandas as pd
import pytest

import ppci_nb as ppci
from tests.followups.choosing.pools import ATE, MEAN, QUICK, filled, hidden, trial, waves

pytestmark = pytest.mark.filterwarnings("error")
PURE = {"uniform_share": 0.05}


def unmixed(choice):
    """The chances over their mean, less the even share."""
    chance = choice.table.label_chance
    return (chance / chance.mean() - 0.05) / 0.95


def test_with_no_labels_each_arm_gets_half():
    full = trial()
    share = unmixed(ppci.choose(hidden(full), budget=100, **ATE, **PURE))
    assert share[full.d == 1].sum() / len(full) == pytest.approx(0.5, abs=0.02)


@pytest.mark.parametrize("family", ["linear", "logistic", "poisson"])
def test_a_coefficient_weighs_rows_as_least_squares_does(family):
    full = trial().assign(w=lambda rows: rows.x + rows.z**2)
    estimand = ppci.Coefficients(["w", "x"], family)
    choice = ppci.choose(hidden(full), outcome="y", estimand=estimand, budget=50, **PURE)
    weight = np.abs(np.linalg.pinv(np.column_stack([full.w, full.x, np.ones(len(full))]))[0])
    np.testing.assert_allclose(unmixed(choice), weight / weight.mean(), atol=0.06)


def test_chances_follow_sampling_weights_and_the_root_of_costs():
    full = trial().assign(price=lambda rows: np.exp(rows.x / 2), w=lambda rows: 1 + rows.z**2)
    choice = ppci.choose(hidden(full), budget=50, cost="price", weights="w", **MEAN, **PURE)
    best = full.w / np.sqrt(full.price)
    shape = 0.95 * best / np.average(best, weights=full.price) + 0.05
    assert np.ptp(choice.table.label_chance / shape) < 1e-6
    assert 50 - full.price.max() * 2 < choice.cost == full.price[choice.rows].sum() <= 50


def test_a_models_confidence_counts_only_once_labels_bear_it_out():
    rng = np.random.default_rng(0)
    full = pd.DataFrame({"guess": rng.choice([0.01, 0.5, 0.99], 6000)})
    full["y"] = (rng.random(6000) < full.guess).astype(int)
    first, _ = waves(full, [300], predictions="guess", **MEAN)
    assert np.ptp(first.table.label_chance) < 1e-12
    second, _ = waves(full, [300, 900], predictions="guess", **MEAN)
    chance = second.table.label_chance.groupby(full.guess == 0.5).mean()
    assert chance[True] > 2 * chance[False]


def test_the_second_wave_finds_the_noisy_rows():
    full = trial(6000, sd=lambda rows: np.exp(0.7 * rows.z))
    chance = waves(full, [300, 900], **MEAN)[0].table.label_chance
    assert np.corrcoef(chance, np.exp(0.7 * full.z.clip(-2, 2)))[0, 1] > 0.85


def test_even_noise_leaves_the_chances_even():
    for seed in range(3):
        chance = waves(trial(3000, seed), [200, 400], **MEAN)[0].table.label_chance
        assert np.mean(1 / chance) * chance.mean() < 1.04


def test_a_rows_own_label_does_not_move_its_chance():
    full = trial(3000, sd=lambda rows: np.exp(0.7 * rows.z))
    first, table = waves(full, [150], **MEAN)
    before = ppci.choose(table, budget=600, **MEAN, **QUICK).table.label_chance
    table.loc[first.rows[0], "y"] += 12
    moved = np.log(ppci.choose(table, budget=600, **MEAN, **QUICK).table.label_chance / before)
    assert abs(moved[first.rows[0]]) < 0.03 < moved.abs().max() / 3


def test_aiming_at_all_terms_spares_the_others():
    full = trial(treated=0.05)
    question = {"outcome": "y", "estimand": ppci.Coefficients(["d", "x"]), "budget": 100}
    first, every = (
        ppci.choose(hidden(full), aim=aim, **question).summary().ratio for aim in ("first", "all")
    )
    assert first["d"] < every["d"] < 1 and every["x"] < 1 < first["x"]


def test_the_expected_width_is_the_textbook_one():
    full = trial()
    choice = ppci.choose(hidden(full), budget=100, sd=2, **MEAN)
    assert choice.width == pytest.approx(2 * 1.96 * 2 / np.sqrt(100), rel=1e-3)
    choice = ppci.choose(hidden(full), budget=100, sd=2, covariates=[], **ATE)
    sizes, chances = full.groupby("d").size(), choice.table.groupby("d").label_chance.mean()
    for width, labels in ((choice.width, sizes * chances), (choice.uniform_width, sizes / 20)):
        assert width == pytest.approx(2 * 1.96 * 2 * np.sqrt(np.sum(1 / labels)), rel=0.01)
    assert choice.worth == pytest.approx(100 * (choice.uniform_width / choice.width) ** 2, rel=0.01)
    assert np.isnan(ppci.choose(hidden(full), budget=100, **ATE).width)


def test_a_width_gives_its_budget():
    table = hidden(trial())
    assert ppci.choose(table, width=0.392, sd=1, **MEAN).cost == 100
    with pytest.warns(ppci.PPCIWarning, match="would cost about 100"):
        assert ppci.choose(table, width=0.392, budget=60, sd=1, **MEAN).cost == 60
    with pytest.raises(ppci.InputError, match=r"every row labeled.* 0\.0877"):
        ppci.choose(table, width=0.05, sd=1, **MEAN)
    with pytest.raises(ppci.InputError, match="sd="):
        ppci.choose(table, width=0.3, **MEAN)
    done = waves(trial(), [300], **MEAN)[1]
    assert len(ppci.choose(done, width=2, **MEAN).rows) == 0


def _documents():
    rng, full = np.random.default_rng(1), trial(3000, treated=0.25)
    return full.assign(
        event=(full.y > 0.5).astype(int),
        count=rng.poisson(np.exp(0.3 * full.y)),
        mood=pd.cut(full.y, [-9, -0.5, 1, 9], labels=["low", "mid", "high"]).astype(object),
        visits=rng.integers(1, 5, 3000),
        old=full.z > 0,
        dose=full.x + rng.normal(size=3000),
        school=np.arange(3000) // 5,
        d_guess=np.where(rng.random(3000) < 0.1, 1 - full.d, full.d),
        x_guess=full.x + 0.5 * rng.normal(size=3000),
    )


QUESTIONS = {
    "att": (["y"], {"estimand": ppci.ATT("d")}),
    "ratio by group": (["count"], {"estimand": ppci.ATE("d", scale="ratio"), "by": "old"}),
    "policy": (["y"], {"estimand": ppci.APE("d", policy=lambda rows: rows.z > 0)}),
    "slope": (["y"], {"estimand": ppci.AME("dose")}),
    "shift": (["y"], {"estimand": ppci.Shift("dose", 0.3)}),
    "classes": (["mood"], {"estimand": ppci.Mean()}),
    "per": (["count"], {"estimand": ppci.ATE("d"), "per": "visits"}),
    "two outcomes": (["y", "count"], {"estimand": ppci.ATE("d"), "outcome": ["y", "count"]}),
    "logistic": (["event"], {"estimand": ppci.Coefficients("d * old + x", "logistic")}),
    "quantile": (["y"], {"estimand": ppci.Quantile([0.5, 0.7], "d")}),
    "clusters": (["y"], {"estimand": ppci.ATE("d"), "cluster": "school"}),
    "treatment unseen": (["y", "d"], {"estimand": ppci.ATE("d")}),
    "treatment predicted": (
        ["d"],
        {"estimand": ppci.ATE("d"), "outcome": "y", "predictions": {"d": "d_guess"}},
    ),
    "term predicted": (
        ["y", "x"],
        {"estimand": ppci.Coefficients(["x", "d"]), "predictions": {"x": "x_guess"}},
    ),
}


@pytest.mark.parametrize("name", QUESTIONS)
def test_every_estimand_gets_the_width_that_was_foreseen(name):
    columns, question = QUESTIONS[name]
    question = {"outcome": columns[0], "covariates": ["x", "z"], **question}
    choice, table = waves(_documents(), [400, 500], *columns, **question)
    assert table[columns[0]].count() == 900
    fit = ppci.analysis.analyse(table, labeling="label_chance", **question)
    assert choice.width == pytest.approx(fit.ci[1] - fit.ci[0], rel=0.3)
    assert choice.width < 1.01 * choice.uniform_width


def test_a_level_too_rare_for_the_working_sample_still_gets_its_labels():
    full = trial(120_000, treated=0.0005)
    question = {"outcome": "y", "budget": 60}
    for estimand in (ppci.ATE("d"), ppci.Coefficients("C(d)")):
        choice = ppci.choose(hidden(full), estimand=estimand, **question)
        assert 20 <= full.d[choice.rows].sum() <= 28


def test_labels_that_cannot_guide_yet_are_said_not_to():
    full = trial().assign(y=0)
    choice = ppci.choose(
        filled(ppci.choose(hidden(full), budget=50, **ATE), full), budget=50, **ATE
    )
    assert len(choice.rows) == 50 and "is constant" in " ".join(choice.to_dict()["notes"])


def test_it_shows_itself_with_names_as_text():
    full = trial().rename(columns={"d": "<b>$d$</b>"})
    estimand = ppci.Coefficients(["<b>$d$</b>", "x"])
    choice = ppci.choose(hidden(full), outcome="y", estimand=estimand, budget=100)
    assert "Label 100 of the 2,000 rows" in str(choice) and "narrower" in str(choice)
    assert "&lt;b&gt;$d$" in (page := choice._repr_html_()) and "<img" in page
    chosen, uniform = (line.get_ydata() for line in choice.plot().axes[0].lines[1::-1])
    assert (chosen < uniform).all() and (np.diff(chosen) < 0).all()
