"""Slips in preparing a table that no later check can see, since the fit is sound for what it got.

Missing labels were filled in, as `rating >= 4` and `fillna(0)` do; or the treatment was assigned
by a column that the call does not name as its clusters.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from contextlib import suppress

import numpy as np
import pandas as pd

from ppci_nb import wording
from ppci_nb.arrays import Integers
from ppci_nb.data.calls import Call
from ppci_nb.data.chosen_rows import Draw, has_label
from ppci_nb.data.points import spaced
from ppci_nb.data.screens.evidence import LOG_COINCIDENCE
from ppci_nb.data.treatment import MAX_ARMS
from ppci_nb.errors import InputError, Message
from ppci_nb.io.origin import show

KEEP_THEM_MISSING = (
    "A comparison such as x >= 4, or fillna, gives a value to rows that had none. Keep those "
    "missing, as with (x >= 4).where(x.notna())."
)
_SUSPECT_SHARE_OF_ZEROS = 0.7
_MOST_ROWS = 50_000
_LEAST_GROUPS_IN_AN_ARM = 4


def slips_in(call: Call) -> tuple[Message, ...]:
    return (*_filled_in_labels(call), *_unnamed_clusters(call))


def _filled_in_labels(call: Call) -> Iterator[Message]:
    if call.second is not None:
        return
    named, draw = call.named, Draw.read(call.frame)
    wanted = dict.fromkeys([*named.responses, *named.predicted_inputs])
    if not all(has_label(call.frame[name], call.header.origin).all() for name in wanted):
        return
    for name in wanted:
        column = call.frame[name]
        finding = None if draw is None else _constant_outside(column, draw)
        if finding is None and named.predictions.get(name):
            finding = _mostly_zero(column)
        if finding is not None:
            yield Message(
                f"{finding} If missing labels were filled in, the estimate is wrong. "
                f"{KEEP_THEM_MISSING}",
                "filled-in-labels",
                column=name,
            )


def _constant_outside(column: pd.Series, draw: Draw) -> str | None:
    others = column[~draw.is_chosen]
    if others.nunique() != 1 or not draw.is_chosen.any():
        return None
    value = others.iloc[0]
    if len(others) * np.log((column == value).mean()) > LOG_COINCIDENCE:
        return None
    return (
        f"All {len(others):,} rows that were not chosen for labeling have {show(column.name)} = "
        f"{show(value)}."
    )


def _mostly_zero(column: pd.Series) -> str | None:
    if (share := column.isin([0, False]).mean()) < _SUSPECT_SHARE_OF_ZEROS:
        return None
    return (
        f"{show(column.name)} has predictions, yet no row lacks it, and it is zero or false in "
        f"{wording.percent(share)} of them."
    )


def _unnamed_clusters(call: Call) -> Iterator[Message]:
    if call.options["cluster"] is not None or (treatment := _treatment(call)) is None:
        return
    rows = call.frame.iloc[spaced(len(call.frame), _MOST_ROWS)]
    arm, arms = pd.factorize(rows[treatment])
    if not 2 <= len(arms) <= MAX_ARMS:
        return
    # Text among the covariates has been screened for this already.
    covariates = set(
        rows.columns if call.covariates is None else map(call.header.find, call.covariates)
    )
    for name, column in rows.items():
        is_number = pd.api.types.is_numeric_dtype(column)
        if name in (treatment, *call.named.responses) or (name in covariates and not is_number):
            continue
        if _is_assigned_by(column, is_number, arm):
            yield Message(
                f"All rows with the same {show(name)} have the same {show(treatment)}. If the "
                "treatment was assigned to whole groups, the interval may be far too narrow: pass "
                "their column as cluster=.",
                "forgotten-clusters",
                option="cluster",
                column=name,
            )
            return


def _treatment(call: Call) -> Hashable | None:
    with suppress(InputError):  # The fit says what is wrong with it.
        needs = call.estimand.needs(call.frame, call.named.outcomes[0], call.covariates)
        return None if needs.treatment is None else call.header.find(needs.treatment)
    return None


def _is_assigned_by(column: pd.Series, is_number: bool, arm: Integers) -> bool:
    """Whether each of many repeated values lies in one arm. `arm` is -1 where it is unknown."""
    if is_number and (column.iloc[:100].dropna().astype(float) % 1).any():
        return False
    try:
        level = pd.factorize(column, sort=is_number)[0]
    except TypeError:  # Vectors have no hash.
        return False
    is_known, arms = (level >= 0) & (arm >= 0), arm.max() + 1
    cells = np.bincount((level * arms + arm)[is_known], minlength=(level.max() + 1) * arms)
    counts = cells.reshape(-1, arms)  # (levels, arms)
    counts = counts[counts.any(axis=1)]
    if (np.count_nonzero(counts, axis=1) > 1).any():
        return False
    if (np.sum(counts > 1, axis=0) < _LEAST_GROUPS_IN_AN_ARM).any():
        return False
    # A treatment that was cut from a number changes once for each cut.
    if is_number and np.count_nonzero(np.diff(counts.argmax(axis=1))) < arms:
        return False
    repeats, sizes = (counts - 1).clip(min=0).sum(axis=0), counts.sum(axis=0)
    # Copies of a few rows are another check's to find.
    return bool(
        repeats.sum() > sizes.sum() / 3
        and repeats @ np.log(sizes / sizes.sum()) < 2 * LOG_COINCIDENCE
    )
