"""The regression's held-out fit, with its calibration and residuals."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ppci_nb import wording
from ppci_nb.checks.regression import REMEDY, distil
from ppci_nb.display.topic import Records, Section, Topic, verdict
from ppci_nb.report.sections.common import IN_SAMPLE

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LEAK = (
    " With so close a fit, make sure that no covariate was measured after the treatment or is "
    "derived from the outcome."
)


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
        finding + _LEAK * suspicious,
        verdict(record, poor or suspicious or not held_out),
        REMEDY if poor else "",
        [explanation] + [IN_SAMPLE] * (not held_out),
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
