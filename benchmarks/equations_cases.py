"""Questions about `coded_documents`, each with its truth and its way of labeling."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.special import expit

import ppci_nb as ppci
from benchmarks.coded_documents import documents

FAMILIES = {"linear": "Gaussian", "logistic": "Binomial", "poisson": "Poisson"}
SEEN = ["x1", "x2", "flag"]
CONFOUNDERS = [*SEEN, "topic", "tone"]
ROWS, SHIFT = 5_000, 0.5


@cache
def population(shift: float = 0.0, stance: int | None = None) -> pd.DataFrame:
    return documents(1_000_000, np.random.default_rng(0), shift=shift, stance=stance)


def regressors(rows: pd.DataFrame, terms: list[str]) -> np.ndarray:
    """In the order of `result.table`."""
    columns = [
        rows[[name]] if name != "topic" else pd.get_dummies(rows.topic, drop_first=True)
        for name in terms
    ]
    return np.column_stack([*columns, np.ones(len(rows))]).astype(float)


def uniformly(rows: pd.DataFrame) -> np.ndarray:
    return np.ones(len(rows))


def by_x1(rows: pd.DataFrame) -> np.ndarray:
    return expit(0.8 * rows.x1 - 0.4 * rows.flag).clip(0.1).to_numpy()


def by_prediction(rows: pd.DataFrame) -> np.ndarray:
    return np.where(rows.event_hat == 1, 3.0, 1.0) * (1 + rows.flag.to_numpy())


@dataclass(frozen=True)
class Case:
    outcome: str
    estimand: Any
    predictions: dict[str, str]
    labels: int = 400
    chance: Callable[[pd.DataFrame], np.ndarray] = uniformly
    """Of a label, up to a constant."""
    options: dict[str, Any] = field(default_factory=dict)
    is_shifted: bool = False
    """Whether the unlabeled rows are a second table, from another population that is the target."""

    def draw(self, seed: int) -> tuple[pd.DataFrame, np.ndarray]:
        """The rows with every true value, and which of them are labeled."""
        rng = np.random.default_rng(seed)
        if self.is_shifted:
            parts = documents(self.labels, rng), documents(ROWS - self.labels, rng, shift=SHIFT)
            return pd.concat(parts, ignore_index=True), np.arange(ROWS) < self.labels
        if "weights" in self.options:  # Rows with a high score are sampled more often.
            rows = documents(3 * ROWS, rng)
            rows["weight"] = np.where(rows.score > 0.5, 2.0, 4.0)
            rows = rows[rng.random(len(rows)) < 1 / rows.weight].reset_index(drop=True)
        else:
            rows = documents(ROWS, rng, clustered="cluster" in self.options)
        rows["chance"] = self.chance(rows) * self.labels / self.chance(rows).sum()
        return rows, (rng.random(len(rows)) < rows.chance).to_numpy()

    def truth(self) -> np.ndarray:
        """For the first rows of `result.table`."""
        shift, estimand = SHIFT * self.is_shifted, self.estimand
        rows = population(shift)
        if isinstance(estimand, ppci.Coefficients):
            family = getattr(sm.families, FAMILIES[estimand.family])()
            fit = sm.GLM(rows[self.outcome].to_numpy(), regressors(rows, estimand.terms), family)
            # The groups are independent of all else.
            return np.tile(fit.fit().params, 4 if "by" in self.options else 1)
        if isinstance(estimand, ppci.Quantile) and estimand.treatment is None:
            return np.quantile(rows[self.outcome], estimand.levels, method="inverted_cdf")
        arms = [population(shift, stance)[self.outcome] for stance in (1, 0)]
        if isinstance(estimand, ppci.Quantile):
            one, zero = (np.quantile(y, estimand.levels, method="inverted_cdf") for y in arms)
            return np.concatenate([one - zero, one, zero])
        one, zero = (y.mean() for y in arms)
        return np.array([one - zero, one, zero])


def _of(*columns: str) -> dict[str, str]:
    return {column: f"{column}_hat" for column in columns}


def _regression(outcome: str, family: str, *hidden: str, **others: Any) -> Case:
    terms = [name for name in hidden if name != outcome] + SEEN
    predictions = others.pop("predictions", _of(*hidden))
    return Case(outcome, ppci.Coefficients(terms, family), predictions, **others)


def _logistic(**others: Any) -> Case:
    return _regression("event", "logistic", "event", **others)


def _linear(**others: Any) -> Case:
    return _regression("score", "linear", "score", **others)


def _effect(*hidden: str, **others: Any) -> Case:
    return Case("score", ppci.ATE("stance"), _of(*hidden), 600, **others)


def _quantiles(outcome: str, treatment: str | None = None, **others: Any) -> Case:
    estimand = ppci.Quantile([0.25, 0.5, 0.9], treatment)
    return Case(outcome, estimand, _of(outcome), 1000 if treatment else 400, **others)


_SECOND_TABLE = {"is_shifted": True, "options": {"target": "unlabeled"}}
_KNOWN = {"chance": by_prediction, "options": {"labeling": "chance"}}
_CLUSTERS, _WEIGHTS = {"options": {"cluster": "author"}}, {"options": {"weights": "weight"}}

CASES = {
    "linear": _linear(),
    "logistic": _logistic(),
    "poisson": _regression("count", "poisson", "count"),
    "logistic, 100 labels": _logistic(labels=100),
    "useless predictions": _linear(predictions={"score": "useless"}),
    "nearly perfect predictions": _logistic(predictions={"event": "nearly_perfect"}),
    "labels follow a covariate": _linear(chance=by_x1),
    "known unequal chances": _logistic(**_KNOWN),
    "another population": _linear(**_SECOND_TABLE),
    "clusters": _linear(**_CLUSTERS),
    "sampling weights": _linear(**_WEIGHTS),
    "by group": _linear(options={"by": "region"}),
    "predicted binary term": _regression("score", "linear", "stance"),
    "predicted class": _regression("event", "logistic", "topic"),
    "predicted amount": _regression("score", "linear", "tone"),
    "three terms and the outcome": _regression(
        "score", "linear", "stance", "topic", "tone", "score"
    ),
    "predicted term, labels follow a covariate": _regression(
        "score", "linear", "stance", chance=by_x1
    ),
    "ATE, predicted treatment": _effect("stance"),
    "ATE, predicted confounders": _effect("topic", "tone"),
    "ATE, treatment and outcome": _effect("stance", "score"),
    "ATE, labels follow a covariate": _effect("stance", chance=by_x1),
    "ATE, clusters": _effect("stance", **_CLUSTERS),
    "quantiles": _quantiles("score"),
    "quantiles, mass at zero": _quantiles("spend"),
    "quantiles, five values": _quantiles("rating"),
    "quantiles, another population": _quantiles("score", **_SECOND_TABLE),
    "quantiles, clusters": _quantiles("score", **_CLUSTERS),
    "quantile effects": _quantiles("score", "stance"),
    "quantile effects, mass at zero": _quantiles("spend", "stance"),
}
