"""Coverage of every row of `result.table`: ratios, rates, classes and several outcomes.

    python -m benchmarks.table_coverage --reps 400 --first 0
    python -m benchmarks.table_coverage --cost

Each replication has 4,000 rows, of which about 1,000 are labeled, and the default learners. The
treatment and the labeling both follow the covariates. Truths are averages over two million rows.
"""

import argparse
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.special import expit, softmax

import ppci_nb as ppci
from benchmarks.tables import markdown
from ppci_nb.analysis import analyse

ROWS, CLUSTERS = 4_000, 80
COVARIATES = ["a", "b", "c", "side"]
CLASSES = np.array(["against", "for", "neutral"])


def covariates(size: int, rng: np.random.Generator) -> pd.DataFrame:
    rows = pd.DataFrame(rng.normal(size=(size, 3)), columns=["a", "b", "c"])
    rows["side"] = rng.integers(2, size=size)
    rows["d"] = rng.binomial(1, expit(0.5 * rows.a - 0.3 * rows.b))
    return rows


def means(rows: pd.DataFrame, d: Any) -> dict[str, Any]:
    """Of each outcome, given the covariates and the treatment."""
    a, b, c = rows.a, rows.b, rows.c
    visits = 1 + np.exp(0.3 * a + 0.2 * d)
    shares = softmax(np.column_stack([0.7 * a, 0.5 * d + 0.4 * b, 0 * a - 0.3]), axis=1)
    return {
        "event": expit(-1 + 0.7 * a + 0.3 * b * c + d * (0.3 + 0.4 * rows.side)),
        "rare": expit(-3.2 + 0.6 * a + 0.5 * d),
        "visits": visits,
        "revenue": visits * np.exp(0.3 * np.sin(2 * b) + 0.15 * d),
        "score": a + np.abs(c) + d * (0.4 + 0.3 * b),
        "change": 0.1 + 0.8 * a + 0.3 * d,
        **dict(zip(CLASSES, shares.T, strict=True)),
    }


def draw(seed: int, clustered: bool) -> pd.DataFrame:
    rng = np.random.default_rng([seed, 14])
    rows = covariates(ROWS, rng)
    mean, school = means(rows, rows.d), rng.integers(CLUSTERS, size=ROWS)
    shock = rng.gamma(20, 1 / 20, (CLUSTERS, 2))[school, rows.d] if clustered else 1.0
    visits = 1 + rng.poisson(mean["visits"] - 1)
    chances = np.column_stack([mean[name] for name in CLASSES])
    stance = CLASSES[np.argmax(np.log(chances) + rng.gumbel(size=chances.shape), axis=1)]
    outcomes = pd.DataFrame(
        {
            "event": rng.binomial(1, mean["event"]),
            "rare": rng.binomial(1, mean["rare"]),
            "revenue": visits
            * mean["revenue"]
            / mean["visits"]
            * rng.exponential(size=ROWS)
            * shock,
            "change": mean["change"] + rng.normal(size=ROWS),
            "stance": stance,
        }
    )
    score = mean["score"] + 0.3 * outcomes.revenue - 0.3 * mean["revenue"] + rng.normal(size=ROWS)
    guess = rng.choice([*CLASSES, "unsure"], ROWS)
    return rows.join(outcomes[rng.random(ROWS) < expit(-1.15 + 0.4 * rows.b)]).assign(
        score=score.where(rng.random(ROWS) < expit(-0.5 - 0.4 * rows.a)),
        visits=visits,
        school=school,
        judge=np.where(rng.random(ROWS) < 0.75, stance, guess),
        forecast=outcomes.revenue * rng.lognormal(0, 0.5, ROWS),
    )


@cache
def population() -> pd.DataFrame:
    return covariates(2_000_000, np.random.default_rng(1))


def arms(name: str, among: str = "a == a", treated: Any = 1) -> np.ndarray:
    rows = population().query(among)
    treated = treated(rows) if callable(treated) else treated
    return np.array([np.mean(means(rows, d)[name]) for d in (treated, 0)])


def compared(scale: str, both: np.ndarray) -> list[float]:
    """The effect, and then the two means."""
    odds, ratio = both / (1 - both), both[0] / both[1]
    effects = {"difference": both[0] - both[1], "ratio": ratio, "lift": ratio - 1}
    return [(effects | {"odds-ratio": odds[0] / odds[1]})[scale], *both]


def class_effects() -> list[float]:
    each = [compared("difference", arms(name)) for name in CLASSES]
    return [row[0] for row in each] + [mean for row in each for mean in row[1:]]


def high(rows: pd.DataFrame) -> pd.Series:
    return (rows["a"] > 0).astype(int)


def ate(scale: str = "difference") -> ppci.ATE:
    return ppci.ATE("d", scale=scale)


@dataclass(frozen=True)
class Case:
    outcome: Any
    estimand: Any
    truth: Callable[[], list[float]]
    options: dict[str, Any] = field(default_factory=dict)
    combination: Callable[[np.ndarray], float] | None = None


CASES = {
    "risk ratio": Case("event", ate("ratio"), lambda: compared("ratio", arms("event"))),
    "risk ratio, 5% events": Case("rare", ate("ratio"), lambda: compared("ratio", arms("rare"))),
    "odds ratio by group, TMLE": Case(
        "event",
        ate("odds-ratio"),
        lambda: [
            v
            for among in ("a == a", "side == 0", "side == 1")
            for v in compared("odds-ratio", arms("event", among))
        ],
        {"method": "tmle", "by": "side"},
    ),
    "lift, log-link TMLE, predictions": Case(
        "revenue",
        ate("lift"),
        lambda: compared("lift", arms("revenue")),
        {"method": "tmle", "predictions": "forecast"},
    ),
    "ratio among the treated": Case(
        "revenue",
        ppci.ATT("d", scale="ratio"),
        lambda: compared("ratio", arms("revenue", "d == 1")),
    ),
    "lift of a policy": Case(
        "event",
        ppci.APE("d", high, scale="lift"),
        lambda: compared("lift", arms("event", treated=high)),
    ),
    "Fieller, control mean near zero": Case(
        "change", ate("ratio"), lambda: compared("ratio", arms("change"))
    ),
    "revenue per visit, clusters": Case(
        "revenue",
        ate(),
        lambda: compared("difference", arms("revenue") / arms("visits")),
        {"per": "visits", "cluster": "school"},
    ),
    "shares of classes, a judge": Case(
        "stance",
        ppci.Mean(),
        lambda: [arms(name, treated=lambda rows: rows.d)[0] for name in CLASSES],
        {"predictions": "judge"},
    ),
    "effects on classes": Case("stance", ate(), class_effects),
    "two outcomes, other gaps": Case(
        ["revenue", "score"],
        ate(),
        lambda: compared("difference", arms("revenue")) + compared("difference", arms("score")),
        combination=lambda t: t[3] - 0.3 * t[0],
    ),
}


def replicate(name: str, seed: int, truth: np.ndarray) -> dict[str, Any]:
    case = CASES[name]
    data = draw(seed, "cluster" in case.options)
    fit = analyse(
        data, outcome=case.outcome, estimand=case.estimand, covariates=COVARIATES, **case.options
    )
    table = fit.table
    covered = ((table.low <= truth) & (truth <= table.high)).to_numpy(copy=True)
    for row, pieces in fit.diagnostics["fieller_sets"].items():
        covered[row] = any(low <= truth[row] <= high for low, high in pieces)
    record = {
        "covered": covered,
        "together": ((table.simultaneous_low <= truth) & (truth <= table.simultaneous_high)).all(),
        "warned": bool(fit.warnings),
    }
    if case.combination is not None:
        low, high = fit.combine(case.combination).ci
        record["combination"] = low <= case.combination(truth) <= high
    return record


def measure(name: str, seeds: range, jobs: int) -> dict[str, object]:
    truth = np.array(CASES[name].truth())
    records = pd.DataFrame(Parallel(jobs)(delayed(replicate)(name, seed, truth) for seed in seeds))
    by_row = np.mean(records.pop("covered").tolist(), axis=0)
    figures = {"first row": by_row[0], "mean of rows": by_row.mean(), "lowest row": by_row.min()}
    figures |= records.mean().to_dict()
    return {"case": name, "rows": len(truth)} | {k: f"{v:.3f}" for k, v in figures.items()}


def cost() -> list[dict[str, object]]:
    """CPU time of ten outcomes in one call, over that of ten calls."""
    rng = np.random.default_rng(0)
    rows = covariates(20_000, rng).join(pd.DataFrame(rng.normal(size=(20_000, 6))).add_prefix("x"))
    names, listed = [f"y{k}" for k in range(10)], [name for name in rows if name != "d"]
    for name in names:
        signal = means(rows, rows.d)["score"] + rows[listed] @ rng.normal(0, 0.3, len(listed))
        rows[name] = (signal + rng.normal(size=len(rows)))[:2_000]

    def seconds(outcome: Any, **options: Any) -> float:
        start = time.process_time()
        analyse(rows, outcome=outcome, estimand=ate(), covariates=listed, **options)
        return time.process_time() - start

    seconds("y0")
    settings = {"defaults": {}, "linear regression": {"regression": "linear"}}
    ratios = {
        title: seconds(names, **own) / sum(seconds(name, **own) for name in names)
        for title, own in settings.items()
    }
    return [{"learners": k, "one call / ten calls": f"{v:.2f}"} for k, v in ratios.items()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--reps", type=int, default=400)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--cases", nargs="+", default=list(CASES), choices=list(CASES))
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--cost", action="store_true", help="time ten outcomes instead")
    given = parser.parse_args()
    seeds = range(given.first, given.first + given.reps)
    print(markdown(cost() if given.cost else [measure(n, seeds, given.jobs) for n in given.cases]))


if __name__ == "__main__":
    main()
