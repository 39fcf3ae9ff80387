"""Training rows made through the data layer, for tests of a learner alone."""

import numpy as np
import pandas as pd

import ppci_nb as ppci
from ppci_nb.analysis import prepare
from ppci_nb.learners.features.training import InnerFold, Training


def world(n, seed, columns=4, dose=False):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame(rng.normal(size=(n, columns)), columns=[f"x{j}" for j in range(columns)])
    rows["d"] = 0.5 * rows.x0 + rng.normal(size=n) if dose else rng.integers(0, 2, n)
    return rows, rng


def with_categories(rows, rng, sizes):
    """The rows with a category x_0, x_1, ... of each size, and the sum of their levels' effects."""
    effect = np.zeros(len(rows))
    for j, size in enumerate(sizes):
        level = rng.integers(size, size=len(rows))
        rows = rows.assign(**{f"x_{j}": [f"level {k}" for k in level]})
        effect += rng.normal(size=size)[level]
    return rows, effect


def training_of(rows, **options):
    """The training rows in four blocks, in their own order, and the layout's encoder."""
    estimand = ppci.AME("d") if rows.d.nunique() > 10 else ppci.ATE("d")
    covariates = [name for name in rows if name.startswith("x")]
    design = prepare(
        rows, outcome="y", estimand=estimand, covariates=covariates, **options
    ).designs[0]
    pieces = np.array_split(np.arange(len(rows)), 4)
    blocks = tuple(InnerFold(design.labeled.take(piece)) for piece in pieces)
    return Training(blocks, design.study.layout, bounds=design.bounds)
