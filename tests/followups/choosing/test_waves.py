"""`label_chance` across waves, and labels that depart from the draw."""

import numpy as np
import pandas as pd
import pytest

import ppci_nb as ppci
from tests.followups.choosing.pools import ATE, MEAN, QUICK, filled, hidden, trial, waves

pytestmark = pytest.mark.filterwarnings("error")


def test_the_table_is_a_copy_with_the_record_of_the_draw():
    given = hidden(trial(300)).set_axis([f"id {number}" for number in range(300)])
    before = given.copy()
    choice = ppci.choose(given, budget=40, **ATE)
    pd.testing.assert_frame_equal(
        choice.table.drop(columns=["label_chance", "label_chosen"]), before
    )
    assert {*choice.table.query("label_chosen == 1").index} == {*choice.rows}
    choice.table.loc[choice.rows, "y"] = 1.0
    pd.testing.assert_frame_equal(given, before)
    assert choice.rows.is_unique and choice.table.y.count() == 40
    assert choice.table.label_chance.sum() == pytest.approx(40)
    assert choice.table.label_chance.min() >= 0.2 * 40 / 300
    assert choice.rows.equals(ppci.choose(given, budget=40, **ATE).rows)
    assert not choice.rows.equals(ppci.choose(given, budget=40, seed=1, **ATE).rows)


def test_over_three_waves_each_row_counts_once_on_average():
    """S / π has mean one in every kind of row, the noisiest too."""
    full = trial(600, sd=lambda rows: np.exp(rows.z))
    kind = pd.qcut((full.y - full.x - full.d).abs(), 3, labels=False) + 3 * full.d
    counts = []
    for seed in range(40):
        table = waves(full, [40, 60, 60], seed=seed, **ATE, **QUICK)[1]
        assert table.y.count() == 160
        counts.append((table.y.notna() / table.label_chance).groupby(kind).mean())
    counts = pd.DataFrame(counts)
    assert (np.abs(counts.mean() - 1) < 3.5 * counts.sem()).all() and counts.sem().max() < 0.08


def test_two_uniform_waves_are_one():
    table = waves(trial(500), [20, 30], uniform_share=1, **MEAN)[1]
    np.testing.assert_allclose(table.label_chance, 0.1)


def test_the_last_wave_takes_all_that_is_left():
    choice, table = waves(trial(100), [60, 500], **MEAN, **QUICK)
    assert len(choice.rows) == 40 and (table.label_chance == 1).all()
    with pytest.raises(ppci.InputError, match="nothing to label"):
        ppci.choose(table, budget=5, **MEAN)


def test_clusters_are_drawn_whole_within_the_budget():
    full = trial(3000).assign(school=np.random.default_rng(0).integers(300, size=3000))
    choice, table = waves(full, [200, 300], cluster="school", **ATE, **QUICK)
    schools = table.groupby("school")
    assert (schools.label_chance.nunique() == 1).all()
    assert set(schools.y.count() / schools.size()) == {0, 1}
    assert 270 < len(choice.rows) <= 300


def test_handpicked_labels_stand_for_themselves_alone():
    full = trial(4000)
    table = full.assign(y=full.y.where(full.y.rank() > 3700))
    choice = ppci.choose(table, budget=400, **MEAN)
    assert "probabilities behind 300 existing labels are unknown" in " ".join(str(choice).split())
    assert (choice.table.label_chance[table.y.notna()] == 1).all()
    fit = ppci.analysis.analyse(filled(choice, full), **MEAN)
    assert abs(fit.estimate - full.y.mean()) < 3 * fit.se < 0.25


def test_a_random_pilot_keeps_its_chances():
    full = trial(1000)
    table = full.assign(y=full.y[:100], p=0.1)
    for labeling in (0.1, "p"):
        choice = ppci.choose(table, budget=100, labeling=labeling, uniform_share=1, **MEAN)
        np.testing.assert_allclose(choice.table.label_chance, 0.2)
    with pytest.raises(ppci.InputError, match="add up to 500 labels, and there are 100"):
        ppci.choose(table, budget=100, labeling=0.5, **MEAN)


def test_rows_that_arrive_later_get_their_chance():
    full = trial(2000)
    early = waves(full[:1000], [100], **MEAN)[1]
    table = pd.concat([early, hidden(full[1000:])])
    choice = ppci.choose(table, budget=300, **MEAN, **QUICK)
    assert choice.table.label_chance[1000:].mean() == pytest.approx(0.2, abs=0.02)
    assert np.sum(choice.rows >= 1000) == pytest.approx(200, abs=25)


@pytest.mark.parametrize("labeling", ["auto", "label_chance"])
def test_skipped_rows_are_named_after_any_sorting_and_saving(tmp_path, labeling):
    choice, table = waves(trial(), [200], **ATE)
    table.loc[choice.rows[:2], "y"] = np.nan
    table.sort_values("x").to_csv(tmp_path / "table.csv", index=False)
    with pytest.warns(ppci.PPCIWarning, match="Of the 200 chosen rows, 2 have no label"):
        ppci.estimate(tmp_path / "table.csv", labeling=labeling, **ATE, **QUICK)


def test_a_half_finished_wave_is_a_smaller_one():
    choice, table = waves(trial(), [400], **ATE)
    table.loc[choice.rows[200:], "y"] = np.nan
    with pytest.warns(ppci.PPCIWarning, match="200 have no label"):
        fit = ppci.estimate(table, **ATE, **QUICK)
    halved = table.assign(label_chance=table.label_chance / 2).drop(columns="label_chosen")
    same = ppci.estimate(halved, labeling="label_chance", **ATE, **QUICK)
    assert [fit.estimate, fit.se] == pytest.approx([same.estimate, same.se], rel=1e-6)


def test_skipped_rows_come_first_in_the_next_wave():
    full = trial()
    first, table = waves(full, [100], **ATE)
    table.loc[first.rows[:10], "y"] = np.nan
    with pytest.warns(ppci.PPCIWarning, match="The first 10 of the rows to label"):
        second = ppci.choose(table, budget=60, **ATE, **QUICK)
    assert {*second.rows[:10]} == {*first.rows[:10]} and len(second.rows) == 60
    assert second.table.label_chance.sum() == pytest.approx(150, abs=1)
    assert ppci.estimate(filled(second, full), **ATE, **QUICK).n_labeled == 150


def test_labels_outside_the_draw_are_left_out_and_named():
    full = trial()
    table = waves(full, [200], **MEAN)[1]
    clean = ppci.estimate(table, **MEAN, **QUICK)
    more = table.assign(y=table.y.fillna(full.y.where(full.y > 2)))
    with pytest.warns(ppci.PPCIWarning, match="that the draw did not choose"):
        assert ppci.estimate(more, **MEAN, **QUICK).estimate == clean.estimate
    assert more.y.count() > 300


@pytest.mark.parametrize("digits", [20, 6])
def test_the_chances_are_used_unasked_or_their_neglect_is_named(digits):
    table = waves(trial(), [300], **ATE)[1].round({"label_chance": digits})
    asked = ppci.estimate(table, labeling="label_chance", **MEAN, **QUICK)
    assert ppci.estimate(table, **MEAN, **QUICK).estimate == asked.estimate
    for own, options in ((table.dropna(), {}), (table.assign(p=0.15), {"labeling": "p"})):
        fit = ppci.analysis.analyse(own, **options, **MEAN, **QUICK)
        assert "unequal chances in 'label_chance'" in fit.warnings[0]


def test_a_draw_of_clusters_is_remembered():
    table = waves(trial().assign(school=np.arange(2000) // 5), [300], cluster="school", **MEAN)[1]
    table = filled(ppci.choose(table, budget=50, covariates=["x"], **MEAN, **QUICK), trial())
    with pytest.warns(ppci.PPCIWarning, match="drawn as whole clusters"):
        ppci.estimate(table, covariates=["x"], **MEAN, **QUICK)
    assert ppci.estimate(table, cluster="school", **MEAN, **QUICK).warnings == []


def test_with_every_label_the_chances_play_no_part():
    full = trial(treated=0.3)
    table = ppci.choose(hidden(full), budget=100, **ATE).table.assign(y=full.y)
    plain = ppci.estimate(full, **ATE, **QUICK)
    for labeling in ("auto", "label_chance"):
        assert ppci.estimate(table, labeling=labeling, **ATE, **QUICK).ci == plain.ci


@pytest.mark.parametrize("values", [("ann", None), ("ann", "nobody"), (True, False), (1, 0)])
def test_a_record_of_the_labeling_does_not_reach_the_chances(values):
    table = waves(trial(), [200], **ATE)[1]
    noted = table.assign(coder=np.where(table.y.notna(), *values))
    plain, with_it = (ppci.choose(own, budget=100, **ATE, **QUICK) for own in (table, noted))
    assert plain.table.label_chance.equals(with_it.table.label_chance)


def test_costs_that_follow_the_arm_are_no_covariate():
    table = hidden(trial()).assign(price=lambda rows: 1 + 3 * rows.d + rows.z.abs() / 9)
    chance = ppci.choose(table, budget=300, cost="price", **ATE).table.label_chance
    assert (chance.groupby(table.d).std() / chance.groupby(table.d).mean()).max() < 0.2


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (None, {"budget": None}, "Give budget="),
        (None, {"budget": 0}, "budget= must be a number above zero"),
        (None, {"budget": 0.5}, "too small"),
        (None, {"uniform_share": 0}, "from 0.05 to 1"),
        (None, {"aim": "best"}, "'first' or 'all'"),
        (None, {"cost": "x"}, "not above zero"),
        (None, {"cost": 50}, "the dearest costs 50"),
        (None, {"target": "labeled"}, "one table"),
        (None, {"budgett": 3}, "no option 'budgett'"),
        (None, {"estimand": ppci.ATE("dd")}, "no column 'dd'"),
        (None, {"estimand": ppci.Coefficients(["x"]), "per": "x"}, "is not a mean"),
        (lambda rows: rows.set_axis([7] * len(rows)), {}, "reset_index"),
        (lambda rows: rows[:0], {}, "no rows"),
        (lambda rows: rows.assign(d=rows.d[1:]), {}, "treatment, and has missing values"),
        (lambda rows: rows.assign(label_chance=0.3), {}, "add up to 90 labels, and there are 0"),
    ],
)
def test_refusals(change, options, message):
    table = (change or (lambda rows: rows))(hidden(trial(300)))
    with pytest.raises(ppci.InputError, match=message):
        ppci.choose(table, **{"budget": 20, **ATE, **options})
