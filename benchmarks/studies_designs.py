"""Studies with predictions, clusters, weights, groups and several arms, whose truth is known."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

import ppci_nb as ppci

Generator = np.random.Generator
Frame = pd.DataFrame
Layout = Literal["labeled", "one table", "two tables"]


@dataclass(frozen=True)
class Case:
    """`rows(rng, size)` draws complete rows. In one table, `chance` tilts who is labeled."""

    rows: Callable[[Generator, int], Frame]
    layout: Layout
    n: int
    m: int = 0
    options: dict[str, Any] = field(default_factory=dict)
    truth: float = 1.0
    group_truth: float | tuple[float, ...] | None = None
    chance: Callable[[Frame], Any] = lambda rows: 1.0

    def draw(self, seed: int) -> dict[str, Any]:
        """The arguments of `ppci.estimate`."""
        rng = np.random.default_rng([6, seed])
        arguments = {"outcome": "y", "estimand": ppci.ATE("d"), "seed": seed, **self.options}
        if self.layout == "one table":
            rows = self.rows(rng, self.n + self.m)
            seen = rng.random(len(rows)) < self.n / (self.n + self.m) * self.chance(rows)
            return {"data": rows.assign(y=rows.y.where(seen)), **arguments}
        arguments["data"] = self.rows(rng, self.n)
        if self.layout == "two tables":
            arguments["unlabeled"] = self.rows(rng, self.m).drop(columns="y")
        return arguments


def covariates(rng: Generator, size: int) -> Frame:
    return Frame(rng.standard_normal((size, 3)), columns=["x1", "x2", "x3"])


def propensity(z: Frame) -> pd.Series:
    return 0.15 + 0.7 * expit(z.x1 - 0.5 * z.x2)


def baseline(z: Frame) -> pd.Series:
    return z.x1 + np.sin(z.x2) + 0.3 * z.x3**2


def observational(rng: Generator, size: int) -> Frame:
    """The effect is 1 + 1.5 x1, so that its average is 1."""
    z = covariates(rng, size)
    d = (rng.random(size) < propensity(z)).astype(int)
    return z.assign(d=d, y=baseline(z) + d * (1 + 1.5 * z.x1) + rng.standard_normal(size))


def _among_treated() -> float:
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    z = Frame({"x1": np.repeat(nodes, 40), "x2": np.tile(nodes, 40)})
    return float(
        np.average(1 + 1.5 * z.x1, weights=np.outer(weights, weights).ravel() * propensity(z))
    )


def trial(predict: Callable[[Generator, Frame], Any]) -> Callable[[Generator, int], Frame]:
    def rows(rng: Generator, size: int) -> Frame:
        z, d = covariates(rng, size), rng.integers(2, size=size)
        frame = z.assign(d=d, y=baseline(z) + d * (1 + 0.5 * z.x1) + 1.5 * rng.normal(size=size))
        return frame.assign(guess=predict(rng, frame))

    return rows


def biased(rng: Generator, rows: Frame) -> pd.Series:
    """Close to the outcome, but shrunken, offset, and with too little of the effect."""
    return 0.5 + 0.7 * rows.y - 0.4 * rows.d + 0.35 * rng.standard_normal(len(rows))


def useless(rng: Generator, rows: Frame) -> np.ndarray:
    return rng.standard_normal(len(rows))


def adversarial(rng: Generator, rows: Frame) -> pd.Series:
    """A large effect of the wrong sign, a false trend, and wild outliers."""
    return -5 * rows.d * (1 + rows.x2) + rng.standard_cauchy(len(rows))


def predicted(rng: Generator, size: int) -> Frame:
    rows = observational(rng, size)
    return rows.assign(guess=biased(rng, rows))


def clustered(
    rows_each: int, unevenness: float = 0.5, randomised: bool = True
) -> Callable[[Generator, int], Frame]:
    """Treatment, x2, a third of the noise and some of the effect are shared within a cluster."""

    def rows(rng: Generator, size: int) -> Frame:
        count = size // rows_each
        relative = np.exp(unevenness * rng.standard_normal(count) - unevenness**2 / 2)
        own = np.repeat(np.arange(count), np.ceil(rows_each * relative).astype(int))
        x2, level, gain = rng.standard_normal((3, count))
        treated = rng.permutation(count) % 2 if randomised else rng.random(count) < expit(0.7 * x2)
        z, d = covariates(rng, len(own)).assign(x2=x2[own]), treated[own].astype(int)
        effect = 1 + 0.5 * z.x1 + 0.3 * gain[own]
        y = baseline(z) + d * effect + 0.7 * level[own] + rng.standard_normal(len(own))
        return z.assign(d=d, y=y, site=rng.integers(2**62, size=count)[own])

    return rows


def surveyed(rng: Generator, size: int) -> Frame:
    """Sampled by the outcome and by a hidden part of the effect, so weights are essential."""
    rows = observational(rng, 6 * size)
    hidden = rng.standard_normal(len(rows))
    rows["y"] += rows.d * hidden
    chance = 0.08 + 0.6 * expit(0.4 * rows.y + hidden - 1)
    return rows.assign(w=1 / chance)[rng.random(len(rows)) < chance].head(size)


def surveyed_by_covariates(rng: Generator, size: int) -> Frame:
    rows = observational(rng, 6 * size)
    chance = 0.08 + 0.6 * expit(1.5 * rows.x1 - 0.5)
    return rows.assign(w=1 / chance)[rng.random(len(rows)) < chance].head(size)


def grouped(rows: Callable[[Generator, int], Frame]) -> Callable[[Generator, int], Frame]:
    """Four unequal groups, which move the outcome and leave the effect alone."""

    def with_groups(rng: Generator, size: int) -> Frame:
        frame = rows(rng, size)
        group = rng.choice(4, len(frame), p=[0.45, 0.3, 0.17, 0.08])
        return frame.assign(y=frame.y + 0.5 * group, region=np.array(list("abcd"))[group])

    return with_groups


def three_arms(rng: Generator, size: int) -> Frame:
    """The arms' mean outcomes are 0, 1 and 3 above the baseline."""
    z = covariates(rng, size)
    chances = softmax(0.5 * np.column_stack([0 * z.x1, z.x1, -z.x2]), axis=1)
    d = (rng.random((size, 1)) > chances.cumsum(axis=1)).sum(axis=1)
    y = baseline(z) + (d == 1) * (1 + z.x1) + (d == 2) * (3 - z.x2) + rng.standard_normal(size)
    return z.assign(d=d, y=y)


_GUESS, _SITE, _WEIGHT = {"predictions": "guess"}, {"cluster": "site"}, {"weights": "w"}
_REGION, _ATT = {"by": "region"}, {"estimand": ppci.ATT("d")}
_WITHOUT_GUESS = {"covariates": ["x1", "x2", "x3"]}


def _by_guess(rows: Frame) -> pd.Series:
    return 0.4 + 1.2 * expit(rows.guess - 1)


def _by_x2(rows: Frame) -> pd.Series:
    return 0.4 + 1.2 * expit(rows.x2)


CASES = {
    "predictions_none": Case(trial(useless), "one table", 500, 9500, _WITHOUT_GUESS),
    "predictions_biased": Case(trial(biased), "one table", 500, 9500, _GUESS),
    "predictions_useless": Case(trial(useless), "one table", 500, 9500, _GUESS),
    "predictions_adversarial": Case(trial(adversarial), "one table", 500, 9500, _GUESS),
    "predictions_selective": Case(predicted, "one table", 500, 1500, _GUESS, chance=_by_guess),
    "predictions_two": Case(predicted, "two tables", 500, 1500, _GUESS),
    "clusters_labeled": Case(clustered(20), "labeled", 800, 0, _SITE),
    "clusters_uneven": Case(clustered(20, 1.0, randomised=False), "labeled", 800, 0, _SITE),
    "clusters_one": Case(clustered(60), "one table", 800, 1600, _SITE),
    "clusters_two": Case(clustered(20), "two tables", 800, 2400, _SITE),
    "weights_labeled": Case(surveyed, "labeled", 800, 0, _WEIGHT),
    "weights_one": Case(surveyed_by_covariates, "one table", 800, 2400, _WEIGHT, chance=_by_x2),
    "weights_two": Case(surveyed, "two tables", 800, 2400, _WEIGHT),
    "groups_one": Case(grouped(observational), "one table", 800, 2400, _REGION, 1, 1, _by_x2),
    "groups_two": Case(grouped(observational), "two tables", 800, 2400, _REGION, 1, 1),
    "groups_clusters": Case(grouped(clustered(20)), "labeled", 800, 0, _REGION | _SITE, 1, 1),
    "att_one": Case(observational, "one table", 800, 2400, _ATT, _among_treated(), None, _by_x2),
    "att_two": Case(observational, "two tables", 800, 2400, _ATT, _among_treated()),
    "arms_one": Case(three_arms, "one table", 800, 2400, {}, 1, (1, 3, 2), _by_x2),
    "arms_two": Case(three_arms, "two tables", 800, 2400, {}, 1, (1, 3, 2)),
}
