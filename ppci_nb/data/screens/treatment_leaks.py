"""Columns from which the treatment can be read off."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import gammaln

from ppci_nb.arrays import Integers
from ppci_nb.data.covariates import Covariate
from ppci_nb.data.kinds import MANY_LEVELS, Category, Clock
from ppci_nb.data.screens.evidence import (
    LOG_COINCIDENCE,
    Evidence,
    Suspicion,
    recodes,
)
from ppci_nb.io.origin import show

_MIN_IN_LEVEL = 30
_NO_COMPARISON = "Then the effect rests on extrapolation, whether or not it is adjusted for."


def find_treatment_leaks(evidence: Evidence) -> Iterator[Suspicion]:
    treatment = evidence.treatment
    if treatment is None:
        return
    rows, z, owners = evidence.probe()
    d = evidence.d[rows]
    if not treatment.levels:
        for covariate, place in (owners[j] for j in evidence.may_recode(z, owners, evidence.d)):
            if place == 0 and recodes(evidence.feature(covariate, 0), evidence.d):
                yield _gives_away(covariate, evidence, "is a recoding of")
        return
    suspects = np.zeros(z.shape[1], dtype=bool)
    ranges = []
    for part in (z[d == arm] for arm in range(len(treatment.levels))):
        low = np.fmin.reduce(part, axis=0, initial=np.inf)
        high = np.fmax.reduce(part, axis=0, initial=-np.inf)
        suspects |= high <= low
        ranges.append((low, high))
    lows, highs = np.array(ranges).swapaxes(0, 1)
    suspects |= lows.max(axis=0) > highs.min(axis=0)
    names = {owners[j][0].name for j in np.flatnonzero(suspects)}
    for covariate in evidence.selection.active():
        if covariate.name in names or covariate.slots is not None:
            yield from _against_arms(covariate, evidence)


def _against_arms(covariate: Covariate, evidence: Evidence) -> Iterator[Suspicion]:
    assert evidence.treatment is not None
    name, levels = covariate.name, evidence.treatment.levels
    subject = f"the treatment {show(evidence.treatment.name)}"
    values, codes = _levels(covariate, evidence)
    cell = codes * len(levels) + evidence.d.astype(np.int64)
    table = np.bincount(cell, minlength=len(values) * len(levels)).reshape(len(values), -1)
    sizes, present = table.sum(axis=0), table > 0
    log_shares = np.log(sizes / sizes.sum())
    pure = present.sum(axis=1) == 1
    # A level that holds one whole arm and nothing else, as '0 cigarettes' holds the non-smokers.
    is_arm = (present & pure[:, None] & (table == sizes)).any(axis=0)
    log_coincidence = (
        gammaln(sizes + 1) + gammaln(sizes.sum() - sizes + 1) - gammaln(sizes.sum() + 1)
    )
    if (is_arm & (log_coincidence < LOG_COINCIDENCE)).any() or (
        (present.sum(axis=0) == 1).all() and log_coincidence.min() < LOG_COINCIDENCE
    ):
        yield _gives_away(covariate, evidence, "gives away")
        return
    is_category = covariate.slots is not None
    repeats = np.maximum(table - 1, 0).sum(axis=0)
    determined = pure[present.any(axis=1)].all() and repeats @ log_shares < 2 * LOG_COINCIDENCE
    if determined and is_category and len(values) > MANY_LEVELS:
        finding = (
            f"All rows with the same {show(name)} have the same value of {subject}, so adjusting "
            "for it would leave no overlap"
        )
        advice = "If the treatment was assigned by it, pass it as cluster."
        yield Suspicion("no-overlap", (name,), finding, True, advice)
    elif (determined and is_category) or (
        not is_category and log_coincidence.min() < LOG_COINCIDENCE and _apart(values, present)
    ):
        finding = f"There is no overlap in {show(name)}, which determines {subject}"
        yield Suspicion("no-overlap", (name,), finding, False, _NO_COMPARISON)
    elif evidence.treatment.control_is_first and (is_category or len(values) <= 3):
        # A level with no treated rows is harmless for an effect on the treated, so it is left
        # to the checks of the fitted weights.
        counts = np.where(present[:, 0], 0, table.sum(axis=1))
        level = int(counts.argmax())
        log_probability = counts[level] * np.log1p(-sizes[0] / sizes.sum())
        if counts[level] >= _MIN_IN_LEVEL and log_probability < 2 * LOG_COINCIDENCE:
            finding = (
                f"There is no overlap where {show(name)} is {show(values[level])}: none of those "
                f"{counts[level]:,} labeled rows has the level {show(levels[0])} of {subject}"
            )
            advice = "If it is a consequence of the treatment, it must not be adjusted for."
            yield Suspicion("no-overlap", (name,), finding, False, advice)


def _levels(covariate: Covariate, evidence: Evidence) -> tuple[list[object], Integers]:
    """The distinct values, with any missing one last, and each row's index into them."""
    cleaned = evidence.selection.cleaned[covariate.name]
    if isinstance(covariate.kind, Category):
        levels = [*covariate.kind.levels, None]
        return levels, covariate.kind.codes(cleaned) % len(levels)
    if isinstance(covariate.kind, Clock):
        cleaned = covariate.kind.hours(cleaned)
    codes, values = pd.factorize(cleaned, sort=True, use_na_sentinel=False)
    return values.tolist(), codes


def _apart(values: list[object], present: NDArray[np.bool_]) -> bool:
    """Whether some arm lies wholly below another."""
    present = present[[value is not None and value == value for value in values]]
    spans = [np.flatnonzero(arm)[[0, -1]] for arm in present.T if arm.any()]
    return bool(spans) and max(span[0] for span in spans) > min(span[1] for span in spans)


def _gives_away(covariate: Covariate, evidence: Evidence, verb: str) -> Suspicion:
    assert evidence.treatment is not None
    finding = (
        f"{show(covariate.name)} {verb} the treatment {show(evidence.treatment.name)}, so "
        "adjusting for it leaves no overlap"
    )
    return Suspicion("treatment-leak", (covariate.name,), finding, certain=True)
