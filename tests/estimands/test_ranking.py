import numpy as np
import pandas as pd
import pytest

import ppci_nb as ppci
from ppci_nb.analysis import analyse
from tests.estimands.judged import answers, codes


def rank(data, estimand=None, **options):
    options = {"outcome": "y", "predictions": "judge", "covariates": []} | options
    return analyse(data, estimand=estimand or ppci.Ranking("system", "item"), **options)


def test_with_every_label_it_has_the_means_and_the_paired_errors():
    data = answers(labeled=1)
    result, wide = rank(data), data.pivot(index="item", columns="system", values="y")
    np.testing.assert_allclose(result.table.estimate, wide.mean())
    np.testing.assert_allclose(result.table.se, wide.sem(), rtol=1e-6)
    assert result.difference("s1", "s0").se == pytest.approx((wide.s1 - wide.s0).sem(), rel=1e-6)
    unpaired = rank(data, ppci.Ranking("system")).difference("s1", "s0").se
    assert unpaired == pytest.approx(np.hypot(wide.s1.sem(), wide.s0.sem()), rel=1e-6)


def test_the_judges_favourite_does_not_win():
    result = rank(answers(systems=3))
    assert result.diagnostics["ranking"].player.tolist() == ["s2", "s1", "s0"]
    bias = result.diagnostics["judge_bias"].set_index("group").bias
    np.testing.assert_allclose(bias, [1, 0, 0], atol=0.15)
    assert "s2 is the best" in repr(result) and not result.warnings
    lowest = rank(answers(systems=3), ppci.Ranking("system", "item", best="lowest"))
    assert lowest.diagnostics["ranking"].player[1] == "s0"


def test_intervals_and_ranks_cover():
    covers, holds = [], []
    for seed in range(40):
        result = rank(answers(seed, items=80, step=0.1), regression="linear")
        table, ranks = result.table, result.diagnostics["ranking"].sort_values("player")
        covers += list((table.low <= 0.1 * table.index) & (0.1 * table.index <= table.high))
        holds.append(
            np.all((ranks.best_rank <= [5, 4, 3, 2, 1]) & (ranks.worst_rank >= [5, 4, 3, 2, 1]))
        )
    assert np.mean(covers) > 0.88 and np.mean(holds) > 0.9


def test_labels_that_follow_the_judge_are_weighted_back():
    data = answers(items=1500, systems=2)
    chance = np.where(data.judge > 0.5, 0.5, 0.1)
    data["y"] = data.truth.where(np.random.default_rng(1).random(len(data)) < chance)
    for options in ({}, {"labeling": "chance"}):
        table = rank(data.assign(chance=chance), **options).table
        np.testing.assert_allclose(table.estimate, data.groupby("system").truth.mean(), atol=0.05)


def test_slices_have_their_own_ranks_in_the_report_and_the_paper(tmp_path):
    data = answers().assign(topic=lambda rows: np.where(rows.item % 2, "law", "<b>maths</b>"))
    result = rank(data, by="topic")
    assert result.diagnostics["ranking_by_group"].loc["law"].player[1] == "s4"
    lines = result.to_markdown().splitlines()
    assert "Rank" in lines[2] and "s4" in lines[5] and sum("| s" in line for line in lines) == 15
    assert "<b>maths" not in result.to_html()
    result.save(tmp_path / "fit.nc")
    assert repr(ppci.load(tmp_path / "fit.nc")) == repr(result)


def test_a_system_that_is_always_right_keeps_an_interval_below_one():
    data = answers().assign(y=lambda rows: (rows.y > 0).astype(float).where(rows.y.notna()))
    data.loc[data.y.notna() & (data.system == "s4"), "y"] = 1
    table = rank(data).table
    assert table.high.max() <= 1 and 0.8 < table.low[4] < 0.97


def test_a_system_with_no_labels_is_named():
    data = answers().assign(y=lambda rows: rows.y.where(rows.system != "s3"))
    with pytest.raises(ppci.InputError, match="'s3' has a label") as caught:
        rank(data)
    assert caught.value.code == "no-overlap"


def test_a_repeated_item_and_a_lacking_one_warn():
    data = answers()
    assert codes(rank(pd.concat([data, data[7:8]])).warnings) == ["repeated-items"]
    assert codes(rank(data[(data.system != "s1") | (data.item < 100)]).warnings) == ["uneven-items"]
    assert not rank(pd.concat([data, answers(1)])).warnings


def test_a_judge_that_fails_drops_no_row_and_biases_nothing():
    data = answers(items=1000, systems=2)
    data["judge"] = data.judge.where(data.truth < 1)
    result = rank(data)
    assert "n/a" not in repr(result)
    assert result.n_labeled + result.n_unlabeled == len(data)
    np.testing.assert_allclose(
        result.table.estimate, data.groupby("system").truth.mean(), atol=0.06
    )
    assert result.diagnostics["judges"].missing[0] == pytest.approx(
        data.judge.isna().mean(), abs=0.03
    )


def test_the_best_of_several_judges_is_named():
    data = answers().assign(
        poor=lambda rows: rows.judge + np.random.default_rng(2).normal(0, 2, len(rows))
    )
    assert "Of the 2 judges, judge buys the most" in repr(rank(data, predictions=["poor", "judge"]))


def test_labels_are_chosen_for_every_system_and_blind_to_it():
    data = (
        answers(labeled=0)
        .drop(columns="truth")
        .assign(text=lambda rows: rows.index.astype(str) + "a")
    )
    data.loc[::7, "judge"] = np.nan
    options = {"outcome": "y", "predictions": "judge", "covariates": [], "budget": 200}
    choice = ppci.choose(data, estimand=ppci.Ranking("system"), **options)
    assert data.system[choice.rows].value_counts().min() > 25
