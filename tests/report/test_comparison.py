"""Results side by side keep their own numbers, units and warnings."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest

import ppci_nb as ppci
from tests.report.paper.fits import KINDS, compared, fit, one_line
from tests.report.paper.reading import number, parsed, pieces


def by_name(comparison):
    rows, paragraphs = parsed(comparison.to_markdown(digits=4))
    return {row[0]: row[1:] for row in rows if row[0]}, " ".join(paragraphs)


def test_the_table_has_every_row_of_every_result():
    both = compared(*KINDS)
    for kind, rows in both.table.groupby("model"):
        own = fit(kind).table
        pd.testing.assert_frame_equal(rows[own.columns].reset_index(drop=True), own, False)
        assert set(rows.level) == {fit(kind).level}
    assert list(both.summary().estimate) == [fit(kind).estimate for kind in KINDS]
    rows = both.table.set_index("model")
    assert list(rows.loc["outcomes", "n_labeled"]) == [900] * 3 + [500] * 3
    assert list(rows.loc["odds", "scale"]) == ["odds ratio", "outcome", "outcome"]
    assert len(json.loads(json.dumps(both.to_dict(), allow_nan=False))["table"]) == len(rows)


def test_regressions_line_up_by_term():
    rows, notes = by_name(compared("short", "long"))
    assert list(rows)[:4] == ["d", "age", "income", "Intercept"]
    assert rows["income"][0] == ""
    assert number(rows["d"][1]) == pytest.approx(fit("long").table.estimate[1], abs=1e-4)
    assert rows["Labeled rows"] == ["300", "900"] and rows["Unlabeled rows"] == ["600", "0"]
    assert rows["Predictions"] == ["y_hat", "none"]
    assert "Outcome" not in rows and "Outcome: y." in notes and "95% confidence" in notes


def test_what_differs_is_said():
    rows, notes = by_name(compared("plain", "unsplit", "odds", "two tables", "outcomes"))
    assert rows["Outcome"] == ["y", "y", "cured", "y", "y", "visits"]
    assert rows["Estimand"][:3] == ["ATE", "ATT", "ATE (odds ratio)"]
    assert rows["Interval"][:2] == ["95% confidence", "90% confidence"] and "95%" not in notes
    assert rows["Population"][3] == "unlabeled rows"
    assert rows["Effect of d (1 vs 0)"][2] == "" != rows["Odds ratio for d (1 vs 0)"][2]
    assert rows["Mean at d = 1"][1] == ""


def test_warnings_and_open_sets_reach_every_display():
    both = ppci.compare({"<b>one</b>": fit("plain"), "two": fit("weak")})
    (warning,) = fit("weak").warnings
    assert f"two: {warning}" in both.warnings
    for shown in (by_name(both)[1], one_line(str(both)), both._repr_html_(), both.to_latex()):
        assert f"Warning for two: {warning}" in shown
    assert "<b>one</b>" not in both._repr_html_()
    cell = next(row[2] for row in parsed(both.to_markdown(digits=4))[0] if "∞" in row[2])
    wanted = np.ravel(fit("weak").diagnostics["robust_set"])
    assert np.ravel(pieces(cell)) == pytest.approx(wanted, abs=1e-4)


def test_only_like_units_share_an_axis():
    short, long, logistic = (fit(kind).table for kind in ("short", "long", "logistic"))
    figure = compared("short", "logistic", "long").plot()
    drawn = [
        sorted(x for line in axes.lines if line.get_marker() in "osD" for x in line.get_xdata())
        for axes in figure.axes
    ]
    assert drawn == [sorted([*short.estimate[:2], *long.estimate[:3]]), [logistic.estimate[0]]]
    assert "log odds" in figure.axes[1].get_xlabel()
    difference, ratio = compared("plain", "odds").plot().axes
    assert (difference.get_xscale(), ratio.get_xscale()) == ("linear", "log")
    (axes,) = compared("weak").plot().axes
    assert len(axes.collections) == 2 and "has warnings" in axes.get_yticklabels()[0].get_text()


def test_a_large_comparison_says_what_it_leaves_out():
    everything = compared(*KINDS)
    assert "more in .table" in everything.plot().axes[-1].get_xlabel()
    assert ".table has them all" in one_line(str(everything))


def test_saved_results_compare_alike(tmp_path):
    fit("everything").save(tmp_path / "fit.nc")
    again = ppci.compare({"everything": ppci.load(tmp_path / "fit.nc")})
    assert pickle.loads(pickle.dumps(again)).to_latex() == compared("everything").to_latex()


def test_bad_input():
    result = fit("plain")
    for fits, words in (
        ([result, result], "dict of results"),
        (result, "dict of results"),
        ({}, "nothing to compare"),
        ({"a": result, "b": "b.nc"}, "'b' is a str. Open a saved result with ppci.load"),
        ({"a": result.table}, "'a' is a DataFrame"),
        ({1: result, "1": result}, "name of its own"),
    ):
        with pytest.raises(ppci.InputError, match=words):
            ppci.compare(fits)
