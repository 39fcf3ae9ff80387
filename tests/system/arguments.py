"""Every number and list that a user can pass, each as a call that takes that one value."""

from functools import cache

import numpy as np
import pandas as pd

import ppci_nb as ppci
from ppci_nb import dictionaries, losses

QUICK = {"regression": "linear", "riesz": "linear"}


@cache
def rows():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(400, 3)), columns=["x", "dose", "y"])
    table = table.assign(d=rng.integers(2, size=400), time=rng.exponential(size=400))
    table = table.assign(event=rng.integers(2, size=400), score=rng.random(400), day=range(400))
    return table.assign(y=table.y.where(rng.random(400) < 0.7))


def fit(estimand=None, outcome="y", **options):
    options = {"covariates": ["x"], **QUICK} | options
    return ppci.estimate(rows(), outcome=outcome, estimand=estimand or ppci.ATE("d"), **options)


@cache
def result():
    return fit()


def choose(**wish):
    return ppci.choose(rows()[["x", "y"]], outcome="y", estimand=ppci.Mean(), **wish)


def monitor(**wish):
    ask = {"outcome": "y", "estimand": ppci.Mean(), "covariates": ["x"], "time": "day", **QUICK}
    return ppci.monitor(rows(), **ask, **{"planned": 300, "looks": 2} | wish)


def label(**wish):
    ask = {"outcome": "y", "estimand": ppci.Mean(), "batch": 20}
    return ppci.label(rows()[["x", "y"]], **ask | wish)


def weights(**settings):
    return fit(riesz=ppci.Riesz(**settings))


def margins(values):
    return fit(ppci.Coefficients("x")).margins(at={"x": values})


def _each(call, *names, prefix="", **others):
    return {
        prefix + name: lambda value, name=name: call(**others | {name: value}) for name in names
    }


def _of_dictionary(kind, *names):
    def call(**settings):
        return weights(dictionary=kind(**settings))

    return _each(call, *names, prefix=f"{kind.__name__} ")


def _of_loss(kind, name):
    return {f"{kind.__name__} {name}": lambda value: weights(loss=kind(**{name: value}))}


def _of_result(method, *names, **others):
    def call(**settings):
        return str(getattr(result(), method)(**settings))

    return _each(call, *names, prefix=f"{method} ", **others)


def _bayes(**settings):
    return fit(regression=ppci.Bayes("linear", **settings))


COUNTS = {
    **_each(fit, "folds", "repeats", "seed"),
    **_each(_bayes, "chains", "draws", "warmup", prefix="Bayes "),
    **_each(weights, "telescope", prefix="Riesz "),
    **_of_dictionary(dictionaries.Neural, "width", "depth", "epochs", "patience"),
    **_of_dictionary(dictionaries.Forest, "trees", "leaves"),
    **_of_dictionary(dictionaries.Fourier, "size"),
    **_of_dictionary(dictionaries.Nystroem, "size"),
    **_of_dictionary(dictionaries.Infinitesimal, "steps"),
    **_of_dictionary(dictionaries.Matching, "neighbours"),
    **_of_dictionary(dictionaries.Polynomial, "degree"),
    **_of_dictionary(dictionaries.Spline, "knots"),
    **_each(monitor, "looks", prefix="monitor "),
    **_of_result("curve", "knots", "row", column="x"),
    **_of_result("learn_policy", "depth"),
    **_of_result("to_latex", "digits"),
    **_each(ppci.datasets.simulate, "n", "m", "clusters", "seed", prefix="simulate "),
    "DoseResponse knots": lambda value: fit(ppci.DoseResponse("dose", knots=value)),
    "File header": lambda value: ppci.File("rows.csv", header=value).read(),
    "star n_labeled": ppci.datasets.star,
    "to_sheet overlap": lambda value: choose(budget=20).to_sheet(["a.csv", "b.csv"], overlap=value),
    "poly degree": lambda value: fit(ppci.Coefficients(f"poly(x, {value})")),
    "bs df": lambda value: fit(ppci.Coefficients(f"bs(x, df={value})")),
    "bs degree": lambda value: fit(ppci.Coefficients(f"bs(x, degree={value})")),
    "formula power": lambda value: fit(ppci.Coefficients(f"(x + d) ** {value}")),
}
"""Whole numbers, for which a billion is absurd."""

AMOUNTS = {
    **_each(fit, "level", "target", "labeling", "propensity", "missing"),
    **_each(_bayes, "target_accept", prefix="Bayes "),
    **_each(weights, "penalty", "q", prefix="Riesz "),
    **_of_dictionary(dictionaries.Neural, "learning_rate", "weight_decay", "bound"),
    **_of_dictionary(dictionaries.Fourier, "bandwidth"),
    **_of_loss(losses.BKL, "bound"),
    **_of_loss(losses.PU, "bound"),
    **_of_loss(losses.UKL, "offset"),
    **_of_loss(losses.Power, "omega"),
    **_each(choose, "budget", "width", "cost", "sd", "uniform_share", prefix="choose ", budget=20),
    **_each(label, "batch", "budget", "width", "planned", prefix="label "),
    **_each(monitor, "planned", prefix="monitor "),
    **_of_result("anytime", "planned"),
    **_of_result("sensitivity", "cf_y", "cf_d", "rho", "null", "level"),
    **_of_result("plan", "n_labeled", "n_unlabeled", "effect", "power", "width"),
    **_of_result("plan", "budget", "cost_labeled", budget=100, cost_labeled=1, cost_unlabeled=1),
    **_of_result("learn_policy", "cost"),
    **_of_result("plot", "width"),
    **_of_result("combine", "null", f=lambda t: t[0]),
    **_each(ppci.datasets.simulate, "shift", prefix="simulate "),
    "bounds": lambda value: fit(bounds=(-10, value)),
    "AME step": lambda value: fit(ppci.AME("dose", value)),
    "Shift by": lambda value: fit(ppci.Shift("dose", value)),
    "APE policy": lambda value: fit(ppci.APE("d", value)),
    "ATE treated": lambda value: fit(ppci.ATE("d", value)),
    "Quantile q": lambda value: fit(ppci.Quantile(value)),
    "DoseResponse doses": lambda value: fit(ppci.DoseResponse("dose", [0, value])),
    "Survival at": lambda value: fit(ppci.Survival("d", event="event", at=value), "time"),
    "Metrics threshold": lambda value: fit(ppci.Metrics("score", threshold=value), "event"),
    "Ratings scale": lambda value: fit(outcome=ppci.Ratings(["y", "dose"], (-10, value))),
    "margins at": margins,
    "difference a": lambda value: result().difference(value, 0),
    "formula number": lambda value: fit(ppci.Coefficients(f"I(x * {value})")),
}
"""Any number, for which only one that no float can hold is surely absurd."""


def _spread(count, low=0.05, high=0.95):
    return np.linspace(low, high, count).tolist()


LISTS = {
    "outcome": lambda count: fit(outcome=["y"] * count),
    "covariates": lambda count: fit(covariates=[f"x{j}" for j in range(count)]),
    "missing": lambda count: fit(missing=list(range(1000, 1000 + count))),
    "Quantile q": lambda count: fit(ppci.Quantile(_spread(count))),
    "DoseResponse doses": lambda count: fit(ppci.DoseResponse("dose", _spread(count))),
    "Survival at": lambda count: fit(ppci.Survival("d", event="event", at=_spread(count)), "time"),
    "Metrics classifier": lambda count: fit(ppci.Metrics(["score"] * count), "event"),
    "Ratings raters": lambda count: fit(outcome=ppci.Ratings([f"r{j}" for j in range(count)])),
    "Coefficients terms": lambda count: fit(ppci.Coefficients(" + ".join(["x"] * count))),
    "bs knots": lambda count: fit(ppci.Coefficients(f"bs(x, knots={_spread(count)})")),
    "margins at": lambda count: margins(_spread(count)),
    "plan n_labeled": lambda count: str(result().plan(range(100, 100 + count))),
    "plan n_unlabeled": lambda count: str(result().plan(n_unlabeled=range(100, 100 + count))),
    "sensitivity benchmark": lambda count: result().sensitivity(benchmark=["x"] * count),
    "projection columns": lambda count: result().projection(["x"] * count),
    "compare": lambda count: str(ppci.compare({str(j): result() for j in range(count)})),
    "label answers": lambda count: label(answers=list(range(count))),
    "to_sheet": lambda count: choose(budget=20).to_sheet([f"{j}.csv" for j in range(count)]),
}
"""Each takes a length."""
