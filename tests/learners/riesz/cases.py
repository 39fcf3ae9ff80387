"""Small problems whose representer is known."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit

import ppci_nb as ppci
from ppci_nb.losses import BKL, PU, UKL, Generator, Power, Squared

COVARIATES = ["x1", "x2", "x3"]


def covariates(size, seed=0, moved=0.0):
    x = np.random.default_rng([7, seed]).standard_normal((size, 3))
    x[:, 0] += moved
    return pd.DataFrame(x, columns=COVARIATES)


def propensity(rows):
    return 0.1 + 0.8 * expit(rows.x1 - 0.5 * rows.x2 + 0.4 * rows.x3**2 - 0.4)


def treated(size, seed=0):
    rows = covariates(size, seed)
    return rows.assign(d=1 * (np.random.default_rng(seed).random(size) < propensity(rows)))


def inverse_propensity(rows):
    return np.asarray(rows.d / propensity(rows) - (1 - rows.d) / (1 - propensity(rows)))


def dosed(size, seed=0):
    """A normal dose with a standard deviation of 2 around x1."""
    rows = covariates(size, seed)
    return rows.assign(d=rows.x1 + 2 * np.random.default_rng(seed).standard_normal(size))


def gaussian_score(rows):
    return np.asarray(rows.d - rows.x1) / 4


def gaussian_ratio(rows, moved):
    return np.asarray(np.exp(moved * rows.x1 - moved**2 / 2))


def with_outcome(rows):
    """The effect of d is 1 on average, and is confounded."""
    noise = np.random.default_rng(len(rows)).standard_normal(len(rows))
    return rows.assign(y=2 * rows.x1 + np.sin(rows.x2) + rows.d * (1 + rows.x3) + noise)


def error(fitted, truth):
    """Root mean squared error, relative to that of the best constant in each sign."""
    flat = np.where(
        truth > 0, truth[truth > 0].mean(), np.minimum(truth, 0).sum() / max((truth <= 0).sum(), 1)
    )
    return np.sqrt(np.mean((fitted - truth) ** 2) / np.mean((flat - truth) ** 2))


def relative_error(fitted, truth):
    return np.sqrt(np.mean((fitted - truth) ** 2) / np.mean(truth**2))


def weights_for(rows, estimand=None, unlabeled=None, **settings):
    return ppci.RieszRegression(estimand, **settings).fit(rows, unlabeled=unlabeled)


def _generators(xp):
    """Each loss with its generator g, written from the definition."""
    return {
        "squared": (Squared(), lambda a: a**2 / 2),
        "ukl": (UKL(), lambda a: a * xp.log(a) - a),
        "ukl with offset": (UKL(0.2), lambda a: (a - 0.2) * (xp.log(a - 0.2) - 1)),
        "bkl": (BKL(50), lambda a: a * xp.log(a) - (1 + a) * xp.log1p(a)),
        "power": (Power(), lambda a: (a**1.5 / 1.5 - a) / 0.5),
        "power 2": (Power(2), lambda a: (a**3 / 3 - a) / 2),
        "pu": (PU(12), lambda a: a * xp.log(a / 12) + (12 - a) * xp.log(1 - a / 12)),
        "custom": (None, lambda a: a * xp.log(a) + a**2 / 10),
        "custom on the line": (None, lambda a: xp.cosh(a / 2)),
    }


LOSSES = list(_generators(np))


def generator(name, xp=np):
    return _generators(xp)[name][1]


@cache
def loss(name):
    named = _generators(np)[name][0]
    if named is not None:
        return named
    import jax.numpy as jnp

    return Generator(generator(name, jnp))
