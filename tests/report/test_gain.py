"""The top of the report: the picture of the gain, what would help, and the line on trust."""

import base64
import re
from xml.etree import ElementTree

import numpy as np
import pytest

import ppci_nb as ppci
from ppci_nb.report import gain
from ppci_nb.report.result import Result
from tests.report.studies import fit, observed

ROWS = observed(6000, varying=0.5)
ROWS = ROWS.assign(y=ROWS.y + 8, guess=ROWS.y + np.random.default_rng(5).normal(size=6000) / 2)
FEW = ROWS.assign(y=ROWS.y[:900])
ESTIMANDS = {
    "effect": ppci.ATE("d"),
    "treated": ppci.ATT("d"),
    "lift": ppci.ATE("d", scale="lift"),
    "mean": ppci.Mean(),
    "slope": ppci.Coefficients(["d", "a"]),
}


def words(result):
    return " ".join(str(result).split())


@pytest.mark.parametrize("name", ESTIMANDS)
def test_the_picture_has_what_fits_with_fewer_and_more_labels_give(name):
    asked = {"estimand": ESTIMANDS[name], "covariates": ["a", "b", "c"]}
    result = fit(FEW, predictions="guess", **asked)
    alone, ours, every = gain.intervals(result._records).rows
    refitted, complete = (fit(rows.drop(columns="guess"), **asked) for rows in (FEW[:900], ROWS))
    assert (ours.low, ours.high) == result.ci
    assert (alone.low, alone.high) == pytest.approx(refitted.ci, abs=0.5 * refitted.se)
    assert every.high - every.low == pytest.approx(np.ptp(complete.ci), rel=0.15)
    worth = re.search(r"Your 900 labels are worth about ([\d,]+)", words(result))[1]
    assert float(worth.replace(",", "")) == pytest.approx(900 * (refitted.se / result.se) ** 2, 0.2)
    assert "What would help" not in words(result)


def test_the_three_pictures_show_the_same_intervals():
    result = fit(FEW, predictions="guess")
    rows = gain.intervals(result._records).rows
    lines = [line.get_xdata() for line in result.plot("gain").axes[0].lines]
    assert all(any(list(line) == [row.low, row.high] for line in lines) for row in rows)
    source = re.search(r"svg\+xml;base64,([^\"]+)", result._repr_html_())[1]
    marks = ElementTree.fromstring(base64.b64decode(source))
    bars = [re.fullmatch(r"M(.+) \d+H(.+)", mark.get("d", "")) for mark in marks]
    pixels = [float(end) for bar in bars if bar for end in bar.groups()]
    ends = [end for row in rows for end in (row.low, row.high)]
    assert np.corrcoef(pixels, ends)[0, 1] > 0.9999
    lengths = [len(bar) for bar in re.findall(r"-+o-+|\.{3,}", str(result))]
    assert lengths[0] > lengths[1] > lengths[2]


def test_the_promised_help_is_what_such_a_prediction_gives():
    flat = observed(12_000, varying=0)
    noise = flat.y - flat.a - flat.b - flat.d
    flat = flat.assign(y=flat.y[:3000])
    without = fit(flat)
    promised = re.search(r"narrow the interval by about (\d+)%", words(without))[1]
    guess = noise + np.random.default_rng(7).normal(size=len(flat))
    helped = fit(flat.assign(guess=guess), predictions="guess")
    assert int(promised) == pytest.approx(100 * (1 - helped.se / without.se), abs=3)


def test_each_cause_of_a_small_gain_has_its_own_advice():
    useless = FEW.assign(guess=np.random.default_rng(9).normal(size=len(FEW)))
    assert "Better predictions" in words(fit(useless, predictions="guess"))
    assert "More rows. Only 10%" in words(fit(FEW[:1000], predictions="guess"))


def test_clusters_get_no_forecast_for_every_label():
    result = fit(FEW.assign(school=FEW.index % 60), predictions="guess", cluster="school")
    assert [row.name for row in gain.intervals(result._records).rows][-1] == "With the predictions"


def test_an_older_file_shows_only_the_width_of_labels_alone():
    records = dict(fit(FEW, predictions="guess")._records)
    records["gain"] = {n: records["gain"][n] for n in ("labels_alone", "variance", "predictions")}
    assert re.search(r"Labels alone +\.+ +about [\d.]+ wide", str(Result(records)))


def test_a_warning_stands_above_the_fold_with_its_plot():
    sound = fit(FEW, predictions="guess")
    top, folded = sound._repr_html_().split("<details", 1)
    assert "No check found a problem" in top and "<img" not in folded
    assert '.plot("balance")' in folded and "For the picture" not in sound.to_html()
    warninged = fit(observed(treated=lambda rows, draws: rows.a + draws / 10 > 0))
    top, rest = warninged._repr_html_().split("<details", 1)
    assert "before you rely" in top and "Poor overlap" in top and "No check found" not in top
    assert re.search(r" open>(?:(?!</details>).)*<img", rest, re.DOTALL)


def test_unequal_chances_give_no_width_for_every_label():
    chance = np.where(ROWS.d == 1, 0.4, 0.05)
    is_labeled = np.random.default_rng(0).random(len(ROWS)) < chance
    asked = {"covariates": ["a"], "predictions": "guess", "labeling": "chance"}
    uneven = fit(ROWS.assign(y=ROWS.y.where(is_labeled), chance=chance), **asked)
    assert "Labels alone" in words(uneven) and "If all were labeled" not in words(uneven)
    assert "If all were labeled" in words(fit(FEW.assign(chance=0.15), **asked))
