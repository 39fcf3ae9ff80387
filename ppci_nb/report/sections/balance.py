"""Each covariate's imbalance before and after weighting."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ppci_nb import wording
from ppci_nb.arrays import Floats
from ppci_nb.checks.balance import REMEDY, USUAL_LIMIT, distil, is_noteworthy
from ppci_nb.display.topic import Record, Records, Section, Table, Topic, verdict
from ppci_nb.report.sections.common import IN_SAMPLE, panel_title

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_PLOTTED, _MAX_LISTED = 15, 8


def _worst(record: Record, when: str) -> Floats:
    return np.abs(record[when]).max(axis=0)


def _ranked(record: Record, most: int) -> list[int]:
    """The covariates that are worst after weighting, and those that were worst before."""
    ranks = [np.argsort(np.argsort(-_worst(record, when))) for when in ("after", "before")]
    chosen = np.argsort(np.minimum(ranks[0], ranks[1] + 0.5))[:most]
    return sorted(chosen.tolist(), key=lambda column: ranks[1][column])


def section(records: Records) -> Section:
    record, held_out = records["balance"], records["overview"]["folds"] > 1
    before, after, labels = _worst(record, "before"), _worst(record, "after"), record["covariates"]
    finding = (
        f"The largest imbalance is {before.max():.2f} standard deviations before weighting and "
        f"{after.max():.2f} after ({wording.shortened(labels[after.argmax()])}), on "
        f"{'held-out rows' if held_out else 'the fitted rows, as folds=1 holds none out'}."
    )
    noteworthy = is_noteworthy(record)
    rows = [
        [wording.shortened(labels[column]), f"{before[column]:.2f}", f"{after[column]:.2f}"]
        for column in _ranked(record, _MAX_LISTED)
    ]
    explanation = [
        "Imbalance is how far a covariate's weighted mean lies from the target's, in standard "
        "deviations; for a dose, also how much the covariate moves with it. Up to 0.1, the shaded "
        "band, is usually thought negligible, and chance alone leaves more in a small sample."
    ]
    if len(labels) > _MAX_LISTED:
        explanation.append(
            f"The worst of {len(labels):,} columns are shown. result.diagnostics['balance'] has "
            "them all."
        )
    return Section(
        "Balance",
        finding,
        verdict(record, noteworthy or not held_out),
        REMEDY if noteworthy or record["warnings"] else "",
        explanation + [IN_SAMPLE] * (not held_out),
        [Table(["Covariate", "Largest before", "Largest after"], rows)],
        ["balance"],
    )


def draw(records: Records) -> Figure:
    from ppci_nb.display import figure as style

    record = records["balance"]
    columns = _ranked(record, _MAX_PLOTTED)
    parts = sorted(np.argsort(-np.abs(record["after"]).max(axis=1))[:3])
    figure, panels = style.canvas(1.25 + 0.2 * len(columns), len(parts), sharex=True, sharey=True)
    for axes, part in zip(panels, parts, strict=True):
        before, after = record["before"][part, columns], record["after"][part, columns]
        rows = np.arange(len(columns))
        axes.axvspan(-USUAL_LIMIT, USUAL_LIMIT, color=style.FAINT, alpha=0.5, linewidth=0)
        axes.axvline(0, color=style.GREY, linewidth=0.8)
        axes.hlines(rows, before, after, color=style.GREY, linewidth=0.8)
        axes.plot(
            before, rows, "o", color=style.ORANGE, mfc="white", ms=5, label="before weighting"
        )
        axes.plot(after, rows, "o", color=style.BLUE, ms=5, label="after weighting")
        axes.set(title=panel_title(record["against"][part]), xlabel="standardised difference")
        style.name_rows(axes, [record["covariates"][column] for column in columns])
    style.legend(figure, panels[0])
    alt = "Each covariate's imbalance before and after weighting. "
    return style.finished(figure, alt + section(records).finding)


def _frame(records: Records) -> pd.DataFrame:
    record = records["balance"]
    levels = [record["against"], record["covariates"]]
    index = pd.MultiIndex.from_product(levels, names=["arm", "covariate"])
    return pd.DataFrame({when: record[when].ravel() for when in ("before", "after")}, index)


TOPIC = Topic("balance", distil, section, {"balance": draw}, {"balance": _frame})
