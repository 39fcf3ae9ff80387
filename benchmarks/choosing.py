"""What chosen labels are worth, whether their intervals cover, and how long choosing takes.

    python -m benchmarks.choosing simulated [CASE ...] [--reps 300] [--first 0]
    python -m benchmarks.choosing politeness FOLDER [--reps 300] [--first 0]
    python -m benchmarks.choosing speed

FOLDER holds politeness.csv, of Gligorić et al. (2025), which is not part of this project.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import ppci_nb as ppci
from benchmarks.choosing_cases import CASES, Case
from benchmarks.tables import markdown
from ppci_nb.analysis import analyse

Repeat = Callable[[Callable[[int], list[float]]], pd.DataFrame]
_FIGURES = ["error", "se", "covers", "warns", "width", "forecast"]


def _one_study(case: Case, full: pd.DataFrame, seed: int, **choosing: object) -> list[float]:
    """Choose and label in waves, and estimate. The figures are those of `_FIGURES`."""
    hidden, table = list(case.hidden), full.copy()
    table[hidden] = np.nan
    if case.handpicked:
        picked = full.y.nlargest(4 * case.handpicked).sample(case.handpicked, random_state=seed)
        table.loc[picked.index, "y"] = picked
    waves = [sum(case.waves)] if choosing else case.waves
    with warnings.catch_warnings():
        warnings.simplefilter("error", ppci.PPCIWarning)
        for budget in waves:
            options = {**case.question, **case.choosing, **choosing}
            choice = ppci.choose(table, budget=budget, seed=seed, **options)
            table = choice.table
            table.loc[choice.rows, hidden] = full.loc[choice.rows, hidden]
    fit = analyse(table, labeling="label_chance", seed=seed, **case.question)
    (low, high), error = fit.ci, fit.estimate - case.truth
    return [error, fit.se, low <= case.truth <= high, bool(fit.warnings), high - low, choice.width]


def _chosen_and_uniform(case: Case, seed: int) -> list[float]:
    full = case.population(np.random.default_rng(seed), case.rows)
    return [*_one_study(case, full, seed), *_one_study(case, full, seed, uniform_share=1)]


def simulated(names: list[str], repeat: Repeat) -> None:
    rows = []
    for name in names or CASES:
        both = repeat(partial(_chosen_and_uniform, CASES[name]))
        ours, uniform = (pd.DataFrame(own, columns=_FIGURES) for own in np.hsplit(both.values, 2))
        rows.append(
            {
                "case": CASES[name].about,
                "covers": f"{ours.covers.mean():.3f}",
                "uniform covers": f"{uniform.covers.mean():.3f}",
                "variance": f"{np.mean(ours.se**2) / np.mean(uniform.se**2):.2f}",
                "squared error": f"{np.mean(ours.error**2) / np.mean(uniform.error**2):.2f}",
                "forecast": f"{ours.forecast.mean() / ours.width.mean():.2f}",
                "warns": f"{ours.warns.mean():.0%}",
            }
        )
        print(markdown(rows[-1:]).splitlines()[-1], flush=True)
    print(f"\n{markdown(rows)}")


def _of_resampled(case: Case, table: pd.DataFrame, seed: int) -> list[float]:
    """The table stands for a population, so that its own coefficient is the truth."""
    full = table.sample(frac=1, replace=True, random_state=seed, ignore_index=True)
    return _one_study(case, full, seed)


def politeness(folder: Path, repeat: Repeat) -> None:
    table, rows = pd.read_csv(folder / "politeness.csv"), []
    for term in ("f3", "f10"):
        own = table[["polite", "gpt4o", "gpt4o_confidence", term]]
        question = {"outcome": "polite", "estimand": ppci.Coefficients([term], "logistic")}
        whole = analyse(own, **question)
        question["predictions"] = ["gpt4o", "gpt4o_confidence"]
        for waves in ((500,), (200, 300)):
            case = Case(term, None, whole.estimate, question, waves, hidden=["polite"])
            found = repeat(partial(_of_resampled, case, own)).set_axis(_FIGURES, axis=1)
            one_label = len(table) * whole.se**2
            rows.append(
                {
                    "term": term,
                    "waves": " + ".join(map(str, waves)),
                    "covers": f"{found.covers.mean():.3f}",
                    "worth, by the se": f"{one_label / np.mean(found.se**2):,.0f}",
                    "by the error": f"{one_label / np.mean(found.error**2):,.0f}",
                    "warns": f"{found.warns.mean():.0%}",
                }
            )
    print(markdown(rows))


def speed() -> None:
    case, rows = CASES["rare"], []
    for size in (10_000, 10_000, 100_000, 1_000_000):  # The first pays for the imports.
        full = case.population(np.random.default_rng(0), size)
        table, seconds = full.assign(y=np.nan), []
        for _ in range(2):
            start = time.process_time()
            choice = ppci.choose(table, budget=500, **case.question)
            seconds.append(time.process_time() - start)
            table = choice.table
            table.loc[choice.rows, "y"] = full.y[choice.rows]
        start = time.process_time()
        analyse(table, **case.question)
        fitting = time.process_time() - start
        first, second = (f"{own:.1f} s, {own / fitting:.2f} of the fit" for own in seconds)
        rows.append({"rows": f"{size:,}", "first wave": first, "second wave": second})
    print(markdown(rows[1:]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", choices=["simulated", "politeness", "speed"])
    parser.add_argument("names", nargs="*", help="cases, or the folder")
    parser.add_argument("--reps", type=int, default=300)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--jobs", type=int, default=-1)
    arguments = parser.parse_args()

    def repeat(one: Callable[[int], list[float]]) -> pd.DataFrame:
        seeds = range(arguments.first, arguments.first + arguments.reps)
        return pd.DataFrame(Parallel(arguments.jobs)(map(delayed(one), seeds)), dtype=float)

    if arguments.study == "simulated":
        simulated(arguments.names, repeat)
    elif arguments.study == "politeness":
        politeness(Path(arguments.names[0]), repeat)
    else:
        speed()


if __name__ == "__main__":
    main()
