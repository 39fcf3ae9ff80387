"""Designs for instruments, difference-in-differences, curves and rules, each with its truth.

Every table has `y`, and a biased prediction of it in `guess`. The covariates confound through a
curve and a product, so that neither nuisance is linear.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.dummy import DummyRegressor

import ppci_nb as ppci

X = ["x1", "x2", "x3", "x4"]
Population = Callable[[np.random.Generator], pd.DataFrame]


@dataclass(frozen=True)
class Case:
    about: str
    population: Population
    estimand: Any
    truth: Callable[[pd.DataFrame], Any]
    """Of the rows of the answer's table."""
    options: Mapping[str, Any] = field(default_factory=dict)
    follow_up: Callable[[ppci.Result], Any] = lambda fit: fit
    labeled_by: str | None = None
    """The column whose values get labels as a whole."""
    is_predicted: bool = True


def covariates(rng: np.random.Generator, size: int) -> pd.DataFrame:
    return pd.DataFrame(rng.normal(size=(size, 4)), columns=X)


def _baseline(rows: pd.DataFrame) -> pd.Series:
    return rows.x1 + np.sin(1.5 * rows.x2) + 0.4 * rows.x1 * rows.x3


def _odds(rows: pd.DataFrame) -> pd.Series:
    return 0.5 * rows.x1 + 0.4 * np.sin(1.5 * rows.x2)


def _with_guess(rng: np.random.Generator, rows: pd.DataFrame, bias: Any = 0.5) -> pd.DataFrame:
    return rows.assign(guess=0.8 * rows.y + bias + 0.5 * rng.normal(size=len(rows)))


def observational(effect: Callable[[pd.DataFrame], Any], schools: bool = False) -> Population:
    def population(rng: np.random.Generator) -> pd.DataFrame:
        rows, school = covariates(rng, 3000), np.arange(3000) // 20
        rows["d"] = 1 * (rng.random(3000) < expit(_odds(rows)))
        noise = rng.normal(size=3000) * np.exp(0.2 * rows.x1)
        if schools:
            rows["d"], rows["school"] = rng.integers(2, size=150)[school], school
            rows["x2"], noise = (
                rng.normal(size=150)[school],
                noise + rng.normal(size=150)[school] / 2,
            )
        return _with_guess(rng, rows.assign(y=_baseline(rows) + rows.d * effect(rows) + noise))

    return population


def instrumented(compliers: float, always: float) -> Population:
    """The compliers' effect is 1. Who takes the treatment unasked has higher outcomes."""

    def population(rng: np.random.Generator) -> pd.DataFrame:
        rows, kind = covariates(rng, 3000), rng.random(3000)
        rows["offer"] = 1 * (rng.random(3000) < expit(_odds(rows)))
        rows["d"] = 1 * ((kind < always) | ((kind < always + compliers) & (rows.offer == 1)))
        effect = 1 + 0.5 * rows.x3 + (kind < always)
        y = _baseline(rows) + rows.d * effect - 2 * kind + rng.normal(size=3000)
        return _with_guess(rng, rows.assign(y=y))

    return population


def long_table(units: int, periods: int, starts: list[int], is_panel: bool) -> Population:
    """Trends follow the covariates. The effect is 1, and grows by 0.5 in each period."""

    def population(rng: np.random.Generator) -> pd.DataFrame:
        size = units * periods
        rows = covariates(rng, units if is_panel else size)
        is_treated = rng.random(len(rows)) < expit(_odds(rows))
        rows["start"] = is_treated * rng.choice(starts, len(rows))
        rows["level"] = rng.normal(size=len(rows)) + is_treated
        if is_panel:
            rows = rows.rename_axis("unit").reset_index().iloc[np.arange(size) // periods]
        rows = rows.reset_index(drop=True).assign(time=1 + np.arange(size) % periods)
        since, is_treated = rows.time - rows.start, rows.start > 0
        effect = (is_treated & (since >= 0)) * (1 + 0.5 * since + 0.3 * rows.x4)
        y = rows.pop("level") + rows.time / periods * _baseline(rows) + effect
        drift = 0.3 * rows.time * (1 + is_treated)
        return _with_guess(rng, rows.assign(y=y + 0.7 * rng.normal(size=size)), drift)

    return population


def _event_study(overall: float) -> Callable[[pd.DataFrame], Any]:
    return lambda table: np.where(
        table["at"] >= 0, 1 + 0.5 * table["at"], overall * table["at"].isna()
    )


def dosed(skewed: bool) -> Population:
    def population(rng: np.random.Generator) -> pd.DataFrame:
        rows = covariates(rng, 3000)
        dose = _odds(rows) + rng.normal(size=3000)
        rows["d"] = np.exp(0.6 * dose) if skewed else dose
        y = np.sin(rows.d) + _baseline(rows) + 0.3 * rows.d * rows.x3 + rng.normal(size=3000)
        return _with_guess(rng, rows.assign(y=y))

    return population


LINEAR = observational(lambda rows: 1 + 0.5 * rows.x1)
_ATE, _LATE = ppci.ATE("d"), ppci.LATE("d", "offer")
_PANEL, _SECTIONS = ppci.DiD("start", "time", "unit"), ppci.DiD("start", "time")
_STAGGERED = long_table(800, 5, [3, 4], True)


def _slopes(fit: ppci.Result) -> Any:
    return fit.projection(["x1", "x2"])


CASES = {
    "late": Case("LATE", instrumented(0.5, 0.2), _LATE, lambda table: 1),
    "late_one_sided": Case(
        "LATE, one-sided, no predictions",
        instrumented(0.5, 0),
        _LATE,
        lambda t: 1,
        is_predicted=False,
    ),
    "late_weak": Case("LATE, weak instrument", instrumented(0.03, 0.3), _LATE, lambda table: 1),
    "did": Case(
        "DiD, panel", long_table(2000, 2, [2], True), _PANEL, _event_study(1), labeled_by="unit"
    ),
    "did_sections": Case(
        "DiD, cross-sections", long_table(2000, 2, [2], False), _SECTIONS, _event_study(1)
    ),
    "did_staggered": Case("DiD, staggered, labels by row", _STAGGERED, _PANEL, _event_study(1.375)),
    "dose": Case("dose-response", dosed(False), ppci.DoseResponse("d"), lambda t: np.sin(t["at"])),
    "dose_skewed": Case(
        "dose-response, skewed, no predictions",
        dosed(True),
        ppci.DoseResponse("d"),
        lambda table: np.sin(table["at"]),
        is_predicted=False,
    ),
    "projection": Case("projection", LINEAR, _ATE, lambda t: [0.5, 0, 1], follow_up=_slopes),
    "projection_constant": Case(
        "projection, constant regression, no predictions",
        LINEAR,
        _ATE,
        lambda table: [0.5, 0, 1],
        {"regression": DummyRegressor()},
        _slopes,
        is_predicted=False,
    ),
    "projection_clusters": Case(
        "projection, 150 clusters",
        observational(lambda rows: 1 + 0.5 * rows.x1, schools=True),
        _ATE,
        lambda table: [0.5, 0, 1],
        {"cluster": "school"},
        _slopes,
    ),
    "curve": Case(
        "effect curve",
        observational(lambda rows: np.cos(rows.x1)),
        _ATE,
        lambda table: np.cos(table["at"]),
        follow_up=lambda fit: fit.curve("x1"),
    ),
}
