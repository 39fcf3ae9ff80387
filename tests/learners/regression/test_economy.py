"""Work that the default regression leaves undone, and that this costs it nothing."""

import numpy as np
import pandas as pd
import pytest

import ppci_nb as ppci
from ppci_nb.analysis import prepare
from ppci_nb.learners.regression.adaptive import Adaptive
from ppci_nb.learners.regression.adaptive.search import search
from ppci_nb.learners.regression.evidence import FREE, Moments, maximise_evidence
from tests.learners.regression.fits import training_of, world

GRAM = "ppci_nb.learners.regression.adaptive.gram"


def test_an_exact_fit_is_not_searched_for_patterns_in_its_rounding():
    rows, rng = world(1500, 0, 12)
    rows["x11"] = rng.integers(40, size=1500)
    training = training_of(rows.assign(y=rows.x0 - rows.x11))
    fit = Adaptive().fit(training, 0)
    assert fit.description == "penalised linear"
    np.testing.assert_allclose(fit(training.labeled.points), training.labeled.y, atol=1e-3)


@pytest.mark.parametrize("noise", [1.0, 0.1, 1e-3])
def test_single_precision_changes_nothing_that_matters(monkeypatch, noise):
    rows, rng = world(1500, 1, 8)
    y = np.sin(rows.x0) * (noise > 0.01) + rows.x1 * rows.d + noise * rng.normal(size=1500)
    training = training_of(rows.assign(y=y))
    exact = search(training).smoother
    monkeypatch.setattr(f"{GRAM}._MANY_CELLS", 0)
    rounded = search(training).smoother
    assert (exact.gram.is_rounded, rounded.gram.is_rounded) == (False, noise > 0.01)
    assert np.std(rounded.eta - exact.eta) < 0.15 * noise


def test_rough_tuning_still_learns_the_noise_and_the_penalty():
    rng = np.random.default_rng(2)
    x = np.column_stack([np.ones(900), rng.normal(size=(900, 200))])
    y = x @ rng.normal(0, 0.05, 201) + 0.5 * rng.normal(size=900)
    given = Moments(x.T @ x, x.T @ y, y @ y, 900), np.array([FREE, *[1] * 200]), np.ones(2), 3.0
    fine, rough = maximise_evidence(*given), maximise_evidence(*given, is_rough=True)
    assert rough.noise == pytest.approx(fine.noise, rel=0.03)
    assert rough.df[1] == pytest.approx(fine.df[1], rel=0.1)


def test_large_categories_share_their_indicators_and_every_level_is_still_adjusted_for():
    rng, size = np.random.default_rng(3), 6000
    levels = rng.integers(80, size=(3, size))
    cause = rng.normal(size=(3, 80))[np.arange(3)[:, None], levels].sum(axis=0)
    rows = pd.DataFrame(np.char.add("c", levels.T.astype(str)), columns=[*"abc"])
    rows["d"] = rng.binomial(1, 0.5 + 0.3 * np.tanh(cause))
    rows["y"] = rows.d + cause + rng.normal(size=size)
    ask = {"outcome": "y", "estimand": ppci.ATE("d")}

    def width(**models):
        return len(prepare(rows, **ask, **models).designs[0].study.layout.features)

    assert width() <= 64 and width(regression="linear") == 3 * 79
    fit = ppci.estimate(rows, **ask)
    assert abs(fit.estimate - 1) < 3 * fit.se < 0.12
