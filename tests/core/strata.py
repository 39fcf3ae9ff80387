"""With discrete columns and saturated models, every estimator is a post-stratified mean.

Here those means are written out as functions of the rows' weights. Differentiating them in each
weight gives a covariance that shares no formula with the package.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from sklearn.tree import DecisionTreeRegressor

import ppci_nb as ppci
from ppci_nb.analysis import analyse

LAYOUTS = ("labeled", "one table", "two tables")


def draw(size=360, arms=2, seed=0):
    rng = np.random.default_rng(seed)
    x, u = rng.integers(2, size=(2, size))
    d = rng.binomial(arms - 1, 0.3 + 0.2 * x + 0.2 * u)
    y = x + 1.5 * u + d * (1 + 2 * x) + rng.normal(size=size)
    rows = pd.DataFrame({"x": x, "u": u, "d": d, "y": y})
    return rows.assign(
        guess=(y - x - d * (1 + 2 * x) + rng.normal(size=size) > 0.7) * 1.0,
        w=rng.uniform(0.5, 3, size),
        site=rng.integers(30, size=size),
        seen=rng.random(size) < 0.45 + 0.2 * x,
    )


@dataclass
class Strata:
    rows: pd.DataFrame
    layout: str
    options: dict

    def __post_init__(self):
        if self.layout == "labeled":
            self.rows = self.rows.assign(seen=True)
        self.options = {"covariates": ["x"], **self.options}
        rows = self.rows
        self.x, self.d, self.y, self.seen = (rows[c].to_numpy() for c in ("x", "d", "y", "seen"))
        self.weights = rows.w.to_numpy() if "weights" in self.options else np.ones(len(rows))
        self.cell = rows.groupby(self.options["covariates"]).ngroup().to_numpy()
        self.arm_cell = self.cell * 3 + self.d
        guess = rows.guess.to_numpy(int) * ("predictions" in self.options)
        self.finest = self.arm_cell * 2 + guess

    def fit(self, estimand=None, **more):
        rows, seen = self.rows, self.seen
        tables = {"data": rows.assign(y=rows.y.where(seen))}
        if self.layout == "two tables":
            tables = {"data": rows[seen], "unlabeled": rows[~seen].drop(columns="y")}
        saturated = {
            "regression": DecisionTreeRegressor(),
            "riesz": ppci.Riesz(ppci.dictionaries.Polynomial(2), "squared", penalty=1e-10),
            "folds": 1,
        }
        options = saturated | self.options | more
        return analyse(**tables, outcome="y", estimand=estimand or ppci.ATE("d"), **options)

    def target(self, w):
        """Each row's share of the target population."""
        if self.layout != "two tables":
            return w / w.sum()
        kappa = self.options.get("target", self.seen.mean())
        inside, outside = w * self.seen, w * ~self.seen
        return kappa * inside / inside.sum() + (1 - kappa) * outside / outside.sum()

    def regression(self, w):
        """The mean outcome in each cell and arm."""
        labeled = _means(self.finest, self.y, w * self.seen)
        return _means(self.arm_cell, labeled[self.finest], self.target(w))

    def effect(self, w, treated=1, control=0, among=True):
        means = self.regression(w)
        effects = means[self.cell * 3 + treated] - means[self.cell * 3 + control]
        return np.average(effects, weights=self.target(w) * among)

    def covariance(self, statistic):
        """By the infinitesimal jackknife, over clusters if there are any."""
        clustered = "cluster" in self.options
        units = self.rows.site.to_numpy() if clustered else np.arange(len(self.rows))
        centre = np.atleast_1d(statistic(self.weights))
        slopes = np.array(
            [
                (statistic(self.weights * (1 + 1e-6 * (units == unit))) - centre) / 1e-6
                for unit in np.unique(units)
            ]
        )
        return slopes.T @ slopes * (len(slopes) / (len(slopes) - 1) if clustered else 1)


def _means(cells, values, weights):
    return np.bincount(cells, weights * values) / (np.bincount(cells, weights) + 1e-300)
