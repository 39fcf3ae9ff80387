"""What the warnings catch, how other models fare, and what each part of the defaults buys."""

import pkgutil
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

import ppci_nb as ppci
from benchmarks.designs import EFFECT, LINEAR, MEAN, Frame, Generator, Study, fixed, hide
from benchmarks.designs.random_studies import draw
from benchmarks.harness import Rows, Run, figure
from benchmarks.methods import Answer, Summary, oracle, ours

PAGE = "accuracy.md"

# Each hazard has a random strength.


def _covariates(rng: Generator, size: int, shift: float = 0.0) -> Frame:
    return Frame(rng.normal([shift, 0, 0, 0], size=(size, 4)), columns=[*"abce"])


def _study(
    rng: Generator, size: int = 0, pull: float = 0.7, bend: float = 0.5, lean: float = 0.0
) -> Frame:
    """The effect is one."""
    rows = _covariates(rng, size or int(rng.integers(400, 1500)))
    cause = rows.a + bend * (rows.a**2 - 1 + rows.b * rows.c)
    chance = expit(lean + pull * cause) if pull > 1 or lean else 0.1 + 0.8 * expit(pull * cause)
    rows["d"] = rng.binomial(1, chance)
    return rows.assign(y=rows.d + cause + rng.normal(size=len(rows)))


def _judged(rng: Generator, size: int, drift: float = 0.0) -> Frame:
    """The mean is `drift`."""
    rows = _covariates(rng, size)
    y = drift + 0.5 * rows.a + rng.normal(size=size)
    return rows.assign(y=y, guess=y + 0.7 * rng.normal(size=size))


def sound(rng: Generator) -> Study:
    if rng.random() < 0.5:
        return Study({"data": _study(rng)} | EFFECT, 1.0)
    rows = _judged(rng, 3000)
    rows["y"] = rows.y.where(rng.random(3000) < rng.uniform(0.05, 0.3))
    return Study(MEAN | {"data": rows, "predictions": "guess"}, 0.0)


def poor_overlap(rng: Generator) -> Study:
    rows = _study(rng, pull=rng.uniform(1.5, 6))
    rows["y"] += rows.d * (rows.a**2 - 1)
    return Study({"data": rows} | EFFECT, 1.0)


def rigid_models(rng: Generator) -> Study:
    rows = _study(rng, pull=rng.uniform(0.3, 2), bend=rng.uniform(0, 0.6))
    return Study({"data": rows} | EFFECT | LINEAR, 1.0)


def rigid_weights(rng: Generator) -> Study:
    models = {"regression": Ridge(10 ** rng.uniform(1, 4))}
    models["riesz"] = ppci.Riesz("linear", penalty=10 ** rng.uniform(-1, 1))
    return Study({"data": _study(rng, pull=1, bend=0)} | EFFECT | models, 1.0)


def overfitted_regression(rng: Generator) -> Study:
    model = make_pipeline(PolynomialFeatures(int(rng.integers(3, 6))), LinearRegression())
    options = {"regression": model, "folds": int(rng.choice([1, 5])), "riesz": "linear"}
    return Study({"data": _study(rng, int(rng.integers(200, 500)))} | EFFECT | options, 1.0)


def few_rows(rng: Generator) -> Study:
    return Study({"data": _study(rng, int(rng.integers(30, 100)), pull=1)} | EFFECT, 1.0)


def rare_treatment(rng: Generator) -> Study:
    rows = _study(rng, 1000, lean=rng.uniform(-5, -3))
    rows["y"] += rows.d * (rng.lognormal(0, 1, 1000) - np.exp(0.5))
    return Study({"data": rows} | EFFECT, 1.0)


def long_tail(rng: Generator) -> Study:
    rows, spread = _covariates(rng, 400), rng.uniform(1.5, 2.5)
    return Study({"data": rows.assign(y=rng.lognormal(-(spread**2) / 2, spread, 400))} | MEAN, 1.0)


def far_target(rng: Generator) -> Study:
    rows, shift = _covariates(rng, 600), rng.uniform(1, 4)
    rows["y"] = rows.a**2 / 2 + rng.normal(size=600)
    call = {"data": rows, "unlabeled": _covariates(rng, 2000, shift), "target": "unlabeled"}
    return Study(MEAN | call, (shift**2 + 1) / 2)


def new_level(rng: Generator) -> Study:
    rows, others, share = _covariates(rng, 800), _covariates(rng, 3000), rng.uniform(0.02, 0.15)
    rows = rows.assign(site=rng.choice([*"pq"], 800), y=rows.a + rng.normal(size=800))
    others["site"] = rng.choice([*"pqr"], 3000, p=[0.5, 0.5 - share, share])
    return Study(MEAN | {"data": rows, "unlabeled": others, "target": "unlabeled"}, 2 * share)


def copied_rows(rng: Generator) -> Study:
    rows = _study(rng, 300)
    copies = pd.concat([rows] * int(rng.integers(2, 5)), ignore_index=True)
    return Study(EFFECT | {"data": copies}, 1.0)


def memorised_labels(rng: Generator) -> Study:
    rows, is_labeled = _judged(rng, 3000), np.arange(3000) < 400
    rows["guess"] += 0.3
    rows["guess"] += is_labeled * rng.uniform(0.3, 1) * (rows.y - rows.guess)
    return Study(MEAN | {"data": hide(rows, is_labeled), "predictions": "guess"}, 0.0)


def lost_rows(rng: Generator) -> Study:
    rows = _study(rng, 2000, pull=0)
    is_lost = (rows.d == 1) & (rows.y < rows.y.quantile(rng.uniform(0.1, 0.4)))
    return Study(EFFECT | {"data": rows[~is_lost], "propensity": 0.5}, 1.0)


def moved_outcomes(rng: Generator) -> Study:
    drift = rng.uniform(0.2, 1)
    call = {"unlabeled": _judged(rng, 3000, drift).drop(columns="y"), "data": _judged(rng, 600)}
    return Study(MEAN | call | {"predictions": "guess", "target": "unlabeled"}, drift)


HAZARDS = {
    "None": sound,
    "Poor overlap": poor_overlap,
    "Linear models": rigid_models,
    "Heavy penalties": rigid_weights,
    "Overfitted regression": overfitted_regression,
    "Few rows": few_rows,
    "Rare treatment": rare_treatment,
    "Long tail": long_tail,
    "Distant target": far_target,
    "Unseen level": new_level,
    "Copied rows": copied_rows,
    "Outcomes have moved": moved_outcomes,
    "Rows lost from one arm": lost_rows,
    "Predictions partly fitted to the labels": memorised_labels,
}


@figure(PAGE)
def hazards(run: Run) -> Rows:
    rows = []
    for name, design in HAZARDS.items():
        (records,) = run.records(design, 60, ours)
        codes = Counter(code for own in records.codes for code in own).most_common(1)
        cells = Summary.of(records).cells("Coverage", "Warns", "Silent")
        cells["Usual warning"] = f"`{codes[0][0]}`" if codes else ""
        rows.append({"Hazard": name} | cells)
    run.headline["memorised"] = rows[-1]
    return rows


@figure(PAGE)
def other_models(run: Run) -> Rows:
    line, smooth = {"regression": "linear"}, fixed.design("Smooth")
    dictionaries = ("auto", "linear", "spline", "nystroem", "forest", "matching", "neural")
    weights = {f'`riesz="{name}"`': line | {"riesz": name} for name in dictionaries}
    bridges = {
        "Wide gap, direct": LINEAR,
        "Telescoped": line | {"riesz": ppci.Riesz("linear", telescope=4)},
        "Infinitesimal": line | {"riesz": "infinitesimal"},
    }
    posteriors = {
        '`regression="bayes"`': {"regression": "bayes"},
        '`Bayes("linear")`': {"regression": ppci.Bayes("linear")},
    }
    rows = []
    for design, count, choices in [
        (draw, 40, {'`regression="linear"`': line}),
        (smooth, 16, weights),
        (fixed.design("A wide gap"), 20, bridges),
        (smooth, 16, posteriors),
    ]:
        methods = [partial(ours, **options) for options in choices.values()]
        bound, *found = run.summaries(design, count, oracle, *methods)
        for name, own in zip(choices, found, strict=True):
            cells = own.cells("Draws", "Coverage") | own.over(bound) | own.cells("Warns", "Silent")
            rows.append({"Model": name} | cells)
    return rows


Switch = tuple[str, Callable[..., Any]]
"""A function of the default regression, and what replaces it, given it and its arguments."""


def _no_terms(*kinds: str) -> list[Switch]:
    def choose(original: Callable[..., Any], fit: Any, terms: dict[Any, Any]) -> Any:
        return original(fit, {term: own for term, own in terms.items() if term.kind not in kinds})

    def supported(original: Callable[..., Any], *given: Any) -> list[Any]:
        return [term for term in original(*given) if term.kind not in kinds]

    return [("search.choose", choose), ("families.supported", supported)]


PARTS: dict[str, list[Switch]] = {
    "Leftover confounding": [("learner.fit_remainder", lambda *given, **named: {})],
    "Dense directions": [("directions.Directions.find", lambda *given, **named: False)],
    "Undersmoothing": [("learner.undersmooth", lambda original, fit: fit.prior_precisions)],
    "Products": _no_terms("product", "pairs", "category"),
    "Curves and steps": _no_terms("curve", "step", "squares"),
}


def without(part: str, study: Study) -> Answer | None:
    with ExitStack() as stack:
        for name, replacement in PARTS[part]:
            target = f"ppci_nb.learners.regression.adaptive.{name}"
            stack.enter_context(patch(target, partial(replacement, pkgutil.resolve_name(target))))
        return ours(study)


@figure(PAGE)
def parts(run: Run) -> Rows:
    methods = [partial(without, part) for part in PARTS]
    best, whole, *reduced = run.records(draw, 16, oracle, ours, *methods)
    # The distance from the oracle's estimate leaves out the noise that all methods share.
    loss, rows = (whole.first_error - best.first_error) ** 2, []
    for part, own in zip(PARTS, reduced, strict=True):
        change = ((own.first_error - best.first_error) ** 2 - loss) / loss.mean()
        cells = {"Without": part, "Loss": f"{change.mean():+.0%} ({100 * change.sem():.0f})"}
        rows.append(cells | {"Width": f"{own.width.mean() / whole.width.mean() - 1:+.0%}"})
    return rows
