"""Covariates whose missing values an indicator does not make harmless.

Adjusting for whether a value is missing is right if that was settled before the treatment, and if
the value itself confounds little. These are the two signs that it was not, or does.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ppci_nb import wording
from ppci_nb.arrays import Floats, Mask
from ppci_nb.data.covariates import Covariate
from ppci_nb.data.screens.evidence import Evidence, Suspicion
from ppci_nb.io.origin import show

_MIN_ROWS, _MAX_COVARIATES, _MAX_FEATURES = 20, 20, 60
# Between the rows with the value and those without: the outcome's odds ratio, or its difference in
# standard deviations.
_MAX_ODDS_RATIO, _MAX_DIFFERENCE = 6.0, 0.9
_MIN_Z = 5.0
_MAX_BIAS_IN_SE = 1.5


def find_harmful_blanks(evidence: Evidence) -> Iterator[Suspicion]:
    if evidence.treatment is None:
        return
    active = evidence.selection.active()
    for covariate in [one for one in active if one.has_missing][:_MAX_COVARIATES]:
        features = evidence.selection.matrix([covariate])
        is_missing, name = features[:, -1] > features[:, -1].mean(), show(covariate.name)
        if min(is_missing.sum(), (~is_missing).sum()) < _MIN_ROWS:
            continue
        remedy = (
            f"To weight the rows that have it up to the rest, pass predictions={{{name}: []}}, "
            "with any columns that predict it in the list."
        )
        if _reveals_the_outcome(is_missing, evidence.y):
            finding = (
                f"Whether {name} is missing says much about the outcome {show(evidence.outcome)}. "
                "If it was recorded because of the outcome, as in cases only, adjusting for its "
                "missing values biases the effect"
            )
            yield Suspicion("missing-confounder", (covariate.name,), finding, False, remedy)
        elif (bias := _bias(covariate, features[:, :-1], is_missing, evidence)) > _MAX_BIAS_IN_SE:
            finding = (
                f"The confounder {name} is missing in {wording.percent(is_missing.mean())} of the "
                f"labeled rows, and is not adjusted for there. That may bias the effect by "
                f"{bias:.1f} standard errors"
            )
            yield Suspicion("missing-confounder", (covariate.name,), finding, False, remedy)


def _reveals_the_outcome(is_missing: Mask, y: Floats) -> bool:
    if np.ptp(y) == 0 or abs(np.corrcoef(is_missing, y)[0, 1]) * len(y) ** 0.5 < _MIN_Z:
        return False
    if np.isin(y, (y.min(), y.max())).all():
        counts = np.bincount(2 * is_missing + (y > y.min()), minlength=4) + 0.5
        return bool(abs(np.log(counts) @ [1, -1, -1, 1]) > np.log(_MAX_ODDS_RATIO))
    return bool(abs(y[is_missing].mean() - y[~is_missing].mean()) > _MAX_DIFFERENCE * y.std())


def _bias(covariate: Covariate, features: Floats, is_missing: Mask, evidence: Evidence) -> float:
    """In standard errors: the missing share of what it moves a linear effect by, where known."""
    others, width = list[Covariate](), 0
    for one in evidence.selection.active():
        if one is not covariate and width + len(one.features) <= _MAX_FEATURES:
            others, width = [*others, one], width + len(one.features)
    assert evidence.treatment is not None
    d = evidence.d if not evidence.treatment.levels else 1.0 * (evidence.d > 0)
    x = np.column_stack([np.ones(len(d)), np.nan_to_num(evidence.selection.matrix(others))])
    x, both = x[~is_missing], np.column_stack([d, evidence.y])[~is_missing]
    if len(x) < 2 * (x.shape[1] + features.shape[1]):
        return 0.0
    short, long = (
        (both - z @ np.linalg.lstsq(z, both)[0]).T
        for z in (x, np.hstack([x, np.nan_to_num(features[~is_missing])]))
    )
    (of_short, of_long), count = (float(d @ d) for d, _ in (short, long)), features.shape[1]
    # As in a trial, it may go with the treatment by sampling noise alone.
    if (
        of_long < 1e-9 * len(x)
        or (of_short / of_long - 1) * len(x) < count + _MIN_Z**2 * count**0.5
    ):
        return 0.0
    slope = long[0] @ long[1] / of_long
    se = np.std(long[1] - slope * long[0]) * np.sqrt((1 - is_missing.mean()) / of_long)
    change = short[0] @ short[1] / of_short - slope
    return float(is_missing.mean() * abs(change) / (se or np.inf))
