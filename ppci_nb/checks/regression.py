"""How well the regression predicts outcomes that it did not see."""

import numpy as np

from ppci_nb import wording
from ppci_nb.checks.common import some_of
from ppci_nb.core.findings import Findings
from ppci_nb.core.scores import Update
from ppci_nb.display.topic import Record

_MIN_R2, _SUSPICIOUS_R2 = -0.5, 0.9
_MAX_MEMORISED = 0.1
_MAX_POINTS, _MAX_BINNED, _BINS = 600, 10_000, 12
REMEDY = "Look for extreme values in the covariates and outcome, and try another regression=."


def distil(findings: Findings) -> Record:
    replicate, design = findings.replicates[0], findings.design
    labeled = replicate.held.labeled
    share, y, fitted = labeled.share, labeled.sample.y, replicate.fitted
    if design.method != "ee":  # Targeting has seen every outcome.
        fitted = labeled.gather(lambda scores, fold: scores.fitted(Update()))
    residual = y - fitted
    error, total = share @ residual**2, share @ (y - share @ y) ** 2
    r2 = float(1 - error / total) if np.ptp(y) > 0 and total > 0 else np.nan

    rows = some_of(len(y), _MAX_BINNED)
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
            f"The regression predicts held-out outcomes much worse than their mean would (R² "
            f"{wording.number(r2)}), so the estimate is needlessly noisy and may be off. {REMEDY}"
        )
    fits = replicate.held.nuisances[0]
    memorised = max(fit.memorised for fit in (fits.regression, fits.surrogate) if fit is not None)
    flexible = design.regression.may_memorise or memorised > _MAX_MEMORISED
    if design.folds == 1 and (r2 > 0.999 or flexible):
        warnings.append(
            "With folds=1 a flexible regression partly reproduces the outcomes that it is scored "
            "on, so the interval understates their noise. Use folds=5."
        )
    return {
        "r2": r2,
        "suspicious": r2 > _SUSPICIOUS_R2 and adjusts_an_effect,
        "rmse": np.sqrt(error),
        "points": np.array([fitted[shown], residual[shown]]),
        "binned": np.array([centres, outcomes, np.sqrt(variance)]),
        "warnings": warnings,
    }
