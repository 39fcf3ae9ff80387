"""Raters who differ in harshness bias an answer if some saw more than their share of its rows.

With W the weights that the estimates put on the labels and a each label's shares of the R raters,
their offsets b move the estimates by Wᵀ(a − 1/R) b. If the rows were dealt at random that is noise,
which the labels show. If not, the offsets are taken out, and their own error is added.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtr

from ppci_nb.arrays import Floats
from ppci_nb.core.answer import Answer
from ppci_nb.core.sums import Contributions
from ppci_nb.data.calls import Call
from ppci_nb.data.ratings import Panel, with_mean_rating
from ppci_nb.errors import InputError, Message
from ppci_nb.io.origin import listed, show

_BY_CHANCE = 0.02
_UNEVEN = "The raters did not see alike rows, or not alike numbers of them"


def allowing_for_raters(call: Call, answer_to: Callable[[Call], Answer]) -> Answer:
    for panel in call.panels:
        if not panel.is_rated.any():
            raise _of_no_ratings(call, panel)
    answer = answer_to(call)
    uneven = [panel for panel in call.panels if _is_uneven(call, answer, panel)]
    if not uneven:
        return answer
    if not all(panel.is_linked and np.isfinite(panel.noise) for panel in uneven):
        return _warned(answer, "too few rows have several ratings to tell who is harsher")
    frame = call.frame
    for panel in uneven:
        is_label = frame[panel.name].notna()  # A rating of a row that was not drawn is none.
        frame = with_mean_rating(frame, panel, adjusted=True)
        frame[panel.name] = frame[panel.name].where(is_label)
    try:
        answer = answer_to(replace(call, frame=frame))
    except InputError:  # Adjusted ratings may leave the range that the estimand needs.
        return _warned(answer, "their harshness cannot be taken out of this kind of estimate")
    note = Message(
        f"{_UNEVEN}, so each one's harshness is taken out, as the rows that they share show it.",
        "raters-adjusted",
    )
    answer = replace(
        answer,
        notes=[*answer.notes, note],
        stacked=[replace(one, notes=[*one.notes, note]) for one in answer.stacked],
    )
    for panel in uneven:
        answer = _with_error_of_offsets(call, answer, panel)
    return answer


def _of_no_ratings(call: Call, panel: Panel) -> InputError:
    remedy = "Fill them in, or collect each rater's sheet with who= as their column's name."
    if call.frame[panel.name].notna().any():
        name = show(panel.name)
        remedy += f" The labels in {name} name no rater: to use those, give outcome={name}."
    return InputError(
        f"The raters' columns {listed(panel.raters)} hold no ratings. {remedy}",
        code="too-few-rows",
        option="outcome",
    )


def _imbalance(call: Call, answer: Answer, panel: Panel) -> tuple[Floats, Floats] | None:
    """Wᵀ(a − 1/R), (P, R), and its standard errors under a random deal; None without weights."""
    is_labeled = call.frame[panel.name].notna().to_numpy()
    excess = (panel.shares - panel.is_rated[:, None] / len(panel.raters))[is_labeled]
    fits = [rows for rows in answer.influence.labeled if not rows.repeat]
    weights = [
        rows.weights @ rows.into
        for rows in fits
        if rows.weights is not None and len(rows.weights) == len(excess)
    ]
    if not weights:
        return None
    is_own = np.array([label.outcome == panel.name for label in answer.estimates.labels])
    total = np.sum(weights, axis=0) * is_own
    return total.T @ excess, np.sqrt(np.outer(np.sum(total**2, axis=0), excess.var(axis=0)))


def _is_uneven(call: Call, answer: Answer, panel: Panel) -> bool:
    shares = panel.shares[panel.is_rated]
    if np.allclose(shares, 1 / len(panel.raters)):
        return False
    if (found := _imbalance(call, answer, panel)) is None:
        return True
    imbalance, se = found
    z = np.abs(imbalance) / np.maximum(se, 1e-9)
    if 2 * ndtr(-z.max()) * z.size < _BY_CHANCE:
        return True
    if (by := answer.call.small_groups) is None:
        return False
    groups = pd.DataFrame(shares - shares.mean(axis=0)).groupby(
        answer.call.frame[by].to_numpy()[panel.is_rated]
    )
    statistics = (groups.sum() ** 2).div(groups.size(), axis=0).sum() / shares.var(axis=0).clip(
        min=1e-12
    )
    return bool(chdtrc(groups.ngroups - 1, statistics.max()) * len(panel.raters) < _BY_CHANCE)


def _with_error_of_offsets(call: Call, answer: Answer, panel: Panel) -> Answer:
    estimates, found = answer.estimates, _imbalance(call, answer, panel)
    is_linear = answer.jacobian is not None or answer.call.estimand.error_scale == "linear"
    if found is None or not is_linear or estimates.fieller or estimates.draws is not None:
        return _warned(
            answer, "the interval leaves out the error of the harshness that was taken out"
        )
    spread, axes = np.linalg.eigh(panel.offset_covariance)
    root = (found[0] @ axes * np.sqrt(spread.clip(min=0))).T
    skewed = {
        row: replace(one, normal_variance=one.normal_variance + root[:, row] @ root[:, row])
        for row, one in estimates.skewed.items()
    }
    return replace(
        answer,
        influence=answer.influence.with_errors(answer.influence.errors + Contributions(root)),
        estimates=replace(
            estimates, covariance=estimates.covariance + root.T @ root, skewed=skewed
        ),
    )


def _warned(answer: Answer, why: str) -> Answer:
    warning = Message(
        f"{_UNEVEN}, and {why}. Deal the rows to the raters at random, or have them all rate some.",
        "uneven-raters",
        option="outcome",
    )
    return replace(answer, warnings=[*answer.warnings, warning])
