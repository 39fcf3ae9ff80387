"""Effects with clusters, weights, groups, ratios, instruments, panels, doses and rules."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from itertools import product
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

import ppci_nb as ppci
from benchmarks.designs import EFFECT, Design, Frame, Generator, Sampler, Study, hide, normals

Population = Callable[[Generator], Frame]
Layout = Literal["labeled", "one table", "two tables"]


def sampled(
    rows: Sampler,
    layout: Layout,
    sizes: tuple[int, int] = (800, 2400),
    truth: Any = 1.0,
    tilt: Callable[[Frame], Any] = lambda rows: 1.0,
    **options: Any,
) -> Design:
    """`sizes` are of the labeled and unlabeled rows. In one table, `tilt` moves who is labeled."""
    n, m = sizes

    def design(rng: Generator) -> Study:
        call = EFFECT | options | {"data": rows(rng, n + m if layout == "one table" else n)}
        if layout == "one table":
            table = call["data"]
            call["data"] = hide(table, rng.random(len(table)) < n / (n + m) * tilt(table))
        elif layout == "two tables":
            call["unlabeled"] = rows(rng, m).drop(columns="y")
        return Study(call, truth)

    return design


def by_x2(rows: Frame) -> pd.Series:
    return 0.4 + 1.2 * expit(rows.x2)


def propensity(z: Frame) -> pd.Series:
    return 0.15 + 0.7 * expit(z.x1 - 0.5 * z.x2)


def baseline(z: Frame) -> pd.Series:
    return z.x1 + np.sin(z.x2) + 0.3 * z.x3**2


def observational(rng: Generator, size: int) -> Frame:
    """The effect is 1 + 1.5 x1, so that its average is 1."""
    z = normals(rng, size, 3)
    d = (rng.random(size) < propensity(z)).astype(int)
    return z.assign(d=d, y=baseline(z) + d * (1 + 1.5 * z.x1) + rng.standard_normal(size))


def trial(predict: Callable[[Generator, Frame], Any]) -> Sampler:
    def rows(rng: Generator, size: int) -> Frame:
        z, d = normals(rng, size, 3), rng.integers(2, size=size)
        frame = z.assign(d=d, y=baseline(z) + d * (1 + 0.5 * z.x1) + 1.5 * rng.normal(size=size))
        return frame.assign(guess=predict(rng, frame))

    return rows


def biased(rng: Generator, rows: Frame) -> pd.Series:
    """Close to the outcome, but shrunken, offset, and with too little of the effect."""
    return 0.5 + 0.7 * rows.y - 0.4 * rows.d + 0.35 * rng.standard_normal(len(rows))


def adversarial(rng: Generator, rows: Frame) -> pd.Series:
    """A large effect of the wrong sign, a false trend, and wild outliers."""
    return -5 * rows.d * (1 + rows.x2) + rng.standard_cauchy(len(rows))


def clustered(rows_each: int, unevenness: float = 0.5, randomised: bool = True) -> Sampler:
    """Treatment, x2, a third of the noise and some of the effect are shared within a cluster."""

    def rows(rng: Generator, size: int) -> Frame:
        count = size // rows_each
        relative = np.exp(unevenness * rng.standard_normal(count) - unevenness**2 / 2)
        own = np.repeat(np.arange(count), np.ceil(rows_each * relative).astype(int))
        x2, level, gain = rng.standard_normal((3, count))
        treated = rng.permutation(count) % 2 if randomised else rng.random(count) < expit(0.7 * x2)
        z, d = normals(rng, len(own), 3).assign(x2=x2[own]), treated[own].astype(int)
        effect = 1 + 0.5 * z.x1 + 0.3 * gain[own]
        y = baseline(z) + d * effect + 0.7 * level[own] + rng.standard_normal(len(own))
        return z.assign(d=d, y=y, site=rng.integers(2**62, size=count)[own])

    return rows


def surveyed_by_covariates(rng: Generator, size: int) -> Frame:
    rows = observational(rng, 6 * size)
    chance = 0.08 + 0.6 * expit(1.5 * rows.x1 - 0.5)
    return rows.assign(w=1 / chance)[rng.random(len(rows)) < chance].head(size)


def grouped(rows: Sampler) -> Sampler:
    """Four unequal groups, which move the outcome and leave the effect alone."""

    def with_groups(rng: Generator, size: int) -> Frame:
        frame = rows(rng, size)
        group = rng.choice(4, len(frame), p=[0.45, 0.3, 0.17, 0.08])
        return frame.assign(y=frame.y + 0.5 * group, region=np.array(list("abcd"))[group])

    return with_groups


def three_arms(rng: Generator, size: int) -> Frame:
    """The arms' mean outcomes are 0, 1 and 3 above the baseline."""
    z = normals(rng, size, 3)
    chances = softmax(0.5 * np.column_stack([0 * z.x1, z.x1, -z.x2]), axis=1)
    d = (rng.random((size, 1)) > chances.cumsum(axis=1)).sum(axis=1)
    y = baseline(z) + (d == 1) * (1 + z.x1) + (d == 2) * (3 - z.x2) + rng.standard_normal(size)
    return z.assign(d=d, y=y)


def of_groups(design: Design, truths: list[float]) -> Design:
    return lambda rng: replace(design(rng), truth=truths, read=lambda result: result.groups)


def treat_the_high(rows: Frame) -> pd.Series:
    return (rows["a"] > 0).astype(int)


def effect_where_x1_is_positive(rows: Frame, gamma: Callable[[Frame], np.ndarray]) -> np.ndarray:
    return (rows.x1 > 0) * (gamma(rows.assign(d=1)) - gamma(rows.assign(d=0)))


# Several kinds of outcome in 4,000 rows, of which about 1,000 are labeled.


def _visitors(rng: Generator, size: int) -> Frame:
    rows = Frame(rng.normal(size=(size, 3)), columns=["a", "b", "c"])
    rows["side"] = rng.integers(2, size=size)
    return rows.assign(d=rng.binomial(1, expit(0.5 * rows.a - 0.3 * rows.b)))


def _means(rows: Frame, d: Any) -> dict[str, Any]:
    a, b, c = rows.a, rows.b, rows.c
    visits = 1 + np.exp(0.3 * a + 0.2 * d)
    return {
        "event": expit(-1 + 0.7 * a + 0.3 * b * c + d * (0.3 + 0.4 * rows.side)),
        "rare": expit(-3.2 + 0.6 * a + 0.5 * d),
        "visits": visits,
        "revenue": visits * np.exp(0.3 * np.sin(2 * b) + 0.15 * d),
        "score": a + np.abs(c) + d * (0.4 + 0.3 * b),
    }


@cache
def _arm_means(among: str = "all") -> Frame:
    """Each outcome's mean when treated and when not, or under the policy and when not treated."""
    rows = _visitors(np.random.default_rng(1), 2_000_000)
    rows = rows[rows.d == 1] if among == "treated" else rows
    arms = treat_the_high(rows) if among == "policy" else 1, 0
    return Frame([{name: np.mean(mean) for name, mean in _means(rows, d).items()} for d in arms])


def _true_rows(outcome: str, scale: str, among: str, per: str | None) -> list[float]:
    means = _arm_means(among)
    one, zero = means[outcome] / (means[per] if per else 1)
    effects = {"difference": one - zero, "ratio": one / zero, "lift": one / zero - 1}
    return [effects[scale], one, zero]


def _visits(rng: Generator, is_clustered: bool, size: int = 4000) -> Frame:
    rows = _visitors(rng, size)
    mean, school = _means(rows, rows.d), rng.integers(80, size=size)
    shock = rng.gamma(20, 1 / 20, (80, 2))[school, rows.d] if is_clustered else 1.0
    rows["school"], rows["visits"] = school, 1 + rng.poisson(mean["visits"] - 1)
    revenue = rows.visits * mean["revenue"] / mean["visits"] * rng.exponential(size=size) * shock
    rows["revenue"], rows["forecast"] = revenue, revenue * rng.lognormal(0, 0.5, size)
    rows["event"], rows["rare"] = rng.binomial(1, mean["event"]), rng.binomial(1, mean["rare"])
    rows["score"] = mean["score"] + 0.3 * (revenue - mean["revenue"]) + rng.normal(size=size)
    rows = hide(rows, rng.random(size) < expit(-1.15 + 0.4 * rows.b), "event", "rare", "revenue")
    return hide(rows, rng.random(size) < expit(-0.5 - 0.4 * rows.a), "score")


def outcomes(names: list[str], estimand: Any, **options: Any) -> Design:
    among = {ppci.ATT: "treated", ppci.APE: "policy"}.get(type(estimand), "all")
    call = {"outcome": names, "estimand": estimand, "covariates": ["a", "b", "c", "side"]} | options
    truth = [_true_rows(name, estimand.scale, among, options.get("per")) for name in names]
    return lambda rng: Study(call | {"data": _visits(rng, "cluster" in options)}, truth)


# Tables with `y` and a biased prediction of it, confounded through a curve and a product.

X = ["x1", "x2", "x3", "x4"]


def _bent_baseline(rows: Frame) -> pd.Series:
    return rows.x1 + np.sin(1.5 * rows.x2) + 0.4 * rows.x1 * rows.x3


def _odds(rows: Frame) -> pd.Series:
    return 0.5 * rows.x1 + 0.4 * np.sin(1.5 * rows.x2)


def _with_guess(rng: Generator, rows: Frame, bias: Any = 0.5) -> Frame:
    return rows.assign(guess=0.8 * rows.y + bias + 0.5 * rng.normal(size=len(rows)))


def varying(effect: Callable[[Frame], Any]) -> Population:
    def population(rng: Generator) -> Frame:
        rows = normals(rng, 3000, 4)
        rows["d"] = 1 * (rng.random(3000) < expit(_odds(rows)))
        noise = rng.normal(size=3000) * np.exp(0.2 * rows.x1)
        return _with_guess(rng, rows.assign(y=_bent_baseline(rows) + rows.d * effect(rows) + noise))

    return population


def instrumented(compliers: float, always: float) -> Population:
    """The compliers' effect is 1. Who takes the treatment unasked has higher outcomes."""

    def population(rng: Generator) -> Frame:
        rows, kind = normals(rng, 3000, 4), rng.random(3000)
        rows["offer"] = 1 * (rng.random(3000) < expit(_odds(rows)))
        rows["d"] = 1 * ((kind < always) | ((kind < always + compliers) & (rows.offer == 1)))
        effect = 1 + 0.5 * rows.x3 + (kind < always)
        y = _bent_baseline(rows) + rows.d * effect - 2 * kind + rng.normal(size=3000)
        return _with_guess(rng, rows.assign(y=y))

    return population


def long_table(units: int, periods: int, starts: list[int], is_panel: bool) -> Population:
    """Trends follow the covariates. The effect is 1, and grows by 0.5 in each period."""

    def population(rng: Generator) -> Frame:
        size = units * periods
        rows = normals(rng, units if is_panel else size, 4)
        is_treated = rng.random(len(rows)) < expit(_odds(rows))
        rows["start"] = is_treated * rng.choice(starts, len(rows))
        rows["level"] = rng.normal(size=len(rows)) + is_treated
        if is_panel:
            rows = rows.rename_axis("unit").reset_index().iloc[np.arange(size) // periods]
        rows = rows.reset_index(drop=True).assign(time=1 + np.arange(size) % periods)
        since, is_treated = rows.time - rows.start, rows.start > 0
        effect = (is_treated & (since >= 0)) * (1 + 0.5 * since + 0.3 * rows.x4)
        y = rows.pop("level") + rows.time / periods * _bent_baseline(rows) + effect
        drift = 0.3 * rows.time * (1 + is_treated)
        return _with_guess(rng, rows.assign(y=y + 0.7 * rng.normal(size=size)), drift)

    return population


def dosed(rng: Generator) -> Frame:
    rows = normals(rng, 3000, 4)
    rows["d"] = _odds(rows) + rng.normal(size=3000)
    y = np.sin(rows.d) + _bent_baseline(rows) + 0.3 * rows.d * rows.x3 + rng.normal(size=3000)
    return _with_guess(rng, rows.assign(y=y))


def response(rows: Frame) -> pd.Series:
    return np.sin(rows["at"])


def gain_of_one_more(rows: Frame) -> float:
    """The dose is normal given x1 and x2, so only they are simulated."""
    centre = _odds(normals(np.random.default_rng(0), 400_000, 2))
    return np.exp(-0.5) * np.mean(np.sin(centre + 1) - np.sin(centre))


def predicted(
    population: Population, estimand: Any, truth: Any, share: float = 0.2, **fields: Any
) -> Design:
    """`share` of the rows are labeled. `fields` go to the `Study`."""

    def design(rng: Generator) -> Study:
        rows = population(rng)
        call = {"data": hide(rows, rng.random(len(rows)) < share), "outcome": "y", "covariates": X}
        call |= {"estimand": estimand, "predictions": "guess" if share < 1 else None}
        return Study(call, truth, **fields)

    return design


def _event_study(overall: float) -> Callable[[Frame], Any]:
    return lambda rows: np.where(rows["at"] >= 0, 1 + 0.5 * rows["at"], overall * rows["at"].isna())


def staggered(share: float = 0.2) -> Design:
    panel = long_table(800, 5, [3, 4], is_panel=True)
    return predicted(panel, ppci.DiD("start", "time", "unit"), _event_study(1.375), share)


def cross_sections() -> Design:
    sections = long_table(2000, 2, [2], is_panel=False)
    return predicted(sections, ppci.DiD("start", "time"), _event_study(1))


def effect_curve() -> Design:
    population, truth = varying(lambda rows: np.cos(rows.x1)), lambda rows: np.cos(rows["at"])
    return predicted(population, ppci.ATE("d"), truth, read=lambda fit: fit.curve("x1").table)


def effect_slopes() -> Design:
    rows, truth = varying(lambda rows: 1 + 0.5 * rows.x1), [0.5, 0, 1]
    return predicted(rows, ppci.ATE("d"), truth, read=lambda fit: fit.projection(X[:2]).table)


def a_step(rows: Frame) -> np.ndarray:
    return np.where(rows.x1 > 0.3, 0.6, -0.4)


def true_gains(rule: Callable[[Frame], Any]) -> np.ndarray:
    """If the effect is `a_step`: over treating nobody, over treating all, and short of the best."""
    rows = normals(np.random.default_rng(0), 100_000, 4)
    gain, treats = a_step(rows), np.asarray(rule(rows)) == 1
    return np.mean([gain * treats, -gain * ~treats, gain.clip(min=0) - gain * treats], axis=1)


def learned_rule() -> Design:
    def gains(result: ppci.Result) -> Frame:
        policy = result.learn_policy()
        return policy.table.assign(truth=true_gains(policy.rule)[:2]).query("se > 0")

    return predicted(varying(a_step), ppci.ATE("d"), lambda rows: rows.truth, read=gains)


# Two fair coins: x is observed and u is hidden.


def _propensity(x: Any, u: Any) -> Any:
    return 0.2 + 0.2 * x + 0.4 * u


def _response(d: Any, x: Any, u: Any) -> Any:
    return x + u + d * (1 + 2 * x)


def confounded(rng: Generator, size: int) -> Frame:
    x, u = rng.integers(2, size=(2, size))
    d = (rng.random(size) < _propensity(x, u)).astype(int)
    return Frame({"x": x, "d": d, "y": _response(d, x, u) + rng.standard_normal(size)})


@cache
def _hidden_strength() -> tuple[float, float, float]:
    """cf_y, cf_d and rho of u, by enumerating the population."""
    cells = Frame(product((0, 1), repeat=3), columns=["d", "x", "u"])
    chance = _propensity(cells.x, cells.u)
    mass = (cells.d * chance + (1 - cells.d) * (1 - chance)) / 4

    def hidden_part(values: pd.Series) -> pd.Series:
        sums = Frame({"top": mass * values, "bottom": mass}).groupby([cells.d, cells.x])
        return values - sums.top.transform("sum") / sums.bottom.transform("sum")

    alpha = (2 * cells.d - 1) / (4 * mass)
    on_y, on_d = hidden_part(_response(cells.d, cells.x, cells.u)), hidden_part(alpha)
    bias, lost_y, lost_d = mass @ (on_y * on_d), mass @ on_y**2, mass @ on_d**2
    return lost_y / (1 + lost_y), lost_d / (mass @ alpha**2), bias / np.sqrt(lost_y * lost_d)


def hidden_confounder(rng: Generator) -> Study:
    """At the confounder's true strength, the true effect of 2 is the lower bound itself."""
    cf_y, cf_d, rho = _hidden_strength()

    def read(result: ppci.Result) -> Frame:
        found = result.sensitivity(cf_y, cf_d, rho=rho)
        return result.table[:1].assign(estimate=found.bounds[0], low=found.ci[0], high=found.ci[1])

    return replace(sampled(confounded, "one table", (600, 1200), 2.0)(rng), read=read)
