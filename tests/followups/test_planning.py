"""Plans, against closed forms and against real analyses of the planned size."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ppci_nb as ppci
from ppci_nb.followups.planning import PowerInputs
from ppci_nb.report.planning import Plan
from tests.core.strata import Strata, draw

A, B = 4.0, 9.0
SAME = PowerInputs(
    0.3, 0.95, 500, 2000, np.inf, A, B, B, 0.2, True, False, False, False, True, 600.0
)
SHIFTED = replace(SAME, kappa=0.0, pooling=False, shifted=True, labels_worth=None)


def alike(size=600):
    rows = draw(size)
    return rows.assign(seen=np.arange(size) % 3 == 0)


def planned_se(fit, *sizes):
    return fit.plan(*sizes).summary().se.item()


def test_width_and_power_follow_the_efficiency_bound():
    frame = Plan.of(SAME, [100, 900], [0, 7000], effect=-0.25, level=0.9).summary()
    se = np.sqrt(A / frame.n_labeled + B / (frame.n_labeled + frame.n_unlabeled))
    np.testing.assert_allclose(frame.width, 2 * stats.norm.ppf(0.95) * se)
    power = stats.ncx2.sf(stats.chi2.ppf(0.9, 1), 1, (0.25 / se) ** 2)
    np.testing.assert_allclose(frame.power, power)
    np.testing.assert_allclose(frame.detectable, stats.norm.ppf([0.95, 0.8]).sum() * se)


def test_the_labels_needed_are_the_fewest_that_suffice():
    plan = Plan.of(SAME, n_unlabeled=0, effect=0.2, power=0.9, width=0.1)
    z = stats.norm.ppf([0.975, 0.9])
    assert plan.labels_for_power == np.ceil((A + B) * (z.sum() / 0.2) ** 2)
    assert plan.labels_for_width == np.ceil((A + B) * (2 * z[0] / 0.1) ** 2)
    out_of_reach = Plan.of(SHIFTED, width=0.1)
    assert out_of_reach.labels_for_width is None
    assert "no number of labels" in out_of_reach.to_dict()["finding"]


def test_the_best_split_is_the_square_root_rule():
    costs = {"budget": 1e6, "cost_labeled": 20, "cost_unlabeled": 0.5}
    best = Plan.of(SAME, **costs).best
    share = best.n_labeled / (best.n_labeled + best.n_unlabeled)
    assert share == pytest.approx(np.sqrt(A * 0.5 / (B * 19.5)), rel=1e-3)
    assert 1e6 - 0.5 < 20 * best.n_labeled + 0.5 * best.n_unlabeled <= 1e6
    best = Plan.of(SHIFTED, **costs).best
    assert best.n_labeled / best.n_unlabeled == pytest.approx(np.sqrt(A * 0.5 / (B * 20)), rel=1e-3)


def test_dear_unlabeled_rows_are_not_bought_and_rows_in_hand_are_kept():
    costs = {"budget": 3000, "cost_labeled": 1, "cost_unlabeled": 0.9}
    fresh, grown = Plan.of(SAME, **costs).best, Plan.of(SAME, **costs, extend=True).best
    assert (fresh.n_labeled, fresh.n_unlabeled) == (3000, 0)
    assert (grown.n_labeled, grown.n_unlabeled) == (3500, 2000)


@pytest.mark.parametrize("layout", ["one table", "two tables"])
@pytest.mark.parametrize("options", [{}, {"predictions": "guess"}, {"weights": "w"}])
def test_a_plan_predicts_the_analysis_of_copied_rows(layout, options):
    rows = alike()
    fit = Strata(rows, layout, options).fit()
    assert planned_se(fit, 200, 400) == pytest.approx(fit.se)
    grown = pd.concat([rows[rows.seen]] * 2 + [rows[~rows.seen]] * 5, ignore_index=True)
    actual = Strata(grown, layout, options).fit().se
    assert planned_se(fit, 400, 2000) == pytest.approx(actual, rel=0.03)


def test_unlabeled_rows_are_worth_the_labels_that_would_match_them():
    rows = alike()
    both, alone = Strata(rows, "two tables", {}).fit(), Strata(rows[rows.seen], "labeled", {}).fit()
    matching = 200 + both.plan().labels_worth
    assert alone.se * np.sqrt(200 / matching) == pytest.approx(both.se, rel=0.02)
    assert alone.plan().labels_worth is None
    assert planned_se(alone, 200, 400) == pytest.approx(both.se, rel=0.02)


def test_under_shift_the_target_stays_fixed_and_no_gain_is_quoted():
    rows = draw(600)
    rows["seen"] = np.random.default_rng(1).random(600) < 0.15 + 0.6 * rows.x
    fit = Strata(rows, "two tables", {}).fit()
    grown = pd.concat([rows[rows.seen]] * 6 + [rows[~rows.seen]], ignore_index=True)
    actual = Strata(grown, "two tables", {"target": fit.kappa}).fit()
    assert planned_se(fit, actual.n_labeled) == pytest.approx(actual.se, rel=1e-6)
    assert fit.plan().labels_worth is None
    assert "held fixed" in " ".join(fit.plan().to_dict()["assumptions"])
    with pytest.raises(ppci.InputError, match="target population consists of them"):
        fit.plan(n_unlabeled=0)


def test_clusters_that_span_both_samples_grow_together():
    fit = Strata(alike(), "one table", {"cluster": "site"}).fit()
    now, grown = fit.plan([200, 800]).summary().itertuples()
    assert (now.width, grown.se) == pytest.approx((fit.ci[1] - fit.ci[0], fit.se / 2))
    assert grown.n_unlabeled == 1600
    assert grown.width < now.width / 2  # More clusters bring degrees of freedom too.
    with pytest.raises(ppci.InputError, match="share clusters"):
        fit.plan(400, 400)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"n_labeled": 3}, "whole number of rows from 10"),
        ({"n_labeled": 100.5}, "whole number"),
        ({"n_labeled": []}, "whole number"),
        ({"n_unlabeled": "many"}, "whole number"),
        ({"effect": 0}, "other than 0"),
        ({"power": 80}, "power= must be a probability"),
        ({"width": -1}, "positive"),
        ({"budget": 100}, "also needs cost_labeled= and cost_unlabeled="),
        ({"extend": True}, "also needs budget="),
        ({"budget": 5, "cost_labeled": 1, "cost_unlabeled": 1}, "does not buy"),
        ({"budget": 50, "cost_labeled": 1, "cost_unlabeled": 0}, "positive"),
    ],
)
def test_bad_values_are_refused(keywords, message):
    with pytest.raises(ppci.InputError, match=message):
        Plan.of(SAME, **keywords)


@pytest.mark.parametrize(("outlook", "panels"), [(SAME, 2), (replace(SAME, is_effect=False), 1)])
def test_it_shows_itself_with_ticks_that_do_not_crowd(outlook, panels):
    plan = Plan.of(outlook, 600, 600)
    assert "worth 600 more labels" in " ".join(repr(plan).split())
    assert "<table" in plan._repr_html_()
    json.dumps(plan.to_dict(), allow_nan=False)
    axes = plan.plot().axes
    assert len(axes) == panels
    assert 2 <= len(axes[0].get_xticklabels(which="both")) <= 5


def test_with_a_fixed_total_each_label_leaves_one_fewer_unlabeled():
    plan = Plan.of(SAME, width=0.35, total=2500)
    frame = plan.summary()
    assert list(frame.n_labeled) == [500, 1000, 2000, 2500]
    np.testing.assert_allclose(frame.se, np.sqrt(A / frame.n_labeled + B / 2500))
    assert plan.labels_for_width == np.ceil(
        A / ((0.35 / 2 / stats.norm.ppf(0.975)) ** 2 - B / 2500)
    )
    assert plan.plot().axes
    beyond = Plan.of(SAME, width=0.2, total=2500)
    assert (
        beyond.labels_for_width is None and "labeling all 2,500 rows" in beyond.to_dict()["finding"]
    )


def test_one_table_is_told_that_its_plan_adds_rows():
    assert "total=2500" in Plan.of(replace(SAME, single_table=True)).to_dict()["finding"]


@pytest.mark.parametrize(
    ("outlook", "more"),
    [
        (SAME, {"n_labeled": 3000}),
        (SAME, {"n_unlabeled": 10}),
        (SAME, {"total": 2.5}),
        (SHIFTED, {}),
        (replace(SAME, tied=True), {}),
    ],
)
def test_a_total_that_cannot_be_fixed(outlook, more):
    with pytest.raises(ppci.InputError):
        Plan.of(outlook, **{"total": 2500} | more)
