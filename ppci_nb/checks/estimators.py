"""Whether EE and TMLE agree, with the plug-in and weighting from the same fits."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ppci_nb import wording
from ppci_nb.core.findings import Findings
from ppci_nb.display.topic import Record, Records, Section, Table, Topic, verdict
from ppci_nb.errors import Message

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COMPARED = ("ee", "tmle", "plug-in", "weighting")
_MAX_DISAGREEMENT = 1.0
REMEDY = "Check the overlap and the weights, and compare with another regression= or riesz=."
_LARGE_CORRECTION = 2.0
_FARTHEST_SHOWN = 12
_NAMES = {
    "ee": "Estimating equation",
    "tmle": "TMLE",
    "plug-in": "Regression alone (plug-in)",
    "weighting": "Weighting alone",
}


def distil(findings: Findings) -> Record:
    replicates, se = findings.replicates, findings.estimates.se[0]
    values = {
        name: sum(r.alternatives[name] for r in replicates) / len(replicates) for name in _COMPARED
    }
    ratios = [r.calibration for r in replicates if r.calibration is not None]
    rounding = 1e-4 * np.ptp(findings.design.study.labeled.y) * (se == 0) + 1e-9 * abs(values["ee"])
    warnings = []
    if abs(values["ee"] - values["tmle"]) > _MAX_DISAGREEMENT * se + rounding:
        warnings.append(
            Message(
                f"The estimating equation gives {wording.number(values['ee'], se)} and TMLE "
                f"{wording.number(values['tmle'], se)} from the same fits. They should agree to "
                f"well within a standard error, so neither interval can be relied on. {REMEDY}",
                "estimators-disagree",
            )
        )
    return {
        "values": values,
        "calibration": np.mean(ratios) if ratios else None,
        "warnings": warnings,
    }


def section(records: Records) -> Section:
    record, overview = records["estimators"], records["overview"]
    values, se, ratio = record["values"], overview["se"], record["calibration"]
    shown = {name: wording.number(value, se) for name, value in values.items()}
    finding = (
        f"The estimating equation gives {shown['ee']} and TMLE {shown['tmle']}; the regression "
        f"alone gives {shown['plug-in']} and weighting alone {shown['weighting']}."
    )
    explanation = [
        "The first two correct the regression with the weights, and should agree closely. The "
        "other two rely on one model each, and have no valid interval."
    ]
    if ratio is not None:
        finding += f" The calibration ratio L/D is {ratio:.2f}."
        explanation.append(
            "tmle-target-law removes the regression's bias only if the calibration ratio is near "
            "1, which fails when the samples differ. method='tmle' does not need it."
        )
    leaning = abs(values["ee"] - values["plug-in"]) > _LARGE_CORRECTION * se > 0
    advice = (
        "The correction is over two standard errors, so the answer leans on the weights. A more "
        "flexible regression= would make it safer."
    )
    rows = [[_NAMES[name], text] for name, text in shown.items()]
    return Section(
        "Other estimators",
        finding,
        verdict(record, leaning or (ratio is not None and not 0.8 <= ratio <= 1.25)),
        REMEDY if record["warnings"] else advice if leaning else "",
        explanation,
        [Table(["Estimator", "Estimate"], rows)],
        ["estimators"],
    )


def draw(records: Records) -> Figure:
    from ppci_nb.display import figure as style

    overview, values = records["overview"], records["estimators"]["values"]
    low, high = overview["ci"]
    figure, (axes,) = style.canvas(1.8)
    axes.axvspan(low, high, color=style.FAINT, alpha=0.6, linewidth=0)
    axes.hlines(0, low, high, color=style.BLUE, linewidth=2.5)
    axes.plot(overview["estimate"], 0, "o", color=style.BLUE, mfc="white", ms=7, mew=1.8)
    # An estimate that is far off would squash the interval, so it is marked at the edge.
    reach = _FARTHEST_SHOWN * overview["se"] or np.inf
    for row, value in enumerate(values.values(), 1):
        offset = value - overview["estimate"]
        mark = "<" if offset < -reach else ">" if offset > reach else "o"
        place = overview["estimate"] + np.clip(offset, -reach, reach)
        axes.plot(place, row, mark, color=style.INK, ms=4.5)
    style.name_rows(axes, ["Reported", *(_NAMES[name] for name in values)])
    name = f"{wording.level(overview['level'])} {overview['interval']}"
    whose = "" if overview["checked"] else f" for {wording.shortened(overview['outcome'])}"
    axes.set_xlabel(f"{overview['estimand']}{whose}, with its {name}")
    alt = f"The {name}, {wording.interval(low, high, overview['se'])}, beside four estimators. "
    return style.finished(figure, alt + section(records).finding)


TOPIC = Topic(
    "estimators",
    distil,
    section,
    {"estimators": draw},
    {
        "estimators": lambda records: dict(records["estimators"]["values"]),
        "calibration_ratio": lambda records: records["estimators"]["calibration"],
    },
)
