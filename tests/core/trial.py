"""A trial with several kinds of outcome, whose estimates have closed forms."""

import numpy as np
import pandas as pd

from ppci_nb.analysis import analyse

CLASSES = np.array(["cat", "dog", "eel"])


def trial(size=1200, seed=0):
    rng = np.random.default_rng(seed)
    x, d = rng.normal(size=size), rng.integers(2, size=size)
    visits = 1 + rng.poisson(np.exp(0.3 * x + 0.2 * d))
    leaning = np.column_stack([x, 0.6 * d, 0 * x]) + rng.gumbel(size=(size, 3))
    return pd.DataFrame(
        {
            "x": x,
            "d": d,
            "side": rng.choice(["east", "west"], size),
            "school": rng.integers(60, size=size),
            "w": rng.uniform(0.5, 2, size),
            "event": 1.0 * (rng.random(size) < 0.3 + 0.15 * d + 0.1 * np.tanh(x)),
            "visits": visits,
            "revenue": visits * rng.gamma(3, 1 + 0.3 * d),
            "score": x + 0.5 * d + rng.normal(size=size),
            "pet": CLASSES[leaning.argmax(axis=1)],
        }
    )


def hidden(rows, names, share=0.4, seed=1):
    """With these columns kept in a random share of the rows."""
    kept = np.random.default_rng(seed).random(len(rows)) < share
    return rows.assign(**{name: rows[name].where(kept) for name in names})


def unadjusted(rows, outcome, estimand, **options):
    """Each arm's mean is then its plain average."""
    exact = {"regression": "linear", "riesz": "linear", "loss": "squared", "folds": 1}
    return analyse(
        rows, outcome=outcome, estimand=estimand, **{"covariates": [], **exact} | options
    )


def fit(rows, outcome, estimand, **options):
    quick = {"covariates": ["x"], "folds": 2}
    return analyse(rows, outcome=outcome, estimand=estimand, **quick | options)
