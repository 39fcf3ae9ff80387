"""Whether the estimate depends on how the rows fell into folds."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy.special import chdtrc

from ppci_nb import wording
from ppci_nb.core.findings import Findings
from ppci_nb.display.topic import Record, Records, Section, Topic

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SURPRISE = 0.002
_MAX_SCATTER = 0.5
_MAX_FOLDS_SHOWN = 20


def distil(findings: Findings) -> Record:
    replicates = findings.replicates
    return {
        "by_fold": replicates[0].by_fold,
        "by_repeat": np.array([replicate.estimates.values[0] for replicate in replicates]),
        "se_by_repeat": np.array([replicate.estimates.se[0] for replicate in replicates]),
    }


def folds_scatter(record: Record) -> bool:
    # One fold has a K-th of the rows, so its standard error is about √K times the whole's.
    folds, se = record["by_fold"], record["se_by_repeat"][0]
    statistic = np.sum((folds - folds.mean()) ** 2) / (len(folds) * se**2) if se > 0 else 0.0
    return chdtrc(len(folds) - 1, statistic) < _SURPRISE


def repeats_scatter(record: Record, se: float) -> bool:
    return record["by_repeat"].std(ddof=1) > _MAX_SCATTER * se


def section(records: Records) -> Section:
    record, se = records["stability"], records["overview"]["se"]
    folds, repeats = record["by_fold"], record["by_repeat"]
    if len(folds) == 1:
        return Section(
            "Stability",
            "With folds=1 no row is held out, so stability and overfitting go unchecked.",
            "note",
            "Use folds=5 unless the models are simple, such as linear ones in a few covariates.",
        )
    scattered = folds_scatter(record)
    finding = (
        f"The {len(folds)} folds give {wording.interval(folds.min(), folds.max(), se)}, "
        f"{'more' if scattered else 'no more'} scattered than their size explains."
    )
    if len(repeats) > 1:
        spanned = wording.interval(repeats.min(), repeats.max(), se)
        finding += f" The {len(repeats)} repeats give {spanned}."
        scattered |= repeats_scatter(record, se)
    advice = f"Raise repeats= to {max(5, 2 * len(repeats))}, so that the split matters less."
    explanation = (
        "Each fold is scored by models fitted on the others. Repeats draw the folds afresh; the "
        "estimate is their average, and the interval includes their scatter."
    )
    return Section(
        "Stability",
        finding,
        "note" if scattered else "ok",
        advice if scattered else "",
        [explanation],
        plots=["stability"],
    )


def draw(records: Records) -> Figure:
    from ppci_nb.display import figure as style

    record, overview = records["stability"], records["overview"]
    folds, errors = record["by_fold"], record["se_by_repeat"]
    series = {"fold": (folds[:_MAX_FOLDS_SHOWN], errors[0] * np.sqrt(len(folds)))}
    if len(errors) > 1:
        series["repeat"] = record["by_repeat"], errors
    figure, panels = style.canvas(2.1, len(series), sharey=True)
    for axes, (name, (values, se)) in zip(panels, series.items(), strict=True):
        places = np.arange(1, len(values) + 1)
        axes.axhspan(*overview["ci"], color=style.FAINT, alpha=0.6, lw=0, label="reported interval")
        axes.axhline(overview["estimate"], color=style.GREY, linewidth=0.8)
        label = "estimate ± 2 standard errors"
        axes.errorbar(places, values, 2 * se, fmt="o", color=style.BLUE, ms=4.5, label=label)
        axes.set(
            xlabel=name, xticks=places[:: len(places) // 12 + 1], xlim=(0.5, len(places) + 0.5)
        )
    panels[0].set_ylabel(overview["estimand"])
    style.legend(figure, panels[0])
    return style.finished(figure, f"The estimate on each fold. {section(records).finding}")


TOPIC = Topic(
    "stability",
    distil,
    section,
    {"stability": draw},
    {
        "by_fold": lambda records: records["stability"]["by_fold"].tolist(),
        "by_repeat": lambda records: records["stability"]["by_repeat"].tolist(),
    },
)
