"""Score matching along a bridge, against density ratios that are known."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.dummy import DummyRegressor

import ppci_nb as ppci
from ppci_nb.analysis import analyse


@pytest.mark.parametrize(
    ("shift", "spread", "dictionary"), [(1.5, 1, "linear"), (0.5, 0.7, "polynomial")]
)
def test_the_log_ratio_of_two_normal_laws(shift, spread, dictionary):
    rng = np.random.default_rng(0)
    labeled, target = (pd.DataFrame(rng.normal(size=(8000, 2)), columns=["x", "z"]) for _ in "ab")
    target["x"] = shift + spread * target.x
    bridge = ppci.dictionaries.Infinitesimal(dictionary)
    model = ppci.RieszRegression(ppci.Mean(), dictionary=bridge, target="unlabeled")
    model.fit(labeled, unlabeled=target)
    at = pd.DataFrame({"x": np.linspace(-0.5, 1.8, 9), "z": 0.0})
    truth = at.x**2 / 2 - ((at.x - shift) / spread) ** 2 / 2 - np.log(spread)
    np.testing.assert_allclose(np.log(model.predict(at)), truth, atol=0.15)


@pytest.mark.parametrize("estimand", [ppci.ATE("d"), ppci.ATT("d")])
def test_the_weights_alone_remove_confounding(estimand):
    rng = np.random.default_rng(0)
    x = rng.normal(size=6000)
    d = rng.random(6000) < expit(0.8 * x - 0.5)
    rows = {"x": x, "d": d, "y": 2 * x + d + rng.normal(size=6000)}
    options = {"regression": DummyRegressor(), "riesz": "infinitesimal"}
    assert analyse(rows, outcome="y", estimand=estimand, **options).estimate == pytest.approx(
        1, abs=0.15
    )


def test_what_is_no_density_ratio_is_refused():
    rows = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 3)), columns=[*"xdy"])
    with pytest.raises(ppci.InputError, match="fits density ratios"):
        analyse(rows, outcome="y", estimand=ppci.AME("d"), riesz="infinitesimal")
    with pytest.raises(ppci.InputError, match="learns its own"):
        ppci.dictionaries.Infinitesimal("forest")
