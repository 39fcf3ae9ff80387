"""Documents that a model has coded, and quick fits of them."""

import numpy as np

from benchmarks.designs.documents import documents
from ppci_nb.analysis import analyse

SEEN = ["x1", "x2", "flag"]


def coded(size=2000, seed=0, **options):
    return documents(size, np.random.default_rng(seed), **options)


def hidden(rows, names, chance=0.25, seed=1):
    kept = np.random.default_rng(seed).random(len(rows)) < chance
    return rows.assign(**{name: rows[name].where(kept) for name in names})


def fit(rows, outcome, estimand, *predicted, **options):
    given = {"covariates": SEEN}
    if predicted:
        given["predictions"] = {name: f"{name}_hat" for name in predicted}
    return analyse(rows, outcome=outcome, estimand=estimand, **given | options)


def errors_in_se(result, truth):
    table = result.table[: len(truth)]
    return np.abs(table.estimate - np.asarray(truth)).to_numpy() / table.se.to_numpy()
