"""Coverage of each estimand under each option: python -m benchmarks.combinations.

The truth is each estimand's plain definition, in a large population with every potential outcome.
It takes three folds in place of five, to finish in about an hour and a half on one core.
"""

import argparse
import time
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import ppci_nb as ppci
from ppci_nb.analysis import infer
from ppci_nb.core.estimates import Label
from ppci_nb.core.tails import critical_value
from ppci_nb.estimands import Engine, Estimand, Influence, Moment
from ppci_nb.estimands.declaration import Words, column

_ROWS, _UNITS, _PERIODS, _POPULATION = 1200, 360, 3, 1_000_000
_CLASSES = np.array(["low", "middle", "top"], dtype=object)


@dataclass(frozen=True)
class F1(Estimand):
    """2 E[CY] / (E[C] + E[Y]) for the classifier C."""

    classifier: Hashable = column("The classifier's 0/1 output.")
    words = Words("F1 score")

    def estimate(self, engine: Engine) -> Influence:
        c = self.classifier
        means = engine.debias(
            hits=Moment(lambda rows: rows[c] * rows.y), total=Moment(lambda rows: rows[c] + rows.y)
        )
        return means.map(lambda hits, total: 2 * hits / total)


def rows(rng: np.random.Generator, size: int, clusters: int = 0) -> pd.DataFrame:
    """x and z confound d and the dose. The offer `iv` moves `taken`, which `u` confounds."""
    x, z, u, e, e2 = rng.normal(size=(5, size))
    cluster = rng.integers(max(clusters, 1), size=size)
    if clusters:
        u = 0.6 * rng.normal(size=clusters)[cluster] + 0.8 * u
    iv = rng.integers(2, size=size)
    return pd.DataFrame(
        {
            "x": x,
            "z": z,
            "u": u,
            "e": e,
            "e2": e2,
            "iv": iv,
            "cluster": cluster,
            "g": rng.choice(["a", "b"], size, p=[0.55, 0.45]),
            "d": 1 * (rng.random(size) < expit(0.4 * x + 0.5 * z)),
            "dose": 0.3 * x + 0.4 * z + rng.normal(size=size),
            "taken": 1 * (1.6 * iv + u > 0.8),
            "flagged": 1 * (x + z + rng.normal(size=size) > 0.5),
            "w": np.exp(0.4 * np.tanh(z)),
        }
    )


def outcomes(frame: pd.DataFrame, exposure: Any) -> dict[str, Any]:
    effect = np.where(frame.g == "a", 1.0, 0.4) * exposure
    y = effect + frame.x + 0.3 * frame.x**2 + frame.z + 0.6 * frame.u + 0.8 * frame.e
    return {
        "y": y,
        "y2": 0.7 * y - frame.z + 0.7 * frame.e2,
        "k": _CLASSES[np.digitize(y, [0.0, 1.5])],
        "b": 1.0 * (y > 0.5),
    }


def panel(rng: np.random.Generator, units: int) -> pd.DataFrame:
    """Trends follow z, and so does the start. `_effect` columns are the true effects."""
    x, z, level = rng.normal(size=(3, units))
    start = np.where(rng.random(units) < expit(0.5 * z), rng.choice([2, 3], units), 0)
    of_unit = {"x": x, "z": z, "start": start, "g": rng.choice(["a", "b"], units, p=[0.55, 0.45])}
    unit, time = np.divmod(np.arange(units * _PERIODS), _PERIODS)
    frame = pd.DataFrame(of_unit).iloc[unit].reset_index(drop=True)
    frame = frame.assign(unit=unit, time=time + 1, u=level[unit])
    since = np.where(
        (frame.start > 0) & (frame.time >= frame.start), frame.time - frame.start + 1, 0
    )
    effect, trend = np.where(frame.g == "a", 1.0, 0.4) * since, time * (0.3 + 0.5 * frame.z)
    y = frame.u + frame.x + trend + effect + rng.normal(size=len(unit))
    low = 0.3 + 0.04 * time * np.tanh(frame.z) + 0.08 * np.tanh(frame.u) + 0.06 * effect
    draw = rng.random(len(unit))
    return frame.assign(
        y=y,
        y2=0.7 * y + 0.7 * rng.normal(size=len(unit)),
        k=_CLASSES[1 * (draw > low) + 1 * (draw > 0.75)],
        y_effect=effect,
        y2_effect=0.7 * effect,
        low_effect=0.06 * effect,
        middle_effect=-0.06 * effect,
        top_effect=0.0,
    )


@cache
def _population(is_panel: bool) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    return panel(rng, _POPULATION // 2) if is_panel else rows(rng, _POPULATION)


def _response(frame: pd.DataFrame, exposure: Any, label: Label) -> np.ndarray:
    y = np.asarray(outcomes(frame, exposure)[str(label.outcome)])
    return y if label.label is None else 1.0 * (y == label.label)


def _coefficient(frame: pd.DataFrame, label: Label) -> float:
    b = np.column_stack([frame.d, frame.z, np.ones(len(frame))])
    beta = np.linalg.lstsq(b, _response(frame, frame.d, label))[0]
    return beta[["d", "z", "Intercept"].index(label.term)]


def _logistic(frame: pd.DataFrame, label: Label) -> float:
    b, beta = np.column_stack([frame.d, frame.z, np.ones(len(frame))]), np.zeros(3)
    y = _response(frame, frame.d, label)
    for _ in range(8):
        p = expit(b @ beta)
        beta += np.linalg.solve(b.T * (p * (1 - p)) @ b, b.T @ (y - p))
    return beta[["d", "z", "Intercept"].index(label.term)]


def _of_arms(summary: Callable[..., float], frame: pd.DataFrame, label: Label) -> float:
    control, treated = (summary(_response(frame, arm, label), label) for arm in (0, 1))
    return treated - control if label.is_leading else treated if label.term[-1] == "1" else control


def _late(frame: pd.DataFrame, label: Label) -> float:
    moved = (frame.u > -0.8) & (frame.u <= 0.8)
    effect = np.mean((_response(frame, 1, label) - _response(frame, 0, label))[moved])
    return {"LATE": effect, "first stage": moved.mean()}.get(label.term, effect * moved.mean())


def _did(frame: pd.DataFrame, label: Label) -> float:
    treated = frame[(frame.start > 0) & (frame.time >= frame.start)]
    effect = treated[f"{label.label or label.outcome}_effect"]
    if label.at is None:
        by_cohort = effect.groupby(treated.start).mean()
        return np.average(by_cohort, weights=treated.groupby("start").unit.nunique())
    return 0.0 if label.at < 0 else effect[treated.time - treated.start == label.at].mean()


def _f1(frame: pd.DataFrame, label: Label, weighted: bool = False) -> float:
    y, w = _response(frame, 0, label), frame.w if weighted else np.ones(len(frame))
    return 2 * (w @ (frame.flagged * y)) / (w @ (frame.flagged + y))


@dataclass(frozen=True)
class Question:
    estimand: Estimand
    truth: Callable[[pd.DataFrame, Label], float]
    exposure: str | None
    options: tuple[str, ...]
    outcome: str = "y"


_SHARED = ("by", "outcomes", "tmle", "bayes")
QUESTIONS = {
    "Coefficients": Question(
        ppci.Coefficients("d + z"),
        _coefficient,
        "d",
        ("outcomes", "classes", "tmle", "bayes", "predicted+tmle", "predicted+bayes"),
    ),
    "logistic": Question(
        ppci.Coefficients("d + z", family="logistic"), _logistic, "d", ("tmle", "bayes"), "b"
    ),
    "Quantile": Question(
        ppci.Quantile(0.5, "d"),
        partial(_of_arms, lambda y, label: np.quantile(y, label.at)),
        "d",
        ("outcomes", "bayes", "predicted"),
    ),
    "DiD": Question(
        ppci.DiD("start", "time", "unit"), _did, None, (*_SHARED, "classes", "predicted")
    ),
    "DoseResponse": Question(
        ppci.DoseResponse("dose"),
        lambda frame, label: _response(frame, label.at, label).mean(),
        "dose",
        (*_SHARED, "classes", "predicted"),
    ),
    "LATE": Question(ppci.LATE("taken", "iv"), _late, "taken", ("classes", "predicted")),
    "ATE": Question(
        ppci.ATE("d"),
        partial(_of_arms, lambda y, label: y.mean()),
        "d",
        ("predicted+tmle", "predicted+bayes"),
    ),
    "F1": Question(
        F1("flagged"), _f1, None, ("by", "clusters", "weights", "two-tables", "tmle", "bayes"), "b"
    ),
}


def call_of(name: str, option: str, seed: int) -> dict[str, Any]:
    """Labels follow x. A predicted covariate z is all that is missing; else the outcomes are."""
    question, rng, asked = QUESTIONS[name], np.random.default_rng([7, seed]), option.split("+")
    if name == "DiD":
        frame = panel(rng, _UNITS)
    else:
        frame = rows(rng, _ROWS, 80 * ("clusters" in asked))
        frame = frame.assign(
            **outcomes(frame, frame[question.exposure] if question.exposure else 0)
        )
    outcome = (
        ["y", "y2"] if "outcomes" in asked else ["k" if "classes" in asked else question.outcome]
    )
    hidden, draws, noise = outcome, rng.random(len(frame)), rng.normal(size=len(frame))
    frame["guess"] = 0.5 + 0.8 * frame.y + 0.7 * noise
    options: dict[str, Any] = {"predictions": "guess"}
    if "predicted" in asked:
        if name == "DiD":  # A unit's z is labeled and predicted once.
            draws, noise = draws[frame.unit * _PERIODS], noise[frame.unit * _PERIODS]
        frame["guess"] = 0.3 + frame.z + 0.5 * noise
        hidden, options = ["z"], {"predictions": {"z": "guess"}}
    is_labeled = draws < expit((0.0 if name == "DiD" else -0.7) + 0.4 * frame.x)
    frame = frame.assign(**{column: frame[column].where(is_labeled) for column in hidden})
    further = {
        "by": {"by": "g"},
        "tmle": {"method": "tmle"},
        "bayes": {"regression": ppci.Bayes(chains=2, draws=300)},
        "clusters": {"cluster": "cluster"},
        "weights": {"weights": "w"},
        "two-tables": {
            "data": frame[is_labeled],
            "unlabeled": frame[~is_labeled].drop(columns=hidden),
        },
    }
    call = {"data": frame, "estimand": question.estimand, "outcome": outcome, "seed": seed}
    call |= options | {"covariates": ["x", "z"], "folds": 3}
    for word in asked:
        call |= further.get(word, {})
    return call


@cache
def truth(name: str, option: str, label: Label) -> float:
    frame = _population(name == "DiD")
    frame = frame if label.group is None else frame[frame.g == label.group]
    return _f1(frame, label, True) if option == "weights" else QUESTIONS[name].truth(frame, label)


@cache
def _curve(name: str, label: Label) -> Callable[[float], float]:
    from scipy.interpolate import CubicSpline

    doses = np.linspace(-2.5, 2.5, 9)
    values = [
        truth(name, "", Label(label.outcome, label.label, label.group, "", at=d)) for d in doses
    ]
    return CubicSpline(doses, values)


def one_draw(name: str, option: str, seed: int) -> tuple[float, float, float]:
    """The share of the table's rows covered; whether the first is; whether a difference is.

    That is of the first rows of the last two outcomes, classes or groups.
    """
    call = call_of(name, option, seed)
    estimates = infer(call.pop("data"), **call).estimates
    labels = estimates.labels
    if name == "DoseResponse":
        true = [float(_curve(name, Label(a.outcome, a.label, a.group, ""))(a.at)) for a in labels]
    else:
        true = [truth(name, option * (option == "weights"), label) for label in labels]
    low, high = estimates.intervals(0.95).T
    is_covered, firsts = (low <= true) & (true <= high), {}
    for row, label in enumerate(labels):
        firsts.setdefault((label.outcome, label.label, label.group), row)
    if len(firsts) == 1:
        return is_covered.mean(), is_covered[0], np.nan
    a, b = [*firsts.values()][-2:]
    step = np.eye(len(labels))[a] - np.eye(len(labels))[b]
    margin = critical_value(0.95, estimates.df[[a, b]].min()) * np.sqrt(
        step @ estimates.covariance @ step
    )
    return is_covered.mean(), is_covered[0], abs(step @ (estimates.values - true)) <= margin


def _cell(cell: tuple[str, str], seeds: range) -> str:
    start = time.perf_counter()
    every, first, difference = np.mean([one_draw(*cell, seed) for seed in seeds], axis=0)
    figures = f"{every:.3f} | {first:.3f} | {difference:.3f}".replace("nan", "")
    return (
        f"| {cell[0]} | {cell[1]} | {figures} | {(time.perf_counter() - start) / len(seeds):.2f} |"
    )


def cells(only: list[str]) -> Iterator[tuple[str, str]]:
    for name, question in QUESTIONS.items():
        for option in question.options:
            if not only or {name, option, f"{name}:{option}"} & {*only}:
                yield name, option


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", help="such as DiD, tmle or DiD:tmle")
    parser.add_argument("--draws", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=10_000)
    parser.add_argument("--jobs", type=int, default=2)
    given = parser.parse_args()
    seeds = range(given.first_seed, given.first_seed + given.draws)
    print(
        "| Estimand | Option | All rows | First row | A difference | Seconds |\n" + "|---" * 6 + "|"
    )
    with ProcessPoolExecutor(given.jobs) as pool:
        for line in pool.map(partial(_cell, seeds=seeds), cells(given.only)):
            print(line, flush=True)


if __name__ == "__main__":
    main()
