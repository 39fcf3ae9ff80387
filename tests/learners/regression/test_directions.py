"""Many columns that act through a few directions, of any shape."""

import numpy as np
import pytest
from scipy.special import expit

import ppci_nb as ppci
from ppci_nb.learners.regression.adaptive import Adaptive
from ppci_nb.learners.regression.adaptive.pursuit import Pursuit, Ridge, Space
from tests.learners.regression.fits import training_of, world

COLUMNS = 30
AXES = np.linalg.qr(np.random.default_rng(0).normal(size=(COLUMNS, 2)))[0]
SHAPES = {
    "a valley, which has no trend": lambda u, v: 2 * np.abs(u),
    "a wave": lambda u, v: 1.5 * np.sin(2 * u),
    "a jump": lambda u, v: 2.5 * (u > 0.4),
    "a product of two": lambda u, v: 1.5 * u * v,
}


def along(rows):
    return (rows.filter(like="x").to_numpy() @ AXES).T


def pursuit_of(x, y):
    ones = np.ones((1, len(y)))
    return Pursuit(Space.of(x.T, np.arange(x.shape[1])), y, ones[0], ones, np.zeros(1), ones)


@pytest.mark.parametrize("shape", SHAPES)
def test_the_regression_learns_it(shape):
    (rows, rng), (fresh, _) = world(2500, 1, COLUMNS), world(2000, 2, COLUMNS)
    training = training_of(rows.assign(y=SHAPES[shape](*along(rows)) + rng.normal(size=2500)))
    fit, truth = Adaptive().fit(training, 0), SHAPES[shape](*along(fresh))
    assert "dense directions" in fit.description
    assert np.mean((fit(training.layout.encode(fresh)) - truth) ** 2) < 0.15 * truth.var()


@pytest.mark.parametrize("seed", range(5))
def test_neither_noise_nor_a_line_passes_for_a_direction(seed):
    rows, rng = world(1000, seed, COLUMNS)
    training = training_of(rows.assign(y=seed * along(rows)[0] + rng.standard_t(3, 1000)))
    assert "dense directions" not in Adaptive().fit(training, 0).description


def test_the_gradient_is_that_of_the_loss():
    rng = np.random.default_rng(3)
    x = rng.normal(size=(600, 6))
    pursuit = pursuit_of(x, np.cos(x.sum(axis=1) / 2) + 0.1 * rng.normal(size=600))
    axis, step = np.linalg.qr(rng.normal(size=(6, 2)))[0].T
    above, below = (pursuit._fit([Ridge(axis + h * step)]).squares for h in (0.01, -0.01))
    slope = pursuit._fit([Ridge(axis)]).gradients[0] @ step
    assert (above - below) / 0.02 == pytest.approx(slope, rel=0.03)


def test_an_effect_is_rid_of_a_confounder_that_no_single_column_shows():
    rows, rng = world(4000, 4, COLUMNS)
    valley = np.abs(along(rows)[0])
    rows["d"] = rng.binomial(1, 0.05 + 0.9 * expit(2 * (valley - 0.8)))
    rows["y"] = rows.d + 3 * valley + rng.normal(size=4000)
    fit, linear = (
        ppci.estimate(rows, outcome="y", estimand=ppci.ATE("d"), **options)
        for options in ({}, {"regression": "linear", "riesz": "linear"})
    )
    assert abs(fit.estimate - 1) < 3 * fit.se < 0.15 and linear.estimate > 1.8
