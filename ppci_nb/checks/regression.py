"""How well the regression predicts outcomes that it did not see."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ppci_nb import wording
from ppci_nb.checks.common import IN_SAMPLE, subsample
from ppci_nb.core.findings import Findings
from ppci_nb.core.scores import Update
from ppci_nb.display.topic import Record, Records, Section, Topic, verdict
from ppci_nb.errors import Message

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MIN_R2, _SUSPICIOUS_R2 = -0.5, 0.9
_MAX_MEMORISED = 0.1
_MAX_POINTS, _MAX_BINNED, _BINS = 600, 10_000, 12
REMEDY = "Look for extreme values in the covariates and outcome, and try another regression=."
_LEAK = (
    " With so close a fit, make sure that no covariate was measured after the treatment or is "
    "derived from the outcome."
)


def distil(findings: Findings) -> Record:
    replicate, design = findings.replicates[0], findings.design
    labeled = replicate.held.labeled
    share, y, fitted = labeled.share, labeled.sample.y, replicate.fitted
    if design.method != "ee":  # Targeting has seen every outcome.
        fitted = labeled.gather(lambda scores, fold: scores.fitted(Update()))
    residual = y - fitted
    error, total = share @ residual**2, share @ (y - share @ y) ** 2
    r2 = float(1 - error / total) if np.ptp(y) > 0 and total > 0 else np.nan

    rows = subsample(len(y), _MAX_BINNED)
    shown = rows[:_MAX_POINTS]
    rows = rows[share[rows] > 0]
    rows = rows[np.argsort(fitted[rows])]
    place = np.arange(len(rows)) * max(min(_BINS, len(rows) // 15), 1) // max(len(rows), 1)
    weight = share[rows] / np.bincount(place, share[rows])[place]
    centres, outcomes = (np.bincount(place, weight * values[rows]) for values in (fitted, y))
    variance = np.bincount(place, (weight * (residual[rows] - (outcomes - centres)[place])) ** 2)

    adjusts_an_effect = design.study.layout.treatment is not None and not design.has_surrogates
    warnings = []
    if r2 < _MIN_R2:
        warnings.append(
            Message(
                f"The regression predicts held-out outcomes much worse than their mean would (R² "
                f"{wording.number(r2)}), so the estimate is needlessly noisy and may be off. "
                f"{REMEDY}",
                "poor-regression",
            )
        )
    fits = replicate.held.nuisances[0]
    memorised = max(fit.memorised for fit in (fits.regression, fits.surrogate) if fit is not None)
    flexible = design.regression.may_memorise or memorised > _MAX_MEMORISED
    if design.folds == 1 and (r2 > 0.999 or flexible):
        warnings.append(
            Message(
                "With folds=1 a flexible regression partly reproduces the outcomes that it is "
                "scored on, so the interval understates their noise. Use folds=5.",
                "no-cross-fitting",
                option="folds",
            )
        )
    return {
        "r2": r2,
        "suspicious": r2 > _SUSPICIOUS_R2 and adjusts_an_effect,
        "rmse": np.sqrt(error),
        "points": np.array([fitted[shown], residual[shown]]),
        "binned": np.array([centres, outcomes, np.sqrt(variance)]),
        "warnings": warnings,
    }


def section(records: Records) -> Section:
    record, overview = records["regression"], records["overview"]
    r2, outcome, held_out = record["r2"], overview["outcome"], overview["folds"] > 1
    rows = "held-out rows" if held_out else "the fitted rows"
    error = f"a typical error is {wording.number(record['rmse'])}"
    if np.isnan(r2):
        finding = f"{outcome} has the same value in every labeled row."
    elif r2 < 0.005:
        finding = f"It predicts {outcome} no better than its mean on {rows}; {error}."
    else:
        finding = (
            f"It explains {wording.percent(r2)} of the variance of {outcome} on {rows}; {error}."
        )
    poor, suspicious = not r2 > -0.05, held_out and record.get("suspicious", False)
    explanation = (
        "A better regression narrows the interval, but the estimate does not depend on its being "
        "right, since the weights correct it. Points off the diagonal, or a pattern in the "
        "residuals, suggest that another model would do better."
    )
    return Section(
        "Regression",
        finding + _LEAK if suspicious else finding,
        verdict(record, poor or suspicious or not held_out),
        REMEDY if poor else "",
        [explanation] if held_out else [explanation, IN_SAMPLE],
        plots=["residuals"],
    )


def draw(records: Records) -> Figure:
    from ppci_nb.display import figure as style

    record, outcome = records["regression"], wording.shortened(records["overview"]["outcome"], 24)
    figure, (left, right) = style.canvas(2.3, 2)
    centres, outcomes, se = record["binned"]
    ends = [min(centres.min(), outcomes.min()), max(centres.max(), outcomes.max())]
    left.plot(ends, ends, color=style.GREY, linewidth=0.8)
    left.errorbar(centres, outcomes, 1.96 * se, fmt="o", color=style.BLUE, ms=4, linewidth=1)
    left.set(xlabel=f"predicted {outcome}", ylabel="observed mean", title="Calibration")
    right.axhline(0, color=style.GREY, linewidth=0.8)
    right.plot(*record["points"], "o", color=style.BLUE, ms=2.5, alpha=0.45, mew=0)
    right.set(xlabel=f"predicted {outcome}", ylabel="residual", title="Residuals")
    alt = "Observed against predicted outcomes, and the residuals of the regression. "
    return style.finished(figure, alt + section(records).finding)


TOPIC = Topic(
    "regression",
    distil,
    section,
    {"residuals": draw},
    {
        "r2": lambda records: records["regression"]["r2"],
        "rmse": lambda records: records["regression"]["rmse"],
    },
)
