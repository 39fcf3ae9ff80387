"""Coverage of LATE, DiD, curves and learned rules; and error and time beside DoubleML's.

python -m benchmarks.beyond_ate coverage [CASE ...] [--reps 200] [--first 0]
python -m benchmarks.beyond_ate rules | bridge [--reps 200]
pip install -e ".[peers]"; python -m benchmarks.beyond_ate peers [--reps 100]
"""

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import ppci_nb as ppci
from benchmarks.beyond_ate_cases import CASES, Case, X, covariates, observational
from benchmarks.tables import markdown
from ppci_nb.analysis import analyse

Repeat = Callable[[Callable[[int], list[float]]], np.ndarray]
Rows = list[dict[str, str]]
LABELS = {"all": 1.0, "a fifth": 0.2}
EFFECTS = {
    "none": lambda rows: 0 * rows.x1,
    "0.1 for all": lambda rows: 0.1 + 0 * rows.x1,
    "a step in x1": lambda rows: np.where(rows.x1 > 0.3, 0.6, -0.4),
    "the sign of x1 x4": lambda rows: 0.6 * np.sign(rows.x1 * rows.x4),
}


def _answer(case: Case, share: float, seed: int) -> object:
    rng = np.random.default_rng(seed)
    table, options = case.population(rng), {"covariates": X, **case.options}
    if share < 1:
        whole = table.index if case.labeled_by is None else table[case.labeled_by]
        table["y"] = table.y.where(rng.random(len(table))[whole] < share)
        options["predictions"] = "guess" if case.is_predicted else None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ppci.PPCIWarning)
        return case.follow_up(analyse(table, outcome="y", estimand=case.estimand, **options))


def _covers(case: Case, share: float, seed: int) -> list[float]:
    answer = _answer(case, share, seed)
    table = answer.table[:1] if isinstance(case.estimand, ppci.LATE) else answer.table
    truth = np.broadcast_to(case.truth(table), len(table))
    each = (table.low <= truth) & (truth <= table.high)
    together = ((table.simultaneous_low <= truth) & (truth <= table.simultaneous_high)).all()
    if isinstance(case.estimand, ppci.LATE):
        together = any(low <= 1 <= high for low, high in answer.diagnostics["robust_set"])
    z = (table.estimate - truth) / table.se
    is_silent = not answer.warnings and not each[0] and abs(z[0]) > 3.5
    return [each[0], each.mean(), together, bool(answer.warnings), is_silent]


def coverage(names: list[str], repeat: Repeat) -> Rows:
    rows = []
    for name in names or CASES:
        for labels, share in LABELS.items():
            first, each, together, warns, silent = repeat(partial(_covers, CASES[name], share)).T
            rows.append(
                {
                    "case": CASES[name].about,
                    "labels": labels,
                    "first row": f"{first.mean():.3f}",
                    "each row": f"{each.mean():.3f}",
                    "all at once": f"{together.mean():.3f}",
                    "warns": f"{warns.mean():.0%}",
                    "silent misses": f"{silent.sum():.0f}",
                }
            )
            print(markdown(rows[-1:]).splitlines()[-1], flush=True)
    return rows


def _rule_case(effect: Callable) -> Case:
    return Case("", observational(effect), ppci.ATE("d"), None, follow_up=ppci.Result.learn_policy)


def _true_gains(effect: Callable, treats: Callable[[pd.DataFrame], np.ndarray]) -> np.ndarray:
    """Over treating nobody and everybody; and how far it falls short of the best rule."""
    rows = covariates(np.random.default_rng(0), 100_000)
    gains, treated = np.asarray(effect(rows)), np.asarray(treats(rows)) == 1
    return np.mean(
        [gains * treated, -gains * ~treated, gains.clip(min=0) - gains * treated], axis=1
    )


def _one_rule(effect: Callable, share: float, seed: int) -> list[float]:
    policy = _answer(_rule_case(effect), share, seed)
    *truth, regret = _true_gains(effect, policy.rule)
    covers = (policy.table.low - 1e-9 <= truth) & (truth <= policy.table.high + 1e-9)
    return [policy.has_gain, covers[policy.table.se > 0].mean(), regret]


def rules(names: list[str], repeat: Repeat) -> Rows:
    rows = []
    for name, effect in EFFECTS.items():
        for labels, share in LABELS.items():
            claims, covers, regret = repeat(partial(_one_rule, effect, share)).mean(axis=0)
            figures = {"claims a gain": f"{claims:.1%}", "covers": f"{covers:.3f}"}
            rows.append({"effect": name, "labels": labels, **figures, "regret": f"{regret:.3f}"})
    return rows


def _across_a_gap(shift: float, seed: int) -> list[float]:
    """A linear regression misses the square, so the weights must carry it."""
    rng = np.random.default_rng(seed)
    labeled, target = covariates(rng, 2000), covariates(rng, 4000) + np.array([shift, 0, 0, 0])
    labeled["y"], found = labeled.x1**2 + rng.normal(size=2000), []
    for riesz in ("linear", ppci.Riesz("linear", telescope=4), "infinitesimal"):
        start = time.process_time()
        options = {"target": "unlabeled", "regression": "linear", "riesz": riesz}
        fit = analyse(labeled, unlabeled=target, outcome="y", estimand=ppci.Mean(), **options)
        truth = shift**2 + 1
        covers, seconds = fit.ci[0] <= truth <= fit.ci[1], time.process_time() - start
        found.append([fit.estimate - truth, covers, bool(fit.warnings), seconds])
    return np.ravel(found)


def bridge(names: list[str], repeat: Repeat) -> Rows:
    rows = []
    for shift in (1, 2):
        every = repeat(partial(_across_a_gap, shift)).reshape(-1, 3, 4).T
        for place, name in enumerate(("direct", "telescoped", "infinitesimal")):
            error, covers, warns, seconds = every[:, place]
            rows.append(
                {
                    "shift": f"{shift} sd",
                    "weights": name,
                    "rmse": f"{np.sqrt(np.mean(error**2)):.2f}",
                    "covers": f"{covers.mean():.2f}",
                    "warns": f"{warns.mean():.0%}",
                    "time / direct": f"{np.median(seconds / every[3, 0]):.1f}",
                }
            )
    return rows


def _beside_doubleml(name: str, seed: int) -> list[float]:
    from benchmarks.beyond_ate_peer import PEERS

    effect = EFFECTS["a step in x1"]
    case = _rule_case(effect) if name == "rule" else CASES[name]
    start = time.process_time()
    answer = _answer(case, 1.0, seed)
    middle = time.process_time()
    np.random.seed(seed)  # noqa: NPY002 (DoubleML draws its folds from this.)
    theirs = PEERS[name](case.population(np.random.default_rng(seed)))
    seconds = [middle - start, time.process_time() - middle]
    if name == "rule":
        return [*(_true_gains(effect, own)[2] for own in (answer.rule, theirs)), *seconds]
    truth = np.ravel(case.truth(answer.table))[0]
    return [answer.table.estimate[0] - truth, theirs - truth, *seconds]


def peers(names: list[str], repeat: Repeat) -> Rows:
    rows = []
    for name in names or ("late", "did", "did_sections", "did_staggered", "projection", "rule"):
        ours, theirs, our_time, their_time = repeat(partial(_beside_doubleml, name)).T
        rows.append(
            {
                "case": CASES[name].about if name in CASES else "regret of a rule",
                "rmse": f"{np.sqrt(np.mean(ours**2)):.3f}",
                "DoubleML's": f"{np.sqrt(np.mean(theirs**2)):.3f}",
                "time / DoubleML's": f"{np.median(our_time / their_time):.2f}",
            }
        )
    return rows


def main() -> None:
    studies = {study.__name__: study for study in (coverage, rules, bridge, peers)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", choices=studies)
    parser.add_argument("names", nargs="*", help="cases")
    parser.add_argument("--reps", type=int, default=200)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--jobs", type=int, default=-1)
    arguments = parser.parse_args()

    def repeat(one: Callable[[int], list[float]]) -> np.ndarray:
        seeds = range(arguments.first, arguments.first + arguments.reps)
        return np.array(Parallel(arguments.jobs)(map(delayed(one), seeds)), dtype=float)

    print(f"\n{markdown(studies[arguments.study](arguments.names, repeat))}")


if __name__ == "__main__":
    main()
