"""Differences and other functions of a table, against closed forms and the covariance."""

import json
import pickle
from functools import cache

import numpy as np
import pytest
from scipy import stats

import ppci_nb as ppci
from ppci_nb.analysis import analyse
from tests.report.paper.fits import QUICK, fit, one_line, study


@cache
def by(column, outcome="y"):
    rows = study().assign(rank=1 + study().school % 3, year=2020 + study().coin)
    return analyse(
        rows.assign(old=rows.age > 0), **QUICK | {"outcome": [*outcome.split()], "by": column}
    )


def rows_of(difference):
    return difference.to_dict()["rows"]


def test_a_difference_has_the_variance_of_the_covariance_and_students_test():
    result = fit("everything")
    found = result.difference("east", "west", level=0.9)
    a, b = (result.table.group.tolist().index(side) for side in ("east", "west"))
    table, covariance = result.table, result.covariance.to_numpy()
    estimate = table.estimate[a] - table.estimate[b]
    se = np.sqrt(covariance[a, a] + covariance[b, b] - 2 * covariance[a, b])
    law = stats.t(result._records["table"]["df"][[a, b]].min())
    assert (found.estimate, found.se) == pytest.approx((estimate, se), rel=1e-12)
    assert found.ci == pytest.approx(estimate + se * law.ppf([0.05, 0.95]))
    assert found.p_value == pytest.approx(2 * law.sf(abs(estimate) / se))
    assert found.name == "1 vs 0: east − west"
    assert list(found.table) == list(table) and found.table.p_value[0] == found.p_value


def test_the_difference_of_the_arms_is_the_effect():
    result = fit("plain")
    found = result.difference("mean at d = 1", "mean at d = 0")
    assert [found.estimate, found.se, *found.ci] == pytest.approx(
        [result.estimate, result.se, *result.ci]
    )


def test_two_outcomes_give_the_paired_test():
    rows = study()
    means = {"outcome": ["y", "y_hat"], "estimand": ppci.Mean(), "covariates": []}
    found = analyse(rows, **QUICK | means).difference("y", "y_hat")
    assert found.estimate == pytest.approx((rows.y - rows.y_hat).mean(), abs=1e-3)
    assert found.se == pytest.approx(stats.sem(rows.y - rows.y_hat), rel=0.03)


def test_numbers_are_groups_or_positions():
    assert rows_of(by("year").difference(2021, 2020)) == [6, 3]
    assert rows_of(by("year").difference(1, -1)) == [1, 8]
    assert rows_of(by("old").difference(True, False)) == [6, 3]
    assert rows_of(by("old").difference(1, 0)) == [1, 0]
    result = by("rank")
    with pytest.raises(ppci.InputError, match=r"{'group': 1} or {'position': 1}") as error:
        result.difference(1, 2)
    assert error.value.code == "ambiguous-row"
    for a, b in (("1", "2"), ({"group": 1}, {"group": 2}), ({"group": 1}, 2), (1.0, 2.0)):
        assert rows_of(result.difference(a, b)) == [3, 6]
    assert result.difference("1", "2").name == "1 vs 0: (rank = 1) − (rank = 2)"
    assert rows_of(result.difference({"position": 1}, 2)) == [1, 2]


def test_several_names_single_out_a_row():
    result = by("side", "y visits")
    assert result.difference("east", "west").name == "y, 1 vs 0: east − west"
    assert rows_of(result.difference("visits", "y")) == [9, 0]
    assert rows_of(result.difference(("visits", "east"), ("west", "visits"))) == [12, 15]
    with pytest.raises(ppci.InputError, match="fits the rows 1 and 10"):
        result.difference("mean at d = 1", "mean at d = 0")
    times = fit("did").table["at"].tolist()
    found = fit("did").difference({"at": 1}, ("event time", 0))
    assert rows_of(found) == [times.index(1), times.index(0)]
    assert rows_of(fit("classes").difference("happy", "calm")) == [1, 0]


def test_with_draws_the_test_agrees_with_the_interval():
    result = analyse(study()[:300], **QUICK | {"by": "side"})
    values, errors = result.table.estimate.to_numpy(), result.table.se.to_numpy()
    skewed = np.random.default_rng(0).exponential(size=(2, 500, len(values))) - 1
    draws = {"table": values + errors * skewed, "sampler": "nuts"}
    result._facts.records = result._records | {"posterior": draws}
    found, drawn = result.difference("east", "west"), draws["table"].reshape(-1, len(values))
    assert found.ci == pytest.approx(np.quantile(drawn[:, 3] - drawn[:, 6], [0.025, 0.975]), 0.02)
    for end in found.ci:
        assert result.combine(lambda t: t[3] - t[6], null=end).p_value == pytest.approx(0.05)


def test_errors_that_cancel_reject_nothing():
    assert fit("plain").combine(lambda t: t[0] - (t[1] - t[2]) + 1e-15).p_value == 1


def test_it_survives_saving_and_pickling_and_shows_itself(tmp_path):
    fit("everything").save(tmp_path / "fit.nc")
    loaded = ppci.load(tmp_path / "fit.nc")
    ratio = loaded.combine(lambda t: t[1] / t[2], null=1, name="<b>$x_1$")
    again = pickle.loads(pickle.dumps(ratio))
    assert again == ratio and again.to_latex() == ratio.to_latex()
    assert json.loads(json.dumps(again.to_dict(), allow_nan=False))["null"] == 1
    assert "<b>$" not in again._repr_html_() and "against 1" in one_line(str(again))
    again.plot(width=3.3).canvas.draw()
    assert loaded.difference("east", "west") == fit("everything").difference("east", "west")


def test_warnings_reach_every_display():
    with pytest.warns(ppci.PPCIWarning, match="no end on one side"):
        found = fit("quantiles").difference(0.999, 0.5)
    both = ppci.compare({"spread": found, "ATE": fit("plain")})
    for shown in (str(found), found.to_markdown(), found._repr_html_(), both.to_latex()):
        for warning in (*found.warnings, *fit("quantiles").warnings):
            assert warning[-30:] in one_line(shown)


def test_a_comparison_takes_it_beside_results():
    found = fit("everything").difference("east", "west", level=0.9)
    both = ppci.compare({"fit": fit("everything"), "gap": found})
    last = both.table.iloc[-1]
    assert (last.model, last.estimand, last.level, last.low) == (
        *("gap", "Difference", 0.9),
        found.ci[0],
    )
    assert "east − west" in both.to_markdown() and "90% confidence" in str(both)
    assert [axes.lines[0].get_xdata()[0] for axes in both.plot().axes][1] == found.estimate


def test_bad_input():
    result = fit("everything")
    for a, b, words in (
        ("easst", "west", "Did you mean 'east'"),
        (0, 9, "from 0 to 8"),
        (None, 1, "a= cannot be None"),
        ((), 1, "cannot be"),
        (("east", "west"), 1, "cannot be"),
        ({"grup": "east"}, 1, "Did you mean 'group'"),
        ("east", 3, "both row 3"),
    ):
        with pytest.raises(ppci.InputError, match=words):
            result.difference(a, b)
    for options in ({"null": "1"}, {"name": 3}, {"level": 95}):
        with pytest.raises(ppci.InputError, match=f"{next(iter(options))}= must be"):
            result.combine(sum, **options)
